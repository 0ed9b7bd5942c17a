"""Starting values and bounds, taken from the data so that units do not matter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._util.arrays import FloatArray
from ..._util.parameters import Parameter, Role
from ...latent.joint.base import JointTerm
from ..problem import Problem
from .optimize import Bounds
from .plain_maximum import PlainMaximum, fit_plain, plain_likelihood

# The least number of starting points along a line from short ranges to long.
_RANGES_SCANNED = 6
# Multipliers of (start, lower bound, upper bound) for the variance of a smooth. Its broadest
# component takes most of that variance, so a heavily smoothed start would miss finer ones.
_SMOOTH_FACTORS = np.array([20.0, 1.0, 1e3])


@dataclass(frozen=True)
class Search:
    """The bounds and the starting points of a search for the maximum.

    Each of `lines` has a point ``x`` in each row. It runs from short ranges to long, for one
    way of sharing the variance between the field and the noise. Its `n_starts` best points
    are tried. `is_small` says that the survey has few enough units for a thorough search.
    """

    plain: PlainMaximum
    bounds: Bounds
    lines: list[FloatArray]
    n_starts: int
    is_small: bool
    #: The free parameters other than the coefficients, each with its start and bounds.
    parameters: list[Parameter]

    def usual_steps(self, start: FloatArray | None, is_final: bool) -> int:
        """Return about how many evaluations a search from `start` takes, for a progress bar.

        A search that `is_final` ends with finite differences in every parameter.
        """
        scanned = sum(map(len, self.lines)) if start is None else 0
        searched = (6 if start is None else 3) + len(self.parameters)
        return scanned + searched + is_final * (len(self.bounds.lower) + 1)


def _with_starts_and_bounds(problem: Problem, plain: PlainMaximum) -> list[Parameter]:
    """Return the free parameters, each with its start and its bounds.

    The latent variance starts at a moment estimate. Without latent effects, a unit's squared
    score over its information would average 1. The excess over 1, taken as at least 0.25, is
    multiplied by the sampling variance ``1 / mean(w)``. Under any link but the identity, that
    ``v`` becomes ``min(log(1 + v), 2)``. The variance parameters share it equally.
    """
    structure = problem.structure
    values = plain.family.values
    for parameter in problem.parameters:
        if (
            parameter.role is Role.DISPERSION
        ):  # begin by sharing it with the latent effects
            values[parameter.name] /= 2
    data = plain_likelihood(problem, plain.coef, plain.family.at(values))
    zero = np.zeros(structure.n_units)
    slope = data.slope_and_precision(zero)[0]
    w = data.working_precision(zero)
    noise = 1 / w.mean()
    excess = max(np.mean(slope**2 / w) - 1, 0.25) * noise
    if problem.family.link_name == "identity":
        typical = excess + noise
    else:  # the link scale has no units
        excess = min(np.log1p(excess), 2.0)
        typical = 1.0
    share = excess / max(sum(p.role is Role.VARIANCE for p in structure.parameters), 1)
    # The start, lower bound and upper bound of a variance, on the link's scale.
    defaults = np.array([share, 1e-7 * min(noise, typical), 1e4 * typical])

    by_name = {
        parameter.name: parameter
        for parameter in problem.family.initial_parameters(values, noise)
    }
    for term in structure.terms:
        for parameter in term.initial_parameters(problem.spec.fixed):
            if parameter.name in term.variance_names:
                factors = _SMOOTH_FACTORS if parameter.role is Role.PENALTY else 1.0
                start, *limits = (
                    defaults * factors / problem.variance_scales[parameter.name]
                )
                parameter = replace(
                    parameter,
                    start=parameter.start or start,
                    bounds=parameter.bounds or tuple(limits),
                )
            by_name.setdefault(parameter.name, parameter)
    return [by_name[name] for name in problem.names]


def _of_several_responses(problem: Problem, plain: PlainMaximum) -> list[Parameter]:
    """Return the free parameters of several responses, with their starts and bounds.

    A response's own parameters get those that they would in a model of it alone.
    """
    by_name = {}
    own_starts = {}
    for response, fit in zip(problem.responses, plain.responses, strict=True):
        for parameter in _with_starts_and_bounds(response.problem, fit):
            own_starts[response.name, parameter.name] = parameter.start_or_one
            if name := response.joint_names.get(parameter.name):
                by_name[name] = replace(parameter, name=name)
    zero = np.zeros(problem.structure.n_units)
    scores = plain_likelihood(problem, plain.coef, plain.family).slope(zero)
    # The first term that has a shared range sets its start, as for one response.
    for term in cast(Sequence[JointTerm], problem.structure.terms[::-1]):
        starts = term.starting_values(scores, own_starts)
        for parameter in term.initial_parameters(problem.spec.fixed):
            if (
                parameter.start is not None
                and parameter.name not in term.variance_names
            ):
                start = starts.get(parameter.name, parameter.start)
                by_name[parameter.name] = replace(parameter, start=start)
    return [by_name[name] for name in problem.names]


def plan_search(problem: Problem, is_strict: bool = True) -> Search:
    """Fit the plain GLM, and return the bounds and starting points that follow from it.

    If `is_strict`, separation raises a SeparationError.
    """
    structure = problem.structure
    plain = fit_plain(problem, is_strict)
    planner = _of_several_responses if problem.responses else _with_starts_and_bounds
    free = planner(problem, plain)
    start, longest, lower, upper = np.reshape(
        [p.unbounded_limits for p in free], (-1, 4)
    ).T
    start, longest = np.linalg.solve(
        problem.to_theta, np.column_stack([start, longest])
    ).T
    # A coefficient of the family that has diverged in the plain GLM, as that of a vanished
    # zero inflation does, could not recover from there.
    is_coefficient = np.array([p.role is Role.COEFFICIENT for p in free], dtype=bool)
    centre = (lower + upper) / 2
    near_centre = start.clip(centre - 2.5, centre + 2.5)
    start[is_coefficient] = longest[is_coefficient] = near_centre[is_coefficient]
    unbounded = np.full(problem.n_coef, np.inf)
    upper_means_infinity = np.array(
        [False] * problem.n_coef
        + [p.role not in (Role.SHAPE, Role.MIXING, Role.COEFFICIENT) for p in free],
        dtype=bool,
    )
    bounds = Bounds(
        np.r_[-unbounded, lower],
        np.r_[unbounded, upper],
        problem.n_coef,
        upper_means_infinity,
    )

    is_small = structure.n_units <= problem.tuning.most_units_for_restarts
    n_starts = 1
    n_points = 1
    if any(parameter.longest_start for parameter in free):
        n_starts = max(term.n_starts for term in structure.terms) if is_small else 1
        n_points = _RANGES_SCANNED + 3 * (n_starts - 1)
    lines = [np.linspace(start, longest, n_points)]
    is_noise = np.array([parameter.is_noise for parameter in free], dtype=bool)
    if is_small and structure.processes and is_noise.any():
        # A rival maximum may have a rough field that absorbs the noise. So add a line with
        # twice the processes' variance, and a twentieth of the noise's.
        process_variances = {
            name for term in structure.processes for name in term.variance_names
        }
        doubled = np.log(2) * np.isin(problem.names, list(process_variances))
        lines.append(lines[0] - 3.0 * is_noise + doubled)
    coef = np.tile(plain.coef, (n_points, 1))
    lines = [bounds.clip(np.hstack([coef, line])) for line in lines]
    return Search(plain, bounds, lines, n_starts, is_small, free)
