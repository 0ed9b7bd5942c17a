"""The shapes of posterior marginals, from the slopes of their log densities.

Draws are too few in a tail to show its shape by their number. But each comes with the
gradient of the joint log density, whose mean given a quantity is the slope of that
quantity's own log density. Regressing one on the other recovers the density, and its
known concavity bounds what lies beyond the draws.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._util.arrays import FloatArray
from .marginals import KNOTS, Marginals, Shape, interpolated, standardised
from .tilted import Rule, Tilted

# The regression is linear between these, in standard deviations, and beyond them.
_BENDS = np.linspace(-3, 3, 13)
# A bend must be earned against this many draws' worth of evidence for none.
_STIFFNESS = 5.0
_GRID = np.linspace(-8, 8, 65)


def cell_weights(
    grid: FloatArray, log_density: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Weights on the two ends of each cell, for integrals against the density.

    They are exact where the log density and the integrand are linear in a cell.
    """
    rise = np.diff(log_density)
    fall = np.maximum(np.abs(rise), 1e-4)
    top = np.diff(grid) * np.exp(np.maximum(log_density[:, :-1], log_density[:, 1:]))
    whole = -np.expm1(-fall) / fall
    lower = (whole - np.exp(-fall)) / fall
    right = np.where(rise > 0, whole - lower, lower)
    return top * (whole - right), top * right


def shape_of_density(grid: FloatArray, log_density: FloatArray) -> Shape:
    """Of a log-concave density, known up to a constant at rising points."""
    log_density = np.maximum(log_density - log_density.max(axis=1, keepdims=True), -600)
    cells = np.add(*cell_weights(grid, log_density))
    # Each tail goes on falling as it did in its last cell.
    ends = [0, -1]
    falls = np.maximum(np.abs(np.diff(log_density)[:, ends]), 0.1)
    tails = cells[:, ends] / np.expm1(falls)
    below = np.cumsum(np.hstack([tails[:, :1], cells]), axis=1)
    above = np.cumsum(np.hstack([cells, tails[:, 1:]])[:, ::-1], axis=1)[:, ::-1]
    scores = special.ndtri(
        np.maximum(np.minimum(below, above) / (below + above), 1e-300)
    )
    scores = np.where(below < above, scores, -scores)
    return standardised(interpolated(KNOTS[None], scores, grid))


def _place(u: FloatArray) -> tuple[np.ndarray, FloatArray]:
    """The stretch between two of the bends that serves each value, and how far along."""
    position = (u - _BENDS[0]) / (_BENDS[1] - _BENDS[0])
    stretch = np.clip(position.astype(np.intp), 0, len(_BENDS) - 2)
    return stretch, position - stretch


def fitted_slopes(
    u: FloatArray, slopes: FloatArray, steepest: FloatArray
) -> FloatArray:
    """Regress each row of `slopes` on that of `u`; return the values at the bends.

    No stretch rises faster than `steepest`.
    """
    n, size = len(u), len(_BENDS)
    stretch, along = _place(u)
    stretch += (size - 1) * np.arange(n)[:, None]
    count, first, second, total, product = (
        np.bincount(stretch.ravel(), weights, n * (size - 1)).reshape(n, -1)
        for weights in (
            None,
            along.ravel(),
            (along * along).ravel(),
            slopes.ravel(),
            (along * slopes).ravel(),
        )
    )
    bends, k = np.diff(np.eye(size), 2), np.arange(size - 1)
    matrix = np.tile(_STIFFNESS * bends @ bends.T + 1e-6 * np.eye(size), (n, 1, 1))
    matrix[:, k, k] += count - 2 * first + second
    matrix[:, k + 1, k + 1] += second
    matrix[:, k, k + 1] += first - second
    matrix[:, k + 1, k] += first - second
    right = np.zeros((n, size))
    right[:, :-1] = total - product
    right[:, 1:] += product
    values = np.linalg.solve(matrix, right[..., None])[..., 0]
    # Only the stretches that go on for ever are held to the bound: clipping the noise
    # of the others would bias them.
    most = np.maximum(steepest, 0.0) * (_BENDS[1] - _BENDS[0])
    values[:, 0] = np.maximum(values[:, 0], values[:, 1] - most)
    values[:, -1] = np.minimum(values[:, -1], values[:, -2] + most)
    return values.astype(float)


def _integral(values: FloatArray, u: FloatArray) -> FloatArray:
    """Of the broken line through `values` at the bends, up to a constant."""
    stretch, along = _place(u)
    areas = np.cumsum(values, axis=1) - values / 2
    area, start, rise = (
        np.take_along_axis(v, stretch, axis=1) for v in (areas, values, np.diff(values))
    )
    return (_BENDS[1] - _BENDS[0]) * (area + along * (start + along * rise / 2))


def shape_from_slopes(values: FloatArray) -> Shape:
    """Of a standard normal density whose log has gained these `fitted_slopes`."""
    grid = np.tile(_GRID, (len(values), 1))
    return shape_of_density(grid, _integral(values, grid) - grid**2 / 2)


def _marginals(tilted: Tilted, rule: Rule, added: FloatArray | float) -> Marginals:
    shape = shape_of_density(tilted.grid, tilted.log_density(tilted.grid) + added)
    return Marginals(tilted.centre + rule.mean, np.sqrt(rule.variance), shape)


def tilted_marginals(tilted: Tilted) -> Marginals:
    return _marginals(tilted, tilted.by_panels(), 0.0)


def corrected_marginals(
    tilted: Tilted, values: FloatArray
) -> tuple[Marginals, FloatArray]:
    """With `fitted_slopes` in units of ``tilted.sd``; and the remainder's mean slope."""
    rule, sd = tilted.by_panels(), tilted.sd[:, None]
    u = rule.deltas / sd
    rule = rule.reweighted(_integral(values, u))
    # The slope of any log density has a mean of zero, which gives that of this part.
    pull = rule.expect(u - interpolated(u, _BENDS[None], values)) / tilted.sd
    return _marginals(tilted, rule, _integral(values, tilted.grid / sd)), pull
