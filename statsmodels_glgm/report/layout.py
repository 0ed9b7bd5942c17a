"""The content of a summary, and its arrangement in statsmodels' two styles."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import summary_params
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from .markup import WIDTH, Summary, Summary2, wrap

Items = list[tuple[str, str]]


@dataclass(frozen=True)
class Content:
    """`blocks` hold text, ready to print; `coefficients` is statsmodels' tuple."""

    title: str
    left: Items
    right: Items
    names: list[str]
    coefficients: tuple[Any, ...]
    blocks: list[pd.DataFrame]
    notes: list[str]


def block_table(block: pd.DataFrame, width: int = WIDTH) -> SimpleTable:
    """A table of text in the look of the coefficient table, filling `width`."""
    cells = block.to_numpy(dtype=str)
    widths = [
        max(10, len(header), *map(len, cells[:, j])) for j, header in enumerate(block)
    ]
    stub_width = width - sum(widths) - len(widths)
    stubs = [str(stub).ljust(stub_width) for stub in block.index]
    look = {**fmt_params, "colwidths": [0, *widths], "data_fmts": ["%s"]}
    return SimpleTable(cells.tolist(), list(block.columns), stubs, txt_fmt=look)


def text_width(table: SimpleTable) -> int:
    return len(table.as_text().splitlines()[-1])


def first_style(results: Any, content: Content, alpha: float) -> Summary:
    summary = Summary()
    left, right = (
        [(k, [v]) for k, v in items] for items in (content.left, content.right)
    )
    summary.add_table_2cols(results, content.title, left, right, "y", content.names)
    table = summary_params(
        (results, *content.coefficients), "y", content.names, alpha, use_t=False
    )
    summary.tables.append(table)
    width = max(text_width(table), WIDTH)
    summary.tables += [block_table(block, width) for block in content.blocks]
    if content.notes:
        summary.add_extra_txt(["Notes:", *wrap(content.notes)])
    return summary


def second_style(
    results: Any, content: Content, alpha: float, float_format: str
) -> Summary2:
    summary = Summary2()
    summary.add_title(content.title)
    pairs = zip_longest(content.left, content.right, fillvalue=("", ""))
    summary.add_array([[*left, *right] for left, right in pairs], align="l")
    table = summary2.summary_params(
        (results, *content.coefficients), xname=content.names, alpha=alpha, use_t=False
    )
    summary.add_df(table, float_format=float_format)
    for block in content.blocks:
        summary.add_df(block)
    for note in content.notes:
        summary.add_text(note)
    return summary
