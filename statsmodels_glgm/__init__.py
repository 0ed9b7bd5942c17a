"""Generalised linear geostatistical models for statsmodels.

Importing this package adds ``glgm`` to ``statsmodels.formula.api``. The names in
``__all__`` are the public interface; every submodule is private.
"""

import statsmodels.formula.api as _smf

from .covariance import Covariance, Exponential, Matern, Spherical, SquaredExponential
from .model import GLGM
from .results import GLGMResults

__version__ = "0.1.0"

glgm = GLGM.from_formula
_smf.glgm = glgm

__all__ = [
    "GLGM",
    "Covariance",
    "Exponential",
    "GLGMResults",
    "Matern",
    "Spherical",
    "SquaredExponential",
    "glgm",
]
