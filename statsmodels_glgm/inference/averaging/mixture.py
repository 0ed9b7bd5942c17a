"""The posterior of the linear predictor, as a mixture over a few values of ``theta``.

``theta`` holds the unconstrained parameters other than the coefficients, and

    p(eta | data) ~= sum_k weight_k p(eta | theta_k, data).

1. `condensed` reduces the weighted sample of ``theta`` to its mode and a few other values.
2. The full posterior of ``eta``, with any skewness, is computed at the mode alone.
3. At each other value, the Gaussian approximation says how to shift and scale it.
4. `mixed` computes the moments and the quantiles of the mixture.

A test's specificity changes the skewness too, as it decides whether a prevalence can be told
from zero. If it is estimated, each value of ``theta`` therefore gets a full posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from ..._util.arrays import FloatArray, Points, Rows, blocks
from ..._util.exponentials import large_work
from ...latent.terms.base import Values
from ..approximations.approximation import Approximation
from ..evaluation import Evaluation
from ..posterior.latent_effects import CHUNK, EPPosterior, GaussianPosterior, Posterior
from ..posterior.marginals import KNOTS, Marginals, interpolated, standardised
from ..search.optimize import Bounds
from .integral import Integral
from .nodes import approximation_near
from .pooling import pooled
from .surrogate import weighted_moments
from .warp import Warp

#: A function of a component's parameter values and of the mean effects at the mode. It
#: returns what to add to that component's effects at each point.
Shift = Callable[[Values, FloatArray], FloatArray | float]

# If no warped parameter has a larger posterior standard deviation than this, the fewest
# components that can match two moments are enough.
_NARROW_SD = 0.45
# A component is narrow if its standard deviation is below this share of the mixture's.
_SPIKE_SHARE = 0.5


def condensed(
    integral: Integral, warp: Warp, bounds: Bounds, least: int = 0
) -> tuple[FloatArray, FloatArray]:
    """Return a few values of ``theta``, as rows, and weights that represent its posterior.

    The first is the mode, and at least `least` others follow. In the warped coordinates, and
    before they are clipped to the bounds, they have the posterior's mean and covariance.

    1. Whiten the particles in the warped coordinates.
    2. Cluster them by weighted k-means, so that the centres follow a skew or a curved ridge.
    3. Give the mode a weight, and map the centres linearly to match the two moments.
    """
    mode = integral.nodes[0]
    weights = integral.weights
    if not (d := len(mode)):
        return mode[None], np.ones(1)
    from_mode = warp.forward(integral.particles) - warp.forward(mode)
    mean, covariance = weighted_moments(from_mode, weights)
    root = np.linalg.cholesky(covariance)
    u = np.linalg.solve(root, from_mode.T).T
    whitened_mean = np.linalg.solve(root, mean)
    count = d + 2 if covariance.diagonal().max() < _NARROW_SD**2 else 2 * d + 4
    count = max(count, least)
    # The centres start evenly spread. Each keeps a weight of 1e-3 on its last position,
    # so that an empty cluster stays defined.
    angles = np.outer(np.arange(count) + 0.5, np.arange(1, d + 1)) * np.pi / count
    centres = whitened_mean + np.cos(angles) / np.sqrt(d)
    for _ in range(15):
        members = np.eye(count)[cdist(u, centres).argmin(axis=1)].T * weights
        mass = members.sum(axis=1) + 1e-3
        centres = (members @ u + 1e-3 * centres) / mass[:, None]
    mode_weight = 1 / (count + 1) / (1 + whitened_mean @ whitened_mean)
    square = np.outer(whitened_mean, whitened_mean)
    # With the mode at the origin, this is the covariance that the centres must have.
    wanted = (np.eye(d) + square) / (1 - mode_weight) - square / (1 - mode_weight) ** 2
    centres_mean, centres_covariance = weighted_moments(centres, mass / mass.sum())
    linear_map = np.linalg.solve(
        linalg.sqrtm(centres_covariance).real, linalg.sqrtm(wanted).real
    )
    y = (
        warp.forward(mode)
        + (whitened_mean / (1 - mode_weight) + (centres - centres_mean) @ linear_map)
        @ root.T
    )
    others = bounds.clip(warp.inverse(np.where(warp.is_warped, np.maximum(y, 0.02), y)))
    return np.vstack([mode, others]), np.r_[
        mode_weight, (1 - mode_weight) * mass / mass.sum()
    ]


def _quantiles(means: FloatArray, sds: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the quantiles, at the normal scores `KNOTS`, of mixtures of normals.

    `means` and `sds` are (mixture, component), and each mixture has mean zero and variance
    one. Its distribution function is evaluated at trial values, and then interpolated.
    """
    side = np.where(KNOTS > 0, -1.0, 1.0)

    def scores_at(trial: FloatArray, rows: Rows) -> FloatArray:
        """Return the normal scores of the mixtures' probabilities at `trial` values."""
        z = (trial[..., None] - means[rows, None]) / sds[rows, None]
        tails = special.ndtr(side[:, None] * z) @ weights
        return side * special.ndtri(tails.clip(1e-300, 1 - 1e-16)) + 1e-9 * trial

    tried = KNOTS * (
        1 + (sds.max(axis=1, keepdims=True) - 1) * np.abs(KNOTS) / KNOTS[-1]
    )
    scores = scores_at(tried, slice(None))
    quantiles = interpolated(KNOTS[None], scores, tried)
    # A narrow component makes a spike, which those trial values may have stepped over.
    rows = np.flatnonzero(sds.min(axis=1) < _SPIKE_SHARE)
    if not len(rows):
        return quantiles
    tried = tried[rows]
    scores = scores[rows]
    for _ in range(2):
        tried = np.sort(np.hstack([tried, quantiles[rows]]), axis=1)
        scores = np.sort(np.hstack([scores, scores_at(quantiles[rows], rows)]), axis=1)
        quantiles[rows] = interpolated(KNOTS[None], scores, tried)
    return quantiles


