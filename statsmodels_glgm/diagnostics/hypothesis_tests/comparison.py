"""The table of ``smg.compare``: the criteria, R², tests and scores of several fits."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..._util.annotated_frame import with_notes
from ..._util.arrays import IntArray
from ...fitted.base import Fit
from ...r2 import caveats
from ...r2.zhang import Convention
from ...results_base import warn_of_defects
from . import nesting
from .comparison_rows import Responses, matched_rows
from .score_comparison import LOG_SCORE_COLUMNS, leave_one_out_scores

# How far the larger model's log-likelihood may fall below the smaller's, beyond Monte Carlo
# error, before the test is refused.
_TOLERATED_DEFICIT = 0.5
_COLUMNS = [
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


def _have_one_design(first: Fit, second: Fit) -> bool:
    """Return True if two fits have the same fixed-effect columns, in any order."""
    designs = [
        [np.unique(design, axis=1) for design in fit.designs] for fit in (first, second)
    ]
    return len(first.designs) == len(second.designs) and all(
        a.shape == b.shape and np.allclose(a, b) for a, b in zip(*designs, strict=True)
    )


def _is_restricted(fit: Fit) -> bool:
    """Return True if the fit's likelihood is REML's."""
    return bool(fit.likelihood and fit.likelihood.restricted)


def _incomparable_likelihoods(
    fits: list[Fit], labels: list[str]
) -> tuple[list[bool], list[str]]:
    """Return whether each fit's likelihood does not compare with the others', and why.

    That of a fit with a prior is not at its maximum. A restricted one compares only with
    other restricted ones of the same fixed effects.
    """
    maxima = [fit for fit in fits if fit.likelihood and not fit.has_prior]
    reason = ""
    if not all(map(_is_restricted, maxima)):
        reason = "REML and ML likelihoods do not compare"
    elif not all(_have_one_design(fit, maxima[0]) for fit in maxima):
        reason = (
            "REML likelihoods with different fixed effects, or rows in different orders, "
            "do not compare"
        )
    with_prior = [fit.has_prior for fit in fits]
    by_reml = [
        bool(reason) and _is_restricted(fit) and not fit.has_prior for fit in fits
    ]
    notes = []
    for mask, why, remedy in (
        (
            with_prior,
            "a fit with a prior is not a maximum of the likelihood",
            "no prior",
        ),
        (by_reml, reason, "reml=False"),
    ):
        if any(mask):
            notes.append(
                f"There is no llf, aic, bic or test for {', '.join(compress(labels, mask))}, "
                f"as {why}. Compare the log_score, or fit with {remedy}."
            )
    is_joint = [fit.has_other_responses for fit in fits]
    if any(is_joint):
        notes.append(
            f"There is no llf, aic, bic or test for {', '.join(compress(labels, is_joint))}, "
            "as the likelihood is of several responses. Compare the log_score, or compare "
            "the joint results themselves."
        )
    return list(map(any, zip(with_prior, by_reml, is_joint, strict=True))), notes


def _order_by_nesting(
    first: Fit, second: Fit
) -> tuple[Fit, Fit, list[nesting.NestedPair]] | None:
    """Return the smaller fit, the larger and their paired parts; None if neither nests."""
    for small, large in ((first, second), (second, first)):
        if (pairs := nesting.nested_pairs(small, large)) is not None:
            return small, large, pairs
    return None


def _quasi_test(small: Fit, large: Fit) -> tuple[dict[str, float], str]:
    """Test fits that lack a likelihood by their deviances; return the row and its note.

    The statistic is ``(D_small - D_large) / scale``, with the scale of the larger fit.
    If that scale was estimated, the statistic over its degrees of freedom is referred to F.
    """
    of_small, of_large = small.deviance_for_tests, large.deviance_for_tests
    if of_small is None or of_large is None:
        return {}, "no test is made, as a quasi-likelihood fit has no true likelihood."
    test = nesting.deviance_test(of_small, of_large, of_large)
    row = {"lr_df": test.df, "pvalue": test.pvalue}
    return row, (
        "the test compares deviances, scaled by the dispersion of the larger "
        "quasi-likelihood fit."
    )


def _unidentified_note(pairs: list[nesting.NestedPair]) -> str:
    """Say which parameters are unidentified under the null, so that chi-squared fails."""
    if any(nesting.adds_inflation_slopes(pair.large, pair.added) for pair in pairs):
        return (
            "the chi-squared test does not apply, because the coefficients in "
            "infl_formula or disp_formula are undefined without that inflation or "
            "dispersion. "
        )
    return (
        "the chi-squared test does not apply to a field against no field, because the "
        "range is undefined when the field's variance is zero. "
    )


def _mixture_note(pairs: list[nesting.NestedPair], bootstrap: int) -> str:
    """Name the one parameter that is on its boundary, and say if the test is conservative."""
    (pair,) = (pair for pair in pairs if pair.added)
    (name,) = pair.added
    note = (
        f"{name} is on its boundary under the null hypothesis. The p-value allows "
        "for that, by an equal mixture of chi-squared distributions with lr_df and "
        "lr_df - 1 degrees of freedom. "
    )
    if pair.small.structure.processes and not bootstrap:
        note += (
            "In a model with a field, that p-value tends to be too large; bootstrap=199 "
            "calibrates it. "
        )
    return note


def _asymptotic_pvalue(
    test: nesting.Test, pairs: list[nesting.NestedPair], bootstrap: int
) -> tuple[float, str]:
    """Return the large-sample p-value of a likelihood ratio, and a note on its validity.

    The null distribution depends on what the larger model adds:

    - a parameter that is unidentified under the null: it is unknown, and the p-value is NaN;
    - one parameter on its boundary: an equal mixture of ``chi2(df - 1)`` and ``chi2(df)``;
    - several on their boundaries: ``chi2(df)``, which is conservative;
    - none of these: ``chi2(df)``.

    `bootstrap` is the number of samples requested. Without any, the note may advise some.
    """
    if any(nesting.is_unidentified_under_null(*pair) for pair in pairs):
        advice = "" if bootstrap else "Pass bootstrap=199 for a p-value."
        return np.nan, _unidentified_note(pairs) + advice
    n_on_boundary = sum(len(pair.added) for pair in pairs)
    if n_on_boundary == 1:
        return nesting.boundary_pvalue(test), _mixture_note(pairs, bootstrap)
    if n_on_boundary > 1:
        note = (
            "several variances are on their boundary under the null hypothesis, so the "
            "chi-squared p-value is conservative (too large). "
        )
        return test.pvalue, note
    return test.pvalue, ""


def _bootstrap_pvalue(
    pairs: list[nesting.NestedPair], size: int, seed: int, n_jobs: int | None
) -> tuple[float, str]:
    """Return the parametric bootstrap's p-value and its note; warn of unsound refits."""
    pvalue, defects = nesting.bootstrap_pvalue(pairs, size, seed, n_jobs)
    warn_of_defects(defects, "bootstrap refits")
    used = len(defects)
    return pvalue, f"The p-value is from {used} usable bootstrap samples of {size}."


