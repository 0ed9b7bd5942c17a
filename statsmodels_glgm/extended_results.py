"""The results classes of statsmodels' own models, with the mixins added."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete import discrete_model as discrete
from statsmodels.genmod import families
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.regression import linear_model as linear
from statsmodels.regression import mixed_linear_model as mixed

from .arrays import IntArray
from .fits.families import own_family
from .fits.mixed import MixedFit
from .fits.plain import PlainFit, binomial_constant
from .inputs.labels import Labels
from .inputs.stock import (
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
from .mixins.variance import VarianceMixin
from .outputs.influence import GLGMInfluence
from .report import stock as report
from .report.markup import Summary
from .storage import pickling


class _Extension(pickling.Saving, R2Mixin, VarianceMixin):
    """What the results of every extended model share."""

    model: Any
    _DERIVED = ("_fit", "_labels", "_influence")

    @cached_property
    def _labels(self) -> Labels:  # type: ignore[override]
        return stock_labels(self.model)

    def remove_data(self) -> None:
        """Remove the data, as in statsmodels; the added methods then refuse to run."""
        pickling.remove_stock_data(self, type(self).__bases__[-1])
        for name in self._DERIVED:
            vars(self).pop(name, None)

    def _pickled(self, wrapped: bool) -> tuple[Any, ...]:
        """statsmodels' own state, in which no private class of this package is named."""
        attributes = {k: v for k, v in vars(self).items() if k not in self._DERIVED}
        attributes["model"] = copy.copy(self.model)
        vars(attributes["model"]).pop("_estimate_x2_scale", None)
        parent = type(self).__bases__[-1].__name__
        return pickling.reduced(
            "extended", parent=parent, attributes=attributes, wrapped=wrapped
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self._pickled(wrapped=False)


class _Extended(_Extension, InferenceMixin, PlotsMixin, ResamplingMixin):
    """What the results of every extended model without random effects share."""

    _dispersion: float | str
    cov_type: str
    cov_kwds: dict[str, Any]
    use_t: bool

    @cached_property
    def _fit(self) -> PlainFit:  # type: ignore[override]
        return stock_fit(self, self._dispersion)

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
        return FittedResults._extend(
            smaller.fit(**self._fit_arguments(kept)), "results"
        )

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


class ExtendedMixedLMResults(_Extension, mixed.MixedLMResults):
    """statsmodels' ``MixedLMResults`` with the R² measures."""

    @cached_property
    def _fit(self) -> MixedFit:  # type: ignore[override]
        return MixedFit(stock_observations(self.model), self)
