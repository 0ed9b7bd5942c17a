"""The content of the summary of a GLGM or a hurdle: its header, tables and notes."""

from __future__ import annotations

import time
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._util.markup import Summary
from .._util.messages import warn
from .._util.parameters import Role
from .._util.progress import running_clock
from ..fitted.base import FitDefect
from ..fitted.interval_widths import narrowness_note
from ..inference.checks.fit_checks import MONTE_CARLO_CHECKS
from ..r2 import caveats
from ..r2 import table as r2
from ..r2.left_out import worth_showing
from ..r2.zhang import Convention
from .blocks import (
    diagnostic_blocks,
    dispersion_note,
    level_note,
    lone_rows_note,
    r2_block,
    zeros_note,
)
from .layout import Content, Items, first_style
from .survey import survey_notes

# Fitted and observed totals that differ by less than this share get no note.
_TOTALS_AGREE = 0.1
_R2_TITLES = {
    "zhang_r2": "R-squared, GLM (Zhang)",
    "glgm_r2": "R-squared, GLGM (Giorgi)",
    "partial_r2": "Partial R-squared, covariates",
}
_LOO_TITLES = {
    "glgm_r2": "R-squared, leave-one-out",
    "partial_r2": "Partial R-squared, leave-one-out",
}


def _number(value: float) -> str:
    """Format a number with four decimals, or four digits if it is very small or large."""
    return f"{value:.4g}" if value and not 0.1 <= abs(value) < 1e4 else f"{value:.4f}"


def method_name(fit: Any) -> str:
    """Return the method as the header shows it, such as "MCML" or "REML (EP)"."""
    method = fit.method
    settings = fit.settings
    if settings.reml or settings.prior:
        return f"{'REML' if settings.reml else 'Bayes'} ({method.short_title})"
    return method.title


def header(results: Any, yname: str | None) -> tuple[Items, Items]:
    """Return the left and the right column of the summary's header."""
    fit = results._fit
    structure = fit.problem.structure
    fields = structure.all_fields
    now = time.localtime()
    left = [
        ("Dep. Variable:", yname or results._labels.response),
        ("Model:", "GLGM"),
        ("Model Family:", fit.family.name),
        ("Link Function:", type(fit.family.link).__name__),
        ("Covariance:", fields[0].covariance_name if fields else "none"),
        ("Method:", method_name(fit)),
        ("Date:", time.strftime("%a, %d %b %Y", now)),
        ("Time:", time.strftime("%H:%M:%S", now)),
    ]
    right = [("No. Observations:", str(results.nobs))]
    if censored := fit.is_censored.sum():
        right.append(("No. Censored:", str(censored)))
    if structure.fields:
        right.append(("No. Locations:", str(len(structure.sites))))
    elif area := next((term.area_column for term in fields if term.area_column), None):
        right.append(("No. Areas:", str(len(np.unique(fit.points.columns[area])))))
    right += [
        ("Df Residuals:", f"{results.df_resid:.10g}"),
        ("Df Model:", f"{results.df_model:g}"),
        ("Log-Likelihood:", f"{results.llf:.2f}"),
        ("AIC:", f"{results.aic:.2f}"),
        ("BIC:", f"{results.bic:.2f}"),
        ("Converged:", "Yes" if results.converged else "No"),
    ]
    return left, right


def _variance_block(results: Any, alpha: float) -> pd.DataFrame:
    """Return the variance parameters, with errors and intervals, as a table of text."""
    table = results._variance_table(alpha)
    if results._fit.family.is_ordinal:
        cuts = results._cut_table(alpha).rename(index="cut point {}".format)
        table = pd.concat([cuts, table]) if len(table) else cuts
    return as_text(table, alpha, results._fit.fixed)


def as_text(table: pd.DataFrame, alpha: float, fixed: Collection[str]) -> pd.DataFrame:
    """Format estimates with their errors and limits, and mark those that are `fixed`."""
    block = table.map(lambda value: _number(value) if np.isfinite(value) else "-")
    block.loc[block.index.isin(fixed), "std_err"] = "fixed"
    return block.set_axis(
        ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
    )


