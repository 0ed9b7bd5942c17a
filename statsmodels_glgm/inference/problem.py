"""A model arranged for estimation: pooled rows, a scaled design, a solver.

Estimation works on one vector ``x``: the coefficients of an orthonormal basis of
the design, then the logs of the variance parameters that are not held fixed.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..arrays import (
    FloatArray,
    IntArray,
    Observations,
    Points,
    along_rows,
    distinct_rows,
)
from ..covariance import Covariance
from ..latent.base import Prior, Solver
from ..latent.choice import choose_solver
from ..latent.structure import Structure
from ..likelihoods import Binomial, DispersedLikelihood, Likelihood, Triple

#: Called with the name of the current stage after each piece of work.
Tick = Callable[[str], None]

# Keeps the square root of a curvature that has underflowed usable as a divisor.
_SMALLEST_PRECISION = 1e-100


def silent(stage: str) -> None:
    """The `Tick` of work that nobody watches."""


@dataclass(frozen=True)
class Specification:
    """Everything that defines a model."""

    obs: Observations
    points: Points
    likelihood: Likelihood
    kernel: Covariance
    nugget: bool = False
    fixed: Mapping[str, float] = field(default_factory=dict)
    #: Of Vecchia's approximation; None for the exact covariance.
    neighbors: int | None = None

    def with_exog(self, exog: FloatArray) -> Specification:
        return replace(self, obs=self.obs.with_exog(exog))


@dataclass(frozen=True)
class PooledRows:
    """The rows sorted by unit, those with the same linear predictor made one."""

    y: FloatArray
    weights: FloatArray
    basis: FloatArray
    offset: FloatArray
    unit: IntArray

    @cached_property
    def _membership(self) -> sparse.csr_array:
        n = len(self.unit)
        return sparse.csr_array((np.ones(n), (self.unit, np.arange(n))))

    @cached_property
    def one_per_unit(self) -> bool:
        return len(self.unit) == self.unit[-1] + 1

    def spread(self, per_unit: FloatArray) -> FloatArray:
        return per_unit if self.one_per_unit else per_unit[self.unit]

    def total(self, per_row: FloatArray) -> FloatArray:
        return per_row if self.one_per_unit else self._membership @ per_row


@dataclass(frozen=True)
class UnitLikelihood:
    """The log-likelihood as a function of the units' latent effects ``f``."""

    problem: Problem
    rows: PooledRows
    eta: FloatArray
    psi: float

    def take(self, units: slice) -> UnitLikelihood:
        """The same for a run of units, numbered from zero."""
        rows = self.rows
        at = slice(*np.searchsorted(rows.unit, [units.start, units.stop]))
        some = {
            key: getattr(rows, key)[at] for key in ("y", "weights", "basis", "offset")
        }
        return replace(
            self,
            rows=PooledRows(**some, unit=rows.unit[at] - units.start),
            eta=self.eta[at],
        )

    def arguments(self, f: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        rows = self.rows
        return along_rows(rows.y, f), along_rows(self.eta, f) + rows.spread(f), self.psi

    def weighted(self, per_row: FloatArray) -> FloatArray:
        return along_rows(self.rows.weights, per_row) * per_row

    def kernel(self, f: FloatArray) -> FloatArray:
        """Each unit's log-likelihood, less its share of the constant."""
        per_row = self.problem.likelihood.kernel(*self.arguments(f))
        return self.rows.total(self.weighted(per_row))

    def row_slopes(self, f: FloatArray) -> FloatArray:
        return self.weighted(self.problem.likelihood.slope(*self.arguments(f)))

    def row_derivatives(self, f: FloatArray) -> Triple:
        first, second, third = self.problem.likelihood.derivatives(*self.arguments(f))
        return self.weighted(first), self.weighted(second), self.weighted(third)

    def slope_and_precision(self, f: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each unit's first derivative, and minus its second."""
        first, second, _ = self.row_derivatives(f)
        total = self.rows.total
        return total(first), np.maximum(-total(second), _SMALLEST_PRECISION)

    @cached_property
    def constant(self) -> float:
        obs = self.problem.spec.obs
        return float(obs.frequency @ self.problem.likelihood.constant(obs, self.psi))

    @property
    def constant_derivative(self) -> float:
        """In the log of the dispersion."""
        obs, likelihood = self.problem.spec.obs, self.problem.likelihood
        assert isinstance(likelihood, DispersedLikelihood)
        return float(obs.frequency @ likelihood.constant_derivative(obs, self.psi))


class Problem:
    def __init__(self, spec: Specification) -> None:
        self.spec, self.likelihood = spec, spec.likelihood
        self.structure = Structure.from_points(spec.points, spec.kernel, spec.nugget)
        dispersion = spec.likelihood.dispersion_name
        self.all_names = self.structure.parameter_names
        self.all_names += (dispersion,) if dispersion else ()
        self.names = tuple(name for name in self.all_names if name not in spec.fixed)
        self.is_free = np.isin(self.all_names, self.names)
        self.n_coef = spec.obs.exog.shape[1]
        self.size = self.n_coef + len(self.names)
        #: Which entries of ``x`` are the variances of latent effects.
        self.is_variance = np.r_[
            np.zeros(self.n_coef, dtype=bool),
            np.isin(self.names, self.structure.variance_names),
        ]
        #: `pooled` gives the place in `rows` of each row of the data.
        self.rows, self.pooled, triangle = _pool(spec, self.structure.row_unit)
        #: ``x = from_params @ params``, where params holds the user's coefficients.
        self.from_params = np.eye(self.size)
        self.from_params[: self.n_coef, : self.n_coef] = triangle
        self.to_params = linalg.solve_triangular(self.from_params, np.eye(self.size))

    @property
    def n_effect_params(self) -> int:
        """What the latent effects cost, in AIC's terms."""
        return len(set(self.structure.parameter_names) & set(self.names))

    @property
    def is_binary(self) -> bool:
        """Whether every outcome is all successes or all failures."""
        is_binomial = isinstance(self.likelihood, Binomial)
        return is_binomial and bool(np.isin(self.spec.obs.y, (0, 1)).all())

    def in_standard_errors(self, move: FloatArray, covariance: FloatArray) -> float:
        """The largest change in one of the user's parameters that has a variance."""
        variances = np.einsum("ij,jk,ik->i", self.to_params, covariance, self.to_params)
        known = variances > 0
        changes = np.abs(self.to_params @ move)[known] / np.sqrt(variances[known])
        return float(changes.max(initial=0.0))

    @cached_property
    def solver(self) -> Solver:
        return choose_solver(self.structure, self.spec.neighbors)

    def __reduce__(self) -> tuple[type[Problem], tuple[Specification]]:
        return Problem, (self.spec,)

    def values(self, x: FloatArray) -> dict[str, float]:
        """Every variance parameter, free or fixed, on its natural scale."""
        free = zip(self.names, np.exp(x[self.n_coef :]).tolist(), strict=True)
        return {**self.spec.fixed, **dict(free)}

    def prior(self, x: FloatArray) -> Prior:
        return self.solver.prior(self.values(x))

    def data(self, x: FloatArray) -> UnitLikelihood:
        eta = self.rows.offset + self.rows.basis @ x[: self.n_coef]
        name = self.likelihood.dispersion_name
        return UnitLikelihood(
            self, self.rows, eta, self.values(x)[name] if name else 1.0
        )

    def free(self, per_parameter: FloatArray) -> FloatArray:
        """Keep the entries, given for `all_names`, of the free parameters."""
        return per_parameter[self.is_free]


def _pool(
    spec: Specification, row_unit: IntArray
) -> tuple[PooledRows, IntArray, FloatArray]:
    """Pool the rows, and factorise their design as ``basis @ triangle``."""
    obs = spec.obs
    keys = [row_unit, obs.exog, obs.offset]
    if not spec.likelihood.poolable:
        keys.append(obs.y)
    first, pooled = distinct_rows(np.column_stack(keys))
    weights = np.bincount(pooled, obs.total_weights).astype(float)
    y = np.bincount(pooled, obs.total_weights * obs.y) / weights
    basis, triangle = np.linalg.qr(obs.exog[first])
    scale = np.sign(triangle.diagonal()) * np.sqrt(len(first))
    rows = PooledRows(y, weights, basis * scale, obs.offset[first], row_unit[first])
    return rows, pooled, triangle / scale[:, None]
