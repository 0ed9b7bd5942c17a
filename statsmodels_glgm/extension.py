"""The mixins, on the results of statsmodels' own models."""

from __future__ import annotations

import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.discrete import discrete_model as discrete
from statsmodels.genmod import families
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.regression import linear_model as linear
from statsmodels.tools.sm_exceptions import ValueWarning

from .arrays import FloatArray, IntArray
from .fits.families import own_family
from .fits.plain import PlainFit, binomial_constant
from .influence import GLGMInfluence
from .inputs.labels import Labels
from .inputs.stock import (
    dispersion_rule,
    formula_spec,
    stock_fit,
    stock_labels,
    stock_observations,
)
from .mixins.base import FittedResults
from .mixins.inference import InferenceMixin
from .mixins.plots import PlotsMixin
from .mixins.r2 import R2Mixin
from .mixins.resampling import ResamplingMixin
from .notices import warn
from .report import stock as report
from .report.markup import Summary


def pearson_scale(model: glm.GLM, mu: FloatArray) -> float:
    """The Pearson dispersion, with the trials that statsmodels leaves out of it."""
    squares = (model.endog - mu) ** 2 * model.iweights * model.n_trials
    return float(np.sum(squares / model.family.variance(mu)) / model.df_resid)


class _Extended(R2Mixin, InferenceMixin, PlotsMixin, ResamplingMixin):
    """What the results of every extended GLM-like model share."""

    _dispersion: float | str
    cov_type: str
    cov_kwds: dict[str, Any]
    use_t: bool

    @cached_property
    def _fit(self) -> PlainFit:  # type: ignore[override]
        return stock_fit(self, self._dispersion)

    @cached_property
    def _labels(self) -> Labels:  # type: ignore[override]
        return stock_labels(self.model)

    def _adopt(self, results: Any, argument: str) -> FittedResults:
        return with_mixins(results, argument)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *args: Any,
        diagnostics: bool = True,
        **kwargs: Any,
    ) -> Summary:
        """Return statsmodels' summary, with Zhang's R² and a block of diagnostics.

        Parameters
        ----------
        yname, xname, title, alpha
            As in statsmodels.
        diagnostics : bool, default True
            Show residual quartiles, the dispersion and the most influential rows.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        stock = super().summary(yname, xname, title, alpha, *args, **kwargs)  # type: ignore[misc]
        return report.extended_summary(self, stock, diagnostics)

    def remove_data(self) -> None:
        """Remove the data, as in statsmodels; the added methods then refuse to run."""
        super().remove_data()  # type: ignore[misc]
        for name in ("_fit", "_labels", "_influence"):
            vars(self).pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_fit", "_labels", "_influence")
        return {
            name: value for name, value in vars(self).items() if name not in derived
        }

    def _refit_rows(self, kept: IntArray) -> Any:
        model, labels = self.model, self._labels
        arguments = {
            name: value[kept] if np.shape(value) == (len(labels.rows),) else value
            for name, value in model._get_init_kwds().items()
            if name != "n_trials" and value is not None
        }
        if "family" in arguments:
            arguments["family"] = own_family(model.family)
            for name in ("freq_weights", "var_weights"):
                if not getattr(model, f"_has_{name}"):
                    del arguments[name]
        if labels.formula:
            name = "model_spec" if hasattr(model.data, "model_spec") else "design_info"
            arguments.update({"formula": model.formula, name: formula_spec(model)})
        # Labels are kept even for arrays, so that rows can be dropped in turn.
        endog, exog = (
            pd.DataFrame(
                np.asarray(values)[kept], labels.rows[kept], np.atleast_1d(names)
            )
            for values, names in (
                (model.data.orig_endog, model.endog_names),
                (model.exog, labels.coefficients),
            )
        )
        smaller = type(model)(endog, exog, **arguments)
        if labels.formula:
            smaller.formula = model.formula
        if labels.frame is not None:
            smaller.data.frame = labels.frame.iloc[kept]
        return extend_quietly(smaller.fit(**self._fit_arguments(kept)))

    def _fit_arguments(self, kept: IntArray) -> dict[str, Any]:
        arguments: dict[str, Any] = {"cov_type": self.cov_type, "use_t": self.use_t}
        if self.cov_type == "cluster":
            arguments["cov_kwds"] = {
                "groups": np.asarray(self.cov_kwds["groups"])[kept],
                "use_correction": self.cov_kwds.get("use_correction", True),
                "df_correction": self.cov_kwds.get("adjust_df", True),
            }
        elif self.cov_type != "nonrobust" and not self.cov_type.upper().startswith(
            "HC"
        ):
            raise NotImplementedError(
                f"drop cannot repeat cov_type={self.cov_type!r}. Fit the model again "
                "with subset=."
            )
        if isinstance(self.model, glm.GLM):
            arguments["scale"] = self._dispersion
        elif isinstance(self.model, discrete.DiscreteModel):
            arguments["disp"] = False
        return arguments


class ExtendedGLMResults(_Extended, glm.GLMResults):
    """statsmodels' ``GLMResults`` with the R² measures and the diagnostics."""

    def _missing_constant(self) -> float:
        """What statsmodels omits from the likelihood of a proportion with trials."""
        model = self.model
        if (
            not isinstance(self.family, families.Binomial)
            or (model.n_trials != 1).any()
        ):
            return 0.0
        return binomial_constant(stock_observations(model))

    def llf_scaled(self, scale: float | None = None) -> float:
        """Return the log-likelihood at a scale, with all binomial coefficients."""
        return super().llf_scaled(scale) + self._missing_constant()

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of the model with an intercept alone."""
        weights = self._var_weights, self._freq_weights
        stock = self.family.loglike(self._endog, self.null, *weights, scale=self.scale)
        return stock + self._missing_constant()


class ExtendedOLSResults(_Extended, linear.OLSResults):
    """statsmodels' ``OLSResults`` with the R² measures and the diagnostics."""


