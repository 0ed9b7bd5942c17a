"""Assigning the rows of a prediction to regions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import IntArray
from ..extras import optional
from .columns import aligned, column
from .coordinates import is_geometry
from .groups import level_codes, levels_of
from .new_data import NewData


def read_regions(by: Any, data: NewData) -> tuple[IntArray, pd.DataFrame]:
    """Return each row's region, or -1 for none, and a table with a row per region."""
    if by is None:
        return np.zeros(len(data.index), dtype=np.intp), pd.DataFrame(index=["all"])
    if hasattr(type(by), "geometry") and is_geometry(by.geometry):
        return _within(by.geometry, data), by.geometry.to_frame()
    names = [by] if isinstance(by, str) else by
    if (isinstance(names, list) and len(names) != len(data.index)) or isinstance(
        by, str
    ):
        frame = pd.DataFrame() if data.frame is None else data.frame
        by = pd.concat([column(frame, name, "by") for name in names], axis=1)
    labels = aligned(by, data.index, "by")
    known = labels.notna().all(axis=1).to_numpy()
    levels, codes = levels_of(labels[known]), np.full(len(labels), -1, dtype=np.intp)
    codes[known] = level_codes(labels[known], levels)
    return codes, pd.DataFrame(
        index=levels if levels.name != 0 else levels.rename(None)
    )


def _within(polygons: Any, data: NewData) -> IntArray:
    """A point on a shared border goes to the first of its polygons."""
    where = data.coordinates
    if where is None or where.values.shape[1] != 2:
        raise ValueError(
            "Polygons can be used only for a prediction with two coordinates."
        )
    system = where.system
    if system and polygons.crs:
        polygons = polygons.to_crs(system)
    points = optional("geopandas", "geo").points_from_xy(*where.values.T)
    point, polygon = polygons.sindex.query(points, predicate="intersects")
    if not len(point):
        raise ValueError(
            "No prediction location lies in any polygon. Check that both are in the same "
            "reference system."
        )
    if np.isin(point, point[np.flatnonzero(np.diff(point) == 0)]).any():
        inside, _ = polygons.sindex.query(points, predicate="within")
        if np.bincount(inside).max(initial=0) > 1:
            raise ValueError("The polygons overlap. Aggregate over each layer in turn.")
    codes = np.full(len(points), len(polygons), dtype=np.intp)
    np.minimum.at(codes, point, polygon)
    return np.where(codes < len(polygons), codes, -1)
