"""The content of the summary of a model of several responses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._util.progress import running_clock
from ..prediction.effects.mixin import variance_table
from .glgm import (
    as_text,
    header,
    method_name,
    of_hurdle,
    regression_names,
    response_notes,
    smooth_block,
)
from .layout import Content, first_style


def _correlation_table(results: Any, alpha: float) -> pd.DataFrame:
    """Return the correlations, each labelled by its term and its two responses."""
    table = results.correlations(alpha)
    return table.set_axis(
        [f"correlation, {term}: {a}, {b}" for term, a, b in table.index]
    )


def _variance_table(results: Any, alpha: float) -> pd.DataFrame:
    """Return the variance parameters, but for those that the correlations stand for."""
    fit = results._fit
    linking = [p.name for term in fit.structure.terms for p in term.linking]
    is_correlation = [k for k in linking if k.startswith(("corr", "partial_corr"))]
    return variance_table(fit, alpha).drop(is_correlation)


def _coefficients(results: Any, alpha: float) -> tuple[list[str], tuple[Any, ...]]:
    """Return the names of all the regression coefficients, and the columns of their table."""
    names, columns = [], []
    for name in results:
        own = results[name]._results
        shown = regression_names(own)
        names += [f"{name}: {each}" for each in shown.values()]
        values = own.params, own.bse, own.tvalues, own.pvalues, own.conf_int(alpha)
        columns.append([each[list(shown)] for each in values])
    return names, tuple(np.concatenate(parts) for parts in zip(*columns, strict=True))


def brief(results: Any) -> tuple[str, pd.DataFrame, list[str]]:
    """Return the title, the estimates and the notes that joint results show at a prompt."""
    title = (
        f"Joint GLGM of {results._labels.response}, fitted to {results.nobs:,} rows by "
        f"{method_name(results._fit)}"
    )
    names, (estimates, errors, _, _, limits) = _coefficients(results, 0.05)
    tables = [_variance_table(results, 0.05), _correlation_table(results, 0.05)]
    first = pd.DataFrame(
        np.column_stack([estimates, errors, limits]), names, tables[0].columns
    )
    notes = [str(check) for check in results._checks if not check.passed]
    notes.append(
        "Intervals are 95%. See summary(), and results[name] for one response."
    )
    return title, pd.concat([first, *(each for each in tables if len(each))]), notes


def _notes(results: Any) -> list[str]:
    """Return the failed checks, the notes that all responses have, and then each one's."""
    own = {name: response_notes(results[name]._results) for name in results}
    first = next(iter(own.values()))
    common = [note for note in first if all(note in notes for notes in own.values())]
    notes = [str(check) for check in results._checks if not check.passed]
    notes += common + results._notes_on_errors(results)
    for name, found in own.items():
        notes += [f"For {name}: {note}" for note in found if note not in common]
    return [
        *notes,
        "For one response's R-squared and diagnostics, see results[name].summary().",
    ]


@running_clock("summary")
def of_joint(results: Any, alpha: float) -> Summary:
    """Return the summary of a joint model."""
    fit = results._fit
    responses = {name: results[name]._results for name in results}
    first = next(iter(responses.values()))
    left = dict(header(first, f"{len(responses)} responses")[0])
    left["Model:"] = "Joint GLGM"
    del left["Model Family:"], left["Link Function:"]
    right = [
        ("No. Observations:", str(results.nobs)),
        ("Log-Likelihood:", f"{results.llf:.2f}"),
        ("AIC:", f"{results.aic:.2f}"),
        ("BIC:", f"{results.bic:.2f}"),
        ("Converged:", "Yes" if results.converged else "No"),
    ]
    if fit.structure.sites:
        right.insert(1, ("No. Locations:", str(len(fit.structure.sites))))
    blocks = []
    for name, own in responses.items():
        if own._labels.smooths:
            blocks.append(smooth_block(own).rename(index=f"{name}: {{}}".format))
        if own._fit.family.is_ordinal:
            cuts = own._cut_table(alpha).rename(index=f"{name}: cut point {{}}".format)
            blocks.append(as_text(cuts, alpha, ()))
    blocks.append(as_text(_variance_table(results, alpha), alpha, fit.fixed))
    blocks.append(as_text(_correlation_table(results, alpha), alpha, ()))
    described = {
        name: [own._fit.family.name, type(own._fit.family.link).__name__, str(own.nobs)]
        for name, own in responses.items()
    }
    blocks.append(
        pd.DataFrame.from_dict(described, "index", columns=["family", "link", "rows"])
    )
    content = Content(
        "Joint Geostatistical Model Results",
        list(left.items()),
        right,
        *_coefficients(results, alpha),
        [block for block in blocks if len(block)],
        _notes(results),
    )
    return first_style(first, content, alpha)


@running_clock("summary")
def of_correlated_hurdle(results: Any, alpha: float) -> Summary:
    """Return the summary of a hurdle whose fields are correlated."""
    return of_hurdle(
        results, alpha, as_text(_correlation_table(results, alpha), alpha, ())
    )
