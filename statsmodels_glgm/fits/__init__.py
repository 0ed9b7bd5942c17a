"""Fitted models of every kind as arrays, behind the protocol in `base`."""
