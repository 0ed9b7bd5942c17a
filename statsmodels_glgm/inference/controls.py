"""Control variates that take each unit's own share out of the Monte Carlo noise.

For any function ``h`` of a unit's departure ``d`` from the Gaussian's mean, Stein's
identity says that

    Sigma_ii h'(d_i) + h(d_i) (Sigma r'(d) - d)_i

has a posterior mean of zero, where ``r`` is the remainder. ``h`` is chosen so that,
were the units independent, this would be that unit's part of the score less its mean.
The noise that is left comes only from the dependence between units. An error in ``h``
costs precision, and causes no bias.
"""

from __future__ import annotations

import numpy as np

from ..arrays import FloatArray, blocks
from .densities import cell_weights
from .mc_likelihood import MonteCarloSurface
from .sampler import CHAINS, Draws


class Controls:
    """Holds ``h`` for every parameter and unit, at the points of the unit's grid."""

    def __init__(self, surface: MonteCarloSurface) -> None:
        self._base = surface.draws.approximation
        tilted = self._base.tilted
        log_density = tilted.log_density(tilted.grid)
        log_density -= log_density.max(axis=1, keepdims=True)
        left, right = cell_weights(tilted.grid, log_density)
        divisor = tilted.sd[:, None] ** 2 * np.exp(np.maximum(log_density, -300))
        middle, tables = left.shape[1] // 2, []
        for score in surface.unit_scores(tilted.grid):
            cells = left * score[:, :-1] + right * score[:, 1:]
            mean = cells.sum(axis=1) / (left + right).sum(axis=1)
            cells -= mean[:, None] * (left + right)
            # Each half is summed from its own tail, where the sums are small.
            table = np.zeros_like(divisor)
            table[:, 1 : middle + 1] = np.cumsum(cells[:, :middle], axis=1)
            table[:, -2:middle:-1] = -np.cumsum(cells[:, :middle:-1], axis=1)
            tables.append((table / divisor).ravel().astype(np.float32))
        self._tables = np.array(tables)

    def chain_means(self, draws: Draws) -> FloatArray:
        """The mean of each parameter's control, with a column per chain."""
        return np.column_stack([self._mean(draws.z[:, :, k]) for k in range(CHAINS)])

    def _mean(self, z: FloatArray) -> FloatArray:
        base, conditional, tilted = (
            self._base,
            self._base.conditional,
            self._base.tilted,
        )
        first = tilted.grid.shape[1] * np.arange(len(base.mean))[:, None]
        # The control is linear in the table, so the draws are gathered on its points.
        weights = np.zeros(tilted.grid.size)
        for part in blocks(z.shape[1], max(len(z), len(base.data.eta)), cells=1 << 19):
            some = np.ascontiguousarray(z[:, part])
            deltas = conditional.root_dot(some)
            force = conditional.root_transpose_dot(base.remainder_slope(deltas))
            drift = conditional.root_dot(force - some)
            cell, width = tilted.locate(deltas)
            cell += first
            along = deltas - tilted.grid.take(cell)
            upper = (tilted.sd[:, None] ** 2 + along * drift) / width
            weights += np.bincount(cell.ravel() + 1, upper.ravel(), len(weights))
            weights += np.bincount(cell.ravel(), (drift - upper).ravel(), len(weights))
        return np.einsum("ij,j->i", self._tables, weights) / z.shape[1]
