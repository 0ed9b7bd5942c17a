"""Saved models and results: plain values under a format version.

`state` packs a GLGM and migrates older formats, with `tables` and `formulas` for its data.
`pickling` writes the file, and names the one function that every file refers to.
"""
