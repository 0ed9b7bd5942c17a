"""A GLM without latent effects."""

from __future__ import annotations

import numpy as np
from statsmodels.genmod import families

from ..arrays import FloatArray, Observations
from ..design import independent_columns
from .base import Fit


class PlainFit(Fit):
    def __init__(
        self,
        obs: Observations,
        family: families.Family,
        eta: FloatArray,
        converged: bool = True,
    ) -> None:
        self.obs, self.family, self.eta, self.converged = obs, family, eta, converged

    @classmethod
    def estimate(cls, obs: Observations, family: families.Family) -> PlainFit:
        return cls(obs, family, *_scoring(obs, family))

    @property
    def mu(self) -> FloatArray:
        return self.family.link.inverse(self.eta)

    def refit(self, obs: Observations) -> PlainFit:
        return PlainFit.estimate(obs, self.family)

    def without_effects(self) -> PlainFit:
        return self


def _scoring(obs: Observations, family: families.Family) -> tuple[FloatArray, bool]:
    """Fisher scoring; return the linear predictor and whether it converged.

    statsmodels' own never shortens a step, and so can diverge on the constrained
    models of a profile, or under a link that does not respect the family's domain.
    """
    link, weights = family.link, obs.total_weights
    basis = np.linalg.qr(obs.exog[:, independent_columns(obs.exog)])[0]

    def deviance(eta: FloatArray) -> float:
        mu = link.inverse(eta)
        value = family.deviance(obs.y, mu, weights)
        in_domain = np.isfinite(value) and _in_domain(family, mu)
        return float(value) if in_domain else np.inf

    def scoring_target(eta: FloatArray) -> FloatArray:
        mu = link.inverse(eta)
        root = np.sqrt(weights * np.nan_to_num(family.weights(mu), posinf=0.0))
        z = np.nan_to_num(root * (eta - obs.offset + link.deriv(mu) * (obs.y - mu)))
        coef = np.linalg.lstsq(root[:, None] * basis, z, rcond=None)[0]
        return obs.offset + basis @ coef

    with np.errstate(all="ignore"):
        average = np.average(obs.y, weights=weights)
        level = link(np.full(len(obs), average)) - obs.offset.mean()
        flat = obs.offset + basis @ (basis.T @ level)
        eta = min(scoring_target(link((obs.y + average) / 2)), flat, key=deviance)
        current = deviance(eta)
        for _ in range(200):
            step = scoring_target(eta) - eta
            for _ in range(40):
                if (trial := deviance(eta + step)) <= current:
                    break
                step /= 2
            else:
                return eta, bool(np.isfinite(current))
            eta, current, gain = eta + step, trial, current - trial
            if gain <= 1e-14 * current + 1e-300:
                return eta, True
    return eta, bool(gain <= 1e-8 * (current + 1))


def _in_domain(family: families.Family, mu: FloatArray) -> bool:
    if isinstance(family, families.Gaussian):
        return True
    top = 1.0 if isinstance(family, families.Binomial) else np.inf
    return bool(mu.min() >= 0 and mu.max() <= top)
