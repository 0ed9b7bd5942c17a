"""Draws of the sums over large regions, from joint draws of a sample of their cells.

A region's sum is ``sum_i w_i q_i``. The mean ``m_i`` of every cell's quantity is known, so
only the departure from the sum's mean needs simulating. If cell ``i`` is sampled with the
probability ``p_i``, that departure is estimated by (Horvitz and Thompson 1952)

    sum_(i in sample) w_i (q_i - m_i) / p_i.

For a positive quantity the weights are then scaled so that the sample has the region's own
mean (a ratio estimator), which keeps the lower tail of a skewed sum above zero.

Near cells are strongly correlated, so a few thousand stand for any number.

1. Take two independent systematic samples of each region's cells, along a path that keeps
   near cells together. ``p_i`` rises with ``w_i`` and with the cell's standard error.
2. Draw all of the sampled cells jointly. Average the two estimates of each sum.
3. Half of their difference has the distribution of the error of that average (Mahalanobis's
   interpenetrating samples). Accept a region if that error is negligible.
4. Repeat for the other regions with larger samples, and in the end with all of their cells.

Regions that are compared, such as one district at two times, form a *group*. They are sampled
at the same *places*, and their comparison must be accurate too. A place is a location or,
without coordinates, a position among the region's rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._util.arrays import BoolArray, FloatArray, IntArray, distinct_rows

#: ``draw(cells, matrix)`` returns `matrix` times joint draws of those cells, as columns.
Draw = Callable[[IntArray, sparse.csr_array], FloatArray]

# Each of a group's two samples has at least this many places.
_FEWEST_PLACES = 32
# A group is drawn whole if each sample would have more than this share of its places.
_LARGEST_SHARE = 1 / 6
# A sample that was too small grows by at least this factor.
_LEAST_GROWTH = 3.0
# Sampling may add this share to a variance, which is 1% to a standard error. The Monte Carlo
# error of a standard error from 2,000 draws is 1.6%.
_MOST_ADDED_VARIANCE = 0.02
# Each sample's standard error must be within this share of their average.
_MOST_DISAGREEMENT = 0.02
# The samples must agree in the tails of this probability, too.
_TAIL = 0.025


def _tail_disagreement(draws: FloatArray, errors: FloatArray) -> FloatArray:
    """Return the error from sampling in the probability of each row's lower tail.

    The two samples gave ``draws + errors`` and ``draws - errors``. The result is in units
    of twice the Monte Carlo error that this probability has anyway.
    """
    limit = np.quantile(draws, _TAIL, axis=1, keepdims=True)
    first, second = (np.mean(draws + e < limit, axis=1) for e in (errors, -errors))
    return np.abs(first - second) / (4 * np.sqrt(_TAIL / draws.shape[1]))


@dataclass(frozen=True)
class RegionalSums:
    """The weighted sums of a quantity over regions.

    Attributes
    ----------
    weights
        The matrix of shape (regions, cells) that gives the sums.
    mean, sd
        The posterior mean and standard deviation of the quantity in each cell.
    coords
        The cells' locations, if they have any.
    limits
        The lowest and the highest value that the quantity can take.
    group_size
        The number of consecutive regions in a group: 2 for a change, and otherwise 1.
    """

    weights: sparse.csr_array
    mean: FloatArray
    sd: FloatArray
    coords: FloatArray | None
    limits: tuple[float, float]
    group_size: int

    @cached_property
    def _sum_means(self) -> FloatArray:
        """The posterior mean of each region's sum."""
        return self.weights @ self.mean

    @property
    def _is_positive(self) -> bool:
        """Whether the quantity is never negative, as a prevalence or a density is not."""
        return self.limits[0] >= 0

    @cached_property
    def _region(self) -> IntArray:
        """The region of each stored entry of `weights`."""
        return np.arange(self.weights.shape[0]).repeat(np.diff(self.weights.indptr))

    @cached_property
    def _places(self) -> tuple[IntArray, IntArray]:
        """The group of each place, and the place of each entry of `weights`.

        Places are numbered by group, and within that along the path.
        """
        if self.coords is None:
            position = np.arange(self.weights.nnz) - self.weights.indptr[self._region]
        else:
            first, site = distinct_rows(self.coords)
            along_path = np.argsort(KDTree(self.coords[first], leafsize=1).indices)
            position = along_path[site[self.weights.indices]]
        group = self._region // self.group_size
        first, place = distinct_rows(np.column_stack([group, position]))
        return group[first], place

    def _shares(self, per_entry: FloatArray) -> FloatArray:
        """Sum the entries by place, and return each sum's size as a share of its group's."""
        group, place = self._places
        sizes = np.abs(np.bincount(place, self.weights.data * per_entry))
        return sizes / np.maximum(np.bincount(group, sizes), 1e-300)[group]

    @cached_property
    def _importance(self) -> FloatArray:
        """The number to which each place's probability of being sampled is proportional."""
        cell = self.weights.indices
        # The size counts too, as `sd` may leave out the uncertainty of the estimates.
        size = self.mean[cell] if self._is_positive else np.ones(len(cell))
        importance = (self._shares(self.sd[cell]) + self._shares(size)) / 2
        if self.group_size == 1:
            return importance
        # Two scenarios may differ at only a few places, which the sample must not miss.
        sign = np.where(self._region % 2, 1.0, -1.0)
        for moment in (self.mean, self.sd):
            importance += self._shares(sign * moment[cell]) / 2
        return importance

    def _sample(
        self, probability: FloatArray, rng: np.random.Generator
    ) -> sparse.csr_array:
        """Return `weights` for a systematic sample of places, divided by `probability`."""
        passed = np.floor(np.cumsum(probability) + rng.random())
        is_sampled = (np.diff(passed, prepend=0) > 0) | (probability == 1)
        factor = is_sampled / np.maximum(probability, 1e-300)
        sample = self.weights.copy()
        sample.data *= factor[self._places[1]]
        if self._is_positive:
            ratio = self._sum_means / np.maximum(sample @ self.mean, 1e-200)
            sample.data *= ratio[self._region]
        sample.eliminate_zeros()
        return sample

    def _contrasts(self, regions: IntArray, draws: FloatArray) -> list[FloatArray]:
        """Return the figures that must be accurate, each with a row for each group.

        They are the sums of these `regions`, and for a change also their difference and the
        first-order form of their ratio.
        """
        if self.group_size == 1:
            return [draws]
        start, end = draws[0::2], draws[1::2]
        figures = [start, end, end - start]
        if self._is_positive:
            means = self._sum_means[regions, None]
            ratio = means[1::2] / np.maximum(means[0::2], 1e-300)
            figures.append(end - ratio * start)
        return figures

    def _relative_errors(
        self, regions: IntArray, draws: FloatArray, errors: FloatArray
    ) -> FloatArray:
        """Return each group's largest error from sampling, as a multiple of its limit.

        The two samples of these `regions` gave ``draws + errors`` and ``draws - errors``.
        """
        multiples = []
        pairs = zip(
            *(self._contrasts(regions, x) for x in (draws, errors)), strict=True
        )
        # A figure that does not vary has only rounding errors, on the scale of the sums.
        rounding = 1e-9 * np.abs(draws).max(axis=1)[:: self.group_size, None]
        for figure, error in pairs:
            error = np.where(np.abs(error) > rounding, error, 0.0)
            variance = figure.var(axis=1) + 1e-200
            centred = figure - figure.mean(axis=1, keepdims=True)
            disagreement = np.abs(np.mean(centred * error, axis=1)) / variance
            multiples.append(error.var(axis=1) / variance / _MOST_ADDED_VARIANCE)
            multiples.append(disagreement / _MOST_DISAGREEMENT)
            for side in (1, -1):
                multiples.append(_tail_disagreement(side * figure, error))
        return np.max(multiples, axis=0)

    def _draw_once(
        self,
        draw: Draw,
        counts: FloatArray,
        is_pending: BoolArray,
        rng: np.random.Generator,
    ) -> tuple[FloatArray, FloatArray]:
        """Return draws of the pending groups' sums, and every group's relative error.

        Each of a group's two samples has about `counts` places.
        """
        group = self._places[0]
        available = np.bincount(group, minlength=len(counts))
        is_whole = counts > _LARGEST_SHARE * available
        probability = np.minimum(counts[group] * self._importance, 1.0)
        probability[is_whole[group]] = 1.0
        first, second = self._sample(probability, rng), self._sample(probability, rng)
        pending = np.flatnonzero(is_pending.repeat(self.group_size))
        is_sampled = ~is_whole.repeat(self.group_size)[pending]
        sampled = pending[is_sampled]
        rows = [(first + second)[pending], (first - second)[sampled]]
        matrix = sparse.vstack(rows, format="csr") / 2
        cells = np.unique(matrix.indices)
        departures = draw(cells, matrix[:, cells])
        departures -= (matrix @ self.mean)[:, None]
        draws, errors = np.split(departures, [len(pending)])
        draws += self._sum_means[pending, None]
        relative_errors = np.zeros(len(counts))
        if len(sampled):
            relative_errors[is_pending & ~is_whole] = self._relative_errors(
                sampled, draws[is_sampled], errors
            )
        return draws, relative_errors

    def draws(self, draw: Draw, cells: int, rng: np.random.Generator) -> FloatArray:
        """Return draws of the sums, with a row for each region.

        The first samples have about `cells` cells in all. The regions of one group are drawn
        jointly, but those of different groups may not be.
        """
        n_groups = self.weights.shape[0] // self.group_size
        root_sizes = np.sqrt(np.bincount(self._places[0], minlength=n_groups))
        counts = cells / 2 / self.group_size * root_sizes / root_sizes.sum()
        counts = np.maximum(counts, _FEWEST_PLACES)
        is_pending = np.ones(n_groups, dtype=bool)
        draws, errors = self._draw_once(draw, counts, is_pending, rng)
        while (is_pending := ~(errors <= 1)).any():
            counts *= np.fmax(errors, _LEAST_GROWTH).clip(max=self.weights.nnz)
            again, errors = self._draw_once(draw, counts, is_pending, rng)
            draws[is_pending.repeat(self.group_size)] = again
        if np.isfinite(
            self.limits[1]
        ):  # a sample's weights may add up to a little more
            highest = self.limits[1] * self.weights.sum(axis=1)
            np.minimum(draws, highest[:, None], out=draws)
        return draws
