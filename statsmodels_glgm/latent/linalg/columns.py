"""Compiled loops over a sparse lower triangle in compressed sparse column form.

Column ``j`` has the entries from ``starts[j]`` up to ``starts[j + 1]``, with its diagonal
first. `rows` gives the row of each entry. `factor` holds the entries of a Cholesky factor
``L``, and `values` those of a symmetric matrix. Right-hand sides `b` are two-dimensional.

The loops serve the incomplete Cholesky factorisation of a large posterior precision. The
*pattern* is the set of stored entries.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import FloatArray, IntArray
from ..._util.compiled import vectorised

# Unsigned, so that a compiled loop need not look for negative indices.
Index = NDArray[np.uint32]
# The number of sparse vectors that `sparse_forward_squares` solves for at once.
_BATCH_SIZE = 32


@vectorised
def depth_first(starts: Index, rows: Index, seeds: IntArray) -> IntArray:
    """Return a topological order of the columns, in which each precedes its `rows`.

    It is the reverse postorder of a depth-first search from each of the `seeds` in turn.
    Columns that are close together among the seeds tend to stay close.
    """
    n = len(seeds)
    order, stack = np.empty(n, dtype=np.intp), np.empty(n, dtype=np.intp)
    cursor, is_seen = np.empty(n, dtype=np.intp), np.empty(n, dtype=np.intp)
    for j in range(n):  # NumPy's `copy` and `zeros` would take longer to compile
        cursor[j], is_seen[j] = starts[j], False
    n_unplaced = n
    for seed in seeds:
        stack[0], depth = seed, 0 if is_seen[seed] else 1
        is_seen[seed] = True
        while depth:
            j = stack[depth - 1]
            if cursor[j] == starts[j + 1]:
                n_unplaced, depth = n_unplaced - 1, depth - 1
                order[n_unplaced] = j
                continue
            i = rows[cursor[j]]
            cursor[j] += 1
            if not is_seen[i]:
                is_seen[i], stack[depth], depth = True, i, depth + 1
    return order


@vectorised
def incomplete_cholesky(starts: Index, rows: Index, values: FloatArray) -> bool:
    """Overwrite `values` with the incomplete Cholesky factor that has no fill-in, IC(0).

    This is the usual column-by-column elimination, except that updates outside the pattern
    are dropped. Return False, leaving `values` partly overwritten, if a pivot is not
    positive.
    """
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
    """Overwrite `values` with the symmetric ``D`` for which ``D L`` has those values.

    ``D`` is zero outside the pattern, and the equation holds on the pattern's lower triangle.
    It is solved from the last column to the first, as in Takahashi's recursion.
    """
    n, one = len(starts) - 1, np.uint32(1)
    work, total = np.zeros(n), np.zeros(n)
    for j in range(n - 1, -1, -1):
        for e in range(starts[j] + one, starts[j + 1]):
            work[rows[e]], total[rows[e]] = factor[e], 0.0
        for e in range(starts[j] + one, starts[j + 1]):
            k, weight = rows[e], factor[e]
            row_sum = values[starts[k]] * weight
            for f in range(starts[k] + one, starts[k + one]):
                row_sum += values[f] * work[rows[f]]
                total[rows[f]] += values[f] * weight
            total[k] += row_sum
        pivot, row_sum = factor[starts[j]], values[starts[j]]
        for e in range(starts[j] + one, starts[j + 1]):
            values[e], work[rows[e]] = (values[e] - total[rows[e]]) / pivot, 0.0
            row_sum -= values[e] * factor[e]
        values[starts[j]] = row_sum / pivot


@vectorised
def forward(starts: Index, rows: Index, factor: FloatArray, b: FloatArray) -> None:
    """Overwrite `b` with ``L^-1 b``, by forward substitution.

    Followed by `backward`, it solves with ``L L'``, as a posterior mean requires.
    """
    width, one = b.shape[1], np.uint32(1)
    solved = np.empty(width)
    for j in range(len(b)):
        for c in range(width):
            solved[c] = b[j, c] = b[j, c] / factor[starts[j]]
        if width == 1:
            for e in range(starts[j] + one, starts[j + 1]):
                b[rows[e], 0] -= factor[e] * solved[0]
            continue
        for e in range(starts[j] + one, starts[j + 1]):
            i, weight = rows[e], factor[e]
            for c in range(width):
                b[i, c] -= weight * solved[c]


@vectorised
def backward(starts: Index, rows: Index, factor: FloatArray, b: FloatArray) -> None:
    """Overwrite `b` with ``L^-T b``, by back substitution.

    It completes a solve with ``L L'``, and turns standard normal `b` into draws with that
    precision.
    """
    width, one = b.shape[1], np.uint32(1)
    remainders = np.empty(width)
    for j in range(len(b) - 1, -1, -1):
        # Memory is read in one direction throughout, which is twice as quick.
        last, count = (
            np.uint32(starts[j + 1] - one),
            np.uint32(starts[j + 1] - starts[j] - one),
        )
        if width == 1:
            remainder = b[j, 0]
            for k in range(count):
                e = np.uint32(last - k)
                remainder -= factor[e] * b[rows[e], 0]
            b[j, 0] = remainder / factor[starts[j]]
            continue
        for c in range(width):
            remainders[c] = b[j, c]
        for k in range(count):
            e = np.uint32(last - k)
            i, weight = rows[e], factor[e]
            for c in range(width):
                remainders[c] -= weight * b[i, c]
        for c in range(width):
            b[j, c] = remainders[c] / factor[starts[j]]


@vectorised
def sampled_products(
    starts: Index, rows: Index, left: FloatArray, right: FloatArray
) -> FloatArray:
    """Return the entries of ``left @ right.T`` that lie on the pattern.

    With random vectors as the columns, this estimates those entries of a covariance.
    """
    products = np.empty(len(rows))
    for j in range(len(right)):
        for e in range(starts[j], starts[j + 1]):
            total, i = 0.0, rows[e]
            for c in range(right.shape[1]):
                total += left[i, c] * right[j, c]
            products[e] = total
    return products


@vectorised
def residual(
    starts: Index, rows: Index, values: FloatArray, x: FloatArray, b: FloatArray
) -> None:
    """Overwrite `b` with ``b - H x``, where the symmetric ``H`` has these `values`.

    Iterative refinement uses it to correct a solution from the incomplete factor.
    """
    width, one = b.shape[1], np.uint32(1)
    totals, x_row = np.empty(width), np.empty(width)
    for j in range(len(b)):
        if width == 1:
            total, x_j = values[starts[j]] * x[j, 0], x[j, 0]
            for e in range(starts[j] + one, starts[j + 1]):
                total += values[e] * x[rows[e], 0]
                b[rows[e], 0] -= values[e] * x_j
            b[j, 0] -= total
            continue
        for c in range(width):
            x_row[c], totals[c] = x[j, c], values[starts[j]] * x[j, c]
        for e in range(starts[j] + one, starts[j + 1]):
            i, weight = rows[e], values[e]
            for c in range(width):
                totals[c] += weight * x[i, c]
            for c in range(width):
                b[i, c] -= weight * x_row[c]
        for c in range(width):
            b[j, c] -= totals[c]


@vectorised
def sparse_forward_squares(
    starts: Index,
    rows: Index,
    factor: FloatArray,
    pointers: IntArray,
    nodes: IntArray,
    weights: FloatArray,
) -> FloatArray:
    """Return ``|L^-1 a|^2`` for each row ``a`` of a sparse matrix.

    `pointers`, `nodes` and `weights` are that matrix's CSR arrays. For each batch of rows, a
    breadth-first search finds the columns of ``L`` that they reach, and forward substitution
    visits only those. This is quickest if consecutive rows reach much the same columns.

    If ``L L'`` is a precision, the results are the variances of those linear combinations.
    """
    n, count, one = len(starts) - 1, len(pointers) - 1, np.uint32(1)
    squares, reached = np.zeros(count + _BATCH_SIZE), np.empty(n, dtype=np.intp)
    place = np.full(n, -1)
    for first in range(0, count, _BATCH_SIZE):
        last, length, done = min(first + _BATCH_SIZE, count), 0, 0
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
        b, solved = np.zeros((length, _BATCH_SIZE)), np.empty(_BATCH_SIZE)
        for row in range(first, last):
            for entry in range(pointers[row], pointers[row + 1]):
                b[place[nodes[entry]], row - first] += weights[entry]
        for k in range(length):
            j = reached[k]
            for c in range(_BATCH_SIZE):
                solved[c] = b[k, c] / factor[starts[j]]
                squares[first + c] += solved[c] ** 2
            for e in range(starts[j] + one, starts[j + 1]):
                target, weight = b[place[rows[e]]], factor[e]
                for c in range(_BATCH_SIZE):
                    target[c] -= weight * solved[c]
        for k in range(length):
            place[reached[k]] = -1
    return squares[:count]
