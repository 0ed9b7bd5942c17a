"""Values at locations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..prediction.lattice import Lattice
from .canvas import label, literal


def frame_map(
    ax: Any, coords: FloatArray, names: Sequence[str], is_lonlat: bool
) -> None:
    label(ax, names[0], names[1], ax.get_title())
    middle = np.radians(np.nanmean(coords[:, 1])) if is_lonlat else 0.0
    ax.set_aspect(1 / max(np.cos(middle), 0.1))
    ax.locator_params(nbins=5)


def planar(coords: FloatArray, is_lonlat: bool) -> FloatArray:
    """The two coordinates to draw, unbroken across the date line."""
    if coords.shape[1] < 2:
        raise ValueError("A map needs two coordinates, but this model has one.")
    x = coords[:, 0]
    if (
        is_lonlat
        and np.nanmax(x % 360) - np.nanmin(x % 360) < np.nanmax(x) - np.nanmin(x) - 1
    ):
        x = x % 360
    return np.column_stack([x, coords[:, 1]])


def colour_bar(ax: Any, drawn: Any, title: str) -> None:
    """A bar as tall as the map, whatever its aspect."""
    bar = ax.inset_axes([1.03, 0, 0.04, 1])
    ax.figure.colorbar(drawn, cax=bar, label=literal(title))


def site_map(
    ax: Any, xy: FloatArray, values: FloatArray, title: str, signed: bool
) -> None:
    """Signed values get a diverging scale; others are also sized by quintile."""
    style: dict[str, Any]
    if signed:
        top = np.nanmax(np.abs(values))
        style = {
            "cmap": "RdBu_r",
            "vmin": -top,
            "vmax": top,
            "s": 12 + 60 * np.abs(values) / top,
        }
    else:
        quintile = np.searchsorted(np.quantile(values, [0.2, 0.4, 0.6, 0.8]), values)
        style = {"cmap": "viridis", "s": 12 + 18 * quintile}
    style["s"] = style["s"] * min(1.0, 300 / len(values))
    drawn = ax.scatter(*xy.T, c=values, edgecolors="0.3", linewidths=0.3, **style)
    colour_bar(ax, drawn, title)


_COLOURS: dict[str, dict[str, Any]] = {
    "mean": {"cmap": "viridis"},
    "se": {"cmap": "cividis"},
    "exceedance": {"cmap": "RdYlBu_r", "vmin": 0, "vmax": 1},
}


def surface(
    ax: Any,
    xy: FloatArray,
    lattice: Lattice | None,
    values: FloatArray,
    layer: str,
    title: str,
) -> None:
    if lattice is None or min(len(lattice.x), len(lattice.y)) < 2:
        size = np.clip(2e4 / len(values), 1, 60)
        drawn = ax.scatter(*xy.T, c=values, s=size, linewidths=0, **_COLOURS[layer])
    else:
        extent = [
            end + side * (axis[1] - axis[0]) / 2
            for axis in (lattice.x, lattice.y)
            for end, side in ((axis[0], -1), (axis[-1], 1))
        ]
        image = lattice.raster(values)
        drawn = ax.imshow(image, extent=extent, origin="lower", **_COLOURS[layer])
    colour_bar(ax, drawn, title)


def mark_sites(ax: Any, sites: FloatArray, is_lonlat: bool) -> None:
    """Mark the sites that fall on the map, without widening it."""
    x, y, limits = sites[:, 0], sites[:, 1], ax.axis()
    if is_lonlat:
        x = (x - limits[0]) % 360 + limits[0]
    size = np.clip(2000 / len(x), 0.5, 9)
    ax.scatter(x, y, s=size, c="black", edgecolors="white", linewidths=size / 15)
    ax.axis(limits)
