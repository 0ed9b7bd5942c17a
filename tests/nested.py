"""Nested groups, where EP is well off and quadrature gives the exact answer."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from helpers import FAMILIES, distribution
from scipy import special
from statsmodels.tools.numdiff import approx_fprime, approx_hess

SCORES = np.linspace(-8, 8, 801)
WEIGHTS = special.softmax(-(SCORES**2) / 2)


class Nested:
    """Groups of single rows, each with an effect too; every integral by quadrature."""

    def __init__(self, kind, groups, rows, variance, intercept):
        rng, self.kind = np.random.default_rng(0), kind
        group = np.repeat(np.arange(groups), rows)
        x = rng.choice([-1.0, 1.0], groups)[group]
        effect = np.sqrt(variance) * rng.standard_normal(groups)[group]
        effect += np.sqrt(0.1) * rng.standard_normal(len(x))
        y = distribution(kind, intercept + 0.5 * x + effect).rvs(random_state=rng)
        self.data = pd.DataFrame({"group": group, "row": range(len(x)), "x": x, "y": y})
        self._kinds, which = np.unique(np.c_[x, y], axis=0, return_inverse=True)
        self._counts = pd.crosstab(group, which).to_numpy()

    def model(self):
        options = {"groups": ["group", "row"], "fixed": {"var_row": 0.1}}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*barely identified")
            return smf.glgm("y ~ x", self.data, family=FAMILIES[self.kind], **options)

    def llf(self, params):
        inner, weights = np.polynomial.hermite_e.hermegauss(10)
        x, y = self._kinds.T[:, :, None, None]
        eta = params[0] + params[1] * x + np.exp(params[2] / 2) * SCORES[:, None]
        chance = distribution(self.kind, eta + np.sqrt(0.1) * inner).pmf(y) @ weights
        logs = np.log(np.maximum(chance / weights.sum(), 1e-300))
        return special.logsumexp(self._counts @ logs, b=WEIGHTS, axis=1).sum()

    def maximum(self, params):
        for _ in range(3):
            covariance = np.linalg.inv(-approx_hess(params, self.llf, 1e-2))
            params = params + covariance @ approx_fprime(
                params, self.llf, 1e-4, centered=True
            )
        return params, np.sqrt(covariance.diagonal())
