"""The posterior of the linear predictor at new rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._util.arrays import FloatArray, Points, Rows, blocks
from .._util.parallel import run_all
from ..families.averaging import Averaging
from ..fitted.latent import LatentFit
from ..inference import laplace
from ..inference.approximation import Approximation
from ..inference.marginals import Marginals
from ..inference.posterior import CHUNK
from ..latent.base import Projection
from ..latent.terms.base import Values
from ..latent.terms.effects import Effects

_STEP = 1e-4
_CHUNKS_PER_TASK = 32
_MEANS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Targets:
    """Rows to predict; `points` holds the latent effects that are to count."""

    exog: FloatArray
    offset: FloatArray
    points: Points

    def take(self, rows: Rows) -> Targets:
        return Targets(self.exog[rows], self.offset[rows], self.points.take(rows))


@dataclass(frozen=True)
class Predictor:
    """With `param_uncertainty`, the estimates' covariance is carried through.

    That is to first order (Kass and Steffey 1989): the posterior keeps its mean and
    gains the variance of that mean over the estimates.
    """

    fit: LatentFit
    param_uncertainty: bool
    #: The terms that the mean is averaged over.
    averaged: tuple[Effects, ...] = ()

    def averaging(self, points: Points, values: Values | None = None) -> Averaging:
        parts = (
            term.variance(values or self.fit.values, points) for term in self.averaged
        )
        return Averaging.of(self.fit.family, sum(parts, np.zeros(points.size)))

    @cached_property
    def _nudged(self) -> tuple[FloatArray, list[Approximation]]:
        """How alpha moves with the coefficients; the modes at nudged variances."""
        problem, x, mode = self.fit.problem, self.fit.found.x, self.fit.evaluation.mode
        drift, _ = mode.conditional.solve(
            mode.conditional.w[:, None] * mode.unit_design
        )
        nudged = x + _STEP * np.eye(problem.size)[problem.n_coef :]
        return mode.conditional.lift_mean(-drift), [
            laplace.find_mode(problem.data(at), problem.prior(at), mode.mean)
            for at in nudged
        ]

    def _loadings(self, targets: Targets, projection: Projection) -> FloatArray:
        """The change in the mean per independent standard error of the estimates."""
        problem, p = self.fit.problem, self.fit.problem.n_coef
        drift, modes = self._nudged
        here = projection.mean(self.fit.evaluation.mode.lifted_mean)
        slopes = [targets.exog @ problem.to_params[:p, :p] + projection.mean(drift)]
        averaging = self.averaging(targets.points)
        widening = {each.name for term in self.averaged for each in term.parameters}
        for parameter, mode in zip(problem.parameters, modes, strict=True):
            there = mode.conditional.project(targets.points).mean(mode.lifted_mean)
            if parameter.name in widening:
                # A larger variance moves the average as this change in eta would.
                nudged = parameter.nudged(self.fit.values, _STEP)
                wider, eta = (
                    self.averaging(targets.points, nudged),
                    self._fixed_part(targets) + here,
                )
                there += averaging.backward(wider.forward(eta))
                there -= averaging.backward(averaging.forward(eta))
            slopes.append((there - here) / _STEP)
        variances, axes = np.linalg.eigh(self.fit.found.covariance)
        return np.column_stack(slopes) @ (axes * np.sqrt(np.maximum(variances, 0.0)))

    def _fixed_part(self, targets: Targets) -> FloatArray:
        return targets.offset + targets.exog @ self.fit.coef

    def _marginals(self, targets: Targets) -> Marginals:
        posterior, parts = self.fit.evaluation.posterior, []
        for rows in blocks(targets.points.size, 1, cells=CHUNK):
            chunk = targets.take(rows)
            projection = posterior.approximation.conditional.project(chunk.points)
            if self.param_uncertainty:
                extra = (self._loadings(chunk, projection) ** 2).sum(axis=1)
                parts.append(posterior.summarise(projection, extra))
            else:
                parts.append(posterior.at_points(chunk.points, projection))
        return Marginals.joined(parts).shifted(self._fixed_part(targets))

    def marginals(
        self, targets: Targets, n_jobs: int | None = None, progress: bool | None = None
    ) -> Marginals:
        tasks = blocks(targets.points.size, 1, cells=CHUNK * _CHUNKS_PER_TASK)
        pieces = [targets.take(rows) for rows in tasks]
        return Marginals.joined(
            run_all(self._marginals, pieces, n_jobs, "predicting", progress)
        )

    def batches(
        self, targets: Targets, size: int, rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        """Joint draws, as columns."""
        if not targets.points.size:
            yield np.empty((0, size))
            return
        posterior, fixed_part = self.fit.evaluation.posterior, self._fixed_part(targets)
        loadings = np.zeros(
            (len(fixed_part), self.fit.problem.size * self.param_uncertainty)
        )
        for rows in blocks(
            len(loadings) * self.param_uncertainty, 1, cells=_MEANS_AT_ONCE
        ):
            chunk = targets.take(rows)
            projection = posterior.approximation.conditional.project(chunk.points)
            loadings[rows] = self._loadings(chunk, projection)
        first, rank = targets.points.distinct()
        for effects in posterior.batches(targets.points.take(first), size, rng):
            for part in blocks(effects.shape[1], len(rank), cells=1 << 23):
                errors = rng.standard_normal(
                    (loadings.shape[1], part.stop - part.start)
                )
                yield fixed_part[:, None] + effects[rank, part] + loadings @ errors
