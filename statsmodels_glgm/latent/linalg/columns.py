"""Loops over a sparse lower triangle that is held by columns, each with its diagonal first.

Column ``j`` has the entries from ``starts[j]`` to ``starts[j + 1]``, in these `rows`.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import FloatArray, IntArray
from ..._util.compiled import vectorised

# Unsigned, so that a compiled loop need not look for negative indices.
Index = NDArray[np.uint32]
_TOGETHER = 32


@vectorised
def depth_first(starts: Index, rows: Index, seeds: IntArray) -> IntArray:
    """The columns, each before its rows, and otherwise near to the `seeds`' order."""
    n = len(seeds)
    order, stack = np.empty(n, dtype=np.intp), np.empty(n, dtype=np.intp)
    cursor, is_seen, left = starts[:-1].copy(), np.zeros(n, dtype=np.bool_), n
    for seed in seeds:
        stack[0], depth = seed, 0 if is_seen[seed] else 1
        is_seen[seed] = True
        while depth:
            j = stack[depth - 1]
            if cursor[j] == starts[j + 1]:
                left, depth = left - 1, depth - 1
                order[left] = j
                continue
            i = rows[cursor[j]]
            cursor[j] += 1
            if not is_seen[i]:
                is_seen[i], stack[depth], depth = True, i, depth + 1
    return order


@vectorised
def incomplete_cholesky(starts: Index, rows: Index, values: FloatArray) -> bool:
    """In place, dropping all fill. Say whether every pivot was positive."""
    work, one = np.zeros(len(starts) - 1), np.uint32(1)
    for j in range(len(work)):
        if not values[starts[j]] > 0:
            return False
        values[starts[j]] = root = np.sqrt(values[starts[j]])
        for e in range(starts[j] + one, starts[j + 1]):
            values[e] /= root
            work[rows[e]] = values[e]
        for e in range(starts[j] + one, starts[j + 1]):
            k, factor = rows[e], values[e]
            for f in range(starts[k], starts[k + one]):
                values[f] -= factor * work[rows[f]]
        for e in range(starts[j] + one, starts[j + 1]):
            work[rows[e]] = 0.0
    return True


@vectorised
def incomplete_takahashi(
    starts: Index, rows: Index, factor: FloatArray, values: FloatArray
) -> None:
    """In place, find the symmetric ``D`` for which ``D L`` has these values."""
    n, one = len(starts) - 1, np.uint32(1)
    work, total = np.zeros(n), np.zeros(n)
    for j in range(n - 1, -1, -1):
        for e in range(starts[j] + one, starts[j + 1]):
            work[rows[e]], total[rows[e]] = factor[e], 0.0
        for e in range(starts[j] + one, starts[j + 1]):
            k, weight = rows[e], factor[e]
            own = values[starts[k]] * weight
            for f in range(starts[k] + one, starts[k + one]):
                own += values[f] * work[rows[f]]
                total[rows[f]] += values[f] * weight
            total[k] += own
        pivot, own = factor[starts[j]], values[starts[j]]
        for e in range(starts[j] + one, starts[j + 1]):
            values[e], work[rows[e]] = (values[e] - total[rows[e]]) / pivot, 0.0
            own -= values[e] * factor[e]
        values[starts[j]] = own / pivot


@vectorised
def forward(starts: Index, rows: Index, factor: FloatArray, b: FloatArray) -> None:
    """``L^-1 b``, in place."""
    width, one = b.shape[1], np.uint32(1)
    own = np.empty(width)
    for j in range(len(b)):
        for c in range(width):
            own[c] = b[j, c] = b[j, c] / factor[starts[j]]
        if width == 1:
            for e in range(starts[j] + one, starts[j + 1]):
                b[rows[e], 0] -= factor[e] * own[0]
            continue
        for e in range(starts[j] + one, starts[j + 1]):
            i, weight = rows[e], factor[e]
            for c in range(width):
                b[i, c] -= weight * own[c]


