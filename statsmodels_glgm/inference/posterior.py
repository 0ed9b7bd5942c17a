"""The distribution of the latent effects given the data, at fixed parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import FloatArray, Points, blocks
from ..latent.base import Projection
from .approximation import Approximation
from .marginals import Marginals, shape_of
from .sampler import CHAINS, Draws, Sampler

_REPLICATES = 16
#: Points are projected this many at a time, which bounds the memory.
CHUNK = 1024


@dataclass(frozen=True)
class Posterior(ABC):
    approximation: Approximation

    @abstractmethod
    def summarise(self, projection: Projection, extra: FloatArray | float) -> Marginals:
        """The projected effects, plus independent normal noise of variance `extra`."""

    @abstractmethod
    def _whitened(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Fresh draws of ``z``, as columns."""

    def replicates(self) -> list[Posterior]:
        """Independent parts of the sample, whose spread gives Monte Carlo errors."""
        return []

    def marginals(self, points: Points) -> Marginals:
        project = self.approximation.conditional.project
        chunks = blocks(points.size, 1, cells=CHUNK)
        return Marginals.joined(
            [self.summarise(project(points.take(c)), 0.0) for c in chunks]
        )

    @cached_property
    def of_units(self) -> Marginals:
        return self.summarise(self.approximation.conditional.project_units(), 0.0)

    def sample_units(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Joint draws of the units' total effects, as columns."""
        deltas = self.approximation.conditional.root_dot(self._whitened(size, rng))
        return self.approximation.mean[:, None] + deltas

    def sample(self, points: Points, size: int, rng: np.random.Generator) -> FloatArray:
        """Joint draws of the effects at the points, as columns."""
        projection = self.approximation.conditional.project(points)
        draws = projection.dot(self._whitened(size, rng)) + projection.noise(rng, size)
        return draws + projection.mean(self.approximation.alpha)[:, None]


@dataclass(frozen=True)
class GaussianPosterior(Posterior):
    """Exact for a Gaussian response; otherwise the Laplace approximation."""

    def summarise(self, projection: Projection, extra: FloatArray | float) -> Marginals:
        mean = projection.mean(self.approximation.alpha)
        return Marginals(mean, np.sqrt(projection.variance() + extra))

    def _whitened(self, size: int, rng: np.random.Generator) -> FloatArray:
        return rng.standard_normal((self.approximation.conditional.dimension, size))


@dataclass(frozen=True)
class SampledPosterior(Posterior):
    """Markov chain draws, with control variates for their first two moments.

    If ``g`` is the gradient of the remainder in ``z``, Stein's identity gives
    ``E[z] = E[g]`` and ``Cov(z) = I + Cov(z, g)``. As ``g`` is small, the right
    sides are far less noisy than the left. `blend` weighs the two, and `blended`
    is ``(1 - blend) * z + blend * g``.
    """

    z: FloatArray
    blended: FloatArray
    blend: float

    @classmethod
    def from_draws(cls, draws: Draws) -> SampledPosterior:
        approximation, z = draws.approximation, draws.columns
        conditional, control = approximation.conditional, z.copy()
        for part in blocks(z.shape[1], len(approximation.data.eta), cells=1 << 19):
            slope = approximation.remainder_slope(conditional.root_dot(z[:, part]))
            control[:, part] -= conditional.root_transpose_dot(slope)
        # Cov(z, z - g) is the identity, which gives the best regression weight.
        blend = min(1.0, 1 / control.var(axis=1).mean())
        return cls(approximation, z, z - blend * control, blend)

    @cached_property
    def _centred(self) -> tuple[FloatArray, FloatArray]:
        return self.z - self.z.mean(axis=1, keepdims=True), self.blended.mean(axis=1)[
            :, None
        ]

    def summarise(self, projection: Projection, extra: FloatArray | float) -> Marginals:
        centred, shift = self._centred
        draws = projection.dot(centred)
        mean = projection.mean(self.approximation.alpha) + projection.dot(shift)[:, 0]
        noise = projection.noise_variance()
        sampled = np.einsum("ij,ij->i", draws, projection.dot(self.blended))
        sampled = sampled / (draws.shape[1] - 1) + self.blend * (
            projection.variance() - noise
        )
        sampled = np.maximum(sampled, 0.0)
        variance = sampled + noise + extra
        shape = shape_of(draws, sampled / np.maximum(variance, 1e-300))
        return Marginals(mean, np.sqrt(variance), shape)

    @cached_property
    def _replicates(self) -> list[Posterior]:
        # Columns cycle through the chains, so a stride picks whole chains.
        parts = [slice(k, None, _REPLICATES) for k in range(_REPLICATES)]
        return [
            SampledPosterior(
                self.approximation, self.z[:, k], self.blended[:, k], self.blend
            )
            for k in parts
        ]

    def replicates(self) -> list[Posterior]:
        return self._replicates

    def _whitened(self, size: int, rng: np.random.Generator) -> FloatArray:
        sampler = Sampler(self.approximation, rng)
        sampler.run_until_mixed()
        return sampler.run(-(-size // CHAINS)).columns[:, :size]
