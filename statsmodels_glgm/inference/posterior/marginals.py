"""Marginal posterior distributions of linear predictors.

Each is held as its quantile function: ``mean + sd * h(u)``, where the *normal score* ``u``
is standard normal. ``h`` is a natural cubic spline, and its values at `KNOTS` are the
marginal's *shape*. That is a few numbers a point, however many draws it was estimated from.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, special

from ..._util.arrays import FloatArray, IntArray, Rows, blocks
from ...latent.linalg.matrix import matmul

_UPPER_KNOTS = np.array([0.5, 1.0, 1.6, 2.3, 3.1, 4.0, 5.0, 6.0])
#: The normal scores at which a shape is stored.
KNOTS = np.r_[-_UPPER_KNOTS[::-1], 0.0, _UPPER_KNOTS]
# Quadrature extends to this normal score, because the square of a wide lognormal variable
# has its mass that far out.
_LARGEST_SCORE = 12.0

#: Standardised quantiles at the `KNOTS`, with a row for each point.
Shape = NDArray[np.float32]


@lru_cache
def _rule(nodes: int = 97) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the nodes and weights of the trapezoidal rule for a standard normal.

    The third result is the spline's basis, by knot and node: ``shape @ basis`` is ``h`` at
    the nodes. The spline is linear beyond its knots.
    """
    scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, nodes)
    weights = np.exp(-0.5 * scores**2)
    spline = interpolate.CubicSpline(KNOTS, np.eye(len(KNOTS)), bc_type="natural")
    inner = np.clip(scores, KNOTS[0], KNOTS[-1])
    basis = spline(inner) + (scores - inner)[:, None] * spline(inner, 1)
    return scores, weights / weights.sum(), basis.T.copy()


def support_scores(nodes: int) -> FloatArray:
    """Return the normal scores of the values that `Marginals.supports` yields."""
    return _rule(nodes)[0]


def standardised(quantiles: FloatArray) -> Shape:
    """Shift and scale each row of quantiles at the `KNOTS` to mean zero and variance one.

    The result is a shape, as `Marginals` holds it apart from the mean and the sd.
    """
    _, weights, basis = _rule()
    centred = quantiles - matmul(quantiles, basis @ weights)[:, None]
    squares = np.einsum(
        "ij,ij->i", matmul(centred, (basis * weights) @ basis.T), centred
    )
    return (centred / np.sqrt(squares)[:, None]).astype(np.float32)


