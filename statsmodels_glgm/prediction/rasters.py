"""Reading one raster at points, or over the cells of a grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.arrays import FloatArray, blocks, distinct_rows
from ..inputs.coordinates import Coordinates, are_degrees, read_crs, turn_of
from ..inputs.places import Places

_AXES = {
    "X": ("x", "lon", "long", "longitude", "easting"),
    "Y": ("y", "lat", "latitude", "northing"),
}
# Files are read in squares of this many pixels a side, however large they are.
_TILE = 2048
# The side, in pixels, of the pieces of a cell that are summed. Each is taken for a
# rectangle of pixels, which is exact unless the two grids are turned against each other.
_PIECE = 1.0
_FEWEST_PIECES = 4


@dataclass(frozen=True)
class Raster:
    """`layer` has dimensions y and x; `transform` takes columns and rows to places."""

    name: str
    layer: Any
    transform: Any
    crs: str | None

    @staticmethod
    def dimensions(layer: Any, name: str) -> tuple[str, str]:
        found = [
            [
                dim
                for dim in layer.dims
                if str(dim).lower() in _AXES[axis]
                or layer[dim].attrs.get("axis") == axis
            ]
            for axis in "YX"
        ]
        # A turned grid has a transform, and no coordinates along its dimensions.
        has_transform = any("GeoTransform" in c.attrs for c in layer.coords.values())
        if not all(
            dims and (dims[0] in layer.coords or has_transform) for dims in found
        ):
            raise ValueError(
                f"The raster {name!r} needs dimensions x and y, or lon and lat, with their "
                f"coordinates. It has {list(layer.dims)}: rename them."
            )
        return found[0][0], found[1][0]

    @classmethod
    def of(cls, layer: Any, name: str) -> Raster:
        y, x = cls.dimensions(layer, name)
        layer = layer.transpose(y, x).rio.set_spatial_dims(x, y)
        for dim in (x, y):
            gaps = np.diff(layer[dim].to_numpy().astype(float))
            if len(gaps) and np.ptp(gaps) > 0.02 * np.abs(gaps).mean():
                raise ValueError(
                    f"The raster {name!r} is not evenly spaced in {dim}. Sort it, or "
                    "resample it with .interp."
                )
        crs = layer.rio.crs.to_wkt() if layer.rio.crs else None
        if crs is None and are_degrees((x, y)):
            crs = "EPSG:4326"
        return cls(name, layer, layer.rio.transform(recalc=x in layer.coords), crs)

    def _pixels(self, where: Coordinates) -> FloatArray:
        """Columns and rows, from the raster's corner: a pixel's centre is at a half."""
        if self.crs and not where.system:
            raise ValueError(
                f"The raster {self.name!r} is in {read_crs(self.crs).name!r}, but the "
                "locations have no reference system. Give crs=, even if it is the same."
            )
        if where.crs and not self.crs:
            raise ValueError(
                f"The raster {self.name!r} has no reference system. Give it one with "
                ".rio.write_crs(...)."
            )
        x, y = where.in_system(self.crs).T
        a, b, c, d, e, f = self.transform[:6]
        with np.errstate(invalid="ignore"):
            if turn := turn_of(self.crs and read_crs(self.crs)):
                middle = c + a * self.layer.shape[1] / 2
                x = x - turn * np.round((x - middle) / turn)
            return np.column_stack([x - c, y - f]) @ np.linalg.inv([[a, d], [b, e]])

    def _read(self, pixels: FloatArray) -> FloatArray:
        """The values of the pixels that these positions are in; NaN where there is none."""
        values, size = np.full(len(pixels), np.nan), self.layer.shape[::-1]
        turn = turn_of(self.crs and read_crs(self.crs))
        if turn and np.isclose(
            abs(self.transform[0]) * size[0], turn
        ):  # it has no edge
            pixels = np.column_stack([pixels[:, 0] % size[0], pixels[:, 1]])
        inside = np.flatnonzero(((pixels >= 0) & (pixels < size)).all(axis=1))
        at = pixels[inside].astype(np.intp)
        tile = at[:, 0] // _TILE + size[0] * (at[:, 1] // _TILE)
        for members in (tile == each for each in np.unique(tile)):
            (left, top), (right, bottom) = (
                at[members].min(axis=0),
                at[members].max(axis=0),
            )
            window = self.layer[top : bottom + 1, left : right + 1].to_numpy()
            values[inside[members]] = window[
                at[members, 1] - top, at[members, 0] - left
            ]
        attributes, nodata = self.layer.attrs, self.layer.rio.nodata
        if nodata is not None:
            values[values == np.array(nodata).astype(self.layer.dtype)] = np.nan
        return values * attributes.get("scale_factor", 1) + attributes.get(
            "add_offset", 0
        )

    def _around(
        self, corner: FloatArray, share: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Weighted sums over squares of four pixels, and the weights that had a value.

        `share` is the weight of the second column, and of the second row.
        """
        steps = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[:, None]
        values = self._read((corner + steps).reshape(-1, 2)).reshape(4, -1)
        weights = np.where(steps, share, 1 - share).prod(axis=2)
        weights = np.where(np.isnan(values) | ~(weights > 1e-9), 0.0, weights)
        return (np.nan_to_num(values) * weights).sum(axis=0), weights.sum(axis=0)

    def sample(self, places: Places, method: str) -> FloatArray:
        if method in ("mean", "sum"):
            return self._over_cells(places, method)
        pixels = self._pixels(places.where.take(places.shown))
        nearest = self._read(pixels)
        if method == "nearest":
            return nearest
        with np.errstate(invalid="ignore"):
            total, weight = self._around(*np.divmod(pixels - 0.5, 1))
            return np.where(np.isnan(nearest), np.nan, total / weight)

    def _over_cells(self, places: Places, method: str) -> FloatArray:
        """Each cell is cut into pieces no larger than a pixel, which overlap up to four."""
        grid = places.grid
        if grid is None:
            raise ValueError(
                f"method={method!r} takes the pixels in each cell of a regular grid, and "
                "these locations are not one. Use 'nearest' or 'linear'."
            )
        first, cell = distinct_rows(grid.cell[:, None])
        centres = np.column_stack([grid.x[grid.column[first]], grid.y[grid.row[first]]])

        def pixels(xy: FloatArray) -> FloatArray:
            return self._pixels(replace(places.where, values=xy.reshape(-1, 2)))

        # How far a step along each side of each cell goes, in pixels.
        nudges, middle = np.diag(grid.steps) * 1e-3, pixels(centres)
        sides = np.stack(
            [(pixels(centres + nudge) - middle) * 1e3 for nudge in nudges], 1
        )
        sides[~(np.abs(sides) < 500 * self.layer.shape[1]).all(axis=(1, 2))] = np.nan
        lengths = np.linalg.norm(sides, axis=2)
        longest = np.nanmax(lengths, axis=0, initial=0.0)
        counts = np.maximum(np.ceil(longest / _PIECE), _FEWEST_PIECES).astype(int)
        offsets = np.stack(
            np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)), axis=-1
        ).reshape(-1, 2)
        # A piece's extent in columns and in rows, and a cell's area in pixels.
        extents = np.linalg.norm(sides / counts[:, None], axis=1)
        areas = np.abs(
            sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
        )
        total, weight = np.zeros((2, len(centres)))
        with np.errstate(invalid="ignore"):
            for part in blocks(len(centres) * len(offsets), 1, cells=1 << 19):
                owner, piece = np.divmod(np.arange(part.start, part.stop), len(offsets))
                at = pixels(centres[owner] + offsets[piece] * grid.steps)
                size = np.minimum(extents[owner], 1.0)
                corner = np.floor(at - size / 2)
                share = np.clip((at + size / 2 - corner - 1) / size, 0, 1)
                for sums, found in zip(
                    (total, weight), self._around(corner, share), strict=True
                ):
                    sums += np.bincount(owner, found, len(centres))
            values = (
                total / weight if method == "mean" else total * areas / len(offsets)
            )
        return np.where(weight > 0, values, np.nan)[cell]