def smooth_block(results: Any) -> pd.DataFrame:
    """Return each smooth's effective degrees of freedom and test, as a table of text."""
    formats = {"edf": "{:.2f}", "df": "{:d}", "chi2": "{:.4g}", "pvalue": "{:.3f}"}
    table = results.smooth_terms
    block = pd.DataFrame({k: table[k].map(form.format) for k, form in formats.items()})
    return block.rename(columns={"pvalue": "P>chi2"})


def _monte_carlo_note(results: Any) -> str:
    """Return a note on whether the sampling can be trusted, and on the size of its error."""
    failed = {check.name for check in results._checks if not check.passed}
    is_sound = failed.isdisjoint(MONTE_CARLO_CHECKS)
    verdict = "passed its checks" if is_sound else "failed a check (see above)"
    return (
        f"The sampler {verdict}. The Monte Carlo error is at most "
        f"{results._fit.found.relative_error:.2g} standard errors in the estimates, and "
        f"{results.llf_mc_error:.2g} in the log-likelihood."
    )


def _notes(results: Any) -> list[str]:
    """Return the notes of a summary: failed checks, approximations, units, lost rows."""
    notes = [str(check) for check in results._checks if not check.passed]
    return notes + results._further_notes() + response_notes(results)


def response_notes(results: Any) -> list[str]:
    """Return the notes on a response's terms, approximations, units and lost rows."""
    fit, table = results._fit, results.model._table
    notes = [term.note for term in fit.structure.terms if term.note]
    if fit.found.mixing:
        notes.append(_monte_carlo_note(results))
    elif not fit.has_effects:
        notes.append(
            "The model has no latent effects, so it treats the rows as independent. "
            "For a spatial field give coords, and for random intercepts give groups."
        )
    elif fit.method.is_monte_carlo and fit.problem.structure.is_independent:
        notes.append(
            "There is no Monte Carlo error: the latent effects are independent, so the "
            "likelihood is computed by quadrature (numerical integration)."
        )
    if neighbors := fit.problem.spec.neighbors:
        is_exact = neighbors >= fit.problem.structure.most_nodes - 1
        note = (
            "To save time and memory, the field uses Vecchia's approximation with "
            f"{neighbors} neighbors (approx='exact' turns it off)."
        )
        effect = fit.found.neighbor_effect
        if effect and effect.is_small:
            note += " It passed its check of accuracy."
        elif not (is_exact or effect):
            note += " Whether that many neighbors suffice could not be checked."
        notes.append(note)
    if fit.settings.reml:
        notes.append(
            "The log-likelihood, AIC and BIC are the restricted (REML) ones, so do not "
            "use them to compare models with different fixed effects."
        )
    notes += fit.parameter_distribution.notes()
    notes += narrowness_note(fit, results._labels.coefficients)
    if table.coordinates and table.coordinates.metric == "lonlat":
        notes.append(
            "phi is in kilometres, measured along straight lines through the globe."
        )
    elif (
        table.coordinates and fit.structure.fields and table.coordinates.may_be_degrees
    ):
        notes.append(
            "The coordinates are treated as a plane, and phi is in their units. If they "
            "are degrees, pass metric='lonlat'."
        )
    for factor in fit.problem.structure.factors:
        if factor.name in table.groups:
            notes.append(
                f"The grouping factor {factor.name} has {len(factor.codes)} levels."
            )
    for reason, count in table.left_out.items():
        rows = "1 row was" if count == 1 else f"{count} rows were"
        notes.append(f"{rows} dropped {reason}.")
    return (
        notes
        + survey_notes(results)
        + _family_notes(fit)
        + _total_note(fit)
        + level_note(fit)
    )


def _family_notes(fit: Any) -> list[str]:
    """Return the notes on a model of the dispersion, and on ordered categories."""
    family = fit.family
    notes = []
    if family.dispersion_regression:
        notes.append(
            f"The disp_ coefficients are those of log({family.dispersion_name})."
        )
    if family.is_ordinal:
        note = (
            "The model is P(y <= k) = F(cut point k - linear predictor), so a positive "
            "coefficient means higher categories. R-squared is of the ranked "
            "probability score."
        )
        if list(family.categories) != family.scores.tolist():
            pairs = zip(family.categories, family.scores, strict=True)
            note += f" In means, {', '.join(f'{k} counts as {v:g}' for k, v in pairs)}."
        notes.append(note)
    return notes


