"""The names that go with a fit's arrays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray, IntArray
from .columns import preview, suggestion
from .coordinates import Coordinates
from .formula import Formula, term_columns


@dataclass(frozen=True)
class Labels:
    """`terms` maps each term but the intercept to its design columns."""

    rows: pd.Index
    response: str
    coefficients: list[str]
    terms: dict[str, IntArray]
    formula: Formula | None = None
    frame: pd.DataFrame | None = None
    coordinates: Coordinates | None = None

    def columns_of(self, terms: str | Iterable[str]) -> IntArray:
        """The design columns of terms, or of single coefficients, by name."""
        known = {name: np.array([j]) for j, name in enumerate(self.coefficients)}
        known.update(self.terms)
        by_text = {_canonical(name): columns for name, columns in known.items()}
        names = [terms] if isinstance(terms, str) else list(terms)
        if not names:
            raise ValueError(f"terms is empty. Name some of {preview(self.terms, 12)}.")
        for name in names:
            if _canonical(name) not in by_text:
                raise ValueError(
                    f"{name!r} is not a term of the model, whose terms are "
                    f"{preview(self.terms, 12)}." + suggestion(name, self.terms)
                )
        return np.unique(np.concatenate([by_text[_canonical(name)] for name in names]))


def _canonical(name: Any) -> str:
    """Formula engines respace and requote what the user typed."""
    return "".join(str(name).split()).replace('"', "'")


def find_terms(
    formula: Formula | None, names: list[str], exog: FloatArray
) -> dict[str, IntArray]:
    if formula and formula.spec is not None:
        return term_columns(formula.spec, names)
    varying = np.flatnonzero(np.ptp(exog, axis=0) > 0)
    return {names[j]: np.array([j]) for j in varying}


def response_name(names: Any) -> str:
    return " + ".join(map(str, names)) if isinstance(names, list) else str(names)
