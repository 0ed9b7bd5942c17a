"""The parts of a summary that every kind of model shares."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..diagnostics.goodness_of_fit import goodness
from ..diagnostics.goodness_of_fit.zeros import count_zeros, why_no_zeros
from ..diagnostics.rows import residuals
from ..diagnostics.rows.influence import CombinedInfluence, Influence
from ..fitted.base import Fit
from ..inputs.tables.columns import name_rows
from ..r2.pseudo import Measures

# With fewer residual degrees of freedom, latent effects leave no usable dispersion.
_LEAST_DF = 5.0


def r2_block(measures: Measures) -> pd.DataFrame:
    """Return R² measures as a table of text, with their Monte Carlo errors if any has one."""
    block = pd.DataFrame(measures, index=["value", "MC error"]).T
    shown = block if block["MC error"].any() else block[["value"]]
    text = shown.map(lambda value: f"{value:.4f}" if np.isfinite(value) else "-")
    text.loc[block["value"].isna(), "value"] = "see notes"
    return text


def level_note(fit: Fit) -> list[str]:
    """Return a note on which convention the R² uses, for grouped binomial data alone.

    Such data have two conventions, which give different figures, so a summary must say
    which it shows.
    """
    if fit.is_binary or not fit.family.has_trials:
        return []
    return [
        "R-squared is for the proportions, weighted by their trials (level='group'). "
        "For that of the individual 0/1 outcomes, use r2_table(level='trial')."
    ]


def diagnostic_blocks(influence: Influence, rows: pd.Index) -> list[pd.DataFrame]:
    """Return the summary's three tables of diagnostics, as text.

    They hold the quartiles of the deviance residuals; the deviance and Pearson's statistic
    over their degrees of freedom; and the three rows of largest Cook's distance.
    """
    fit = influence.fit
    residual = residuals.deviance(fit, fit.mu)
    quartiles = np.quantile(residual[fit.obs.total_weights > 0], np.linspace(0, 1, 5))
    spread = pd.DataFrame(
        [quartiles], ["Deviance residuals"], ["min", "25%", "median", "75%", "max"]
    )
    df = influence.df_resid
    has_df = df > (_LEAST_DF if fit.has_effects else 0)
    ratios = np.array(goodness.statistics(fit)) / df if has_df else np.full(2, np.nan)
    dispersion = pd.DataFrame(
        [[*ratios, df]],
        ["Dispersion"],
        ["deviance", "Pearson", "df"],
    )
    cooks = influence.cooks_distance
    top = np.argsort(-cooks, kind="stable")[: min(3, np.isfinite(cooks).sum())]
    columns = cooks, influence.leverage, influence.standardised(residual)
    influential = pd.DataFrame(
        np.column_stack(columns)[top],
        [f"Most influential row: {label}" for label in rows[top]],
        ["Cook's d", "leverage", "std resid"],
    )
    if fit.family.is_ordinal:  # one category in a row cannot show a dispersion
        dispersion = dispersion[:0]
    blocks = spread, dispersion, influential
    return [
        block.map("{:.4g}".format).mask(block.isna(), "-")
        for block in blocks
        if len(block)
    ]


def dispersion_note(influence: Influence) -> list[str]:
    """Return a note that explains a missing dispersion, or else none."""
    if not influence.fit.has_effects or influence.df_resid > _LEAST_DF:
        return []
    return [
        "No dispersion is shown, because the latent effects follow the data so closely "
        "that almost no degrees of freedom are left. That is usual for very large counts."
    ]


def lone_rows_note(influence: Influence, rows: pd.Index) -> list[str]:
    """Return a note on any rows of leverage 1, which have no Cook's distance.

    Without it, a summary's ranking of influential rows would omit them unannounced.
    """
    lone = np.isnan(influence.cooks_distance) & (influence.leverage == 1)
    if not lone.any():
        return []
    return [
        (
            f"The ranking of influence leaves out {name_rows(rows, lone)}, where one row "
            "alone determines a coefficient (as the only row of a category does)."
        )
    ]


def zeros_note(influence: CombinedInfluence, is_pattern: bool = False) -> list[str]:
    """Return a note if the share of zeros is far from what the model expects.

    The level is 0.001, since nobody asked for the test. `is_pattern` says that the rows are
    the cells of a point pattern, which changes the advice.
    """
    fit = influence.fit
    if why_no_zeros(fit):
        return []
    return count_zeros(influence).notes(fit.family, 0.001, is_pattern)
