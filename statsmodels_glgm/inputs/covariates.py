"""Finding what a residual or a fit is to be shown against."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._util.arrays import FloatArray
from .columns import aligned, column, parse_numbers, unknown_column
from .coordinates import Coordinates, coordinate_columns, read_coordinates, with_crs_of
from .formula import categorical_factors
from .labels import Labels
from .new_design import NewDesign


@dataclass(frozen=True)
class Covariate:
    """Numbers, or the positions of `categories`; NaN where missing."""

    name: str
    values: FloatArray
    categories: list[Any] | None = None

    @classmethod
    def of(cls, values: pd.Series, name: str, as_categories: bool = False) -> Covariate:
        if types.is_datetime64_any_dtype(values):
            days = (values - values.min()) / pd.Timedelta(days=1)
            return cls(f"{name} (days from the first)", days.to_numpy(dtype=float))
        if types.is_numeric_dtype(values) and not (
            as_categories or types.is_bool_dtype(values)
        ):
            return cls(name, parse_numbers(values)[0])
        coded = pd.Categorical(values).remove_unused_categories()
        codes = np.where(coded.codes < 0, np.nan, coded.codes)
        return cls(name, codes, list(coded.categories))


def find_covariate(against: Any, labels: Labels, exog: FloatArray) -> Covariate:
    """Take a column of the data or of the design by name, or values themselves."""
    if not isinstance(against, str):
        values = aligned(against, labels.rows, "against").iloc[:, 0]
        return Covariate.of(
            values, values.name if isinstance(values.name, str) else "covariate"
        )
    if labels.frame is not None and against in labels.frame.columns:
        return Covariate.of(column(labels.frame, against, "against"), against)
    if against in labels.coefficients:
        return Covariate(against, exog[:, labels.coefficients.index(against)])
    frame = labels.table()
    if frame is None:
        frame = pd.DataFrame(columns=labels.coefficients)
    raise unknown_column(against, frame, "against")


def find_coordinates(coords: Any, metric: str | None, labels: Labels) -> Coordinates:
    if coords is None:
        if labels.coordinates is None:
            raise ValueError(
                "This model has no coordinates of its own. Give coords, such as "
                "coords=['x', 'y']."
            )
        return labels.coordinates
    names_columns = isinstance(coords, str) or (
        isinstance(coords, list | tuple) and all(isinstance(c, str) for c in coords)
    )
    if names_columns and (frame := labels.table()) is not None:
        coords = coordinate_columns(coords, frame)
    return with_crs_of(labels.frame, read_coordinates(coords, labels.rows, metric))


def varying_design(
    term: str, labels: Labels, exog: FloatArray
) -> tuple[Covariate, FloatArray, FloatArray]:
    """Return a covariate, a grid over it, and the design there with the rest typical."""
    formula, frame = labels.formula, labels.table()
    if formula is None or frame is None:
        position = labels.columns_of(term)[0]
        grid = np.linspace(exog[:, position].min(), exog[:, position].max(), 200)
        design = np.tile(np.median(exog, axis=0), (len(grid), 1))
        design[:, position] = grid
        return Covariate(term, exog[:, position]), grid, design

    variables = formula.columns(frame, "right")
    named = [n for n in formula.variables(term) if n in variables]
    named = [term] if term in variables else named
    if len(named) != 1:
        raise ValueError(
            f"term must name one variable of the formula, not {term!r}. The variables "
            f"are {variables}."
        )
    in_factors = {
        n for code in categorical_factors(formula.spec) for n in formula.variables(code)
    }
    covariate = Covariate.of(frame[named[0]], named[0], named[0] in in_factors)
    if covariate.categories is None:
        grid = np.linspace(
            np.nanmin(covariate.values), np.nanmax(covariate.values), 200
        )
    else:
        grid = np.arange(len(covariate.categories), dtype=float)
    typical = {}
    for name in variables:
        values = frame[name].dropna()
        is_number = Covariate.of(values, name, name in in_factors).categories is None
        typical[name] = values.median() if is_number else values.mode().iloc[0]
    table = pd.DataFrame({**typical, named[0]: covariate.categories or grid})
    fitted = pd.DataFrame(exog, frame.index, labels.coefficients)
    return covariate, grid, NewDesign(formula, frame, fitted).at(table).to_numpy()
