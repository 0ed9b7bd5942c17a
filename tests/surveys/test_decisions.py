"""Surveys without cases, thresholds, classes, and the choice of new sites."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import XY, F, expecting, exponential_covariance
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist, pdist
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import statsmodels_glgm as smg

GRID = pd.DataFrame(np.indices((12, 12)).reshape(2, -1).T / 11, columns=XY)
GRID["half"] = np.where(GRID.east < 0.5, "west", "east")


def sites(size=30):
    return pd.DataFrame(np.random.default_rng(0).random((size, 2)), columns=XY)


@pytest.mark.parametrize(
    "options", [{"coords": XY, "fixed": {"phi": 0.2}}, {"groups": "east"}]
)
@pytest.mark.long
def test_a_survey_without_cases_against_weighted_draws_from_the_prior(options):
    data = sites().assign(y=0, negative=20)
    model = smg.glgm("y + negative ~ 1", data, family=F.Binomial(), **options)
    with pytest.raises(ValueError, match=r"constant.*prior='weak'"):
        model.fit()
    with pytest.warns(
        ConvergenceWarning, match="0.5% if places are alike, and 9.5%"
    ) as given:
        results = model.fit(prior="weak")
    assert len(given) == 1 and "None of the 600 trials" in str(results.summary())
    with pytest.raises(ValueError, match="no spatial pattern"):
        smg.variogram(results, XY)
    with pytest.warns(ValueWarning, match="not expected to change"):
        picks = results.get_prediction().next_sites(3, threshold=0.3, trials=1)
    assert picks.index.tolist() != [0, 1, 2]
    with pytest.raises(ValueError, match="undefined"):
        results.glgm_r2()

    rng, size = np.random.default_rng(0), 200_000
    correlation = exponential_covariance(data[XY], data[XY], 1, 0.2)
    root = np.linalg.cholesky(correlation if "coords" in options else np.eye(30))
    sd = rng.exponential(3 / -np.log(0.05), size)
    eta = rng.normal(special.logit(1 / 20), 2.5, size) + sd * (
        root @ rng.normal(size=(30, size))
    )
    weights = special.softmax(20 * special.log_expit(-eta).sum(axis=0))
    prevalence = special.expit(eta).mean(axis=0)
    table = results.get_prediction().aggregate(threshold=[0.001, 0.004], below=True)
    for level in (0.001, 0.004):
        expected = weights @ (prevalence < level)
        assert table[f"below_{level}"].item() == pytest.approx(expected, abs=0.05)
    assert "chance of 6% of being below 0.001" in table.attrs["notes"][0]


@expecting("Every count is zero")
def test_no_counts_with_an_exposure():
    data = sites().assign(y=0, years=1e4)
    model = smg.glgm("y ~ 1", data, family=F.Poisson(), exposure="years", coords=XY)
    total = model.fit(prior="weak").get_prediction().aggregate(statistic="total")
    assert 2 < total.mean_ci_upper.item() < 6  # the limit without a prior is 3.7


@cache
def kriged():
    data = sites().eval("z = 2 * east + sin(9 * north)")
    fixed = {"sigma2": 1.0, "phi": 0.3, "scale": 0.1}
    return smg.glgm("z ~ 1", data, coords=XY, fixed=fixed).fit().get_prediction(GRID)


def test_several_thresholds_and_either_side():
    prediction = kriged()
    normal = stats.norm(prediction.predicted_mean[:, None], prediction.se_mean[:, None])
    table = prediction.exceedance([0.5, 1.5], below=True)
    assert table.columns.tolist() == [0.5, 1.5]
    assert_allclose(table, normal.cdf([0.5, 1.5]), atol=1e-9)
    assert prediction.exceedance([1.0] * 144).equals(prediction.exceedance(1))
    regional = {"by": "half", "param_uncertainty": False}
    above = prediction.aggregate(threshold=[0.6, 1.6], **regional)
    below = prediction.aggregate(threshold=0.6, below=True, **regional)
    assert_allclose(above["exceedance_0.6"] + below.below, 1)
    figure = prediction.plot("exceedance", threshold=[0.5, 1.5], below=True)
    shown = [np.sort(ax.images[0].get_array(), axis=None) for ax in figure.axes]
    assert_allclose(np.transpose(shown), np.sort(table, axis=0))
    assert set(prediction.to_xarray(threshold=[1, 2])) >= {
        "exceedance_1",
        "exceedance_2",
    }


def test_a_count_at_the_threshold_is_not_below_it():
    results = smg.glgm("y ~ 1", {"y": [1, 2, 3] * 9}, family=F.Poisson()).fit()
    prediction = results.get_prediction()._at_the_estimates()
    found = prediction.exceedance([0, 2], obs=True, below=True).iloc[0]
    assert_allclose(found, [0, stats.poisson.cdf(1, 2)], atol=1e-6)


def test_classes():
    prediction = kriged()
    z = (prediction.predicted_mean - 1) / prediction.se_mean
    limit = special.ndtri(0.9)
    expected = np.select([z > limit, z < -limit], ["above", "below"], "undecided")
    assert prediction.classify(1, confidence=0.9).decision.tolist() == expected.tolist()
    image = prediction.plot_classes(1, confidence=0.9).axes[0].images[0].get_array()
    assert np.bincount(image.ravel().astype(int)).tolist() == [
        np.sum(expected == name) for name in ("below", "above", "undecided")
    ]
    west = prediction.aggregate("half", param_uncertainty=True)["mean"]["west"]
    table = prediction.classify([3, west], "half", param_uncertainty=True)
    assert table.decision.tolist() == [f"{west:.4g} to 3", "undecided"]
    with pytest.raises(ValueError, match="between 0 and 1"):
        prediction.classify(1, confidence=95)


def covariance_given(places):
    between = exponential_covariance(GRID[XY], places, 1, 0.3)
    among = exponential_covariance(places, places, 1, 0.3) + 0.1 * np.eye(len(places))
    prior = exponential_covariance(GRID[XY], GRID[XY], 1, 0.3)
    return prior - between @ np.linalg.solve(among, between.T)


def test_each_pick_is_about_the_best_given_the_earlier_ones():
    weights = 1 + 9 * GRID.north.to_numpy()
    picks = kriged().next_sites(4, weights=weights)
    at_first = weights @ covariance_given(sites()).diagonal()
    for k, row in enumerate(picks.index):
        covariance = covariance_given(pd.concat([sites(), picks[XY][:k]]))
        gains = weights @ covariance**2 / (covariance.diagonal() + 0.1)
        assert gains[row] > 0.9 * gains.max()
        left = (weights @ covariance.diagonal() - gains[row]) / at_first
        assert picks.loss_left[row] == pytest.approx(left, abs=0.02)


def test_the_expected_misclassification_is_that_of_simulated_surveys():
    prediction, rng = kriged(), np.random.default_rng(0)
    picks = prediction.next_sites(6, threshold=1)
    covariance, rows = covariance_given(sites()), picks.index.to_numpy()
    errors = np.linalg.cholesky(covariance) @ rng.normal(size=(144, 4000))
    seen = errors[rows] + rng.normal(0, np.sqrt(0.1), (6, 4000))
    among = covariance[np.ix_(rows, rows)] + 0.1 * np.eye(6)
    update = covariance[:, rows] @ np.linalg.solve(among, seen)
    gap = prediction.predicted_mean[:, None] - 1
    before, after = (np.mean((gap + u > 0) != (gap + errors > 0)) for u in (0, update))
    assert picks.loss_left.iloc[-1] == pytest.approx(after / before, abs=0.02)


def test_the_least_distance():
    with pytest.warns(ValueWarning, match="of the 40 sites were found"):
        picks = kriged().next_sites(40, min_distance=0.15)[XY]
    assert min(pdist(picks).min(), cdist(picks, sites()).min()) >= 0.15
