"""Inference by Monte Carlo maximum likelihood (MCML)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._util.arrays import FloatArray
from ..._util.progress import portion
from ..approximations import ep
from ..approximations.approximation import Approximation
from ..estimate import Estimate, with_caps
from ..monte_carlo import bridge_sampling, mcml, path_sampling
from ..monte_carlo.corrected_ep import CorrectedEP
from ..monte_carlo.likelihood import MonteCarloObjective
from ..monte_carlo.sampler import ITERATIONS
from ..posterior.latent_effects import Posterior
from ..problem import Problem, Tick
from ..search.optimize import Bounds, QuadraticApprox
from ..search.start import Search
from ..settings import Settings, Stream
from .base import Method, converged_ep
from .expectation_propagation import ExpectationPropagation, gain_over_glm, search_ep

if TYPE_CHECKING:
    from ..evaluation import Evaluation

# A posterior is nearly Gaussian if no unit has a larger standard deviation on the link scale.
_LARGEST_NEARLY_GAUSSIAN_SD = 1.2
# For a progress bar: the usual share of the time that the search of EP's likelihood takes.
_EP_SHARE = 0.5


class MonteCarloML(ExpectationPropagation):
    """EP's likelihood is corrected to the exact one with draws from the posterior.

    Where the units are independent EP is exact already, and its answers are used.

    As a `Method`, it finds the estimates, and gives the likelihood and the posterior at any
    parameters. The argument `at` is the model at those parameters, and caches the results.
    """

    name = "mcml"
    title = short_title = "MCML"
    is_monte_carlo = True

    @property
    def deterministic(self) -> Method:
        """EP, which replaces this method in pilot fits and bootstrap refits."""
        return ExpectationPropagation()

    def needs_draws(self, problem: Problem) -> bool:
        """Return True unless the units are independent, where EP's quadrature is exact.

        If True, the likelihood and the posterior are sampled, and have Monte Carlo errors.
        """
        return not problem.structure.is_independent

    def maximize(
        self,
        problem: Problem,
        settings: Settings,
        search: Search,
        start: FloatArray | None,
        tick: Tick,
    ) -> Estimate:
        """Find EP's maximum, and move from there to the exact one by simulation."""
        if problem.structure.is_independent and problem.family.is_concave:
            return super().maximize(problem, settings, search, start, tick)
        with portion(_EP_SHARE, search.usual_steps(start, is_final=False)):
            objective, optimum, _ = search_ep(
                problem, settings, search, start, tick, is_final=False
            )
        with portion(1.0, ITERATIONS):
            maximum, maximiser = _exact_maximum(
                objective, optimum.maximum, settings, tick
            )
        found = _as_estimate(
            maximum, optimum.maximum.bounds, settings, gain_over_glm(optimum, search)
        )
        return with_caps(found, problem, optimum).with_route(maximiser=maximiser)

    def ep_approximation(self, at: Evaluation) -> Approximation:
        """Run EP less closely than it would be alone, since the draws correct it.

        The result is the Gaussian approximation that residuals and influence use.
        """
        return converged_ep(at, ep.CLOSE)

    def posterior(self, at: Evaluation) -> Posterior:
        """Return the latent effects' posterior from the draws, or EP's if that is exact."""
        return at.sampled_posterior if at.is_sampled else super().posterior(at)

    def log_likelihood(self, at: Evaluation, tick: Tick) -> tuple[float, float]:
        """Return the log-likelihood with all its constants, and its Monte Carlo error.

        It is by bridge sampling if the posterior is small and nearly Gaussian, and otherwise
        by path sampling. Independent units need neither, and take EP's value.
        """
        if not at.is_sampled:
            return super().log_likelihood(at, tick)
        rng = at.settings.rng(Stream.LIKELIHOOD)
        is_small = len(at.approximation.mean) <= at.problem.tuning.most_bridged_units
        if is_small and at.approximation.tilted.is_narrow:
            return bridge_sampling.log_likelihood(at.draws, rng, tick)
        return path_sampling.log_likelihood(at.draws, rng, tick)

    def quadratic(self, at: Evaluation, bounds: Bounds) -> QuadraticApprox:
        """Return the Monte Carlo likelihood's gradient and information, from draws at `at`.

        Its value is relative to that point. Independent units take all three from EP. The
        model's ``score`` and ``hessian`` come from these.
        """
        if not at.is_sampled:
            return super().quadratic(at, bounds)
        return MonteCarloObjective(at.draws, at.x).quadratic_at(at.x, bounds)


def _exact_maximum(
    objective: ep.EPObjective,
    ep_maximum: QuadraticApprox,
    settings: Settings,
    tick: Tick,
) -> tuple[mcml.MonteCarloMaximum, str]:
    """Go on from EP's maximum by the first of three ways that succeeds, and name that way.

    1. If the posterior is nearly Gaussian, maximise the Monte Carlo likelihood of Geyer
       and Thompson (1992), which gives the exact curvature too. Give up if a first sample
       shows that this would need too many draws.
    2. Maximise EP's likelihood plus a simulated correction, which needs far fewer draws
       for a wide posterior.
    3. If EP does not converge, maximise the Monte Carlo likelihood whatever it costs.
    """
    problem = objective.problem
    bounds = ep_maximum.bounds
    rng = settings.rng(Stream.FIT)
    y = objective.rescaling.to_y(ep_maximum.x)
    tilted = objective.approximation(y).tilted
    has_units = problem.family.link_name == "identity"
    largest_sd = np.max(tilted.sd / (tilted.data.curvature_width if has_units else 1.0))
    is_nearly_gaussian = (
        largest_sd < _LARGEST_NEARLY_GAUSSIAN_SD and problem.family.is_concave
    )
    found = None
    if is_nearly_gaussian and problem.n_coef:
        found = mcml.maximise_unless_noisy(
            objective.approximation(y), ep_maximum, settings, rng, tick
        )
    maximiser = "Monte Carlo likelihood"
    if found is None and not objective.has_failed:
        corrected = CorrectedEP(objective, bounds, rng, settings.mc_tol, tick)
        found = corrected.maximise(y, settings.maxiter)
        maximiser = "corrected EP"
    if found is None or (objective.has_failed and not found.settled):
        sampler = mcml.sampler_at(problem, ep_maximum.x, rng, tick)
        found = mcml.maximise(
            sampler, bounds, ep_maximum.x, settings.mc_tol, settings.maxiter
        )
        maximiser = "Monte Carlo likelihood, as EP failed"
    return found, maximiser


def _as_estimate(
    maximum: mcml.MonteCarloMaximum, bounds: Bounds, settings: Settings, gain: float
) -> Estimate:
    """Take a last Newton step if the search converged, and add the Monte Carlo errors."""
    quadratic = maximum.quadratic
    converged = maximum.settled and quadratic.concave_in_coefficients
    x = quadratic.x
    if converged and settings.maxiter:
        x = bounds.clip(x + quadratic.step)
    return Estimate(
        x,
        quadratic.covariance,
        quadratic.determined,
        quadratic.at_upper_bound & (bounds.lower < bounds.upper),
        converged and maximum.relative_error <= settings.mc_tol,
        maximum.rounds,
        gain,
        maximum.mc_cov,
        maximum.relative_error,
        maximum.mixing,
    )
