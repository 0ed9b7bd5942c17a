"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .diagnostics import nesting
from .extension import with_mixins
from .fits.base import DiagnosableFit, Fit
from .fits.latent import LatentFit
from .fits.plain import PlainFit
from .inference.settings import METHOD_NAMES
from .inputs import options
from .latent.structure import FIELD
from .laws import is_discrete
from .mixins.base import require_same_rows, warn_of_doubts
from .report.noted import with_notes


def _require_comparable(fits: list[Fit]) -> None:
    restricted = [bool(fit.likelihood and fit.likelihood.restricted) for fit in fits]
    if any(restricted) and not all(restricted):
        raise ValueError(
            "REML and ML likelihoods cannot be compared. Fit with reml=False."
        )
    if any(restricted):
        designs = [np.unique(fit.obs.exog, axis=1) for fit in fits]
        if any(
            d.shape != designs[0].shape or not np.allclose(d, designs[0])
            for d in designs
        ):
            raise ValueError(
                "REML fits with different fixed effects cannot be compared. Fit with "
                "reml=False."
            )


def _test(
    first: Fit, second: Fit, bootstrap: int, seed: int, n_jobs: int | None
) -> tuple[dict[str, float], str]:
    """Test whichever fit is nested in the other; return the row and its note."""
    for small, large in ((first, second), (second, first)):
        if (added := nesting.added_variances(small, large)) is not None:
            break
    else:
        return {}, "no test, as neither is known to be nested in the other."
    assert isinstance(small, DiagnosableFit) and isinstance(large, DiagnosableFit)
    if small.likelihood is None or large.likelihood is None:
        if not (isinstance(small, PlainFit) and isinstance(large, PlainFit)):
            return {}, "no test, as a quasi fit has no likelihood."
        test = nesting.deviance_test(small, large, large)
        row = {"lr_df": test.df, "pvalue": test.pvalue}
        return row, "the deviance is scaled by the dispersion of the larger quasi fit."
    test = nesting.ratio_test(small, large)
    row, note = {"lr_stat": test.statistic, "lr_df": test.df, "pvalue": test.pvalue}, ""
    if FIELD in added:
        row["pvalue"] = np.nan
        note = (
            "chi-squared does not hold for a field against no field: sigma2 is on its "
            "boundary and phi is then unidentified. "
        )
    elif len(added) == 1:
        row["pvalue"] = nesting.boundary_pvalue(test)
        note = "one variance is on its boundary, so chi-squared is an equal mixture. "
        if (
            isinstance(small, LatentFit)
            and small.problem.structure.field
            and not bootstrap
        ):
            note += "Beside a field that is conservative; bootstrap=199 calibrates it. "
    elif added:
        note = "variances are on their boundary, so chi-squared is conservative. "
    if bootstrap:
        row["pvalue"], doubts = nesting.bootstrap_pvalue(
            small, large, bootstrap, seed, n_jobs
        )
        warn_of_doubts(doubts, "bootstrap refits")
        used = len(doubts)
        note += f"The p-value is from {used} usable bootstrap samples of {bootstrap}."
    elif FIELD in added:
        note += "Pass bootstrap=199 for a p-value."
    return row, note.strip()


def compare(
    *results: Any,
    names: Sequence[str] | None = None,
    bootstrap: int = 0,
    rng: Any = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Set fits to the same rows side by side, and test each against the one before.

    Parameters
    ----------
    *results : results
        Of GLGMs, or of models that `extend` takes.
    names : list of str, optional
        For the rows.
    bootstrap : int, default 0
        Take p-values from this many data sets simulated under the simpler model, and
        refitted; by EP in place of MCML. A field against no field has no other test.
    rng : int or Generator, default 0
        For the bootstrap.
    n_jobs : int, optional
        Workers for the bootstrap.

    Returns
    -------
    DataFrame
        ``n_params``, ``llf``, ``aic``, ``bic``, ``zhang_r2`` and ``glgm_r2``, then
        ``lr_stat``, ``lr_df`` and ``pvalue`` where two neighbours are nested. An
        estimated dispersion counts as a parameter, and is at its ML value. Quasi fits
        have no likelihood, and get an F test. Caveats are printed with the table, and
        kept in its ``attrs["notes"]``.
    """
    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = tuple(results[0])
    if not results:
        raise ValueError("Give the results to compare.")
    labels = (
        [f"model {k + 1}" for k in range(len(results))]
        if names is None
        else list(names)
    )
    if len(labels) != len(results):
        raise ValueError(f"names has {len(labels)} entries for {len(results)} fits.")
    bootstrap = (
        199 if bootstrap is True else options.count(bootstrap or 0, "bootstrap", 0)
    )
    hosts = [with_mixins(each) for each in results]
    fits = [host._fit for host in hosts]
    for host in hosts[1:]:
        require_same_rows(hosts[0], host, "Models that are compared")
    _require_comparable(fits)

    rows, notes = [], []
    for name, host, fit in zip(labels, hosts, fits, strict=True):
        rows.append({"zhang_r2": host.zhang_r2(), "glgm_r2": host.glgm_r2()})
        if likelihood := fit.likelihood:
            k, llf = likelihood.n_params, likelihood.value
            bic = k * np.log(fit.obs.count) - 2 * llf
            rows[-1].update(n_params=k, llf=llf, aic=2 * k - 2 * llf, bic=bic)
        else:
            notes.append(f"{name} is a quasi fit, with no likelihood or AIC.")
        if fit.doubt:
            notes.append(fit.doubt.of(name))
    seed = options.seed_of(rng)
    for k, pair in enumerate(pairwise(fits), start=1):
        row, note = _test(*pair, bootstrap, seed, n_jobs)
        rows[k].update(row)
        if note:
            notes.append(f"{labels[k]} against {labels[k - 1]}: {note}")
    methods = {fit.settings.method for fit in fits if isinstance(fit, LatentFit)}
    if len(mixed := sorted(methods - {"exact"}, key=len, reverse=True)) > 1:
        shown = " and ".join(METHOD_NAMES[method] for method in mixed)
        notes.append(f"{shown} fits are mixed: part of any gap is between the methods.")
    if len({is_discrete(fit.family) for fit in fits}) > 1:
        notes.append(
            "A probability and a density are mixed: their llf are not comparable."
        )
    columns = [
        "n_params",
        "llf",
        "aic",
        "bic",
        "zhang_r2",
        "glgm_r2",
        "lr_stat",
        "lr_df",
        "pvalue",
    ]
    return with_notes(pd.DataFrame(rows, labels, columns), notes)
