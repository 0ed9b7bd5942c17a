"""Checking a model: residuals, influence, tests, profiles and their plots.

The methods of results are in `mixin`, `refit_mixin` and `plot_mixin`, and the objects that
they return in the modules that end in `_results`. `comparison` sets fits side by side, and
`drawing` has the strokes of the plots. The rest is arithmetic on a fit.
"""
