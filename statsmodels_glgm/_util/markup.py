"""statsmodels' two summary classes, changed to escape users' text in HTML and LaTeX."""

from __future__ import annotations

import copy
import html
import textwrap
from collections.abc import Callable

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

#: The width of statsmodels' text summaries, in characters.
WIDTH = 78
_LATEX = {
    **{char: "\\" + char for char in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "²": r"\textsuperscript{2}",
}


def _escape_html(text: str) -> str:
    return html.escape(text, quote=False)


def _escape_latex(text: str) -> str:
    """Replace the characters that LaTeX would misread, such as the ``_`` in a name."""
    return text.translate(str.maketrans(_LATEX))


def wrap(notes: list[str]) -> list[str]:
    """Wrap each note to the width of a summary, with a hanging indent.

    The notes beneath a printed table then stay within that width.
    """
    wrapper = textwrap.TextWrapper(
        WIDTH, subsequent_indent="  ", break_on_hyphens=False
    )
    return [wrapper.fill(note) for note in notes]


class Summary(summary.Summary):
    """`statsmodels.iolib.summary.Summary`, escaping what it renders."""

    def _escaped(self, escape: Callable[[str], str]) -> summary.Summary:
        """Return a copy, of statsmodels' own class, with `escape` applied to all its text."""
        safe = summary.Summary()
        safe.tables = copy.deepcopy(self.tables)
        safe.extra_txt = self.extra_txt and escape(self.extra_txt)
        for table in safe.tables:
            table.title = table.title and escape(table.title)
            # statsmodels' own partial escaping would now apply twice.
            table.output_formats["latex"]["replacements"] = {}
            for row in table:
                for cell in row:
                    if isinstance(cell.data, str):
                        cell.data = escape(cell.data.strip())
        return safe

    def as_html(self) -> str:
        """Return statsmodels' HTML, with characters such as the ``<`` in a name escaped."""
        return self._escaped(_escape_html).as_html()

    def as_latex(self) -> str:
        """Return the escaped tables as LaTeX tabulars, and then the notes, one to a line."""
        safe = self._escaped(_escape_latex)
        tables = "\n".join(table.as_latex_tabular() for table in safe.tables)
        notes = (safe.extra_txt or "").replace("\n  ", " ")  # undo `wrap`
        return tables + "\n\n" + notes.replace("\n", " \\newline\n")


class Summary2(summary2.Summary):
    """`statsmodels.iolib.summary2.Summary`, escaping what it renders."""

    def _as_summary(self) -> Summary:
        """Return the same tables as a `Summary`, which does the escaping."""
        rendered = Summary()
        rendered.tables = summary2._simple_tables(self.tables, self.settings)
        rendered.tables[0].title = self.title
        rendered.add_extra_txt(self.extra_txt)
        return rendered

    def as_html(self) -> str:
        """Return the tables and notes as HTML, with users' text escaped."""
        return self._as_summary().as_html()

    def as_latex(self, label: str = "") -> str:
        """Return an escaped LaTeX table, with the title as its caption and this `label`."""
        rendered = self._as_summary()
        rendered.tables[0].title = None
        caption = f"\\caption{{{_escape_latex(self.title or '')}}}\n\\label{{{label}}}"
        return f"\\begin{{table}}\n{caption}\n{rendered.as_latex()}\n\\end{{table}}"


def block_table(block: pd.DataFrame, width: int = WIDTH) -> SimpleTable:
    """Return a table of strings in the style of the coefficient table, `width` wide.

    Summaries append such tables for what they report besides the coefficients.
    """
    cells = block.to_numpy(dtype=str)
    widths = [
        max(10, len(header), *map(len, cells[:, j])) for j, header in enumerate(block)
    ]
    stub_width = width - sum(widths) - len(widths)
    stubs = [str(stub).ljust(stub_width) for stub in block.index]
    style = {**fmt_params, "colwidths": [0, *widths], "data_fmts": ["%s"]}
    return SimpleTable(cells.tolist(), list(block.columns), stubs, txt_fmt=style)


def text_width(table: SimpleTable) -> int:
    """Return the width of the table in characters, when it is printed as text.

    A summary makes its further tables as wide as its table of coefficients.
    """
    return len(table.as_text().splitlines()[-1])
