"""The containers in which data reaches the numerics, and small array utilities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]
Rows = IntArray | BoolArray | slice
#: Arrays of so many numbers stay in a core's cache from one operation to the next.
IN_CACHE = 1 << 14


@dataclass(frozen=True)
class RowData:
    """What a family may need to know about each row, besides its response and its ``eta``.

    Attributes
    ----------
    trials
        The number of trials of a binomial row; one for other families.
    designs
        The design matrix of each of the family's own linear predictors, by its name.
    columns
        The other numbers that the family reads, by the name of their column.
    """

    trials: FloatArray
    designs: Mapping[str, FloatArray] = field(default_factory=dict)
    columns: Mapping[str, FloatArray] = field(default_factory=dict)

    def take(self, rows: Rows) -> RowData:
        return RowData(
            self.trials[rows],
            {name: design[rows] for name, design in self.designs.items()},
            {name: values[rows] for name, values in self.columns.items()},
        )

    def typical(self, size: int, known: RowData | None = None) -> RowData:
        """Return `size` rows of one trial, with what is `known` of them or else typical."""
        designs = {
            k: np.tile(v.mean(axis=0), (size, 1)) for k, v in self.designs.items()
        }
        columns = {k: np.full(size, np.median(v)) for k, v in self.columns.items()}
        if known:
            designs.update(known.designs)
            columns.update(known.columns)
        return RowData(np.ones(size), designs, columns)

    def with_trials(self, trials: FloatArray) -> RowData:
        """Return a copy with these numbers of trials, as once a response has been read."""
        return replace(self, trials=trials)


@dataclass(frozen=True)
class Observations:
    """A response with its design and weights, one entry per row.

    Attributes
    ----------
    y
        The response on the scale of the mean, so a proportion for binomial data.
    offset
        The offset, which includes the log of any exposure.
    weights
        Prior weights: the variance is ``scale * V(mu) / weights``. They include
        the number of trials.
    frequency
        The multiplier of the row's log-likelihood: how many times the row was observed,
        times its `sampling_factor`.
    row_data
        The trials, and any further designs and columns that the family reads.
    sampling_factor
        The row's sampling weight, scaled so that its location counts for its effective
        sample size. None means that there are no sampling weights.
    """

    y: FloatArray
    exog: FloatArray
    offset: FloatArray
    weights: FloatArray
    frequency: FloatArray
    row_data: RowData
    sampling_factor: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def copies(self) -> FloatArray:
        """The number of times that each row was observed, whatever its sampling weight."""
        if self.sampling_factor is None:
            return self.frequency
        return np.round(self.frequency / self.sampling_factor, 9)

    @property
    def trials(self) -> FloatArray:
        """The number of trials of a binomial row; one for other families."""
        return self.row_data.trials

    @property
    def total_weights(self) -> FloatArray:
        """Each row's prior weight times its frequency.

        It is the weight of the row in a sum over the data, such as the log-likelihood.
        """
        return self.weights * self.frequency

    @property
    def count(self) -> float:
        """The number of observations that carry weight.

        It is the sample size, in which a row counts as often as its frequency says.
        """
        return float(self.frequency[self.weights > 0].sum())

    def fixed_part(self, coef: FloatArray) -> FloatArray:
        """Return ``offset + X coef``, the linear predictor without the latent effects."""
        return self.offset + self.exog @ coef

    def take(self, rows: Rows) -> Observations:
        return Observations(
            self.y[rows],
            self.exog[rows],
            self.offset[rows],
            self.weights[rows],
            self.frequency[rows],
            self.row_data.take(rows),
            None if self.sampling_factor is None else self.sampling_factor[rows],
        )

    def with_sampling_weights(
        self, weights: FloatArray, location: IntArray
    ) -> Observations:
        """Return the rows with these sampling weights, scaled within each `location`.

        A row of n individuals with the weight w gets the factor ``w sum(n w) / sum(n w**2)``,
        where the sums are over its location. The location then counts for Kish's effective
        sample size, ``sum(n w)**2 / sum(n w**2)``, as in Chen, Wakefield and Lumley (2014).
        """
        weights = weights / weights.max()
        totals = self.trials * self.copies * weights
        first, second = (
            np.bincount(location, totals * w)[location] for w in (1, weights)
        )
        factor = weights * first / second
        # Equal weights must give a factor of exactly 1, despite rounding.
        factor = np.where(np.abs(factor - 1) < 1e-12, 1.0, factor)
        return replace(self, frequency=self.copies * factor, sampling_factor=factor)

    def with_exog(self, exog: FloatArray) -> Observations:
        """Return the same rows with another design matrix, such as one of fewer columns.

        Null and reduced models are fitted to such rows.
        """
        return replace(self, exog=exog)


@dataclass(frozen=True)
class Points:
    """The inputs of the latent terms, at `size` points where their effects are wanted.

    A term whose inputs are missing is left out of the total effect.

    Attributes
    ----------
    coords
        Cartesian positions in the field, one row per point.
    levels
        Integer codes, for each factor by its name.
    columns
        Any other numbers that a term reads.
    without
        The names of terms that are left out, although their inputs are here.
    """

    size: int
    coords: FloatArray | None = None
    levels: Mapping[str, IntArray] = field(default_factory=dict)
    columns: Mapping[str, FloatArray] = field(default_factory=dict)
    without: frozenset[str] = frozenset()

    @cached_property
    def memo(self) -> dict[str, Any]:
        """A cache, keyed by a term's name, of what the term has computed for these points.

        A field keeps its distinct locations and their separations here, so that it need not
        find them again for each use of the same points.
        """
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache, `memo`, out of a pickle."""
        return {k: v for k, v in vars(self).items() if k != "memo"}

    def take(self, rows: Rows) -> Points:
        if isinstance(rows, slice):
            size = len(range(self.size)[rows])
        else:
            size = len(np.arange(self.size)[rows])
        return Points(
            size,
            None if self.coords is None else self.coords[rows],
            {name: codes[rows] for name, codes in self.levels.items()},
            {name: values[rows] for name, values in self.columns.items()},
            self.without,
        )

    def after(self, others: Points) -> Points:
        """Return `others` followed by these points, with only the inputs that these have.

        A column that `others` lack is filled with ones.

        The dense solver uses it to treat the fitted units and new points as one set.
        """
        coords = None
        if self.coords is not None and others.coords is not None:
            coords = np.vstack([others.coords, self.coords])
        return Points(
            others.size + self.size,
            coords,
            {k: np.r_[others.levels[k], v] for k, v in self.levels.items()},
            {
                k: np.r_[others.columns.get(k, np.ones(others.size)), v]
                for k, v in self.columns.items()
            },
        )

    def distinct(self) -> tuple[IntArray, IntArray]:
        """Return an index for each distinct point, and each point's rank among those.

        Points that agree in every input have the same effects, so one can stand for all.
        """
        coords = [] if self.coords is None else [self.coords]
        parts = [
            np.zeros(self.size),
            *coords,
            *self.levels.values(),
            *self.columns.values(),
        ]
        return distinct_rows(np.column_stack(parts))


