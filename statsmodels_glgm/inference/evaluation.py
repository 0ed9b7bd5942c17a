"""A model at given parameters: its posterior and its likelihood, each on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import FloatArray, IntArray, blocks
from . import evidence, gaussian, laplace, mcml
from .approximation import Approximation
from .estimation import Settings, Stream
from .mc_likelihood import MonteCarloSurface
from .optimize import Box, Expansion
from .posterior import GaussianPosterior, Posterior, SampledPosterior
from .problem import Problem, Tick, silent
from .sampler import Draws

#: Takes row numbers and values of their linear predictors, a row of values each.
RowFunction = Callable[[IntArray, FloatArray], FloatArray]


@dataclass(frozen=True)
class Evaluation:
    """Everything here is a function of these three, so it is repeatable."""

    problem: Problem
    settings: Settings
    x: FloatArray

    def __getstate__(self) -> dict[str, object]:
        """Workers recompute the large factorisations sooner than receive them."""
        return {"problem": self.problem, "settings": self.settings, "x": self.x}

    @property
    def params(self) -> FloatArray:
        return self.problem.to_params @ self.x

    @property
    def coef(self) -> FloatArray:
        return self.params[: self.problem.n_coef]

    @property
    def values(self) -> dict[str, float]:
        return self.problem.values(self.x)

    @cached_property
    def fixed_part(self) -> FloatArray:
        obs = self.problem.spec.obs
        return obs.offset + obs.exog @ self.coef

    @cached_property
    def mode(self) -> Approximation:
        if self.settings.method == "exact":
            return gaussian.exact_posterior(self.problem, self.x)
        return laplace.find_mode(self.problem.data(self.x), self.problem.prior(self.x))

    @cached_property
    def draws(self) -> Draws:
        rng = self.settings.rng(Stream.POSTERIOR)
        return mcml.sampler_at(self.problem, self.x, rng).run_until_mixed()

    @cached_property
    def posterior(self) -> Posterior:
        if self.settings.method != "mcml":
            return GaussianPosterior(self.mode)
        rng = self.settings.rng(Stream.POSTERIOR)
        return SampledPosterior.from_draws(self.draws, rng)

    def log_likelihood(self, tick: Tick = silent) -> tuple[float, float]:
        """Return the log-likelihood with all constants, and its Monte Carlo error."""
        if self.settings.method == "mcml":
            rng = self.settings.rng(Stream.LIKELIHOOD)
            return evidence.log_likelihood(self.draws, rng, tick)
        value = self.mode.log_normaliser
        if self.settings.reml:
            value += gaussian.restricted_term(self.mode)
        return value, 0.0

    def expansion(self) -> Expansion:
        """The first two derivatives of the log-likelihood."""
        far = np.full(self.problem.size, np.inf)
        box = Box(-far, far, self.problem.n_coef)
        if self.settings.method == "mcml":
            return MonteCarloSurface(self.draws, self.x, box).expand(self.x)
        kind = (
            gaussian.RestrictedSurface if self.settings.reml else laplace.LaplaceSurface
        )
        return kind(self.problem, box).expand(self.x)

    def _supports(
        self, posterior: Posterior
    ) -> Iterator[tuple[IntArray, FloatArray, FloatArray]]:
        structure = self.problem.structure
        order = np.argsort(structure.row_unit, kind="stable")
        unit = structure.row_unit[order]
        for units in blocks(structure.n_units, 1, cells=2048):
            marginals = posterior.marginals(structure.units.take(units))
            rows = order[slice(*np.searchsorted(unit, [units.start, units.stop]))]
            for part in blocks(len(rows), marginals.support(slice(0))[0].shape[1]):
                at = rows[part]
                f, weights = marginals.support(structure.row_unit[at] - units.start)
                yield at, self.fixed_part[at, None] + f, weights

    def expect(
        self, function: RowFunction, posterior: Posterior | None = None
    ) -> FloatArray:
        """The posterior mean of a function of each row's linear predictor."""
        means = np.empty(len(self.fixed_part))
        for rows, eta, weights in self._supports(posterior or self.posterior):
            means[rows] = np.einsum("ij,j->i", function(rows, eta), weights)
        return means

    @cached_property
    def fitted_mean(self) -> FloatArray:
        return self.expect(lambda rows, eta: self.problem.likelihood.mean(eta))

    @property
    def fitted_sd(self) -> FloatArray:
        mean, centre = self.problem.likelihood.mean, self.fitted_mean[:, None]
        return np.sqrt(self.expect(lambda rows, eta: (mean(eta) - centre[rows]) ** 2))
