"""The distribution of the latent effects given the data, at fixed parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray, Points, blocks
from .approximation import Approximation
from .marginals import Marginals, NormalMarginals, SampledMarginals, normal_scores
from .sampler import CHAINS, Draws, Sampler

_REPLICATES = 16


@dataclass(frozen=True)
class Posterior(ABC):
    approximation: Approximation

    @abstractmethod
    def marginals(self, points: Points) -> Marginals:
        """The distribution of the effects at each point."""

    @abstractmethod
    def _whitened(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Fresh draws of ``z``, as columns."""

    def replicates(self) -> list[Posterior]:
        """Independent parts of the sample, whose spread gives Monte Carlo errors."""
        return []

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

    def marginals(self, points: Points) -> NormalMarginals:
        projection = self.approximation.conditional.project(points)
        mean = projection.mean(self.approximation.alpha)
        return NormalMarginals(mean, np.sqrt(projection.variance()))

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
    #: Stands for the part of an effect that the units do not determine.
    scores: FloatArray

    @classmethod
    def from_draws(cls, draws: Draws, rng: np.random.Generator) -> SampledPosterior:
        approximation, z = draws.approximation, draws.columns
        conditional, control = approximation.conditional, z.copy()
        for part in blocks(z.shape[1], len(approximation.data.eta), cells=1 << 19):
            slope = approximation.remainder_slope(conditional.root_dot(z[:, part]))
            control[:, part] -= conditional.root_transpose_dot(slope)
        # Cov(z, z - g) is the identity, which gives the best regression weight.
        blend = min(1.0, 1 / control.var(axis=1).mean())
        scores = normal_scores(z.shape[1], rng)
        return cls(approximation, z, z - blend * control, blend, scores)

    def marginals(self, points: Points) -> SampledMarginals:
        projection = self.approximation.conditional.project(points)
        draws, blended = projection.dot(self.z), projection.dot(self.blended)
        size = draws.shape[1]
        mean = projection.mean(self.approximation.alpha) + blended.mean(axis=1)
        draws -= draws.mean(axis=1, keepdims=True)
        noise = projection.noise_variance()
        variance = np.einsum("ij,ij->i", draws, blended) / (size - 1) + noise
        variance += self.blend * (projection.variance() - noise)
        draws += np.sqrt(noise)[:, None] * (self.scores - self.scores.mean())
        raw_variance = np.einsum("ij,ij->i", draws, draws) / size
        draws /= np.sqrt(np.maximum(raw_variance, 1e-300))[:, None]
        variance = np.where(variance > 0, variance, raw_variance)
        return SampledMarginals(mean, np.sqrt(variance), draws)

    def replicates(self) -> list[Posterior]:
        # Columns cycle through the chains, so a stride picks whole chains.
        parts = [slice(k, None, _REPLICATES) for k in range(_REPLICATES)]
        return [
            SampledPosterior(
                self.approximation,
                self.z[:, part],
                self.blended[:, part],
                self.blend,
                self.scores[part],
            )
            for part in parts
        ]

    def _whitened(self, size: int, rng: np.random.Generator) -> FloatArray:
        sampler = Sampler(self.approximation, rng)
        sampler.run_until_mixed()
        return sampler.run(-(-size // CHAINS)).columns[:, :size]
