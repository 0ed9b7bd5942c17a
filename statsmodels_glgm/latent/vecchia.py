"""A process's precision matrix, by Vecchia's (1988) approximation.

In a coarse-to-fine order each site is conditioned on its `m` nearest predecessors,
which gives the precision ``R'R`` with a sparse, lower triangular ``R``. The first
``m + 1`` sites, the *head*, are conditioned exactly. With every site in the head
there is no approximation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from .._util.arrays import FloatArray, IntArray, blocks
from .._util.errors import NumericalError
from .linalg import matrix as mx
from .neighbours import earlier_neighbours, maximin_order
from .terms.base import Values
from .terms.process import Process

# Added to each correlation with itself, so that smooth kernels have a precision.
JITTER = 1e-8
# Kriging a smooth field across a gap takes huge weights, which would magnify the
# approximation's small errors at the sites. So the sites count as noisy, by this share
# of the variance that the nearest one leaves unexplained.
_DISTRUST = 1e-3
_COARSE_SHELLS = 3


def _pair_separations(term: Process, sets: FloatArray) -> FloatArray:
    """Of every pair within each set of keys, in the order of the strict lower triangle."""
    a, b = np.tril_indices(sets.shape[1], -1)
    columns = np.moveaxis(sets, 2, 0)
    return term.separation(columns.take(a, axis=2), columns.take(b, axis=2))


def _as_matrices(pairs: FloatArray, diagonal: float, size: int) -> FloatArray:
    place = np.full((size, size), pairs.shape[1])
    place[np.tril_indices(size, -1)] = np.arange(pairs.shape[1])
    padded = np.column_stack([pairs, np.full(len(pairs), diagonal)])
    return padded.take(np.minimum(place, place.T), axis=1)


def _regress(matrices: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The last variable of each set on the others: the weights, and the variance left."""
    try:
        weights = np.linalg.solve(matrices[:, :-1, :-1], matrices[:, :-1, -1:])[..., 0]
    except np.linalg.LinAlgError:
        raise NumericalError(mx.INDEFINITE) from None
    variance = matrices[:, -1, -1] - np.einsum(
        "ij,ij->i", weights, matrices[:, -1, :-1]
    )
    if not np.all(variance > 0):
        raise NumericalError(mx.INDEFINITE)
    return weights.astype(float, copy=False), variance


