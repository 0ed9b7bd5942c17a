"""Measures of explained variation.

The methods of results are in `mixin` (Zhang's and Giorgi's), `variance_mixin` (Piepho's and
Nakagawa's) and `bootstrap_mixin`. Their arithmetic is in `zhang`, with its `distance`, in
`variance` and in `pseudo`. `table` gathers them, and `caveats` explains the odd ones.
"""
