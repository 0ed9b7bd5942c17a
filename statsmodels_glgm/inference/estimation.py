"""From a problem to estimates of its parameters, by each method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy import linalg

from ..arrays import BoolArray, FloatArray
from ..design import first_dependent_column
from ..errors import REFIT_FAILURES
from . import ep, mcml
from .approximation import Approximation
from .ep_search import STOPS, Summit, find_summit
from .gaussian import GaussianSurface
from .laplace import LaplaceSurface
from .mixing import Mixing
from .neighbor_check import NeighborEffect, neighbor_effect
from .optimize import Expansion
from .problem import Problem, Tick, silent
from .search import CONVERGED, best_start, find_maximum
from .start import Search, plan_search

_PILOT_FROM = 15_000
#: An approximation is reported once it moves an estimate by this many standard errors.
MOST_ERROR = 0.5
METHOD_NAMES = {
    "mcml": "MCML",
    "ep": "EP",
    "laplace": "Laplace",
    "exact": "ML (closed form)",
}


class Stream(IntEnum):
    """Each use of randomness has its own stream, so the order of calls is free."""

    FIT = 0
    POSTERIOR = 1
    LIKELIHOOD = 2
    SAMPLE = 3
    RESIDUALS = 4
    SIMULATE = 5
    FOLDS = 6


@dataclass(frozen=True)
class Settings:
    """How to fit. `method` is "mcml", "ep", "laplace" or, if Gaussian, "exact"."""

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
    runaway
        Parameters that ended near their upper bound.
    noise
        The Monte Carlo covariance of `x`. `relative_error` is the largest such error
        of the user's parameters, in standard errors.
    gain
        Over the GLM without latent effects, by a deterministic likelihood.
    stopped
        The names of variances in which the likelihood has no maximum. It would gain
        `shortfall` if they grew for ever.
    laplace_error
        How many standard errors a Laplace fit is from EP's, in its worst parameter.
    neighbor_effect
        What more neighbours would change, under Vecchia's approximation.
    """

    x: FloatArray
    covariance: FloatArray
    determined: BoolArray
    runaway: BoolArray
    converged: bool
    iterations: int
    gain: float
    noise: FloatArray
    relative_error: float = 0.0
    mixing: Mixing | None = None
    stopped: tuple[str, ...] = ()
    shortfall: float | None = None
    laplace_error: float | None = None
    neighbor_effect: NeighborEffect | None = None


