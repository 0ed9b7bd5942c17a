"""From a problem to estimates of its parameters, by each method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy import linalg

from ..arrays import BoolArray, FloatArray
from . import mcml
from .gaussian import GaussianSurface
from .laplace import LaplaceSurface
from .mixing import Mixing
from .optimize import Expansion, SmoothSurface, climb, newton
from .problem import Problem, Tick, silent
from .start import Search, plan_search

# Distances from the maximum, in standard errors: aimed at, and accepted.
_TOLERANCE = 1e-3
_CONVERGED = 1e-2


class Stream(IntEnum):
    """Each use of randomness has its own stream, so the order of calls is free."""

    FIT = 0
    POSTERIOR = 1
    LIKELIHOOD = 2
    SAMPLE = 3


@dataclass(frozen=True)
class Settings:
    """How to fit. `method` is "mcml", "laplace" or, for Gaussian data, "exact"."""

    method: str
    reml: bool = False
    seed: int = 0
    mc_tol: float = 0.02
    maxiter: int = 100

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])


@dataclass(frozen=True)
class Estimate:
    """A maximum of the likelihood, in the problem's own coordinates.

    Attributes
    ----------
    covariance
        Zero for the parameters that are not `determined`, and conditional on them.
    mc_error
        Of the user's parameters; `relative_error` is the largest in standard errors.
    gain
        Over the GLM without latent effects, by the deterministic likelihood.
    """

    x: FloatArray
    covariance: FloatArray
    determined: BoolArray
    converged: bool
    iterations: int
    gain: float
    mc_error: FloatArray
    relative_error: float = 0.0
    mixing: Mixing | None = None


def _search(
    surface: SmoothSurface,
    starts: list[FloatArray],
    given: FloatArray | None,
    maxiter: int,
) -> tuple[Expansion, int]:
    """Climb from the peaks of a scan of the starts; from all, if that ends badly."""

    def best_from(points: list[FloatArray]) -> tuple[Expansion, int]:
        ends = [climb(surface, point, maxiter) for point in points]
        x, _, steps = max(ends, key=lambda end: end[1])
        top, more = newton(surface, x, _TOLERANCE, min(maxiter - steps, 10))
        return top, steps + more

    if given is None:
        scan = np.array([-np.inf, *map(surface.value_or_worst, starts), -np.inf])
        is_peak = (scan[1:-1] >= scan[:-2]) & (scan[1:-1] > scan[2:])
        first = [starts[i] for i in np.flatnonzero(is_peak)] or starts[:1]
    else:
        first = [given]
    found = best_from(first)
    if maxiter == 0 or (found[0].determined.all() and found[0].distance <= _CONVERGED):
        return found
    others = [s for s in starts if not any(s is tried for tried in first)]
    if others := [s for s in others if np.isfinite(surface.value_or_worst(s))]:
        again = best_from(others)
        if again[0].value > found[0].value + 1e-6:
            return again
    return found


def _summarise(top: Expansion, iterations: int, gain: float) -> Estimate:
    converged = top.distance <= _CONVERGED and top.concave_in_coefficients
    # The last Newton step is too short to change the curvature, and it is free.
    x = top.box.clip(top.x + top.step) if converged and iterations else top.x
    no_error = np.zeros(len(x))
    return Estimate(
        x, top.covariance, top.determined, converged, iterations, gain, no_error
    )


def _gaussian(
    problem: Problem,
    settings: Settings,
    search: Search,
    start: FloatArray | None,
    tick: Tick,
) -> Estimate:
    p = problem.n_coef
    surface = GaussianSurface(
        problem, search.box, settings.reml, search.plain.coef, tick
    )
    given = None if start is None else start[p:]
    top, steps = _search(
        surface, [x[p:] for x in search.starts], given, settings.maxiter
    )
    logs = _summarise(top, steps, gain=np.nan)
    best = surface.solve(logs.x)
    # Coefficients and variances are orthogonal in a Gaussian model.
    return replace(
        logs,
        x=best.x,
        covariance=linalg.block_diag(np.linalg.inv(best.information), logs.covariance),
        determined=np.r_[np.ones(p, dtype=bool), logs.determined],
        gain=best.posterior.log_normaliser - search.plain.llf,
        mc_error=np.zeros(problem.size),
    )


def estimate(
    problem: Problem,
    settings: Settings,
    start: FloatArray | None = None,
    tick: Tick = silent,
) -> Estimate:
    search = plan_search(problem)
    if start is not None:
        start = search.box.clip(start)
    if settings.method == "exact":
        return _gaussian(problem, settings, search, start, tick)
    surface = LaplaceSurface(problem, search.box, tick)
    top, steps = _search(surface, search.starts, start, settings.maxiter)
    rough = _summarise(top, steps, top.value - search.plain.llf)
    if settings.method == "laplace":
        return rough
    rng = settings.rng(Stream.FIT)
    found = mcml.maximise(
        problem, search.box, rough.x, rng, settings.mc_tol, settings.maxiter, tick
    )
    top = found.expansion
    converged = found.settled and top.concave_in_coefficients
    return Estimate(
        top.box.clip(top.x + top.step) if converged and settings.maxiter else top.x,
        top.covariance,
        top.determined,
        converged and found.relative_error <= settings.mc_tol,
        found.rounds,
        rough.gain,
        found.mc_error,
        found.relative_error,
        found.mixing,
    )