def _total_note(fit: Any) -> list[str]:
    """Return a note if the fitted means add up to 10% more or less than the responses.

    The two totals must agree only under a canonical link. A gap biases predicted totals.
    """
    # Under the identity link a gap comes from heavy tails, which discount rows on purpose.
    if fit.family.link_name == "identity" or fit.problem.has_no_variation:
        return []
    if fit.family.is_ordinal:  # scores have no total
        return []
    weights = fit.obs.total_weights
    excess = weights @ fit.mu / (weights @ fit.response) - 1
    if abs(excess) < _TOTALS_AGREE:
        return []
    note = (
        f"The fitted means add up to {abs(excess):.0%} "
        f"{'more' if excess > 0 else 'less'} than the responses, and predicted totals "
        "are likely to be biased in the same direction."
    )
    if fit.method.stays_at_mode:
        return [f"{note} Try the default method."]
    return [f"{note} {fit.family.advice_on_totals}".strip()]


def regression_names(
    results: Any, xname: Sequence[str] | None = None
) -> dict[int, str]:
    """Return the name of each regression coefficient, by its position in ``params``.

    The coefficients of the mean come first, and then those of any zero inflation. `xname`
    replaces the names of the former.
    """
    problem, names = results._fit.problem, results._labels.coefficients
    shown = dict(enumerate(names if xname is None else list(xname)[: len(names)]))
    # A first cut point is listed with the others, unless that would leave no row here.
    cuts = problem.family.constant_columns
    shown = {j: name for j, name in shown.items() if names[j] not in cuts} or shown
    later = enumerate(problem.parameters, start=len(names))
    return shown | {j: each.name for j, each in later if each.role is Role.COEFFICIENT}


def brief(results: Any) -> tuple[str, pd.DataFrame, list[str]]:
    """Return the title, the estimates and the notes that results show at a prompt.

    Unlike a summary, this needs no refit.
    """
    fit, labels = results._fit, results._labels
    title = (
        f"{fit.family.name} GLGM of {labels.response}, fitted to "
        f"{len(fit.obs):,} rows by {method_name(fit)}"
    )
    shown = regression_names(results)
    columns = np.column_stack([results.params, results.bse, results.conf_int()])[
        list(shown)
    ]
    variances = results.variance_params
    table = pd.DataFrame(columns, list(shown.values()), variances.columns)
    notes = [str(check) for check in results._checks if not check.passed]
    notes.append(
        "Intervals are 95%. summary() adds the likelihood, R² and diagnostics."
    )
    return title, pd.concat([table, variances]), notes


def _is_slow_to_fit(fit: Any) -> bool:
    """Return True if a summary should not refit the model for a partial R² unasked."""
    terms = fit.problem.structure.terms
    nodes = max((len(t.nodes) for t in terms if not t.has_independent_nodes), default=0)
    return (
        fit.problem.spec.neighbors is not None or nodes > 1500 or len(fit.obs) > 20_000
    )


def _r2_figures(results: Any, with_partial: bool, notes: list[str]) -> pd.DataFrame:
    """Return the R² measures as a table of text, and append their caveats to `notes`."""
    fit = results._fit
    measures = r2.giorgi(fit, Convention(), with_partial and fit.has_effects)
    if not fit.has_effects:  # the three measures are then one
        measures = {"zhang_r2": measures["zhang_r2"]}
    predicted = worth_showing(measures, results._clusters())
    shares = {}
    for name, share in measures.items():
        shares[_R2_TITLES[name]] = share
        notes += caveats.of_share(share, f"{name}()")
        is_negative = name == "glgm_r2" and share.value < 0
        if is_negative or caveats.has_better_by_deviance(share):
            shares[f"{_R2_TITLES[name]}, by deviance"] = share.by_deviance()
    if fit.has_effects and not with_partial:
        notes.append(
            "The partial R-squared needs a slow refit. Call partial_r2() for it."
        )
    figures = r2.with_errors(shares)
    figures |= {_LOO_TITLES[name]: (value, 0.0) for name, value in predicted.items()}
    if predicted:
        calls = " and ".join(f"{name}(loo=True)" for name in predicted)
        notes.append(
            f"The leave-one-out R-squared, from {calls}, measures how well the model "
            "predicts data that are left out. Giorgi's measures how closely it fits them."
        )
    block = r2_block(figures)
    flagged = [title for title, s in shares.items() if s.flaw and not s.is_withheld]
    block.loc[flagged, "value"] += " (see notes)"
    return block


