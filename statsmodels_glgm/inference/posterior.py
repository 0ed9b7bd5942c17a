"""The distribution of the latent effects given the data, at fixed parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import FloatArray, Points, blocks
from ..latent.base import Projection
from ..memory import require_memory
from .approximation import Approximation
from .marginals import Marginals, shape_of
from .sampler import CHAINS, FEWEST_ITERATIONS, Draws, Sampler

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
    def _whitened(
        self, widths: list[int], rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        """Batches of fresh draws of ``z``, as columns."""

    def replicates(self) -> Iterator[Posterior]:
        """Independent parts of the sample, whose spread gives Monte Carlo errors."""
        return iter(())

    def marginals(self, points: Points) -> Marginals:
        project = self.approximation.conditional.project
        chunks = blocks(points.size, 1, cells=CHUNK)
        return Marginals.joined(
            [self.summarise(project(points.take(c)), 0.0) for c in chunks]
        )

    @cached_property
    def of_units(self) -> Marginals:
        project = self.approximation.conditional.project_units
        chunks = blocks(len(self.approximation.mean), 1, cells=CHUNK)
        return Marginals.joined([self.summarise(project(rows), 0.0) for rows in chunks])

    def batches(
        self, points: Points | None, size: int, rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        """Joint draws of the effects at the points, or of the units, as columns."""
        conditional = self.approximation.conditional
        if points is None:
            projection = conditional.project_units(slice(0, len(conditional.w)))
        else:
            conditional.check_joint(points)
            projection = conditional.project(points)
        mean = projection.mean(self.approximation.lifted_mean)[:, None]
        parts = blocks(size, len(mean) + conditional.dimension, cells=1 << 23)
        for z in self._whitened([part.stop - part.start for part in parts], rng):
            yield (
                mean
                + projection.dot(conditional.lift(z))
                + projection.noise(rng, z.shape[1])
            )

    def sample(
        self, points: Points | None, size: int, rng: np.random.Generator
    ) -> FloatArray:
        rows = len(self.approximation.mean) if points is None else points.size
        require_room_for_draws(rows, size)
        return np.hstack(list(self.batches(points, size, rng)))


def require_room_for_draws(rows: int, size: int) -> None:
    require_memory(
        32.0 * rows * size, f"Holding {size:,} draws of {rows:,} values", "Reduce size."
    )


@dataclass(frozen=True)
class GaussianPosterior(Posterior):
    """Exact for a Gaussian response; otherwise the Laplace approximation."""

    def summarise(self, projection: Projection, extra: FloatArray | float) -> Marginals:
        mean = projection.mean(self.approximation.lifted_mean)
        return Marginals(mean, np.sqrt(projection.variance() + extra))

    def _whitened(
        self, widths: list[int], rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        for width in widths:
            yield rng.standard_normal((self.approximation.conditional.dimension, width))


@dataclass(frozen=True)
class SampledPosterior(Posterior):
    """Markov chain draws, with control variates for their first two moments.

    If ``g`` is the gradient of the remainder in ``z``, Stein's identity gives
    ``E[z] = E[g]`` and ``Cov(z) = I + Cov(z, g)``. As ``g`` is small, the right
    sides are far less noisy than the left. `blend` weighs the two, and `blended`
    is ``(1 - blend) * z + blend * g``. Both are held lifted.
    """

    z: FloatArray
    blended: FloatArray
    blend: float

    @classmethod
    def from_draws(cls, draws: Draws) -> SampledPosterior:
        approximation, z = draws.approximation, draws.columns
        conditional, control = approximation.conditional, z.copy()
        parts = list(blocks(z.shape[1], len(z), cells=1 << 21))
        for part in parts:
            slope = approximation.remainder_slope(conditional.root_dot(z[:, part]))
            control[:, part] -= conditional.root_transpose_dot(slope)
        # Cov(z, z - g) is the identity, which gives the best regression weight.
        blend = min(1.0, 1 / control.var(axis=1).mean())
        for part in parts:
            control[:, part] = conditional.lift(z[:, part] - blend * control[:, part])
        return cls(approximation, conditional.lift(z), control, blend)

    def summarise(self, projection: Projection, extra: FloatArray | float) -> Marginals:
        draws, blended = projection.dot(self.z), projection.dot(self.blended)
        shift = blended.mean(axis=1)
        mean = projection.mean(self.approximation.lifted_mean) + shift
        noise = projection.noise_variance()
        sampled = np.einsum("ij,ij->i", draws, blended) - shift * draws.sum(axis=1)
        sampled = sampled / (draws.shape[1] - 1) + self.blend * (
            projection.variance() - noise
        )
        sampled = np.maximum(sampled, 0.0)
        variance = sampled + noise + extra
        shape = shape_of(draws, sampled / np.maximum(variance, 1e-300))
        return Marginals(mean, np.sqrt(variance), shape)

    def replicates(self) -> Iterator[Posterior]:
        # Columns cycle through the chains, so a stride picks whole chains.
        for k in range(_REPLICATES):
            z, blended = (
                draws[:, k::_REPLICATES].copy() for draws in (self.z, self.blended)
            )
            yield SampledPosterior(self.approximation, z, blended, self.blend)

    def _whitened(
        self, widths: list[int], rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        sampler = Sampler(self.approximation, rng)
        sampler.run_until_mixed(FEWEST_ITERATIONS)
        for width in widths:
            yield sampler.run(-(-width // CHAINS)).columns[:, :width]
