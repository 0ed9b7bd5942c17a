"""Monte Carlo maximum likelihood: sample, maximise, re-anchor, sample more."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray
from . import ep
from .mc_likelihood import MonteCarloExpansion, MonteCarloSurface, noise_of_mean
from .mixing import Mixing
from .optimize import Box, Expansion, newton
from .problem import Problem, Tick, silent
from .sampler import ITERATIONS, Sampler

# A maximum has settled if the anchor's draws are still this effective there.
_SETTLED_OVERLAP = 0.9
# With as many draws as can be held, a maximum that keeps moving is given up.
_MOST_FULL_ROUNDS = 3
# If a first sample leaves a larger error than this, in standard errors, it gives the
# curvature no better than EP does, and correcting EP is the quicker way.
_NOISY = 0.02


@dataclass(frozen=True)
class MonteCarloMaximum:
    expansion: Expansion
    #: The Monte Carlo covariance of the maximum.
    noise: FloatArray
    #: The largest Monte Carlo error of the user's parameters, in standard errors.
    relative_error: float
    mixing: Mixing
    rounds: int
    settled: bool


def sampler_at(
    problem: Problem, x: FloatArray, rng: np.random.Generator, tick: Tick = silent
) -> Sampler:
    return Sampler(ep.approximation_at(problem, x), rng, tick)


def errors(
    problem: Problem, top: Expansion, gradient_noise: FloatArray
) -> tuple[FloatArray, float]:
    noise = top.covariance @ gradient_noise @ top.covariance
    known = problem.to_params[top.determined]
    ratios = (known @ noise @ known.T).diagonal() / (
        known @ top.covariance @ known.T
    ).diagonal()
    return noise, float(np.sqrt(ratios.max(initial=0.0)))


def growth(relative: float, mc_tol: float) -> float:
    return float(np.clip(1.3 * (relative / mc_tol) ** 2, 1.5, 16))


def step_tolerance(mc_tol: float) -> float:
    """The last Newton step is not checked, and leaves about the square of this."""
    return min(0.4 * float(np.sqrt(mc_tol)), 0.1)


def _first_sample(sampler: Sampler, box: Box, anchor: FloatArray) -> MonteCarloSurface:
    draws = sampler.run_until_mixed(sampler.affordable(ITERATIONS // 2))
    return MonteCarloSurface(draws, anchor, box, sampler.tick)


def maximise(
    sampler: Sampler,
    box: Box,
    anchor: FloatArray,
    mc_tol: float,
    maxiter: int,
    surface: MonteCarloSurface | None = None,
) -> MonteCarloMaximum:
    """By the Monte Carlo likelihood alone. `sampler` targets the posterior at `anchor`."""
    problem, rng, tick = sampler.approximation.data.problem, sampler.rng, sampler.tick
    surface = surface or _first_sample(sampler, box, anchor)
    tolerance, x, rounds, full_rounds = step_tolerance(mc_tol), anchor, 0, 0
    while True:
        top, _ = newton(surface, x, tolerance, min(maxiter, 5))
        assert isinstance(top, MonteCarloExpansion)
        x, rounds, draws = top.x, rounds + 1, surface.draws
        noise, relative = errors(problem, top, top.gradient_noise)
        settled = top.distance <= tolerance and top.overlap >= _SETTLED_OVERLAP
        out_of_room = draws.iterations >= draws.most_iterations
        full_rounds += out_of_room
        is_done = settled and (relative <= mc_tol or out_of_room)
        if is_done or rounds >= maxiter or full_rounds == _MOST_FULL_ROUNDS:
            break
        if settled:
            wanted = int(growth(relative, mc_tol) * draws.iterations)
            more = min(wanted, draws.most_iterations) - draws.iterations
            draws = draws.joined(sampler.run(more))
        else:
            # Wandering that is only noise ends as the samples grow.
            wanted = draws.iterations * (2 if rounds % 4 == 0 else 1)
            anchor, sampler = x, sampler_at(problem, x, rng, tick)
            draws = sampler.run_until_mixed(min(wanted, draws.most_iterations))
        surface = MonteCarloSurface(draws, anchor, box, tick)
    return MonteCarloMaximum(top, noise, relative, draws.mixing(), rounds, settled)


def if_quick(
    sampler: Sampler, anchor: Expansion, mc_tol: float, maxiter: int
) -> MonteCarloMaximum | None:
    """`maximise`, unless a first sample shows that the draws would be too noisy."""
    first = _first_sample(sampler, anchor.box, anchor.x)
    problem, noise = (
        sampler.approximation.data.problem,
        noise_of_mean(first.chain_gradients()),
    )
    if errors(problem, anchor, noise)[1] > _NOISY:
        return None
    return maximise(sampler, anchor.box, anchor.x, mc_tol, maxiter, first)
