"""The sparse solver, for grouped effects and for Vecchia's field.

It works on the vector ``u`` of every site's and every level's effect, with
``f = Z u``. The prior precision ``Q`` of ``u`` is sparse, and so is that of its
posterior, ``H = Q + Z'WZ``. Arrays over ``u`` are in elimination order.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import FloatArray, IntArray, Points, along_rows
from ..memory import require_memory
from . import linalg
from .base import Conditional, Prior, Projection, Solver, UnitProjection
from .multifrontal import Pattern, SparseFactor
from .structure import Structure
from .vecchia import Ordering, Rows, VecchiaField


def _incidence(columns: IntArray, width: int) -> sparse.csr_array:
    pointers = np.arange(0, columns.size + 1, columns.shape[1])
    return sparse.csr_array(
        (np.ones(columns.size), columns.ravel(), pointers), (len(columns), width)
    )


def _places(structure: Structure) -> FloatArray:
    """Where each unit is; without a field, along a line that keeps nested levels together."""
    if structure.units.coords is not None:
        return structure.units.coords
    finest_first = sorted(structure.factors, key=lambda factor: -len(factor.codes))
    return np.argsort(np.lexsort([f.index for f in finest_first]))[:, None].astype(
        float
    )


class SparseSolver(Solver):
    def __init__(self, structure: Structure, neighbors: int | None) -> None:
        self.structure, field = structure, structure.field
        self.ordering = Ordering(field.sites, neighbors) if field else None
        indexes = [factor.index for factor in structure.factors]
        if field and self.ordering:
            indexes.insert(0, np.argsort(self.ordering.order)[field.index])
        ends = np.cumsum([0, *(index.max() + 1 for index in indexes)])
        members = np.column_stack(indexes) + ends[:-1]
        incidence = _incidence(members, ends[-1])
        links = incidence
        if self.ordering:
            sets = np.vstack([np.arange(self.ordering.head), self.ordering.sets])
            links = sparse.vstack([incidence, _incidence(sets, ends[-1])], format="csr")
        centres = incidence.T @ _places(structure) / incidence.sum(axis=0)[:, None]
        self.pattern = pattern = Pattern(sparse.csr_array(links.T @ links), centres)
        require_memory(
            pattern.working_bytes,
            f"The factorisation of {pattern.size:,} latent effects",
            "Use fewer neighbors, or fewer crossed groups, or fit regions in turn.",
        )
        nodes = np.split(pattern.rank, ends[1:-1])
        self.site_nodes = nodes.pop(0) if field else np.empty(0, dtype=np.intp)
        self.level_nodes = nodes
        members = pattern.rank[members]
        self.incidence = _incidence(members, pattern.size)
        self.gatherer = sparse.csr_array(self.incidence.T)
        a, b = np.tril_indices(members.shape[1])
        self.unit_slots = pattern.slots(members[:, a], members[:, b])

    @cached_property
    def _field_slots(self) -> tuple[IntArray, NDArray[np.int32]]:
        assert self.ordering
        ordering, nodes = self.ordering, self.site_nodes
        a, b = np.tril_indices(ordering.head)
        tail = np.empty((len(ordering.sets), len(a)), dtype=np.int32)
        nearby = np.argsort(
            nodes[ordering.head :]
        )  # searching in this order is kind to caches
        for rows in ordering.batches():
            sets = nodes[ordering.sets[nearby[rows]]]
            tail[nearby[rows]] = self.pattern.slots(sets[:, a], sets[:, b])
        return self.pattern.slots(nodes[a], nodes[b]), tail

    def symmetric_product(self, left: Rows, right: Rows) -> FloatArray:
        """``(A'B + B'A) / 2`` on the pattern, for matrices shaped like ``R``."""
        assert self.ordering
        a, b = np.tril_indices(self.ordering.head)
        values, (head_slots, tail_slots) = (
            np.zeros(self.pattern.n_entries),
            self._field_slots,
        )
        head = linalg.matmul(left.head.T, right.head)
        values[head_slots] = (head[a, b] + head[b, a]) / 2
        for rows in self.ordering.batches():
            one, other = left.tail[rows], right.tail[rows]
            products = one.take(a, axis=1) * other.take(b, axis=1)
            if left is not right:
                products = (products + one.take(b, axis=1) * other.take(a, axis=1)) / 2
            np.add.at(values, tail_slots[rows].ravel(), products.ravel())
        return values

    def prior(self, values: dict[str, float]) -> SparsePrior:
        return SparsePrior(self, values)


class SparsePrior(Prior):
    def __init__(self, solver: SparseSolver, values: dict[str, float]) -> None:
        self.solver, self.values, self.field = solver, values, None
        self.structure = structure = solver.structure
        pattern = solver.pattern
        self.variances = [values[factor.parameter_name] for factor in structure.factors]
        self.precision, self.logdet = np.zeros(pattern.n_entries), 0.0
        if structure.field and solver.ordering:
            kernel, sigma2 = structure.field.kernel_at(values), values["sigma2"]
            self.field = field = VecchiaField(solver.ordering, kernel, values["phi"])
            self.precision = solver.symmetric_product(field.rows, field.rows) / sigma2
            self.logdet = float(np.log(field.diagonal(field.rows) ** 2 / sigma2).sum())
        for nodes, variance in zip(solver.level_nodes, self.variances, strict=True):
            self.precision[pattern.diagonal[nodes]] = 1 / variance
            self.logdet -= len(nodes) * np.log(variance)

    @cached_property
    def shape_derivatives(self) -> list[Rows]:
        """Of ``R``, in the field's parameters other than its variance."""
        names = (
            self.solver.structure.field.parameter_names[1:]
            if self.solver.structure.field
            else ()
        )
        return [self.field.derivative(name) for name in names] if self.field else []

    def condition(self, w: FloatArray) -> SparseConditional:
        return SparseConditional(self, w)

    def effects(self, alpha: FloatArray) -> FloatArray:
        """``Q^-1 Z' alpha``."""
        solver, u = self.solver, self.solver.gatherer @ alpha
        if self.field:
            half = self.field.solve(u[solver.site_nodes], transpose=True)
            u[solver.site_nodes] = self.values["sigma2"] * self.field.solve(half)
        for nodes, variance in zip(solver.level_nodes, self.variances, strict=True):
            u[nodes] *= variance
        return u

    def derivative_dot(self, alpha: FloatArray) -> FloatArray:
        solver, pull = self.solver, self.solver.gatherer @ alpha
        moves = np.zeros((len(pull), len(solver.structure.parameter_names)))
        if field := self.field:
            half = field.solve(pull[solver.site_nodes], transpose=True)
            whole, columns = field.solve(half), [half]
            for rows in self.shape_derivatives:
                change = field.ordering.matrix(rows.head, rows.tail)
                columns.append(
                    -change @ whole - field.solve(change.T @ half, transpose=True)
                )
            solved = field.solve(np.column_stack(columns))
            moves[solver.site_nodes, : len(columns)] = self.values["sigma2"] * solved
        first = moves.shape[1] - len(self.variances)
        for j, nodes in enumerate(solver.level_nodes):
            moves[nodes, first + j] = self.variances[j] * pull[nodes]
        return solver.incidence @ moves

    def derivative_forms(self, alpha: FloatArray) -> FloatArray:
        solver, pull, forms = self.solver, self.solver.gatherer @ alpha, []
        if field := self.field:
            half = field.solve(pull[solver.site_nodes], transpose=True)
            whole, columns = field.solve(half), [half]
            for rows in self.shape_derivatives:
                columns.append(
                    -2 * (field.ordering.matrix(rows.head, rows.tail) @ whole)
                )
            forms = [self.values["sigma2"] * np.sum(half * c, axis=0) for c in columns]
        for nodes, variance in zip(solver.level_nodes, self.variances, strict=True):
            forms.append(variance * np.sum(pull[nodes] ** 2, axis=0))
        return np.array(forms)

    def sample(self, rng: np.random.Generator, size: int) -> FloatArray:
        solver, u = self.solver, rng.standard_normal((self.solver.pattern.size, size))
        if self.field:
            u[solver.site_nodes] = np.sqrt(self.values["sigma2"]) * self.field.solve(
                u[solver.site_nodes]
            )
        for nodes, variance in zip(solver.level_nodes, self.variances, strict=True):
            u[nodes] *= np.sqrt(variance)
        return solver.incidence @ u


