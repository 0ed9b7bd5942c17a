"""The Gaussian prior of the latent effects, and what conditioning makes of it.

A `structure.Structure` is a tuple of `terms`, placed on the *units* of the data: the sets
of rows whose total effect is the same. Inference sees it only through the protocol in
`base`, which has two solvers. `dense` adds up the terms' covariance matrices. `sparse`
joins their precision matrices, which `blocks` supplies: exact for grouped effects, and by
`vecchia` for a process, unless it is at fixed `stations`. `choice` picks between the two,
and `joint` draws from the prior at new points. `kernels` has the correlation
functions, `sites` the geometry of a survey, and `linalg` the factorisations.
"""
