"""A model arranged for estimation: pooled rows, a scaled design, a solver.

Estimation works on one vector ``x``. It holds the coefficients of an orthogonal basis of the
design, and then ``theta``: the other parameters that are not held fixed, each on its
unconstrained scale, which for most is a logarithm.

The *penalty* is the log prior density of ``theta``, if the fit has a prior.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._util.arrays import (
    FloatArray,
    IntArray,
    Observations,
    Points,
    RowData,
    Rows,
    along_rows,
    blocks,
    distinct_rows,
)
from .._util.exponentials import large_work
from .._util.memory import keep_freed_memory
from .._util.parameters import Role
from .._util.tuning import Tuning
from ..families.base import Family
from ..families.links import Triple
from ..families.predictors import LinearPredictor
from ..latent.base import LatentPrior, Solver
from ..latent.choice import choose_solver
from ..latent.structure import Structure
from ..latent.terms.base import Term
from .priors.penalty import Penalty
from .stacking import Response, column_units

#: Called with the name of the current stage after each piece of work.
Tick = Callable[[str], None]

# Keeps the square root of a curvature that has underflowed usable as a divisor.
_SMALLEST_PRECISION = 1e-100


def silent(stage: str) -> None:
    """Report no progress; this is the default `Tick`."""


@dataclass(frozen=True)
class Specification:
    """A model as the numerics see it: its arrays, its family and its latent terms."""

    obs: Observations
    points: Points
    family: Family
    terms: tuple[Term, ...]
    #: The parameters that are not estimated, by name, on their natural scales.
    fixed: Mapping[str, float] = field(default_factory=dict)
    #: The number of neighbours in Vecchia's approximation; None for the exact covariance.
    neighbors: int | None = None
    #: A prior on theta, whose log density is added to every log-likelihood.
    penalty: Penalty | None = None
    tuning: Tuning = field(default_factory=Tuning)

    def with_exog(self, exog: FloatArray) -> Specification:
        """Return the same model with another design matrix."""
        return replace(self, obs=self.obs.with_exog(exog))


@dataclass(frozen=True)
class PooledRows:
    """The rows sorted by unit, with those that share a linear predictor pooled into one.

    A pooled row has the sum of their weights and the weighted mean of their responses. If the
    family does not allow that, only rows with equal responses are pooled.
    """

    y: FloatArray
    weights: FloatArray
    #: Orthogonal columns, each of mean square 1, that span the design. For several responses,
    #: each is multiplied by the unit of its own.
    basis: FloatArray
    offset: FloatArray
    #: The index of each row's unit.
    unit: IntArray
    row_data: RowData
    #: About how many rows make one of `pieces`.
    rows_per_piece: int

    def take(self, rows: Rows, unit: IntArray) -> PooledRows:
        """Return the selected `rows`, with `unit` as their new unit indices."""
        return PooledRows(
            self.y[rows],
            self.weights[rows],
            self.basis[rows],
            self.offset[rows],
            unit,
            self.row_data.take(rows),
            self.rows_per_piece,
        )

    @cached_property
    def pieces(self) -> list[tuple[slice, slice, PooledRows]]:
        """The rows cut into runs of whole units, each small enough for the cache.

        Each is (slice of units, slice of rows, those rows with units numbered from zero).
        """
        ends = np.r_[np.unique(self.unit[:: self.rows_per_piece]), self.unit[-1] + 1]
        pieces = []
        for start, stop in pairwise(ends.tolist()):
            rows = slice(*np.searchsorted(self.unit, [start, stop]))
            pieces.append(
                (slice(start, stop), rows, self.take(rows, self.unit[rows] - start))
            )
        return pieces

    @cached_property
    def _membership(self) -> sparse.csr_array:
        """The 0/1 matrix of shape (units, rows) that sums rows by unit."""
        size = len(self.unit)
        starts = np.searchsorted(self.unit, np.arange(self.unit[-1] + 2))
        return sparse.csr_array((np.ones(size), np.arange(size), starts))

    @cached_property
    def one_per_unit(self) -> bool:
        """Whether each unit has one pooled row, so that sums by unit can be skipped."""
        return len(self.unit) == self.unit[-1] + 1

    @cached_property
    def is_unweighted(self) -> bool:
        """Whether every weight is 1, so that multiplying by the weights can be skipped."""
        return bool((self.weights == 1).all())

    def weighted_totaller(self, factors: FloatArray) -> sparse.csr_array:
        """Return the matrix that sums rows by unit, with the weights `factors`.

        EP's information for the coefficients uses it to total a row's derivative times a
        covariate, at many quadrature points at once.
        """
        membership = self._membership
        return sparse.csr_array(
            (factors[membership.indices], membership.indices, membership.indptr),
            membership.shape,
        )

    def spread(self, per_unit: FloatArray) -> FloatArray:
        """Return each row's copy of its unit's value."""
        return per_unit if self.one_per_unit else per_unit.take(self.unit, axis=0)

    def total(self, per_row: FloatArray) -> FloatArray:
        """Return the sum of the rows' values in each unit."""
        return per_row if self.one_per_unit else self._membership @ per_row


