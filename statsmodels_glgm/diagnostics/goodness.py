"""Overall tests of fit, and residuals averaged in groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from statsmodels.genmod import families

from ..arrays import FloatArray, IntArray
from ..fits.base import DiagnosableFit
from ..laws import is_discrete
from . import residuals


def statistics(fit: DiagnosableFit) -> tuple[float, float]:
    """The deviance and Pearson's statistic, about the fitted means."""
    frequency, mu = fit.obs.frequency, fit.mu
    return (
        float(frequency @ residuals.deviance(fit, mu) ** 2),
        float(frequency @ residuals.pearson(fit, mu) ** 2),
    )


def sparse_share(fit: DiagnosableFit) -> float:
    """The share of rows that expect fewer than five of some outcome."""
    if not is_discrete(fit.family):
        return 0.0
    mu = fit.mu
    rarer = np.minimum(mu, 1 - mu) if isinstance(fit.family, families.Binomial) else mu
    return float(np.mean((rarer * fit.obs.weights < 5)[fit.obs.total_weights > 0]))


@dataclass(frozen=True)
class Bins:
    """Weighted means in each bin, and the standard error of the observed one."""

    group: IntArray
    position: FloatArray
    count: FloatArray
    observed: FloatArray
    fitted: FloatArray
    std_err: FloatArray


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


def binned(fit: DiagnosableFit, values: FloatArray, bins: int | None) -> Bins:
    obs = fit.obs
    if bins is None:
        bins = int(np.clip(np.sqrt(obs.count), 2, 40))
    group = equal_bins(np.where(obs.total_weights > 0, values, np.nan), bins)
    used = group >= 0

    def total(per_row: FloatArray) -> FloatArray:
        return np.bincount(group[used], per_row[used]).astype(float)

    weights, mass = obs.total_weights, total(obs.total_weights)
    variance = fit.scale * total(weights * fit.family.variance(fit.mu))
    return Bins(
        group,
        total(weights * values) / mass,
        total(obs.frequency),
        total(weights * obs.y) / mass,
        total(weights * fit.mu) / mass,
        np.sqrt(variance) / mass,
    )
