"""statsmodels' own fits, with the R² measures and the diagnostics.

`extension` copies a fit into a class that derives from `results`, with a few `corrections`;
`glm` makes such fits from the start. `reading` and `labels` turn one into arrays and names,
`report` adds to its summary, and `storage` saves it.
"""