class SparseConditional(Conditional):
    prior: SparsePrior

    def __init__(self, prior: SparsePrior, w: FloatArray) -> None:
        self.prior, self.w, self.solver = prior, w, prior.solver
        self.dimension, slots = self.solver.pattern.size, self.solver.unit_slots
        added = np.bincount(
            slots.ravel(), np.repeat(w, slots.shape[1]), len(prior.precision)
        )
        self.factor = SparseFactor(self.solver.pattern, prior.precision + added)
        self.logdet = self.factor.logdet - prior.logdet

    def solve(self, b: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.root_dot(self.root_transpose_dot(b))
        return b - along_rows(self.w, b) * mean, mean

    @cached_property
    def covariance(self) -> FloatArray:
        """``H^-1`` on the pattern."""
        return self.factor.selected_inverse()

    @cached_property
    def variance(self) -> FloatArray:
        slots = self.solver.unit_slots
        return (self.covariance[slots] * self.solver.pattern.multiplicity[slots]).sum(
            axis=1
        )

    def logdet_gradient(self) -> FloatArray:
        prior, solver = self.prior, self.solver
        diagonal = self.covariance[solver.pattern.diagonal]
        of_factors = [
            len(nodes) - diagonal[nodes].sum() / variance
            for nodes, variance in zip(solver.level_nodes, prior.variances, strict=True)
        ]
        if not (field := prior.field):
            return np.array(of_factors)
        # The derivatives in all of the variances add up to the trace of W Sigma.
        of_field = [self.w @ self.variance - sum(of_factors)]
        weighted = (
            self.covariance * solver.pattern.multiplicity / prior.values["sigma2"]
        )
        for rows in prior.shape_derivatives:
            trace = np.einsum(
                "i,i", weighted, solver.symmetric_product(field.rows, rows)
            )
            of_field.append(
                2 * (trace - np.sum(field.diagonal(rows) / field.diagonal(field.rows)))
            )
        return np.array(of_field + of_factors)

    def lift(self, z: FloatArray) -> FloatArray:
        return self.factor.backward(np.array(z, order="C"))

    def root_dot(self, z: FloatArray) -> FloatArray:
        return self.solver.incidence @ self.lift(z)

    def root_transpose_dot(self, g: FloatArray) -> FloatArray:
        return self.factor.forward(self.solver.gatherer @ g)

    def lift_mean(self, alpha: FloatArray) -> FloatArray:
        return self.prior.effects(alpha)

    def project(self, points: Points) -> SparseProjection:
        return SparseProjection(self, points)

    def project_units(self, rows: slice) -> Projection:
        return _SparseUnits(self, rows)


class SparseProjection(Projection):
    """Kriging weights on the sites, and indicators of the levels that were seen."""

    def __init__(self, conditional: SparseConditional, points: Points) -> None:
        self._conditional, self._points = conditional, points
        prior, solver = conditional.prior, conditional.solver
        self.prior_variance = solver.structure.prior_variance(prior.values, points)
        self._weights = sparse.csr_array((points.size, solver.pattern.size))
        self._noise_variance = np.zeros(points.size)
        #: For each factor: its variance, and the rows and codes of its unseen levels.
        self._unseen: list[tuple[float, IntArray, IntArray]] = []
        self._kriging = None
        if prior.field and points.coords is not None:
            self._kriging, left = prior.field.kriging(points.coords)
            self._noise_variance += prior.values["sigma2"] * left
        for factor, nodes, variance in zip(
            solver.structure.factors, solver.level_nodes, prior.variances, strict=True
        ):
            if (codes := points.levels.get(factor.name)) is not None:
                level = np.minimum(np.searchsorted(factor.codes, codes), len(nodes) - 1)
                seen = factor.codes[level] == codes
                where = np.flatnonzero(seen), nodes[level[seen]]
                self._weights += sparse.csr_array(
                    (np.ones(seen.sum()), where), self._weights.shape
                )
                self._noise_variance[~seen] += variance
                self._unseen.append(
                    (
                        variance,
                        np.flatnonzero(~seen),
                        np.unique(codes[~seen], return_inverse=True)[1],
                    )
                )

    @cached_property
    def _all_weights(self) -> sparse.csr_array:
        if self._kriging is None:
            return self._weights
        on_sites, nodes = (
            sparse.csr_array(self._kriging),
            self._conditional.solver.site_nodes,
        )
        placed = (on_sites.data, nodes[on_sites.indices], on_sites.indptr)
        return self._weights + sparse.csr_array(placed, self._weights.shape)

    def mean(self, lifted: FloatArray) -> FloatArray:
        return self.dot(lifted)

    def dot(self, lifted: FloatArray) -> FloatArray:
        if isinstance(self._kriging, np.ndarray):
            at_sites = lifted[self._conditional.solver.site_nodes]
            return self._weights @ lifted + linalg.matmul(self._kriging, at_sites)
        return self._all_weights @ lifted

    def variance(self) -> FloatArray:
        conditional, weights = self._conditional, self._all_weights
        if np.all(
            np.diff(weights.indptr) <= 1
        ):  # single effects, as in a table of them
            diagonal = conditional.covariance[conditional.solver.pattern.diagonal]
            return weights.power(2) @ diagonal + self._noise_variance
        return conditional.factor.inverse_forms(weights) + self._noise_variance

    def noise_variance(self) -> FloatArray:
        return self._noise_variance

    @cached_property
    def _kriging_errors(
        self,
    ) -> Callable[[np.random.Generator, int], FloatArray] | None:
        field, coords = self._conditional.prior.field, self._points.coords
        if not field or coords is None or self._kriging is None:
            return None
        return field.error_sampler(coords, self._kriging)

    def noise(self, rng: np.random.Generator, size: int) -> FloatArray:
        noise = np.zeros((self._points.size, size))
        if self._noise_variance.any() and self._kriging_errors:
            noise += np.sqrt(
                self._conditional.prior.values["sigma2"]
            ) * self._kriging_errors(rng, size)
        for variance, rows, codes in self._unseen:
            noise[rows] += rng.normal(
                0, np.sqrt(variance), (codes.max(initial=-1) + 1, size)
            )[codes]
        return noise


class _SparseUnits(UnitProjection):
    _conditional: SparseConditional

    def mean(self, lifted: FloatArray) -> FloatArray:
        return self.dot(lifted)

    def dot(self, lifted: FloatArray) -> FloatArray:
        return self._conditional.solver.incidence[self._rows] @ lifted
