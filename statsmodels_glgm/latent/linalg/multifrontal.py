"""Sparse Cholesky factorisation by the multifrontal method (Liu 1992).

SciPy has no sparse Cholesky. Here all of the arithmetic is dense LAPACK on the
fronts of a nested dissection. Vectors are in the elimination order.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ..._util.arrays import FloatArray, IntArray
from . import matrix as mx
from .dissection import dissect


class Pattern:
    """Where a symmetric matrix may be non-zero. Its lower triangle is one vector."""

    def __init__(self, graph: sparse.csr_array, positions: FloatArray) -> None:
        order, self.fronts = dissect(graph, positions)
        #: Each node's place in the elimination order.
        self.rank, self.size = np.argsort(order), len(order)
        row, column = (self.rank[index] for index in graph.nonzero())
        self._keys = np.sort((column * self.size + row)[row >= column])
        column, row = np.divmod(self._keys, self.size)
        self.n_entries = len(self._keys)
        #: How often each entry occurs in the whole matrix.
        self.multiplicity = np.where(row == column, 1.0, 2.0)
        self.diagonal = np.flatnonzero(row == column)
        #: For each front: its entries, and their flat places in its first columns.
        self.entries: list[tuple[slice, IntArray]] = []
        #: For each front: where its boundary lies in its parent.
        self.in_parent: dict[int, IntArray] = {}
        self.parent = np.full(len(self.fronts), -1)
        for k, front in enumerate(self.fronts):
            part = slice(*np.searchsorted(column, [front.own.start, front.own.stop]))
            places = np.searchsorted(front.nodes, row[part]) * front.size
            self.entries.append((part, places + column[part] - front.start))
            for child in front.children:
                self.in_parent[child] = np.searchsorted(
                    front.nodes, self.fronts[child].boundary
                )
                self.parent[child] = k

    def slots(self, a: IntArray, b: IntArray) -> IntArray:
        """The place in the vector of entry ``(a, b)``, which must be in the pattern."""
        return np.searchsorted(
            self._keys, np.minimum(a, b) * self.size + np.maximum(a, b)
        )

    @property
    def working_bytes(self) -> float:
        """Three factors and the largest fronts, which is what a fit holds at once."""
        widths = np.array([len(front.nodes) for front in self.fronts], dtype=float)
        factor = widths @ [front.size for front in self.fronts]
        return 8 * float(3 * factor + 5 * widths.max() ** 2)

    @cached_property
    def runs(self) -> dict[int, list[tuple[int, int, int]]]:
        """Each boundary as stretches that stay together in the parent."""
        runs = {}
        for child, places in self.in_parent.items():
            own = self.fronts[self.parent[child]].size
            starts = np.flatnonzero((np.diff(places, prepend=-2) > 1) | (places == own))
            stops = np.r_[starts[1:], len(places)]
            runs[child] = list(
                zip(
                    starts.tolist(),
                    stops.tolist(),
                    places[starts].tolist(),
                    strict=True,
                )
            )
        return runs


class SparseFactor:
    """``L L'``. Each front keeps its columns of the inverse of ``L``'s own step.

    With pivot block ``A`` and the block ``B`` below it, that is ``A^-1`` above
    ``-B A^-1``, so that a step of either substitution is one matrix product.
    """

    def __init__(self, pattern: Pattern, values: FloatArray) -> None:
        self.pattern, self.logdet = pattern, 0.0
        self._steps: list[FloatArray] = []
        updates: dict[int, FloatArray] = {}
        for k, front in enumerate(pattern.fronts):
            own, rest = front.size, len(front.boundary)
            panel, update = np.zeros((own + rest, own)), np.zeros((rest, rest))
            part, places = pattern.entries[k]
            panel.ravel()[places] = values[part]
            for child in front.children:
                _extend_add(
                    panel,
                    update,
                    updates.pop(child),
                    pattern.in_parent[child],
                    pattern.runs[child],
                )
            # Seen from Fortran, these C-ordered lower triangles are upper ones.
            pivot, below = panel[:own].T, panel[own:].T
            mx.cholesky_upper_in_place(pivot)
            self.logdet += 2 * float(np.log(pivot.diagonal()).sum())
            lapack.dtrtri(pivot, overwrite_c=1)
            if rest:
                blas.dtrmm(1.0, pivot, below, trans_a=1, overwrite_b=1)
                blas.dsyrk(-1.0, below, 1.0, update.T, trans=1, overwrite_c=1)
                blas.dtrmm(-1.0, pivot, below, overwrite_b=1)
                updates[k] = update
            self._steps.append(panel)

    def forward(self, b: FloatArray) -> FloatArray:
        """``L^-1 b``, in place."""
        for front, step in zip(self.pattern.fronts, self._steps, strict=True):
            moved = mx.matmul(step, b[front.own])
            b[front.own] = moved[: front.size]
            b[front.boundary] += moved[front.size :]
        return b

    def backward(self, b: FloatArray) -> FloatArray:
        """``L^-T b``, in place."""
        for front, step in zip(
            self.pattern.fronts[::-1], self._steps[::-1], strict=True
        ):
            b[front.own] = mx.matmul(step.T, b[front.nodes])
        return b

    def selected_inverse(self) -> FloatArray:
        """The inverse on the pattern, by the recursion of Takahashi et al. (1973)."""
        pattern, values = self.pattern, np.empty(self.pattern.n_entries)
        inherited: dict[int, FloatArray] = {}
        for k in reversed(range(len(pattern.fronts))):
            front, step = pattern.fronts[k], self._steps[k]
            own, outer = front.size, inherited.pop(k, np.empty((0, 0)))
            panel = np.vstack([step[:own], mx.matmul(outer, step[own:])])
            panel[:own] = mx.matmul(step.T, panel)
            part, places = pattern.entries[k]
            values[part] = panel.ravel()[places]
            for child in front.children:
                inherited[child] = _submatrix(panel, outer, pattern.in_parent[child])
        return values

    def inverse_forms(self, vectors: sparse.csr_array) -> FloatArray:
        """``a' (L L')^-1 a`` for each sparse row, visiting only the fronts it reaches."""
        fronts, forms = self.pattern.fronts, np.zeros(vectors.shape[0])
        by_node = sparse.csc_array(vectors)
        pending: dict[int, tuple[IntArray, FloatArray]] = {}
        for k, front in enumerate(fronts):
            pointers = by_node.indptr[front.start : front.own.stop + 1]
            mine = slice(pointers[0], pointers[-1])
            arrivals = [(c, *pending.pop(c)) for c in front.children if c in pending]
            if mine.start == mine.stop and not arrivals:
                continue
            active = np.unique(
                np.concatenate([by_node.indices[mine], *(a[1] for a in arrivals)])
            )
            b = np.zeros((len(front.nodes), len(active)))
            rows = np.repeat(np.arange(front.size), np.diff(pointers))
            b[rows, np.searchsorted(active, by_node.indices[mine])] = by_node.data[mine]
            for child, theirs, passed in arrivals:
                b[
                    np.ix_(
                        self.pattern.in_parent[child], np.searchsorted(active, theirs)
                    )
                ] += passed
            moved = mx.matmul(self._steps[k], b[: front.size])
            forms[active] += np.einsum(
                "ij,ij->j", moved[: front.size], moved[: front.size]
            )
            if len(front.boundary):
                pending[k] = active, b[front.size :] + moved[front.size :]
        return forms


def _extend_add(
    panel: FloatArray,
    update: FloatArray,
    child: FloatArray,
    places: IntArray,
    runs: list[tuple[int, int, int]],
) -> None:
    """Add a child's lower triangle to a front's first columns and to the rest."""
    own = panel.shape[1]
    beyond = places - own
    for start, stop, place in runs:
        if place < own:
            panel[places[start:], place : place + stop - start] += child[
                start:, start:stop
            ]
        else:
            place -= own
            update[beyond[start:], place : place + stop - start] += child[
                start:, start:stop
            ]


def _submatrix(panel: FloatArray, outer: FloatArray, places: IntArray) -> FloatArray:
    """Rows and columns of a symmetric matrix held as its first columns and the rest."""
    own = panel.shape[1]
    k = int(np.searchsorted(places, own))
    result, later = np.empty((len(places), len(places))), places[k:] - own
    result[:, :k] = panel[places].take(places[:k], axis=1)
    result[:k, k:] = result[k:, :k].T
    result[k:, k:] = outer[later].take(later, axis=1)
    return result
