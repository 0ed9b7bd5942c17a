"""Tests between a model and a simpler one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats
from statsmodels.genmod import families

from ..covariance import is_matern
from ..design import spans
from ..errors import REFIT_FAILURES
from ..fits.base import DiagnosableFit, Doubt, Fit
from ..fits.latent import LatentFit
from ..fits.plain import PlainFit
from ..latent.structure import FIELD
from ..parallel import run_all


@dataclass(frozen=True)
class Test:
    """`drop` is the fall in deviance, or twice the rise in log-likelihood."""

    df: int
    drop: float
    statistic: float
    pvalue: float
    mc_error: float = 0.0


def deviance_test(small: PlainFit, large: PlainFit, full: PlainFit) -> Test:
    """Chi-squared, or F where the `full` model estimates the dispersion."""
    df, drop = large.rank - small.rank, max(small.deviance - large.deviance, 0.0)
    if df == 0:
        return Test(0, 0.0, np.nan, np.nan)
    scaled = drop / full.scale
    if full.estimates_scale:
        return Test(df, drop, scaled / df, stats.f.sf(scaled / df, df, full.df_resid))
    return Test(df, drop, scaled, stats.chi2.sf(scaled, df))


def ratio_test(small: Fit, large: Fit) -> Test:
    a, b = small.likelihood, large.likelihood
    assert a and b
    df, drop = b.n_params - a.n_params, max(2 * (large.supremum - small.supremum), 0.0)
    error = 2 * float(np.hypot(a.mc_error, b.mc_error))
    return Test(df, drop, drop, stats.chi2.sf(drop, df) if df else np.nan, error)


def boundary_pvalue(test: Test) -> float:
    """Where one added variance is zero under the null (Self and Liang 1987)."""
    if test.statistic < 1e-6:
        return 1.0
    fewer = stats.chi2.sf(test.statistic, test.df - 1) if test.df > 1 else 0.0
    return float(0.5 * (fewer + test.pvalue))


def _same_partition(a: np.ndarray, b: np.ndarray) -> bool:
    pairs = len(np.unique(np.column_stack([a, b]), axis=0))
    return pairs == len(np.unique(a)) == len(np.unique(b))


def added_variances(small: Fit, large: Fit) -> list[str] | None:
    """What `large` adds that is zero in `small`; None if the two are not nested."""
    if not (isinstance(small, DiagnosableFit) and isinstance(large, DiagnosableFit)):
        return None
    link, other = small.family.link, large.family.link
    if type(link) is not type(other) or vars(link).get("power") != vars(other).get(
        "power"
    ):
        return None
    shift = (small.obs.offset - large.obs.offset)[:, None]
    if not spans(large.obs.exog, np.hstack([small.obs.exog, shift.round(10)])):
        return None
    added = _added_by_family(small, large)
    if added is None or not isinstance(large, LatentFit):
        return None if isinstance(small, LatentFit) else added
    effects = _added_effects(small, large)
    return None if effects is None else added + effects


def _added_by_family(small: DiagnosableFit, large: DiagnosableFit) -> list[str] | None:
    a, b = small.family, large.family
    frees_alpha = isinstance(large, LatentFit) and "alpha" in large.problem.names
    if isinstance(a, families.Poisson) and frees_alpha:
        return ["alpha"]
    if type(a) is not type(b) or vars(a).get("var_power") != vars(b).get("var_power"):
        return None
    if not frees_alpha and vars(a).get("alpha") != vars(b).get("alpha"):
        return None
    same_scale = not small.estimates_scale and small.scale == large.scale
    return [] if large.estimates_scale or same_scale else None


def _added_effects(small: DiagnosableFit, large: LatentFit) -> list[str] | None:
    theirs = large.problem.structure
    added = {FIELD: "sigma2"} if theirs.field else {}
    added.update({factor.name: factor.parameter_name for factor in theirs.factors})
    if isinstance(small, LatentFit):
        ours, held = small.problem.structure, large.problem.spec.fixed
        if any(
            small.problem.spec.fixed.get(k) != v
            for k, v in held.items()
            if k in small.values
        ):
            return None
        if ours.field:
            a, b = small.problem.spec, large.problem.spec
            widens = "nu" in large.problem.names and is_matern(a.kernel)
            same_sites = np.array_equal(a.points.coords, b.points.coords)  # type: ignore[arg-type]
            if (
                not same_sites
                or a.neighbors != b.neighbors
                or not (a.kernel == b.kernel or widens)
            ):
                return None
            del added[FIELD]
        by_name = {factor.name: factor for factor in theirs.factors}
        for factor in ours.factors:
            twin = by_name.get(factor.name)
            if twin is None or not _same_partition(
                factor.index[ours.row_unit], twin.index[theirs.row_unit]
            ):
                return None
            del added[factor.name]
    # An effect whose variance is held above zero cannot vanish.
    return None if set(added.values()) & set(large.problem.spec.fixed) else list(added)


def _simulated_ratio(
    small: DiagnosableFit, large: DiagnosableFit, seed: np.random.SeedSequence
) -> tuple[float, Doubt | None]:
    y = small.simulate(np.random.default_rng(seed), 1)[:, 0]
    try:
        fits = small.with_response(y), large.with_response(y)
    except REFIT_FAILURES:
        return np.nan, None
    if not all(fit.converged for fit in fits):
        return np.nan, None
    return ratio_test(*fits).statistic, fits[0].doubt or fits[1].doubt


def bootstrap_pvalue(
    small: DiagnosableFit,
    large: DiagnosableFit,
    size: int,
    seed: int,
    n_jobs: int | None,
) -> tuple[float, list[Doubt | None]]:
    """Return a parametric bootstrap's p-value, and the doubt of each usable replicate."""
    small, large = small.deterministic(), large.deterministic()
    work = partial(_simulated_ratio, small, large)
    found = run_all(work, np.random.SeedSequence(seed).spawn(size), n_jobs, "bootstrap")
    usable = [pair for pair in found if np.isfinite(pair[0])]
    observed = ratio_test(small, large).statistic
    as_large = sum(ratio >= observed - 1e-4 for ratio, _ in usable)
    return (1 + as_large) / (1 + len(usable)), [doubt for _, doubt in usable]
