"""The Gaussian prior of the latent effects, behind the protocol in `base`."""
