"""Overall tests of fit, and residuals averaged in groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats
from statsmodels.genmod import families

from ..arrays import FloatArray, IntArray, blocks
from ..fits.base import DiagnosableFit
from ..fits.latent import LatentFit
from ..laws import is_discrete
from . import residuals, scores
from .cumulants import small_count_laws
from .influence import Influence

# Chi-squared, which is what other software gives, is kept where a test by it at 5% has
# a true level in this range. Above the last figure, a note gives the better p-value.
_KEPT, _NOTED = (0.025, 0.12), 0.07
# A bin with a coefficient of its own has a residual of about zero, and no variance to
# first order. It keeps this share, so that what is of second order raises no alarm.
_LEAST_VARIANCE = 0.25
_NAMES = "the deviance", "Pearson's statistic"


def statistics(fit: DiagnosableFit) -> tuple[float, float]:
    """The deviance and Pearson's statistic, about the fitted means."""
    frequency, mu = fit.obs.frequency, fit.mu
    return (
        float(frequency @ residuals.deviance(fit, mu) ** 2),
        float(frequency @ residuals.pearson(fit, mu) ** 2),
    )


def pvalues(influence: Influence) -> tuple[FloatArray, list[str]]:
    """Of the two `statistics` of a plain GLM, with notes on how they were found."""
    fit, chi_squared = influence.fit, stats.chi2(influence.df_resid)
    observed = np.array(statistics(fit)) / fit.scale
    found, notes = chi_squared.sf(observed), []
    laws = small_count_laws(influence) if is_discrete(fit.family) else []
    if laws is None and (sparse := _sparse_share(fit)) > 0.2:
        notes.append(
            f"{sparse:.0%} of the rows expect fewer than 5 of some outcome, so the "
            "p-values are rough."
        )
    for k, law in enumerate(laws or []):
        level, better = law.sf(chi_squared.isf(0.05)), law.sf(observed[k])
        finding = (
            f"With these counts, a chi-squared test of {_NAMES[k]} at 5% would reject "
            f"{level:.0%} of true models."
        )
        if not _KEPT[0] <= level <= _KEPT[1]:
            found[k] = better
            notes.append(f"{finding} The p-value is from its own cumulants instead.")
        elif level > _NOTED:
            notes.append(
                f"{finding} From its own cumulants, the p-value is {better:.2g}."
            )
    return found, notes


def _sparse_share(fit: DiagnosableFit) -> float:
    """The share of rows that expect fewer than five of some outcome."""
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


def _variances(fit: DiagnosableFit, group: IntArray) -> FloatArray:
    """Of each bin's weighted sum of residuals from `fit.expected`.

    The first row has the coefficients known, and the second has them estimated.
    """
    obs, used = fit.obs, group >= 0
    if not isinstance(fit, LatentFit):
        total, working = scores.totaller(group[used]), fit.working_model()
        known = (
            total @ (fit.scale * obs.total_weights * fit.family.variance(fit.mu))[used]
        )
        slope = obs.total_weights * fit.family.link.inverse_deriv(working.eta)
        moves = total @ (slope[:, None] * working.directions)[used]
        return np.array([known, known - (moves**2).sum(axis=1)])
    noise = fit.left_out.expect(lambda eta: fit.family.variance(fit.inverse_link(eta)))
    spread = fit.left_out.moments(fit.inverse_link)[1]
    sd = obs.weights * np.sqrt(fit.scale * noise / obs.weights + spread**2)
    # Rows that inform one another have residuals of opposite signs.
    model, bins = scores.of_latent(fit), np.arange(group.max() + 1)
    return np.hstack(
        [
            model.variance_of(
                sd[:, None] * (group[:, None] == bins[part]), obs.frequency
            )
            for part in blocks(len(bins), len(sd), cells=1 << 21)
        ]
    )


def binned(fit: DiagnosableFit, values: FloatArray, bins: int | None) -> Bins:
    obs = fit.obs
    if bins is None:
        bins = int(np.clip(np.sqrt(obs.count), 2, 40))
    group = equal_bins(np.where(obs.total_weights > 0, values, np.nan), bins)
    used = group >= 0

    def total(per_row: FloatArray) -> FloatArray:
        return np.bincount(group[used], per_row[used]).astype(float)

    weights, mass = obs.total_weights, total(obs.total_weights)
    known, estimated = _variances(fit, group)
    return Bins(
        group,
        total(weights * values) / mass,
        total(obs.frequency),
        total(weights * obs.y) / mass,
        total(weights * fit.expected) / mass,
        np.sqrt(np.maximum(estimated, _LEAST_VARIANCE * known)) / mass,
    )
