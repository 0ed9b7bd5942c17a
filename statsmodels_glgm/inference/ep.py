"""Parallel expectation propagation: a better Gaussian than the one at the mode.

Each unit's Gaussian term is moved until the approximation has the mean and
variance it would have with that unit's true likelihood in the term's place
(Minka 2001). The result only guides the sampler and places its first anchor, so it
need not converge.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import FloatArray
from ..likelihoods import DispersedLikelihood
from . import laplace
from .approximation import Approximation
from .optimize import Expansion
from .problem import Problem, Tick

_DAMPING = 0.8
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


def _tilted(approximation: Approximation) -> tuple[FloatArray, FloatArray]:
    """Each unit's departures from its mean at the nodes, and their tilted masses."""
    deltas = np.sqrt(approximation.conditional.variance)[:, None] * _NODES
    log_mass = approximation.remainder(deltas) + np.log(_WEIGHTS)
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    return deltas, mass / mass.sum(axis=1, keepdims=True)


def refine(approximation: Approximation, max_sweeps: int = 12) -> Approximation:
    data, prior = approximation.data, approximation.conditional.prior
    for _ in range(max_sweeps):
        old_w, variance = (
            approximation.conditional.w,
            approximation.conditional.variance,
        )
        _, mass = _tilted(approximation)
        # The tilted moments, in units of the current marginal.
        shift = np.einsum("ij,j->i", mass, _NODES)
        ratio = np.clip(np.einsum("ij,j->i", mass, _NODES**2) - shift**2, 0.1, 10.0)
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
    deltas, mass = _tilted(approximation)
    f, mass = approximation.mean[:, None] + deltas, problem.rows.spread(mass)
    of_coef = approximation.coefficient_score((data.row_slopes(f) * mass).sum(axis=1))
    traces = approximation.conditional.logdet_gradient()
    of_logs = 0.5 * (approximation.alpha @ approximation.moves - traces)
    if isinstance(likelihood := problem.likelihood, DispersedLikelihood):
        change = data.weighted(likelihood.dispersion_derivatives(*data.arguments(f))[0])
        of_logs = np.r_[of_logs, np.sum(change * mass) + data.constant_derivative]
    return np.r_[of_coef, problem.free(of_logs)]


def anchor(
    problem: Problem,
    rough: Expansion,
    guess: FloatArray | None,
    maxiter: int,
    tick: Tick,
) -> tuple[FloatArray, Approximation]:
    """Move from Laplace's maximum toward EP's, by Newton steps with Laplace's curvature."""
    x = rough.x
    found = refine(laplace.find_mode(problem.data(x), problem.prior(x), guess, 1e-4))
    here = replace(rough, gradient=_gradient(found) * rough.determined)
    for _ in range(min(maxiter, 4)):
        tick("expectation propagation")
        if here.distance < 0.01:
            break
        x = rough.box.clip(here.x + here.step)
        moved = refine(
            found.carried(
                problem.data(x), problem.prior(x), (x - here.x)[: problem.n_coef]
            )
        )
        there = replace(rough, x=x, gradient=_gradient(moved) * rough.determined)
        if not there.distance < here.distance:
            break
        here, found = there, moved
    return here.x, found
