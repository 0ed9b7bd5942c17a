"""Turning a statsmodels fit into one that carries the mixins."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from statsmodels.base import wrapper
from statsmodels.discrete import discrete_model as discrete
from statsmodels.genmod import families
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.regression import linear_model as linear
from statsmodels.regression import mixed_linear_model as mixed
from statsmodels.tools.sm_exceptions import ValueWarning

from .arrays import FloatArray
from .extended_results import (
    ExtendedGLMResults,
    ExtendedLogitResults,
    ExtendedMixedLMResults,
    ExtendedOLSResults,
    ExtendedPoissonResults,
    ExtendedProbitResults,
    ExtendedWLSResults,
)
from .fits.families import own_family
from .inputs.stock import (
    dispersion_rule,
)
from .mixins.base import FittedResults
from .notices import warn
from .storage import pickling


def pearson_scale(model: glm.GLM, mu: FloatArray) -> float:
    """The Pearson dispersion, with the trials that statsmodels leaves out of it."""
    squares = (model.endog - mu) ** 2 * model.iweights * model.n_trials
    return float(np.sum(squares / model.family.variance(mu)) / model.df_resid)


def _wrapper(results_class: type, parent: type) -> type:
    """A wrapper binds the methods of one results class, so each needs its own."""
    members = {"__reduce__": lambda self: self._results._pickled(wrapped=True)}
    made = type(f"{results_class.__name__}Wrapper", (pickling.Saving, parent), members)
    wrapper.populate_wrapper(made, results_class)
    return made


# For each model: its results as statsmodels makes them, ours, and our wrapper.
_KINDS = {
    model: (extended.__bases__[-1], extended, _wrapper(extended, parent))
    for model, extended, parent in (
        (glm.GLM, ExtendedGLMResults, glm.GLMResultsWrapper),
        (linear.OLS, ExtendedOLSResults, linear.RegressionResultsWrapper),
        (linear.WLS, ExtendedWLSResults, linear.RegressionResultsWrapper),
        (discrete.Logit, ExtendedLogitResults, discrete.BinaryResultsWrapper),
        (discrete.Probit, ExtendedProbitResults, discrete.BinaryResultsWrapper),
        (discrete.Poisson, ExtendedPoissonResults, discrete.PoissonResultsWrapper),
        (mixed.MixedLM, ExtendedMixedLMResults, mixed.MixedLMResultsWrapper),
    )
}


def _extended(results: Any, argument: str) -> tuple[Any, list[str]]:
    """Return the extended, wrapped results, and what was corrected."""
    inner = getattr(results, "_results", results)
    if isinstance(inner, FittedResults):
        return results, []
    model: Any = getattr(inner, "model", None)
    kinds = [_KINDS[parent] for parent in type(model).__mro__ if parent in _KINDS]
    if not kinds or type(inner) is not kinds[0][0] or not _is_stock(model):
        raise TypeError(
            f"{argument} must be the results of .fit() on a GLM, OLS, WLS, Logit, Probit, "
            f"Poisson or MixedLM; got {type(inner).__name__}."
        )
    _, extended, wrap = kinds[0]
    new: Any = object.__new__(extended)
    stale = ("_cache", "_summary_statistics_cache")
    vars(new).update(
        {k: copy.copy(v) for k, v in vars(inner).items() if k not in stale}
    )
    new._cache = {}
    new.model.data = _shallow(model.data)
    corrections = []
    if isinstance(model, glm.GLM):
        # A family shared between models holds the trials of the latest one.
        new.family = new.model.family = own_family(model.family)
        if isinstance(new.family, families.Binomial):
            new.family.n = model.n_trials
    if isinstance(model, mixed.MixedLM):
        new.model.reml = new.reml  # the model holds the criterion of its latest fit
    new._dispersion = dispersion_rule(new)
    if isinstance(model, glm.GLM):
        corrections = _correct(new)
    return wrap(new), corrections


def _is_stock(model: Any) -> bool:
    """Penalised and other derived models would be refitted as something they are not."""
    return type(model) in _KINDS or type(model).__module__ == __package__


def _shallow(instance: Any) -> Any:
    """Copy without the pickling hooks, which would evaluate the formula again."""
    twin = object.__new__(type(instance))
    vars(twin).update(vars(instance))
    return twin


def _correct(results: ExtendedGLMResults) -> list[str]:
    model, corrections = results.model, []
    model.scaletype = results._dispersion
    if results._dispersion == "x2" and (model.n_trials != 1).any():
        model._estimate_x2_scale = partial(pearson_scale, model)
        scale = pearson_scale(model, results.mu)
        if not np.isclose(scale, results.scale, rtol=1e-9):
            corrections.append(
                f"statsmodels leaves the trials out of the Pearson dispersion of "
                f"'successes + failures': scale is corrected from {results.scale:.4g} to "
                f"{scale:.4g}, and bse and the tests with it."
            )
            results.scale = model.scale = scale
    if abs(constant := results._missing_constant()) > 1e-9:
        corrections.append(
            "statsmodels leaves the binomial coefficients out of the likelihood of a "
            f"proportion with var_weights: llf is corrected by {constant:.6g}, and aic "
            "and bic with it."
        )
    return corrections


def extend_quietly(results: Any, argument: str = "results") -> Any:
    return _extended(results, argument)[0]


def with_mixins(results: Any, argument: str = "results") -> Any:
    """The unwrapped results with the mixins, for the package's own use."""
    extended = extend_quietly(results, argument)
    return getattr(extended, "_results", extended)


def extend(results: Any) -> Any:
    """Give the R² measures and the diagnostics to an ordinary statsmodels fit.

    Parameters
    ----------
    results : results
        Of a ``GLM``, ``OLS``, ``WLS``, ``Logit``, ``Probit`` or ``Poisson``; or of a
        ``MixedLM``, which gets the R² measures alone. It is left as it is.

    Returns
    -------
    results
        A copy, whose class derives from that of `results`.

    Warns
    -----
    ValueWarning
        If it corrects one of two errors of statsmodels with grouped binomial data:
        the Pearson dispersion of ``successes + failures``, and the likelihood of a
        proportion with ``var_weights``.
    """
    extended, corrections = _extended(results, "results")
    for correction in corrections:
        warn(correction, ValueWarning)
    return extended


def _load(state: Mapping[str, Any]) -> Any:
    by_parent = {parent.__name__: ours for parent, *ours in _KINDS.values()}
    extended, wrap = by_parent[state["parent"]]
    results: Any = object.__new__(extended)
    vars(results).update(state["attributes"])
    if isinstance(results.model, glm.GLM):
        results.model._estimate_x2_scale = partial(pearson_scale, results.model)
    return wrap(results) if state["wrapped"] else results


pickling.BUILDERS["extended"] = _load
FittedResults._extend = extend_quietly