def _neighbor_counts(fit: Fit) -> tuple[int | None, ...]:
    """Return the distinct numbers of Vecchia's neighbours in the fit; None means exact."""
    with_fields = (part for part in fit.likelihood_parts if part.structure.processes)
    return tuple(dict.fromkeys(part.neighbors for part in with_fields))


def _differ_in_neighbors(fits: list[Fit]) -> bool:
    """Return True if the fits that have a field do not all approximate it alike."""
    return len(set(filter(None, map(_neighbor_counts, fits)))) > 1


def _neighbors_note(fits: list[Fit]) -> str:
    """Say how the fits' approximations of their fields differ, and how to make them alike."""
    counts = {count for fit in fits for count in _neighbor_counts(fit)}
    numbers = sorted(filter(None, counts))
    shown = " and ".join(map(str, numbers)) + " neighbors"
    if None in counts:
        shown += " and the exact covariance"
    return (
        f"The fields use {shown}, so part of any difference in llf or aic is due to "
        "Vecchia's approximation. Refit the models with approx='vecchia' and "
        f"neighbors={numbers[-1]}."
    )


def _test(
    first: Fit, second: Fit, bootstrap: int, seed: int, n_jobs: int | None
) -> tuple[dict[str, float], str]:
    """Test whichever fit is nested in the other; return the table's row and its note.

    1. Find which fit is the smaller.
    2. If either has no likelihood, compare their deviances.
    3. Otherwise compute ``2 (llf_large - llf_small)``. Make no test if the larger model fits
       clearly worse, which it cannot do at its maximum.
    4. Take the p-value from large-sample theory, or from `bootstrap` simulated data sets.
    """
    if (nested := _order_by_nesting(first, second)) is None:
        if _differ_in_neighbors([first, second]):
            return {}, "no test is made, as their fields are not approximated alike."
        return {}, "no test is made, as neither is known to be nested in the other."
    small, large, pairs = nested
    if small.likelihood is None or large.likelihood is None:
        return _quasi_test(small, large)
    test = nesting.ratio_test(small, large)
    deficit = small.supremum - large.supremum
    if deficit > _TOLERATED_DEFICIT + 2 * test.mc_error:
        return {}, (
            f"no test is made, as the larger model's log-likelihood is {deficit:.1f} "
            "below the smaller model's. Its fit is not at its maximum, or its "
            "likelihood is poorly approximated. Read its check(), and try other "
            "start_params."
        )
    pvalue, note = _asymptotic_pvalue(test, pairs, bootstrap)
    if bootstrap:
        pvalue, bootstrap_note = _bootstrap_pvalue(pairs, bootstrap, seed, n_jobs)
        note += bootstrap_note
    return {"lr_stat": test.statistic, "lr_df": test.df, "pvalue": pvalue}, note.strip()


