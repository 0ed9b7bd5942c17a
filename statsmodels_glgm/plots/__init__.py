"""Figures, drawn from arrays. matplotlib is imported only when one is made."""
