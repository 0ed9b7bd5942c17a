"""Regular grids: laying one out, and recognising one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray, IntArray

MOST_CELLS = 50_000_000


def covering(low: FloatArray, high: FloatArray, spacing: float) -> FloatArray:
    """The centres of square cells that cover a box, row by row."""
    counts = np.maximum(np.ceil((high - low) / spacing - 1e-9), 1)
    if counts.prod() > MOST_CELLS:
        raise ValueError(
            f"spacing={spacing:g} would make {counts.prod():.3g} cells, and the limit is "
            f"{MOST_CELLS:,}. It is in the units of the coordinates, which span "
            f"{(high - low).max():.3g}."
        )
    x, y = (
        centre + spacing * (np.arange(count) - (count - 1) / 2)
        for centre, count in zip((low + high) / 2, counts, strict=True)
    )
    return np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])


@dataclass(frozen=True)
class Lattice:
    """Rising axes, and the column and row of each point."""

    x: FloatArray
    y: FloatArray
    column: IntArray
    row: IntArray

    def raster(self, values: FloatArray) -> FloatArray:
        image = np.full((len(self.y), len(self.x)), np.nan)
        image[self.row, self.column] = values
        return image


def _axis(values: FloatArray) -> tuple[FloatArray, IntArray] | None:
    distinct = np.unique(values)
    span = distinct[-1] - distinct[0]
    if span == 0:
        return distinct, np.zeros(len(values), dtype=np.intp)
    # Coordinates read from a file are rounded, so gaps agree only roughly.
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-3 * gaps.max()]
    step = span / np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    position = (values - distinct[0]) / step
    index = np.round(position).astype(np.intp)
    if np.abs(position - index).max() > 0.02:
        return None
    return distinct[0] + step * np.arange(index.max() + 1), index


def find_lattice(xy: FloatArray) -> Lattice | None:
    """The grid, perhaps with holes, on which each point has a cell of its own."""
    across, up = _axis(xy[:, 0]), _axis(xy[:, 1])
    if across is None or up is None:
        return None
    (x, column), (y, row) = across, up
    if len(x) * len(y) > max(100 * len(xy), 10_000):
        return None
    return (
        Lattice(x, y, column, row)
        if np.bincount(row * len(x) + column).max() == 1
        else None
    )