def _comparability_notes(fits: list[Fit]) -> list[str]:
    """Return a note on each difference of method or family that can mislead a ranking."""
    notes = []
    parts = [part for fit in fits for part in fit.parts]
    titles = {part.approximation_title for part in parts if part.approximation_title}
    if len(titles) > 1:
        shown = " and ".join(sorted(titles, key=len, reverse=True))
        notes.append(
            f"{shown} fits are mixed, so part of any difference in llf or aic is due to "
            "the methods. Refit the models by one method."
        )
    if _differ_in_neighbors(fits):
        notes.append(_neighbors_note(fits))
    if len({fit.family.is_discrete for fit in fits}) > 1:
        notes.append(
            "Discrete and continuous families are mixed. The likelihood of one is a "
            "probability and that of the other a density, so do not compare their llf, "
            "aic or bic."
        )
    if any(fit.family.study_counts != fits[0].family.study_counts for fit in fits):
        notes.append(
            "The likelihoods include different validation studies of a test, so do not "
            "compare their llf, aic or bic."
        )
    single = [fit.family for fit in fits if not fit.family.response_names]
    if len({family.reference_family.name for family in single}) > 1:
        notes.append(
            "Each family's R-squared measures errors by its own distance, so "
            "R-squared cannot rank families. Use aic, or glgm_r2(distance='squared')."
        )
    return notes


def _criteria(
    result: Any, name: str, is_incomparable: bool
) -> tuple[dict[str, float], list[str]]:
    """Return one model's R² and information criteria, and the notes on them.

    With k parameters and n observations, ``aic = 2 k - 2 llf`` and
    ``bic = k log(n) - 2 llf``.
    """
    fit = result._fit
    shares = {}
    if not fit.family.response_names:  # each of several responses has its own R²
        shares["zhang_r2"] = result._zhang(Convention())
        shares["glgm_r2"] = result._total(Convention())
    row = {measure: share.value for measure, share in shares.items()}
    notes = []
    for measure, share in shares.items():
        if caveat := caveats.of_flaw(share, f"The {measure} of {name}"):
            notes.append(caveat)
    if likelihood := fit.likelihood:
        row["n_params"] = likelihood.n_params
        if not is_incomparable:
            bic = likelihood.bic(fit.obs.count)
            row.update(llf=likelihood.value, aic=likelihood.aic, bic=bic)
    else:
        notes.append(
            f"{name} is a quasi-likelihood fit, so it has no log-likelihood or AIC."
        )
    if fit.defect:
        notes.append(fit.defect.of(name))
    return row, notes


def _matched_rows(results: list[Any], labels: list[str]) -> list[IntArray]:
    """Return the positions of each fit's rows, in the order of the first fit's."""
    responses = [
        Responses(each._labels.rows, each._fit.obs.y, each._fit.obs.total_weights)
        for each in results
    ]
    orders = matched_rows(responses, labels)
    first = results[0]._fit.is_censored
    for each, order, label in zip(results, orders, labels, strict=True):
        if (each._fit.is_censored[order] != first).any():
            raise ValueError(
                f"{labels[0]} and {label} do not have the same rows censored, so their "
                "likelihoods and scores are of different data. Censor both alike."
            )
    return orders


def comparison_table(
    results: list[Any],
    labels: list[str],
    bootstrap: int,
    seed: int,
    n_jobs: int | None,
    loo: bool,
) -> pd.DataFrame:
    """Return a row for each model, with its criteria and a test against the one before.

    `results` are results objects with the R² methods, and `labels` names them. `bootstrap`
    is the number of data sets simulated for each p-value, or 0 for large-sample p-values.
    `loo` adds the leave-one-out scores.
    """
    fits = [result._fit for result in results]
    orders = _matched_rows(results, labels)
    incomparable, notes = _incomparable_likelihoods(fits, labels)
    rows = []
    for result, name, is_incomparable in zip(
        results, labels, incomparable, strict=True
    ):
        row, own_notes = _criteria(result, name, is_incomparable)
        rows.append(row)
        notes += own_notes
    for k in range(1, len(fits)):
        if incomparable[k - 1] or incomparable[k]:
            continue
        if np.array_equal(orders[k - 1], orders[k]):
            row, note = _test(fits[k - 1], fits[k], bootstrap, seed, n_jobs)
            rows[k].update(row)
        else:
            note = "no test is made, as their rows are in different orders. Sort them alike."
        if note:
            notes.append(f"{labels[k]} against {labels[k - 1]}: {note}")
    notes += _comparability_notes(fits)
    table = pd.DataFrame(rows, labels, _COLUMNS)
    if loo:
        table[LOG_SCORE_COLUMNS], score_notes = leave_one_out_scores(
            results, orders, labels
        )
        notes += score_notes
    return with_notes(table, notes)
