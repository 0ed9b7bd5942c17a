"""Prior densities of one parameter, on the scale that it is estimated on.

Most penalise complexity (Simpson et al. 2017): they are exponential in a distance from the
simplest model, at the rate which leaves some `probability` beyond a `value`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import FloatArray

# A correlation's distance has a corner at zero, where a search would stick. It is rounded
# over this much.
_CORNER = 0.2


@dataclass(frozen=True)
class TailPrior:
    value: float
    probability: float

    @property
    def _fall(self) -> float:
        return -float(np.log(self.probability))

    def log_density(self, x: FloatArray) -> FloatArray:
        raise NotImplementedError

    def key(self, name: str) -> str:
        """What a user states it by."""
        return name

    def admits(self, value: float) -> bool:
        return value > 0

    def event(self, name: str) -> str:
        return f"{self.key(name)} > {self.value:.3g}"

    def described(self, name: str) -> str:
        return f"P({self.event(name)}) = {self.probability:.3g}"


@dataclass(frozen=True)
class PowerPrior(TailPrior):
    """The distance is a `power` of the parameter: its root, for a variance.

    For a range in d dimensions that is -d/2 (Fuglstad et al. 2019), so short ones are rare.
    """

    power: float = 0.5

    def log_density(self, x: FloatArray) -> FloatArray:
        log_distance = self.power * (x - np.log(self.value)) + np.log(self._fall)
        return (
            np.log(abs(self.power))
            + log_distance
            - np.exp(np.minimum(log_distance, 100))
        )

    def event(self, name: str) -> str:
        return f"{name} {'>' if self.power > 0 else '<'} {self.value:.3g}"


@dataclass(frozen=True)
class CorrelationPrior(TailPrior):
    """The distance is the root of ``-log(1 - r**2)``, on either side of zero."""

    def log_density(self, x: FloatArray) -> FloatArray:
        size = np.maximum(np.abs(x), 1e-4)
        square = 2 * (np.logaddexp(size, -size) - np.log(2))
        rate = self._fall / np.sqrt(-np.log1p(-(self.value**2)))
        return np.log(rate / 2 * np.tanh(size) / np.sqrt(square)) - rate * np.sqrt(
            square + _CORNER**2
        )

    def admits(self, value: float) -> bool:
        return 0 < value < 1

    def event(self, name: str) -> str:
        return f"|{name}| > {self.value:.3g}"


@dataclass(frozen=True)
class RatioPrior(TailPrior):
    """Of either component of an anisotropy. The distance is the square of its log `ratio`."""

    ratio: str = ""

    def log_density(self, x: FloatArray) -> FloatArray:
        return NormalPrior(
            0.0, np.log(self.value) / np.sqrt(2 * self._fall)
        ).log_density(x)

    def key(self, name: str) -> str:
        return self.ratio

    def admits(self, value: float) -> bool:
        return value > 1


@dataclass(frozen=True)
class NormalPrior:
    mean: float
    sd: float

    def log_density(self, x: FloatArray) -> FloatArray:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - np.log(
            self.sd * np.sqrt(2 * np.pi)
        )

    def described(self, name: str) -> str:
        return f"{name} ~ N({self.mean:.3g}, {self.sd:.3g}²)"
