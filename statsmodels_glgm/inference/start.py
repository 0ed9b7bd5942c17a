"""Starting values and bounds, taken from the data so that units do not matter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..arrays import FloatArray
from ..covariance import Matern, Spherical, unit_reach
from ..errors import NumericalError, SeparationError
from ..likelihoods import DispersedLikelihood, Gaussian
from .optimize import Box
from .problem import Problem, UnitLikelihood

_RANGES_SCANNED = 6
# Rival maxima are a trait of small surveys, where looking for them is also cheap.
_SMALL_SURVEY = 1500


@dataclass(frozen=True)
class PlainFit:
    """The GLM without latent effects, by maximum likelihood."""

    coef: FloatArray
    psi: float
    llf: float


@dataclass(frozen=True)
class Search:
    """Where to look for the maximum.

    Each of `scans` runs from short ranges to long, for one way of sharing the
    variance between the field and the noise. `climbs` of its best points are tried.
    """

    plain: PlainFit
    box: Box
    scans: list[FloatArray]
    climbs: int
    is_small: bool


def _without_effects(problem: Problem, coef: FloatArray, psi: float) -> UnitLikelihood:
    rows = problem.rows
    return UnitLikelihood(problem, rows, rows.offset + rows.basis @ coef, psi)


def _plain_coefficients(problem: Problem, coef: FloatArray, psi: float) -> FloatArray:
    """Newton's method, which notices when the maximum is at infinity."""
    basis, none = problem.rows.basis, np.zeros(problem.structure.n_units)

    def height(coef: FloatArray) -> float:
        return float(_without_effects(problem, coef, psi).kernel(none).sum())

    for _ in range(200):
        first, second, _ = _without_effects(problem, coef, psi).row_derivatives(none)
        root = np.sqrt(np.maximum(-second, 1e-100))
        step = np.linalg.lstsq(root[:, None] * basis, first / root, rcond=None)[0]
        gain = first @ (basis @ step)
        if isinstance(problem.likelihood, Gaussian):
            return coef + step
        if gain < 1e-9:
            # At a finite maximum the steps vanish along with the gains.
            if np.abs(basis @ step).max() > 0.01:
                p = problem.n_coef
                raise SeparationError(problem.to_params[:p, :p] @ step)
            return coef + step
        current = height(coef)
        while gain > 1e-3 and not height(coef + step) >= current:
            step, gain = step / 2, gain / 2
        coef = coef + step
    return coef


def fit_plain(problem: Problem) -> PlainFit:
    likelihood, rows, obs = problem.likelihood, problem.rows, problem.spec.obs
    none = np.zeros(problem.structure.n_units)
    eta = likelihood.link(likelihood.starting_mean(rows.y, rows.weights)) - rows.offset
    coef = _plain_coefficients(problem, rows.basis.T @ eta / len(eta), 1.0)

    def llf(coef: FloatArray, psi: float) -> float:
        data = _without_effects(problem, coef, psi)
        return float(data.kernel(none).sum()) + data.constant

    if not isinstance(likelihood, DispersedLikelihood):
        return PlainFit(coef, 1.0, llf(coef, 1.0))
    p = problem.n_coef
    mu = likelihood.mean(obs.offset + obs.exog @ problem.to_params[:p, :p] @ coef)
    if np.abs(obs.y - mu).max() <= 1e-12 * np.abs(obs.y).max():
        raise NumericalError(
            "The covariates reproduce the response exactly, which leaves no "
            "variation to model. Remove any covariate computed from the response."
        )
    psi = problem.spec.fixed.get(str(likelihood.dispersion_name))
    if psi is None:
        psi = likelihood.rough_dispersion(obs, mu)
        for _ in range(3):
            coef = _plain_coefficients(problem, coef, psi)
            centre = np.log(likelihood.rough_dispersion(obs, mu))
            best = optimize.minimize_scalar(
                lambda log_psi, coef: -llf(coef, np.exp(log_psi)),
                bounds=(centre - 8, centre + 5),
                args=(coef,),
                method="bounded",
            )
            psi = float(np.exp(best.x))
    coef = _plain_coefficients(problem, coef, psi)
    return PlainFit(coef, psi, llf(coef, psi))


def plan_search(problem: Problem) -> Search:
    plain, structure = fit_plain(problem), problem.structure
    dispersion = problem.likelihood.dispersion_name
    # The plain dispersion includes the latent variance: begin by sharing it.
    psi = plain.psi / 2 if dispersion in problem.names else plain.psi
    data = _without_effects(problem, plain.coef, psi)
    slope, w = data.slope_and_precision(np.zeros(structure.n_units))
    noise = 1 / w.mean()
    variance = max(np.mean(slope**2 / w) - 1, 0.25) * noise
    if isinstance(problem.likelihood, Gaussian):
        typical = variance + noise
    else:
        variance, typical = min(np.log1p(variance), 2.0), 1.0

    # name: (start, lower bound, upper bound)
    plans = dict.fromkeys(
        structure.variance_names,
        (
            variance / len(structure.variance_names),
            1e-7 * min(noise, typical),
            1e4 * typical,
        ),
    )
    if dispersion == "alpha":
        plans["alpha"] = (max(psi, min(0.1 * noise, 0.1)), 1e-8, 1e4)
    elif dispersion:
        plans[dispersion] = (psi, 1e-7 * psi, 1e2 * psi)
    ranges, climbs = np.ones(1), 1
    is_small = structure.n_units <= _SMALL_SURVEY
    if field := structure.field:
        plans["nu"] = (1.0, 0.1, 20.0)
        has_nu = "nu" in field.parameter_names
        nu = problem.spec.fixed.get("nu", 1.0)
        reach = unit_reach(Matern(nu) if has_nu else field.kernel)
        shortest, longest = field.spacing / reach, field.diameter / reach
        plans["phi"] = (shortest, shortest / 50, longest * 50)
        if "phi" in problem.names:
            # The likelihood of the spherical model is ragged in phi.
            climbs = 4 if is_small and isinstance(field.kernel, Spherical) else 1
            scanned = _RANGES_SCANNED + 3 * (climbs - 1)
            ranges = np.geomspace(1, longest / 2 / shortest, scanned)

    table = np.log([plans[name] for name in problem.names]).reshape(-1, 3)
    unbounded = np.full(problem.n_coef, np.inf)
    box = Box(
        np.r_[-unbounded, table[:, 1]], np.r_[unbounded, table[:, 2]], problem.n_coef
    )
    names = np.array(problem.names, dtype=str)
    logs = table[:, 0] + np.outer(np.log(ranges), names == "phi")
    shares = [logs]
    is_noise = np.isin(names, ("tau2", str(dispersion)))
    if is_small and field and is_noise.any():
        # A rival maximum: a rough field that does the work of the noise too.
        shares.append(logs - 3.0 * is_noise + np.log(2) * (names == "sigma2"))
    coef = np.tile(plain.coef, (len(ranges), 1))
    scans = [box.clip(np.hstack([coef, share])) for share in shares]
    return Search(plain, box, scans, climbs, is_small)
