"""The summary of a GLGM, as text, HTML and LaTeX.

`glgm` decides what it says, `layout` arranges that in statsmodels' two styles, and `blocks`
has the parts that extended fits show too.
"""
