"""The mean of the response over effects that are left out, such as a nugget."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._util.arrays import FloatArray
from .base import Family


@dataclass(frozen=True)
class Averaging:
    """Takes a linear predictor to the one that gives its mean over normal effects."""

    family: Family
    variance: float

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray]:
        """By the trapezoidal rule, wherever a probability differs from 0 and from 1."""
        sd = np.sqrt(self.variance)
        scores = np.arange(-10, 10, 0.3 / max(sd, 1.0))
        weights = np.exp(-0.5 * scores**2)
        eta, mean = np.linspace(-30, 30, 6001) * np.hypot(1, sd / 3), np.zeros(6001)
        for score, weight in zip(scores, weights / weights.sum(), strict=True):
            mean += weight * self.family.mean(eta + sd * score)
        inside = (mean > 1e-20) & (mean < 1 - 1e-12)
        return eta[inside], self.family.eta_of(mean[inside])

    def _shift(self, values: FloatArray, column: int) -> FloatArray | float:
        """At linear predictors before (column 0) or after (column 1) the averaging."""
        if not self.variance or self.family.is_linear:
            return 0.0
        if self.family.link_name == "log":
            return self.variance / 2
        before, after = self._table
        return np.interp(values, self._table[column], after - before)

    def forward(self, eta: FloatArray) -> FloatArray:
        return eta + self._shift(eta, 0)

    def backward(self, averaged: FloatArray) -> FloatArray:
        return averaged - self._shift(averaged, 1)

    def mean(self, eta: FloatArray) -> FloatArray:
        return self.family.mean(self.forward(eta))
