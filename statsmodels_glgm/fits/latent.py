"""A model with a field or random intercepts."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from statsmodels.genmod import families

from ..arrays import FloatArray, Observations
from ..inference.estimation import Estimate, Settings, estimate
from ..inference.evaluation import Evaluation
from ..inference.posterior import Posterior
from ..inference.problem import Problem, Tick, silent
from .base import Fit, Loss, Noise
from .plain import PlainFit


class LatentFit(Fit):
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        found: Estimate,
        family: families.Family,
    ) -> None:
        self.problem, self.settings, self.found = problem, settings, found
        self.evaluation = Evaluation(problem, settings, found.x)
        self.obs, self.converged = problem.spec.obs, found.converged
        self.values = self.evaluation.values
        if "alpha" in self.values:
            family = families.NegativeBinomial(family.link, alpha=self.values["alpha"])
        self.family = family

    @classmethod
    def estimate(
        cls,
        problem: Problem,
        settings: Settings,
        family: families.Family,
        start: FloatArray | None = None,
        tick: Tick = silent,
    ) -> LatentFit:
        return cls(problem, settings, estimate(problem, settings, start, tick), family)

    @property
    def mu(self) -> FloatArray:
        return self.evaluation.fitted_mean

    @property
    def scale(self) -> float:
        return self.values.get("scale", 1.0)

    @cached_property
    def covariance(self) -> FloatArray:
        """Of the user's parameters; zero where a parameter is not determined."""
        to_params = self.problem.to_params
        return to_params @ self.found.covariance @ to_params.T

    @property
    def mc_error(self) -> FloatArray:
        to_params = self.problem.to_params
        return np.sqrt(np.abs((to_params @ self.found.noise @ to_params.T).diagonal()))

    @cached_property
    def likelihood(self) -> tuple[float, float]:
        """The log-likelihood and its Monte Carlo error."""
        return self.evaluation.log_likelihood()

    def refit(self, obs: Observations) -> LatentFit:
        problem = Problem(replace(self.problem.spec, obs=obs))
        settings = replace(self.settings, maxiter=max(self.settings.maxiter, 100))
        return LatentFit.estimate(problem, settings, self.family)

    @cached_property
    def _plain(self) -> PlainFit:
        return PlainFit.estimate(self.obs, self.family)

    def without_effects(self) -> PlainFit:
        return self._plain

    def _total(
        self, loss: Loss, evaluation: Evaluation, posterior: Posterior | None = None
    ) -> float:
        mean = self.problem.likelihood.mean
        by_row = evaluation.expect(lambda rows, eta: loss(rows, mean(eta)), posterior)
        return float(by_row.sum())

    def expected_total(self, loss: Loss) -> float:
        return self._total(loss, self.evaluation)

    def total_noise(self, loss: Loss) -> Noise | None:
        parts = self.evaluation.posterior.replicates()
        if not parts:
            return None
        # The Laplace posterior is ample for the slope of a total in the parameters.
        quick = replace(self.settings, method="laplace")
        variances, axes = np.linalg.eigh(self.found.noise)
        moves = (axes * np.sqrt(np.abs(variances))).T[variances > 0]
        totals = [
            self._total(loss, Evaluation(self.problem, quick, self.found.x + move))
            for move in (0.0, *moves)
        ]
        return Noise(
            np.array([self._total(loss, self.evaluation, part) for part in parts]),
            float(np.sum((np.array(totals[1:]) - totals[0]) ** 2)),
        )
