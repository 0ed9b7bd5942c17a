"""From a model as arrays to estimates, a likelihood and a posterior.

`problem` arranges the model, and `estimation` runs a method on it. Every method starts from
a Gaussian `approximation` to the posterior: `gaussian` where that is exact, `laplace` at
the mode, and `ep` by matching the moments of each `tilted` marginal. `search` climbs their
likelihoods, from the GLM that `plain` fits, and `monte_carlo` makes EP's exact. Afterwards,
`evaluation` gives the `posterior`, as `marginals` and `densities`, and `leave_one_out`;
`checks` and `neighbor_check` say whether to trust the `estimate`. `scaling` prepares
Vecchia's approximation for anisotropy and time.
"""
