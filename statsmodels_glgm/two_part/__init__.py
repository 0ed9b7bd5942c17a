"""A model of whether a response is zero, and another of its size where it is not.

`model` makes the two ordinary GLGMs, and `results` holds their fits. `joint` is their product
as arrays, for the R² measures, the residuals and cross-validation, and `prediction` is that
at new rows.
"""
