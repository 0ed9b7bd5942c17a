"""EP's tilted distributions, with one integral per unit by quadrature.

A unit's tilted density is its true likelihood times a Gaussian, the cavity. If the cavity is
narrow, Gauss-Hermite quadrature serves. But a wide cavity may meet a likelihood that is flat
on one side and falls steeply on the other (a group without cases, say), and no Gauss-Hermite
rule resolves that. Such densities are cut into panels where they have fallen by set amounts.
That puts any steep fall at the end of a panel, where Gauss-Legendre points are densest.

Where the likelihood is not log-concave, the product may have a mode near the cavity's mean,
and another near the likelihood's peak. Panels are then laid about both of those, and about
the mode that Newton's method finds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._util.arrays import FloatArray, IntArray, along_rows
from ..._util.exponentials import exp, large_work
from ..problem import UnitLikelihood

# Gauss-Hermite rules of 20 and 32 points, and the Gauss-Legendre rule of one panel.
_SHORT_RULE, _LONG_RULE = map(np.polynomial.hermite_e.hermegauss, (20, 32))
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(6)
# Panels end where the log density has fallen as far as a normal one at these z-scores.
_EDGES = np.array([-6.5, -3.8, -2.0, -0.8, 0.8, 2.0, 3.8, 6.5])
# The short rule is ample if the cavity's standard deviation, or else the tilted one, is below
# these multiples of the distance over which the log-likelihood's curvature changes.
_NARROW_CAVITY = 0.9
_NARROW_TILTED = 0.35
# The long rule is as accurate up to this standard deviation of the cavity.
_MODERATE_CAVITY = 1.3
# Where there may be several modes, panels end at these numbers of standard deviations from
# the cavity's mean, from the mode, and from the mode that the likelihood's own peak would
# give. The last reach farthest, since a likelihood's tails may be long.
_ABOUT_CAVITY = np.array([-7.0, -4.0, -2.2, -0.7, 0.7, 2.2, 4.0, 7.0])
_ABOUT_MODE = np.array([-7.0, -3.5, -1.3, 1.3, 3.5, 7.0])
_ABOUT_LIKELIHOOD = np.array([-40.0, -12.0, -4.5, -1.7, 0.0, 1.7, 4.5, 12.0, 40.0])
# The most Newton steps in a search for the modes or for the panels' edges.
_MOST_STEPS = 60
# The number of cells into which `Tilted.grid` cuts each panel.
_CELLS = 8


@dataclass(frozen=True)
class Rule:
    """A quadrature rule for each unit's tilted distribution.

    `deltas` are the points, measured from the unit's centre, and `mass` their probabilities;
    both have the shape (units, points). `log_total` is the log of each unit's integral.
    """

    deltas: FloatArray
    mass: FloatArray
    log_total: FloatArray

    @classmethod
    def from_log_mass(cls, deltas: FloatArray, log_mass: FloatArray) -> Rule:
        """Return the rule whose masses, before normalising, are ``exp(log_mass)``."""
        log_max = log_mass.max(axis=1, keepdims=True)
        mass = exp(log_mass - log_max)
        total = mass.sum(axis=1, keepdims=True)
        return cls(deltas, mass / total, (log_max + np.log(total))[:, 0])

    def reweighted(self, log_factor: FloatArray) -> Rule:
        """Return the rule for the density times ``exp(log_factor)``, on the same points.

        It gives expectations under a corrected marginal density, with no new evaluation of
        the likelihood.
        """
        log_mass = np.log(np.maximum(self.mass, 1e-300)) + self.log_total[:, None]
        return Rule.from_log_mass(self.deltas, log_mass + log_factor)

    def expect(self, values: FloatArray) -> FloatArray:
        """Return each unit's expectation of `values`, which are given at its points."""
        return np.einsum("ij,ij->i", self.mass, values)

    @cached_property
    def mean(self) -> FloatArray:
        """Each unit's tilted mean, measured from its centre, which EP matches."""
        return self.expect(self.deltas)

    @cached_property
    def variance(self) -> FloatArray:
        """Each unit's tilted variance, which EP matches."""
        return self.expect((self.deltas - self.mean[:, None]) ** 2)


