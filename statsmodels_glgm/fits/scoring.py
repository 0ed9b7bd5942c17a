"""Fisher scoring for any statsmodels family, with steps that can be shortened.

statsmodels' own loop never shortens a step, and so can diverge on the constrained
models of a profile, or under a link that does not respect the family's domain.
"""

from __future__ import annotations

import numpy as np
from statsmodels.genmod import families

from ..arrays import FloatArray, Observations
from ..design import orthonormal_basis


def fisher_scoring(
    obs: Observations, family: families.Family
) -> tuple[FloatArray, bool]:
    """Return the coefficients, and whether they converged."""
    obs = obs.take(obs.total_weights > 0)
    link, weights = family.link, obs.total_weights
    basis, to_coef = orthonormal_basis(obs.exog)

    def deviance(position: FloatArray) -> float:
        mu = link.inverse(obs.offset + basis @ position)
        value = family.deviance(obs.y, mu, weights)
        return float(value) if np.isfinite(value) and in_domain(family, mu) else np.inf

    def target(eta: FloatArray) -> FloatArray:
        mu = link.inverse(eta)
        root = np.sqrt(weights * np.abs(np.nan_to_num(family.weights(mu), posinf=0.0)))
        z = np.nan_to_num(root * (eta - obs.offset + link.deriv(mu) * (obs.y - mu)))
        return np.linalg.lstsq(root[:, None] * basis, z, rcond=None)[0]

    with np.errstate(all="ignore"):
        average = np.average(obs.y, weights=weights)
        level = link(np.full(len(obs), average)) - obs.offset.mean()
        position = min(
            target(link((obs.y + average) / 2)), basis.T @ level, key=deviance
        )
        current, gain = deviance(position), 0.0
        for _ in range(200):
            step = target(obs.offset + basis @ position) - position
            for _ in range(40):
                if (trial := deviance(position + step)) < current:
                    break
                step /= 2
            else:
                gain = 0.0
                break
            position, current, gain = position + step, trial, current - trial
            if gain <= 1e-14 * current:
                break
    return to_coef @ position, bool(
        np.isfinite(current) and gain <= 1e-8 * (current + 1)
    )


def in_domain(family: families.Family, mu: FloatArray) -> bool:
    if isinstance(family, families.Gaussian):
        return True
    top = 1.0 if isinstance(family, families.Binomial) else np.inf
    return bool(mu.min() >= 0 and mu.max() <= top)
