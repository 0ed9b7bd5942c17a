"""The parts that a linear predictor's latent effect adds up from.

`base.Term` is what the solvers, the search and the checks ask of one. It has two kinds:
`effects.Effects`, independent from level to level, and `process.Process`, correlated from
place to place. Random intercepts, the nugget, `slopes` and a `smooth` are of the first.
`field` is of the second, with its `anisotropy` and its changes in `space_time`.
"""
