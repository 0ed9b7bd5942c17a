"""Joint draws at more points than are drawn exactly, and the errors that they give."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import XY, F
from scipy import special
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_glgm as smg

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
GRID = pd.DataFrame(np.indices((56, 56)).reshape(2, -1).T / 55, columns=XY)


@pytest.mark.parametrize(
    ("solver", "phi"),
    [
        ("dense", 0.6),
        ("dense", 0.08),
        ("groups", 0.25),
        ("stations", 0.25),
    ],
)
@pytest.mark.long
def test_a_very_smooth_field_against_dense_algebra(solver, phi):
    rng, repeats = np.random.default_rng(0), 1 if solver == "dense" else 12
    sites = np.tile(rng.random((150, 2)) ** 1.5, (repeats, 1))
    data = pd.DataFrame(sites, columns=XY).assign(
        y=rng.standard_normal(len(sites)),
        g=rng.integers(30, size=len(sites)),
        t=np.arange(len(sites)) // 150,
    )
    grid, held = GRID.assign(t=3.5), {"sigma2": 1.0, "phi": phi, "scale": 0.3}
    options = {"covariance": "gaussian"}
    total, cross = (
        np.exp(-((cdist(sites, other[XY]) / phi) ** 2)) for other in (data, grid)
    )
    if solver == "groups":
        options["groups"], held["var_g"] = "g", 0.1
        total += 0.1 * (data.g.values[:, None] == data.g.values)
    if solver == "stations":
        options, held["psi"] = {"fields": [smg.Field(time="t", **options)]}, 3.0
        total *= np.exp(-cdist(data[["t"]], data[["t"]]) / 3)
        cross *= np.exp(-cdist(data[["t"]], grid[["t"]]) / 3)
    explained = np.sum(
        cross * np.linalg.solve(total + 0.3 * np.eye(len(data)), cross), 0
    )
    results = smg.glgm("y ~ 1", data, coords=XY, fixed=held, **options).fit()
    draws = results.get_prediction(grid, groups=False).sample(2000)
    # Each ratio has a Monte Carlo error of 0.016.
    assert np.abs(draws.std(axis=0) / np.sqrt(1 - explained) - 1).max() < 0.08


@pytest.mark.parametrize("sigma2", [0.5, 9.0])
def test_an_error_that_a_few_draws_rule_is_announced(sigma2):
    data = smg.simulate(40, family=F.Poisson(), params=1.0, sigma2=sigma2, phi=0.05)
    held = {"sigma2": sigma2, "phi": 0.05}
    model = smg.glgm("response ~ 1", data, coords=XY, family=F.Poisson(), fixed=held)
    prediction = model.fit(method="laplace").get_prediction(GRID[::150])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ValueWarning)
        table = prediction.aggregate(np.arange(21))
    is_right = np.allclose(table.mean_se, prediction.se, rtol=0.25)
    is_announced = any("mean_se is unreliable" in str(w.message) for w in caught)
    assert is_right == (sigma2 < 1) and is_announced != is_right


def test_many_rare_outcomes_under_a_field_that_is_nearly_constant():
    """Its posterior is an integral in one dimension. The units' errors must not add up."""
    data = smg.simulate(240, phi=0.1).assign(y=1 * (np.arange(240) % 16 == 0))
    held = {"phi": 1e4, "sigma2": 4.0}
    results = smg.glgm("y ~ 1", data, coords=XY, family=F.Binomial(), fixed=held).fit()
    eta, level = np.linspace(-5, -1, 4001), results.params["Intercept"]
    density = special.softmax(
        15 * eta - 240 * np.logaddexp(0, eta) - (eta - level) ** 2 / 8
    )
    found = results.get_prediction(GRID[::500], which="linear").predicted_mean
    assert found == pytest.approx(density @ eta, abs=0.005)
