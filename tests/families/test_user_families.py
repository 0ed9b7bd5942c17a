"""A user's family gives independent answers. The capability matrix has the rest."""

import numpy as np
import pandas as pd
import pytest
from helpers import XY, dataset, exponential_covariance, survey
from numpy.testing import assert_allclose
from scipy import special, stats
from toys.log_normal import LogNormal
from toys.measured import Measured

import statsmodels_glgm as smg

DATA = survey("gaussian", n=45, repeats=3)
NEW = pd.DataFrame(
    {"east": [0.3, 0.8], "north": 0.5, "x": [-1, 1], "std_err": [0.1, 2]}
)


@pytest.mark.parametrize("method", ["laplace", "mcml"])
@pytest.mark.long
def test_a_new_family_against_the_gaussian_model_of_the_logs(method):
    data = DATA.assign(y=np.exp(DATA.y))
    results = smg.glgm("y ~ x", data, coords=XY, family=LogNormal()).fit(method=method)
    logs = smg.glgm("y ~ x", DATA, coords=XY).fit()
    shifted = logs.params.to_numpy() + np.array([logs.scale / 2, 0, 0, 0, 0])
    assert np.abs((results.params - shifted) / results.bse).max() < 0.02
    assert results.llf == pytest.approx(logs.llf - DATA.y.sum(), abs=0.01)
    limits = [r.get_prediction(NEW).conf_int(obs=True) for r in (results, logs)]
    assert_allclose(np.log(limits[0]), limits[1], atol=0.02)
    assert isinstance(results.family, LogNormal) and "LogNormal" in repr(results)
    assert "spread" in str(results.summary()) and results.check().passed.all()
    with pytest.raises(ValueError, match="is zero or negative in row"):
        smg.glgm("y ~ x", DATA, coords=XY, family=LogNormal())


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_family_that_reads_a_column_against_dense_algebra(unit):
    errors = np.tile([0.1, 0.3, 0.8], 45)
    noise = np.random.default_rng(1).normal(0, errors)
    data = DATA.assign(y=unit * (DATA.y + noise), std_err=unit * errors)
    data.loc[3, "std_err"] = np.nan
    results = smg.glgm("y ~ x", data, coords=XY, family=Measured()).fit(method="ep")
    data, values = data.dropna(), results.variance_params.estimate

    def field(rows):
        return exponential_covariance(rows[XY], data[XY], values.sigma2, values.phi)

    covariance = field(data) + np.diag(data.std_err**2 + values.extra)
    residual = data.y - results.model.exog @ results.fe_params
    llf = stats.multivariate_normal(cov=covariance).logpdf(residual)
    assert results.llf == pytest.approx(llf, abs=1e-3) and results.check().passed.all()
    new = NEW.assign(std_err=unit * NEW.std_err)
    weights = np.linalg.solve(covariance, field(new).T)
    mean = (
        results.params["Intercept"] + results.params["x"] * new.x + residual @ weights
    )
    variance = values.sigma2 - np.sum(field(new).T * weights, axis=0)
    sd = np.sqrt(variance + new.std_err**2 + values.extra)
    prediction = results.get_prediction(new, param_uncertainty=False)
    expected = np.column_stack(stats.norm(mean, sd).interval(0.95))
    assert_allclose(prediction.conf_int(obs=True), expected, atol=2e-3 * unit)
    with pytest.raises(ValueError, match="refers to 'std_err'"):
        results.predict(new.drop(columns="std_err"))
    with pytest.raises(TypeError, match="needs a formula and its data"):
        smg.GLGM(data.y, data[["x"]], coords=data[XY], family=Measured())


class NB1(smg.families.Family):
    """Counts of variance mu (1 + excess). At a tiny excess these formulas are noise."""

    parameters = (smg.Parameter("excess", "dispersion"),)
    is_discrete = True

    def distribution(self, mu):
        return stats.nbinom(mu / self.excess, 1 / (1 + self.excess))

    def loglik_eta(self, y, eta):
        size = np.exp(eta) / self.excess
        ratio = special.gammaln(y + size) - special.gammaln(size)
        return ratio - size * np.log1p(self.excess)

    def constant(self, obs):
        return obs.y * np.log(self.excess / (1 + self.excess)) - special.gammaln(
            obs.y + 1
        )

    def derivatives(self, y, eta):
        size = np.exp(eta) / self.excess
        first, second, third = (
            size ** (k + 1)
            * (special.polygamma(k, y + size) - special.polygamma(k, size))
            for k in range(3)
        )
        first = first - size * np.log1p(self.excess)
        return first, first + second, first + 3 * second + third


def test_a_family_that_is_not_log_concave_against_glmmtmb():
    """The reference is glmmTMB 1.1.5, with family = nbinom1."""
    model = smg.glgm(
        "count ~ mined", dataset("salamanders"), family=NB1(), groups="site"
    )
    assert model.fit(method="laplace").llf == pytest.approx(-862.3018, abs=1e-3)