@dataclass(frozen=True)
class UnitLikelihood:
    """The log-likelihood as a function of the units' latent effects ``f``.

    ``f`` has the shape (units,) or (units, columns), with a column for each draw or
    quadrature point. A method whose name starts with ``row_`` gives values for pooled rows.
    """

    problem: Problem
    rows: PooledRows
    #: Each pooled row's linear predictor without the latent effects.
    eta: FloatArray
    #: The family at the values of its parameters, bound to these rows.
    family: Family
    #: The point at which the problem's penalty is evaluated, if it has one.
    theta: FloatArray | None = None

    def take(self, units: slice) -> UnitLikelihood:
        """Return the likelihood of a run of units, which are renumbered from zero.

        The units' marginals are computed a run at a time, which bounds the memory.
        """
        rows = self.rows
        at = slice(*np.searchsorted(rows.unit, [units.start, units.stop]))
        return self.of_rows(at, rows.unit[at] - units.start)

    def of_rows(self, rows: Rows, unit: IntArray) -> UnitLikelihood:
        """Return the likelihood of the selected `rows`, with `unit` as their unit indices."""
        return UnitLikelihood(
            self.problem,
            self.rows.take(rows, unit),
            self.eta[rows],
            self.family.take(rows),
        )

    @cached_property
    def pieces(self) -> list[tuple[slice, slice, UnitLikelihood]]:
        """Runs of units that fit in the cache, each as (units, rows, their likelihood)."""
        if len(self.eta) < 2 * self.rows.rows_per_piece:
            return [(slice(None), slice(None), replace(self))]
        return [
            (
                units,
                at,
                UnitLikelihood(self.problem, rows, self.eta[at], self.family.take(at)),
            )
            for units, at, rows in self.rows.pieces
        ]

    def tiles(self, width: int) -> Iterator[tuple[slice, slice, UnitLikelihood, slice]]:
        """Yield (units, rows, likelihood, columns) for tiles that fit in the cache.

        Each of the `pieces` is paired with successive slices of `width` columns in all.
        """
        cells = self.problem.tuning.numbers_per_tile
        for units, rows, piece in self.pieces:
            for columns in blocks(width, len(piece.eta), cells=cells):
                yield units, rows, piece, columns

    def _by_pieces(
        self,
        function: Callable[[UnitLikelihood, FloatArray], FloatArray],
        f: FloatArray,
    ) -> FloatArray:
        """Return ``function(self, f)``, of the shape of `f`, computed in tiles if large."""
        cells = self.problem.tuning.numbers_per_tile
        if f.ndim == 1 or f.shape[1] * len(self.eta) <= cells:
            return function(self, f)
        result = np.empty(f.shape)
        for units, _, piece, columns in self.tiles(f.shape[1]):
            result[units, columns] = function(piece, f[units, columns])
        return result

    def _unit_loglik(self, f: FloatArray) -> FloatArray:
        """Sum the rows' weighted log densities by unit, for one tile of `loglik_eta`."""
        return self.rows.total(self.weighted(self._per_row(self.family.loglik_eta, f)))

    def _per_row(
        self, method: Callable[[FloatArray, FloatArray], Any], f: FloatArray
    ) -> Any:
        """Return the family's ``method(y, eta)`` for each row, with the effects `f` added."""
        with large_work(self.problem.has_many_rows):
            return method(*self.arguments(f))

    def arguments(self, f: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each row's response and full linear predictor, shaped to broadcast."""
        rows = self.rows
        return along_rows(rows.y, f), along_rows(self.eta, f) + rows.spread(f)

    def weighted(self, per_row: FloatArray) -> FloatArray:
        """Return the rows' values times their weights."""
        if self.rows.is_unweighted:
            return per_row
        return along_rows(self.rows.weights, per_row) * per_row

    def loglik_eta(self, f: FloatArray) -> FloatArray:
        """Return each unit's log-likelihood, without the part that is constant in `f`."""
        return self._by_pieces(UnitLikelihood._unit_loglik, f)

    def slope(self, f: FloatArray) -> FloatArray:
        """Return the derivative of each unit's log-likelihood in its effect."""
        return self._by_pieces(lambda data, at: data.rows.total(data.row_slopes(at)), f)

    def row_slopes(self, f: FloatArray) -> FloatArray:
        """Return the derivative of each row's weighted log-likelihood in ``eta``."""
        return self.weighted(self._per_row(self.family.slope, f))

    def row_derivatives(self, f: FloatArray) -> Triple:
        """Return the first three derivatives of each row's weighted log-likelihood."""
        first, second, third = self._per_row(self.family.derivatives, f)
        return self.weighted(first), self.weighted(second), self.weighted(third)

    def slope_and_precision(self, f: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the first derivative of each unit's log-likelihood, and minus its second.

        The latter is never zero, and is negative only if the family is not log-concave.
        """
        first, second, _ = self.row_derivatives(f)
        total = self.rows.total
        w = -total(second)
        if self.family.is_concave:
            return total(first), np.maximum(w, _SMALLEST_PRECISION)
        return total(first), np.where(
            np.abs(w) > _SMALLEST_PRECISION, w, _SMALLEST_PRECISION
        )

    def row_weights(self, f: FloatArray) -> FloatArray:
        """Return each row's IRLS weight, which is positive.

        It is the observed information in ``eta`` for a log-concave family, and otherwise the
        expected information.
        """
        if self.family.is_concave:
            result = -self.row_derivatives(f)[1]
        else:
            result = self.weighted(self.family.information(self.arguments(f)[1]))
        return np.maximum(result, _SMALLEST_PRECISION)

    def working_precision(self, f: FloatArray) -> FloatArray:
        """Return the sum of the IRLS weights in each unit.

        It is the diagonal ``W`` of the working linear mixed model, on which scoring steps
        are based.
        """
        return self.rows.total(self.row_weights(f))

    @cached_property
    def curvature_width(self) -> FloatArray | float:
        """The distance in eta over which each unit's log-likelihood changes its curvature."""
        width = self.family.curvature_width(self.rows.y)
        if np.ndim(width) == 0:
            return width
        return np.minimum.reduceat(
            width, np.flatnonzero(np.diff(self.rows.unit, prepend=-1))
        )

    @cached_property
    def typical_scale(self) -> FloatArray:
        """The typical scale of each unit's response."""
        scale = np.empty(self.rows.unit[-1] + 1)
        scale[self.rows.unit] = self.family.typical_scales
        return scale

    @cached_property
    def pseudo_observation(self) -> tuple[FloatArray, FloatArray]:
        """The effect that each unit's own responses suggest, and its precision.

        It is the weighted mean, over the unit's rows, of the empirical link less `eta`.
        """
        rows = self.rows
        weights = np.maximum(rows.weights, _SMALLEST_PRECISION)
        eta, curvature = self.family.pseudo_observation(
            rows.y, weights, self.family.scale
        )
        w = rows.total(curvature) + _SMALLEST_PRECISION
        return rows.total(curvature * (eta - self.eta)) / w, w

    def loglik_param_derivatives(self, f: FloatArray) -> list[FloatArray]:
        """Return the rows' unweighted derivatives of `loglik_eta`, by family parameter."""
        return self._per_row(self.family.loglik_param_derivatives, f)

    def parameter_derivatives(self, f: FloatArray) -> list[Triple]:
        """Return derivatives in each of the family's parameters, for each row, unweighted.

        A triple differentiates the log-likelihood and its first two derivatives in ``eta``.
        """
        return self.family.parameter_derivatives(*self.arguments(f))

    @cached_property
    def constant(self) -> float:
        """The part of the whole log-likelihood that is free of ``eta``, plus any penalty."""
        penalty = self.problem.spec.penalty
        value = self.problem.constant(self.family)
        if penalty and self.theta is not None:
            return value + float(penalty.value(self.theta))
        return value

    @property
    def penalty_gradient(self) -> FloatArray | float:
        """The gradient in ``theta`` of the penalty, or zero if there is none.

        Laplace and EP add it to their gradients, so that under a prior the search finds the
        posterior mode.
        """
        penalty = self.problem.spec.penalty
        return (
            penalty.gradient(self.theta) if penalty and self.theta is not None else 0.0
        )

    @property
    def constant_derivatives(self) -> list[Any]:
        """The derivatives of `constant`, less the penalty, in the family's parameters."""
        obs = self.problem.spec.obs
        derivatives = self.family.bind_observations(obs).constant_derivatives(obs)
        of_rows = [obs.frequency @ derivative for derivative in derivatives]
        return list(of_rows + self.family.study_loglik()[1])


class Problem:
    """A model prepared for estimation, which maps ``x`` to a prior and a likelihood.

    `structure` may be passed to share that of another problem with the same points and terms.
    """

    def __init__(self, spec: Specification, structure: Structure | None = None) -> None:
        """Lay out ``x``, pool the rows, and find the maps between ``x`` and ``params``."""
        keep_freed_memory()
        self.spec = spec
        self.family = spec.family
        self.tuning = spec.tuning
        self.structure = structure or Structure.of(spec.points, spec.terms, spec.tuning)
        #: The structure's parameters and then the family's, whether free or fixed.
        self.all_parameters = (*self.structure.parameters, *spec.family.parameters)
        #: The free ones among those, which make up theta.
        self.parameters = [p for p in self.all_parameters if p.name not in spec.fixed]
        self.all_names = tuple(parameter.name for parameter in self.all_parameters)
        self.names = tuple(parameter.name for parameter in self.parameters)
        self.is_free = np.isin(self.all_names, self.names)
        self.n_coef = spec.obs.exog.shape[1]
        self.size = self.n_coef + len(self.names)
        #: Which entries of ``x`` are the variances of latent effects.
        self.is_variance = np.zeros(self.size, dtype=bool)
        self.is_variance[self.n_coef :] = [
            p.role is Role.VARIANCE for p in self.parameters
        ]
        #: `pooled` gives the place in `rows` of each row of the data.
        self.rows, self.pooled, triangle = _pool(spec, self.structure.row_unit)
        #: ``x = from_params @ params``, where params holds the user's coefficients.
        self.from_params = np.eye(self.size)
        self.from_params[: self.n_coef, : self.n_coef] = triangle
        self.to_params = linalg.solve_triangular(self.from_params, np.eye(self.size))
        for predictor in spec.family.predictors:
            self._standardise(predictor)
        #: A cache of the forms of this problem in which the coefficients are latent.
        self.augmented: dict[str, Any] = {}
        #: The units' latent effects at the latest point that any search evaluated.
        self.latest_effects: FloatArray | None = None
        #: The family and its parameters at the latest call of `constant`, and its result.
        self._constant: tuple[object, float] | None = None

    def constant(self, family: Family) -> float:
        """Return the part of the log-likelihood that is free of ``eta``.

        `family` is this problem's, at some values of its parameters.
        """
        key = type(family), dict(family.values)
        known = self._constant
        if known is None or known[0] != key:
            obs = self.spec.obs
            of_rows = obs.frequency @ family.bind_observations(obs).constant(obs)
            value = float(of_rows) + family.study_loglik()[0]
            known = self._constant = key, value
        return known[1]

    @property
    def starts_warm(self) -> bool:
        """Whether each search for a mode starts from the latest one that was found."""
        is_large = self.structure.n_units >= self.tuning.warm_start_from
        return is_large and self.family.is_concave

    @property
    def warm_start(self) -> FloatArray | None:
        """The latest latent effects if the model is large and log-concave, or else None.

        Such a model has only one mode, so starting there changes nothing but rounding.
        """
        return self.latest_effects if self.starts_warm else None

    def _standardise(self, predictor: LinearPredictor) -> None:
        """Make ``x`` hold the predictor's free coefficients for standardised covariates.

        They lie in ``theta``, whose steps and tolerances assume a scale of about 1.
        """
        names = predictor.coefficient_names
        free = [j for j, name in enumerate(names) if name in self.names]
        if not free:
            return
        design = self.spec.obs.row_data.designs[predictor.name][:, free]
        is_constant = np.ptp(design, axis=0) == 0
        is_dummy = np.isin(design, (0, 1)).all(axis=0)
        # Continuous columns are centred, if there is an intercept to absorb their means.
        centres = design.mean(axis=0) * ~(is_dummy | is_constant) * is_constant.any()
        sizes = np.where(
            is_dummy, 1.0, np.sqrt(np.mean((design - centres) ** 2, axis=0))
        )
        block = np.diag(np.where(sizes > 0, sizes, 1.0))
        block[np.argmax(is_constant)] += centres * np.sign(
            design[0, np.argmax(is_constant)]
        )
        at = self.n_coef + np.array([self.names.index(names[j]) for j in free])
        self.from_params[np.ix_(at, at)] = block
        self.to_params[np.ix_(at, at)] = np.linalg.inv(block)

    @property
    def to_theta(self) -> FloatArray:
        """The part of `to_params` after the coefficients: for most models, the identity."""
        return self.to_params[self.n_coef :, self.n_coef :]

    @cached_property
    def variance_scales(self) -> dict[str, float]:
        """What one unit of each variance adds to that of a typical linear predictor."""
        return {
            k: v
            for term in self.structure.terms
            for k, v in term.variance_scales().items()
        }

    @cached_property
    def log_variance_scales(self) -> FloatArray:
        """A vector that, added to ``x``, puts its log variances on the link's scale.

        Whether a variance is large, and where to cap it, are judged on that scale, which is
        the same for every term.
        """
        scales = [self.variance_scales.get(name, 1.0) for name in self.names]
        return np.r_[np.zeros(self.n_coef), np.log(scales)]

    @property
    def n_effect_params(self) -> int:
        """The number of free parameters of the latent effects, as AIC counts them.

        The fit's checks compare it with the gain in log-likelihood over the plain GLM, to
        see whether the latent effects improve AIC.
        """
        return len(set(self.structure.parameter_names) & set(self.names))

    @property
    def is_restricted(self) -> bool:
        """Whether the likelihood is REML's, with the coefficients as latent effects.

        EP's search has its own rules for detecting and capping a diverging variance under
        REML.
        """
        has_latent_coefficients = any(term.is_coefficients for term in self.spec.terms)
        return has_latent_coefficients and not self.spec.penalty

    @property
    def is_costly(self) -> bool:
        """Whether there are so many units that factorisations are most of the work.

        Searches then take shortcuts, such as looser tolerances, that save factorisations.
        """
        return self.structure.n_units >= self.tuning.costly_from

    @cached_property
    def has_many_rows(self) -> bool:
        """Whether there are enough rows for compiled exponentials to pay."""
        if self.structure.is_independent:
            return len(self.rows.y) >= self.tuning.compiled_independent_rows_from
        return len(self.rows.y) >= self.tuning.compiled_rows_from

    @property
    def uses_two_threads(self) -> bool:
        """Whether Monte Carlo work is large enough to share, and would leave a core idle."""
        is_large = self.structure.n_units >= self.tuning.threaded_units_from
        return is_large and self.solver.uses_one_core

    @property
    def is_binary(self) -> bool:
        """Whether the family has trials, and every observed proportion is 0 or 1.

        The search trusts its approximations less on such data.
        """
        obs = self.spec.obs
        return self.family.bind_observations(obs).is_binary(obs.y)

    @property
    def has_no_variation(self) -> bool:
        """Whether every count is zero, or every trial a success, which needs a prior."""
        obs = self.spec.obs
        return self.family.bind_observations(obs).is_at_one_end(obs.y)

    @cached_property
    def responses(self) -> list[Response]:
        """Each of several responses whose rows are stacked; none for an ordinary model."""
        count = len(self.family.response_names)
        return [Response(self.spec, k, Problem) for k in range(count)]

    def in_standard_errors(self, move: FloatArray, covariance: FloatArray) -> float:
        """Return the largest change in a user's parameter by `move`, in standard errors.

        `move` and `covariance` are in ``x``. Parameters with no variance are left out.
        """
        variances = np.einsum("ij,jk,ik->i", self.to_params, covariance, self.to_params)
        known = variances > 0
        changes = np.abs(self.to_params @ move)[known] / np.sqrt(variances[known])
        return float(changes.max(initial=0.0))

    @cached_property
    def solver(self) -> Solver:
        """The dense or sparse algebra that builds and factorises the effects' prior."""
        return choose_solver(self.structure, self.spec.neighbors)

    def __reduce__(self) -> tuple[type[Problem], tuple[Specification]]:
        """Pickle only the specification, from which the rest is rebuilt without caches."""
        return Problem, (self.spec,)

    def values(self, x: FloatArray) -> dict[str, float]:
        """Return the natural values of all parameters but the coefficients, free or fixed."""
        free = zip(self.parameters, self.to_theta @ x[self.n_coef :], strict=True)
        natural = {
            parameter.name: float(parameter.transform.natural(at))
            for parameter, at in free
        }
        return {**self.spec.fixed, **natural}

    def prior(self, x: FloatArray) -> LatentPrior:
        """Return the Gaussian prior of the latent effects at `x`."""
        return self.solver.prior(self.values(x))

    def data(self, x: FloatArray) -> UnitLikelihood:
        """Return the likelihood at `x`, as a function of the latent effects."""
        eta = self.rows.offset + self.rows.basis @ x[: self.n_coef]
        return UnitLikelihood(
            self,
            self.rows,
            eta,
            self.family.at(self.values(x)).bind(self.rows.row_data),
            x[self.n_coef :].copy(),
        )

    def free(self, per_parameter: FloatArray) -> FloatArray:
        """Convert derivatives in `all_parameters`, along the first axis, to ones in theta."""
        return self.to_theta.T @ per_parameter[self.is_free]


def _pool(
    spec: Specification, row_unit: IntArray
) -> tuple[PooledRows, IntArray, FloatArray]:
    """Pool the rows, and factorise their design as ``basis @ triangle``.

    Return the pooled rows, the index among them of each row of the data, and ``triangle``.
    """
    obs = spec.obs
    keys = [row_unit, obs.exog, obs.offset, *spec.family.pooling_keys(obs.row_data)]
    if not spec.family.poolable:
        keys.append(obs.y)
    first, pooled = distinct_rows(np.column_stack(keys))
    weights = np.bincount(pooled, obs.total_weights).astype(float)
    y = np.bincount(pooled, obs.total_weights * obs.y) / weights
    y = y if spec.family.poolable else obs.y[first]
    basis, triangle = np.linalg.qr(obs.exog[first])
    scale = np.sign(triangle.diagonal()) * np.sqrt(len(first))
    if spec.family.response_names:
        scale *= column_units(spec)
    rows = PooledRows(
        y,
        weights,
        basis * scale,
        obs.offset[first],
        row_unit[first],
        obs.row_data.take(first),
        spec.tuning.rows_per_piece,
    )
    return rows, pooled, triangle / scale[:, None]
