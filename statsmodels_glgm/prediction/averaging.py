"""The mean of the response over effects that are left out, such as a nugget."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import FloatArray
from ..likelihoods import Binomial, Gaussian, Likelihood


@dataclass(frozen=True)
class Averaging:
    """Takes a linear predictor to the one that gives its mean over normal effects."""

    likelihood: Likelihood
    variance: float

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray]:
        """By the trapezoidal rule, wherever a probability differs from 0 and from 1."""
        sd = np.sqrt(self.variance)
        scores = np.arange(-10, 10, 0.3 / max(sd, 1.0))
        weights = np.exp(-0.5 * scores**2)
        eta, mean = np.linspace(-30, 30, 6001) * np.hypot(1, sd / 3), np.zeros(6001)
        for score, weight in zip(scores, weights / weights.sum(), strict=True):
            mean += weight * self.likelihood.mean(eta + sd * score)
        inside = (mean > 1e-20) & (mean < 1 - 1e-12)
        return eta[inside], self.likelihood.link(mean[inside])

    def _shift(self, values: FloatArray, column: int) -> FloatArray | float:
        """At linear predictors before (column 0) or after (column 1) the averaging."""
        if not self.variance or isinstance(self.likelihood, Gaussian):
            return 0.0
        if not isinstance(self.likelihood, Binomial):
            return self.variance / 2  # the log link
        before, after = self._table
        return np.interp(values, self._table[column], after - before)

    def forward(self, eta: FloatArray) -> FloatArray:
        return eta + self._shift(eta, 0)

    def backward(self, averaged: FloatArray) -> FloatArray:
        return averaged - self._shift(averaged, 1)

    def mean(self, eta: FloatArray) -> FloatArray:
        return self.likelihood.mean(self.forward(eta))
