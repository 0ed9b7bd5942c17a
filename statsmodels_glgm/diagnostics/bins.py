"""Residuals averaged in groups of rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._util.arrays import FloatArray, IntArray, blocks
from ..fitted.base import DiagnosableFit
from ..fitted.latent import LatentFit
from . import scores

# A bin with a coefficient of its own has a residual of about zero, and no variance to
# first order. It keeps these shares, so that what is of second order raises no alarm.
_LEAST_IF_PLAIN, _LEAST_IF_LATENT = 0.01, 0.25
# Sums on the scale of the mean lose their power once this share of the rows have a
# prediction whose standard deviation exceeds its mean, without an upper bound.
_MOST_WIDE_ROWS = 0.1


@dataclass(frozen=True)
class Bins:
    """Weighted means in each bin, and the standard error of the observed one."""

    group: IntArray
    position: FloatArray
    count: FloatArray
    observed: FloatArray
    fitted: FloatArray
    std_err: FloatArray
    #: The residual over `std_err`, unless `by_scores`.
    z: FloatArray
    by_scores: bool


def equal_bins(values: FloatArray, bins: int) -> IntArray:
    """Bins of about equal size that keep tied values together; -1 for NaN."""
    known = np.isfinite(values)
    distinct, rank, counts = np.unique(
        values[known], return_inverse=True, return_counts=True
    )
    if len(distinct) > bins:
        middles = (np.cumsum(counts) - counts / 2) / counts.sum()
        rank = np.unique((middles * bins).astype(int), return_inverse=True)[1][rank]
    group = np.full(len(values), -1, dtype=np.intp)
    group[known] = rank
    return group


def _plain_variance(fit: DiagnosableFit, group: IntArray) -> FloatArray:
    """Of each bin's weighted sum of residuals, allowing for the estimated coefficients."""
    obs, used, working = fit.obs, group >= 0, fit.working_model()
    total = scores.totaller(group[used])
    known = total @ (fit.scale * obs.total_weights * fit.family.variance(fit.mu))[used]
    slope = obs.total_weights * fit.family.mean_slope(working.eta)
    moves = total @ (slope[:, None] * working.directions)[used]
    return np.maximum(known - (moves**2).sum(axis=1), _LEAST_IF_PLAIN * known)


def _score_variance(
    model: scores.Scores, weights: FloatArray, group: IntArray
) -> FloatArray:
    """The same for scores. Rows that inform one another have them of opposite signs."""
    bins = np.arange(group.max() + 1)
    known, estimated = np.hstack(
        [
            model.variance_of(weights[:, None] * (group[:, None] == bins[part]))
            for part in blocks(len(bins), len(group), cells=1 << 21)
        ]
    )
    return np.maximum(estimated, _LEAST_IF_LATENT * known)


def binned(fit: DiagnosableFit, values: FloatArray, bins: int | None) -> Bins:
    obs, weights = fit.obs, fit.obs.total_weights
    if bins is None:
        bins = int(np.clip(np.sqrt(obs.count), 2, 40))
    group = equal_bins(np.where(weights > 0, values, np.nan), bins)
    used, z = group >= 0, None

    def total(per_row: FloatArray) -> FloatArray:
        return np.bincount(group[used], per_row[used]).astype(float)

    if isinstance(fit, LatentFit):
        model, (mean, spread) = (
            scores.of_latent(fit),
            fit.left_out.moments_by_row(fit.family.mean_of_rows),
        )
        noise = fit.left_out.expect_by_row(
            lambda rows, eta: fit.family.take(rows).variance(
                fit.family.mean_of_rows(rows, eta)
            )
        )
        sd = obs.weights * np.sqrt(fit.scale * noise / obs.weights + spread**2)
        variance = _score_variance(model, sd / model.single_sd(obs.frequency), group)
        if fit.family.link_name == "log" and np.mean(spread > mean) > _MOST_WIDE_ROWS:
            z = total(model.observed) / np.sqrt(
                _score_variance(model, np.ones(len(sd)), group)
            )
    else:
        mean, variance = fit.mu, _plain_variance(fit, group)
    mass = total(weights)
    observed, fitted = total(weights * obs.y) / mass, total(weights * mean) / mass
    std_err = np.sqrt(variance) / mass
    return Bins(
        group,
        total(weights * values) / mass,
        total(obs.frequency),
        observed,
        fitted,
        std_err,
        (observed - fitted) / std_err if z is None else z,
        by_scores=z is not None,
    )
