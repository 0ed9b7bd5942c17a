"""Predictions, maps and their validation.

`mixin` reads `new_data` and the `choice` of terms, and gives them to a `predictor`; `results`
is what the user gets. That adds up over `regions` (`regional_mixin`), draws an `atlas`, and
writes a `dataset`. `grids` and `sampling` (with `rasters`) prepare the places to predict at.
`effects_mixin` reports the latent effects, `margins` the marginal effects, and `validation`
simulates and cross-validates.
"""
