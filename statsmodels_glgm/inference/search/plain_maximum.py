"""The maximum of the likelihood without the latent effects, for every family."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ..._util.arrays import FloatArray, Observations, Points
from ..._util.errors import NumericalError, SeparationError
from ..._util.exponentials import large_work
from ...families.base import Family
from ..plain import PlainModel, PlainSolution
from ..problem import Problem, Specification, UnitLikelihood

# A joint fit of the plain GLM has converged if no slope of the log-likelihood, per rough
# standard error, is above the first. The second is its limit on iterations.
_FLAT_ENOUGH = 0.02
_MOST_JOINT_STEPS = 500
# This information about a linear predictor means a standard error of 100.
_NO_INFORMATION = 1e-4


@dataclass(frozen=True)
class PlainMaximum:
    """The fit of the GLM without latent effects.

    `coef` are in the problem's basis, and `family` holds the estimates of its own parameters.
    """

    coef: FloatArray
    family: Family
    llf: float
    converged: bool
    #: The fit of each response by itself, if the model has several.
    responses: tuple[PlainMaximum, ...] = ()


def plain_likelihood(
    problem: Problem, coef: FloatArray, family: Family
) -> UnitLikelihood:
    """Return the likelihood at `coef` and `family`; at zero effects it is the plain GLM's."""
    rows = problem.rows
    return UnitLikelihood(
        problem, rows, rows.offset + rows.basis @ coef, family.bind(rows.row_data)
    )


def _fit_coefficients(
    problem: Problem, family: Family, start: FloatArray | None, is_strict: bool
) -> PlainSolution:
    """Return the plain GLM's coefficients, with the family's parameters held fixed.

    If `is_strict`, raise a SeparationError where the likelihood has no finite maximum.
    """
    rows = problem.rows
    p = problem.n_coef
    model = PlainModel(
        family.bind(rows.row_data), rows.y, rows.weights, rows.basis, rows.offset
    )
    with large_work(problem.has_many_rows):
        solution = model.solve(start)
    escape = solution.escape
    if escape is None and family.accuracies:
        escape = _flat_direction(plain_likelihood(problem, solution.coef, family))
    if escape is not None and is_strict:
        raise SeparationError(problem.to_params[:p, :p] @ escape)
    return solution


def _flat_direction(data: UnitLikelihood) -> FloatArray | None:
    """Return a direction of the coefficients that has no information, or None.

    An imperfect test's likelihood is flat at a prevalence of 0 or 1, and a search stops
    there.
    """
    basis = data.rows.basis
    weights = data.row_weights(np.zeros(data.problem.structure.n_units))
    values, directions = np.linalg.eigh((basis.T * weights) @ basis)
    return directions[:, 0] if len(values) and values[0] < _NO_INFORMATION else None


def _plain_llf(problem: Problem, coef: FloatArray, family: Family) -> float:
    """Return the plain GLM's log-likelihood, with all constants."""
    data = plain_likelihood(problem, coef, family)
    return (
        float(data.loglik_eta(np.zeros(problem.structure.n_units)).sum())
        + data.constant
    )