@running_clock("summary")
def of_hurdle(
    results: Any, alpha: float, correlations: pd.DataFrame | None = None
) -> Summary:
    """Return the summary of a hurdle model, with the text of any `correlations`.

    It lists the coefficients of both parts, then their variance parameters, and then the R²
    of the whole response.
    """
    parts = {
        "presence": results.presence._results,
        "positive": results.positive._results,
    }
    names, columns, blocks, notes = [], [], [], []
    for name, part in parts.items():
        shown = regression_names(part)
        names += [f"{name}: {each}" for each in shown.values()]
        own = part.params, part.bse, part.tvalues, part.pvalues, part.conf_int(alpha)
        columns.append([each[list(shown)] for each in own])
        tables = [smooth_block(part)] if part._labels.smooths else []
        tables.append(_variance_block(part, alpha))
        blocks += [each.rename(index=f"{name}: {{}}".format) for each in tables]
        own_notes = _notes(part) if correlations is None else response_notes(part)
        notes += [f"In the {name} part: {note}" for note in own_notes]
    if correlations is not None:
        blocks.append(correlations)
        notes = [*results._failures(), "The two parts' fields have one range.", *notes]
    fit = results._fit
    with_partial = fit.knows(fit.no_covariates) or not _is_slow_to_fit(fit.presence)
    notes += [message for _, message in results._defects(with_partial)]
    blocks.append(_r2_figures(results, with_partial, notes))
    left, _ = header(parts["positive"], None)
    left[1] = "Model:", "Hurdle GLGM"
    right = [
        ("No. Observations:", str(results.nobs)),
        ("No. Positive:", str(results.positive.nobs)),
        ("Log-Likelihood:", f"{results.llf:.2f}"),
        ("AIC:", f"{results.aic:.2f}"),
        ("BIC:", f"{results.bic:.2f}"),
        ("Converged:", "Yes" if results.converged else "No"),
    ]
    stacked = tuple(np.concatenate(pair) for pair in zip(*columns, strict=True))
    content = Content(
        "Hurdle Geostatistical Model Results",
        left,
        right,
        names,
        stacked,
        [block for block in blocks if len(block)],
        notes,
    )
    return first_style(parts["positive"], content, alpha)


@running_clock("summary")
def describe(
    results: Any,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    diagnostics: bool,
) -> Content:
    """Return the content of a GLGM's summary, for the arguments of ``summary``."""
    labels = results._labels
    p = len(labels.coefficients)
    if xname is not None and len(xname) not in (p, len(results.params)):
        raise ValueError(f"xname must name the {p} coefficients, not {len(xname)}.")
    fit = results._fit
    notes = _notes(results)
    with_partial = fit.knows(fit.no_covariates) or not _is_slow_to_fit(fit)
    has_variation = not fit.problem.has_no_variation
    for defect, message in results._defects(with_partial) if has_variation else ():
        notes.append(message)
        # The other defects belong to the model itself, whose fit has warned of them.
        if defect is FitDefect.UNCONVERGED:
            warn(message, ConvergenceWarning)
    blocks = [smooth_block(results)] if labels.smooths else []
    blocks.append(_variance_block(results, alpha))
    if has_variation:
        blocks.append(_r2_figures(results, with_partial, notes))
    if diagnostics and has_variation:
        blocks += diagnostic_blocks(results._influence, labels.rows)
        notes += dispersion_note(results._influence)
        notes += lone_rows_note(results._influence, labels.rows)
        notes += zeros_note(results._combined_influence, labels.is_pattern)
    shown = regression_names(results, xname)
    columns = results.params, results.bse, results.tvalues, results.pvalues
    return Content(
        title or "Generalized Linear Geostatistical Model Results",
        *header(results, yname),
        list(shown.values()),
        tuple(column[list(shown)] for column in (*columns, results.conf_int(alpha))),
        [block for block in blocks if len(block)],
        notes,
    )
