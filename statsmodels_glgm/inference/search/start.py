"""Starting values and bounds, taken from the data so that units do not matter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ..._util.arrays import FloatArray
from ..._util.errors import NumericalError, SeparationError
from ..._util.parameters import LOG, Parameter, Role
from ...families.base import Family
from ..plain import PlainModel
from ..problem import Problem, UnitLikelihood
from .optimize import Box

_RANGES_SCANNED = 6
# Rival maxima are a trait of small surveys, where looking for them is also cheap.
_SMALL_SURVEY = 1500
# How far below and above its rough value a family's parameter is sought, as estimated.
_BELOW, _ABOVE = 8, 5
# A smooth's start and bounds, beside another variance's. Its first bend takes most of its
# variance, and from a stiff start a later bend would never be found.
_SUPPLE = np.array([20.0, 1.0, 1e3])


@dataclass(frozen=True)
class PlainMaximum:
    """The GLM without latent effects; `family` has its estimates."""

    coef: FloatArray
    family: Family
    llf: float


@dataclass(frozen=True)
class Search:
    """Where to look for the maximum.

    Each of `lines` runs from short ranges to long, for one way of sharing the
    variance between the field and the noise. `climbs` of its best points are tried.
    """

    plain: PlainMaximum
    box: Box
    lines: list[FloatArray]
    climbs: int
    is_small: bool


def _without_effects(
    problem: Problem, coef: FloatArray, family: Family
) -> UnitLikelihood:
    rows = problem.rows
    return UnitLikelihood(problem, rows, rows.offset + rows.basis @ coef, family)


def _coefficients(
    problem: Problem, family: Family, start: FloatArray | None
) -> FloatArray:
    rows, p = problem.rows, problem.n_coef
    found = PlainModel(family, rows.y, rows.weights, rows.basis, rows.offset).solve(
        start
    )
    if found.escape is not None:
        raise SeparationError(problem.to_params[:p, :p] @ found.escape)
    return found.coef


def _plain_llf(problem: Problem, coef: FloatArray, family: Family) -> float:
    data = _without_effects(problem, coef, family)
    return float(data.kernel(np.zeros(problem.structure.n_units)).sum()) + data.constant


def _with_best(
    problem: Problem,
    coef: FloatArray,
    family: Family,
    parameter: Parameter,
    rough: float,
) -> Family:
    """The family with one parameter at its maximum, given all else."""

    def at(x: float) -> Family:
        value = float(parameter.transform.natural(x))
        return family.at({**family.values, parameter.name: value})

    centre = parameter.transform.unbounded(rough)
    best = optimize.minimize_scalar(
        lambda x: -_plain_llf(problem, coef, at(x)),
        bounds=(centre - _BELOW, centre + _ABOVE),
        method="bounded",
    )
    return at(best.x)


def fit_plain(problem: Problem) -> PlainMaximum:
    """Alternate between the coefficients and each free parameter of the family."""
    family, obs, p = problem.family, problem.spec.obs, problem.n_coef
    family = family.at({each.name: each.start or 1.0 for each in family.parameters})
    coef = _coefficients(problem, family, None)
    if family.parameters:
        mu = family.mean(obs.fixed_part(problem.to_params[:p, :p] @ coef))
        if np.abs(obs.y - mu).max() <= 1e-12 * np.abs(obs.y).max():
            raise NumericalError(
                "The covariates reproduce the response exactly, which leaves no "
                "variation to model. Remove any covariate computed from the response."
            )
        rough = family.rough_values(obs, mu)
        family = family.at({**rough, **problem.spec.fixed})
        free = [each for each in family.parameters if each.name in problem.names]
        for _ in range(3 if free else 0):
            coef = _coefficients(problem, family, coef)
            for each in free:
                family = _with_best(problem, coef, family, each, rough[each.name])
        coef = _coefficients(problem, family, coef)
    return PlainMaximum(coef, family, _plain_llf(problem, coef, family))


def _planned(problem: Problem, plain: PlainMaximum) -> list[Parameter]:
    """The free parameters, each with its start and its bounds."""
    structure, values = problem.structure, plain.family.values
    for each in problem.parameters:
        if each.role is Role.DISPERSION:  # begin by sharing it with the latent effects
            values[each.name] /= 2
    data = _without_effects(problem, plain.coef, plain.family.at(values))
    slope, w = data.slope_and_precision(np.zeros(structure.n_units))
    noise = 1 / w.mean()
    excess = max(np.mean(slope**2 / w) - 1, 0.25) * noise
    if problem.family.link_name == "identity":
        typical = excess + noise
    else:  # the link scale has no units
        excess, typical = min(np.log1p(excess), 2.0), 1.0
    share = excess / max(sum(p.role is Role.VARIANCE for p in structure.parameters), 1)
    usual = np.array([share, 1e-7 * min(noise, typical), 1e4 * typical])

    found = {each.name: each for each in problem.family.planned(values, noise)}
    for term in structure.terms:
        for each in term.planned(problem.spec.fixed):
            if each.name in term.variance_names:
                factors = _SUPPLE if each.role is Role.PENALTY else 1.0
                start, *limits = usual * factors / problem.leverages[each.name]
                each = replace(
                    each, start=each.start or start, bounds=each.bounds or tuple(limits)
                )
            found.setdefault(each.name, each)
    return [found[name] for name in problem.names]


def _on_scale(parameter: Parameter) -> FloatArray:
    """Its start, its longest start and its bounds, as it is estimated."""
    if parameter.start is None or parameter.bounds is None:
        raise TypeError(f"The parameter {parameter.name!r} needs a start and bounds.")
    longest = parameter.longest_start or parameter.start
    return parameter.transform.unbounded(
        np.array([parameter.start, longest, *parameter.bounds])
    )


def plan_search(problem: Problem) -> Search:
    plain, structure = fit_plain(problem), problem.structure
    free = _planned(problem, plain)
    start, longest, lower, upper = np.reshape([_on_scale(p) for p in free], (-1, 4)).T
    unbounded = np.full(problem.n_coef, np.inf)
    is_capped = np.array(
        [False] * problem.n_coef + [p.transform == LOG for p in free], dtype=bool
    )
    box = Box(
        np.r_[-unbounded, lower], np.r_[unbounded, upper], problem.n_coef, is_capped
    )

    is_small, climbs, scanned = structure.n_units <= _SMALL_SURVEY, 1, 1
    if any(each.longest_start for each in free):
        climbs = max(term.climbs for term in structure.terms) if is_small else 1
        scanned = _RANGES_SCANNED + 3 * (climbs - 1)
    lines = [np.linspace(start, longest, scanned)]
    is_noise = np.array([each.is_noise for each in free], dtype=bool)
    if is_small and structure.processes and is_noise.any():
        # A rival maximum: a rough field that does the work of the noise too.
        smooth = {name for term in structure.processes for name in term.variance_names}
        doubled = np.log(2) * np.isin(problem.names, list(smooth))
        lines.append(lines[0] - 3.0 * is_noise + doubled)
    coef = np.tile(plain.coef, (scanned, 1))
    lines = [box.clip(np.hstack([coef, line])) for line in lines]
    return Search(plain, box, lines, climbs, is_small)
