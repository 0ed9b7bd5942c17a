"""Generalised linear geostatistical models for statsmodels.

Importing this package adds ``glgm`` to ``statsmodels.formula.api``. The names in
``__all__`` are the public interface; every submodule is private.
"""

import statsmodels.formula.api as _smf

from .comparison import compare
from .covariance import Covariance, Exponential, Matern, Spherical, SquaredExponential
from .extension import extend
from .glm import GLM
from .grids import make_grid
from .model import GLGM
from .results import GLGMResults
from .sampling import sample_rasters
from .simulation import simulate
from .spatial_check import variogram
from .storage.pickling import _restore  # noqa: F401  (saved files name it)

__version__ = "0.1.0"

glgm = GLGM.from_formula
_smf.glgm = glgm
# Saved results name this class, so it needs a path that will never move.
GLM.__module__ = __name__

__all__ = [
    "GLGM",
    "GLM",
    "Covariance",
    "Exponential",
    "GLGMResults",
    "Matern",
    "Spherical",
    "SquaredExponential",
    "compare",
    "extend",
    "glgm",
    "make_grid",
    "sample_rasters",
    "simulate",
    "variogram",
]
