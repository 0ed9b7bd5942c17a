"""Kernels, fixed parameters, nuggets and distances."""

import geopandas as gpd
import numpy as np
import pytest
from helpers import XY, assert_same_fit, model_of, quick, survey
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import statsmodels_glgm as smg


def matern(r, nu):
    r = np.maximum(r, 1e-12)
    return r**nu * special.kv(nu, r) / (2 ** (nu - 1) * special.gamma(nu))


@pytest.mark.parametrize(
    ("covariance", "formula"),
    [
        ("exponential", lambda r: matern(r, 0.5)),
        ("matern32", lambda r: matern(r, 1.5)),
        ("matern52", lambda r: matern(r, 2.5)),
        (smg.Matern(nu=1.0), lambda r: matern(r, 1.0)),
        ("gaussian", lambda r: np.exp(-(r**2))),
        ("spherical", lambda r: (1 - 1.5 * r + 0.5 * r**3) * (r < 1)),
    ],
)
def test_likelihood_uses_the_geor_parameterisation(covariance, formula):
    data = survey("gaussian", n=20, repeats=2)
    distances = cdist(data[XY], data[XY])
    total = 2 * formula(distances / 0.3) + 0.4 * (distances == 0) + 0.5 * np.eye(40)
    expected = stats.multivariate_normal(1 + 0.5 * data.x, total).logpdf(data.y)
    model = model_of(data, "gaussian", covariance=covariance, nugget=True)
    assert model.data.param_names[2:] == [
        "log_sigma2",
        "log_phi",
        "log_tau2",
        "log_scale",
    ]
    params = np.r_[1, 0.5, np.log([2, 0.3, 0.4, 0.5])]
    assert model.loglike(params) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("method", ["laplace", "mcml"])
@pytest.mark.long
def test_estimated_smoothness_is_the_best_of_the_fixed_ones(method):
    data = survey(n=100, trials=200)
    free = model_of(data, covariance=smg.Matern(nu=None)).fit(method=method)
    nu = free.variance_params.loc["nu"]
    assert nu.lower < 0.5 < nu.upper
    at = model_of(data, covariance=smg.Matern(nu.estimate)).fit(method=method)
    assert at.llf == pytest.approx(free.llf, abs=0.02)
    for factor in (0.6, 1.6):
        assert quick(data, covariance=smg.Matern(factor * nu.estimate)).llf < free.llf


def test_a_subclass_needs_only_its_correlation():
    class Mine(smg.Covariance):
        def correlation(self, r):
            return np.exp(-r)

    results = quick(survey(), covariance=Mine())
    assert_same_fit(results, quick(survey()))
    assert "Mine" in str(results.summary())


def test_an_invalid_subclass_is_refused():
    class Twice(smg.Covariance):
        def correlation(self, r):
            return 2 * np.exp(-r)

    class Step(smg.Covariance):
        def correlation(self, r):
            return 1.0 * (r < 1)

    with pytest.raises(ValueError, match="1 at distance 0"):
        model_of(survey(), covariance=Twice())
    with pytest.raises(ValueError, match="not positive definite"):
        quick(survey(), covariance=Step(), fixed={"phi": 0.3, "sigma2": 1})


def test_fixed_parameters_leave_params():
    free = quick(survey())
    phi = free.variance_params.estimate["phi"]
    held = quick(survey(), fixed={"phi": phi})
    assert list(held.params.index) == ["Intercept", "x", "log_sigma2"]
    assert_allclose(held.params, free.params[:3], atol=1e-4)
    assert held.bse["log_sigma2"] < free.bse["log_sigma2"]
    assert held.aic == pytest.approx(free.aic - 2, abs=1e-6)
    assert held.variance_params.estimate["phi"] == phi
    assert "fixed" in str(held.summary())


@pytest.mark.parametrize("kind", ["logit", "gaussian"])
def test_a_model_without_coefficients(kind):
    results = model_of(survey(kind), kind, "0", offset="eta", fixed={"phi": 0.1})
    with pytest.warns(Warning, match="sigma2"):
        assert results.fit().params.index[0] == "log_sigma2"


def globe(lon0):
    data = survey(n=50)
    data["lon"] = (lon0 + 20 * data.east + 180) % 360 - 180
    data["lat"] = 40 + 15 * data.north
    return data


def test_lonlat_measures_chords_in_kilometres():
    data = globe(10).assign(y=lambda d: d.eta)
    lon, lat = np.radians(data.lon.to_numpy()), np.radians(data.lat.to_numpy())
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2
    haversine += (
        np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    total = np.exp(-2 * 6371.0088 * np.sqrt(haversine) / 300) + np.eye(50)
    model = model_of(data, "gaussian", "1", coords=["lon", "lat"], metric="lonlat")
    expected = stats.multivariate_normal(cov=total).logpdf(data.y)
    assert model.loglike([0, 0, np.log(300), 0]) == pytest.approx(expected, abs=1e-8)


def test_sites_either_side_of_the_date_line():
    options = {"coords": ["lon", "lat"], "metric": "lonlat"}
    assert_same_fit(quick(globe(170), **options), quick(globe(10), **options))


def test_the_crs_of_a_geodataframe_chooses_the_metric():
    data = globe(10)
    points = gpd.GeoDataFrame(
        data, geometry=gpd.points_from_xy(data.lon, data.lat), crs=4326
    )
    expected = quick(data, coords=["lon", "lat"], metric="lonlat")
    assert_same_fit(quick(points, coords="geometry"), expected)
    assert_same_fit(quick(data, coords=points.geometry), expected)
    projected = points.to_crs(3035)
    planar = np.column_stack([projected.geometry.x, projected.geometry.y])
    assert_same_fit(quick(projected, coords="geometry"), quick(data, coords=planar))
    with pytest.raises(ValueError, match="contradicts the CRS"):
        model_of(points, coords="geometry", metric="euclidean")
    with pytest.raises(ValueError, match="not a point"):
        model_of(data, coords=projected.buffer(1))


@pytest.mark.parametrize("columns", [["east"], ["east", "north", "x"]])
def test_one_and_three_dimensions(columns):
    data = survey("gaussian", n=20)
    total = np.exp(-cdist(data[columns], data[columns])) + np.eye(20)
    model = model_of(data, "gaussian", "1", coords=columns)
    expected = stats.multivariate_normal(cov=total).logpdf(data.y)
    assert model.loglike(np.zeros(4)) == pytest.approx(expected, abs=1e-8)
