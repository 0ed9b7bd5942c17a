"""Zhang's R², and Giorgi's (2018) extensions of it to latent effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._util.arrays import FloatArray
from .._util.design import independent_columns
from ..fitted.base import Fit, Loss
from .distance import named_distance

# The outer 0.4% or so of each row's posterior, as a normal score.
_TAILS = 3.0
# Tails that add less than this to an R² do no harm, whatever their share.
_HARMLESS = 0.05


@dataclass(frozen=True)
class Convention:
    """How variation is measured; see `zhang_r2` for the meanings."""

    level: str = "group"
    distance: str = "arc"

    def by_trial(self, fit: Fit) -> bool:
        return self.level == "trial" and fit.family.has_trials

    def loss(self, fit: Fit) -> Loss:
        y, weights = fit.obs.y[:, None], fit.obs.total_weights[:, None]
        between = named_distance(self.distance, fit.family.yardstick)

        def by_group(rows: slice, mu: FloatArray) -> FloatArray:
            return weights[rows] * between(y[rows], mu)

        def by_trial(rows: slice, mu: FloatArray) -> FloatArray:
            successes = y[rows] * between(np.ones(1), mu)
            return weights[rows] * (
                successes + (1 - y[rows]) * between(np.zeros(1), mu)
            )

        return by_trial if self.by_trial(fit) else by_group

    def residual_df(self, fit: Fit) -> float:
        obs = fit.obs
        counted = obs.total_weights if self.by_trial(fit) else obs.frequency
        used = obs.total_weights > 0
        return float(counted[used].sum()) - len(independent_columns(obs.exog[used]))


@dataclass(frozen=True)
class Explained:
    """The share of the variation that `reduced` leaves and `full` does not.

    Giorgi's (1), (3) and (5) differ only in the two fits. Both are measured with the
    variance function of the full one.
    """

    full: Fit
    reduced: Fit
    convention: Convention = Convention()
    adjusted: bool = False

    @cached_property
    def _totals(self) -> tuple[float, float]:
        loss = self.convention.loss(self.full)
        before = self.reduced.expected_total(loss)
        if before <= 0:
            raise ValueError(
                "R² is undefined: the reduced model already fits every row."
            )
        return self.full.expected_total(loss), before

    @cached_property
    def is_ruled_by_tails(self) -> bool:
        """Whether most of either sum comes from the far tails of the posterior.

        The figure then describes values that the data all but exclude.
        """
        if self.full is self.reduced:
            return False
        loss, (left, before) = self.convention.loss(self.full), self._totals
        in_left, in_before = (
            f.tail_total(loss, _TAILS) for f in (self.full, self.reduced)
        )
        return not (in_left <= max(left / 2, _HARMLESS * before) < np.inf) or not (
            in_before <= before / 2 < np.inf
        )

    def by_deviance(self) -> Explained:
        return replace(self, convention=replace(self.convention, distance="deviance"))

    @property
    def value(self) -> float:
        """NaN where it `is_ruled_by_tails`."""
        if self.full is self.reduced:
            return 0.0
        if self.is_ruled_by_tails:
            return np.nan
        left, before = self._totals
        if self.adjusted:
            df = self.convention.residual_df(self.full)
            if df <= 0:
                raise ValueError("Adjusted R² needs more rows than coefficients.")
            left *= self.convention.residual_df(self.reduced) / df
        return 1 - left / before

    @cached_property
    def mc_error(self) -> float:
        if self.full is self.reduced:
            return 0.0
        if self.is_ruled_by_tails:
            return np.nan
        loss = self.convention.loss(self.full)
        # On the log scale; replicates are paired, as they may share random numbers.
        inherited, logs = 0.0, np.zeros(1)
        fits = self.full, self.reduced
        for sign, fit, total in zip((1, -1), fits, self._totals, strict=True):
            if noise := fit.total_noise(loss):
                logs = logs + sign * np.log(noise.replicates)
                inherited += noise.inherited / total**2
        sampled = logs.var(ddof=1) / len(logs) if len(logs) > 1 else 0.0
        return float((1 - self.value) * np.sqrt(sampled + inherited))
