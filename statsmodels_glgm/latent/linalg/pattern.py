"""Sparse symmetric matrices, and what the solver asks of a factor of one."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from ..._util.arrays import FloatArray, IntArray


class Factor(ABC):
    """``H = L L'``. Vectors are in the order of the pattern, and may have columns."""

    logdet: float
    #: The Monte Carlo error of `logdet`, where that is not exact.
    logdet_error = 0.0

    @abstractmethod
    def forward(self, b: FloatArray) -> FloatArray:
        """``L^-1 b``; it may overwrite `b`."""

    @abstractmethod
    def backward(self, b: FloatArray) -> FloatArray:
        """``L^-T b``; it may overwrite `b`."""

    def solve(self, b: FloatArray) -> FloatArray:
        """``H^-1 b``; it may overwrite `b`."""
        return self.backward(self.forward(b))

    @abstractmethod
    def selected_inverse(self) -> FloatArray:
        """The inverse on the pattern."""

    @abstractmethod
    def inverse_forms(self, vectors: sparse.csr_array) -> FloatArray:
        """``a' H^-1 a`` for each sparse row."""


class Pattern(ABC):
    """Where a symmetric matrix may be non-zero. Its lower triangle is one vector."""

    def __init__(self, graph: sparse.csr_array, order: IntArray) -> None:
        #: Each node's place in the elimination order.
        self.rank, self.size = np.argsort(order), len(order)
        rank = self.rank.astype(np.int32)
        row, column = rank.repeat(np.diff(graph.indptr)), rank[graph.indices]
        is_lower = row >= column
        #: Of the entries, rising: the column times the size, plus the row.
        self.keys = column[is_lower].astype(np.intp)
        self.keys *= self.size
        self.keys += row[is_lower]
        self.keys.sort()
        self.n_entries, every = len(self.keys), np.arange(self.size)
        #: The entry that each column starts with.
        self.diagonal = self.slots(every, every)

    def slots(self, a: IntArray, b: IntArray) -> IntArray:
        """The place in the vector of entry ``(a, b)``, which must be in the pattern."""
        return np.searchsorted(
            self.keys, np.minimum(a, b) * self.size + np.maximum(a, b)
        )

    @abstractmethod
    def factorise(self, values: FloatArray) -> Factor: ...