@dataclass(frozen=True)
class Tilted:
    """Each unit's tilted density, as a function of the distance ``d`` from `centre`.

    It is the likelihood `data` at ``centre + d``, times the cavity
    ``exp(-alpha d - precision d**2 / 2)``. `sd` is a guess at the standard deviation of that
    product. Each of these arrays has one entry per unit.
    """

    data: UnitLikelihood
    centre: FloatArray
    alpha: FloatArray
    precision: FloatArray
    sd: FloatArray
    #: Set by `with_rule_of`. They are valid only for the five fields above.
    known_edges: FloatArray | None = None
    known_rule: Rule | None = None

    def take(self, units: slice) -> Tilted:
        """Return the densities of a run of units, without any quadrature made so far."""
        return Tilted(
            self.data.take(units),
            self.centre[units],
            self.alpha[units],
            self.precision[units],
            self.sd[units],
        )

    def with_rule_of(self, same: Tilted) -> Tilted:
        """Return these densities with the quadrature of `same`, shifted to this centre.

        It applies where the units are independent. Each cavity is then the prior, so an
        iteration of EP moves the centre but not the density, and need not integrate again.

        `same` must be the same densities about another centre. Its panels are always reused.
        Its Gauss-Hermite rule is reused only if it is centred and scaled near the density's
        mean and sd. Otherwise these densities are returned unchanged, to get a new rule.
        """
        move = (self.centre - same.centre)[:, None]
        rule = same.rule  # first, since this may compute its edges
        edges = same.edges - move if same._has_edges else None
        if edges is None and not same._has_guessed_moments(rule, 0.1, 0.1):
            return self
        log_total = rule.log_total - same.log_density(move)[:, 0]
        moved = Rule(rule.deltas - move, rule.mass, log_total)
        return replace(self, known_edges=edges, known_rule=moved)

    @property
    def _has_edges(self) -> bool:
        """Whether `edges` were given, or have been computed already."""
        return self.known_edges is not None or "edges" in vars(self)

    @cached_property
    def _loglik_at_centre(self) -> FloatArray:
        """Each unit's log-likelihood at `centre`, from which `log_density` is measured."""
        return self.data.loglik_eta(self.centre)

    def log_density(self, deltas: FloatArray) -> FloatArray:
        """Return the log density less that at the centre, at `deltas` (units, points)."""
        values = (
            self.data.loglik_eta(self.centre[:, None] + deltas)
            - self._loglik_at_centre[:, None]
        )
        half = 0.5 * self.precision[:, None]
        return values - deltas * (self.alpha[:, None] + half * deltas)

    def _cavity_slope(self, deltas: FloatArray) -> FloatArray:
        """Return ``-alpha - precision d``, the derivative of the log cavity at `deltas`."""
        alpha, precision = (along_rows(v, deltas) for v in (self.alpha, self.precision))
        return -alpha - precision * deltas

    def slope(self, deltas: FloatArray) -> FloatArray:
        """Return the derivative of `log_density` at `deltas`."""
        return self.data.slope(self.centre[:, None] + deltas) + self._cavity_slope(
            deltas
        )

    def _mode(self) -> tuple[FloatArray, FloatArray]:
        """Return each unit's mode, measured from the centre, and the curvature there.

        Newton's method runs until it is within 0.01 standard deviations. It bisects its
        bracket whenever a step would leave it, or has not halved in length.
        """
        at = np.zeros(len(self.sd))
        longest_step = 3 * self.sd
        low, high = at - np.inf, at + np.inf
        last_step = at + np.inf
        for _ in range(_MOST_STEPS):
            slope, curvature = self.data.slope_and_precision(self.centre + at)
            slope = slope + self._cavity_slope(at)
            curvature = np.abs(curvature) + self.precision
            pending = slope**2 > 1e-4 * curvature
            if not pending.any():
                break
            low, high = np.where(slope > 0, at, low), np.where(slope > 0, high, at)
            step = np.clip(slope / curvature, -longest_step, longest_step)
            is_slow = np.isfinite(high - low) & (np.abs(step) > last_step / 2)
            bisect = is_slow | (at + step < low) | (at + step > high)
            with np.errstate(invalid="ignore"):  # an open bracket is never halved
                step = np.where(bisect, (low + high) / 2 - at, step) * pending
            at = at + step
            last_step = np.abs(step)
            longest_step = 2 * longest_step
        return at, curvature

    @cached_property
    def edges(self) -> FloatArray:
        """The ends of the panels, measured from the centre, in a rising row per unit."""
        if self.known_edges is not None:
            return self.known_edges
        if self.data.family.is_concave:
            return self._edges_about_one_mode()
        return self._edges_about_several_modes()

    def _edges_about_several_modes(self) -> FloatArray:
        """Return edges about three places at which a density may have a mode.

        They are the cavity's mean, the mode that Newton's method finds, and the mean of the
        cavity times a Gaussian that stands for the likelihood's peak.
        """
        mode, curvature = self._mode()
        pseudo_observation, w = self.data.pseudo_observation
        joint_precision = w + self.precision
        centres = (
            -self.alpha / self.precision,
            mode,
            (w * (pseudo_observation - self.centre) - self.alpha) / joint_precision,
        )
        precisions = self.precision, curvature, joint_precision
        steps = _ABOUT_CAVITY, _ABOUT_MODE, _ABOUT_LIKELIHOOD
        parts = zip(centres, precisions, steps, strict=True)
        edges = np.sort(
            np.hstack([c[:, None] + s / np.sqrt(p)[:, None] for c, p, s in parts]),
            axis=1,
        )
        # No panel may be empty.
        return edges + 1e-6 * self.sd[:, None] * np.arange(edges.shape[1])

    def _edges_about_one_mode(self) -> FloatArray:
        """Return the mode, and where the log density has fallen by ``_EDGES**2 / 2``.

        Each fall is met to about 10%. Newton's method runs, within a bracket, on the
        logarithms of the distance and of the fall, which are nearly linear in each other for
        every tail.
        """
        mode, curvature = (v[:, None] for v in self._mode())
        log_max = self.log_density(mode)
        wanted = _EDGES**2 / 2
        distance = np.abs(_EDGES) * np.minimum(curvature**-0.5, 2 * self.sd[:, None])
        near, far = np.zeros_like(distance), np.full_like(distance, np.inf)
        for _ in range(_MOST_STEPS):
            at = mode + np.sign(_EDGES) * distance
            fall = np.maximum(log_max - self.log_density(at), 1e-12)
            excess = np.log(fall / wanted)
            pending = np.abs(excess) > 0.1
            if not pending.any():
                break
            near = np.where(excess < 0, distance, near)
            far = np.where(excess < 0, far, distance)
            power = np.maximum(np.abs(self.slope(at)) * distance / fall, 1.0)
            proposal = distance * np.exp(np.clip(-excess / power, -1.5, 1.5))
            proposal = np.where(
                (proposal > near) & (proposal < far), proposal, (near + far) / 2
            )
            distance = np.where(pending, proposal, distance)
        return np.sort(np.hstack([at, mode]), axis=1)

    def _rule_on(self, deltas: FloatArray, log_weights: FloatArray) -> Rule:
        """Return the tilted densities' rule, from points and their log quadrature weights."""
        log_mass = self.log_density(deltas) + log_weights
        with large_work(self.data.problem.has_many_rows):
            return Rule.from_log_mass(deltas, log_mass)

    def by_panels(self) -> Rule:
        """Return the composite Gauss-Legendre rule on the panels between `edges`."""
        starts, halves = self.edges[:, :-1, None], np.diff(self.edges)[..., None] / 2
        deltas = starts + halves * (1 + _LEGENDRE_NODES)
        weights = np.maximum(halves * _LEGENDRE_WEIGHTS, 1e-300)
        flat = len(deltas), -1
        return self._rule_on(deltas.reshape(flat), np.log(weights).reshape(flat))

    def _is_within(self, cavity_sd: float) -> bool:
        """Return True if the family is log-concave and every unit is narrow.

        A unit is narrow if its cavity's standard deviation is below `cavity_sd`, or its
        tilted one is below `_NARROW_TILTED`. Both are in units of its curvature width.
        """
        width = self.data.curvature_width
        narrow = self.precision > (cavity_sd * width) ** -2
        narrow |= self.sd < _NARROW_TILTED * width
        return bool(narrow.all()) and self.data.family.is_concave

    @property
    def is_narrow(self) -> bool:
        """Whether every unit's density is so narrow that it must be nearly Gaussian."""
        return self._is_within(_NARROW_CAVITY)

    def _has_guessed_moments(
        self, rule: Rule, mean_tolerance: float, variance_tolerance: float
    ) -> bool:
        """Return True if `centre` and `sd` are close to every unit's moments under `rule`.

        The tolerance of the mean is in units of `sd`, and that of the variance is relative.
        """
        is_centred = np.abs(rule.mean) < mean_tolerance * self.sd
        has_close_variance = np.abs(rule.variance / self.sd**2 - 1) < variance_tolerance
        return bool((is_centred & has_close_variance).all())

    @cached_property
    def rule(self) -> Rule:
        """The quadrature rule: Gauss-Hermite where that is accurate, or else by panels."""
        if self.known_rule is not None:
            return self.known_rule
        if self._is_within(_MODERATE_CAVITY):
            nodes, weights = _SHORT_RULE if self.is_narrow else _LONG_RULE
            sd = self.sd[:, None]
            rule = self._rule_on(sd * nodes, np.log(sd * weights) + nodes**2 / 2)
            if self._has_guessed_moments(rule, 1.0, 0.5):
                return rule
        return self.by_panels()

    @cached_property
    def grid(self) -> FloatArray:
        """Points that cut each panel into equal cells.

        Functions of a unit's effect, such as its density, are tabulated on them.
        """
        starts, widths = self.edges[:, :-1, None], np.diff(self.edges)[..., None]
        inner = starts + widths * np.arange(_CELLS) / _CELLS
        return np.hstack([inner.reshape(len(inner), -1), self.edges[:, -1:]])

    @cached_property
    def valleys(self) -> tuple[FloatArray, FloatArray]:
        """Each unit's deepest dip in log density between two modes, and the lesser mass.

        That mass is the smaller of the probabilities on the two sides of the dip. A density
        with one mode has a dip of zero.

        The check for a second mode, and the sampler's moves between modes, find their bimodal
        units by these.
        """
        values = self.log_density(self.grid)
        values -= values.max(axis=1, keepdims=True)
        left = np.maximum.accumulate(values, axis=1)
        depths = (
            np.minimum(left, np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1])
            - values
        )
        density = np.exp(values)
        below = np.cumsum(
            np.diff(self.grid) * (density[:, 1:] + density[:, :-1]), axis=1
        )
        rows = np.arange(len(values))
        deepest = depths[:, 1:].argmax(axis=1)
        share = below[rows, deepest] / below[:, -1]
        return depths[rows, deepest + 1], np.minimum(share, 1 - share)

    def locate(self, deltas: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the cell of `grid` that holds each of `deltas`, and the fraction along it.

        A cell is given by the index of its left end in the flattened grid.
        """
        panel = np.zeros(deltas.shape, dtype=np.intp)
        for edge in self.edges.T[1:-1]:
            panel += deltas > edge[:, None]
        start = np.take_along_axis(self.edges, panel, axis=1)
        width = np.take_along_axis(np.diff(self.edges) / _CELLS, panel, axis=1)
        position = np.clip((deltas - start) / width, 0, _CELLS - 1e-9)
        within = position.astype(np.intp)
        unit = np.arange(len(deltas))[:, None]
        return unit * self.grid.shape[1] + _CELLS * panel + within, position - within