def _summarise(top: Expansion, iterations: int, gain: float) -> Estimate:
    converged = top.distance <= CONVERGED and top.concave_in_coefficients
    # The last Newton step is too short to change the curvature, and it is free.
    x = top.box.clip(top.x + top.step) if converged and iterations else top.x
    no_error = np.zeros_like(top.covariance)
    return Estimate(
        x,
        top.covariance,
        top.determined,
        top.runaway,
        converged,
        iterations,
        gain,
        no_error,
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
    top, steps = find_maximum(surface, search, start, settings.maxiter)
    logs = _summarise(top, steps, gain=np.nan)
    best = surface.solve(logs.x)
    # Coefficients and variances are orthogonal in a Gaussian model.
    return replace(
        logs,
        x=best.x,
        covariance=linalg.block_diag(np.linalg.inv(best.information), logs.covariance),
        determined=np.r_[np.ones(p, dtype=bool), logs.determined],
        runaway=np.r_[np.zeros(p, dtype=bool), logs.runaway],
        gain=best.posterior.log_normaliser - search.plain.llf,
        noise=np.zeros((problem.size, problem.size)),
    )


def _with_stops(found: Estimate, problem: Problem, summit: Summit) -> Estimate:
    names = np.array(problem.names, dtype=str)[summit.stopped[problem.n_coef :]]
    return replace(found, stopped=tuple(names.tolist()), shortfall=summit.shortfall)


def _beyond_laplace(
    laplace: LaplaceSurface, search: Search, rough: Expansion, tick: Tick
) -> tuple[ep.EPSurface, list[FloatArray]]:
    """EP's surface, and where to start on it, given the maximum of Laplace's."""
    problem = laplace.problem
    is_false = (rough.runaway & problem.is_variance).any()
    starts = [] if is_false else [rough.x]
    # Laplace can lose a field altogether where the outcomes are 0 or 1.
    is_lost = search.is_small and problem.is_binary and not rough.determined.all()
    if is_false or is_lost:
        starts.append(best_start(laplace, search))
    hint = None if is_false else rough
    return ep.EPSurface(problem, search.box, tick, hint, laplace.release()), starts


def _laplace(
    laplace: LaplaceSurface,
    search: Search,
    top: Expansion,
    steps: int,
    maxiter: int,
    tick: Tick,
) -> Estimate:
    """Laplace's maximum, and how far that of expectation propagation is from it.

    One Newton step on EP's likelihood measures that, unless the likelihood is too far
    from quadratic; then EP's maximum is found. Where there is none and Laplace's is
    false, its variances take the lowest stop, at which it can still be believed.
    """
    problem, p = laplace.problem, laplace.problem.n_coef
    found = _summarise(top, steps, top.value - search.plain.llf)
    is_false = (top.runaway & problem.is_variance).any()
    if not is_false:
        error = error_by_one_step(problem, found, laplace.mode(top.x))
        is_quadratic = (top.covariance.diagonal()[p:] < 0.3**2).all()
        if error < MOST_ERROR / 4 or is_quadratic or not maxiter:
            return replace(found, laplace_error=error)
    surface, starts = _beyond_laplace(laplace, search, top, tick)
    summit = find_summit(surface, starts, maxiter, False, STOPS[:1] if is_false else STOPS)
    if is_false and summit.stopped.any():
        held = LaplaceSurface(problem, summit.top.box, tick)
        top, more = find_maximum(held, search, summit.top.x, maxiter)
        found = _summarise(top, steps + more, top.value - search.plain.llf)
        found = _with_stops(found, problem, summit)
    # A false maximum has no standard errors worth the name.
    covariance = summit.top.covariance if is_false else found.covariance
    error = problem.in_standard_errors(summit.top.x - found.x, covariance)
    return replace(found, laplace_error=error)


def error_by_one_step(problem: Problem, found: Estimate, mode: Approximation) -> float:
    step = found.covariance @ ep.gradient(ep.refine(mode))
    return problem.in_standard_errors(step, found.covariance)


def _monte_carlo(
    surface: ep.EPSurface, summit: Summit, settings: Settings, gain: float, tick: Tick
) -> Estimate:
    anchor, box = summit.top, summit.top.box
    rng = settings.rng(Stream.FIT)
    found = mcml.from_ep(surface, anchor, rng, settings.mc_tol, settings.maxiter, tick)
    top = found.expansion
    converged = found.settled and top.concave_in_coefficients
    x = box.clip(top.x + top.step) if converged and settings.maxiter else top.x
    return Estimate(
        x,
        top.covariance,
        top.determined,
        anchor.runaway,
        converged and found.relative_error <= settings.mc_tol,
        found.rounds,
        gain,
        found.noise,
        found.relative_error,
        found.mixing,
    )


def _pilot(problem: Problem, settings: Settings, tick: Tick) -> FloatArray | None:
    """Start a large survey from the fit to a tenth of its sites, if that is sound."""
    spec, field = problem.spec, problem.structure.field
    if field is None or len(field.sites) < _PILOT_FROM:
        return None
    chosen = np.random.default_rng(0).random(len(field.sites)) < 0.1
    rows = chosen[field.index[problem.structure.row_unit]]
    if first_dependent_column(spec.obs.exog[rows]):
        return None
    thinned = Problem(
        replace(spec, obs=spec.obs.take(rows), points=spec.points.take(rows))
    )
    method = "exact" if settings.method == "exact" else "laplace"
    try:
        found = estimate(thinned, Settings(method), tick=tick)
    except REFIT_FAILURES:
        return None
    errors = np.sqrt(found.covariance.diagonal()[problem.n_coef :])
    is_sound = found.converged and found.determined.all() and (errors < 1).all()
    return problem.from_params @ thinned.to_params @ found.x if is_sound else None


def estimate(
    problem: Problem,
    settings: Settings,
    start: FloatArray | None = None,
    tick: Tick = silent,
) -> Estimate:
    search = plan_search(problem)
    if start is None:
        start = _pilot(problem, settings, tick)
    if start is not None:
        start = search.box.clip(start)
    if settings.method == "exact":
        return _gaussian(problem, settings, search, start, tick)
    laplace = LaplaceSurface(problem, search.box, tick)
    rough, steps = find_maximum(laplace, search, start, settings.maxiter)
    if settings.method == "laplace":
        return _laplace(laplace, search, rough, steps, settings.maxiter, tick)
    surface, starts = _beyond_laplace(laplace, search, rough, tick)
    summit = find_summit(surface, starts, settings.maxiter, settings.method == "ep")
    gain = summit.top.value + summit.shortfall - search.plain.llf
    if settings.method == "ep":
        found = _summarise(summit.top, steps + summit.steps, gain)
    else:
        found = _monte_carlo(surface, summit, settings, gain, tick)
    return _with_stops(found, problem, summit)


def with_neighbor_check(problem: Problem, found: Estimate) -> Estimate:
    """For a user's own fit; its refits share its covariance, and are spared this."""
    effect = neighbor_effect(problem, found.x, found.covariance)
    return replace(found, neighbor_effect=effect)
