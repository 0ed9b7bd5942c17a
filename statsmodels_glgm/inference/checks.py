"""Whether a fit can be trusted, and what to try where it cannot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..latent.structure import Field
from ..likelihoods import Gaussian
from .estimation import Estimate, Settings
from .mixing import rhat_limit
from .problem import Problem


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    finding: str
    advice: str

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}"


def run_checks(problem: Problem, settings: Settings, found: Estimate) -> list[Check]:
    checks = [_convergence(found), _curvature(problem, found)]
    checks += _parameters(problem, found)
    if found.mixing:
        mixing = found.mixing
        limit = rhat_limit(mixing.draws / mixing.chains)
        checks += [
            Check(
                "Monte Carlo error",
                found.relative_error <= settings.mc_tol,
                f"The largest Monte Carlo error is {found.relative_error:.2g} standard "
                f"errors after {mixing.draws} draws, against mc_tol={settings.mc_tol:g}.",
                "Raise mc_tol or maxiter, or simplify the variance structure.",
            ),
            Check(
                "chain mixing",
                mixing.rhat <= limit,
                f"The chains' largest R-hat is {mixing.rhat:.3f}, against a limit of "
                f"{limit:.3g}.",
                "Compare with another rng and with method='laplace'; a very large "
                "variance is the usual cause, which fixed= can hold.",
            ),
        ]
    return checks


def _convergence(found: Estimate) -> Check:
    verb = "converged" if found.converged else "did not converge"
    return Check(
        "convergence",
        found.converged,
        f"The fit {verb} in {found.iterations} iterations.",
        "Raise maxiter, hold a poorly determined parameter with fixed=, or try a "
        "rougher covariance.",
    )


def _curvature(problem: Problem, found: Estimate) -> Check:
    flat = np.array(problem.names)[~found.determined[problem.n_coef :]]
    finding = "The likelihood is curved in every parameter."
    if len(flat):
        finding = (
            f"The likelihood is flat, or at a boundary, in {', '.join(flat)}: no "
            "standard error is given there."
        )
    if found.capped:
        finding += (
            " A variance was stopped while still growing, and the coefficients with it: "
            "the data cannot tell how large it is."
        )
    advice = "The other standard errors treat those as known. Hold them with fixed=."
    return Check("curvature", not len(flat), finding, advice)


def _parameters(problem: Problem, found: Estimate) -> list[Check]:
    """One check for each free variance parameter."""
    p, structure, values = problem.n_coef, problem.structure, problem.values(found.x)
    errors = np.sqrt(found.covariance.diagonal()[p:])
    vague = ~found.determined[p:] | (errors > 3)
    if not isinstance(problem.likelihood, Gaussian):
        vague |= found.runaway[p:] & np.isin(problem.names, structure.variance_names)
    # By AIC, against the plain GLM.
    earns_place = found.gain > problem.n_effect_params
    checks = []
    for name, is_vague, runaway in zip(
        problem.names, vague, found.runaway[p:], strict=True
    ):
        estimate = f"{name} = {values[name]:.3g}"
        doubt = None
        if name == "sigma2" and not earns_place and not runaway:
            doubt = (
                f"There is little or no spatial signal ({estimate}): a plain GLM has "
                "the better AIC.",
                "Consider smg.GLM: sigma2 and phi say little, and the coefficients are "
                "conditional on a field of that size.",
            )
        elif name == "phi" and structure.field:
            doubt = _range_doubt(structure.field, values)
        if is_vague and not doubt:
            doubt = _vague_doubt(name, estimate, runaway)
        finding, advice = doubt or (f"{estimate} is inside its range.", "")
        checks.append(Check(name, doubt is None, finding, advice))
    return checks


def _range_doubt(field: Field, values: dict[str, float]) -> tuple[str, str] | None:
    distances = np.array([field.spacing, field.diameter])
    near, far = field.kernel_at(values).correlation(distances / values["phi"])
    estimate = f"phi = {values['phi']:.3g}"
    if far > np.exp(-1):
        return (
            f"The range {estimate} reaches beyond the region (width "
            f"{field.diameter:.3g}), so the field acts as a trend.",
            "Add the coordinates as covariates, or hold it with fixed={'phi': ...}.",
        )
    if near < 0.05:
        return (
            f"The range {estimate} is below the spacing of the sites "
            f"({field.spacing:.3g}), so the field acts as noise.",
            "Try nugget=True, or hold it with fixed={'phi': ...}.",
        )
    return None


def _vague_doubt(name: str, estimate: str, runaway: bool) -> tuple[str, str]:
    hold = f"fixed={{{name!r}: ...}}"
    if name in ("phi", "nu"):
        return f"The data hardly determine {estimate}.", f"Hold it with {hold}."
    if runaway and name != "scale":
        return (
            f"{estimate} grows without limit: the effects separate the outcomes.",
            f"The coefficients grow with it. Hold it with {hold}.",
        )
    simpler = {
        "sigma2": "Consider the model without coords.",
        "tau2": "Consider nugget=False.",
        "alpha": "Consider the Poisson family.",
        "scale": f"The effects explain all the variation; a known error goes in {hold}.",
    }
    advice = simpler.get(name, "Consider removing that factor from groups.")
    return f"The data hardly determine {estimate}, or tell it from zero.", advice