def interpolated(at: FloatArray, x: FloatArray, y: FloatArray) -> FloatArray:
    """Apply `numpy.interp` row by row, but extrapolate linearly beyond the ends of `x`."""
    x, y = np.broadcast_arrays(x, y)
    # A binary search, by flat positions.
    start = x.shape[1] * np.arange(len(x))[:, None]
    last = x.shape[1] - 2
    x = np.ascontiguousarray(x)
    y = np.ascontiguousarray(y)
    k = start + np.zeros(at.shape, dtype=np.intp)
    for power in reversed(range(last.bit_length())):
        trial = np.minimum(k + 2**power, start + last)
        k = np.where(x.take(trial) <= at, trial, k)
    x0, x1, y0, y1 = (v.take(k + j) for v in (x, y) for j in (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A level stretch of x is a jump in y.
        along = np.where(x1 > x0, (at - x0) / (x1 - x0), np.where(at < x0, -1e9, 1e9))
        return y0 + along * (y1 - y0)


@dataclass(frozen=True)
class Marginals:
    """The marginal distributions of some quantities, one for each point.

    They are normal if `shape` is None. Otherwise it has a row for each point, with the
    standardised quantiles at the normal scores `KNOTS`.

    Predictions report their `moments`, on the response's scale, and their `exceedance` of a
    threshold. Many points are computed in batches and then `joined`, and rows that have a
    more accurate marginal are `replaced` by it.
    """

    mean: FloatArray
    sd: FloatArray
    shape: Shape | None = None

    @classmethod
    def of_quantiles(cls, quantiles: FloatArray) -> Marginals:
        """Return the marginals that have these quantiles at the `KNOTS`, a row for each."""
        _, weights, basis = _rule()
        mean = quantiles @ (basis @ weights)
        centred = quantiles - mean[:, None]
        sd = np.sqrt((centred @ basis) ** 2 @ weights)
        is_point = sd[:, None] <= 1e-13 * np.abs(mean[:, None])
        shape = np.where(is_point, KNOTS, centred / np.maximum(sd[:, None], 1e-300))
        return cls(mean, sd, shape.astype(np.float32))

    @classmethod
    def joined(cls, parts: Sequence[Marginals]) -> Marginals:
        """Concatenate the parts, of which all or none must have a shape."""
        shapes = [part.shape for part in parts if part.shape is not None]
        return cls(
            np.concatenate([np.empty(0), *(part.mean for part in parts)]),
            np.concatenate([np.empty(0), *(part.sd for part in parts)]),
            np.concatenate(shapes) if shapes else None,
        )

    def take(self, rows: Rows) -> Marginals:
        shape = None if self.shape is None else self.shape[rows]
        return Marginals(self.mean[rows], self.sd[rows], shape)

    def replaced(self, rows: IntArray, others: Marginals) -> Marginals:
        """Return a copy in which these `rows` are replaced by `others`."""
        mean, sd = self.mean.copy(), self.sd.copy()
        mean[rows] = others.mean
        sd[rows] = others.sd
        shape = self.full_shape()
        shape[rows] = others.full_shape()
        return Marginals(mean, sd, shape)

    def full_shape(self) -> Shape:
        """Return a copy of the shape, or the normal distribution's if there is none."""
        shape = KNOTS if self.shape is None else self.shape
        return np.broadcast_to(shape, (len(self.mean), len(KNOTS))).astype(np.float32)

    def shifted(self, by: FloatArray) -> Marginals:
        """Return the marginals of the quantities plus `by`, such as ``X beta + offset``."""
        return Marginals(self.mean + by, self.sd, self.shape)

    def supports(
        self, nodes: int = 97
    ) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
        """Yield a quadrature rule for the marginals, a block of rows at a time.

        An item has the rows, their increasing values by row and node, and the weights.
        """
        scores, weights, basis = _rule(nodes)
        for rows in blocks(len(self.mean), nodes):
            standard = scores
            if self.shape is not None:
                standard = _made_monotone(matmul(self.shape[rows].astype(float), basis))
            yield rows, self.mean[rows, None] + self.sd[rows, None] * standard, weights

    def expect(self, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Return the mean of an elementwise function under each marginal."""
        return self.expect_by_row(lambda rows, values: function(values))

    def expect_by_row(
        self,
        function: Callable[[slice, FloatArray], FloatArray],
        beyond: float = 0.0,
        nodes: int = 97,
    ) -> FloatArray:
        """Return the mean of ``function(rows, values)`` under each marginal.

        Only those of the `nodes` whose absolute normal score is at least `beyond` count, so
        a positive `beyond` gives the tails' contribution to the mean.
        """
        means = np.empty(len(self.mean))
        is_counted = np.abs(_rule(nodes)[0]) >= beyond
        for rows, values, weights in self.supports(nodes):
            means[rows] = np.einsum(
                "ij,j->i", function(rows, values), weights * is_counted
            )
        return means

    def moments(
        self, function: Callable[[FloatArray], FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the standard deviation of an elementwise function."""
        return self.moments_by_row(lambda rows, values: function(values))

    def moments_by_row(
        self, function: Callable[[slice, FloatArray], FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the standard deviation of ``function(rows, values)``."""
        mean, variance = np.empty((2, len(self.mean)))
        for rows, values, weights in self.supports():
            values = function(rows, values)
            mean[rows] = np.einsum("ij,j->i", values, weights)
            variance[rows] = np.einsum(
                "ij,j->i", (values - mean[rows, None]) ** 2, weights
            )
        return mean, np.sqrt(variance)

    def at_scores(self, scores: FloatArray) -> FloatArray:
        """Return the quantiles at probabilities ``Phi(scores)``, a row for each point."""
        if self.shape is None:
            return self.mean[:, None] + self.sd[:, None] * scores
        quantiles = np.empty(scores.shape)
        for rows, values, _ in self.supports():
            quantiles[rows] = interpolated(scores[rows], _rule()[0], values)
        return quantiles

    def scores_of(self, values: FloatArray) -> FloatArray:
        """Return the normal scores ``Phi^-1(F(values))``, with a row for each point."""
        scores = np.empty(values.shape)
        for rows, support, _ in self.supports():
            scores[rows] = interpolated(values[rows], support, _rule()[0])
        return scores

    def quantile(self, q: float) -> FloatArray:
        """Return each marginal's quantile at the probability `q`.

        It agrees with `at_scores`, but evaluates only the nodes between the median and `q`.
        """
        score = special.ndtri(q)
        scores, _, basis = _rule()
        if self.shape is None or abs(score) >= _LARGEST_SCORE:
            return self.at_scores(np.full((len(self.mean), 1), score))[:, 0]
        side = 1 if score > 0 else -1
        middle = len(scores) // 2
        steps, along = divmod(abs(score) / (scores[1] - scores[0]), 1)
        used_basis = basis[:, middle::side][:, : int(steps) + 2].T.copy()
        quantiles = self.mean.copy()
        for rows in blocks(len(quantiles), len(KNOTS)):
            values = side * matmul(used_basis, self.shape[rows].T.astype(float))
            inner = values[:-1].max(axis=0)
            standard = inner + along * np.maximum(values[-1] - inner, 0.0)
            quantiles[rows] += side * self.sd[rows] * standard
        return quantiles

    def skew_and_kurtosis(self) -> tuple[FloatArray, FloatArray]:
        """Return each marginal's skewness and excess kurtosis.

        Those of the units are carried to new points, to give the marginals there a shape.
        """
        standard = Marginals(
            np.zeros_like(self.mean), np.ones_like(self.sd), self.shape
        )
        skew = standard.expect(lambda u: u * u * u)
        kurtosis = standard.expect(lambda u: (u * u) ** 2) - 3
        return skew, kurtosis

    def exceedance(self, threshold: FloatArray) -> FloatArray:
        """Return the probability that each quantity exceeds its `threshold`."""
        above = special.ndtr(-self.scores_of(threshold[:, None])[:, 0])
        return np.where(np.isnan(threshold), np.nan, above)


def _made_monotone(values: FloatArray) -> FloatArray:
    """Make each row non-decreasing, in place, by levelling it outward from the median."""
    middle = values.shape[1] // 2
    rows = (values[:, 1:] < values[:, :-1]).any(axis=1)
    values[rows, middle:] = np.maximum.accumulate(values[rows, middle:], axis=1)
    values[rows, middle::-1] = np.minimum.accumulate(values[rows, middle::-1], axis=1)
    return values
