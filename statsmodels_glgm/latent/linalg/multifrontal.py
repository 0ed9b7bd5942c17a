"""Sparse Cholesky factorisation by the multifrontal method (Liu 1992).

SciPy has no sparse Cholesky. Here all of the arithmetic is dense LAPACK on the
fronts of a nested dissection. Vectors are in the elimination order.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas, lapack

from ..._util.arrays import FloatArray, IntArray
from ..._util.compiled import compiled
from ..._util.memory import require_memory
from . import matrix as mx
from .dissection import dissect
from .pattern import Factor, Pattern

# Unsigned, so that a compiled loop need not look for negative indices.
Places = NDArray[np.uint32]


class FrontalPattern(Pattern):
    """In the order of a nested dissection of nodes that have these `positions`."""

    def __init__(self, graph: sparse.csr_array, positions: FloatArray) -> None:
        order, self.fronts = dissect(graph, positions)
        require_memory(
            self._working_bytes,
            f"The factorisation of {len(order):,} latent effects",
            "Use fewer neighbors, a rougher covariance or fewer crossed groups; or fit "
            "regions in turn.",
        )
        super().__init__(graph, order)
        column, row = np.divmod(self.keys, self.size)
        #: For each front: its entries, and their flat places in its first columns.
        self.entries: list[tuple[slice, IntArray]] = []
        #: For each front: where its boundary lies in its parent.
        self.in_parent: dict[int, Places] = {}
        for front in self.fronts:
            part = slice(*np.searchsorted(column, [front.own.start, front.own.stop]))
            places = np.searchsorted(front.nodes, row[part]) * front.size
            self.entries.append((part, places + column[part] - front.start))
            for child in front.children:
                self.in_parent[child] = np.searchsorted(
                    front.nodes, self.fronts[child].boundary
                ).astype(np.uint32)

    def factorise(self, values: FloatArray) -> SparseFactor:
        return SparseFactor(self, values)

    @property
    def _working_bytes(self) -> float:
        """Three factors and the largest fronts, which is what a fit holds at once."""
        widths = np.array([len(front.nodes) for front in self.fronts], dtype=float)
        factor = widths @ [front.size for front in self.fronts]
        return 8 * float(3 * factor + 5 * widths.max() ** 2)


class SparseFactor(Factor):
    """``L L'``. Each front keeps its columns of the inverse of ``L``'s own step.

    With pivot block ``A`` and the block ``B`` below it, that is ``A^-1`` above
    ``-B A^-1``, so that a step of either substitution is one matrix product.
    """

    def __init__(self, pattern: FrontalPattern, values: FloatArray) -> None:
        self.pattern, self.logdet = pattern, 0.0
        self._steps: list[FloatArray] = []
        updates: dict[int, FloatArray] = {}
        for k, front in enumerate(pattern.fronts):
            own, rest = front.size, len(front.boundary)
            panel, update = np.zeros((own + rest, own)), np.zeros((rest, rest))
            part, places = pattern.entries[k]
            panel.ravel()[places] = values[part]
            for child in front.children:
                _extend_add(panel, update, updates.pop(child), pattern.in_parent[child])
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
        if not b.size:
            return b
        b = np.ascontiguousarray(b)
        for front, step in zip(self.pattern.fronts, self._steps, strict=True):
            moved = mx.matmul(step, b[front.own])
            b[front.own] = moved[: front.size]
            if len(moved) > front.size:
                _add_rows(
                    b.reshape(len(b), -1),
                    front.boundary,
                    moved.reshape(len(moved), -1)[front.size :],
                )
        return b

    def backward(self, b: FloatArray) -> FloatArray:
        """``L^-T b``, in place."""
        for front, step in zip(
            self.pattern.fronts[::-1], self._steps[::-1], strict=True
        ):
            b[front.own] = mx.matmul(step.T, b.take(front.nodes, axis=0))
        return b

    def selected_inverse(self) -> FloatArray:
        """The inverse on the pattern, by the recursion of Takahashi et al. (1973)."""
        pattern, values = self.pattern, np.empty(self.pattern.n_entries)
        inherited: dict[int, FloatArray] = {}
        for k in reversed(range(len(pattern.fronts))):
            front, step = pattern.fronts[k], self._steps[k]
            own, outer = front.size, inherited.pop(k, np.empty((0, 0)))
            panel = step.copy()
            if len(outer):  # of which only the lower triangle is set
                blas.dsymm(
                    1.0, outer.T, step[own:].T, c=panel[own:].T, side=1, overwrite_c=1
                )
            panel[:own] = mx.matmul(step.T, panel)
            part, flat = pattern.entries[k]
            values[part] = panel.take(flat)
            for child in front.children:
                places = pattern.in_parent[child]
                inherited[child] = np.empty((len(places), len(places)))
                _submatrix(panel, outer, places, inherited[child])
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


@compiled
def _extend_add(
    panel: FloatArray, update: FloatArray, child: FloatArray, places: Places
) -> None:
    """Add a child's lower triangle to a front's first columns and to the rest."""
    own, inside = np.uint32(panel.shape[1]), 0
    for i in range(len(places)):
        inside += places[i] < own
        source, target = child[i], panel[places[i]]
        for j in range(inside):
            target[places[j]] += source[j]
        if inside <= i:
            target = update[places[i] - own]
            for j in range(np.uint32(inside), np.uint32(i + 1)):
                target[np.uint32(places[j] - own)] += source[j]


@compiled
def _submatrix(
    panel: FloatArray, outer: FloatArray, places: Places, found: FloatArray
) -> None:
    """Gather the lower triangle that `_extend_add` would scatter."""
    own, inside = np.uint32(panel.shape[1]), 0
    for i in range(len(places)):
        inside += places[i] < own
        source, target = panel[places[i]], found[i]
        for j in range(inside):
            target[j] = source[places[j]]
        if inside <= i:
            source = outer[places[i] - own]
            for j in range(np.uint32(inside), np.uint32(i + 1)):
                target[j] = source[np.uint32(places[j] - own)]


@compiled
def _add_rows(b: FloatArray, rows: IntArray, values: FloatArray) -> None:
    for i in range(len(rows)):
        for c in range(b.shape[1]):
            b[rows[i], c] += values[i, c]