def mixed(
    centre: Marginals, means: FloatArray, sds: FloatArray, weights: FloatArray
) -> Marginals:
    """Return the marginals of mixtures whose components all have the shape of `centre`.

    `means` and `sds` are (point, component). The mixture's standardised quantiles are those
    of a mixture of normals, plus the departure from normality that the components share.
    """
    mean = means @ weights
    gaps = means - mean[:, None]
    sd = np.sqrt((sds**2 + gaps**2) @ weights)
    shape = centre.full_shape()
    for rows in blocks(len(mean), len(KNOTS) * len(weights)):
        size = np.maximum(sd[rows, None], 1e-150)
        scaled_means = gaps[rows] / size
        scaled_sds = np.maximum(sds[rows] / size, 1e-6)
        quantiles = _quantiles(scaled_means, scaled_sds, weights)
        shape[rows] = standardised(
            np.where(sd[rows, None] > 1e-150, quantiles - KNOTS, 0.0) + shape[rows]
        )
    return Marginals(mean, sd, shape)


@dataclass
class Mixture:
    """The posterior of the latent effects, mixed over the rows of `theta` with `weights`.

    The first row is the mode, and `centre` is the model evaluated there. The marginals at
    the other rows are shifted and scaled copies of the centre's.
    """

    centre: Evaluation
    theta: FloatArray
    weights: FloatArray
    #: The cached approximations of a small model, by component.
    _kept: dict[int, Approximation] = field(default_factory=dict)
    #: The precisions and linear terms of each component's site approximations.
    _site_parameters: dict[int, tuple[FloatArray, FloatArray]] = field(
        default_factory=dict
    )

    @property
    def _is_small(self) -> bool:
        """Whether the factorisations of all components can be kept in memory."""
        most = self.centre.problem.tuning.most_cached_effects
        return self.centre.gaussian.conditional.dimension <= most

    @property
    def _is_skewed(self) -> bool:
        """Whether the fit's method uses EP, and so gives marginals that are not normal."""
        return self.centre.method.uses_ep

    @property
    def _has_own_shapes(self) -> bool:
        """Whether each component has a full posterior, and not a copy of the centre's."""
        family = self.centre.problem.family
        return self._is_skewed and any(
            name.startswith("specificity") for name in family.study_counts
        )

    @cached_property
    def _full_posteriors(self) -> list[Posterior]:
        """The posterior of each component, by the fit's own method."""
        others = (replace(self.centre, x=theta) for theta in self.theta[1:])
        return [each.posterior for each in (self.centre, *others)]

    def gaussian(self, k: int) -> Approximation:
        """Return the Gaussian approximation of component `k`.

        A small model caches it whole. A large one caches only its site approximations, and
        factorises again.
        """
        problem = self.centre.problem
        theta = self.theta[k]
        if not k:
            return self.centre.gaussian
        if k in self._kept:
            return self._kept[k]
        if k in self._site_parameters:
            w, b = self._site_parameters[k]
            return Approximation.from_site_approximations(
                problem.data(theta), problem.prior(theta).condition(w), b
            )
        base = approximation_near(self.centre, theta)
        self._site_parameters[k] = base.conditional.w, base.linear_term
        return self._kept.setdefault(k, base) if self._is_small else base

    def _component_moments(
        self, points: Points
    ) -> tuple[Marginals, FloatArray, FloatArray]:
        """Return the marginals at the mode, and the moments of every component.

        The moments are the means and the standard deviations, by point and component.
        """
        chunks = list(blocks(points.size, 1, cells=CHUNK))
        parts = []
        means, sds = np.empty((2, points.size, len(self.theta)))
        # Components that are in memory together share each chunk's distances.
        indices = list(range(len(self.theta)))
        for group in [indices] if self._is_small else [[k] for k in indices]:
            bases = {k: self.gaussian(k) for k in group}
            for rows in chunks:
                chunk = points.take(rows)
                for k, base in bases.items():
                    projection = base.conditional.project(chunk)
                    means[rows, k] = projection.mean(base.mean_in_node_space)
                    sds[rows, k] = np.sqrt(projection.variance())
                    if not k and self._is_skewed:
                        parts.append(self.centre.posterior.at_points(chunk, projection))
        parts = parts or [Marginals(means[:, 0].copy(), sds[:, 0].copy())]
        centre = Marginals.joined(parts)
        sd_ratio = sds / np.maximum(sds[:, :1], 1e-150)
        means += (centre.mean - means[:, 0])[:, None] * sd_ratio
        return centre, means, centre.sd[:, None] * sd_ratio

    def components(self, points: Points) -> list[Marginals]:
        """Return the marginals of the effects at the points under each component.

        They are kept apart for a response's predictive distribution, in which the family's
        parameters also change with ``theta``.
        """
        if self._has_own_shapes:
            return [each.marginals(points) for each in self._full_posteriors]
        centre, means, sds = self._component_moments(points)
        return [
            Marginals(*moments, centre.shape)
            for moments in zip(means.T, sds.T, strict=True)
        ]

    def marginals(self, points: Points, shift: Shift | None = None) -> Marginals:
        """Return the mixture's marginals at the points, each component plus its `shift`.

        Predictions under a prior use them, so as to allow for the uncertainty in ``theta``.
        `shift` gives a component's change of mean, from its parameters and the centre's
        mean.
        """
        if self._has_own_shapes:
            components = self.components(points)
            for k, theta in enumerate(self.theta) if shift else ():
                assert shift
                added = shift(self.centre.problem.values(theta), components[k].mean)
                components[k] = components[k].shifted(np.asarray(added))
            return pooled(components, self.weights)
        problem = self.centre.problem
        pairs = points.size * problem.structure.most_nodes * len(self.theta)
        with large_work(pairs >= problem.tuning.compiled_map_pairs_from):
            centre, means, sds = self._component_moments(points)
        if shift:
            for k, theta in enumerate(self.theta):
                means[:, k] += shift(self.centre.problem.values(theta), centre.mean)
        return mixed(centre, means, sds, self.weights)

    def _posterior(self, k: int) -> Posterior:
        """Return the posterior of component `k`, to be used for joint draws."""
        if not self._is_skewed:
            return GaussianPosterior(self.gaussian(k))
        return EPPosterior(self.gaussian(k), lambda: self.centre.posterior)

    def batches(
        self,
        points: Points,
        size: int,
        rng: np.random.Generator,
        shift: Shift | None = None,
        transform: Callable[[Values, FloatArray], FloatArray] | None = None,
    ) -> Iterator[FloatArray]:
        """Yield `size` joint draws at the points, in batches of shape (point, draw).

        Each draw comes from a component chosen at random, and has that component's `shift`.
        Then any `transform` maps it, given that component's parameters.
        """
        chosen = rng.choice(len(self.theta), size, p=self.weights)
        used, counts = np.unique(chosen, return_counts=True)
        # A single stream would start two threads, and these generators are never closed.
        sharing = max(len(used), 2)
        streams = {
            k: self._posterior(k).batches(points, n, rng, sharing)
            for k, n in zip(used.tolist(), counts.tolist(), strict=True)
        }
        buffered = dict.fromkeys(streams, np.empty((points.size, 0)))
        added: dict[int, FloatArray | float] = dict.fromkeys(streams, 0.0)
        if shift:
            base = self.centre.gaussian
            pieces = (points.take(rows) for rows in blocks(points.size, 1, cells=CHUNK))
            mean_at_mode = np.concatenate(
                [
                    base.conditional.project(p).mean(base.mean_in_node_space)
                    for p in pieces
                ]
            )
            added = {
                k: shift(self.centre.problem.values(self.theta[k]), mean_at_mode)
                for k in streams
            }
        for part in blocks(size, points.size, cells=1 << 23):
            batch = np.empty((points.size, part.stop - part.start))
            for k, stream in streams.items():
                columns = np.flatnonzero(chosen[part] == k)
                while buffered[k].shape[1] < len(columns):
                    buffered[k] = np.hstack([buffered[k], next(stream)])
                batch[:, columns] = buffered[k][:, : len(columns)] + np.reshape(
                    added[k], (-1, 1)
                )
                if transform:
                    values = self.centre.problem.values(self.theta[k])
                    batch[:, columns] = transform(values, batch[:, columns])
                buffered[k] = buffered[k][:, len(columns) :]
            yield batch
