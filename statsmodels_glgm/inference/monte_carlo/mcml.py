"""Monte Carlo maximum likelihood (Geyer and Thompson 1992; Geyer 1994).

The latent effects are drawn at one value of the parameters, the *anchor*. Importance sampling
then estimates ``L(x) / L(anchor)`` nearby, as in `likelihood`. `maximise` lists the steps.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ..._util.arrays import FloatArray
from ..._util.progress import portion
from ..approximations import ep
from ..approximations.approximation import Approximation
from ..problem import Problem, Tick, silent
from ..search.optimize import Bounds, QuadraticApprox, newton
from ..settings import Settings
from .likelihood import MonteCarloObjective, MonteCarloQuadratic, noise_of_mean
from .mixing import Mixing
from .sampler import USUAL_FIRST_MOVES, Sampler

# A maximum has settled if the effective size of the importance weights there is still this
# share of the draws.
_SETTLED_OVERLAP = 0.9
# The search gives up after this many rounds with as many draws as can be held.
_MOST_FULL_ROUNDS = 3
# More Newton steps than this on one sample would lead too far from its anchor.
_MOST_STEPS = 5
# Noise alone can keep a maximum moving, so an unsettled sample doubles every so many rounds.
_ROUNDS_TO_DOUBLE = 4
# If a first sample leaves a larger error than this, in standard errors, it gives the
# curvature no better than EP does, and correcting EP is the quicker way.
_NOISY = 0.02
# A thinned sample keeps at least this many iterations. It is worth trying only if it is
# smaller by this factor.
_FEWEST_USED = 2
_LEAST_THINNING = 4
# For a progress bar: the usual share of the time that the first sample takes.
_SAMPLING_SHARE = 0.5


@dataclass(frozen=True)
class MonteCarloMaximum:
    """A maximum of a simulated likelihood, with its Monte Carlo error."""

    quadratic: QuadraticApprox
    #: The Monte Carlo covariance of the maximum.
    mc_cov: FloatArray
    #: The largest Monte Carlo error of the user's parameters, in standard errors.
    relative_error: float
    mixing: Mixing
    rounds: int
    #: Whether the search reached the maximum, near enough to the anchor to trust the draws.
    settled: bool


def sampler_at(
    problem: Problem, x: FloatArray, rng: np.random.Generator, tick: Tick = silent
) -> Sampler:
    """Return a sampler of the posterior at `x`, built on EP's approximation there."""
    base = ep.approximation_at(problem, x)
    # Negative site precisions might give no proper Gaussian at the other parameters where
    # the draws are reused.
    return Sampler(
        base if problem.family.is_concave else ep.with_positive_precisions(base),
        rng,
        tick,
    )


def monte_carlo_errors(
    problem: Problem, quadratic: QuadraticApprox, gradient_noise: FloatArray
) -> tuple[FloatArray, float]:
    """Return the Monte Carlo covariance of a maximum, and its largest relative error.

    The covariance is ``V G V``, where ``V`` is the inverse information and ``G`` is
    `gradient_noise`, the Monte Carlo covariance of the gradient. The relative error is the
    largest ratio of Monte Carlo error to standard error among the user's parameters.
    """
    mc_cov = quadratic.covariance @ gradient_noise @ quadratic.covariance
    to_params = problem.to_params[quadratic.determined]
    ratios = (to_params @ mc_cov @ to_params.T).diagonal() / (
        to_params @ quadratic.covariance @ to_params.T
    ).diagonal()
    return mc_cov, float(np.sqrt(ratios.max(initial=0.0)))


def sample_growth(relative_error: float, mc_tol: float) -> float:
    """Return the factor by which to multiply the draws, to bring the error to `mc_tol`.

    It has a margin of 30%, and is kept between 1.5 and 16 because the error is itself noisy.
    """
    return float(np.clip(1.3 * (relative_error / mc_tol) ** 2, 1.5, 16))


def step_tolerance(mc_tol: float) -> float:
    """Return the distance from the maximum, in standard errors, at which a search may end.

    One more Newton step is then taken unchecked, and leaves about the square of that.
    """
    return min(0.4 * float(np.sqrt(mc_tol)), 0.1)


