"""The ordering and the conditioning sets of Vecchia's approximation."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from .._util.arrays import FloatArray, IntArray
from .._util.compiled import compiled

# The most sites in a leaf of the tree that `_farthest_first` builds.
_LEAF = 16


def query_workers(points: int) -> int:
    """Return `workers` for a KDTree query: all cores, if that repays starting threads."""
    return -1 if points > 2000 else 1


def maximin_order(sites: FloatArray) -> IntArray:
    """Return the indices of the sites in maximum-minimum distance order.

    It starts nearest the centre, and then always takes the site farthest from those taken.
    This coarse-to-fine order makes Vecchia's approximation far more accurate than an order by
    coordinates does (Guinness 2018).
    """
    first = int(np.argmin(np.linalg.norm(sites - sites.mean(axis=0), axis=1)))
    nearby = KDTree(sites, leafsize=1).indices.astype(np.intp)
    start = int(np.argmax(nearby == first))
    sites = np.ascontiguousarray(sites[nearby], dtype=float)
    order = np.empty_like(nearby)
    low, high = _bounding_boxes(sites)
    gap = np.full(len(sites), np.inf)
    widest = np.full(len(low), start, dtype=np.intp)
    _farthest_first(sites, nearby, low, high, gap, widest, np.empty_like(widest), order)
    return order


def _bounding_boxes(sites: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the low and the high corner of each node of a binary tree of runs of sites.

    Node 1 is the root, and node ``i`` has the children ``2 i`` and ``2 i + 1``.
    """
    leaves = 1
    while _LEAF * leaves < len(sites):
        leaves *= 2
    starts = np.arange(leaves) * len(sites) // leaves
    corners = []
    for extreme in (np.minimum, np.maximum):
        levels = [extreme.reduceat(sites, starts)]
        while len(levels[0]) > 1:
            levels.insert(0, extreme(levels[0][0::2], levels[0][1::2]))
        corners.append(np.vstack([levels[0], *levels]))  # there is no node 0
    return corners[0], corners[1]


@compiled
def _farthest_first(
    sites: FloatArray,
    labels: IntArray,
    low: FloatArray,
    high: FloatArray,
    gap: FloatArray,
    widest: IntArray,
    queue: IntArray,
    order: IntArray,
) -> None:
    """Write the sites' `labels` to `order`, in maximin order.

    The `sites` must be in an order that keeps near ones together. Low labels win ties.

    A site's `gap` is its distance to the nearest site taken so far, and starts at infinity.
    Runs of sites form the leaves of a binary tree. Each node has a bounding box (`low`,
    `high`), and knows its site with the `widest` gap, which starts as the first site to take.
    Taking a site can reduce gaps only in nodes whose box is nearer to it than their widest
    gap, so only those enter the `queue`.
    """
    n, width = sites.shape
    leaves = len(low) // 2
    for rank in range(n):
        taken = widest[1]
        order[rank], queue[0], length, done = labels[taken], 1, 1, 0
        # Queue the nodes in which the site just taken could reduce a gap.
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
        # Update their gaps and their widest sites, from the leaves to the root.
        for place in range(length - 1, -1, -1):
            node = queue[place]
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


def earlier_neighbours(sites: FloatArray, m: int) -> IntArray:
    """Return the indices of the `m` nearest earlier sites, nearest first.

    There is a row for each site after the first ``m + 1``. Sites are handled in batches, with
    a tree of all sites up to the batch's end. If a site's ``k`` nearest include too few
    earlier ones, the query is repeated with ``k`` doubled.
    """
    neighbours = np.empty((max(len(sites) - m - 1, 0), m), dtype=np.intp)
    start = m + 1
    while start < len(sites):
        stop = min(start + max(start // 4, 16), len(sites))
        tree = KDTree(sites[:stop])
        pending = np.arange(start, stop)
        k = m + m // 2 + 2
        while len(pending):
            nearest = tree.query(
                sites[pending], k=min(k, stop), workers=query_workers(len(pending))
            )[1]
            is_earlier = nearest < pending[:, None]
            done = is_earlier.sum(axis=1) >= m
            chosen = is_earlier & (is_earlier.cumsum(axis=1) <= m) & done[:, None]
            neighbours[pending[done] - m - 1] = nearest[chosen].reshape(-1, m)
            pending = pending[~done]
            k *= 2
        start = stop
    return neighbours
