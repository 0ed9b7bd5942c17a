"""Parallel expectation propagation: a better Gaussian than the one at the mode.

Each unit's Gaussian term is moved until the approximation has the mean and
variance it would have with that unit's true likelihood in the term's place
(Minka 2001). The result only guides the sampler and places its first anchor, so it
need not converge.
"""

from __future__ import annotations

import numpy as np

from ..arrays import FloatArray
from ..likelihoods import DispersedLikelihood
from . import laplace
from .approximation import NODES, Approximation
from .optimize import Box, Expansion, SmoothSurface
from .problem import Problem, Tick

_DAMPING = 0.8


def refine(approximation: Approximation, max_sweeps: int = 12) -> Approximation:
    data, prior = approximation.data, approximation.conditional.prior
    for _ in range(max_sweeps):
        old_w, variance = (
            approximation.conditional.w,
            approximation.conditional.variance,
        )
        _, mass, _ = approximation.tilted()
        # The tilted moments, in units of the current marginal.
        shift = np.einsum("ij,j->i", mass, NODES)
        ratio = np.clip(np.einsum("ij,j->i", mass, NODES**2) - shift**2, 0.1, 10.0)
        if max(np.mean(shift**2), np.mean((ratio - 1) ** 2)) < 0.002**2:
            break
        w = np.maximum(old_w + _DAMPING * (1 / ratio - 1) / variance, 0.1 * old_w)
        b = approximation.alpha + w * approximation.mean
        b += _DAMPING * shift / (ratio * np.sqrt(variance))
        del approximation  # frees the old factor first
        approximation = Approximation.from_terms(data, prior.condition(w), b)
    return approximation


def _gradient(approximation: Approximation) -> FloatArray:
    """Of EP's log-likelihood; at a fixed point its terms can be held (Seeger 2005)."""
    data, problem = approximation.data, approximation.data.problem
    deltas, mass, _ = approximation.tilted()
    f, mass = approximation.mean[:, None] + deltas, problem.rows.spread(mass)
    of_coef = approximation.coefficient_score((data.row_slopes(f) * mass).sum(axis=1))
    traces = approximation.conditional.logdet_gradient()
    of_logs = 0.5 * (approximation.alpha @ approximation.moves - traces)
    if isinstance(likelihood := problem.likelihood, DispersedLikelihood):
        change = data.weighted(likelihood.dispersion_derivatives(*data.arguments(f))[0])
        of_logs = np.r_[of_logs, np.sum(change * mass) + data.constant_derivative]
    return np.r_[of_coef, problem.free(of_logs)]


class EPSurface(SmoothSurface):
    """EP's log-likelihood, to be climbed from `rough`, the maximum of Laplace's."""

    def __init__(
        self,
        problem: Problem,
        box: Box,
        rough: Expansion,
        guess: FloatArray | None,
        tick: Tick,
    ) -> None:
        self.problem, self.box, self._rough, self._tick = problem, box, rough, tick
        x = rough.x
        self._latest = (
            x,
            refine(laplace.find_mode(problem.data(x), problem.prior(x), guess, 1e-4)),
        )

    def approximation(self, x: FloatArray) -> Approximation:
        problem, (old_x, old) = self.problem, self._latest
        if not np.array_equal(x, old_x):
            step = (x - old_x)[: problem.n_coef]
            self._latest = (
                x,
                refine(old.carried(problem.data(x), problem.prior(x), step)),
            )
            self._tick("expectation propagation")
        return self._latest[1]

    def value(self, x: FloatArray) -> float:
        return self.approximation(x).tilted()[2]

    def value_and_gradient(self, x: FloatArray) -> tuple[float, FloatArray]:
        return self.value(x), _gradient(self.approximation(x))

    def rough_information(self, x: FloatArray) -> FloatArray:
        rough, p = self._rough, self.problem.n_coef
        if rough.determined.all() and np.abs(x - rough.x)[p:].max(initial=0.0) < 0.3:
            return rough.information
        return laplace.rough_information(self.approximation(x))
