"""The distribution of a new observation: sampling noise mixed over a posterior."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._util.arrays import FloatArray, blocks
from ..families.laws import Law
from ..fitted.base import DiagnosableFit
from ..fitted.predictive import predictive_nodes
from ..inference.marginals import Marginals

_CRPS_DRAWS = 2000
_NODES = 101


def _law(fit: DiagnosableFit, eta: FloatArray, weights: FloatArray) -> Law:
    law = fit.family.law(fit.inverse_link(eta), fit.scale, weights[:, None])
    if law is None:
        raise ValueError(
            "This needs a distribution for each observation, which a quasi fit or a "
            "fractional number of trials does not give."
        )
    return law


def quantile(
    fit: DiagnosableFit, eta: Marginals, weights: FloatArray, q: float
) -> FloatArray:
    """The smallest response, on the scale of the mean, with probability `q` at or below."""
    if fit.family.is_linear:
        return eta.mean + special.ndtri(q) * np.sqrt(eta.sd**2 + fit.scale / weights)
    result = np.empty(len(weights))
    for rows, values, mass in eta.supports(nodes=385):
        matters = mass > 1e-9
        values, mass = values[:, matters], mass[matters]
        law = _law(fit, values, weights[rows])
        # Quantiles at the two extreme means bracket that of the mixture.
        ends = _law(fit, values[:, [0, -1]], weights[rows]).distribution.ppf(q)
        low, high = ends[:, 0] - law.discrete, ends[:, 1]
        for _ in range(80):
            if np.all(high - low <= np.maximum(1e-7 * high, law.discrete)):
                break
            middle = np.floor((low + high) / 2) if law.discrete else np.sqrt(low * high)
            enough = law.distribution.cdf(middle[:, None]) @ mass >= q
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        result[rows] = high / np.ravel(law.multiplier)
    return result


def exceedance(
    fit: DiagnosableFit, eta: Marginals, weights: FloatArray, threshold: FloatArray
) -> FloatArray:
    """The chance that a response, on the scale of the mean, is above each threshold."""
    if fit.family.is_linear:
        spread = np.sqrt(eta.sd**2 + fit.scale / weights)
        return special.ndtr((eta.mean - threshold) / spread)
    chance = np.empty(len(weights))
    # The nodes crowd where a mean is near the threshold, which must then be a mean.
    near = np.maximum(np.nan_to_num(threshold, posinf=1e300), 1e-300)
    for rows in blocks(len(weights), 2 * _NODES):
        with np.errstate(all="ignore"):
            values, mass = predictive_nodes(
                fit, eta.take(rows), near[rows], weights[rows], _NODES
            )
            above = _law(fit, values, weights[rows]).above(threshold[rows, None])
        chance[rows] = (above * mass).sum(axis=1)
    return np.clip(chance, 0.0, 1.0)


def scores(
    fit: DiagnosableFit,
    eta: Marginals,
    y: FloatArray,
    weights: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    """For each row: the log score, the CRPS, and the chances of less and of at most `y`."""
    table = np.empty((len(y), 4))
    steps = special.ndtri((np.arange(_CRPS_DRAWS) + 0.5) / _CRPS_DRAWS)
    ranks = (2 * np.arange(_CRPS_DRAWS) + 1 - _CRPS_DRAWS) / (_CRPS_DRAWS - 1)
    for rows in blocks(len(y), _CRPS_DRAWS, cells=1 << 19):
        part, seen = eta.take(rows), y[rows, None]
        values, mass = predictive_nodes(fit, part, y[rows], weights[rows], 201)
        law = _law(fit, values, weights[rows])
        if not law.admits(seen):
            raise ValueError(
                "Scoring needs whole counts, but the response has fractions."
            )
        with np.errstate(divide="ignore", over="ignore"):
            log_score = -special.logsumexp(law.log_density(seen), b=mass, axis=1)
            below, at, _ = law.tails(seen)
        spread = part.at_scores(np.tile(steps, (len(seen), 1)))
        draws = np.sort(_law(fit, spread, weights[rows]).sample(rng), axis=1)
        crps = np.abs(draws - seen).mean(axis=1) - (draws * ranks).mean(axis=1)
        chances = (below * mass).sum(axis=1), ((below + at) * mass).sum(axis=1)
        table[rows] = np.column_stack([log_score, crps, *chances])
    return table
