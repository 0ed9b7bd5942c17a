"""The distribution of a response given its linear predictor: one class per family.

`base.Family` lists all that the rest of the package may ask of one, and each other module
named after a family answers for it. They derive from statsmodels' families, which supply
the link, the variance function and the deviance. `stock` turns a user's family into one of
these. `laws` has distribution functions and draws, `links` the links, and `averaging` the
mean over a normal effect. Nothing outside asks which family it has.
"""
