"""Whether Vecchia's approximation has enough neighbours, by trying it with more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._util.arrays import FloatArray
from ..._util.errors import NumericalError
from ..._util.memory import TooLargeError
from ..._util.progress import note_progress
from ..approximations import laplace
from ..problem import Problem, Tick, silent

# The largest acceptable values of `NeighborEffect.estimates` and `NeighborEffect.effects`.
_MOST_IN_ESTIMATES = 0.5
_MOST_IN_EFFECTS = 0.2
# A fit that has too few neighbours tries for this share of those limits.
_AIM = 0.7


@dataclass(frozen=True)
class NeighborEffect:
    """The change in a fit if Vecchia's approximation used `tried` neighbours.

    `estimates` is the largest change in a parameter, in standard errors. `effects` is the
    root mean square change in the units' effects, in posterior standard deviations.
    """

    tried: int
    estimates: float
    effects: float

    @property
    def is_small(self) -> bool:
        """Whether both changes are within their limits, so that the fit's check passes."""
        return self.estimates <= _MOST_IN_ESTIMATES and self.effects <= _MOST_IN_EFFECTS

    def enough(self, used: int) -> int:
        """Return a number of neighbours that should pass, if `used` of them have not.

        The changes fall about as the inverse square of that number. It grows by a half or is
        doubled, so that related models tend to end with the same number, and can be compared.
        """
        excess = max(
            self.estimates / _MOST_IN_ESTIMATES, self.effects / _MOST_IN_EFFECTS
        )
        growth = 1.5 if excess / 1.5**2 <= _AIM else 2
        return round(growth * used)


def neighbor_effect(
    problem: Problem, x: FloatArray, covariance: FloatArray, tick: Tick = silent
) -> NeighborEffect | None:
    """Estimate how far more neighbours would move the estimates `x` and the latent effects.

    The estimates move by one Newton step: their `covariance` times the change in the
    gradient. Laplace's gradient is used, whatever the fit's method. Return None if the latent
    covariance is exact, or if the model with more neighbours cannot be computed.
    """
    neighbors = problem.spec.neighbors
    sites = problem.structure.most_nodes
    if neighbors is None or neighbors >= sites - 1:
        return None
    can_double = sites * neighbors**2 <= problem.tuning.most_pairs_for_doubling
    more = neighbors if can_double else (neighbors + 1) // 2
    tried = min(neighbors + more, sites - 1)

    note_progress("checking the neighbors")

    def measured(
        model: Problem, guess: FloatArray | None, slack: float
    ) -> tuple[FloatArray, ...]:
        """Return Laplace's gradient, and the mode and the variances of the effects."""
        mode = laplace.find_mode(model.data(x), model.prior(x), guess, 1e-8, slack)
        tick("checking the neighbors")
        return laplace.gradient(mode), mode.mean, mode.conditional.variance

    slope, mean, variance = measured(problem, problem.warm_start, 0.0)
    try:
        finer = Problem(replace(problem.spec, neighbors=tried), problem.structure)
        finer_slope, finer_mean, _ = measured(finer, mean, np.inf)
    except (TooLargeError, NumericalError):
        return None
    step = covariance @ (finer_slope - slope)
    effects = float(np.sqrt(np.mean((finer_mean - mean) ** 2 / variance)))
    return NeighborEffect(tried, problem.in_standard_errors(step, covariance), effects)
