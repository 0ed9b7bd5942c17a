"""statsmodels' influence interface, for a model with latent effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.outliers_influence import _BaseInfluenceMixin

from ..diagnostics import residuals


class GLGMInfluence(_BaseInfluenceMixin):
    """Influence measures, under the names of statsmodels' ``GLMInfluence``.

    Attributes
    ----------
    hat_matrix_diag : ndarray
        Leverage in the working model, latent effects included.
    resid, resid_studentized : ndarray
        Pearson residuals over the root of the scale, and standardised by leverage too.
    cooks_distance : tuple of ndarray
        The distances, and their upper tail in an F distribution.
    d_params, dfbetas, params_one : ndarray
        The change in the coefficients that each row makes, the same in standard
        errors, and the coefficients without the row.
    d_linpred, d_fittedvalues, d_fittedvalues_scaled : ndarray
        The change that each row makes in its own fit; the last in standard errors.
    """

    def __init__(self, results: Any) -> None:
        fit, found = results._fit, results._influence
        self.results, self.scale = results, fit.scale
        self.endog, self.exog = fit.obs.y.copy(), fit.obs.exog.copy()
        self.nobs, self.k_vars = self.exog.shape
        self.hat_matrix_diag = found.leverage.copy()
        pearson = residuals.pearson(fit, fit.mu)
        self.resid = pearson / np.sqrt(fit.scale)
        self.resid_studentized = found.standardised(pearson)
        cooks = found.cooks_distance.copy()
        self.cooks_distance = cooks, stats.f.sf(cooks, self.k_vars, found.df_resid)
        self.d_params = found.coef_change
        self.dfbetas = self.d_params / np.sqrt(fit.coef_covariance.diagonal())
        self.params_one = fit.coef - self.d_params
        self.d_linpred = found.eta_change
        slope = fit.family.link.inverse_deriv(found.model.eta)
        self.d_fittedvalues = slope * self.d_linpred
        self.d_fittedvalues_scaled = self.d_linpred / np.sqrt(found.eta_variance)

    def summary_frame(self) -> pd.DataFrame:
        """Return the measures on the data's index, with statsmodels' column names."""
        labels = self.results._labels
        names = [f"dfb_{name}" for name in labels.coefficients]
        return pd.DataFrame(self.dfbetas, labels.rows, names).assign(
            cooks_d=self.cooks_distance[0],
            standard_resid=self.resid_studentized,
            hat_diag=self.hat_matrix_diag,
            dffits_internal=self.d_fittedvalues_scaled,
        )
