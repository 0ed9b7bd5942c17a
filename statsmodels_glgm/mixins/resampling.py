"""Simulation, the parametric bootstrap and cross-validation."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..arrays import IntArray, distinct_rows
from ..inference.settings import Stream
from ..inputs import options
from ..inputs.columns import aligned, column, require
from ..inputs.covariates import find_coordinates
from ..notices import warn
from ..outputs.cross_validation import CrossValidation
from ..parallel import run_all
from ..prediction import validation
from ..r2 import table as r2
from ..report.noted import with_notes
from .base import DiagnosableResults, warn_of_doubts
from .r2 import R2Mixin, read_convention


class ResamplingMixin(R2Mixin, DiagnosableResults):
    """Simulation, the parametric bootstrap and cross-validation."""

    model: Any

    def simulate(
        self, size: int = 1, conditional: bool = False, *, rng: Any = None
    ) -> pd.DataFrame:
        """Simulate new responses for the data's rows, at the estimates.

        Parameters
        ----------
        size : int, default 1
            The number of data sets.
        conditional : bool, default False
            Draw the latent effects from their posterior: a new survey of the same
            population. By default they are drawn afresh, from their prior.
        rng : int or Generator, optional
            By default the call is repeatable.

        Returns
        -------
        DataFrame
            A column per data set, in the form in which the response was given: for
            ``successes + failures``, the successes.
        """
        generator = self._generator(rng, Stream.SIMULATE)
        size, conditional = (
            options.count(size, "size"),
            options.flag(conditional, "conditional"),
        )
        y = self._fit.simulate(generator, size, conditional)
        trials = np.asarray(getattr(self.model, "n_trials", 1.0))
        if np.any(trials != 1):
            y = np.round(y * trials[:, None])
        return pd.DataFrame(y, self._labels.rows)

    def bootstrap_r2(
        self,
        size: int = 200,
        alpha: float = 0.05,
        level: str = "group",
        distance: str = "arc",
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return intervals for the measures of `r2_table`, by a parametric bootstrap.

        Each data set has latent effects of its own. After an MCML fit the refits use
        expectation propagation, and their measures are moved by the gap between the
        two methods on the real data.

        Parameters
        ----------
        size : int, default 200
            The number of data sets.
        alpha : float, default 0.05
            One minus the level of the percentile intervals.
        level, distance : str
            As in `zhang_r2`.
        rng : int or Generator, optional
            By default the call is repeatable.
        n_jobs : int, optional
            Workers for the refits.
        progress : bool, optional
            As in `GLGM.fit`.

        Returns
        -------
        DataFrame
            ``value``, ``std_err``, ``lower`` and ``upper``.
        """
        convention, alpha = read_convention(level, distance), options.probability(alpha)
        seeds = self._generator(rng, Stream.SIMULATE).integers(
            2**63, size=options.count(size, "size", 2)
        )
        quick = self._fit.deterministic()
        work = partial(r2.simulated_values, quick, convention)
        found = run_all(work, seeds.tolist(), n_jobs, "bootstrap", progress)
        usable = [replicate for replicate in found if replicate is not None]
        if len(usable) < 2:
            raise ValueError(
                "The simulated data sets could not be fitted: too few cases?"
            )
        if len(usable) < size:
            warn(
                f"{size - len(usable)} of {size} simulated data sets could not be fitted, "
                "and are left out.",
                ConvergenceWarning,
            )
        warn_of_doubts([doubt for _, doubt in usable], "bootstrap refits")
        table = self.r2_table(level, distance)
        value, notes = table["value"].to_numpy(), table.attrs["notes"]
        replicates = np.array([values for values, _ in usable])
        replicates += value - r2.values(quick, convention)
        rows = []
        for name, estimate, some in zip(table.index, value, replicates.T, strict=True):
            known = some[np.isfinite(some)]
            # The data sets without a value are the lowest, so few may be lost.
            if len(known) >= max((1 - alpha / 2) * len(some), 2):
                limits = np.quantile(known, [alpha / 2, 1 - alpha / 2])
                rows.append([estimate, known.std(ddof=1), *limits])
                continue
            rows.append([estimate, np.nan, np.nan, np.nan])
            if np.isfinite(estimate):
                notes.append(
                    f"{name} has no interval, as far tails rule it in "
                    f"{len(some) - len(known)} of the simulated data sets. Use "
                    "distance='deviance'."
                )
        columns = ["value", "std_err", "lower", "upper"]
        return with_notes(pd.DataFrame(rows, table.index, columns), notes)

    def _folds(
        self,
        folds: Any,
        kind: str,
        block_size: float | None,
        coords: Any,
        rng: np.random.Generator,
    ) -> IntArray:
        labels = self._labels
        if isinstance(folds, str) or np.ndim(folds):
            if isinstance(folds, str):
                frame = labels.table()
                folds = column(
                    pd.DataFrame() if frame is None else frame, folds, "folds"
                )
            codes = pd.factorize(
                aligned(folds, labels.rows, "folds").iloc[:, 0], sort=True
            )[0]
            require(
                codes >= 0, labels.rows, "folds is missing", "Give every row a fold."
            )
            options.count(codes.max() + 1, "The number of folds", least=2)
            return codes
        folds = options.count(folds, "folds", least=2)
        in_blocks = (
            options.choice(kind, "kind", ("random", "block")) == "block"
            or block_size is not None
        )
        if not in_blocks and coords is None and labels.coordinates is None:
            return validation.random_folds(np.arange(len(labels.rows)), folds, rng)
        positions = find_coordinates(coords, None, labels).cartesian()
        require(
            np.isfinite(positions).all(axis=1),
            labels.rows,
            "coords is missing",
            "Drop them.",
        )
        if not in_blocks:
            units = distinct_rows(positions)[1]
        elif block_size is None:
            units = validation.compact_regions(positions, folds)
        else:
            units = validation.tiles(
                positions, options.positive(block_size, "block_size")
            )
        return validation.random_folds(units, folds, rng)

    def cross_validate(
        self,
        folds: Any = 10,
        kind: str = "random",
        *,
        block_size: float | None = None,
        coords: Any = None,
        alpha: float = 0.05,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Score predictions of rows from fits that did not see them.

        Every parameter is estimated again for each fold, by the fit's own method.

        Parameters
        ----------
        folds : int, str or array_like, default 10
            How many; or the fold of each row, as a column name or as labels.
        kind : {"random", "block"}, default "random"
            Random folds test interpolation, and keep the rows of a location together.
            Blocks are compact regions of equally many locations, and test prediction
            into unsurveyed areas.
        block_size : float, optional
            Use square blocks of this side, dealt out to the folds at random.
        coords : list of str or array_like, optional
            For a model that has none of its own. With the same coordinates and `rng`,
            two models get the same folds.
        alpha : float, default 0.05
            One minus the level of the intervals whose coverage is counted.
        rng : int or Generator, optional
            By default the call is repeatable.
        n_jobs : int, optional
            Workers for the folds.
        progress : bool, optional
            As in `GLGM.fit`.

        Returns
        -------
        CrossValidation
        """
        fit, generator = self._fit, self._generator(rng, Stream.FOLDS)
        alpha, fold = (
            options.probability(alpha),
            self._folds(folds, kind, block_size, coords, generator),
        )
        weighted = fit.obs.total_weights > 0
        members = [
            np.flatnonzero((fold == k) & weighted) for k in range(fold.max() + 1)
        ]
        tasks = [
            (rows, int(generator.integers(2**63))) for rows in members if len(rows)
        ]
        found = run_all(
            partial(validation.score_fold, fit), tasks, n_jobs, "folds", progress
        )
        scored, doubts = zip(*found, strict=True)
        warn_of_doubts(doubts, "folds' refits")
        table = np.full((len(fold), len(validation.COLUMNS)), np.nan)
        for (rows, _), scores in zip(tasks, scored, strict=True):
            table[rows] = scores
        if failed := sum(np.isnan(scores).all() for scores in scored):
            message = (
                f"The model could not be fitted without {failed} of the {len(tasks)} folds "
                "(one that holds all of a category, say)."
            )
            if failed == len(tasks):
                raise ValueError(f"{message} Use other folds.")
            warn(f"{message} Their rows are not scored.", ConvergenceWarning)
        predictions = pd.DataFrame(table, self._labels.rows, validation.COLUMNS)
        predictions.insert(0, "observed", fit.obs.y)
        predictions.insert(0, "fold", fold)
        return CrossValidation(predictions, fit.obs.frequency, alpha)