class ExtendedWLSResults(_Extended, linear.RegressionResults):
    """statsmodels' ``RegressionResults`` with the R² measures and the diagnostics."""

    def get_influence(self) -> GLGMInfluence:
        """Return leverage and influence, under statsmodels' names."""
        return GLGMInfluence(self)


class ExtendedLogitResults(_Extended, discrete.LogitResults):
    """statsmodels' ``LogitResults`` with the R² measures and the diagnostics."""


class ExtendedProbitResults(_Extended, discrete.ProbitResults):
    """statsmodels' ``ProbitResults`` with the R² measures and the diagnostics."""


class ExtendedPoissonResults(_Extended, discrete.PoissonResults):
    """statsmodels' ``PoissonResults`` with the R² measures and the diagnostics."""


def _wrapper(results_class: type, parent: type) -> type:
    """A wrapper binds the methods of one results class, so each needs its own."""
    made = type(f"{results_class.__name__}Wrapper", (parent,), {"__module__": __name__})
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
    )
}
globals().update({made.__name__: made for _, _, made in _KINDS.values()})  # for pickle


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
    new._dispersion = dispersion_rule(new)
    if isinstance(model, glm.GLM):
        corrections = _correct(new)
    return wrap(new), corrections


def _is_stock(model: Any) -> bool:
    """Penalised and other derived models would be refitted as something they are not."""
    return type(model) in _KINDS or type(model).__module__ == f"{__package__}.glm"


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


def extend_quietly(results: Any) -> Any:
    return _extended(results, "results")[0]


def with_mixins(results: Any, argument: str = "results") -> Any:
    """The unwrapped results with the mixins, for the package's own use."""
    extended, _ = _extended(results, argument)
    return getattr(extended, "_results", extended)


def extend(results: Any) -> Any:
    """Give the R² measures and the diagnostics to an ordinary statsmodels fit.

    Parameters
    ----------
    results : results
        Of a ``GLM``, ``OLS``, ``WLS``, ``Logit``, ``Probit`` or ``Poisson``. It is left
        as it is.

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
