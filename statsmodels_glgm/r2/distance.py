"""Distances from a response to a mean; Zhang's (2017) is along the variance function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from statsmodels.genmod.families import varfuncs

from .._util.arrays import FloatArray
from ..families.base import Family
from ..families.stock import variance_polynomial

Distance = Callable[[FloatArray, FloatArray], FloatArray]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def squared_error(a: FloatArray, b: FloatArray) -> FloatArray:
    return (a - b) ** 2


def _quadratic_arc(
    a: FloatArray, b: FloatArray, linear: float, quadratic: float
) -> FloatArray:
    def primitive(mu: FloatArray) -> FloatArray:
        slope = linear + 2 * quadratic * mu
        return slope * np.sqrt(1 + slope**2) + np.arcsinh(slope)

    return (primitive(b) - primitive(a)) / (4 * quadratic)


def _numerical_arc(
    a: FloatArray, b: FloatArray, slope: Callable[[FloatArray], FloatArray]
) -> FloatArray:
    """Gauss-Legendre, with the nodes crowded at the lower end, where V' may be steep."""
    low, width = np.minimum(a, b), np.abs(b - a)
    arc = np.zeros_like(width)
    for t, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
        at = low + width * t**3
        arc += 3 * t**2 * weight * np.hypot(1.0, slope(at.ravel()).reshape(at.shape))
    return width * arc


def arc_distance(variance: varfuncs.VarianceFunction) -> Distance:
    coefficients = variance_polynomial(variance)
    if coefficients is None:
        return lambda a, b: _numerical_arc(a, b, variance.deriv) ** 2
    linear, quadratic = coefficients
    if quadratic == 0:
        return lambda a, b: (1 + linear**2) * (a - b) ** 2
    return lambda a, b: _quadratic_arc(a, b, linear, quadratic) ** 2


def unit_deviance(family: Family) -> Distance:
    def between(y: FloatArray, mu: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):  # statsmodels takes log(0) before masking it
            return family.resid_dev(*np.broadcast_arrays(y, mu)) ** 2

    return between


def named_distance(name: str, family: Family) -> Distance:
    if name == "arc":
        return arc_distance(family.variance)
    return unit_deviance(family) if name == "deviance" else squared_error
