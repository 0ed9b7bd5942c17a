"""Compiled loops over many small sets of nodes, such as each site and its neighbours.

A set lists the neighbours first, and last the node that is conditioned on them. A set's
symmetric or triangular matrix is *packed*: its lower triangle is stored row by row. An
argument named `pairs` is packed without the diagonal, and has a column for each set.

The loops serve Vecchia's approximation, in which each set gives one row of a triangular root
``R`` of the precision ``R'R``. A large sparse symmetric matrix is stored as a vector of
`entries`, and a *slot* is an index into that.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import FloatArray, IntArray
from ..._util.compiled import compiled

#: For each set, the slots in a `Pattern` of its packed lower triangle, with the diagonal.
Slots = NDArray[np.int32]


@compiled
def triangle_factors(pairs: FloatArray, diagonal: FloatArray) -> FloatArray:
    """Return the packed Cholesky factor of each set's matrix, one per column.

    `pairs` has the entries below the diagonals, and `diagonal` has shape (set size, sets).
    Each factor's diagonal is stored as its reciprocal. The last axis runs over the sets, so
    that the processor takes several at once. A matrix that is not positive definite gives NaN
    or infinity.
    """
    size, count = diagonal.shape
    factor, remainder = np.empty((size * (size + 1) // 2, count)), np.empty(count)
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            pivot_row, original = (
                j * (j + 1) // 2,
                diagonal[i] if i == j else pairs[row - i + j],
            )
            for s in range(count):
                remainder[s] = original[s]
            for k in range(j):
                for s in range(count):
                    remainder[s] -= factor[row + k, s] * factor[pivot_row + k, s]
            if i == j:
                for s in range(count):
                    factor[row + j, s] = 1 / np.sqrt(remainder[s])
            else:
                for s in range(count):
                    factor[row + j, s] = remainder[s] * factor[pivot_row + j, s]
    return factor


@compiled
def triangle_solve(factor: FloatArray, b: FloatArray, transpose: bool) -> None:
    """Overwrite each column of `b` with ``L^-1 b``, or ``L^-T b``, for its set's ``L``.

    `factor` is from `triangle_factors`. If `b` has fewer rows than a set has members, the
    leading block of ``L`` is used.
    """
    size, count = b.shape
    remainder = np.empty(count)
    for step in range(size):
        i = size - 1 - step if transpose else step
        for s in range(count):
            remainder[s] = b[i, s]
        for done in range(step):
            j = size - 1 - done if transpose else done
            entry = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
            for s in range(count):
                remainder[s] -= factor[entry, s] * b[j, s]
        for s in range(count):
            b[i, s] = remainder[s] * factor[i * (i + 3) // 2, s]


@compiled
def pairs_dot(pairs: FloatArray, v: FloatArray) -> FloatArray:
    """Multiply each column of `v` by its set's symmetric matrix, whose diagonal is zero.

    With the derivatives of correlations as `pairs`, this serves to differentiate ``R``.
    """
    product, entry = np.zeros(v.shape), 0
    for i in range(len(v)):
        for j in range(i):
            for s in range(v.shape[1]):
                product[i, s] += pairs[entry, s] * v[j, s]
            for s in range(v.shape[1]):
                product[j, s] += pairs[entry, s] * v[i, s]
            entry += 1
    return product


@compiled
def substitute(
    sets: IntArray, rows: FloatArray, b: FloatArray, transpose: bool
) -> None:
    """Overwrite `b` with ``R^-1 b``, or ``R^-T b``, for a sparse lower triangular ``R``.

    ``rows[i]`` holds one row of ``R``, in the columns ``sets[i]``, with the diagonal last.
    Nodes that end no set are treated as if their rows were those of the identity.
    """
    last, solved = sets.shape[1] - 1, np.empty(b.shape[1])
    for step in range(len(sets)):
        i = len(sets) - 1 - step if transpose else step
        node, scale = sets[i, last], 1 / rows[i, last]
        for c in range(len(solved)):
            solved[c] = b[node, c] * scale
        for k in range(last):
            other, weight = sets[i, k], rows[i, k]
            if transpose:
                for c in range(len(solved)):
                    b[other, c] -= weight * solved[c]
            else:
                weight *= scale
                for c in range(len(solved)):
                    solved[c] -= weight * b[other, c]
        for c in range(len(solved)):
            b[node, c] = solved[c]


@compiled
def find_slots(sets: IntArray, keys: IntArray, starts: IntArray) -> Slots:
    """Return the pattern's slots for each set's packed triangle, including the diagonal.

    `keys` is `Pattern.keys`, and `starts` has the first slot of each column and then the
    number of slots. The result equals that of `Pattern.slots`, without its binary searches.
    """
    (count, size), n = sets.shape, len(starts) - 1
    slots = np.empty((count, size * (size + 1) // 2), dtype=np.int32)
    member = np.empty(n, dtype=np.int32)
    member[:] = size
    slot_of = np.empty(size + 1, dtype=np.int32)  # non-members write to the last
    for s in range(count):
        for i in range(size):
            member[sets[s, i]] = i
        for j in range(size):
            column = sets[s, j]
            for entry in range(starts[column], starts[column + 1]):
                slot_of[member[np.uint64(keys[entry] - column * n)]] = entry
            for i in range(size):
                if sets[s, i] >= column:
                    slots[s, max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] = slot_of[i]
        for i in range(size):
            member[sets[s, i]] = size
    return slots


@compiled
def add_squares(entries: FloatArray, slots: Slots, rows: FloatArray) -> None:
    """Add the outer product of each row with itself to `entries`, at its set's `slots`.

    For the rows of ``R``, this assembles the precision ``R'R``.
    """
    for s in range(len(rows)):
        entry = 0
        for i in range(rows.shape[1]):
            for j in range(i + 1):
                entries[slots[s, entry]] += rows[s, i] * rows[s, j]
                entry += 1


@compiled
def gathered_dot(entries: FloatArray, slots: Slots, rows: FloatArray) -> FloatArray:
    """Return, for each set, its submatrix of the symmetric `entries` times its row.

    For a posterior covariance ``V``, this gives the entries of ``R V`` that gradients need.
    """
    product = np.zeros(rows.shape)
    for s in range(len(rows)):
        entry = 0
        for i in range(rows.shape[1]):
            total = 0.0
            for j in range(i):
                value = entries[slots[s, entry + j]]
                total += value * rows[s, j]
                product[s, j] += value * rows[s, i]
            product[s, i] = total + entries[slots[s, entry + i]] * rows[s, i]
            entry += i + 1
    return product
