"""The ordering and the conditioning sets of Vecchia's approximation."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from .._util.arrays import FloatArray, IntArray
from .._util.compiled import compiled

_LEAF = 16


def searchers(points: int) -> int:
    """SciPy's `workers`: all cores, where that is worth starting their threads."""
    return -1 if points > 2000 else 1


def maximin_order(sites: FloatArray) -> IntArray:
    """Start at the centre; then always take the site farthest from those taken.

    This coarse-to-fine order makes the approximation far sharper than an order by
    coordinates does (Guinness 2018).
    """
    first = int(np.argmin(np.linalg.norm(sites - sites.mean(axis=0), axis=1)))
    nearby = KDTree(sites, leafsize=1).indices.astype(np.intp)
    start = int(np.argmax(nearby == first))
    return _farthest_first(
        np.ascontiguousarray(sites[nearby], dtype=float), nearby, start
    )


@compiled
def _farthest_first(sites: FloatArray, labels: IntArray, start: int) -> IntArray:
    """The `sites` are in an order that keeps near ones together; low `labels` win ties.

    They are the leaves of a binary tree. Each of its nodes knows its bounding box, and which
    of its sites has the widest gap. A site that is taken narrows only the gaps of nodes
    that it is nearer to than that.
    """
    (n, width), depth = sites.shape, 0
    while _LEAF << depth < n:
        depth += 1
    leaves = 1 << depth
    low, high = (
        np.full((2 * leaves, width), np.inf),
        np.full((2 * leaves, width), -np.inf),
    )
    for node in range(2 * leaves - 1, 0, -1):
        for k in range(width):
            if node < leaves:
                low[node, k] = min(low[2 * node, k], low[2 * node + 1, k])
                high[node, k] = max(high[2 * node, k], high[2 * node + 1, k])
                continue
            for i in range(
                (node - leaves) * n // leaves, (node - leaves + 1) * n // leaves
            ):
                low[node, k] = min(low[node, k], sites[i, k])
                high[node, k] = max(high[node, k], sites[i, k])
    gap, widest = np.full(n, np.inf), np.full(2 * leaves, start)
    order, queue = np.empty(n, dtype=np.intp), np.empty(2 * leaves, dtype=np.intp)
    for rank in range(n):
        taken = widest[1]
        order[rank], queue[0], length, done = labels[taken], 1, 1, 0
        while done < length:
            node, done = queue[done], done + 1
            for child in range(2 * node, 2 * node + 2 * (node < leaves)):
                square = 0.0
                for k in range(width):
                    at = sites[taken, k]
                    square += max(low[child, k] - at, at - high[child, k], 0.0) ** 2
                if np.sqrt(square) <= gap[widest[child]]:
                    queue[length], length = child, length + 1
        gap[taken] = -1.0
        for node in queue[:length][::-1]:
            if node < leaves:
                a, b = widest[2 * node], widest[2 * node + 1]
                is_first = gap[a] > gap[b] or (
                    gap[a] == gap[b] and labels[a] < labels[b]
                )
                widest[node] = a if is_first else b
                continue
            a = (node - leaves) * n // leaves
            for b in range(a, (node - leaves + 1) * n // leaves):
                square = 0.0
                for k in range(width):
                    square += (sites[b, k] - sites[taken, k]) ** 2
                gap[b] = min(gap[b], np.sqrt(square))
                if gap[b] > gap[a] or (gap[b] == gap[a] and labels[b] < labels[a]):
                    a = b
            widest[node] = a
    return order


def earlier_neighbours(sites: FloatArray, m: int) -> IntArray:
    """For each site after the first ``m + 1``, the `m` nearest that come before it."""
    found = np.empty((max(len(sites) - m - 1, 0), m), dtype=np.intp)
    start = m + 1
    while start < len(sites):
        stop = min(start + max(start // 4, 16), len(sites))
        tree, pending, k = KDTree(sites[:stop]), np.arange(start, stop), m + m // 2 + 2
        while len(pending):
            nearest = tree.query(
                sites[pending], k=min(k, stop), workers=searchers(len(pending))
            )[1]
            is_earlier = nearest < pending[:, None]
            done = is_earlier.sum(axis=1) >= m
            chosen = is_earlier & (is_earlier.cumsum(axis=1) <= m) & done[:, None]
            found[pending[done] - m - 1] = nearest[chosen].reshape(-1, m)
            pending, k = pending[~done], 2 * k
        start = stop
    return found
