"""Residuals of a single observation of each row."""

from __future__ import annotations

import numpy as np
from scipy import special
from statsmodels.genmod import families

from ..arrays import FloatArray
from ..fits.base import DiagnosableFit
from ..laws import is_discrete


def pearson(fit: DiagnosableFit, mu: FloatArray) -> FloatArray:
    return (fit.obs.y - mu) * np.sqrt(fit.obs.weights / fit.family.variance(mu))


def deviance(fit: DiagnosableFit, mu: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):  # statsmodels takes log(0) before masking it
        return fit.family.resid_dev(fit.obs.y, mu, var_weights=fit.obs.weights)


def working(fit: DiagnosableFit, mu: FloatArray) -> FloatArray:
    return (fit.obs.y - mu) * fit.family.link.deriv(mu)


def quantile(fit: DiagnosableFit, rng: np.random.Generator) -> FloatArray:
    """Randomised quantile residuals (Dunn and Smyth 1996).

    One posterior draw of the latent effects is, with the data, a draw from their
    joint distribution, so the residuals are independent and standard normal. Those
    from the posterior mean would be shrunk and negatively correlated.
    """
    effects = fit.draw_effects(rng, 1, conditional=True)[:, 0]
    mu = fit.inverse_link(fit.fixed_part + effects)
    law = fit.law(mu)
    if law is None or not law.admits(fit.obs.y):
        # The saddlepoint approximation, which needs only the variance function.
        return deviance(fit, mu) / np.sqrt(fit.scale)
    below, at, above = law.tails(fit.obs.y)
    share = rng.random(len(mu))
    lower, upper = below + share * at, above + (1 - share) * at
    # Work from the nearer tail, so that a gross outlier stays finite.
    score = special.ndtri(np.maximum(np.minimum(lower, upper), 1e-300))
    return np.where(lower < upper, score, -score) * (fit.obs.total_weights > 0)


def empirical_link(
    fit: DiagnosableFit, y: FloatArray, weights: FloatArray
) -> FloatArray:
    """The link of weighted means of the response, kept finite at the boundary."""
    if isinstance(fit.family, families.Binomial):
        y = (y * weights + 0.5) / (weights + 1)
    elif is_discrete(fit.family) or isinstance(fit.family, families.Tweedie):
        y = y + 0.5 * fit.scale / weights
    return fit.family.link(y)
