"""Reading grouping factors, and coding their labels as integers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._util.arrays import IntArray
from ...latent.terms.effects import NUGGET
from ...latent.terms.field import FIELD
from .columns import aligned, column
from .conversion import to_pandas

#: The label columns of each factor; an interaction has several.
Groups = dict[str, pd.DataFrame]


def group_columns(groups: Any, frame: pd.DataFrame) -> Any:
    """Replace names such as "site", "site:year" and "region/site" by columns.

    The argument ``groups`` may name columns of `frame` or hold the labels, and only labels
    can be read as factors. Anything but names is returned unchanged.
    """
    names = [groups] if isinstance(groups, str) else groups
    if not isinstance(names, list | tuple) or not all(
        isinstance(n, str) for n in names
    ):
        return groups
    if len(names) == len(frame) and not set(names) & set(frame.columns):
        return groups  # the labels themselves
    tables = {}
    for name in names:
        parts: list[str] = []
        for level in [name] if name in frame.columns else name.split("/"):
            parts += (
                [level] if level in frame.columns else map(str.strip, level.split(":"))
            )
            for part in parts:
                column(frame, part, "groups")
            tables[":".join(parts)] = pd.DataFrame(frame[parts])
    return tables


def read_groups(groups: Any, index: pd.Index) -> Groups:
    """Return the label columns of each factor in ``groups``, aligned with `index`.

    Rows with the same labels share a random effect, in the fit and in predictions.
    """
    groups = to_pandas(groups)
    if isinstance(groups, str):
        raise TypeError(
            f"groups={groups!r} is a column name, which needs a formula and its data. "
            "Pass the labels themselves."
        )
    if isinstance(groups, list | tuple) and len(groups) != len(index):
        if not all(np.ndim(part) == 1 for part in groups):
            raise TypeError("groups must hold a label for every row.")
        if not groups:
            return {}
        groups = pd.concat([aligned(g, index, "groups") for g in groups], axis=1)
    if not isinstance(groups, Mapping):
        table = aligned(groups, index, "groups")
        numbers = [""] if table.shape[1] == 1 else range(1, table.shape[1] + 1)
        names = [
            name if isinstance(name, str) else f"group{number}"
            for name, number in zip(table.columns, numbers, strict=True)
        ]
        if len(set(names)) < len(names):
            raise ValueError(f"groups has two columns of one name: {names}.")
        groups = {name: table.iloc[:, [j]] for j, name in enumerate(names)}
    if clashes := {FIELD, NUGGET} & set(groups):
        reserved = next(iter(clashes))
        raise ValueError(
            f"groups has a factor named {reserved!r}, which is the name of a spatial "
            "effect in the results. Rename the column."
        )
    return {str(k): aligned(v, index, f"groups[{k!r}]") for k, v in groups.items()}


def _labels(table: pd.DataFrame) -> pd.Index:
    """Return each row's label; the labels of an interaction form a MultiIndex."""
    if table.shape[1] == 1:
        labels = table.iloc[:, 0]
        # From a list, pandas infers one type for the labels, however they were stored.
        values = labels.to_numpy() if labels.dtype == np.int64 else labels.tolist()
        return pd.Index(values, name=table.columns[0], tupleize_cols=False)
    columns = [values.tolist() for _, values in table.items()]
    return pd.MultiIndex.from_arrays(columns, names=list(table.columns))


def levels_of(table: pd.DataFrame) -> pd.Index:
    """Return the distinct labels of a factor, sorted if they can be compared.

    Their order numbers the factor's random effects, or the layers of a map.
    """
    levels = _labels(table).unique()
    try:
        return levels.sort_values()
    except TypeError:  # labels of mixed types
        return levels


def level_codes(table: pd.DataFrame, levels: pd.Index) -> IntArray:
    """Return each row's position in `levels`; unseen labels get new codes after those.

    The code picks a row's random effect. So new rows with the same unseen label share an
    effect, which is none of the fitted ones.
    """
    labels = _labels(table)
    codes = levels.get_indexer(labels)
    unseen = codes < 0
    if unseen.any():
        codes[unseen] = len(levels) + labels[unseen].factorize()[0]
    return codes
