"""A Poisson number of gamma amounts: Tweedie's law for powers between 1 and 2.

Its density and its tails are series over that number (Dunn and Smyth 2005). Their terms
rise to one peak and fall away like a normal density. Where that is wide, every second or
thousandth term serves as well as all, by the trapezoidal rule. So a series takes a few
dozen terms at any power and dispersion.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._util.arrays import FloatArray

# Terms are taken this many standard deviations from the peak, and a few more.
_REACH, _MARGIN = 9, 8
# The stride, in standard deviations. The rule's error is exp(-2 pi**2 / this**2).
_STRIDE = 0.7


def _counts(
    peak: FloatArray, sd: FloatArray, finest: FloatArray
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """The numbers of amounts to sum over, and how many each stands for."""
    reach = _REACH * sd + _MARGIN
    # A series that is cut off at its first term is not smooth enough to stride over.
    stride = np.where(peak > reach, np.maximum(np.floor(_STRIDE * finest), 1.0), 1.0)
    first = np.maximum(np.floor(peak - reach), 1.0)
    for k in range(int(np.max((peak + reach - first) / stride, initial=0.0)) + 2):
        yield first + k * stride, stride


def log_series(
    log_z: FloatArray, shape: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The log of the sum over j of ``z**j / (j! Gamma(j shape))``.

    With those terms as weights, also the means of j and of ``j digamma(j shape)``.
    """

    def log_term(j: FloatArray) -> FloatArray:
        return j * log_z - special.gammaln(j + 1) - special.gammaln(j * shape)

    peak = np.exp(np.minimum((log_z - shape * np.log(shape)) / (1 + shape), 40.0))
    sd, below = np.sqrt(peak / (1 + shape)), np.maximum(np.floor(peak), 1.0)
    top, sums = (
        np.maximum(log_term(below), log_term(below + 1)),
        np.zeros((3, *peak.shape)),
    )
    for j, stride in _counts(peak, sd, sd):
        term = stride * np.exp(np.minimum(log_term(j) - top, 50.0))
        sums += [term, j * term, j * special.digamma(j * shape) * term]
    return top + np.log(sums[0]), sums[1] / sums[0], sums[2] / sums[0]


@dataclass(frozen=True)
class CompoundPoisson:
    """The amounts number `rate` on average, and have this `shape` and `scale`."""

    rate: FloatArray
    shape: float
    scale: FloatArray

    def _mixture(self, y: FloatArray, tail: Any) -> FloatArray:
        rate, x = np.broadcast_arrays(
            np.minimum(self.rate, 1e12), np.maximum(y, 0) / self.scale
        )
        total, sd = np.zeros(x.shape), np.sqrt(rate)
        # Each element has its own number of terms, and most have few.
        counts = np.ceil(np.log2(np.minimum(rate, 2 * _REACH**2) + 2))
        for size in np.unique(counts):
            own = counts == size
            mean, log_mean, at = (
                rate[own],
                np.log(np.maximum(rate[own], 1e-300)),
                x[own],
            )
            part = np.zeros(len(at))
            for n, stride in _counts(mean, sd[own], sd[own] / np.sqrt(1 + self.shape)):
                mass = stride * np.exp(n * log_mean - mean - special.gammaln(n + 1))
                part += mass * tail(n * self.shape, at)
            total[own] = part
        return total

    def cdf(self, y: FloatArray) -> FloatArray:
        return (y >= 0) * (np.exp(-self.rate) + self._mixture(y, special.gammainc))

    def sf(self, y: FloatArray) -> FloatArray:
        return np.where(y < 0, 1.0, self._mixture(y, special.gammaincc))

    def logpdf(self, y: FloatArray) -> FloatArray:
        """At zero, the log of its probability."""
        positive = np.where(y > 0, y, 1.0)
        log_z = np.log(self.rate) + self.shape * np.log(positive / self.scale)
        series = log_series(log_z, self.shape)[0] - np.log(positive) - y / self.scale
        return np.where(y > 0, series, 0.0) - self.rate

    def support(self) -> tuple[FloatArray, float]:
        return np.zeros_like(self.rate), np.inf

    def rvs(
        self, size: tuple[int, ...], random_state: np.random.Generator
    ) -> FloatArray:
        amounts = random_state.poisson(self.rate, size)
        return random_state.gamma(amounts * self.shape, self.scale)
