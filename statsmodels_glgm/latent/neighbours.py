"""The ordering and the conditioning sets of Vecchia's approximation."""

from __future__ import annotations

import heapq

import numpy as np
from scipy.spatial import KDTree

from .._util.arrays import FloatArray, IntArray


def maximin_order(sites: FloatArray) -> IntArray:
    """Start at the centre; then always take the site farthest from those taken.

    This coarse-to-fine order makes the approximation far sharper than an order by
    coordinates does (Guinness 2018).
    """
    tree = KDTree(sites)
    first = int(np.argmin(np.linalg.norm(sites - sites.mean(axis=0), axis=1)))
    gap = np.linalg.norm(sites - sites[first], axis=1)
    heap = [(-distance, i) for i, distance in enumerate(gap.tolist()) if i != first]
    heapq.heapify(heap)
    order = [first]
    while heap:
        key, i = heapq.heappop(heap)
        if -key > gap[i]:  # a nearer site has been taken since this entry was made
            heapq.heappush(heap, (-gap.item(i), i))
            continue
        order.append(i)
        near = np.array(tree.query_ball_point(sites[i], -key), dtype=np.intp)
        offsets = sites[near] - sites[i]
        gap[near] = np.minimum(
            gap[near], np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        )
    return np.array(order)


def earlier_neighbours(sites: FloatArray, m: int) -> IntArray:
    """For each site after the first ``m + 1``, the `m` nearest that come before it."""
    found = np.empty((max(len(sites) - m - 1, 0), m), dtype=np.intp)
    start = m + 1
    while start < len(sites):
        stop = min(start + max(start // 4, 16), len(sites))
        tree, pending, k = KDTree(sites[:stop]), np.arange(start, stop), m + m // 2 + 2
        while len(pending):
            nearest = tree.query(sites[pending], k=min(k, stop))[1]
            is_earlier = nearest < pending[:, None]
            done = is_earlier.sum(axis=1) >= m
            chosen = is_earlier & (is_earlier.cumsum(axis=1) <= m) & done[:, None]
            found[pending[done] - m - 1] = nearest[chosen].reshape(-1, m)
            pending, k = pending[~done], 2 * k
        start = stop
    return found
