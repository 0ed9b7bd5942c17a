"""The spatial field."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from ..._util.arrays import FloatArray, Points
from ..._util.parameters import Parameter, Role
from ..kernels import (
    Covariance,
    Matern,
    Spherical,
    estimates_smoothness,
    is_matern,
    smoothness_derivative,
    unit_reach,
)
from .base import Finding, Term, Values
from .process import Process

FIELD = "field"
# The range is bounded by this factor beyond the spacing of the sites and their region.
_BEYOND = 50


class SpatialField(Process):
    """Of variance ``sigma2``, and with a `kernel` in the distance over ``phi``."""

    name = FIELD

    def __init__(self, kernel: Covariance) -> None:
        self.kernel = kernel
        remedy = "Consider the model without coords."
        self.parameters = (
            Parameter("sigma2", Role.VARIANCE, remedy=remedy),
            Parameter("phi", Role.RANGE),
        )
        if estimates_smoothness(kernel):
            self.parameters += (
                Parameter("nu", Role.SHAPE, start=1.0, bounds=(0.1, 20.0)),
            )
        # The likelihood of the spherical model is ragged in the range.
        self.climbs = 4 if isinstance(kernel, Spherical) else 1

    def values_of(self, variance: float, reach: float) -> dict[str, float]:
        return {"sigma2": variance, "phi": reach}

    def keys(self, points: Points) -> FloatArray:
        assert points.coords is not None
        return points.coords

    def counts_at(self, points: Points) -> bool:
        return points.coords is not None and super().counts_at(points)

    def between(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return cdist(a, b)[None]

    def _kernel_at(self, values: Values) -> Covariance:
        is_estimated = estimates_smoothness(self.kernel)
        return Matern(values.get("nu", 1.0)) if is_estimated else self.kernel

    def correlation(self, values: Values, separation: FloatArray) -> FloatArray:
        return self._kernel_at(values).correlation(separation[0] / values["phi"])

    def correlation_derivative(
        self, parameter: Parameter, values: Values, separation: FloatArray
    ) -> FloatArray:
        r = separation[0] / values["phi"]
        if parameter.name == "nu":
            return smoothness_derivative(values["nu"], r)
        return self._kernel_at(values).range_derivative(r)

    def semivariance(self, values: Values, distance: FloatArray) -> FloatArray:
        return self.level(values) * (1 - self.correlation(values, distance[None]))

    def planned(self, fixed: Values) -> Sequence[Parameter]:
        sites, reach = self._nodes_as_sites, unit_reach(self._kernel_at(fixed))
        shortest, longest = sites.spacing / reach, sites.diameter / reach
        variance, extent, *others = self.parameters
        bounds = shortest / _BEYOND, longest * _BEYOND
        extent = replace(
            extent, start=shortest, bounds=bounds, longest_start=longest / 2
        )
        return [variance, extent, *others]

    def check(self, fixed: Values) -> None:
        if len(self.nodes) < 2:
            raise ValueError(
                "coords has only one distinct location, so no spatial field can be "
                "estimated. Check the columns, or fit a plain GLM."
            )
        self._kernel_at(fixed)

    def doubt(self, name: str, values: Values, earns_place: bool) -> Finding | None:
        estimate, sites = f"{name} = {values[name]:.3g}", self._nodes_as_sites
        if name == "sigma2" and not earns_place:
            return (
                f"There is little or no spatial signal ({estimate}): a plain GLM has "
                "the better AIC.",
                "Consider smg.GLM: sigma2 and phi say little, and the coefficients are "
                "conditional on a field of that size.",
            )
        if name != "phi":
            return None
        near, far = self.correlation(
            values, np.array([[sites.spacing, sites.diameter]])
        )
        if far > np.exp(-1):
            return (
                f"The range {estimate} reaches beyond the region (width "
                f"{sites.diameter:.3g}), so the field acts as a trend.",
                "Add the coordinates as covariates, or hold it with fixed={'phi': ...}.",
            )
        if near < 0.05:
            return (
                f"The range {estimate} is below the spacing of the sites "
                f"({sites.spacing:.3g}), so the field acts as noise.",
                "Try nugget=True, or hold it with fixed={'phi': ...}.",
            )
        return None

    def is_endless(self, values: Values, free: Collection[str]) -> bool:
        return "phi" in free and values["phi"] > 10 * self._nodes_as_sites.diameter

    def includes(self, other: Term, free: Collection[str]) -> bool:
        if not isinstance(other, SpatialField):
            return False
        widens = "nu" in free and is_matern(other.kernel)
        is_alike = other.kernel == self.kernel or widens
        return is_alike and np.array_equal(other.nodes, self.nodes)
