"""Monte Carlo maximum likelihood: sample, maximise, re-anchor, sample more."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray
from . import ep, laplace
from .mc_likelihood import MonteCarloExpansion, MonteCarloSurface
from .mixing import Mixing
from .optimize import Box, newton
from .problem import Problem, Tick, silent
from .sampler import ITERATIONS, Sampler

# A maximum has settled if the anchor's draws are still this effective there.
_SETTLED_OVERLAP = 0.9
# With as many draws as can be held, a maximum that keeps moving is given up.
_MOST_FULL_ROUNDS = 3


@dataclass(frozen=True)
class MonteCarloMaximum:
    expansion: MonteCarloExpansion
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
    mode = laplace.find_mode(problem.data(x), problem.prior(x))
    return Sampler(ep.refine(mode), rng, tick)


def _errors(problem: Problem, top: MonteCarloExpansion) -> tuple[FloatArray, float]:
    noise = top.covariance @ top.gradient_noise @ top.covariance
    known = problem.to_params[top.determined]
    ratios = (known @ noise @ known.T).diagonal() / (
        known @ top.covariance @ known.T
    ).diagonal()
    return noise, float(np.sqrt(ratios.max(initial=0.0)))


def maximise(
    sampler: Sampler, box: Box, anchor: FloatArray, mc_tol: float, maxiter: int
) -> MonteCarloMaximum:
    """`sampler` targets the posterior at `anchor`."""
    problem, rng, tick = sampler.approximation.data.problem, sampler.rng, sampler.tick
    draws = sampler.run_until_mixed(sampler.affordable(ITERATIONS // 2))
    # The last Newton step is not checked, and leaves about the square of this.
    tolerance, x, rounds, full_rounds = min(0.4 * np.sqrt(mc_tol), 0.1), anchor, 0, 0
    while True:
        surface = MonteCarloSurface(draws, anchor, box, tick)
        top, _ = newton(surface, x, tolerance, min(maxiter, 5))
        assert isinstance(top, MonteCarloExpansion)
        x, rounds = top.x, rounds + 1
        noise, relative = _errors(problem, top)
        settled = top.distance <= tolerance and top.overlap >= _SETTLED_OVERLAP
        out_of_room = draws.iterations >= draws.most_iterations
        full_rounds += out_of_room
        is_done = settled and (relative <= mc_tol or out_of_room)
        if is_done or rounds >= maxiter or full_rounds == _MOST_FULL_ROUNDS:
            break
        if settled:
            growth = np.clip(1.3 * (relative / mc_tol) ** 2, 1.5, 16)
            wanted = min(int(growth * draws.iterations), draws.most_iterations)
            draws = draws.joined(sampler.run(wanted - draws.iterations))
        else:
            # Wandering that is only noise ends as the samples grow.
            wanted = draws.iterations * (2 if rounds % 4 == 0 else 1)
            anchor, sampler = x, sampler_at(problem, x, rng, tick)
            draws = sampler.run_until_mixed(min(wanted, draws.most_iterations))
    return MonteCarloMaximum(top, noise, relative, draws.mixing(), rounds, settled)
