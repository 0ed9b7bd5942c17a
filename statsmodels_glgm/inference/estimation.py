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
from .corrected_ep import CorrectedEP
from .ep_search import STOPS, Starts, Summit, find_summit
from .gaussian import GaussianSurface
from .laplace import LaplaceSurface
from .mixing import Mixing
from .neighbor_check import NeighborEffect, neighbor_effect
from .optimize import FLAT_TOLERANCE, Expansion, Surface
from .problem import Problem, Tick, silent
from .sampler import Sampler
from .search import CONVERGED, find_maximum, first_starts, other_starts
from .start import Search, plan_search

_PILOT_FROM = 15_000
# The widest posterior of a unit, on the link scale, that counts as mild.
_MILD = 1.2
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


def _summarise(
    surface: Surface, top: Expansion, iterations: int, gain: float
) -> Estimate:
    converged = surface.has_arrived(top, CONVERGED) and top.concave_in_coefficients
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
    first = first_starts(surface, search, start)
    top, steps = find_maximum(surface, search, first, settings.maxiter)
    logs = _summarise(surface, top, steps, gain=np.nan)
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


def _is_false(top: Expansion, problem: Problem) -> bool:
    """Whether Laplace's maximum is at a variance far too large for it to be believed."""
    return bool((top.runaway & problem.is_variance).any())


def _beyond_laplace(
    laplace: LaplaceSurface,
    search: Search,
    first: list[FloatArray],
    rough: Expansion | None,
    tick: Tick,
) -> tuple[ep.EPSurface, Starts]:
    """EP's surface, and where to start on it.

    That is at `rough`, any maximum of Laplace's, unless Laplace was misled there. It
    can then have lost a field altogether, which EP would not find again.
    """
    problem = laplace.problem
    if rough and not (laplace.mode(rough.x).tilted.is_narrow and not problem.is_binary):
        is_worse = laplace.cautious_value(rough.x) < laplace.cautious_value(first[0])
        if is_worse or _is_false(rough, problem) or not rough.determined.all():
            rough = None
    if rough:
        guess = laplace.mode(rough.x).mean
        laplace.release()
        return ep.EPSurface(problem, search.box, tick, rough, guess), Starts([rough.x])

    def more() -> list[FloatArray]:
        others = other_starts(laplace, search, first)
        laplace.release()
        # The best is next to a start that was tried; the rest are farther off.
        return others[1::2] or others

    laplace.release()
    return ep.EPSurface(problem, search.box, tick), Starts(first, more)


def _laplace(
    laplace: LaplaceSurface,
    search: Search,
    first: list[FloatArray],
    maxiter: int,
    tick: Tick,
) -> Estimate:
    """Laplace's maximum, and how far that of expectation propagation is from it.

    One Newton step on EP's likelihood measures that, unless the verdict is close and
    the likelihood far from quadratic; then EP's maximum is found. Where there is none
    and Laplace's is false, its variances take the lowest stop, at which it can still
    be believed.
    """
    problem, p = laplace.problem, laplace.problem.n_coef
    top, steps = find_maximum(laplace, search, first, maxiter)
    found = _summarise(laplace, top, steps, top.value - search.plain.llf)
    is_false = _is_false(top, problem)
    if steps >= maxiter and not found.converged and not is_false:
        return found  # a search that was cut short has its own warning
    if not is_false:
        mode = laplace.mode(top.x)
        # A step cannot see a parameter that Laplace has wrongly driven to a boundary.
        is_blind = not (top.determined.all() or mode.tilted.is_narrow)
        error = error_by_one_step(problem, found, mode)
        del mode
        # A small survey can afford the climb sooner.
        vaguest = 0.3 if search.is_small else 1.0
        is_quadratic = (top.covariance.diagonal()[p:] < vaguest**2).all()
        is_sound = (error < MOST_ERROR / 4 or is_quadratic) and not is_blind
        if is_sound or error > 4 * MOST_ERROR or not maxiter:
            return replace(found, laplace_error=error)
    first = first_starts(laplace, search) if is_false else first
    surface, starts = _beyond_laplace(laplace, search, first, top, tick)
    summit = find_summit(
        surface, starts, maxiter, False, STOPS[:1] if is_false else STOPS
    )
    if is_false and summit.stopped.any():
        held = LaplaceSurface(problem, summit.top.box, tick)
        top, more = find_maximum(held, search, [summit.top.x], maxiter)
        found = _summarise(held, top, steps + more, top.value - search.plain.llf)
        found = _with_stops(found, problem, summit)
    # Where Laplace has no standard error worth the name, EP's serves. A variance that is
    # lost is then out by its own size, however far its log has fallen.
    move, is_own = summit.top.x - found.x, found.determined & (not is_false)
    move[~found.determined] = np.minimum(move[~found.determined], 1.0)
    own, other = (
        problem.in_standard_errors(move * which, covariance)
        for which, covariance in (
            (is_own, found.covariance),
            (~is_own, summit.top.covariance),
        )
    )
    error = max(own, other)
    return replace(found, laplace_error=error)


def error_by_one_step(problem: Problem, found: Estimate, mode: Approximation) -> float:
    step = found.covariance @ ep.gradient(ep.refine(mode))
    return problem.in_standard_errors(step, found.covariance)


def _monte_carlo(
    surface: ep.EPSurface, summit: Summit, settings: Settings, gain: float, tick: Tick
) -> Estimate:
    """Go on from EP's maximum.

    The Monte Carlo likelihood, which gives the exact curvature too, serves a mild
    posterior. A wide one would need far more draws than a correction of EP does.
    """
    anchor, box, rng = summit.top, summit.top.box, settings.rng(Stream.FIT)
    y, found = surface.rescaling.to_y(anchor.x), None
    is_independent = surface.problem.structure.is_independent
    if surface.approximation(y).tilted.sd.max() < _MILD and not is_independent:
        sampler = Sampler(surface.approximation(y), rng, tick)
        found = mcml.if_quick(sampler, anchor, settings.mc_tol, settings.maxiter)
        del sampler
    if found is None:
        found = CorrectedEP(surface, rng, settings.mc_tol, tick).maximise(
            y, settings.maxiter
        )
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
    method = "ep" if settings.method == "mcml" else settings.method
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
    first = first_starts(laplace, search, start)
    if settings.method == "laplace":
        return _laplace(laplace, search, first, settings.maxiter, tick)
    rough, steps = None, 0
    # Laplace climbs more cheaply than EP, and to nearly the same place if this holds.
    if laplace.mode(first[-1], tolerance=1e-2).tilted.is_narrow:
        laplace.flat_tolerance = FLAT_TOLERANCE
        rough, steps = find_maximum(laplace, search, first, settings.maxiter)
    surface, starts = _beyond_laplace(laplace, search, first, rough, tick)
    if settings.method == "ep":
        surface.difference_everything()
    summit = find_summit(surface, starts, settings.maxiter, settings.method == "ep")
    gain = summit.top.value + summit.shortfall - search.plain.llf
    if settings.method == "ep":
        found = _summarise(surface, summit.top, steps + summit.steps, gain)
    else:
        found = _monte_carlo(surface, summit, settings, gain, tick)
    return _with_stops(found, problem, summit)


def with_neighbor_check(problem: Problem, found: Estimate) -> Estimate:
    """For a user's own fit; its refits share its covariance, and are spared this."""
    effect = neighbor_effect(problem, found.x, found.covariance)
    return replace(found, neighbor_effect=effect)