@vectorised
def backward(starts: Index, rows: Index, factor: FloatArray, b: FloatArray) -> None:
    """``L^-T b``, in place."""
    width, one = b.shape[1], np.uint32(1)
    own = np.empty(width)
    for j in range(len(b) - 1, -1, -1):
        # Memory is read in one direction throughout, which is twice as quick.
        last, count = (
            np.uint32(starts[j + 1] - one),
            np.uint32(starts[j + 1] - starts[j] - one),
        )
        if width == 1:
            left = b[j, 0]
            for k in range(count):
                e = np.uint32(last - k)
                left -= factor[e] * b[rows[e], 0]
            b[j, 0] = left / factor[starts[j]]
            continue
        for c in range(width):
            own[c] = b[j, c]
        for k in range(count):
            e = np.uint32(last - k)
            i, weight = rows[e], factor[e]
            for c in range(width):
                own[c] -= weight * b[i, c]
        for c in range(width):
            b[j, c] = own[c] / factor[starts[j]]


@vectorised
def sampled_products(
    starts: Index, rows: Index, left: FloatArray, right: FloatArray
) -> FloatArray:
    """``left @ right.T`` on the pattern."""
    found = np.empty(len(rows))
    for j in range(len(right)):
        for e in range(starts[j], starts[j + 1]):
            total, i = 0.0, rows[e]
            for c in range(right.shape[1]):
                total += left[i, c] * right[j, c]
            found[e] = total
    return found


@vectorised
def residual(
    starts: Index, rows: Index, values: FloatArray, x: FloatArray, b: FloatArray
) -> None:
    """Take the symmetric matrix times `x` from `b`, in place."""
    width, one = b.shape[1], np.uint32(1)
    own, given = np.empty(width), np.empty(width)
    for j in range(len(b)):
        if width == 1:
            total, at = values[starts[j]] * x[j, 0], x[j, 0]
            for e in range(starts[j] + one, starts[j + 1]):
                total += values[e] * x[rows[e], 0]
                b[rows[e], 0] -= values[e] * at
            b[j, 0] -= total
            continue
        for c in range(width):
            given[c], own[c] = x[j, c], values[starts[j]] * x[j, c]
        for e in range(starts[j] + one, starts[j + 1]):
            i, weight = rows[e], values[e]
            for c in range(width):
                own[c] += weight * x[i, c]
            for c in range(width):
                b[i, c] -= weight * given[c]
        for c in range(width):
            b[j, c] -= own[c]


@vectorised
def sparse_forward_squares(
    starts: Index,
    rows: Index,
    factor: FloatArray,
    pointers: IntArray,
    nodes: IntArray,
    weights: FloatArray,
) -> FloatArray:
    """``|L^-1 a|^2`` for each row ``a`` of a CSR matrix, from only the columns it reaches.

    Rows go several at a time, which is quickest if they reach much the same ones.
    """
    n, count, one = len(starts) - 1, len(pointers) - 1, np.uint32(1)
    found, reached = np.zeros(count + _TOGETHER), np.empty(n, dtype=np.intp)
    place = np.full(n, -1)
    for first in range(0, count, _TOGETHER):
        last, length, done = min(first + _TOGETHER, count), 0, 0
        for i in nodes[pointers[first] : pointers[last]]:
            if place[i] < 0:
                place[i], reached[length], length = 0, i, length + 1
        while done < length:
            j, done = reached[done], done + 1
            for e in range(starts[j], starts[j + 1]):
                if place[rows[e]] < 0:
                    place[rows[e]], reached[length], length = 0, rows[e], length + 1
        reached[:length].sort()
        for k in range(length):
            place[reached[k]] = k
        b, own = np.zeros((length, _TOGETHER)), np.empty(_TOGETHER)
        for row in range(first, last):
            for entry in range(pointers[row], pointers[row + 1]):
                b[place[nodes[entry]], row - first] += weights[entry]
        for k in range(length):
            j = reached[k]
            for c in range(_TOGETHER):
                own[c] = b[k, c] / factor[starts[j]]
                found[first + c] += own[c] ** 2
            for e in range(starts[j] + one, starts[j + 1]):
                target, weight = b[place[rows[e]]], factor[e]
                for c in range(_TOGETHER):
                    target[c] -= weight * own[c]
        for k in range(length):
            place[reached[k]] = -1
    return found[:count]
