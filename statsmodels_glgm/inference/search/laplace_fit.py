"""The Laplace fit, its error against EP, and the start that it gives to a search of EP.

The *scan* holds the starting points of a search, ranked by Laplace's likelihood. The
*cautious value* is the lesser of that likelihood and its correction by quadrature.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._util.arrays import BoolArray, FloatArray
from ..._util.errors import NumericalError
from ..approximations import ep
from ..approximations.approximation import Approximation
from ..approximations.laplace import LaplaceObjective
from ..estimate import MOST_ERROR, Estimate, summarise, with_caps
from ..problem import Problem, Tick
from .ep_optimize import VARIANCE_CAPS, EPOptimum, Starts, find_ep_optimum
from .multistart import Scan, find_maximum, highest_from
from .optimize import QuadraticApprox


def is_false_maximum(at_upper_bound: BoolArray, problem: Problem) -> bool:
    """Return True if a variance is near its upper bound, where Laplace cannot be believed."""
    return bool((at_upper_bound & problem.is_variance).any())


def prepare_ep_search(
    laplace: LaplaceObjective,
    scan: Scan,
    maximum: QuadraticApprox | None,
    tick: Tick,
) -> tuple[ep.EPObjective, Starts]:
    """Return EP's objective and its starting points, and free Laplace's factorisation.

    EP starts at Laplace's `maximum`, if there is one that can be trusted, and otherwise at
    the scan's starts. A misled Laplace fit can have lost a field altogether, which EP would
    not find again. So on 0/1 data, or with a posterior that is not nearly Gaussian, the
    maximum must have every parameter determined and no variance near its upper bound. Its
    cautious value must also be no lower than that of the first start.
    """
    problem = laplace.problem
    first = scan.first
    if maximum and not (
        laplace.mode(maximum.x).tilted.is_narrow and not problem.is_binary
    ):
        is_worse = laplace.cautious_value(maximum.x) < laplace.cautious_value(first[0])
        if (
            is_worse
            or is_false_maximum(maximum.at_upper_bound, problem)
            or not maximum.determined.all()
        ):
            maximum = None
    if maximum:
        effects = laplace.mode(maximum.x).mean
        laplace.release()
        return ep.EPObjective(problem, tick, maximum, effects), Starts([maximum.x])

    def more() -> list[FloatArray]:
        """Return further starts from the scan, for use if EP's first maximum is doubtful."""
        others = scan.others()
        laplace.release()
        # The best is next to a start that was tried, so skip it and every second one.
        return others[1::2] or others

    guess, rescale = None, True
    if scan.given is not None and problem.starts_warm:
        # Where a large survey pins down the latent effects, it pins down the conditional
        # coefficients too. Rescaling those would make a ridge, not straighten one.
        mode = laplace.mode(scan.given, 1e-2)
        guess, rescale = mode.mean, not mode.tilted.is_narrow
        del mode
    laplace.release()
    objective = ep.EPObjective(problem, tick, guess=guess, rescale=rescale)
    return objective, Starts(first, more)


def fit_by_laplace(
    laplace: LaplaceObjective,
    scan: Scan,
    maxiter: int,
    tick: Tick,
) -> Estimate:
    """Return Laplace's estimates, with their distance from EP's as `laplace_error`.

    1. Maximise Laplace's likelihood. If that breaks down for a family that is not
       log-concave, return EP's estimates instead.
    2. If a variance has run to its upper bound, the maximum is false. Cap that variance
       if EP has no maximum either, and measure the error against EP's fit.
    3. Otherwise measure the error, in standard errors, by one Newton step on EP's
       likelihood.
    4. If one step cannot be trusted, find EP's maximum and measure the distance to it.
    """
    problem = laplace.problem
    try:
        maximum, steps = find_maximum(scan, maxiter)
    except NumericalError:
        if problem.family.is_concave:
            raise
        return _ep_estimates_instead(laplace, scan, maxiter, tick)
    estimate = summarise(laplace, maximum, steps, maximum.value - scan.search.plain.llf)
    if not (problem.family.is_concave or estimate.converged or steps >= maxiter):
        return _ep_estimates_instead(laplace, scan, maxiter, tick)
    if is_false_maximum(maximum.at_upper_bound, problem):
        return _after_false_maximum(laplace, scan, maximum, estimate, maxiter, tick)
    if steps >= maxiter and not estimate.converged:
        return estimate  # a search that was cut short has its own warning

    error, is_trusted = _checked_one_step_error(laplace, scan, maximum, estimate)
    if maxiter and not is_trusted:
        objective, starts = prepare_ep_search(laplace, scan, maximum, tick)
        optimum = find_ep_optimum(
            objective, scan.search.bounds, starts, maxiter, needs_curvature=False
        )
        error = _distance_to_ep(problem, estimate, optimum, estimate.determined)
    return replace(estimate, laplace_error=error)


