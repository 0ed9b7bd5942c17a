"""Posterior distributions of linear predictors, one at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import FloatArray, Rows, blocks

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)


@dataclass(frozen=True)
class Marginals(ABC):
    mean: FloatArray
    sd: FloatArray

    @abstractmethod
    def support(self, rows: Rows = slice(None)) -> tuple[FloatArray, FloatArray]:
        """Values with a row per point, and weights for their columns.

        The expectation of a function is ``function(values) @ weights``.
        """

    def _supports(self) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
        for rows in blocks(len(self.mean), len(self.support(slice(0))[1])):
            yield rows, *self.support(rows)

    def expect(self, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
        means = np.empty(len(self.mean))
        for rows, values, weights in self._supports():
            means[rows] = np.einsum("ij,j->i", function(values), weights)
        return means


@dataclass(frozen=True)
class NormalMarginals(Marginals):
    def support(self, rows: Rows = slice(None)) -> tuple[FloatArray, FloatArray]:
        values = self.mean[rows, None] + self.sd[rows, None] * _NODES
        return values, _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True)
class SampledMarginals(Marginals):
    """Draws, which are moved and stretched to have the given mean and sd."""

    standardised: FloatArray

    def support(self, rows: Rows = slice(None)) -> tuple[FloatArray, FloatArray]:
        values = self.mean[rows, None] + self.sd[rows, None] * self.standardised[rows]
        return values, np.full(values.shape[1], 1 / values.shape[1])


def normal_scores(size: int, rng: np.random.Generator) -> FloatArray:
    """Evenly spread standard normal values in random order."""
    scores = special.ndtri((np.arange(size) + 0.5) / size)
    return rng.permutation(scores / scores.std())
