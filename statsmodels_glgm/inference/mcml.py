"""Monte Carlo maximum likelihood: sample, maximise, re-anchor, sample more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray
from . import ep
from .controls import Controls
from .mc_likelihood import MonteCarloExpansion, MonteCarloSurface, noise_of_mean
from .mixing import Mixing
from .optimize import Box, Expansion, Tilt, newton
from .problem import Problem, Tick, silent
from .sampler import ITERATIONS, Sampler
from .search import CONVERGED

# A maximum has settled if the anchor's draws are still this effective there.
_SETTLED_OVERLAP = 0.9
# With as many draws as can be held, a maximum that keeps moving is given up.
_MOST_FULL_ROUNDS = 3
# If a first sample leaves a larger error than this, in standard errors, it gives the
# curvature no better than EP does, and the gradient needs control variates.
_NOISY = 0.02
# The correction to EP's gradient is taken as constant over this many standard errors.
_CORRECTION_REACH = 0.3
# The most iterations at one anchor, times the leapfrog steps of each.
_MOST_MOVES = 12_000
_MOST_ANCHORS = 6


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


def _errors(
    problem: Problem, top: Expansion, gradient_noise: FloatArray
) -> tuple[FloatArray, float]:
    noise = top.covariance @ gradient_noise @ top.covariance
    known = problem.to_params[top.determined]
    ratios = (known @ noise @ known.T).diagonal() / (
        known @ top.covariance @ known.T
    ).diagonal()
    return noise, float(np.sqrt(ratios.max(initial=0.0)))


def _growth(relative: float, mc_tol: float) -> float:
    return float(np.clip(1.3 * (relative / mc_tol) ** 2, 1.5, 16))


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
    # The last Newton step is not checked, and leaves about the square of this.
    tolerance, x, rounds, full_rounds = min(0.4 * np.sqrt(mc_tol), 0.1), anchor, 0, 0
    while True:
        top, _ = newton(surface, x, tolerance, min(maxiter, 5))
        assert isinstance(top, MonteCarloExpansion)
        x, rounds, draws = top.x, rounds + 1, surface.draws
        noise, relative = _errors(problem, top, top.gradient_noise)
        settled = top.distance <= tolerance and top.overlap >= _SETTLED_OVERLAP
        out_of_room = draws.iterations >= draws.most_iterations
        full_rounds += out_of_room
        is_done = settled and (relative <= mc_tol or out_of_room)
        if is_done or rounds >= maxiter or full_rounds == _MOST_FULL_ROUNDS:
            break
        if settled:
            wanted = int(_growth(relative, mc_tol) * draws.iterations)
            more = min(wanted, draws.most_iterations) - draws.iterations
            draws = draws.joined(sampler.run(more))
        else:
            # Wandering that is only noise ends as the samples grow.
            wanted = draws.iterations * (2 if rounds % 4 == 0 else 1)
            anchor, sampler = x, sampler_at(problem, x, rng, tick)
            draws = sampler.run_until_mixed(min(wanted, draws.most_iterations))
        surface = MonteCarloSurface(draws, anchor, box, tick)
    return MonteCarloMaximum(top, noise, relative, draws.mixing(), rounds, settled)


class _Gradients:
    """Each chain's estimate of the exact gradient at an anchor, from ever more draws.

    The draws are not kept, so memory sets no limit on their number.
    """

    def __init__(self, sampler: Sampler, first: MonteCarloSurface) -> None:
        self._sampler, self._first, self._controls = sampler, first, Controls(first)
        self.iterations = first.draws.iterations
        self._totals = self._totals_of(first)

    def _totals_of(self, surface: MonteCarloSurface) -> FloatArray:
        means = surface.chain_gradients(), self._controls.chain_means(surface.draws)
        return surface.draws.iterations * np.array(means)

    def grow(self, factor: float) -> bool:
        """Add draws; False if no more can be afforded."""
        first, most = self._first, _MOST_MOVES // self._sampler.steps
        wanted, before = min(int(factor * self.iterations), most), self.iterations
        while self.iterations < wanted:
            more = min(wanted - self.iterations, first.draws.most_iterations)
            draws = self._sampler.run(more)
            self._totals += self._totals_of(
                MonteCarloSurface(draws, first.anchor, first.box, self._sampler.tick)
            )
            self.iterations += more
        return self.iterations > before

    def by_chain(self, covariance: FloatArray) -> FloatArray:
        """Less the multiple of the controls that leaves the estimates least noisy."""
        raw, controls = self._totals / self.iterations
        centred = controls - controls.mean(axis=1, keepdims=True)
        weighted = covariance @ centred
        multiple = np.sum(weighted * raw) / max(np.sum(weighted * centred), 1e-300)
        return raw - multiple * controls

    def mixing(self) -> Mixing:
        """That of the first sample, with the sizes of the whole."""
        first = self._first.draws.mixing()
        times = self.iterations / self._first.draws.iterations
        return replace(first, draws=round(times * first.draws), ess=times * first.ess)


def _correct_ep(
    surface: ep.EPSurface,
    sampler: Sampler,
    first: MonteCarloSurface,
    mc_tol: float,
    maxiter: int,
) -> MonteCarloMaximum:
    """Maximise EP's likelihood plus the slope that the draws find it to lack."""
    problem, rescaling, rounds = surface.problem, surface.rescaling, 0
    gradients, y = _Gradients(sampler, first), rescaling.to_y(first.anchor)
    while True:
        anchor, rounds = surface.expand(y), rounds + 1
        in_x = rescaling.in_x(anchor)
        while True:
            by_chain = gradients.by_chain(in_x.covariance)
            _, relative = _errors(problem, in_x, noise_of_mean(by_chain))
            exact = replace(in_x, gradient=by_chain.mean(axis=1))
            is_far = exact.distance > 2 * _CORRECTION_REACH + 4 * relative
            if relative <= mc_tol or is_far or rounds >= maxiter:
                break
            if not gradients.grow(_growth(relative, mc_tol)):
                break
        lacking = rescaling.jacobian(y).T @ (exact.gradient - in_x.gradient)
        tolerance = max(CONVERGED, min(0.4 * np.sqrt(mc_tol), 0.1))
        top, _ = newton(Tilt(surface, lacking), y, tolerance, min(maxiter, 10))
        moved = problem.in_standard_errors(
            rescaling.to_x(top.x) - in_x.x, in_x.covariance
        )
        settled = (
            top.distance <= tolerance and moved <= _CORRECTION_REACH + 2 * relative
        )
        if settled or rounds >= min(maxiter, _MOST_ANCHORS):
            top = rescaling.in_x(top)
            noise, _ = _errors(problem, top, noise_of_mean(by_chain))
            return MonteCarloMaximum(
                top, noise, relative, gradients.mixing(), rounds, settled
            )
        y, sampler = (
            top.x,
            Sampler(surface.approximation(top.x), sampler.rng, sampler.tick),
        )
        gradients = _Gradients(
            sampler, _first_sample(sampler, first.box, rescaling.to_x(y))
        )


def from_ep(
    surface: ep.EPSurface,
    anchor: Expansion,
    rng: np.random.Generator,
    mc_tol: float,
    maxiter: int,
    tick: Tick,
) -> MonteCarloMaximum:
    """Go on from `anchor`, the maximum of EP's likelihood in ``x``."""
    y = surface.rescaling.to_y(anchor.x)
    sampler = Sampler(surface.approximation(y), rng, tick)
    first = _first_sample(sampler, anchor.box, anchor.x)
    _, relative = _errors(
        surface.problem, anchor, noise_of_mean(first.chain_gradients())
    )
    if relative > _NOISY or surface.problem.structure.is_independent:
        return _correct_ep(surface, sampler, first, mc_tol, maxiter)
    return maximise(sampler, anchor.box, anchor.x, mc_tol, maxiter, first)
