"""Reading the fitted results of statsmodels' own models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete import discrete_model
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS

from ..arrays import FloatArray, Observations
from ..fits.families import own_family
from ..fits.plain import PlainFit
from ..fits.scoring import in_domain
from ..laws import is_discrete
from .columns import as_frame
from .formula import Formula
from .labels import Labels, find_terms, response_name


def _family(model: Any) -> families.Family:
    if isinstance(model, discrete_model.Poisson):
        return families.Poisson()
    if isinstance(model, discrete_model.Logit):
        return families.Binomial()
    if isinstance(model, discrete_model.Probit):
        return families.Binomial(families.links.Probit())
    return own_family(getattr(model, "family", None))


def stock_observations(model: Any) -> Observations:
    if model.endog is None:
        raise ValueError(
            "These results have had their data removed. Fit the model again."
        )

    def vector(name: str, default: float) -> FloatArray:
        values = getattr(model, name, None)
        values = np.asarray(default if values is None else values, dtype=float)
        return np.broadcast_to(values, len(model.endog)).copy()

    weights = vector("weights" if isinstance(model, WLS) else "var_weights", 1.0)
    trials = vector("n_trials", 1.0)
    weights *= trials
    if isinstance(_family(model), families.Binomial) and (trials == 1).all():
        trials = weights
    return Observations(
        np.array(model.endog, dtype=float),
        np.array(model.exog, dtype=float),
        vector("offset", 0.0) + vector("exposure", 0.0),  # stored as its log
        weights,
        vector("freq_weights", 1.0),
        trials,
    )


def dispersion_rule(results: Any) -> float | str:
    """How the scale was found. The model remembers only its latest fit's rule."""
    model, scale = results.model, float(results.scale)
    if not isinstance(model, GLM):
        return 1.0 if isinstance(model, discrete_model.DiscreteModel) else "x2"
    if is_discrete(model.family) and scale == 1:
        return 1.0
    mu = model.predict(results.params)
    squares = model.iweights * (model.endog - mu) ** 2 / model.family.variance(mu)
    with np.errstate(all="ignore"):
        deviance = model.family.deviance(model.endog, mu, model.iweights)
    candidates = [
        ("x2", squares.sum()),
        ("x2", squares @ model.n_trials),
        ("dev", deviance),
    ]
    for rule, total in candidates:
        if np.isclose(
            total, scale * model.df_resid, rtol=1e-9, atol=0
        ) or not np.isfinite(scale):
            return rule
    return scale


def stock_fit(results: Any, dispersion: float | str) -> PlainFit:
    if hasattr(results, "constraints") or hasattr(results, "results_constrained"):
        raise NotImplementedError(
            "R² measures and diagnostics are not available for a constrained fit. "
            "State the constraint through the design or an offset instead."
        )
    optimiser = getattr(results, "mle_retvals", None) or {}
    converged = getattr(results, "converged", optimiser.get("converged", True))
    model, coef = results.model, np.array(results.params, dtype=float)
    fit = PlainFit(
        stock_observations(model), _family(model), dispersion, coef, converged
    )
    if not in_domain(fit.family, fit.mu[fit.used]):
        raise ValueError(
            "Some fitted means are impossible for the family, so R² and diagnostics are "
            "undefined. Use a link that keeps them in range, such as log or logit."
        )
    return fit


def formula_spec(model: Any) -> Any:
    return getattr(model.data, "model_spec", None) or getattr(
        model.data, "design_info", None
    )


def stock_labels(model: Any) -> Labels:
    data, n = model.data, len(model.endog)
    dropped = list(getattr(data, "missing_row_idx", None) or [])
    kept = np.delete(np.arange(n + len(dropped)), dropped)
    rows = pd.Index(kept) if data.row_labels is None else data.row_labels
    formula = frame = None
    if (spec := formula_spec(model)) is not None:
        engine = "patsy" if hasattr(spec, "describe") else "formulaic"
        text = getattr(model, "formula", None)
        if not isinstance(text, str):
            text = f"y ~ {spec.describe() if engine == 'patsy' else spec.formula}"
        formula = Formula(text, engine, {"np": np}, spec)
    if getattr(data, "frame", None) is not None:
        frame = as_frame(data.frame)
        if len(frame) == n + len(dropped):
            frame = frame.iloc[kept]
        elif len(frame) != n:
            frame = frame.loc[rows] if frame.index.is_unique else None
    names = [str(name) for name in data.xnames[: model.exog.shape[1]]]
    terms = find_terms(formula, names, model.exog)
    return Labels(rows, response_name(model.endog_names), names, terms, formula, frame)
