"""Laying a prediction grid over a region."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

from .arrays import FloatArray
from .extras import optional
from .inputs import options
from .inputs.columns import to_pandas
from .inputs.coordinates import coordinate_columns, is_geometry, read_coordinates
from .prediction.lattice import covering


def _around_points(points: FloatArray, spacing: float, buffer: float) -> FloatArray:
    """The cells that touch the points' convex hull."""
    points = points[np.isfinite(points).all(axis=1)]
    if points.shape[1] != 2 or not len(points):
        raise ValueError(
            f"make_grid needs two columns of coordinates, not {points.shape[1]}. Name "
            "them with coords=['x', 'y']."
        )
    cells = covering(points.min(axis=0) - buffer, points.max(axis=0) + buffer, spacing)
    try:
        faces = ConvexHull(points).equations
    except QhullError:  # the points are on a line: keep their whole box
        return cells
    for *normal, offset in faces:
        cells = cells[
            cells @ normal + offset <= buffer + spacing / 2 * np.abs(normal).sum()
        ]
    return cells


def _over_shapes(shapes: Any, spacing: float, buffer: float) -> FloatArray:
    shapely = optional("shapely", "geo")
    shapes = np.atleast_1d(np.asarray(shapes, dtype=object))
    if shapely.get_dimensions(shapes).max() < 2:
        return _around_points(shapely.get_coordinates(shapes), spacing, buffer)
    region = shapely.union_all(shapes)
    region = region.buffer(buffer) if buffer else region
    cells = covering(np.array(region.bounds[:2]), np.array(region.bounds[2:]), spacing)
    return cells[shapely.intersects_xy(region, *cells.T)]


def make_grid(
    region: Any, spacing: float, *, coords: Any = None, buffer: float = 0.0
) -> pd.DataFrame:
    """Lay a regular grid of cell centres over a region.

    Parameters
    ----------
    region : DataFrame, array_like, polygon or GeoDataFrame
        Points, whose convex hull is covered; or polygons, in which the centres lie.
    spacing : float
        The side of a cell, in the units of the coordinates.
    coords : list of str, optional
        The two coordinate columns of a DataFrame that has others too; for anything
        else, names for the columns of the grid, which default to "x" and "y".
    buffer : float, default 0
        Go this far beyond the region.

    Returns
    -------
    DataFrame
        A row per cell; a GeoDataFrame in the same CRS if `region` was one. Add any
        covariates to it before predicting.
    """
    spacing, region = options.positive(spacing, "spacing"), to_pandas(region)
    buffer = buffer and options.positive(buffer, "buffer")
    names = coords
    if isinstance(region, pd.DataFrame):
        if coords is not None and set(np.ravel(coords)) <= set(region.columns):
            region = coordinate_columns(coords, region)
            names = None
        elif hasattr(type(region), "geometry"):
            region = region.geometry
    if is_geometry(region) or hasattr(region, "geom_type"):
        cells = _over_shapes(region, spacing, buffer)
    else:
        if (
            isinstance(region, pd.DataFrame)
            and coords is not None
            and names is not None
        ):
            region = coordinate_columns(coords, region)  # names the missing column
        points = read_coordinates(region, pd.DataFrame(region).index, None)
        cells, names = (
            _around_points(points.values, spacing, buffer),
            names or points.names,
        )
    if not len(cells):
        raise ValueError(
            f"No cell of side {spacing:g} is centred in the region. Reduce spacing."
        )
    grid = pd.DataFrame(cells, columns=list(names or "xy"))
    if not is_geometry(region):
        return grid
    geopandas = optional("geopandas", "geo")
    return geopandas.GeoDataFrame(
        grid, geometry=geopandas.points_from_xy(*cells.T), crs=region.crs
    )
