"""What the R² measures and the diagnostics need to know of a fitted model."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from statsmodels.genmod.families import Family

from ..arrays import FloatArray, IntArray, Observations

#: Takes row numbers and values of their means, a row of values each.
Loss = Callable[[IntArray, FloatArray], FloatArray]


@dataclass(frozen=True)
class Noise:
    """The Monte Carlo error of a posterior expectation, from its two sources."""

    #: Its value in each independent part of the posterior sample.
    replicates: FloatArray
    #: The variance that it inherits from the estimates.
    inherited: float


class Fit(ABC):
    """A fitted model as arrays."""

    obs: Observations
    #: With any estimated parameter of the variance function in place.
    family: Family
    converged: bool

    @property
    @abstractmethod
    def mu(self) -> FloatArray:
        """The fitted means, latent effects included."""

    @abstractmethod
    def refit(self, obs: Observations) -> Fit:
        """Fit the same kind of model to the same rows, with another design or offset."""

    @abstractmethod
    def without_effects(self) -> Fit:
        """The plain GLM with the same covariates."""

    def expected_total(self, loss: Loss) -> float:
        """The sum of a loss over the rows, averaged over any latent effects."""
        return float(loss(np.arange(len(self.obs)), self.mu[:, None]).sum())

    def total_noise(self, loss: Loss) -> Noise | None:
        """The Monte Carlo error of `expected_total`, if it has any."""
        return None

    @cached_property
    def _reduced_fits(self) -> dict[bytes, Fit]:
        return {}

    def reduced(self, exog: FloatArray) -> Fit:
        """The fit with another design, remembered."""
        if np.array_equal(exog, self.obs.exog):
            return self
        key = fingerprint(exog)
        if key not in self._reduced_fits:
            self._reduced_fits[key] = self.refit(self.obs.with_exog(exog))
        return self._reduced_fits[key]

    def intercept_only(self) -> Fit:
        return self.reduced(np.ones((len(self.obs), 1)))

    def null(self) -> Fit:
        """The GLM with an intercept alone; it keeps the offset and the weights."""
        return self.without_effects().intercept_only()


def fingerprint(exog: FloatArray) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(exog).tobytes()).digest()