class Ordering:
    """The sites in order, with the sets of the tail: neighbours, then the site."""

    def __init__(self, term: Process, keys: FloatArray, neighbors: int | None) -> None:
        self.term, sites = term, term.places(keys)
        self.m = min(neighbors or len(sites), len(sites) - 1)
        self.head = self.m + 1
        self.is_exact = self.head == len(sites)
        self.order = np.arange(len(sites)) if self.is_exact else maximin_order(sites)
        self.keys, self.sites = keys[self.order], sites[self.order]
        own = np.arange(self.head, len(sites))
        self.sets = np.column_stack([earlier_neighbours(self.sites, self.m), own])
        parts = len(term.between(keys[:1], keys[:1]))
        self.separations = np.empty((parts, len(own), self.head * self.m // 2))
        for rows in self.batches():
            self.separations[:, rows] = _pair_separations(
                term, self.keys[self.sets[rows]]
            )

    def batches(self) -> Iterator[slice]:
        return blocks(len(self.sets), self.head**2, cells=1 << 16)

    @cached_property
    def _shells(self) -> list[tuple[int, KDTree, int]]:
        """Runs of the order, coarse to fine: the start, a tree, and how many to take."""
        n, few = len(self.sites), (self.m + 1) // 2
        if n <= 8 * self.m:
            return [(0, KDTree(self.sites), min(self.m + _COARSE_SHELLS * few, n))]
        ends = np.geomspace(2 * self.m, n / 4, _COARSE_SHELLS).round().astype(int)
        counts = [few] * _COARSE_SHELLS + [self.m]
        return [
            (start, KDTree(self.sites[start:stop]), min(count, stop - start))
            for start, stop, count in zip([0, *ends], [*ends, n], counts, strict=True)
            if stop > start
        ]

    def around(self, keys: FloatArray) -> tuple[FloatArray, IntArray]:
        """The sites that a new point is kriged from, and the distance to the nearest.

        The nearest sites to a point in a gap all lie on one side of it. Those of the
        coarser shells reach all round. The very nearest comes first.
        """
        found = [
            (*tree.query(self.term.places(keys), k=list(range(1, count + 1))), start)
            for start, tree, count in self._shells
        ]
        gaps = np.hstack([distances for distances, _, _ in found])
        sites = np.hstack([start + nearest for _, nearest, start in found])
        return gaps.min(axis=1), np.take_along_axis(sites, gaps.argsort(axis=1), axis=1)

    def matrix(self, head: FloatArray, tail: FloatArray) -> sparse.csr_array:
        """The lower triangular matrix with these values in the pattern of ``R``."""
        row, column = np.tril_indices(self.head)
        lengths = np.r_[0 : self.head + 1, np.full(len(tail), self.head)]
        return sparse.csr_array(
            (
                np.r_[head[row, column], tail.ravel()],
                np.r_[column, self.sets.ravel()].astype(np.int32),
                np.cumsum(lengths).astype(np.int32),
            )
        )


@dataclass(frozen=True)
class RootValues:
    """The values of ``R``, or of a derivative of it."""

    head: FloatArray
    tail: FloatArray


class VecchiaField:
    """A process of unit variance. Vectors are in the order of `ordering`."""

    def __init__(self, ordering: Ordering, values: Values) -> None:
        self.ordering, self.term, self.values = ordering, ordering.term, values
        head = ordering.keys[: ordering.head]
        self._head_separations = self.term.between(head, head)
        identity = np.eye(len(head))
        correlation = self._correlation(self._head_separations) + JITTER * identity
        tail = np.ones(ordering.sets.shape)
        for rows in ordering.batches():
            weights, variance = _regress(self._matrices(ordering.separations[:, rows]))
            tail[rows, :-1] = -weights
            tail[rows] /= np.sqrt(variance)[:, None]
        self.rows = RootValues(mx.lower_solve(mx.cholesky(correlation), identity), tail)

    def _correlation(self, separations: FloatArray) -> FloatArray:
        return self.term.correlation(self.values, separations)

    def _matrices(self, separations: FloatArray) -> FloatArray:
        size = round((1 + np.sqrt(1 + 8 * separations.shape[2])) / 2)
        return _as_matrices(self._correlation(separations), 1 + JITTER, size)

    @staticmethod
    def diagonal(rows: RootValues) -> FloatArray:
        return np.r_[rows.head.diagonal(), rows.tail[:, -1]]

    def derivatives(self) -> list[RootValues]:
        """Of ``R``, in each parameter of the correlation."""
        changes = partial(self.term.correlation_derivatives, self.values)
        ordering, head, found = self.ordering, self.rows.head, []
        for change in changes(self._head_separations):
            inner = mx.matmul(mx.matmul(head, change), head.T)
            inner = np.tril(inner) - np.diag(inner.diagonal() / 2)
            found.append(
                RootValues(-mx.matmul(inner, head), np.zeros_like(self.rows.tail))
            )
        for rows in ordering.batches() if found else ():
            r, separations = self.rows.tail[rows], ordering.separations[:, rows]
            moved = np.concatenate(
                [
                    _as_matrices(c, 0.0, ordering.head) @ r[..., None]
                    for c in changes(separations)
                ],
                axis=2,
            )
            neighbours = self._matrices(separations)[:, :-1, :-1]
            tails = -0.5 * r[..., None] * (r[:, None] @ moved)
            tails[:, :-1] -= np.linalg.solve(neighbours, moved[:, :-1])
            for j, each in enumerate(found):
                each.tail[rows] = tails[..., j]
        return found

    @cached_property
    def _root(self) -> sparse.csr_array:
        return self.ordering.matrix(self.rows.head, self.rows.tail)

    def solve(self, b: FloatArray, transpose: bool = False) -> FloatArray:
        """``R^-1 b``, or ``R^-T b``."""
        if self.ordering.is_exact:
            columns = b.reshape(len(b), -1)
            factor = np.asfortranarray(self.rows.head)
            return mx.lower_solve(factor, columns, transpose).reshape(b.shape)
        if not b.size:
            return b
        return spsolve_triangular(
            self._root.T if transpose else self._root, b, lower=not transpose
        )

    def kriging(
        self, keys: FloatArray
    ) -> tuple[sparse.csr_array | FloatArray, FloatArray]:
        """Weights on the sites for each new point, and the variance that they leave."""
        ordering = self.ordering
        if ordering.is_exact:
            root = np.asfortranarray(self.rows.head)
            whitened = mx.lower_dot(root, self._cross(keys).T).T
            variance = np.maximum(1 - np.einsum("ij,ij->i", whitened, whitened), 0.0)
            return mx.lower_dot(root, whitened.T, transpose=True).T, variance
        gap, nearest = ordering.around(keys)
        k, noise = nearest.shape[1], self._site_noise(keys, nearest)
        weights, variance = np.zeros(nearest.shape), np.zeros(len(keys))
        weights[:, 0] = 1.0  # which is all there is to a point at a site
        elsewhere = np.flatnonzero(gap > 0)
        for part in blocks(len(elsewhere), k**2, cells=1 << 16):
            rows = elsewhere[part]
            sets = np.concatenate(
                [ordering.keys[nearest[rows]], keys[rows, None]], axis=1
            )
            matrices = self._matrices(_pair_separations(self.term, sets))
            matrices[:, np.arange(k), np.arange(k)] += noise[rows, None]
            weights[rows], variance[rows] = _regress(matrices)
        shape = len(keys), len(ordering.sites)
        pointers = np.arange(0, nearest.size + 1, k)
        matrix = sparse.csr_array((weights.ravel(), nearest.ravel(), pointers), shape)
        matrix.eliminate_zeros()
        return matrix, variance

    def _site_noise(self, keys: FloatArray, nearest: IntArray) -> FloatArray:
        gap = self.term.separation(keys.T, self.ordering.keys[nearest[:, 0]].T)
        return _DISTRUST * (1 - self._correlation(gap) ** 2)

    def _cross(self, keys: FloatArray) -> FloatArray:
        return self._correlation(self.term.between(keys, self.ordering.keys))

    def distrust(
        self, keys: FloatArray, weights: sparse.csr_array | FloatArray
    ) -> FloatArray:
        """The part of the variance of `kriging` that is from counting the sites as noisy."""
        if self.ordering.is_exact:
            return np.zeros(len(keys))
        squares = (weights**2).sum(axis=1)
        return self._site_noise(keys, self.ordering.around(keys)[1]) * squares
