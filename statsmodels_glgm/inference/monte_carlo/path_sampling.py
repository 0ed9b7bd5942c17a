"""The log-likelihood of a large or skewed model: EP's, plus a simulated correction.

With the remainder raised to a temperature ``t``, the log-likelihood is the integral over
``t`` of the remainder's mean (Gelman and Meng 1998). Its mean under the tilted densities
integrates to EP's log-likelihood exactly. The rest is small and smooth in ``t``, and is
simulated as in `correction` at a few temperatures.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._util.arrays import FloatArray
from ..approximation import Approximation
from ..problem import Tick, silent
from ..tilted import Tilted
from .correction import SteinTables, chain_batches
from .sampler import CHAINS, ITERATIONS, Sampler

# The Monte Carlo error aimed at, and how much longer than its first run a rung may be.
_TARGET_ERROR, _MOST_GROWTH = 0.015, 6


def _tempered(base: Approximation, temperature: float) -> Tilted:
    tilted, rows = base.tilted, base.data.rows
    data = replace(base.data, rows=replace(rows, weights=temperature * rows.weights))
    precision = tilted.precision + (1 - temperature) * base.conditional.w
    return Tilted(data, base.mean, temperature * base.alpha, precision, tilted.sd)


def _excess(
    base: Approximation,
    temperature: float,
    error: float,
    rng: np.random.Generator,
    tick: Tick,
) -> FloatArray:
    """Each chain's estimate of the mean remainder less its tilted mean."""
    tilted, sampler = (
        _tempered(base, temperature),
        Sampler(base, rng, tick, temperature),
    )
    tables = SteinTables(tilted, lambda deltas: [base.remainder(deltas)])
    length = sampler.affordable(ITERATIONS // 2)
    runs: list[FloatArray] = []
    while len(runs) < _MOST_GROWTH:
        draws = sampler.run(length) if runs else sampler.run_until_mixed(length)
        totals = np.zeros(CHAINS)
        for k, deltas, slope in chain_batches(draws):
            others = base.conditional.solve(slope)[1] - tilted.sd[:, None] ** 2 * slope
            totals[k] -= temperature * tables.totals(deltas, others)[0]
        runs.append(totals / draws.iterations)
        if np.mean(runs, axis=0).std(ddof=1) <= error * np.sqrt(CHAINS):
            break
    return np.mean(runs, axis=0)


def log_likelihood(
    base: Approximation, rng: np.random.Generator, tick: Tick = silent
) -> tuple[float, float]:
    """Return the log-likelihood, and its Monte Carlo error."""
    nodes, weights = np.polynomial.legendre.leggauss(2 if base.tilted.is_narrow else 4)
    # A wall in a likelihood acts at once as t leaves zero, so the rule is in its root.
    root = (nodes + 1) / 2
    power = 1 if base.tilted.is_narrow else 2
    weights = weights / 2 * power * root ** (power - 1)
    share = _TARGET_ERROR / np.sqrt(len(root))
    by_chain = sum(
        weight * _excess(base, temperature, share / weight, rng, tick)
        for temperature, weight in zip(root**power, weights, strict=True)
    )
    error = np.std(by_chain, ddof=1) / np.sqrt(CHAINS)
    return base.tilted_likelihood + float(np.mean(by_chain)), float(error)
