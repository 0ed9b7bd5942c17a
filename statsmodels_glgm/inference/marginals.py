"""Posterior distributions of linear predictors, one at a time.

Each is held as its quantile function: ``mean + sd * h(u)`` for a standard normal
``u``, where ``h`` is a short series of Hermite polynomials. That is a few numbers
per point, however many draws stood behind it, and it smooths their noise.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from ..arrays import FloatArray, Rows, blocks
from ..latent.linalg import matmul

_DEGREE = 4
# Draws say little beyond this many standard deviations; `h` goes on straight.
_REACH = 3.0


def _basis(u: FloatArray) -> FloatArray:
    """Orthonormal Hermite polynomials from degree one, a row each."""
    inner, degrees = np.clip(u, -_REACH, _REACH), np.arange(1, _DEGREE + 1)
    every = hermite_e.hermevander(inner, _DEGREE)
    values = every[:, 1:] + (u - inner)[:, None] * degrees * every[:, :-1]
    return (values / np.sqrt(special.factorial(degrees))).T


@lru_cache
def _rule(nodes: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The trapezoidal rule for a standard normal: scores, weights and the basis."""
    scores = np.linspace(-8, 8, nodes)
    weights = np.exp(-0.5 * scores**2)
    weights /= weights.sum()
    basis = _basis(scores)
    return scores, weights, basis - (basis @ weights)[:, None]


@lru_cache
def _series_fitter(size: int) -> FloatArray:
    """Takes sorted draws to the series' coefficients, by least squares."""
    basis = _basis(special.ndtri((np.arange(size) + 0.625) / (size + 0.25)))
    return np.linalg.pinv(basis - basis.mean(axis=1, keepdims=True))


def shape_of(draws: FloatArray, share: FloatArray) -> FloatArray:
    """The series for rows of draws, sorted in place, plus independent normal noise.

    The draws carry `share` of the variance. Noise damps each term as in Mehler's
    formula, so far from the data the shape is exactly normal.
    """
    draws.sort(axis=1)
    series = matmul(draws, _series_fitter(draws.shape[1]))
    series /= np.maximum(np.linalg.norm(series, axis=1, keepdims=True), 1e-300)
    series *= share[:, None] ** ((np.arange(_DEGREE) + 2) / 2)
    series[:, 0] = np.sqrt(np.maximum(1 - (series[:, 1:] ** 2).sum(axis=1), 0.0))
    return series


@dataclass(frozen=True)
class Marginals:
    """Normal, unless there is a `shape`: a row of coefficients for each point."""

    mean: FloatArray
    sd: FloatArray
    shape: FloatArray | None = None

    @classmethod
    def joined(cls, parts: Sequence[Marginals]) -> Marginals:
        shapes = [part.shape for part in parts if part.shape is not None]
        return cls(
            np.concatenate([np.empty(0), *(part.mean for part in parts)]),
            np.concatenate([np.empty(0), *(part.sd for part in parts)]),
            np.concatenate(shapes) if shapes else None,
        )

    def take(self, rows: Rows) -> Marginals:
        shape = None if self.shape is None else self.shape[rows]
        return Marginals(self.mean[rows], self.sd[rows], shape)

    def shifted(self, by: FloatArray) -> Marginals:
        return Marginals(self.mean + by, self.sd, self.shape)

    def supports(
        self, nodes: int = 65
    ) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
        """Yield blocks of rows, their values in rising order, and the weights."""
        scores, weights, basis = _rule(nodes)
        for rows in blocks(len(self.mean), nodes):
            standard = scores
            if self.shape is not None:
                standard = _rising(matmul(self.shape[rows], basis))
            yield rows, self.mean[rows, None] + self.sd[rows, None] * standard, weights

    def expect(self, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
        return self.expect_by_row(lambda rows, values: function(values))

    def expect_by_row(
        self, function: Callable[[slice, FloatArray], FloatArray]
    ) -> FloatArray:
        means = np.empty(len(self.mean))
        for rows, values, weights in self.supports():
            means[rows] = np.einsum("ij,j->i", function(rows, values), weights)
        return means

    def moments(
        self, function: Callable[[FloatArray], FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and standard deviation of a function."""
        mean = self.expect(function)
        variance = self.expect_by_row(lambda i, v: (function(v) - mean[i, None]) ** 2)
        return mean, np.sqrt(variance)

    def quantile(self, q: float) -> FloatArray:
        score = special.ndtri(q)
        if self.shape is None:
            return self.mean + self.sd * score
        quantiles = np.empty(len(self.mean))
        for rows, values, _ in self.supports():
            position = (score + 8) / 16 * (values.shape[1] - 1)
            k = int(np.clip(position, 0, values.shape[1] - 2))
            quantiles[rows] = values[:, k] + (position - k) * (
                values[:, k + 1] - values[:, k]
            )
        return quantiles

    def exceedance(self, threshold: FloatArray) -> FloatArray:
        """The inverse of `quantile`, as an upper tail."""
        scores = np.empty(len(self.mean))
        for rows, values, _ in self.supports():
            level, last = threshold[rows, None], values.shape[1] - 1
            k = np.clip((values <= level).sum(axis=1, keepdims=True) - 1, 0, last - 1)
            low, high = (np.take_along_axis(values, k + j, axis=1) for j in (0, 1))
            with np.errstate(divide="ignore", invalid="ignore"):
                within = np.where(level == high, 1.0, (level - low) / (high - low))
            scores[rows] = np.where(
                level >= values[:, -1:], np.inf, (k + within) * 16 / last - 8
            )[:, 0]
        return special.ndtr(-scores)


def _rising(values: FloatArray) -> FloatArray:
    """Level off, outward from the median, any tail that the series bends back."""
    middle = values.shape[1] // 2
    values[:, middle:] = np.maximum.accumulate(values[:, middle:], axis=1)
    values[:, middle::-1] = np.minimum.accumulate(values[:, middle::-1], axis=1)
    return values