def blocks(length: int, width: int, cells: int = 1 << 17) -> Iterator[slice]:
    """Yield slices of ``range(length)``, each of about `cells` numbers at `width` per row.

    Working through the rows a slice at a time bounds the size of temporary arrays.
    """
    step = max(1, cells // max(width, 1))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def added_up(parts: Iterator[FloatArray], shape: tuple[int, ...]) -> FloatArray:
    """Sum the arrays in place into the first; return zeros of `shape` if there are none.

    Kriging adds up a large array from each latent term, and this saves a copy of each.
    """
    total = next(parts, None)
    if total is None:
        return np.zeros(shape)
    for part in parts:
        total += part
    return total


def along_rows(vector: FloatArray, like: FloatArray) -> FloatArray:
    """Shape `vector` to broadcast along the first axis of `like`.

    A value for each row can then meet an array with further axes, such as one of quadrature
    points or draws.
    """
    return vector.reshape(vector.shape + (1,) * (like.ndim - 1))


def distinct_rows(table: NDArray) -> tuple[IntArray, IntArray]:
    """Return the index of one copy of each distinct row, and each row's rank among those.

    The distinct rows are in sorted order, so ``table[indices][ranks]`` is `table`.
    """
    # A constant column, such as an intercept, would cost as much to sort as any other.
    keys = [key for key in table.T[::-1] if (key != key[:1]).any()]
    order = np.lexsort(keys) if keys else np.arange(len(table))
    is_new = np.arange(len(table)) == 0
    for key in keys:
        ordered = key[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    rank = np.empty(len(table), dtype=np.intp)
    rank[order] = np.cumsum(is_new) - 1
    return order[is_new], rank


def along_longest_axis(positions: FloatArray) -> IntArray:
    """Return the indices that sort the points along their first principal axis.

    Cutting that order in two splits a set of sites into compact halves.
    """
    centred = positions - positions.mean(axis=0)
    return np.argsort(
        centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable"
    )


def compact_regions(coords: FloatArray, regions: int) -> IntArray:
    """Label each row with one of `regions` compact regions, of about equally many sites.

    The distinct sites are bisected recursively, each time across their first principal axis.

    Spatial cross-validation makes its folds from such regions.
    """
    first, site = distinct_rows(coords)
    sites = coords[first]
    label = np.zeros(len(first), dtype=np.intp)
    pending = [(np.arange(len(sites)), 0, min(regions, len(sites)))]
    while pending:
        members, first_label, n_regions = pending.pop()
        label[members] = first_label
        if n_regions > 1:
            order = members[along_longest_axis(sites[members])]
            half = n_regions // 2
            cut = round(len(order) * half / n_regions)
            pending += [
                (order[:cut], first_label, half),
                (order[cut:], first_label + half, n_regions - half),
            ]
    return label[site]


def totaller(index: IntArray) -> sparse.csr_array:
    """Return a sparse ``M`` for which ``M @ a`` sums the rows of ``a`` by `index`.

    For example, it adds up the rows of each unit or of each site.
    """
    return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))))
