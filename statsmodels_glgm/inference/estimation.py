"""From a problem to estimates of its parameters, by each method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._util.arrays import FloatArray, distinct_rows
from .._util.design import first_dependent_column
from .._util.errors import REFIT_FAILURES, NumericalError
from .._util.memory import TooLargeError
from .._util.progress import portion, progress_bar
from .checks.modes import second_mode
from .checks.neighbor_check import neighbor_effect
from .estimate import Estimate
from .methods.registry import method_of
from .monte_carlo.sampler import ITERATIONS
from .priors.augmented import Augmented
from .priors.coefficient_fit import with_coefficients
from .problem import Problem, Tick, silent
from .search.neighbor_scaling import with_scaled_neighbors
from .search.start import Search, plan_search
from .settings import Settings

# For a progress bar: the usual share of a fit's time that a preliminary fit takes, and that
# the search takes if the coefficients or a check of the neighbours come after it.
_PILOT_SHARE = 0.06
_SEARCH_SHARE = 0.8
# The most times that a fit is repeated with more neighbours.
_MOST_REFITS = 2


def _with_gaussian_start(problem: Problem, search: Search, tick: Tick) -> Search:
    """Return `search` with the Gaussian family's fit as another start, for heavy tails.

    A heavy-tailed family can treat whole groups as outliers, which the Gaussian one cannot.
    For any other family `search` is returned as it is.
    """
    spec, family = problem.spec, problem.family
    if family.is_concave or not family.starting_family.is_linear:
        return search
    fixed = {k: v for k, v in spec.fixed.items() if k not in family.values}
    normal = Problem(
        replace(spec, family=family.starting_family, fixed=fixed), problem.structure
    )
    normal.solver = problem.solver
    x = search.lines[0][0].copy()
    with portion(_PILOT_SHARE):
        gaussian_x = estimate(normal, Settings("exact"), tick=tick).x
    p = problem.n_coef
    x[:p] = (problem.from_params[:p, :p] @ normal.to_params[:p, :p]) @ gaussian_x[:p]
    for name in set(normal.names) & set(problem.names):
        x[p + problem.names.index(name)] = gaussian_x[p + normal.names.index(name)]
    return replace(search, lines=[*search.lines, search.bounds.clip(x)[None]])


def _pilot(problem: Problem, settings: Settings, tick: Tick) -> FloatArray | None:
    """Return a start for a large survey, from the fit to a random tenth of its sites.

    Return None if the survey is not large, or if that fit fails or is poorly determined.
    """
    spec = problem.spec
    sites = problem.structure.sites
    if (
        sites is None
        or spec.points.coords is None
        or len(sites) < problem.tuning.pilot_from
    ):
        return None
    chosen = np.random.default_rng(0).random(len(sites)) < 0.1
    rows = chosen[distinct_rows(spec.points.coords)[1]]
    if first_dependent_column(spec.obs.exog[rows]):
        return None
    thinned = Problem(
        replace(spec, obs=spec.obs.take(rows), points=spec.points.take(rows))
    )
    method = method_of(problem, settings).deterministic
    try:
        with portion(_PILOT_SHARE):
            pilot = estimate(thinned, Settings(method.name), tick=tick)
    except REFIT_FAILURES:
        return None
    errors = np.sqrt(pilot.covariance.diagonal()[problem.n_coef :])
    is_sound = pilot.converged and pilot.determined.all() and (errors < 1).all()
    return problem.from_params @ thinned.to_params @ pilot.x if is_sound else None


def estimate(
    problem: Problem,
    settings: Settings,
    start: FloatArray | None = None,
    tick: Tick = silent,
) -> Estimate:
    """Return the estimates of the problem's parameters, by the method in `settings`.

    `start` is an optional point ``x``. Under a prior, or REML without a closed form, the
    coefficients become latent effects and are integrated out. The search is then over
    ``theta`` alone, and the coefficients are estimated afterwards.
    """
    if not method_of(problem, settings).integrates_coefficients(settings):
        search = _with_gaussian_start(problem, plan_search(problem), tick)
        return _maximize(problem, settings, search, start, tick)
    augmented = Augmented.of(problem, settings.prior)
    search = augmented.own(_with_gaussian_start(problem, augmented.search, tick))
    start = None if start is None else start[problem.n_coef :]
    inner_settings = replace(settings, reml=False)
    with portion(_SEARCH_SHARE):
        result = _maximize(augmented.problem, inner_settings, search, start, tick)
    with portion(1.0, ITERATIONS // 2 if result.mixing else 5):
        return with_coefficients(augmented, settings, result, tick)


def _maximize(
    problem: Problem,
    settings: Settings,
    search: Search,
    start: FloatArray | None,
    tick: Tick,
) -> Estimate:
    """Run the method's search from `start`, or a pilot fit, or else the usual starts."""
    origin = "given"
    if start is None:
        start = _pilot(problem, settings, tick)
        origin = "from the plain GLM" if start is None else "from a pilot fit"
    if start is not None:
        start = search.bounds.clip(start)
    method = method_of(problem, settings)
    with portion(1.0, search.usual_steps(start, is_final=True)):
        found = method.maximize(problem, settings, search, start, tick)
    return found.with_route(
        start=origin, solver=problem.solver.route, shortcuts=_shortcuts(problem, search)
    )


