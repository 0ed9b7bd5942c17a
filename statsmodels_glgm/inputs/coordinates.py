"""Coordinates: columns, arrays or geometries in, Cartesian positions out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray, Rows
from ..extras import optional
from .columns import aligned, as_numbers, column, require, to_pandas

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Coordinates:
    """Positions as the user gave them.

    Attributes
    ----------
    names
        The columns they came from, if they had names.
    geometry
        The name of the geometry column they came from instead.
    crs
        That column's reference system, as well-known text.
    """

    values: FloatArray
    metric: str
    names: tuple[Any, ...] | None = None
    geometry: str | None = None
    crs: str | None = None

    def take(self, rows: Rows) -> Coordinates:
        return replace(self, values=self.values[rows])

    @property
    def axis_names(self) -> list[str]:
        default = ["longitude", "latitude"] if self.metric == "lonlat" else list("xyz")
        return [str(name) for name in self.names or default[: self.values.shape[1]]]

    @property
    def system(self) -> str | None:
        """The reference system; bare degrees are taken to be WGS 84."""
        return self.crs or ("EPSG:4326" if self.metric == "lonlat" else None)

    def in_system(self, crs: str | None) -> FloatArray:
        """The values in another reference system, if both are known."""
        own = self.system
        if own is None or crs is None or own == crs:
            return self.values
        move = optional("pyproj", "geo").Transformer.from_crs(own, crs, always_xy=True)
        return np.column_stack(move.transform(*self.values.T))

    def cartesian(self) -> FloatArray:
        """Points between which straight lines measure distance: km on the sphere."""
        if self.metric == "euclidean":
            return self.values
        latitude = self.values[:, 1]
        # One place must give one point: wrap longitudes, and ignore them at a pole.
        longitude = np.where(np.abs(latitude) == 90, 0.0, self.values[:, 0] % 360)
        lon, lat = np.radians(longitude.round(11)), np.radians(latitude)
        return EARTH_RADIUS_KM * np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )


def is_geometry(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "name", "") == "geometry"


def coordinate_columns(coords: Any, frame: pd.DataFrame) -> Any:
    """Replace column names by the columns."""
    names = [coords] if isinstance(coords, str) else coords
    if not isinstance(names, list | tuple | pd.Index) or not len(names):
        return coords
    if not all(isinstance(name, str) for name in names):
        return coords
    if len(set(names)) < len(names):
        raise ValueError(f"coords names a column twice: {list(names)}.")
    columns = [column(frame, name, "coords") for name in names]
    if len(columns) == 1 and is_geometry(columns[0]):
        return columns[0]
    return pd.DataFrame(frame[list(names)])


def _from_geometry(points: Any, index: pd.Index, metric: str | None) -> Coordinates:
    points = aligned(points, index, "coords").iloc[:, 0]
    shapes = points.array
    absent = np.asarray(shapes.isna() | shapes.is_empty)
    require(
        absent | (np.asarray(shapes.geom_type) == "Point"),
        index,
        "coords holds a geometry that is not a point",
        "Use points, such as geometry.centroid.",
    )
    values = np.full((len(index), 2), np.nan)
    values[~absent] = np.column_stack([shapes[~absent].x, shapes[~absent].y])
    crs = shapes.crs
    if crs is not None:
        implied = "lonlat" if crs.is_geographic else "euclidean"
        if metric not in (None, implied):
            raise ValueError(
                f"metric={metric!r} contradicts the CRS of coords, {crs.name!r}. "
                "Leave metric out, or reproject with to_crs."
            )
        metric = implied
    return Coordinates(
        as_numbers(pd.DataFrame(values, index=index), "coords").to_numpy(),
        metric or "euclidean",
        geometry=str(points.name or "geometry"),
        crs=None if crs is None else crs.to_wkt(),
    )


def _from_table(coords: Any, index: pd.Index, metric: str | None) -> Coordinates:
    if isinstance(coords, str) or (
        isinstance(coords, list | tuple) and any(isinstance(c, str) for c in coords)
    ):
        raise TypeError(
            f"coords={coords!r} names columns, which needs a formula and its data. "
            "Pass the coordinates themselves, such as data[['x', 'y']]."
        )
    table = as_numbers(aligned(coords, index, "coords"), "coords")
    if not 1 <= table.shape[1] <= 3:
        raise ValueError(f"coords must have 1 to 3 columns, not {table.shape[1]}.")
    named = all(isinstance(name, str) for name in table.columns)
    return Coordinates(
        table.to_numpy(), metric or "euclidean", tuple(table.columns) if named else None
    )


def read_coordinates(coords: Any, index: pd.Index, metric: str | None) -> Coordinates:
    """Read coordinates, with NaN where they are missing."""
    if metric not in (None, "euclidean", "lonlat"):
        raise ValueError(f"metric must be 'euclidean' or 'lonlat', not {metric!r}.")
    coords = to_pandas(coords)
    if isinstance(coords, pd.DataFrame) and hasattr(type(coords), "geometry"):
        coords = coords.geometry
    reader = _from_geometry if is_geometry(coords) else _from_table
    coordinates = reader(coords, index, metric)
    if coordinates.metric == "lonlat":
        _check_degrees(coordinates, index)
    return coordinates


def _check_degrees(coordinates: Coordinates, index: pd.Index) -> None:
    remedy = (
        "metric='lonlat' takes two columns of degrees, longitude first; for "
        "projected coordinates use metric='euclidean'."
    )
    if coordinates.values.shape[1] != 2:
        raise ValueError(f"coords has {coordinates.values.shape[1]} columns. {remedy}")
    first, second = coordinates.axis_names
    longitude, latitude = np.abs(coordinates.values.T)
    require(~(latitude > 90), index, f"The latitude ({second}) is outside ±90", remedy)
    require(
        ~(longitude > 360), index, f"The longitude ({first}) is outside ±360", remedy
    )
    if first.lower().startswith("lat") and second.lower().startswith(("lon", "lng")):
        raise ValueError(f"coords has {first!r} before {second!r}. {remedy}")
