"""Nested dissection (George 1973): an elimination order that keeps a factor sparse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._util.arrays import FloatArray, IntArray, along_longest_axis

_LEAF = 96


@dataclass(frozen=True)
class Front:
    """A run of nodes that are eliminated together, as one dense block.

    Attributes
    ----------
    nodes
        Positions in the elimination order: its own `size` first, then the later ones
        that they touch.
    children
        The earlier fronts that pass their updates to this one.
    """

    start: int
    size: int
    nodes: IntArray
    children: tuple[int, ...]

    @property
    def own(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def boundary(self) -> IntArray:
        return self.nodes[self.size :]


def _smallest_cover(edges: sparse.csr_array) -> tuple[IntArray, IntArray]:
    """The fewest rows and columns that touch every entry, by König's theorem."""
    rows = np.flatnonzero(np.diff(edges.indptr))
    if not len(rows):
        return rows, rows
    columns, compact = np.unique(edges.indices, return_inverse=True)
    pointers = np.r_[edges.indptr[rows], edges.nnz]
    graph = sparse.csr_array(
        (edges.data, compact.astype(np.int32), pointers.astype(np.int32))
    )
    row_of = csgraph.maximum_bipartite_matching(graph, perm_type="row")
    reached = ~np.isin(np.arange(len(rows)), row_of)
    frontier, seen = np.flatnonzero(reached), np.zeros(len(columns), dtype=bool)
    while len(frontier):  # follow alternating paths from the unmatched rows
        fresh = np.unique(graph[frontier].indices)
        fresh = fresh[~seen[fresh]]
        seen[fresh], frontier = True, row_of[fresh]
        reached[frontier] = True
    return rows[~reached], columns[seen]


def dissect(
    graph: sparse.csr_array, positions: FloatArray
) -> tuple[IntArray, list[Front]]:
    """Return the nodes in elimination order, and the fronts, children first.

    Nodes are halved by position. Whatever joins the halves is eliminated after both.
    """
    groups: list[tuple[IntArray, list[int]]] = []

    def split(nodes: IntArray, within: sparse.csr_array) -> list[int]:
        children = []
        if len(nodes) > _LEAF:
            order = along_longest_axis(positions[nodes])
            left, right = np.split(order, [len(order) // 2])
            rows, columns = _smallest_cover(within[left][:, right])
            for half in (np.delete(left, rows), np.delete(right, columns)):
                children += split(nodes[half], within[half][:, half])
            nodes = nodes[np.r_[left[rows], right[columns]]]
        if not len(nodes):
            return children
        groups.append((nodes[along_longest_axis(positions[nodes])], children))
        return [len(groups) - 1]

    split(np.arange(len(positions)), graph)
    order = np.concatenate([nodes for nodes, _ in groups])
    rank, start = np.argsort(order), 0
    fronts: list[Front] = []
    for nodes, children in groups:
        stop = start + len(nodes)
        touched = [rank[graph[nodes].indices], *(fronts[c].boundary for c in children)]
        later = np.unique(np.concatenate(touched))
        every = np.r_[start:stop, later[later >= stop]]
        linked = tuple(c for c in children if len(fronts[c].boundary))
        fronts.append(Front(start, len(nodes), every, linked))
        start = stop
    return order, fronts
