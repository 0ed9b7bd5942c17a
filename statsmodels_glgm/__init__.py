"""Generalised linear geostatistical models for statsmodels.

Importing this package adds ``glgm`` to ``statsmodels.formula.api``. The names in
``__all__`` are the public interface; every submodule but `families` and `testing` is private.
"""

import statsmodels.formula.api as _smf

from . import families
from ._util.parameters import Parameter
from .api import compare, moran, variogram
from .design_based import direct_estimates
from .extend.extension import extend
from .extend.glm import GLM
from .inputs.arguments.areal import Areal, Serial
from .inputs.arguments.fields import Field
from .inputs.arguments.priors import Prior
from .latent.kernels import (
    Covariance,
    Exponential,
    Matern,
    Spherical,
    SquaredExponential,
)
from .latent.terms.base import Term
from .latent.terms.precision import PrecisionTerm
from .latent.terms.process import Process
from .model import GLGM
from .multivariate.model import joint
from .point_process import lgcp
from .prediction.maps.grids import make_grid
from .prediction.maps.raster_sampling import sample_rasters
from .results import GLGMResults
from .simulation import simulate
from .storage.pickling import _restore  # noqa: F401  (saved files name it)
from .two_part.model import hurdle

__version__ = "0.3.0"

glgm = GLGM.from_formula
_smf.glgm = glgm
# Pickles name these classes, so they need a path that will never move.
GLM.__module__ = Field.__module__ = Prior.__module__ = __name__
Areal.__module__ = Serial.__module__ = __name__

__all__ = [
    "GLGM",
    "GLM",
    "Areal",
    "Covariance",
    "Exponential",
    "Field",
    "GLGMResults",
    "Matern",
    "Parameter",
    "PrecisionTerm",
    "Prior",
    "Process",
    "Serial",
    "Spherical",
    "SquaredExponential",
    "Term",
    "compare",
    "direct_estimates",
    "extend",
    "families",
    "glgm",
    "hurdle",
    "joint",
    "lgcp",
    "make_grid",
    "moran",
    "sample_rasters",
    "simulate",
    "variogram",
]
