"""Estimation and posteriors, written against a likelihood and a latent prior."""
