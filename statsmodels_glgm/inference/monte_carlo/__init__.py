"""The exact likelihood, by drawing the latent effects.

`sampler` draws them, with `jumps` between any modes, and
`mixing` judges the chains. `mcml` maximises the Monte Carlo
`likelihood`, which suits a mild posterior; for a wide one, `corrected_ep` adds a simulated
`correction` to EP's gradient. The value of the likelihood comes from bridge sampling
(`evidence`) or from `path_sampling`.
"""
