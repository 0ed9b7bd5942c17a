"""The parameters of a model other than its coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from scipy import special

from .arrays import FloatArray
from .priors import NormalPrior, TailPrior

_STEP = 1e-5


@dataclass(frozen=True)
class Transform:
    """Between a natural value and the unbounded one, ``prefix + name``, that is estimated."""

    prefix: str
    #: Open at both ends.
    domain: tuple[float, float] = (-np.inf, np.inf)
    #: Between two finite ends, the logit is this many times the unbounded value.
    steepness: float = 1.0

    def unbounded(self, value: Any) -> Any:
        low, high = self.domain
        if np.isfinite(high):
            return special.logit((value - low) / (high - low)) / self.steepness
        return np.log(value - low) if np.isfinite(low) else value

    def natural(self, x: Any) -> Any:
        low, high = self.domain
        if np.isfinite(high):
            return low + (high - low) * special.expit(self.steepness * x)
        return low + np.exp(x) if np.isfinite(low) else x

    def slope(self, value: Any) -> Any:
        """Of `natural`, where it has this value."""
        low, high = self.domain
        if np.isfinite(high):
            return self.steepness * (value - low) * (high - value) / (high - low)
        return value - low if np.isfinite(low) else 1.0


LOG = Transform("log_", (0.0, np.inf))
IDENTITY = Transform("")
ATANH = Transform("atanh_", (-1.0, 1.0), 2.0)


class Role(Enum):
    #: Of a latent term, which is proportional to its variances taken together.
    VARIANCE = "variance"
    #: A distance or a time over which a term is correlated. The search scans these.
    RANGE = "range"
    #: A family's own variance. The plain GLM's has the latent variance in it too.
    DISPERSION = "dispersion"
    #: The variance of a smooth's bends. At zero it is a straight line, which is no fault.
    PENALTY = "penalty"
    SHAPE = "shape"
    #: Of a family's own regression. The search takes it for a standardised covariate.
    COEFFICIENT = "coefficient"


@dataclass(frozen=True)
class Parameter:
    """Values here are on the natural scale.

    Attributes
    ----------
    start, bounds
        Of the search. Those of a variance or a dispersion are taken from the data if
        they are None. A range is scanned from `start` up to `longest_start`.
    is_noise
        Whether it is a variance that a rough enough field could stand in for.
    remedy
        What to do if it cannot be told from zero.
    prior
        Its weak prior; by default one that follows from its role.
    """

    name: str
    role: Role
    transform: Transform = LOG
    start: float | None = None
    bounds: tuple[float, float] | None = None
    longest_start: float | None = None
    is_noise: bool = False
    remedy: str = ""
    prior: TailPrior | NormalPrior | None = None

    @property
    def label(self) -> str:
        """Its name in ``params``."""
        return self.transform.prefix + self.name

    def nudged(self, values: Mapping[str, float], step: float) -> dict[str, float]:
        """`values`, with this one moved on the scale that it is estimated on."""
        moved = self.transform.unbounded(values[self.name]) + step
        return {**values, self.name: float(self.transform.natural(moved))}

    def difference(
        self, function: Callable[[Any], Any], values: Mapping[str, float]
    ) -> FloatArray:
        """The derivative of a function of the values, by central differences."""
        up, down = (function(self.nudged(values, step)) for step in (_STEP, -_STEP))
        return (np.asarray(up) - np.asarray(down)) / (2 * _STEP)


@dataclass(frozen=True)
class Derived:
    """A function of some parameters that is reported with them.

    It is ``outer(inner(values))``, where `outer` rises, and the estimate of `inner` is
    about normal. An angle has a `period`.
    """

    name: str
    sources: tuple[Parameter, ...]
    inner: Callable[[Mapping[str, float]], float]
    outer: Callable[[Any], Any] = np.asarray
    period: float | None = None

    def slopes(self, values: Mapping[str, float]) -> FloatArray:
        """Of `inner`, in each of the `sources`."""
        here = self.inner(values)

        def change(at: Mapping[str, float]) -> float:
            moved = self.inner(at) - here
            return math.remainder(moved, self.period) if self.period else moved

        return np.array([each.difference(change, values) for each in self.sources])
