"""A model at given parameters: its posterior and its likelihood, each on demand."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .._util.arrays import FloatArray, Points
from .._util.progress import portion, progress_bar
from ..families.base import Family
from .approximations.approximation import Approximation
from .methods.base import Method
from .methods.registry import method_of
from .monte_carlo.sampler import ITERATIONS, Draws, Sampler
from .posterior.latent_effects import (
    EPPosterior,
    GaussianPosterior,
    Posterior,
    SampledPosterior,
)
from .posterior.leave_one_out import RowSiteApproximations
from .posterior.marginals import Marginals
from .priors.augmented import Augmented
from .problem import Problem, Tick, silent
from .search.optimize import Bounds, QuadraticApprox
from .settings import Settings, Stream


@dataclass(frozen=True)
class Evaluation:
    """A model at the parameters `x`, with its results computed on demand.

    Each result depends only on the fields, so it is repeatable.
    """

    problem: Problem
    settings: Settings
    x: FloatArray
    #: Whether the posterior is wanted for its quantiles, and not only for means.
    needs_quantiles: bool = True

    def __getstate__(self) -> dict[str, object]:
        """Drop the cached factorisations, which workers recompute faster than receive."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def params(self) -> FloatArray:
        """The user's coefficients, and then the other free parameters, unconstrained."""
        return self.problem.to_params @ self.x

    @property
    def coef(self) -> FloatArray:
        """The regression coefficients at `x`, for the user's columns of the design."""
        return self.params[: self.problem.n_coef]

    @property
    def values(self) -> dict[str, float]:
        """The parameters other than the coefficients, by name, on their natural scales."""
        return self.problem.values(self.x)

    @cached_property
    def family(self) -> Family:
        """The family at these parameters, bound to the rows of the data."""
        return self.problem.family.at(self.values).bind_observations(
            self.problem.spec.obs
        )

    @property
    def method(self) -> Method:
        """The method of inference that the settings name, which computes each result."""
        return method_of(self.problem, self.settings)

    @cached_property
    def mode(self) -> Approximation:
        """The Gaussian with the posterior's mode and its curvature there."""
        return self.method.mode(self)

    @cached_property
    def approximation(self) -> Approximation:
        """The best Gaussian approximation, which is EP's whatever the method of the fit."""
        return self.method.ep_approximation(self)

    @property
    def gaussian(self) -> Approximation:
        """The Gaussian approximation that the fit's own method uses."""
        return self.approximation if self.method.uses_ep else self.mode

    @cached_property
    def row_approximations(self) -> RowSiteApproximations:
        """EP's site approximations shared out among the rows, for leave-one-out checks."""
        return RowSiteApproximations(self.approximation)

    @cached_property
    def draws(self) -> Draws:
        """Monte Carlo draws from the exact posterior of the latent effects."""
        rng = self.settings.rng(Stream.POSTERIOR)
        # A smaller `mc_tol` takes more draws, and so does a skewed posterior, whose tails
        # matter.
        needs_tails = self.needs_quantiles and not self.approximation.tilted.is_narrow
        least = 4 if needs_tails else 1
        effort = np.clip((Settings.mc_tol / self.settings.mc_tol) ** 2, least, 8)
        with progress_bar(None) as tick:
            with portion(0.2, steps=8):  # the warm-up
                sampler = Sampler(self.approximation, rng, tick)
            length = sampler.affordable(int(effort * ITERATIONS))
            with portion(1.0, length):
                return sampler.run_until_mixed(length)

    @cached_property
    def sampled_posterior(self) -> SampledPosterior:
        """The posterior as the `draws` give it."""
        return SampledPosterior.from_draws(self.draws)

    @cached_property
    def posterior(self) -> Posterior:
        """The distribution of the latent effects, by the fit's own method."""
        return self.method.posterior(self)

    @property
    def is_sampled(self) -> bool:
        """Whether the likelihood and the posterior come from draws.

        If so, figures that are computed from them have Monte Carlo errors, and the limits
        of a profile interval are sought less precisely.
        """
        return self.method.needs_draws(self.problem)

    @property
    def _restricted(self) -> Evaluation | None:
        """The model with its coefficients integrated out, whose likelihood is REML's.

        It is None unless REML is asked for and has no closed form. The coefficients in `x`
        play no part in it.
        """
        if not (
            self.settings.reml and self.method.integrates_coefficients(self.settings)
        ):
            return None
        inner = Augmented.of(self.problem, None).problem
        settings = replace(self.settings, reml=False)
        return Evaluation(inner, settings, self.x[self.problem.n_coef :])

    def log_likelihood(self, tick: Tick = silent) -> tuple[float, float]:
        """Return the log-likelihood with all constants, and its Monte Carlo error."""
        if restricted := self._restricted:
            value, error = restricted.log_likelihood(tick)
            return value + Augmented.of(self.problem, None).reml_constant, error
        value, error = self.method.log_likelihood(self, tick)
        return value, float(np.hypot(error, self.gaussian.conditional.logdet_error / 2))

    def quadratic(self) -> QuadraticApprox:
        """Return the log-likelihood with its gradient and information at `x`."""
        infinite = np.full(self.problem.size, np.inf)
        bounds = Bounds(-infinite, infinite, self.problem.n_coef)
        if restricted := self._restricted:
            inner = restricted.quadratic()
            padding = (self.problem.n_coef, 0)  # zeros for the coefficients
            gradient = np.pad(inner.gradient, padding)
            information = np.pad(inner.information, padding)
            return QuadraticApprox(bounds, self.x, inner.value, gradient, information)
        return self.method.quadratic(self, bounds)

    def _approximation_nearby(self, move: FloatArray) -> Approximation:
        """Return the Gaussian at ``x + move``, from the site approximations found at `x`."""
        problem = self.problem
        p = problem.n_coef
        x = self.x + move
        prior = problem.prior(x) if move[p:].any() else None
        return self.approximation.reparameterized(problem.data(x), prior, move[:p])

    def points_nearby(
        self, move: FloatArray, exog: FloatArray, points: Points
    ) -> Marginals:
        """Return a rough posterior of new rows' linear predictors at ``x + move``.

        The rows have the design `exog` and lie at `points`; any offset is left out. The
        result is good for derivatives in ``x``, but not for values.
        """
        effects = GaussianPosterior(self._approximation_nearby(move)).marginals(points)
        return effects.shifted(exog @ replace(self, x=self.x + move).coef)

    def rows_nearby(self, move: FloatArray) -> Marginals:
        """Return a rough posterior of each row's linear predictor at ``x + move``.

        `move` must be small. The result is good for derivatives in ``x``, but not for values.
        """
        nearby = self._approximation_nearby(move)
        x = self.x + move
        rule = nearby.tilted.rule
        shape = (
            self.posterior.of_units.shape
            if self.approximation.tilted.is_narrow
            else EPPosterior(nearby, lambda: self.sampled_posterior).of_units.shape
        )
        return replace(self, x=x).of_rows(
            Marginals(nearby.mean + rule.mean, np.sqrt(rule.variance), shape)
        )

    def of_rows(self, units: Marginals | None = None) -> Marginals:
        """Return the posterior of each row's linear predictor.

        `units`, if given, replaces the posterior of the units' latent effects.
        """
        units = units or self.posterior.of_units
        fixed_part = self.problem.spec.obs.fixed_part(self.coef)
        return units.take(self.problem.structure.row_unit).shifted(fixed_part)

    @cached_property
    def fitted_mean(self) -> FloatArray:
        """The posterior mean of each row's expected response.

        These are the fitted values that the results report.
        """
        return self.of_rows().expect_by_row(self.family.mean_of_rows)
