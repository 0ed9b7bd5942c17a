"""Parallel expectation propagation: a better Gaussian than the one at the mode.

Each unit's Gaussian term is moved until the approximation has the mean and
variance it would have with that unit's true likelihood in the term's place
(Minka 2001). The result only guides the sampler, so it need not converge.
"""

from __future__ import annotations

import numpy as np

from .approximation import Approximation

_DAMPING = 0.7
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


def refine(approximation: Approximation, max_sweeps: int = 12) -> Approximation:
    for _ in range(max_sweeps):
        conditional = approximation.conditional
        variance = conditional.variance
        sd = np.sqrt(variance)
        log_mass = approximation.remainder(sd[:, None] * _NODES) + np.log(_WEIGHTS)
        mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        mass /= mass.sum(axis=1, keepdims=True)
        # The tilted moments, in units of the current marginal.
        shift = mass @ _NODES
        ratio = np.clip(mass @ _NODES**2 - shift**2, 0.1, 10.0)
        if max(np.abs(shift).max(), np.abs(ratio - 1).max()) < 0.01:
            break
        w = conditional.w + _DAMPING * (1 / ratio - 1) / variance
        w = np.maximum(w, 0.1 * conditional.w)
        b = approximation.alpha + w * approximation.mean
        b += _DAMPING * shift / (ratio * sd)
        approximation = Approximation.from_terms(
            approximation.data, conditional.prior.condition(w), b
        )
    return approximation
