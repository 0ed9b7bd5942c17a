"""Under a prior: averaging over the parameters other than the coefficients.

`nodes` evaluates the likelihood, with the coefficients integrated out, at a few dozen
points that it chooses in turn. `surrogate` interpolates between them, under a `warp`, and
weighs a large quasi-random sample of *particles* by that. `integral` reads intervals off
those, and `mixture` condenses them into the few points at which predictions are made.
"""
