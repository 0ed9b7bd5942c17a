"""Which latent effects a model has, and how its rows share them.

Rows with the same location and the same levels have the same total latent
effect. Such a set of rows is a *unit*, and all of the solvers work on units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..arrays import FloatArray, IntArray, Points, distinct_rows
from ..covariance import Covariance, Matern, estimates_smoothness

FIELD = "field"
NUGGET = "nugget"


def region_width(sites: FloatArray) -> float:
    """The longest distance from the most outlying site."""
    centred = sites - sites.mean(axis=0)
    outlier = centred[np.argmax(np.linalg.norm(centred, axis=1))]
    return float(np.linalg.norm(centred - outlier, axis=1).max())


@dataclass(frozen=True)
class Field:
    """A Gaussian process at distinct `sites`; `index` gives each unit's site."""

    kernel: Covariance
    sites: FloatArray
    index: IntArray

    @property
    def parameter_names(self) -> tuple[str, ...]:
        smoothness = ("nu",) if estimates_smoothness(self.kernel) else ()
        return ("sigma2", "phi", *smoothness)

    def kernel_at(self, values: dict[str, float]) -> Covariance:
        return Matern(values["nu"]) if "nu" in values else self.kernel

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.sites)

    def site_of(self, coords: FloatArray) -> IntArray:
        """The site at each location, or -1."""
        # The margin lets a location survive a round trip through a file or a CRS.
        margin = 1e-11 * np.abs(self.sites).max()
        distance, nearest = self.tree.query(coords, distance_upper_bound=margin)
        return np.where(np.isfinite(distance), nearest, -1)

    @cached_property
    def diameter(self) -> float:
        return region_width(self.sites)

    @cached_property
    def spacing(self) -> float:
        """The lower quartile of distances to a neighbour that is not a near twin."""
        distances, _ = self.tree.query(self.sites, k=min(8, len(self.sites)))
        distances[distances <= 1e-7 * self.diameter] = np.inf
        nearest = distances.min(axis=1)
        nearest = nearest[np.isfinite(nearest)]
        if not len(nearest):
            return self.diameter / len(self.sites)
        return float(np.quantile(nearest, 0.25))


@dataclass(frozen=True)
class Factor:
    """Independent effects with one variance; `index` gives each unit's level."""

    name: str
    codes: IntArray
    index: IntArray

    @property
    def parameter_name(self) -> str:
        return "tau2" if self.name == NUGGET else f"var_{self.name}"


@dataclass(frozen=True)
class Structure:
    """The latent effects of a model; `row_unit` gives each row's unit."""

    field: Field | None
    factors: tuple[Factor, ...]
    row_unit: IntArray
    n_units: int

    @classmethod
    def from_points(cls, rows: Points, kernel: Covariance, nugget: bool) -> Structure:
        levels = dict(rows.levels)
        keys = list(levels.values())
        if rows.coords is not None:
            first_at_site, row_site = distinct_rows(rows.coords)
            keys.insert(0, row_site)
            if nugget:
                levels = {NUGGET: row_site, **levels}
        first_in_unit, row_unit = distinct_rows(np.column_stack(keys))
        field = None
        if rows.coords is not None:
            field = Field(kernel, rows.coords[first_at_site], row_site[first_in_unit])
        factors = tuple(
            Factor(name, *np.unique(codes[first_in_unit], return_inverse=True))
            for name, codes in levels.items()
        )
        return cls(field, factors, row_unit, len(first_in_unit))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        of_field = self.field.parameter_names if self.field else ()
        return (*of_field, *(factor.parameter_name for factor in self.factors))

    @property
    def variance_names(self) -> tuple[str, ...]:
        return tuple(n for n in self.parameter_names if n not in ("phi", "nu"))

    @cached_property
    def units(self) -> Points:
        return Points(
            self.n_units,
            self.field.sites[self.field.index] if self.field else None,
            {factor.name: factor.codes[factor.index] for factor in self.factors},
        )

    @property
    def is_independent(self) -> bool:
        """Whether no two units share an effect."""
        return not self.field and all(
            len(f.codes) == self.n_units for f in self.factors
        )

    def prior_variance(self, values: dict[str, float], points: Points) -> float:
        """The variance of the effects at any one of these points."""
        names = [f.parameter_name for f in self.factors if f.name in points.levels]
        if points.coords is not None:
            names.append("sigma2")
        return sum(values[name] for name in names)

    @cached_property
    def _unit_tree(self) -> KDTree:
        site = [self.field.index] if self.field else []
        return KDTree(np.column_stack([*site, *self.units.levels.values()]))

    def unit_of(self, points: Points) -> IntArray:
        """The unit whose effects each point has, all of them; or else -1."""
        has_field = points.coords is not None
        if (
            has_field != bool(self.field)
            or points.levels.keys() != self.units.levels.keys()
        ):
            return np.full(points.size, -1)
        keys = [points.levels[factor.name] for factor in self.factors]
        if self.field and points.coords is not None:
            keys.insert(0, self.field.site_of(points.coords))
        gap, unit = self._unit_tree.query(
            np.column_stack(keys), distance_upper_bound=0.5
        )
        return np.where(gap == 0, unit, -1)

    def with_nugget(self, points: Points) -> Points:
        """Add any nugget: a data location's own, and a fresh one at each new place."""
        has_nugget = any(factor.name == NUGGET for factor in self.factors)
        if not (has_nugget and self.field and points.coords is not None):
            return points
        site = self.field.site_of(points.coords)
        fresh = len(self.field.sites) + distinct_rows(points.coords)[1]
        codes = np.where(site >= 0, site, fresh)
        return Points(points.size, points.coords, {**points.levels, NUGGET: codes})

    def with_new_levels(self, points: Points, variances: tuple[str, ...]) -> Points:
        """Give each point an unseen level of any of those factors that it lacks."""
        fresh = {
            factor.name: factor.codes.max() + 1 + np.arange(points.size)
            for factor in self.factors
            if factor.parameter_name in variances
        }
        return Points(points.size, points.coords, {**fresh, **points.levels})

    def components(self) -> dict[str, Points]:
        """Return the points at which each effect alone takes its distinct values."""
        points = {}
        if self.field:
            points[FIELD] = Points(len(self.field.sites), self.field.sites)
        for factor in self.factors:
            levels = {factor.name: factor.codes}
            points[factor.name] = Points(len(factor.codes), levels=levels)
        return points
