"""Arithmetic on many small sets of nodes, such as each site and its neighbours.

A set's last member is its own node. Its pairs are in the order of a lower triangle's rows.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import FloatArray, IntArray
from ..._util.compiled import compiled

Slots = NDArray[np.int32]


@compiled
def triangle_factors(pairs: FloatArray, diagonal: FloatArray) -> FloatArray:
    """Cholesky factors, packed by rows, with the reciprocals of their diagonals.

    The last axis runs over the sets, so that the processor takes several at once. A
    matrix that is not positive definite gives NaN or infinity.
    """
    size, count = diagonal.shape
    factor, left = np.empty((size * (size + 1) // 2, count)), np.empty(count)
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other, given = (
                j * (j + 1) // 2,
                diagonal[i] if i == j else pairs[row - i + j],
            )
            for s in range(count):
                left[s] = given[s]
            for k in range(j):
                for s in range(count):
                    left[s] -= factor[row + k, s] * factor[other + k, s]
            if i == j:
                for s in range(count):
                    factor[row + j, s] = 1 / np.sqrt(left[s])
            else:
                for s in range(count):
                    factor[row + j, s] = left[s] * factor[other + j, s]
    return factor


@compiled
def triangle_solve(factor: FloatArray, b: FloatArray, transpose: bool) -> None:
    """In place, with as many of the first rows of `triangle_factors` as `b` has."""
    size, count = b.shape
    left = np.empty(count)
    for step in range(size):
        i = size - 1 - step if transpose else step
        for s in range(count):
            left[s] = b[i, s]
        for done in range(step):
            j = size - 1 - done if transpose else done
            entry = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
            for s in range(count):
                left[s] -= factor[entry, s] * b[j, s]
        for s in range(count):
            b[i, s] = left[s] * factor[i * (i + 3) // 2, s]


@compiled
def pairs_dot(pairs: FloatArray, v: FloatArray) -> FloatArray:
    """Symmetric matrices with these pairs and no diagonal, times a vector each."""
    found, entry = np.zeros(v.shape), 0
    for i in range(len(v)):
        for j in range(i):
            for s in range(v.shape[1]):
                found[i, s] += pairs[entry, s] * v[j, s]
            for s in range(v.shape[1]):
                found[j, s] += pairs[entry, s] * v[i, s]
            entry += 1
    return found


@compiled
def substitute(
    sets: IntArray, rows: FloatArray, b: FloatArray, transpose: bool
) -> None:
    """In place, solve by a lower triangular matrix whose `rows` lie on the `sets`."""
    last, own = sets.shape[1] - 1, np.empty(b.shape[1])
    for step in range(len(sets)):
        i = len(sets) - 1 - step if transpose else step
        node, scale = sets[i, last], 1 / rows[i, last]
        for c in range(len(own)):
            own[c] = b[node, c] * scale
        for k in range(last):
            other, weight = sets[i, k], rows[i, k]
            if transpose:
                for c in range(len(own)):
                    b[other, c] -= weight * own[c]
            else:
                weight *= scale
                for c in range(len(own)):
                    own[c] -= weight * b[other, c]
        for c in range(len(own)):
            b[node, c] = own[c]


@compiled
def find_slots(sets: IntArray, keys: IntArray, starts: IntArray) -> Slots:
    """As `Pattern.slots`, for each pair of each set and each member with itself."""
    (count, size), n = sets.shape, len(starts) - 1
    slots, member = (
        np.empty((count, size * (size + 1) // 2), dtype=np.int32),
        np.full(n, size),
    )
    found = np.empty(size + 1, dtype=np.int32)  # the last takes what is not wanted
    for s in range(count):
        for i in range(size):
            member[sets[s, i]] = i
        for j in range(size):
            column = sets[s, j]
            for entry in range(starts[column], starts[column + 1]):
                found[member[np.uint64(keys[entry] - column * n)]] = entry
            for i in range(size):
                if sets[s, i] >= column:
                    slots[s, max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] = found[i]
        for i in range(size):
            member[sets[s, i]] = size
    return slots


@compiled
def add_squares(entries: FloatArray, slots: Slots, rows: FloatArray) -> None:
    """Add each row's outer product with itself."""
    for s in range(len(rows)):
        entry = 0
        for i in range(rows.shape[1]):
            for j in range(i + 1):
                entries[slots[s, entry]] += rows[s, i] * rows[s, j]
                entry += 1


@compiled
def gathered_dot(entries: FloatArray, slots: Slots, rows: FloatArray) -> FloatArray:
    """Each set's part of a symmetric matrix, times its row."""
    found = np.zeros(rows.shape)
    for s in range(len(rows)):
        entry = 0
        for i in range(rows.shape[1]):
            total = 0.0
            for j in range(i):
                value = entries[slots[s, entry + j]]
                total += value * rows[s, j]
                found[s, j] += value * rows[s, i]
            found[s, i] = total + entries[slots[s, entry + i]] * rows[s, i]
            entry += i + 1
    return found
