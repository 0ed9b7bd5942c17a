"""What is added to the summary of an extended statsmodels fit."""

from __future__ import annotations

from typing import Any

from ..fits.plain import is_quasi
from .blocks import diagnostic_blocks, level_note, r2_block
from .layout import block_table, text_width
from .markup import Summary, wrap


def extended_summary(results: Any, stock: Any, diagnostics: bool) -> Summary:
    summary = Summary()
    summary.tables, notes = list(stock.tables), []
    try:
        fit = results._fit
        measures = {
            "R-squared (Zhang)": (results.zhang_r2(), 0.0),
            "Adj. R-squared (Zhang)": (results.zhang_r2(adjusted=True), 0.0),
        }
    except (NotImplementedError, ValueError) as reason:
        notes.append(str(reason))
    else:
        blocks = [r2_block(measures)]
        if diagnostics:
            blocks += diagnostic_blocks(results._influence, results._labels.rows)
        width = text_width(summary.tables[-1])
        summary.tables += [block_table(block, width) for block in blocks]
        notes += level_note(fit)
        if is_quasi(fit.family, fit.dispersion):
            notes.append(
                "A quasi fit has no likelihood: ignore the figures based on it."
            )
    if lines := [*filter(None, [stock.extra_txt]), *wrap(notes)]:
        summary.add_extra_txt(lines)
    return summary
