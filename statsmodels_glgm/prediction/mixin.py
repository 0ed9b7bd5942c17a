"""Prediction from a GLGM."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..fitted.latent import LatentFit
from ..host import DiagnosableResults
from ..inputs import options
from ..inputs.columns import require
from ..inputs.offsets import NEUTRAL
from ..latent.terms.effects import Effects
from .margins_results import GLGMMargins, read_margins
from .new_data import NewData, read_new_data, warn_if_far
from .predictor import Predictor, Targets
from .results import GLGMPrediction


def _is_average(choice: Any) -> bool:
    return isinstance(choice, str) and choice.lower() == "average"


class PredictionMixin(DiagnosableResults):
    """Prediction from a GLGM."""

    _fit: LatentFit
    model: Any

    def _new_data(
        self, exog: Any, which: str, include_nugget: Any, **arguments: Any
    ) -> tuple[NewData, tuple[Effects, ...]]:
        """The rows, and the terms that their mean is averaged over."""
        fit, table = self._fit, self.model._table
        structure = fit.problem.structure
        options.flag(arguments["field"], "field")
        if not (include_nugget is None or _is_average(include_nugget)):
            options.flag(include_nugget, "include_nugget", "It may also be 'average'.")
        # A column of that name keeps its meaning.
        over_groups = _is_average(arguments["groups"]) and "average" not in getattr(
            table.frame if exog is None else exog, "columns", ()
        )
        averaged = tuple(
            term
            for term in structure.factors
            if which == "mean"
            and (
                _is_average(include_nugget) if term is structure.nugget else over_groups
            )
        )
        if over_groups:
            arguments["groups"] = False
        if which == "field":
            if not (structure.field and arguments["field"]):
                raise ValueError(
                    "which='field' needs a model with coords, and field=True."
                )
            unused = {k: v if k in table.vectors else None for k, v in NEUTRAL.items()}
            arguments.update(groups=False, **unused)
        data = read_new_data(
            exog, table, self._labels.coefficients, fit.family, arguments
        )
        design, offset, points = (
            data.targets.exog,
            data.targets.offset,
            data.targets.points,
        )
        if structure.sites and points.coords is not None:
            warn_if_far(structure.sites, points.coords, table.coordinates.metric)
        if include_nugget and not _is_average(include_nugget):
            points = structure.with_nugget(points)
        if which == "field":
            design, offset = np.zeros_like(design), np.zeros_like(offset)
            others = {t.name for t in structure.processes if t is not structure.field}
            points = replace(points, without=frozenset(others))
        return replace(data, targets=Targets(design, offset, points)), averaged

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
        *,
        coords: Any = None,
        groups: Any = None,
        field: bool = True,
        include_nugget: bool | str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Return the posterior mean at new rows, or at the data's own.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows. A formula's transforms are applied, and the coordinates, groups,
            offset and exposure that were named by column are read from it. A
            GeoDataFrame is reprojected to the fit's CRS.
        transform : bool, default True
            If False, `exog` is already a design matrix.
        exposure, offset : str, float or array_like, optional
            For the new rows. By default each is read from the column that the model's
            own was made from. If there is none it is left out, with a warning.
        which : {"mean", "linear", "field"}, default "mean"
            The mean of the response, the linear predictor, or the field alone.
        coords : array_like or list of str, optional
            The new locations, if `exog` does not hold them.
        groups : array_like, dict, False or "average", optional
            The new rows' labels, if `exog` does not hold them. An unseen label gets an
            effect from the prior. False sets the group effects to zero, and "average"
            takes the mean over them, which is what a population of groups has.
        field : bool, default True
            If False, set every latent effect to zero: the covariates alone.
        include_nugget : bool or "average", optional
            False, the default, sets the nugget to zero. True counts a data location's
            own, or else a new one. "average" takes the mean over it, which is what the
            population of a cell or a region has.
        n_jobs : int, optional
            Workers, for a large grid.
        progress : bool, optional
            As in `GLGM.fit`.

        Returns
        -------
        Series or ndarray
            NaN in the rows that have a missing input.
        """
        which = options.choice(which, "which", ("mean", "linear", "field"))
        data, averaged = self._new_data(
            exog,
            which,
            include_nugget,
            transform=transform,
            exposure=exposure,
            offset=offset,
            coords=coords,
            groups=groups,
            field=field,
        )
        predictor = Predictor(self._fit, False, averaged)
        mean = GLGMPrediction(
            self, data, which, predictor, None, n_jobs, progress
        ).predicted_mean
        return pd.Series(mean, data.index) if data.labelled else mean

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
        *,
        coords: Any = None,
        groups: Any = None,
        field: bool = True,
        include_nugget: bool | str | None = None,
        param_uncertainty: bool = False,
        trials: Any = None,
        var_weights: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> GLGMPrediction:
        """Return the posterior at new rows: intervals, exceedance, draws and maps.

        Parameters
        ----------
        exog, exposure, offset, transform, which
            As in `predict`.
        average, agg_weights
            Not supported: use the prediction's ``aggregate``.
        row_labels : array_like, optional
            Replace the index of the output.
        coords, groups, field, include_nugget, n_jobs, progress
            As in `predict`.
        param_uncertainty : bool, default False
            Widen the posterior by the uncertainty of the estimates, to first order. By
            default they are plugged in, unless no latent effect is left to be
            uncertain about.
        trials, var_weights : str, float or array_like, optional
            Of a new observation in each row, whose interval is then reported too.
            `trials` is for the binomial family.

        Returns
        -------
        GLGMPrediction
        """
        if average or agg_weights is not None:
            raise NotImplementedError(
                "average is not available for a GLGM. Use "
                "get_prediction(exog).aggregate(weights=...)."
            )
        which = options.choice(which or "mean", "which", ("mean", "linear", "field"))
        data, averaged = self._new_data(
            exog,
            which,
            include_nugget,
            transform=transform,
            exposure=exposure,
            offset=offset,
            coords=coords,
            groups=groups,
            field=field,
        )
        weights = None
        if trials is not None and not self._fit.family.has_trials:
            raise ValueError(
                "trials is for the binomial family. Use exposure or var_weights."
            )
        if trials is not None and var_weights is not None:
            raise ValueError("Give trials or var_weights, not both.")
        for name, given in (("trials", trials), ("var_weights", var_weights)):
            if given is not None:
                weights = data.vector(given, name)
                problem = f"{name} is missing or not positive"
                require(
                    (weights > 0) | ~data.complete, data.index, problem, "Correct them."
                )
                weights = weights[data.complete]
        if row_labels is not None:
            index = pd.Index(row_labels)
            if len(index) != len(data.index):
                raise ValueError(
                    f"row_labels has {len(index)} entries for {len(data.index)} rows."
                )
            frame = None if data.frame is None else data.frame.set_axis(index)
            data = replace(data, index=index, frame=frame, labelled=True)
        points = data.targets.points
        no_effects = not self._fit.problem.structure.terms_at(points)
        uncertain = options.flag(param_uncertainty, "param_uncertainty") or no_effects
        predictor = Predictor(self._fit, uncertain, averaged)
        is_chosen = include_nugget is not None or not field
        return GLGMPrediction(
            self, data, which, predictor, weights, n_jobs, progress, is_chosen
        )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> GLGMMargins:
        """Return how the mean of a population changes with each covariate.

        The mean is averaged over the distribution of all latent effects. So these are
        population-averaged effects, where the coefficients compare like places.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}, default "overall"
            The average of the rows' effects; the effect at one typical row; or each
            row's. Rows count by their ``freq_weights``, and keep their offsets.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            Derivatives, elasticities or semi-elasticities.
        atexog : dict, optional
            Values at which to hold design columns, by name or position.
        dummy, count : bool, default False
            For 0/1 columns take the change from 0 to 1; for other whole numbers, half
            the change from one less to one more.

        Returns
        -------
        GLGMMargins

        Notes
        -----
        As in statsmodels, each design column moves alone: ``x`` without ``I(x**2)``, and
        one level of a factor without the others. For such terms, take the difference
        of two predictions.
        """
        at = options.choice(at, "at", ("overall", "mean", "median", "zero", "all"))
        method = options.choice(method, "method", ("dydx", "eyex", "dyex", "eydx"))
        steps = options.flag(dummy, "dummy"), options.flag(count, "count")
        margins = read_margins(self._fit, self._labels, at, method, atexog, *steps)
        return GLGMMargins(margins, self._labels, at)
