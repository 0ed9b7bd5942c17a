"""What the solvers, the search and the checks ask of a term."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ..._util.arrays import FloatArray, IntArray, Points, distinct_rows
from ..._util.parameters import Parameter, Role
from ..sites import Sites

#: A finding about an estimate, and the advice.
Finding = tuple[str, str]
Values = Mapping[str, float]


class Term(ABC):
    """A Gaussian effect of mean zero at each of some *nodes*, such as sites or levels.

    A point has the effect of the node with its `keys`, times its `loadings`. A term in
    a model's specification has no nodes; `placed` gives a copy that has the data's.
    Derivatives are in its `parameters`, on the scale that they are estimated on.
    """

    #: In ``random_effects``.
    name: str
    parameters: tuple[Parameter, ...]
    #: The numeric columns of the data that it reads, from ``points.columns``.
    columns: tuple[str, ...] = ()
    #: How many starts to climb from in a small survey; more if its likelihood is ragged.
    climbs = 1

    #: The keys of the nodes, in sorted order, and each unit's node.
    nodes: FloatArray
    index: IntArray
    units: Points

    @abstractmethod
    def keys(self, points: Points) -> FloatArray:
        """A row of numbers for each point."""

    def loadings(self, points: Points) -> FloatArray:
        """A row for each point, with a column for each of a node's effects."""
        return np.ones((points.size, 1))

    def counts_at(self, points: Points) -> bool:
        """Whether the points have this effect. They lack one whose inputs they lack."""
        return self.name not in points.without and set(self.columns) <= set(
            points.columns
        )

    def completed(self, rows: Points) -> Points:
        """The data's rows, with any input of this term that follows from the others."""
        return rows

    def placed(self, units: Points) -> Self:
        term, keys = copy.copy(self), self.keys(units)
        first, term.index = distinct_rows(keys)
        term.nodes, term.units = keys[first], units
        return term

    @cached_property
    def _nodes_as_sites(self) -> Sites:
        return Sites(self.nodes)

    def node_of(self, points: Points) -> IntArray:
        """Each point's node, or -1."""
        return self._nodes_as_sites.site_of(self.keys(points))

    @abstractmethod
    def variance(self, values: Values, points: Points) -> FloatArray:
        """Of the effect at each point."""

    @abstractmethod
    def covariance(self, values: Values, a: Points, b: Points) -> FloatArray:
        """Between the effects at two sets of points."""

    @abstractmethod
    def matrix(self, values: Values) -> FloatArray:
        """`covariance` among the units."""

    @abstractmethod
    def matrix_derivatives(
        self, values: Values, matrix: FloatArray
    ) -> list[FloatArray]:
        """Of `matrix`, which is given to save work."""

    @property
    def variance_names(self) -> list[str]:
        return [each.name for each in self.parameters if each.role is Role.VARIANCE]

    def planned(self, fixed: Values) -> Sequence[Parameter]:
        """`parameters`, with any starts and bounds that depend on the nodes."""
        return self.parameters

    def check(self, fixed: Values) -> None:  # noqa: B027
        """Raise a ValueError if these nodes, or these fixed values, allow no fit."""

    def doubt(self, name: str, values: Values, earns_place: bool) -> Finding | None:
        """What is wrong with an estimate. `earns_place` is by AIC, against the plain GLM."""
        return None

    def is_endless(self, values: Values, free: Collection[str]) -> bool:
        """Whether a range and a variance have run up their ridge to its end."""
        return False

    def includes(self, other: Term, free: Collection[str]) -> bool:
        """Whether a term of the same name in another model is a case of this one."""
        return type(other) is type(self)
