"""Mixing a response's distribution over that of its linear predictor."""

from __future__ import annotations

import numpy as np

from .._util.arrays import FloatArray
from ..inference.marginals import Marginals
from .base import DiagnosableFit


def predictive_nodes(
    fit: DiagnosableFit, eta: Marginals, y: FloatArray, weights: FloatArray, size: int
) -> tuple[FloatArray, FloatArray]:
    """Values of eta, fine where its own spread or the observation's is, and their mass."""
    steps = np.linspace(-9, 9, size)
    scores = np.tile(steps, (len(y), 1))
    if eta.sd.any():
        peak = fit.family.empirical_link(y, weights, fit.scale)[:, None]
        information = weights[:, None] * fit.family.weights(fit.inverse_link(peak))
        # Beyond a few units of the link scale, a count's likelihood has no more bends.
        width = np.sqrt(fit.scale / information)
        width = np.minimum(width, 1.0) if fit.family.is_discrete else width
        near_peak = np.clip(eta.scores_of(peak + width * steps), -35, 35)
        scores = np.sort(np.hstack([scores, near_peak]), axis=1)
    mass = np.gradient(scores, axis=1) * np.exp(-0.5 * scores**2)
    return eta.at_scores(scores), mass / mass.sum(axis=1, keepdims=True)
