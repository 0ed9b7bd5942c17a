"""A fitted model as arrays, which can be refitted.

`base` says what R² measures, diagnostics and predictions may ask of one. `plain` is a GLM,
`latent` a GLGM, and `mixed` one of statsmodels' linear mixed models. `curves` has a GLGM's
smooths, and `predictive` mixes a response's distribution over a posterior.
"""
