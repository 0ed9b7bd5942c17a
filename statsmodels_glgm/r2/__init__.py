"""Coefficients of determination, as functions of arrays."""
