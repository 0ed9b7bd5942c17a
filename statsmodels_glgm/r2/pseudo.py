"""The older R² measures for GLMs, from sums of squares, deviances and likelihoods."""

from __future__ import annotations

import numpy as np

from ..fitted.base import Fit
from ..fitted.plain import PlainFit
from .zhang import Convention, Explained

#: Values with their Monte Carlo errors, by name.
Measures = dict[str, tuple[float, float]]


def from_fitted_values(fit: PlainFit) -> Measures:
    null = fit.intercept_only()
    return {
        "cameron_windmeijer": (
            Explained(fit, null, Convention(distance="deviance")).value,
            0.0,
        ),
        "efron": (Explained(fit, null, Convention(distance="squared")).value, 0.0),
    }


def from_likelihood(fit: Fit) -> Measures:
    likelihood = fit.likelihood
    if likelihood is None or likelihood.restricted:
        return {}
    null, n, error = fit.null_likelihood(), fit.obs.count, likelihood.mc_error
    assert null is not None
    left = float(np.exp(2 * (null - likelihood.value) / n))
    cox_snell = 1 - left, 2 * left * error / n
    if not fit.family.is_discrete:
        # The other two treat the likelihood as a probability, which a density is not.
        return {"cox_snell": cox_snell}
    most = -float(np.expm1(2 * null / n))
    return {
        "mcfadden": (1 - likelihood.value / null, error / -null),
        "cox_snell": cox_snell,
        "nagelkerke": (cox_snell[0] / most, cox_snell[1] / most),
    }