def _checked_one_step_error(
    laplace: LaplaceObjective, scan: Scan, maximum: QuadraticApprox, estimate: Estimate
) -> tuple[float, bool]:
    """Return Laplace's error by one Newton step of EP, and whether that measure is enough.

    It is enough if it is small or the likelihood is nearly quadratic, provided that no
    parameter may be wrongly at a boundary. In a large survey it is also enough if it is so
    large that the fit will be reported as wrong anyway.
    """
    problem = laplace.problem
    is_small = scan.search.is_small
    mode = laplace.mode(maximum.x)
    # A step cannot see a parameter that Laplace has wrongly driven to a boundary.
    sees_every_parameter = bool(maximum.determined.all() or mode.tilted.is_narrow)
    error = error_by_one_step(problem, estimate, mode)
    if error > 4 * MOST_ERROR and not is_small:
        return error, True
    is_accurate = error < MOST_ERROR / 4 or _is_nearly_quadratic(
        problem, maximum, is_small
    )
    return error, is_accurate and sees_every_parameter


def _is_nearly_quadratic(
    problem: Problem, maximum: QuadraticApprox, is_small: bool
) -> bool:
    """Return True if ``theta`` is precise enough for the log-likelihood to be near quadratic.

    The test is stricter for a small survey, which can afford a full search of EP instead.
    """
    if is_small and not problem.family.is_concave:
        return False
    largest_error = 0.3 if is_small else 1.0
    variances = maximum.covariance.diagonal()[problem.n_coef :]
    return bool((variances < largest_error**2).all())


def _after_false_maximum(
    laplace: LaplaceObjective,
    scan: Scan,
    maximum: QuadraticApprox,
    estimate: Estimate,
    maxiter: int,
    tick: Tick,
) -> Estimate:
    """Return the estimates and their error, where a variance has run to its upper bound.

    If EP has no maximum either, Laplace's likelihood is maximised again with the variance
    capped at 1 on the link's scale, where the approximation can still be believed.
    Otherwise `estimate` stands. Either way, the error is in EP's standard errors.
    """
    problem = laplace.problem
    search = scan.search
    if scan.given is not None:
        scan = Scan(laplace, search)  # the user's start led to the false maximum
    objective, starts = prepare_ep_search(laplace, scan, maximum, tick)
    optimum = find_ep_optimum(
        objective,
        search.bounds,
        starts,
        maxiter,
        needs_curvature=False,
        caps=VARIANCE_CAPS[:1],
    )
    if optimum.capped.any():
        fresh = LaplaceObjective(problem, tick)
        refit, more_steps = highest_from(
            fresh, optimum.maximum.bounds, [optimum.maximum.x], search.is_small, maxiter
        )
        steps = estimate.iterations + more_steps
        estimate = summarise(fresh, refit, steps, refit.value - search.plain.llf)
        estimate = with_caps(estimate, problem, optimum)
    error = _distance_to_ep(
        problem, estimate, optimum, np.zeros_like(estimate.determined)
    )
    if not estimate.capped:
        # So far out, a standard error means little; the root of the likelihood ratio serves.
        loglik = ep.approximation_at(problem, estimate.x).tilted_likelihood
        error = max(error, float(np.sqrt(2 * max(optimum.maximum.value - loglik, 0.0))))
    return replace(estimate, laplace_error=error)


def _distance_to_ep(
    problem: Problem, estimate: Estimate, optimum: EPOptimum, has_own_error: BoolArray
) -> float:
    """Return the largest difference of Laplace's estimates from EP's, in standard errors.

    The standard errors are Laplace's for the parameters in the mask `has_own_error`, and
    EP's for the rest.
    """
    move = optimum.maximum.x - estimate.x
    # A variance that has collapsed to zero is out by its own size, which is 1 to first order
    # in its logarithm, however far that logarithm has fallen.
    move[~estimate.determined] = np.minimum(move[~estimate.determined], 1.0)
    return max(
        problem.in_standard_errors(move * has_own_error, estimate.covariance),
        problem.in_standard_errors(move * ~has_own_error, optimum.maximum.covariance),
    )


def _ep_estimates_instead(
    laplace: LaplaceObjective, scan: Scan, maxiter: int, tick: Tick
) -> Estimate:
    """Return EP's estimates, where Laplace's search met a point at which a mode vanishes.

    The posterior's curvature is zero there, so Laplace's likelihood is infinite and has no
    maximum. Its error is recorded as infinite.
    """
    objective, starts = prepare_ep_search(laplace, scan, None, tick)
    objective.difference_everything()
    optimum = find_ep_optimum(objective, scan.search.bounds, starts, maxiter, True)
    estimate = summarise(
        objective,
        optimum.maximum,
        optimum.steps,
        optimum.maximum.value - scan.search.plain.llf,
    )
    return replace(with_caps(estimate, laplace.problem, optimum), laplace_error=np.inf)


def error_by_one_step(
    problem: Problem, estimate: Estimate, mode: Approximation
) -> float:
    """Return the length, in standard errors, of one Newton step on EP's likelihood.

    The step starts from Laplace's `estimate` and uses its covariance. The length is that in
    the parameter that moves most. `mode` is the Laplace approximation at the estimate.
    """
    step = estimate.covariance @ ep.gradient(ep.refine(mode))
    return problem.in_standard_errors(step, estimate.covariance)
