"""A hurdle with correlated fields, against its joint model and against simulation."""

from functools import cache

import numpy as np
import pytest
from coregionalised import between_of, pair
from helpers import LINKS, XY, F, gaussian_quadrature
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_glgm as smg

GAMMA = F.Gamma(LINKS.Log())
OPTIONS = {"coords": XY, "fixed": {"phi": 0.2}}


@cache
def catches():
    rng, sites = np.random.default_rng(0), pair(0.5, 70)
    rows = sites.loc[sites.index.repeat(5)].reset_index(drop=True)
    is_present = rng.random(len(rows)) < special.expit(0.5 * rows.x + 1.5 * rows.u)
    return rows.assign(y=is_present * rng.gamma(4, np.exp(rows.v) / 4))


@cache
def fitted(**options):
    options = {"family": GAMMA, "correlated": True, **OPTIONS, **options}
    return smg.hurdle("y ~ x", catches(), **options).fit(method="ep")


@cache
def by_hand():
    rows = catches().eval("present = y > 0")
    formulas = {"presence": "present ~ x", "positive": "y ~ x"}
    tables = {"presence": rows, "positive": rows[rows.present]}
    families = {"presence": F.Binomial(), "positive": GAMMA}
    return smg.joint(formulas, tables, family=families, **OPTIONS).fit(method="ep")


@pytest.mark.long
def test_it_is_the_joint_model_of_presence_and_amount():
    results = fitted()
    assert results.aic == pytest.approx(by_hand().aic, abs=1e-4)
    assert_allclose(results.correlations(), by_hand().correlations(), atol=2e-3)
    assert results.params["both"].index.tolist() == ["atanh_corr_presence_positive"]
    assert "correlation, field" in str(results.summary())
    with pytest.raises(ValueError, match="correlated=True"):
        fitted(correlated=False).correlations()


def test_without_correlation_it_is_the_ordinary_hurdle():
    held = {"phi": 0.2, "corr_presence_positive": 0.0}
    options = {"family": GAMMA, "coords": XY, "correlated": True, "fixed": held}
    results = smg.hurdle("y ~ x", catches(), **options).fit(method="ep")
    expected = fitted(correlated=False)
    assert results.llf == pytest.approx(expected.llf, abs=1e-3)
    assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=0.02)
    assert_allclose(results.loo().scores, expected.loo().scores, rtol=0.02)
    means = (
        each.marginal_means("x", at={"x": [0.0]}).summary_frame()
        for each in (results, expected)
    )
    assert_allclose(*means, rtol=0.02)
    assert smg.compare(results, fitted()).pvalue.iloc[1] < 0.01


def test_far_from_the_data_the_mean_is_an_integral_over_both_fields():
    results, rows = fitted(), catches()
    z, weights = gaussian_quadrature(between_of(results._joint), 30)
    p, q = results.params["presence"], results.params["positive"]

    def mean_at(x):
        chance = special.expit(p.Intercept + p.x * x + z[:, :1])
        return weights @ (chance * np.exp(q.Intercept + q.x * x + z[:, 1:]))

    with pytest.warns(UserWarning, match="far"):
        prediction = results.get_prediction(rows[:1].assign(east=50.0, x=0.0))
    assert prediction.predicted_mean.item() == pytest.approx(
        mean_at(0.0).item(), rel=1e-3
    )
    averaged = results.marginal_means("x", at={"x": [0.0]}, latent="average")
    assert averaged.summary_frame()["mean"].item() == pytest.approx(
        mean_at(0.0).item(), rel=1e-3
    )
    x = rows.x.to_numpy()
    assert results.simulate(3000).mean(axis=None) == pytest.approx(
        mean_at(x).mean(), rel=0.05
    )
    rng = np.random.default_rng(0)
    effects = rng.multivariate_normal(
        [p.Intercept, q.Intercept], between_of(results._joint), 200_000
    )
    chance, amount = special.expit(effects[:, 0]), np.exp(effects[:, 1])
    assert_allclose(
        prediction.conf_int()[0],
        np.quantile(chance * amount, [0.025, 0.975]),
        rtol=0.05,
    )
    scale = results.positive.scale
    y = (rng.random(len(chance)) < chance) * rng.gamma(1 / scale, amount * scale)
    for threshold in (0.5, 3.0):
        found = prediction.exceedance(threshold, obs=True).item()
        assert found == pytest.approx(np.mean(y > threshold), abs=0.005)


def test_without_a_field_the_group_effects_are_correlated():
    rows = catches().assign(site=lambda table: table.index // 5)
    model = smg.hurdle("y ~ x + (1 | site)", rows, family=GAMMA, correlated=True)
    results = model.fit()
    p, q = results.params["presence"], results.params["positive"]
    variances = results.variance_params.estimate
    sds = np.sqrt([variances[part, "var_site"] for part in ("presence", "positive")])
    correlation = results.correlations().estimate.item()
    between = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
    z, weights = gaussian_quadrature(between, 60)
    chance = special.expit(p.Intercept + z[:, 0])
    expected = weights @ (chance * np.exp(q.Intercept + z[:, 1]))
    averaged = results.marginal_means("x", at={"x": [0.0]}, latent="average")
    assert averaged.summary_frame()["mean"].item() == pytest.approx(expected, rel=1e-3)

    x, y = rows.x.to_numpy(), rows.y.to_numpy()
    chance = special.expit(p.Intercept + p.x * x + z[:, :1])
    amount = np.exp(q.Intercept + q.x * x + z[:, 1:])
    scale = results.positive.scale
    positive = chance * stats.gamma.pdf(y, 1 / scale, scale=amount * scale)
    by_site = np.where(y > 0, positive, 1 - chance).reshape(len(z), -1, 5).prod(axis=2)
    assert results.llf == pytest.approx(np.log(weights @ by_site).sum(), abs=0.1)


def test_parts_without_a_common_term_get_a_warning():
    options = {"family": GAMMA, "fields": {"presence": []}, **OPTIONS}
    with pytest.warns(UserWarning, match="same field, areas or groups as they have.$"):
        model = smg.hurdle("y ~ x", catches(), correlated=True, **options)
    results = model.fit(method="laplace")
    assert results.correlations().empty
    assert "correlation," not in str(results.summary())


@pytest.mark.long
def test_the_correlation_has_a_profile():
    found = fitted().profile("corr_presence_positive").conf_int()
    expected = by_hand().profile("corr_positive_presence").conf_int()
    assert_allclose(found, expected, atol=5e-3)