def _shortcuts(problem: Problem, search: Search) -> str:
    """Return the names of the savings that a model of this size makes in its search."""
    is_taken = {
        "no restarts": not search.is_small,
        "fewer factorisations": problem.is_costly,
        "warm starts": problem.starts_warm,
        "compiled exponentials": problem.has_many_rows,
        "two threads": problem.uses_two_threads,
    }
    return ", ".join(name for name, taken in is_taken.items() if taken) or "none"


def with_posterior_checks(
    problem: Problem, result: Estimate, tick: Tick = silent
) -> Estimate:
    """Return the estimate with the checks of Vecchia's neighbours and of a second mode.

    Only a user's own fit needs these. Its refits share its covariance, and skip them.
    """
    effect = neighbor_effect(problem, result.x, result.covariance, tick)
    return replace(
        result, neighbor_effect=effect, second_mode=second_mode(problem, result.x)
    )


def _estimate_and_check(
    problem: Problem, settings: Settings, start: FloatArray | None, tick: Tick
) -> Estimate:
    """Return `estimate`, followed by `with_posterior_checks`."""
    is_checked = problem.spec.neighbors or not problem.family.is_concave
    with portion(_SEARCH_SHARE if is_checked else 1.0):
        found = estimate(problem, settings, start, tick)
    with portion(1.0, steps=2):
        return with_posterior_checks(problem, found, tick)


def _with_enough_neighbors(problem: Problem, found: Estimate) -> Problem | None:
    """Return the problem with more neighbours, if its fit needs them and can afford them."""
    effect, used = found.neighbor_effect, problem.spec.neighbors
    if not (effect and used and found.converged) or effect.is_small:
        return None
    sites = problem.structure.most_nodes
    wanted = min(effect.enough(used), sites - 1)
    if sites * wanted**2 > problem.tuning.most_pairs_for_refit:
        return None
    finer = Problem(replace(problem.spec, neighbors=wanted), problem.structure)
    finer.latest_effects = problem.latest_effects
    return finer


def checked_estimate(
    problem: Problem,
    settings: Settings,
    start: FloatArray | None,
    may_add_neighbors: bool,
    progress: bool | None,
) -> tuple[Problem, Estimate]:
    """Fit a user's own model, and return the problem that was solved with its estimates.

    1. Choose any neighbours of Vecchia's approximation that depend on the parameters.
    2. Estimate the parameters, and check the neighbours and the posterior's modes.
    3. If `may_add_neighbors` and there were too few, repeat step 2 with more, from the
       estimates so far. The last fit that could be made stands.
    """
    with progress_bar(progress) as tick:
        with portion(0.0):
            problem = with_scaled_neighbors(problem, tick)
        found = _estimate_and_check(problem, settings, start, tick)
    for _ in range(_MOST_REFITS if may_add_neighbors else 0):
        if (finer := _with_enough_neighbors(problem, found)) is None:
            break
        stage = f"refitting with {finer.spec.neighbors} neighbors"
        try:
            with progress_bar(progress, stage=stage) as tick:
                found = _estimate_and_check(finer, settings, found.x, tick)
        except (TooLargeError, NumericalError):
            break
        problem = finer
    return problem, found