def maximise(
    sampler: Sampler,
    bounds: Bounds,
    anchor: FloatArray,
    mc_tol: float,
    maxiter: int,
    objective: MonteCarloObjective | None = None,
) -> MonteCarloMaximum:
    """Maximise the Monte Carlo likelihood, as in Geyer (1994).

    `sampler` targets the posterior at the parameters `anchor`. `objective` is the likelihood
    from a first sample, if one has been drawn.

    1. Take Newton steps on the likelihood that the draws give.
    2. If the maximum is too far from the anchor for those draws, move the anchor to it,
       draw afresh, and go back to 1.
    3. If its Monte Carlo error is above `mc_tol` standard errors, add draws, and go back
       to 1.

    The search gives up after `maxiter` rounds, or when no more draws can be held.
    """
    problem = sampler.approximation.data.problem
    rng = sampler.rng
    tick = sampler.tick
    if objective is None:
        draws = sampler.run_until_mixed(sampler.first_length)
        objective = MonteCarloObjective(draws, anchor, tick)
    tolerance = step_tolerance(mc_tol)
    x = anchor
    full_rounds = 0
    for rounds in itertools.count(1):
        quadratic, _ = newton(
            objective, bounds, x, tolerance, min(maxiter, _MOST_STEPS)
        )
        assert isinstance(quadratic, MonteCarloQuadratic)
        x = quadratic.x
        draws = objective.draws
        mc_cov, relative_error = monte_carlo_errors(
            problem, quadratic, quadratic.gradient_noise
        )
        settled = (
            quadratic.distance <= tolerance and quadratic.overlap >= _SETTLED_OVERLAP
        )
        is_full = draws.iterations >= draws.most_iterations
        full_rounds += is_full
        is_done = settled and (relative_error <= mc_tol or is_full)
        if is_done or rounds >= maxiter or full_rounds == _MOST_FULL_ROUNDS:
            break
        if settled:
            wanted = int(sample_growth(relative_error, mc_tol) * draws.iterations)
            more = min(wanted, draws.most_iterations) - draws.iterations
            draws = draws.joined(sampler.run(more))
        else:
            wanted = draws.iterations * (2 if rounds % _ROUNDS_TO_DOUBLE == 0 else 1)
            anchor = x
            sampler = sampler_at(problem, x, rng, tick)
            wanted = min(max(wanted, sampler.first_length), draws.most_iterations)
            draws = sampler.run_until_mixed(wanted)
        objective = MonteCarloObjective(draws, anchor, tick)
    return MonteCarloMaximum(
        quadratic, mc_cov, relative_error, draws.mixing(), rounds, settled
    )


def maximise_unless_noisy(
    base: Approximation,
    anchor: QuadraticApprox,
    settings: Settings,
    rng: np.random.Generator,
    tick: Tick,
) -> MonteCarloMaximum | None:
    """Maximise the Monte Carlo likelihood, or return None if a first sample is too noisy.

    `anchor` is the quadratic approximation at EP's maximum, and `base` its Gaussian there.

    In a large survey each draw says so much that the chains are run for the sake of their
    diagnostics. The likelihood then uses only a few of the draws, if their Monte Carlo error
    is far below the tolerance.
    """
    problem = base.data.problem
    mc_tol = settings.mc_tol

    def error_of(objective: MonteCarloObjective) -> float:
        """Return the Monte Carlo error of the maximum, in standard errors."""
        gradient_noise = noise_of_mean(objective.chain_gradients())
        return monte_carlo_errors(problem, anchor, gradient_noise)[1]

    with portion(_SAMPLING_SHARE, USUAL_FIRST_MOVES):
        sampler = Sampler(base, rng, tick)
        draws = sampler.run_until_mixed(sampler.first_length)
    step = draws.iterations // max(sampler.budget, _FEWEST_USED)
    first = None
    # A gradient takes two evaluations for each entry of theta, and the curvature the rest.
    k = len(problem.names)
    with portion((2 * k + 1) / (k * k + k + 2), 2 * k + 1):
        if step >= _LEAST_THINNING:
            first = MonteCarloObjective(draws.thinned(step), anchor.x, tick)
            if error_of(first) > _NOISY * np.sqrt(step):  # so all would be too noisy
                return None
        if first is None or error_of(first) > min(mc_tol, _NOISY) / 2:
            first = MonteCarloObjective(draws, anchor.x, tick)
        del draws  # frees any that are not used
        if error_of(first) > _NOISY:
            return None
    with portion(1.0, k * k - k + 1):
        return maximise(
            sampler, anchor.bounds, anchor.x, mc_tol, settings.maxiter, first
        )
