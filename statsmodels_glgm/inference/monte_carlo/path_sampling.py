"""The value of the log-likelihood, as EP's plus a correction by path sampling.

This suits large or skewed models. Let ``R = sum_i r_i`` be the total remainder: the
log-likelihood of the latent effects less their site approximations. Let ``E_t`` be the mean
under the Gaussian approximation times ``exp(t R)``. Then (Gelman and Meng 1998)

    log L = log_normaliser + integral_0^1 E_t[R] dt.

If each ``r_i`` is averaged over its own tempered tilted density instead, the same formula
gives EP's log-likelihood exactly. With ``e(t)`` the excess of the first mean over the second,

    log L = log L_EP + integral_0^1 e(t) dt.

The excess is small and smooth in the temperature ``t``.

1. Choose a Gauss-Lobatto rule in ``t``, or in its square root for a wide posterior.
2. At each node, draw from the tempered posterior and estimate ``e(t)`` by Stein's equation,
   as in `correction`. The ends need no new draws, since ``e(0) = 0`` and the posterior's own
   draws give ``e(1)``.
3. Apply the rule to each chain. Their spread gives the Monte Carlo error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._util.arrays import FloatArray
from ..._util.progress import portion
from ..approximations.approximation import Approximation
from ..approximations.tilted import Tilted
from ..problem import Tick, silent
from .correction import SteinTables, batches_of
from .sampler import CHAINS, ITERATIONS, Draws, Sampler

# The Monte Carlo error aimed at in the log-likelihood.
_TARGET_ERROR = 0.015
# The draws at one temperature may grow to this multiple of a standard run.
_MOST_GROWTH = 6
# The Gauss-Lobatto rules of three and five points on [0, 1], as (nodes, weights). The node
# at zero is left out, because the integrand vanishes there.
_NARROW_RULE = np.array([0.5, 1.0]), np.array([4, 1]) / 6
_WIDE_RULE = (
    (1 + np.array([-1, 0, 1, (7 / 3) ** 0.5]) * (3 / 7) ** 0.5) / 2,
    np.array([49, 64, 49, 9]) / 180,
)


def _tempered(base: Approximation, temperature: float) -> Tilted:
    """Return each unit's Gaussian marginal times ``exp(temperature * remainder)``."""
    tilted = base.tilted
    rows = base.data.rows
    data = replace(base.data, rows=replace(rows, weights=temperature * rows.weights))
    precision = tilted.precision + (1 - temperature) * base.conditional.w
    return Tilted(data, base.mean, temperature * base.alpha, precision, tilted.sd)


def _excess_estimator(
    base: Approximation, temperature: float
) -> Callable[[Draws], FloatArray]:
    """Return a function that estimates the integrand at this temperature, from each chain.

    The integrand is the mean of the total remainder under the tempered posterior, less its
    mean under the tempered tilted densities.
    """
    tables = SteinTables(
        _tempered(base, temperature), lambda deltas: [base.remainder(deltas)]
    )

    def by_chain(draws: Draws) -> FloatArray:
        """Return each chain's mean of ``-t sum_i h_i sum_(j != i) Sigma_ij r'_j``.

        Here ``h_i`` solves Stein's equation for the remainder of unit ``i``.
        """
        totals = np.zeros(CHAINS)
        for batch in batches_of(draws):
            totals[batch.chains] -= temperature * batch.stein_totals(tables)[0]
        return totals / draws.iterations

    return by_chain


def _estimate_excess(
    sampler: Sampler, excess: Callable[[Draws], FloatArray], error: float
) -> FloatArray:
    """Return each chain's estimate of the `excess`, averaged over runs of the sampler.

    Runs are added until the standard error of the mean is below `error`, up to a limit.
    """
    length = sampler.first_length
    runs = []
    most = _MOST_GROWTH * sampler.affordable(ITERATIONS // 2) // length
    runs.append(excess(sampler.run_until_mixed(length)))
    while len(runs) < most and np.mean(runs, axis=0).std(ddof=1) > error * np.sqrt(
        CHAINS
    ):
        runs.append(excess(sampler.run(length)))
    return np.mean(runs, axis=0)


def log_likelihood(
    draws: Draws, rng: np.random.Generator, tick: Tick = silent
) -> tuple[float, float]:
    """Return the log-likelihood where `draws` were made, and its Monte Carlo error.

    It is EP's log-likelihood plus a Gauss-Lobatto integral over the temperature. The steps
    are in the module's docstring.
    """
    base = draws.approximation
    # A likelihood that falls steeply on one side changes the density as soon as t leaves
    # zero, so for a wide posterior the rule is applied in the square root of t.
    if base.tilted.is_narrow:
        power = 1
        roots, weights = _NARROW_RULE
    else:
        power = 2
        roots, weights = _WIDE_RULE
    weights = weights * power * roots ** (power - 1)
    by_chain = weights[-1] * _excess_estimator(base, 1.0)(draws.first(ITERATIONS))
    target = _TARGET_ERROR / np.sqrt(len(roots))
    steps = 2
    inner = list(zip(roots[:-1] ** power, weights[:-1], strict=True))
    for done, (temperature, weight) in enumerate(inner):
        with portion(1 / (len(inner) - done), ITERATIONS):
            sampler = Sampler(base, rng, tick, temperature, steps)
            by_chain += weight * _estimate_excess(
                sampler, _excess_estimator(base, temperature), target / weight
            )
        steps = sampler.steps
    error = np.std(by_chain, ddof=1) / np.sqrt(CHAINS)
    return base.tilted_likelihood + float(np.mean(by_chain)), float(error)
