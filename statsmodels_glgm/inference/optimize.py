"""Maximising a log-likelihood within bounds, where some directions may be flat."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from ..arrays import BoolArray, FloatArray
from ..errors import NumericalError

# The information below which a log variance counts as not determined by the
# data: a standard error of 10, so an interval wider than any plausible range.
_FLAT = 0.01
# The longest Newton step in a log variance.
_LONGEST_STEP = 1.0


@dataclass(frozen=True)
class Box:
    """Bounds on ``x``. The `n_coef` leading coefficients have none."""

    lower: FloatArray
    upper: FloatArray
    n_coef: int

    def clip(self, x: FloatArray) -> FloatArray:
        return np.clip(x, self.lower, self.upper)


@dataclass(frozen=True)
class Expansion:
    """A log-likelihood to second order at `x`."""

    box: Box
    x: FloatArray
    value: float
    gradient: FloatArray
    information: FloatArray

    @cached_property
    def _pinned(self) -> BoolArray:
        """Parameters pressed against a bound."""
        low = (self.x <= self.box.lower + 1e-8) & (self.gradient <= 0)
        return low | ((self.x >= self.box.upper - 1e-8) & (self.gradient >= 0))

    @property
    def runaway(self) -> BoolArray:
        """Parameters within a factor of about a hundred of their upper bound."""
        return self.x > self.box.upper - 4.5

    @cached_property
    def _profile(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The coefficients' covariance and drift, and the information left over."""
        p, information = self.box.n_coef, self.information
        values, vectors = np.linalg.eigh(information[:p, :p])
        inverse = (vectors / np.maximum(np.abs(values), 1e-300)) @ vectors.T
        drift = -inverse @ information[:p, p:]
        return inverse, drift, information[p:, p:] + information[p:, :p] @ drift

    @cached_property
    def step(self) -> FloatArray:
        """The Newton step, with curvatures made positive and at least `_FLAT`."""
        p = self.box.n_coef
        inverse, drift, information = self._profile
        gradient = self.gradient[p:] + drift.T @ self.gradient[:p]
        moving = ~self._pinned[p:]
        values, vectors = np.linalg.eigh(information[np.ix_(moving, moving)])
        along = vectors.T @ gradient[moving] / np.maximum(np.abs(values), _FLAT)
        logs = np.zeros(len(gradient))
        logs[moving] = vectors @ np.clip(along, -_LONGEST_STEP, _LONGEST_STEP)
        return np.r_[inverse @ self.gradient[:p] + drift @ logs, logs]

    @property
    def distance(self) -> float:
        """How far away the maximum is, in standard errors."""
        return float(np.sqrt(max(float(self.gradient @ self.step), 0.0)))

    @cached_property
    def determined(self) -> BoolArray:
        """Parameters that are inside their bounds and have some curvature."""
        p = self.box.n_coef
        kept = np.flatnonzero(~self._pinned[p:])
        while len(kept):
            values, vectors = np.linalg.eigh(self._profile[2][np.ix_(kept, kept)])
            if values[0] >= _FLAT:
                break
            kept = np.delete(kept, np.argmax(np.abs(vectors[:, 0])))
        return np.isin(np.arange(len(self.x)), np.r_[np.arange(p), p + kept])

    @property
    def concave_in_coefficients(self) -> bool:
        p = self.box.n_coef
        return bool((np.linalg.eigvalsh(self.information[:p, :p]) > 0).all())

    @cached_property
    def covariance(self) -> FloatArray:
        """The inverse information, with undetermined parameters held: zero there."""
        p = self.box.n_coef
        inverse, drift, information = self._profile
        kept = np.ix_(self.determined[p:], self.determined[p:])
        of_logs = np.zeros_like(information)
        of_logs[kept] = np.linalg.inv(information[kept])
        cross = drift @ of_logs
        return np.block([[inverse + cross @ drift.T, cross], [cross.T, of_logs]])


class Surface(ABC):
    """A log-likelihood that Newton's method can climb."""

    box: Box

    @abstractmethod
    def value(self, x: FloatArray) -> float:
        """The log-likelihood."""

    @abstractmethod
    def expand(self, x: FloatArray) -> Expansion:
        """The log-likelihood with its first two derivatives."""

    def value_or_worst(self, x: FloatArray) -> float:
        try:
            return self.value(x)
        except NumericalError:
            return -np.inf


class SmoothSurface(Surface):
    """A deterministic log-likelihood with an analytic gradient."""

    @abstractmethod
    def value_and_gradient(self, x: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient."""

    @abstractmethod
    def step_sizes(self, x: FloatArray) -> FloatArray:
        """A block-diagonal matrix whose columns are about a standard error long.

        It is diagonal in the variance parameters, so that bounds stay bounds.
        """

    def expand(self, x: FloatArray) -> Expansion:
        value, gradient = self.value_and_gradient(x)
        steps = 1e-2 * self.step_sizes(x)
        changes = np.zeros_like(steps)
        for j, step in enumerate(steps.T):
            changes[j] = self.value_and_gradient(x - step)[1]
            changes[j] -= self.value_and_gradient(x + step)[1]
        information = np.linalg.solve(2 * steps.T, changes)
        return Expansion(
            self.box, x, value, gradient, (information + information.T) / 2
        )


def step_sizes(coef_information: FloatArray, log_information: FloatArray) -> FloatArray:
    """Build `SmoothSurface.step_sizes` from rough measures of information."""
    values, vectors = np.linalg.eigh(coef_information)
    values = np.maximum(values, 1e-12 * values.max(initial=1e-280))
    of_logs = 1 / np.sqrt(np.maximum(log_information, 1.0))
    p, k = len(values), len(of_logs)
    sizes = np.zeros((p + k, p + k))
    sizes[:p, :p], sizes[p:, p:] = vectors / np.sqrt(values), np.diag(of_logs)
    return sizes


def climb(
    surface: SmoothSurface, start: FloatArray, maxiter: int
) -> tuple[FloatArray, float, int]:
    """Run L-BFGS-B in units of standard errors; return x, its value and the steps."""
    base = surface.value(start)
    if not len(start) or maxiter < 1:
        return start, base, 0
    box, sizes = surface.box, surface.step_sizes(start)
    scale = np.r_[np.ones(box.n_coef), sizes.diagonal()[box.n_coef :]]

    def loss(u: FloatArray) -> tuple[float, FloatArray]:
        try:
            value, gradient = surface.value_and_gradient(start + sizes @ u)
        except NumericalError:
            return 1.0, np.zeros_like(u)  # worse than the start: the search backs off
        return base - value, -sizes.T @ gradient

    found = optimize.minimize(
        loss,
        np.zeros_like(start),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(
            (box.lower - start) / scale, (box.upper - start) / scale
        ),
        options={"maxiter": maxiter, "gtol": 1e-4, "ftol": 1e-11, "maxcor": 20},
    )
    return box.clip(start + sizes @ found.x), base - found.fun, found.nit


def newton(
    surface: Surface, start: FloatArray, tolerance: float, maxiter: int
) -> tuple[Expansion, int]:
    """Take damped Newton steps until the maximum is `tolerance` errors away."""
    here = surface.expand(start)
    for iteration in range(maxiter):
        if here.distance <= tolerance:
            return here, iteration
        trials = (surface.box.clip(here.x + here.step / 2**k) for k in range(8))
        better = (x for x in trials if surface.value_or_worst(x) > here.value)
        x = next(better, None)
        if x is None:
            return here, iteration
        here = surface.expand(x)
    return here, maxiter
