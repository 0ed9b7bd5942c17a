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
from .gaussian import GaussianSurface
from .laplace import LaplaceSurface
from .mixing import Mixing
from .optimize import Expansion, climb
from .problem import Problem, Tick, silent
from .sampler import Sampler
from .search import CONVERGED, find_maximum
from .start import Search, plan_search

_PILOT_FROM = 15_000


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
    runaway
        Parameters that ended near their upper bound.
    noise
        The Monte Carlo covariance of `x`. `relative_error` is the largest such error
        of the user's parameters, in standard errors.
    gain
        Over the GLM without latent effects, by a deterministic likelihood.
    capped
        Whether a variance was stopped while it was still growing.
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
    capped: bool = False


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


def _monte_carlo(
    problem: Problem,
    settings: Settings,
    search: Search,
    rough: Expansion,
    guess: FloatArray | None,
    tick: Tick,
) -> Estimate:
    """Go on from Laplace's maximum, by way of that of expectation propagation.

    With 0/1 data and a short range, the exact likelihood can creep upward for ever as
    a variance grows and the coefficients grow with it. Such a variance is stopped at a
    ceiling, which is low if the effects do not even earn their place by AIC.
    """
    surface, x = ep.EPSurface(problem, search.box, rough, guess, tick), rough.x
    gain = -np.inf
    for times_laplace, at_least in ((10, 30), (3, 1)):
        limit = np.maximum(rough.x + np.log(times_laplace), np.log(at_least))
        ceiling = np.where(search.is_variance, limit, np.inf)
        surface.box = replace(search.box, upper=np.minimum(search.box.upper, ceiling))
        x = x if (x <= ceiling).all() else rough.x
        anchor, _ = climb(surface, x, 0.01, min(settings.maxiter, 25))
        x, gain = anchor.x, max(gain, anchor.value - search.plain.llf)
        if gain > problem.n_effect_params:
            break
    box = surface.box.holding(x, x >= ceiling)

    sampler = Sampler(surface.approximation(anchor.x), settings.rng(Stream.FIT), tick)
    found = mcml.maximise(sampler, box, anchor.x, settings.mc_tol, settings.maxiter)
    top = found.expansion
    converged = found.settled and top.concave_in_coefficients
    x = box.clip(top.x + top.step) if converged and settings.maxiter else top.x
    return Estimate(
        x,
        top.covariance,
        top.determined,
        rough.runaway,
        converged and found.relative_error <= settings.mc_tol,
        found.rounds,
        gain,
        found.noise,
        found.relative_error,
        found.mixing,
        bool((x >= ceiling).any()),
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
    surface = LaplaceSurface(problem, search.box, tick)
    top, steps = find_maximum(surface, search, start, settings.maxiter)
    if settings.method == "laplace":
        capped = (top.x >= surface.box.upper) & (surface.box.upper < search.box.upper)
        found = _summarise(top, steps, top.value - search.plain.llf)
        return replace(found, capped=bool(capped.any()))
    return _monte_carlo(problem, settings, search, top, surface.release(), tick)