def _fit_jointly(
    problem: Problem, coef: FloatArray, family: Family
) -> tuple[FloatArray, Family, bool]:
    """Maximise the plain GLM over its coefficients and the family's free parameters at once.

    Return the coefficients, the family, and whether L-BFGS-B ended at a maximum.
    """
    p = problem.n_coef
    k = len(problem.structure.parameters)
    rows = problem.rows
    is_family = np.array(
        [parameter in family.parameters for parameter in problem.parameters], dtype=bool
    )
    free = [
        parameter
        for parameter in family.initial_parameters(family.values, 1.0)
        if parameter.name in problem.names
    ]
    zero = np.zeros(problem.structure.n_units)
    start = np.zeros(len(is_family))
    start[is_family] = [
        parameter.transform.unbounded(family.values[parameter.name])
        for parameter in free
    ]
    start[:] = np.linalg.solve(problem.to_theta, start)
    # Steps are in standard errors, roughly.
    information = plain_likelihood(problem, coef, family).row_weights(zero).sum()
    step_scale = (
        np.r_[np.full(p, information), np.full(len(free), problem.spec.obs.count)]
        ** -0.5
    )
    centre = np.r_[coef, start[is_family]]

    def at(steps: FloatArray) -> tuple[FloatArray, Family]:
        """Return the coefficients and the family, these scaled `steps` from the start."""
        x = centre + step_scale * steps
        theta = np.zeros(len(is_family))
        theta[is_family] = x[p:]
        return x[:p], family.at(problem.values(np.r_[x[:p], theta]))

    def loss(steps: FloatArray) -> tuple[float, FloatArray]:
        """Return minus the log-likelihood and its gradient in `steps`, for L-BFGS-B."""
        data = plain_likelihood(problem, *at(steps))
        family_gradient = (
            np.array(data.loglik_param_derivatives(zero)) @ rows.weights
            + data.constant_derivatives
        )
        theta_gradient = problem.free(np.r_[np.zeros(k), family_gradient])[is_family]
        slope = np.r_[rows.basis.T @ data.row_slopes(zero), theta_gradient]
        return -float(data.loglik_eta(zero).sum() + data.constant), -step_scale * slope

    limits = np.vstack(
        [
            np.tile([-np.inf, np.inf], (p, 1)),
            *(parameter.unbounded_limits[2:] for parameter in free),
        ]
    )
    bounds = (limits - centre[:, None]) / step_scale[:, None]
    options = {"ftol": 1e-13, "gtol": 1e-5, "maxcor": 30, "maxiter": _MOST_JOINT_STEPS}
    with np.errstate(all="ignore"):
        best = optimize.minimize(
            loss, np.zeros(len(step_scale)), jac=True, bounds=bounds, options=options
        )
    # L-BFGS-B reports failure where rounding stops it at the maximum itself.
    descent = np.clip(best.x - best.jac, *bounds.T) - best.x
    return *at(best.x), bool(np.abs(descent).max() < _FLAT_ENOUGH)


def _fit_each_response(problem: Problem, is_strict: bool) -> PlainMaximum:
    """Return the plain fit of several responses, which only latent effects would link."""
    p = problem.n_coef
    coef = np.zeros(p)
    values = {}
    fits = []
    for response in problem.responses:
        own = response.problem
        try:
            fit = fit_plain(own, is_strict)
        except SeparationError as error:
            raise SeparationError(
                response.joint_exog(error.direction[None])[0]
            ) from None
        coef[response.columns] = own.to_params[: own.n_coef, : own.n_coef] @ fit.coef
        values.update(
            {response.joint_names[k]: v for k, v in fit.family.values.items()}
        )
        fits.append(fit)
    return PlainMaximum(
        problem.from_params[:p, :p] @ coef,
        problem.family.at(values),
        sum(fit.llf for fit in fits),
        all(fit.converged for fit in fits),
        tuple(fits),
    )


def fit_plain(problem: Problem, is_strict: bool = True) -> PlainMaximum:
    """Return the maximum likelihood fit of the model without its latent effects.

    1. Fit the coefficients by IRLS, in a log-concave family with the same link.
    2. From those means, estimate the family's own parameters roughly.
    3. If any of them is free, maximise over them and the coefficients together.
    4. Finish the coefficients by IRLS, which also detects separation.

    If `is_strict`, separation raises a SeparationError.
    """
    if problem.responses:
        return _fit_each_response(problem, is_strict)
    family = problem.family
    obs = problem.spec.obs
    p = problem.n_coef
    family = family.at({each.name: each.start_or_one for each in family.parameters})
    coef = _fit_coefficients(problem, family.starting_family, None, is_strict).coef
    converged = True
    if family.parameters:
        eta = obs.fixed_part(problem.to_params[:p, :p] @ coef)
        mu = family.starting_family.mean(eta)
        if np.abs(obs.y - mu).max() <= 1e-12 * np.abs(obs.y).max():
            raise NumericalError(
                "The covariates reproduce the response exactly, which leaves no "
                "variation to model. Remove any covariate computed from the response."
            )
        family = family.at({**family.rough_values(obs, mu), **problem.spec.fixed})
    if any(each.name in problem.names for each in family.parameters):
        coef, family, converged = _fit_jointly(problem, coef, family)
    last = _fit_coefficients(problem, family, coef, is_strict)
    llf = _plain_llf(problem, last.coef, family)
    return PlainMaximum(last.coef, family, llf, converged and last.converged)


def fit_family(
    obs: Observations, family: Family, fixed: Mapping[str, float]
) -> PlainMaximum:
    """Return `fit_plain` for a model that has no latent term.

    The coefficients are those of the user's columns. `fixed` holds any parameters of the
    family that are not to be estimated.
    """
    problem = Problem(Specification(obs, Points(len(obs)), family, (), fixed))
    solution = fit_plain(problem, is_strict=False)
    p = problem.n_coef
    return replace(solution, coef=problem.to_params[:p, :p] @ solution.coef)
