"""The latent effects of a GLGM, and their variance parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._util.arrays import FloatArray, Points
from ..fitted.latent import LatentFit
from ..inference.settings import Stream
from ..inputs import options
from ..inputs.groups import levels_of
from ..latent.terms.field import FIELD
from ..plots.canvas import GUIDE, POINTS, axes, label
from ..r2.mixin import R2Mixin


class EffectsMixin(R2Mixin):
    """The latent effects of a GLGM, and their variance parameters."""

    _fit: LatentFit
    model: Any
    bse: FloatArray

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        problem, z, rows = self._fit.problem, stats.norm.isf(alpha / 2), {}
        errors = dict(zip(problem.names, self.bse[problem.n_coef :], strict=True))
        for each in problem.all_parameters:
            value, error = self._fit.values[each.name], errors.get(each.name, np.nan)
            ends = each.transform.unbounded(value) + np.array([-z, z]) * error
            limits = each.transform.natural(ends)
            rows[each.name] = [value, each.transform.slope(value) * error, *limits]
        columns = ["estimate", "std_err", "lower", "upper"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns)

    @property
    def variance_params(self) -> pd.DataFrame:
        """The variance parameters on their natural scale, with 95% intervals.

        The intervals are Wald's, on the log scale. A parameter that was fixed, or
        that the data do not determine, has NaN beside its estimate.
        """
        return self._variance_table(0.05)

    def _effect_points(self) -> dict[str, tuple[Points, pd.Index]]:
        """Each effect's distinct points and labels; locations in the data's order."""
        table, structure = self.model._table, self._fit.problem.structure
        labelled = {}
        for term in structure.terms:
            rows = np.unique(term.index[structure.row_unit], return_index=True)[1]
            if term.name in table.groups:
                index = levels_of(table.groups[term.name])
            else:
                rows = np.sort(rows)
                index = table.index[rows]
            points = structure.units.take(structure.row_unit[rows])
            labelled[term.name] = structure.alone(term, points), index
        return labelled

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The posterior mean and standard deviation of each latent effect.

        A dict from "field", "nugget" and each group to a DataFrame of ``estimate``
        and ``std_err``. Locations are labelled by their first row in the data.
        """
        effects, posterior = {}, self._fit.evaluation.posterior
        for name, (points, index) in self._effect_points().items():
            found = posterior.marginals(points)
            effects[name] = pd.DataFrame(
                {"estimate": found.mean, "std_err": found.sd}, index
            )
        return effects

    def sample_field(
        self, size: int = 1000, *, rng: int | np.random.Generator | None = None
    ) -> FloatArray:
        """Draw the spatial field at the data's locations, given the data.

        The draws come from Markov chains under MCML, and otherwise from the Gaussian
        posterior of the fit. The parameters are held at their estimates.

        Parameters
        ----------
        size : int, default 1000
            The number of draws.
        rng : int or Generator, optional
            By default the fit's seed, so that the call is repeatable.

        Returns
        -------
        ndarray of shape (size, locations)
            Without any nugget, in the order of ``random_effects["field"]``.
        """
        fit, size = self._fit, options.count(size, "size")
        if not fit.problem.structure.field:
            raise ValueError(
                "The model has no field, as it has no coords. See random_effects."
            )
        generator = self._generator(rng, Stream.SAMPLE)
        points, _ = self._effect_points()[FIELD]
        return fit.evaluation.posterior.sample(points, size, generator).T

    def plot_standard_errors(self, terms: Any = None, ax: Any = None) -> Any:
        """Plot the standard errors of the fitted means, without against with covariates.

        This is Figure 2 of Giorgi (2018): points above the line are places where the
        covariates sharpen the map, which `partial_r2` may not show.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to leave out; by default all of the covariates.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        reduced = self._without(terms)
        assert isinstance(reduced, LatentFit)
        errors = self._fit.evaluation.fitted_sd, reduced.evaluation.fitted_sd
        (ax,) = axes(ax, panel=(5, 4.8))
        ax.scatter(*errors, **POINTS)
        ax.axline((np.mean(errors),) * 2, slope=1, **GUIDE)
        ax.set_aspect("equal", adjustable="datalim")
        left_out = "covariates" if terms is None else ", ".join(np.atleast_1d(terms))
        label(
            ax, f"standard error with {left_out}", f"standard error without {left_out}"
        )
        return ax.figure
