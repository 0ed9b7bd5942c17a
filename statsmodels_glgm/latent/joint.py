"""Joint draws from the prior at any number of points.

A draw from the posterior is one from the prior, less what kriging makes of it, plus what
kriging makes of the data (Journel and Huijbregts 1978). So maps of any size need only this.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._util.arrays import FloatArray, IntArray, Points, distinct_rows
from .linalg import matrix as mx
from .terms.base import Term, Values
from .terms.effects import Effects
from .terms.process import Process
from .terms.space_time import SpaceTimeField
from .vecchia import Ordering, VecchiaField

#: Takes a generator and a number of draws, which it returns as columns.
Drawer = Callable[[np.random.Generator, int], FloatArray]

#: Up to this many points are drawn exactly; more, by Vecchia's approximation.
MOST_EXACT_POINTS = 3000
_NEIGHBORS = 40
# A field is drawn at every site for every time, if no more are wasted than this to one.
_WASTE = 5


def process_drawer(
    term: Process, values: Values, keys: FloatArray, neighbors: int = _NEIGHBORS
) -> Drawer:
    """The process at unit variance, at `keys`, which may repeat."""
    first, rank = distinct_rows(keys)
    is_few = len(first) <= MOST_EXACT_POINTS
    if isinstance(term, SpaceTimeField) and not is_few:
        sites, site = distinct_rows(keys[:, :-1])
        clock, moment = np.unique(keys[:, -1], return_inverse=True)
        if len(sites) * len(clock) <= _WASTE * len(first):
            in_space = process_drawer(term.space, values, keys[sites, :-1], neighbors)
            return _through_time(
                in_space, term.in_time(values, np.diff(clock)), site, moment
            )
    ordering = Ordering(
        term.scaled_by(values), keys[first], None if is_few else neighbors
    )
    return VecchiaField(ordering, values).drawer(np.argsort(ordering.order)[rank])


def _through_time(
    in_space: Drawer, lasting: FloatArray, site: IntArray, moment: IntArray
) -> Drawer:
    """Each time keeps a share of the last one's field, and adds a fresh one."""
    by_moment = np.split(np.argsort(moment), np.cumsum(np.bincount(moment))[:-1])

    def draw(rng: np.random.Generator, size: int) -> FloatArray:
        found, state = np.empty((len(site), size)), np.zeros(1)
        for kept, rows in zip(np.r_[0.0, lasting], by_moment, strict=True):
            state = kept * state + np.sqrt(1 - kept**2) * in_space(rng, size)
            found[rows] = state[site[rows]]
        return found

    return draw


def effects_drawer(term: Effects, values: Values, points: Points) -> Drawer:
    codes, level = np.unique(term.levels(points), return_inverse=True)
    factors = term.loadings(points) @ np.linalg.cholesky(term.level_covariance(values))

    def draw(rng: np.random.Generator, size: int) -> FloatArray:
        z = rng.standard_normal((factors.shape[1], len(codes), size))
        if len(codes) == 1:
            return mx.matmul(factors, z[:, 0])
        return sum(
            (f[:, None] * each[level] for f, each in zip(factors.T, z, strict=True)),
            np.zeros(1),
        )

    return draw


def term_drawer(term: Term, values: Values, points: Points) -> Drawer:
    if isinstance(term, Effects):
        return effects_drawer(term, values, points)
    assert isinstance(term, Process)
    draw = process_drawer(term, values, term.keys(points))
    factors = np.sqrt(term.level(values)) * term.loadings(points)

    def loaded(rng: np.random.Generator, size: int) -> FloatArray:
        found = draw(rng, size)
        found *= factors
        return found

    return loaded
