"""A GLGM's predictions, as users see them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ValueWarning

from ..arrays import BoolArray, FloatArray
from ..inference.marginals import Marginals
from ..inference.posterior import require_room_for_draws
from ..inference.settings import Stream
from ..inputs import options
from ..inputs.columns import require
from ..inputs.new_data import NewData
from ..inputs.regions import read_regions
from ..notices import warn
from ..plots import maps
from ..plots.canvas import axes
from ..prediction import observation
from ..prediction.lattice import find_lattice
from ..prediction.predictor import Predictor, Targets
from .raster import as_dataset

_TITLES = {"mean": "mean", "linear": "linear predictor", "field": "field"}
# The relative change in a regional mean that is worth a warning.
_NUGGET_MATTERS = 0.02


class GLGMPrediction:
    """The posterior at a set of rows, from ``results.get_prediction``.

    Everything is on the scale that ``which`` chose: for a binomial mean, that of a
    proportion. Rows with missing inputs are NaN throughout.
    """

    def __init__(
        self,
        results: Any,
        data: NewData,
        which: str,
        predictor: Predictor,
        weights: FloatArray | None,
        n_jobs: int | None,
        progress: bool | None,
        nugget_is_chosen: bool = True,
    ) -> None:
        self._fit, self._data, self._which = results._fit, data, which
        self._sites, self._generator = results._labels.coordinates, results._generator
        self._predictor, self._nugget_is_chosen = predictor, nugget_is_chosen
        self._weights, self._running = weights, (n_jobs, progress)

    @cached_property
    def _marginals(self) -> Marginals:
        return self._predictor.marginals(self._data.targets, *self._running)

    def _transform(self, eta: FloatArray) -> FloatArray:
        return self._predictor.averaging.mean(eta) if self._which == "mean" else eta

    @cached_property
    def _moments(self) -> tuple[FloatArray, FloatArray]:
        if self._which == "mean":
            return self._marginals.moments(self._transform)
        return self._marginals.mean, self._marginals.sd

    def _labelled(self, values: FloatArray, name: str | None = None) -> Any:
        every = self._data.spread(values)
        return (
            pd.Series(every, self._data.index, name=name)
            if self._data.labelled
            else every
        )

    @property
    def predicted_mean(self) -> FloatArray:
        """The posterior mean."""
        return self._data.spread(self._moments[0])

    @property
    def se_mean(self) -> FloatArray:
        """The posterior standard deviation."""
        return self._data.spread(self._moments[1])

    predicted, se = predicted_mean, se_mean

    def quantile(self, q: float | Sequence[float]) -> Any:
        """Return posterior quantiles.

        Parameters
        ----------
        q : float or list of float
            Between 0 and 1.

        Returns
        -------
        Series or ndarray
            For a list, a DataFrame with a column each.
        """
        if np.ndim(q):
            return pd.DataFrame(
                {p: np.asarray(self.quantile(p)) for p in np.ravel(q)}, self._data.index
            )
        return self._labelled(
            self._transform(self._marginals.quantile(options.probability(q, "q")))
        )

    def _link_threshold(self, threshold: FloatArray) -> FloatArray:
        if self._which != "mean" or isinstance(self._fit.family, families.Gaussian):
            return threshold
        if isinstance(self._fit.family, families.Binomial) and np.any(threshold > 1):
            raise ValueError(
                f"threshold must be a proportion, not {np.nanmax(threshold):g}. "
                "For 20% give 0.2."
            )
        with np.errstate(divide="ignore"):
            eta = self._fit.problem.likelihood.link(np.maximum(threshold, 0.0))
        return self._predictor.averaging.backward(eta)

    def exceedance(self, threshold: Any) -> Any:
        """Return the posterior probability of being above a threshold.

        Parameters
        ----------
        threshold : float or array_like
            One for all rows, or one for each.

        Returns
        -------
        Series or ndarray
        """
        level = self._data.vector(threshold, "threshold")[self._data.complete]
        return self._labelled(
            self._marginals.exceedance(self._link_threshold(level)), "exceedance"
        )

    def _observation_limits(self, alpha: float) -> list[FloatArray]:
        fit, targets = self._fit, self._data.targets
        if self._which != "mean":
            raise ValueError("Intervals for an observation need which='mean'.")
        if self._weights is None and isinstance(fit.family, families.Binomial):
            raise ValueError(
                "Intervals for a binomial observation need get_prediction(trials=)."
            )
        weights = (
            np.ones(targets.points.size) if self._weights is None else self._weights
        )
        # An observation feels the nugget, whether or not the map was to show it, and
        # comes from a new group if the map is an average over groups.
        structure, averaged = fit.problem.structure, self._predictor.averaged
        points = structure.with_new_levels(
            structure.with_nugget(targets.points), averaged
        )
        eta = self._marginals
        if points.levels.keys() != targets.points.levels.keys():
            noisy = Targets(targets.exog, targets.offset, points)
            predictor = replace(self._predictor, averaged=())
            eta = predictor.marginals(noisy, *self._running)
        return [
            observation.quantile(fit, eta, weights, q)
            for q in (alpha / 2, 1 - alpha / 2)
        ]

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> FloatArray:
        """Return equal-tailed intervals, as two columns; see `summary_frame`."""
        alpha = options.probability(alpha)
        if obs:
            limits = self._observation_limits(alpha)
        else:
            tails = alpha / 2, 1 - alpha / 2
            limits = [self._transform(self._marginals.quantile(q)) for q in tails]
        return self._data.spread(np.column_stack(limits))

    def _table(self, alpha: float, obs: bool | None) -> pd.DataFrame:
        columns = [self.predicted_mean, self.se_mean, self.conf_int(alpha)]
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        if obs or (obs is None and self._weights is not None):
            columns.append(self.conf_int(alpha, obs=True))
            names += ["obs_ci_lower", "obs_ci_upper"]
        return pd.DataFrame(np.column_stack(columns), self._data.index, names)

    def summary_frame(
        self, alpha: float = 0.05, *, obs: bool | None = None
    ) -> pd.DataFrame:
        """Return the posterior mean, standard deviation and interval of each row.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.
        obs : bool, optional
            Add ``obs_ci_lower`` and ``obs_ci_upper``, the interval for a new
            observation with its sampling noise and any nugget. That is the default if
            ``trials`` or ``var_weights`` was given.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; a
            GeoDataFrame if the new data was one.
        """
        table, frame = self._table(alpha, obs), self._data.frame
        if frame is not None and getattr(frame, "active_geometry_name", None):
            return type(frame)(table, geometry=frame.geometry.array)
        return table

    def _batches(self, targets: Targets, size: int, rng: Any) -> Iterator[FloatArray]:
        generator = self._generator(rng, Stream.SAMPLE)
        return map(self._transform, self._predictor.batches(targets, size, generator))

    def sample(self, size: int = 1000, *, rng: Any = None) -> FloatArray:
        """Draw from the joint posterior of all of the rows.

        Parameters
        ----------
        size : int, default 1000
            The number of draws.
        rng : int or Generator, optional
            By default the fit's seed, so that the call is repeatable.

        Returns
        -------
        ndarray of shape (size, rows)

        Notes
        -----
        Under the exact covariance, joint draws are limited to 20,000 distinct
        locations. A fit with ``approx="vecchia"`` has no such limit.
        """
        require_room_for_draws(len(self._data.index), options.count(size, "size"))
        batches = self._batches(self._data.targets, size, rng)
        return self._data.spread(np.hstack(list(batches))).T

    def aggregate(
        self,
        by: Any = None,
        weights: Any = None,
        *,
        threshold: float | None = None,
        alpha: float = 0.05,
        size: int = 2000,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Return weighted averages over regions, with intervals from joint draws.

        Parameters
        ----------
        by : str, array_like or GeoDataFrame, optional
            A column of the new data, a label for each row, or polygons. By default
            the rows make one region.
        weights : str or array_like, optional
            Such as the population of each cell; equal by default.
        threshold : float, optional
            Add ``exceedance``, the probability that the average is above it.
        alpha : float, default 0.05
            One minus the level.
        size : int, default 2000
            The number of draws.
        rng : int or Generator, optional
            As in `sample`.

        Returns
        -------
        DataFrame
            A row per region: the columns of `summary_frame`, then the number of
            ``cells`` that were averaged and their total ``weight``.

        Warns
        -----
        ValueWarning
            If ``include_nugget`` was not given, and averaging over the nugget would
            change a region's mean by more than 2%.
        """
        data, alpha = self._data, options.probability(alpha)
        if threshold is not None:
            self._link_threshold(np.array([float(threshold)]))
        region, regions = read_regions(by, data)
        mass = data.vector(1.0 if weights is None else weights, "weights")
        require(~(mass < 0), data.index, "weights is negative", "Correct them.")
        wanted = (region >= 0) & (mass != 0)
        used = wanted & data.complete & np.isfinite(mass)
        if lost := int((wanted & ~used).sum()):
            warn(
                f"{lost} rows have no prediction or no weight, and are left out of the "
                "averages of their regions.",
                ValueWarning,
            )
        region, mass, among = region[used], mass[used], used[data.complete]
        total = np.bincount(region, mass, len(regions))
        averager = sparse.csr_array(
            (mass / total[region], (region, np.arange(len(region)))),
            (len(regions), len(region)),
        )
        means = averager @ self._moments[0][among]
        self._warn_of_nugget(averager, among, means)
        batches = self._batches(
            data.targets.take(among), options.count(size, "size", 2), rng
        )
        draws = np.hstack([averager @ batch for batch in batches])
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=1)
        columns = {
            "mean": means,
            "mean_se": draws.std(axis=1, ddof=1),
            "mean_ci_lower": lower,
            "mean_ci_upper": upper,
        }
        if threshold is not None:
            columns["exceedance"] = (draws > threshold).mean(axis=1)
        found = {
            name: np.where(total > 0, values, np.nan)
            for name, values in columns.items()
        }
        return regions.assign(
            **found, cells=np.bincount(region, minlength=len(regions)), weight=total
        )

    def _warn_of_nugget(
        self, averager: sparse.csr_array, among: BoolArray, means: FloatArray
    ) -> None:
        tau2, ours = self._fit.values.get("tau2"), self._predictor.averaging
        if self._nugget_is_chosen or self._which != "mean" or not tau2:
            return
        averaging = replace(ours, variance=ours.variance + tau2)
        others = averager @ self._marginals.take(among).expect(averaging.mean)
        excess = np.abs(others - means) - _NUGGET_MATTERS * np.abs(means)
        if excess.max(initial=0.0) > 0:
            k = np.argmax(excess)
            warn(
                f"These averages set the nugget to zero: one is {means[k]:.3g} where the "
                f"mean over the nugget, which is what a population has, is "
                f"{others[k]:.3g}. Pass include_nugget='average' to get_prediction, or "
                "include_nugget=False to keep these.",
                ValueWarning,
            )

    def _layers(self, threshold: float | None, alpha: float = 0.05) -> pd.DataFrame:
        table = self._table(alpha, obs=None)
        if threshold is not None:
            table["exceedance"] = np.asarray(self.exceedance(threshold))
        return table

    def _positions(self) -> tuple[FloatArray, Any]:
        """The two coordinates of each row, and which rows have them."""
        where = self._data.coordinates
        if where is None:
            raise ValueError(
                "This prediction has no coordinates, so it cannot be mapped."
            )
        xy = maps.planar(where.values, where.metric == "lonlat")
        return xy, np.isfinite(xy).all(axis=1)

    def plot(
        self,
        what: str | Sequence[str] | None = None,
        *,
        threshold: float | None = None,
        sites: bool = True,
        ax: Any = None,
    ) -> Any:
        """Map the prediction: as a raster on a regular grid, and otherwise as points.

        Parameters
        ----------
        what : str or list of str, optional
            Among "mean", "se" and "exceedance". By default the first two, and the
            third if there is a threshold.
        threshold : float, optional
            For the map of exceedance.
        sites : bool, default True
            Mark the survey's locations.
        ax : Axes or array of Axes, optional
            One for each map.

        Returns
        -------
        Figure
        """
        known = ["mean", "se", "exceedance"]
        default = known[: 2 if threshold is None else 3]
        layers = [
            options.choice(w, "what", known)
            for w in np.ravel(default if what is None else what)
        ]
        if "exceedance" in layers and threshold is None:
            raise ValueError("A map of exceedance needs threshold=.")
        (xy, shown), where = self._positions(), self._data.coordinates
        assert where
        lattice, table = find_lattice(xy[shown]), self._layers(threshold)[shown]
        titles = {"mean": _TITLES[self._which], "se": "standard error"}
        panels = axes(ax, 1, len(layers), panel=(5.2, 4.4))
        for panel, layer in zip(panels, layers, strict=True):
            values = table["mean_se" if layer == "se" else layer].to_numpy()
            title = titles.get(layer) or f"probability above {threshold:g}"
            maps.surface(panel, xy[shown], lattice, values, layer, title)
            if sites:
                maps.mark_sites(
                    panel, self._sites.in_system(where.crs), where.metric == "lonlat"
                )
            maps.frame_map(panel, xy, where.axis_names, where.metric == "lonlat")
        return panels[0].figure

    def to_xarray(
        self, *, threshold: float | None = None, alpha: float = 0.05, crs: Any = None
    ) -> Any:
        """Return the prediction on a regular grid as rasters.

        Parameters
        ----------
        threshold : float, optional
            Add the layer ``exceedance``.
        alpha : float, default 0.05
            One minus the level of the intervals.
        crs : optional
            The reference system, such as "EPSG:32736", if no geometry supplied it.

        Returns
        -------
        xarray.Dataset
            The columns of `summary_frame` on dimensions ``y`` and ``x``, north up, NaN
            in the holes. With rioxarray, ``.rio.to_raster(path)`` writes a GeoTIFF.
        """
        (xy, shown), where = self._positions(), self._data.coordinates
        assert where
        lattice = find_lattice(xy[shown])
        if lattice is None:
            raise ValueError(
                "The locations are not a regular grid with one row per cell. Predict on "
                "smg.make_grid(...), or use summary_frame()."
            )
        return as_dataset(
            self._layers(threshold, alpha)[shown], lattice, crs or where.crs
        )
