"""A hurdle model is the product of two ordinary fits."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FAMILIES, LINKS, XY, F, assert_same_fit, expecting, survey
from kinds import KINDS
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_glgm as smg

GAMMA = FAMILIES["gamma"]


def hauls(kind="gamma", n=160):
    rng, rows = np.random.default_rng(1), survey(kind, n, sigma2=0.5)
    rows = rows.assign(w=rng.normal(size=n), hours=rng.uniform(1, 3, n))
    chance = special.expit(0.5 + rows.w + 2 * np.sin(5 * rows.east))
    return rows.assign(y=rows.y * (rng.random(n) < chance))


@cache
def fitted(kind="gamma", method="ep"):
    options = {"coords": XY, "family": FAMILIES[kind], "exposure": "hours"}
    return smg.hurdle("y ~ x", hauls(kind), presence_formula="~ w", **options).fit(
        method=method
    )


def test_the_parts_are_ordinary_fits():
    rows, results = hauls(), fitted()
    presence = smf.glgm("I(1 * (y > 0)) ~ w", rows, coords=XY, family=F.Binomial())
    positive = smf.glgm(
        "y ~ x", rows[rows.y > 0], coords=XY, family=GAMMA, exposure="hours"
    )
    presence, positive = presence.fit(method="ep"), positive.fit(method="ep")
    assert_same_fit(results.presence, presence)
    assert_same_fit(results.positive, positive)
    assert results.llf == pytest.approx(presence.llf + positive.llf)
    assert results.aic == pytest.approx(presence.aic + positive.aic)
    product = presence.predict(rows) * positive.predict(rows)
    for found in (results.fittedvalues, results.predict(), results.predict(rows)):
        assert_allclose(found, product, rtol=5e-3)
    with pytest.raises(AttributeError, match=r"\.presence or on \.positive"):
        results.random_effects  # noqa: B018


@pytest.mark.parametrize(
    ("kind", "method"), [("gamma", "mcml"), ("negative_binomial", "ep")]
)
@pytest.mark.long
def test_predictions_against_the_product_of_draws(kind, method):
    results, new, rng = fitted(kind, method), hauls(kind, 5), np.random.default_rng(0)
    prediction = results.get_prediction(new)
    chance = results.presence.get_prediction(new).sample(40_000, rng=1)
    eta = results.positive.get_prediction(new, which="linear").sample(40_000, rng=2)
    values = results.positive.variance_params.estimate
    if kind == "gamma":
        mean = np.exp(eta)
        amounts = rng.gamma(1 / values["scale"], values["scale"] * mean)
    else:
        law = stats.nbinom(1 / values["alpha"], 1 / (1 + values["alpha"] * np.exp(eta)))
        mean, amounts = (
            law.mean() / law.sf(0),
            law.isf(rng.random(eta.shape) * law.sf(0)),
        )
    product, observed = chance * mean, amounts * (rng.random(eta.shape) < chance)
    assert_allclose(prediction.predicted_mean, product.mean(axis=0), rtol=0.02)
    assert_allclose(prediction.se_mean, product.std(axis=0), rtol=0.05)
    for limit, share in zip(prediction.conf_int().T, (0.025, 0.975), strict=True):
        assert_allclose(np.mean(product < limit, axis=0), share, atol=0.005)
    assert_allclose(prediction.exceedance(3), np.mean(product > 3, axis=0), atol=0.015)
    assert_allclose(
        prediction.exceedance(3, obs=True), np.mean(observed > 3, axis=0), atol=0.015
    )
    upper = prediction.conf_int(obs=True)[:, 1]
    assert (np.mean(observed > upper, axis=0) < 0.03).all()
    assert (np.mean(observed >= upper, axis=0) > 0.02).all()
    total = prediction.aggregate(statistic="total", size=20_000).iloc[0]
    expected = np.quantile(product.sum(axis=1), [0.025, 0.975])
    assert_allclose(total[["mean_ci_lower", "mean_ci_upper"]], expected, rtol=0.04)


@pytest.mark.parametrize("kind", ["gamma", "poisson"])
@pytest.mark.long
def test_the_whole_response_is_diagnosed(kind):
    results, rows = fitted(kind), hauls(kind)
    assert all(k in str(results.summary()) for k in ("presence", "positive", "Giorgi"))
    assert "Hurdle" in repr(results)
    assert 0 < results.partial_r2("w", distance="deviance") < 1
    assert (
        0
        < results.zhang_r2(distance="deviance")
        < results.glgm_r2(distance="deviance")
        < 1
    )
    table = results.diagnostics()
    assert np.isfinite(table.select_dtypes(float)).all(axis=None)
    assert stats.kstest(table.resid_quantile, "norm").pvalue > 0.05
    for conditional in (True, False):
        draws = results.simulate(200, conditional=conditional)
        assert np.mean(draws == 0) == pytest.approx(np.mean(rows.y == 0), abs=0.06)
    assert np.isfinite(results.cross_validate(2).scores).all()
    grid = smg.make_grid(rows, 0.2, coords=XY).assign(x=0, w=0, hours=1)
    assert len(results.get_prediction(grid).plot().axes) >= 2
    drawn = results.plot_residuals("x").axes[0].collections[0].get_offsets()
    assert_allclose(drawn, np.c_[rows.x, table.resid_quantile])
    plt.close("all")
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.predict(grid), results.predict(grid), rtol=1e-6)
    assert_allclose(
        loaded.diagnostics().resid_quantile, table.resid_quantile, atol=1e-5
    )


@expecting("little or no spatial signal", "below the spacing")
@pytest.mark.long
def test_a_row_that_one_part_lacks_is_dropped_from_both():
    rows = hauls(n=60)
    rows.loc[[0, 1], "x"], rows.loc[[2, 3], "w"] = np.nan, np.nan
    a, b = (
        smg.hurdle("y ~ x", d, presence_formula="~ w", coords=XY, family=GAMMA).fit(
            method="laplace"
        )
        for d in (rows, rows[4:])
    )
    assert a.nobs == 56 and a.llf == pytest.approx(b.llf)
    assert list(rows.columns) == list(hauls(n=60).columns)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (lambda d: d.y + 1, {}, r"no zeros.*smf\.glgm"),
        (lambda d: d.y - 1, {}, "negative"),
        (0.0, {}, "zero in every row"),
        (lambda d: d.y, {"family": F.Gaussian()}, "Gamma with the log link"),
        (lambda d: d.y, {"infl_formula": "~ 1"}, "presence_formula"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        smg.hurdle(
            "y ~ x",
            hauls(n=30).assign(y=y),
            **{"coords": XY, "family": GAMMA, **options},
        )


@pytest.mark.filterwarnings("error:These rows have an exposure")
def test_a_hurdle_of_counts_has_no_rate():
    with pytest.warns(ValueWarning, match="not in proportion to its exposure"):
        fitted("poisson").predict(hauls(), exposure=0.01)
    assert_allclose(
        fitted().predict(exposure=0.01) * hauls().hours, fitted().predict() / 100
    )


def catches(is_empty):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"year": np.repeat([2001, 2002, 2003], 60), "depth": rng.normal(size=180)}
    )
    rows["boat"] = np.arange(180) % 10
    boats = rng.normal(size=10)[rows.boat]
    is_caught = (rng.random(180) < special.expit(0.5 + 2 * boats)) & ~rows.eval(
        is_empty
    )
    return rows.assign(y=rng.gamma(4, np.exp(boats)) * is_caught)


GAMMA = F.Gamma(sm.families.links.Log())


@pytest.mark.filterwarnings("ignore:.*The prior decides")
def test_a_category_without_positive_values_is_named_and_the_advice_works():
    rows = catches("year == 2002")
    with pytest.raises(ValueError, match=r"where C\(year\) is 2002.*\(1 \| year\)"):
        smg.hurdle("y ~ C(year) + (1 | boat)", rows, family=GAMMA).fit()
    results = smg.hurdle("y ~ (1 | year) + (1 | boat)", rows, family=GAMMA)
    means = (
        results.fit(method="ep", prior="weak").fittedvalues.groupby(rows.year).mean()
    )
    observed = rows.groupby("year").y
    assert (np.abs(means - observed.mean()) < 2 * observed.sem().max()).all()
    assert means[2002] < 0.1 * means[2001]


def test_a_spline_of_the_positive_part_reaches_the_zeros():
    rows = catches("depth > 1.3")
    options = {"family": GAMMA, "presence_formula": "~ depth + (1 | boat)"}
    results = smg.hurdle("y ~ bs(depth, df=4) + (1 | boat)", rows, **options).fit()
    basis = patsy.dmatrix("bs(depth, df=4)", rows)
    assert_allclose(results.positive.model.exog, basis[rows.y > 0])
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.predict(rows), results.fittedvalues)
    assert "Hurdle" in str(loaded.summary())
    with pytest.raises(ValueError, match=r"at the rows that are zero.*row by row"):
        smg.hurdle("y ~ depth.rank() + (1 | boat)", rows, **options).fit()


def test_without_latent_effects_the_prediction_is_the_product_by_hand():
    results = smg.hurdle(
        "y ~ depth + (1 | boat)", catches("year == 0"), family=GAMMA
    ).fit()
    design = np.array([[1, -2.0], [1, 0], [1, 2]])
    expected = special.expit(design @ results.presence.fe_params)
    expected *= np.exp(design @ results.positive.fe_params)
    assert_allclose(results.predict({"depth": design[:, 1]}, groups=False), expected)


@pytest.mark.long
def test_hurdles_are_compared_part_by_part():
    rows = catches("year == 0")
    small, large, other = (
        smg.hurdle(f"y ~ {terms} + (1 | boat)", rows, family=GAMMA).fit(method=method)
        for terms, method in (("1", "ep"), ("depth", "ep"), ("year", "laplace"))
    )
    row = smg.compare(small, large).iloc[1]
    parts = [
        smg.compare(getattr(small, name), getattr(large, name)).lr_stat.iloc[1]
        for name in ("presence", "positive")
    ]
    assert row.lr_df == 2 and row.lr_stat == pytest.approx(sum(parts))
    # Nineteen data sets give a p-value with a standard error of 0.11 at most.
    simulated = smg.compare(small, large, bootstrap=19).pvalue.iloc[1]
    assert simulated == pytest.approx(row.pvalue, abs=0.35)
    notes = " ".join(smg.compare(large, other).attrs["notes"])
    assert "neither is known to be nested" in notes and "fits are mixed" in notes


@pytest.mark.long
def test_the_monte_carlo_error_of_the_r2_is_its_spread_over_seeds():
    model = smg.hurdle("y ~ x", hauls(), coords=XY, family=GAMMA, fixed={"phi": 0.15})
    tables = [model.fit(rng=seed).r2_table(distance="deviance") for seed in range(24)]
    values, errors = np.array([table.loc["glgm_r2"] for table in tables]).T
    assert 0.6 < errors.mean() / values.std(ddof=1) < 1.8


def test_an_array_of_trials_is_refused_by_name():
    data = hauls("gamma")
    with pytest.raises(ValueError, match="takes no trials"):
        fitted().get_prediction(data, trials=np.full(len(data), 3))


@pytest.mark.parametrize("by_name", [True, False])
def test_dates_serve_as_the_days_that_they_stand_for(by_name):
    data = KINDS["gamma hurdle"].data()
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.t, unit="D")
    fixed = {"sigma2": 0.5, "phi": 0.2, "psi": 2.0}
    options = {"coords": XY, "family": F.Gamma(LINKS.Log()), "fixed": fixed}
    dated, numbered = (
        smg.hurdle("y ~ x", data, fields=[smg.Field(time=time)], **options).fit(
            method="laplace"
        )
        for time in ("date" if by_name else data.date.to_numpy(), "t")
    )
    assert_allclose(dated.fittedvalues, numbered.fittedvalues, rtol=1e-6)
    assert_allclose(dated.predict(), numbered.predict(), rtol=1e-6)


@expecting("several of them for 'x'")
def test_a_column_with_other_values_in_each_part_has_a_marginal_effect_in_each():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    rows = pd.DataFrame(
        {"x": x, "y": (x > rng.logistic(size=200)) * rng.gamma(2, np.exp(x))}
    )
    plain, centred = (
        smg.hurdle(formula, rows, family=F.Gamma(LINKS.Log())).fit().get_margeff()
        for formula in ("y ~ x", "y ~ center(x)")
    )
    assert list(centred.summary_frame().index) == ["center(x)", "positive: center(x)"]
    assert centred.margeff.sum() == pytest.approx(plain.margeff.item(), rel=1e-4)
