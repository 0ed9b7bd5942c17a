"""A GLGM's estimates as plain values, and the number of the saved format.

A release that changes what is written here or in `models` takes a new `FORMAT`, and a
migration.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..fitted.averaged import fit_of
from ..fitted.base import LogLikelihood
from ..fitted.latent import LatentFit
from ..inference.checks.modes import SecondMode
from ..inference.checks.neighbor_check import NeighborEffect
from ..inference.estimate import Estimate
from ..inference.estimation import with_posterior_checks
from ..inference.evaluation import Evaluation
from ..inference.methods.registry import method_of
from ..inference.monte_carlo.mixing import Mixing
from ..inference.problem import Problem
from ..inference.search.laplace_fit import error_by_one_step
from ..inference.search.neighbor_scaling import references, with_references
from ..inference.settings import Settings
from .tables import State

FORMAT = 3
# The fields of an estimate that are themselves dataclasses.
_PARTS = {
    "mixing": Mixing,
    "neighbor_effect": NeighborEffect,
    "second_mode": SecondMode,
}
# The fields of an estimate that had other names in formats 1 and 2.
_RENAMED = {
    "runaway": "at_upper_bound",
    "stopped": "capped",
    "shortfall": "loglik_gap",
    "noise": "mc_cov",
}


def upgraded(state: State) -> State:
    """Return a saved state of any released format in the current one; refuse a later one.

    Loading passes every state through it, so that files of earlier releases still open.
    """
    if state["format"] > FORMAT:
        raise ValueError(
            f"These results were saved in format {state['format']}, and this version of "
            f"statsmodels-glgm reads up to format {FORMAT}. Upgrade the package."
        )
    if state["format"] == 1 and state["kind"] == "GLGMResults":
        # Format 1 had one flag for a capped variance, and no checks of approximations.
        found = dict(state["fit"]["estimate"])
        unchecked = {"capped": found.pop("capped", False)}
        state = {
            **state,
            "fit": {**state["fit"], "estimate": found, "unchecked": unchecked},
        }
    if state["format"] <= 2:
        if "fit" in state:
            state = {**state, "fit": _with_renamed_estimate(state["fit"])}
        if "fits" in state:
            state = {**state, "fits": list(map(_with_renamed_estimate, state["fits"]))}
    return state


def _with_renamed_estimate(fit: State) -> State:
    """Give the fields of an estimate in format 1 or 2 their names in `Estimate`."""
    estimate = {
        _RENAMED.get(name, name): value for name, value in fit["estimate"].items()
    }
    return {**fit, "estimate": estimate}


def pack_fit(fit: LatentFit) -> State:
    """Return the estimates, their checks and the log-likelihood as plain values.

    A pickle of results holds them, so that loading needs no refit.
    """
    parts = {name: getattr(fit.found, name) for name in _PARTS}
    plain = {name: part and dict(vars(part)) for name, part in parts.items()}
    return {
        "settings": dict(vars(fit.settings)),
        "estimate": {**vars(fit.found), **plain},
        # The estimate is in coordinates that this matrix takes to the user's params.
        "to_params": fit.problem.to_params,
        "likelihood": dict(vars(fit.likelihood)),
        # The fit may have taken more neighbours than its model starts with.
        "neighbors": fit.problem.spec.neighbors,
        "references": references(fit.problem),
        **fit.parameter_distribution.saved(),
    }


def _with_later_checks(
    problem: Problem, settings: Settings, found: Estimate, capped: bool
) -> Estimate:
    """Add the checks that a fit of format 1 lacks. Its estimates stay as they were.

    `capped` says that its largest variance was held at a cap, for want of a maximum.
    """
    if capped:
        held = np.where(problem.is_variance, found.x, -np.inf)  # the largest was
        found = replace(found, capped=(problem.names[held.argmax() - problem.n_coef],))
    if method_of(problem, settings).stays_at_mode:
        mode = Evaluation(problem, settings, found.x).mode
        found = replace(found, laplace_error=error_by_one_step(problem, found, mode))
    return with_posterior_checks(problem, found)


def unpack_fit(state: State, model: Any) -> LatentFit:
    """Rebuild the fit that `pack_fit` saved, for the loaded `model`.

    The saved estimates are in the coordinates of their search. If another version of a
    library gives the model other coordinates, they are converted.
    """
    problem = model._problem
    if (neighbors := state.get("neighbors")) and neighbors != problem.spec.neighbors:
        problem = Problem(replace(problem.spec, neighbors=neighbors))
        problem = with_references(problem, state["references"])
    found = dict(state["estimate"])
    if not np.array_equal(state["to_params"], problem.to_params):
        change = problem.from_params @ state["to_params"]
        found["x"] = change @ found["x"]
        for name in ("covariance", "mc_cov"):
            found[name] = change @ found[name] @ change.T
    for name, kind in _PARTS.items():
        found[name] = found.get(name) and kind(**found[name])
    settings = Settings(**state["settings"])
    estimate = Estimate(**found)
    if "unchecked" in state:
        estimate = _with_later_checks(problem, settings, estimate, **state["unchecked"])
    fit = fit_of(problem, settings, estimate)
    fit.parameter_distribution.restore(state)
    fit.likelihood = LogLikelihood(**state["likelihood"])
    return fit
