"""The diagnostics, refits and intervals of a hurdle's whole response."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, XY, assert_same_fit, expecting, exponential_covariance
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_glgm as smg
from statsmodels_glgm.fitted.spatial_folds import spatial_folds
from statsmodels_glgm.inference.settings import Stream

GAMMA = FAMILIES["gamma"]
FIELD = {"coords": XY, "fixed": {"phi": 0.2, "sigma2": 1.0, "scale": 0.25}}
HELD = {"fixed": {"var_boat": 0.5, "scale": 0.25}}


def catches(seed=0, n=120, field=0.0, boats=1.0):
    """Each part has its own field and its own boat effects, times these factors."""
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    root = np.linalg.cholesky(exponential_covariance(sites, sites, 1.0, 0.2))
    rows = pd.DataFrame(sites, columns=XY).assign(boat=np.arange(n) % 12)
    rows[["x", "w", "other"]] = rng.normal(size=(n, 3))
    first, second = (
        field * root @ rng.normal(size=n)
        + boats * np.sqrt(0.5) * rng.normal(size=12)[rows.boat]
        for _ in range(2)
    )
    is_caught = rng.random(n) < special.expit(0.5 + 0.8 * rows.x + first)
    return rows.assign(y=is_caught * rng.gamma(4, np.exp(0.5 * rows.x + second) / 4))


def fit(rows, terms="x + (1 | boat)", method="ep", **options):
    return smg.hurdle(f"y ~ {terms}", rows, family=GAMMA, **options).fit(method=method)


@cache
def by_boat():
    return fit(catches(), **HELD)


@pytest.mark.long
def test_exact_deletion_is_the_prediction_of_a_fit_without_the_row():
    rows = catches(n=24)
    found = fit(rows, **HELD).diagnostics(exact=True).resid_deletion
    for row in (rows.y.idxmin(), rows.y.idxmax()):
        predicted = fit(rows.drop(row), **HELD).predict(rows.loc[[row]]).item()
        assert rows.y[row] - found[row] == pytest.approx(predicted, rel=1e-3)


def test_influence_is_that_of_the_parts():
    results = by_boat()
    table = results.diagnostics()
    parts = results.presence.diagnostics(), results.positive.diagnostics()
    total = parts[0].add(parts[1], fill_value=0)
    assert_allclose(table.leverage, total.leverage.astype(float))
    assert_allclose(table.cooks_d, total.cooks_d.astype(float) / 2)
    assert table.high_leverage.equals(table.leverage > 2 * table.leverage.mean())


def test_the_errors_of_binned_residuals_against_two_glms():
    """With negligible effects, the parts' variances add up, less what estimation removes."""
    rows = catches(boats=0.0)
    results = fit(rows, fixed={"var_boat": 1e-8, "scale": 0.25})
    design = np.c_[np.ones(len(rows)), rows.x]
    p = special.expit(design @ results.presence.fe_params)
    m = np.exp(design @ results.positive.fe_params)
    in_bin = pd.get_dummies(pd.qcut(rows.other, 4)).to_numpy(float)
    variance = 0.0
    # A part's residual is `multiple` times a score, whose variance is `weight`.
    for weight, multiple in ((p * (1 - p), m), (4.0 * (rows.y > 0).to_numpy(), m / 4)):
        root = np.sqrt(weight)[:, None]
        contrasts = root * multiple[:, None] * in_bin
        variance += np.linalg.lstsq(root * design, contrasts, rcond=None)[1]
    table = results.grouped_residuals("other", 4)
    assert_allclose(table.fitted, (p * m) @ in_bin / 30, rtol=1e-4)
    # The positive part's weights are the observed information, and these the expected.
    assert_allclose(table.std_err, np.sqrt(variance) / 30, rtol=0.03)


@pytest.mark.long
def test_the_errors_of_binned_residuals_are_their_spread_over_surveys():
    """There are 240 values of z, whose deviation has a standard error of 0.05."""
    z = []
    for seed in range(40):
        rows = catches(seed)
        table = fit(rows, **HELD).grouped_residuals("other", 6)
        assert_allclose(
            table.observed, rows.y.groupby(pd.qcut(rows.other, 6).cat.codes).mean()
        )
        z += list(table.residual / table.std_err)
    assert np.mean(z) == pytest.approx(0, abs=0.2)
    assert np.std(z) == pytest.approx(1, abs=0.15)


def test_binned_residuals_find_a_covariate_that_was_left_out():
    table = fit(catches(n=240), "(1 | boat)", **HELD).grouped_residuals("x", 3)
    assert table.z.iloc[0] < -2 and table.z.iloc[-1] > 2


def test_default_bins_follow_the_covariates_and_not_the_groups():
    rows, results = catches(), by_boat()
    design = np.c_[np.ones(len(rows)), rows.x]
    by_hand = special.expit(design @ results.presence.fe_params)
    by_hand *= np.exp(design @ results.positive.fe_params)
    assert_allclose(results.grouped_residuals(bins=120).index, np.sort(by_hand))


def test_default_bins_take_the_fields_from_other_places():
    """They are near a refit to those places, which also moves the coefficients."""
    rows = catches(field=1.0, boats=0.0)
    whole = fit(rows, "x", **FIELD)
    structure = whole._fit.presence.structure
    is_in_fold = spatial_folds(structure)[structure.row_unit] == 0
    others = fit(rows[~is_in_fold], "x", **FIELD)
    eta = [
        part.predict(rows[is_in_fold], which="linear")
        for part in (others.presence, others.positive)
    ]
    expected = np.log(special.expit(eta[0])) + eta[1]
    found = np.log(whole._fit.mean_for_binning()[is_in_fold])
    own = np.log(whole.fittedvalues[is_in_fold])
    assert np.std(found - expected) < 0.2 * np.std(own - expected)


def test_the_share_of_zeros_is_that_of_simulations():
    results = by_boat()
    found = results.zero_test()
    assert found.observed == pytest.approx(np.mean(catches().y == 0))
    simulated = np.mean(results.simulate(500, conditional=True).to_numpy() == 0)
    assert found.expected == pytest.approx(simulated, abs=0.01)
    assert "presence part is fitted to these zeros" in found.attrs["notes"][0]


def test_the_variogram_finds_a_missing_field():
    rows = catches(n=240, field=1.0)
    assert smg.variogram(fit(rows, **HELD), XY, simulations=199).pvalue <= 0.01
    with pytest.raises(ValueError, match="scale='link' needs one link"):
        smg.variogram(by_boat(), XY, scale="link")


@pytest.mark.long
def test_the_variogram_of_a_true_model_holds_its_level():
    pvalues = [
        smg.variogram(fit(catches(seed), **HELD), XY, simulations=199).pvalue
        for seed in range(200)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_plots_show_the_whole_response():
    rows, results = catches(), by_boat()
    table = results.diagnostics()

    def points(figure):
        return figure.axes[0].collections[0].get_offsets()

    assert_allclose(points(results.plot_diagnostics())[:, 1], table.resid_quantile)
    drawn = points(results.plot_residuals("x", kind="deletion"))
    assert_allclose(drawn, np.c_[rows.x, table.resid_deletion])
    colours = results.plot_observed_map(XY).axes[0].collections[0].get_array()
    assert_allclose(np.sort(colours), np.sort(rows.y))
    # Rounding makes rows share locations, whose residuals are pooled.
    pooled = results.plot_residual_map(rows[XY].round(1)).axes[0].collections[0]
    assert np.std(pooled.get_array()) == pytest.approx(1, abs=0.25)
    with pytest.raises(ValueError, match="kind must be"):
        results.plot_residuals(kind="std_deviance")
    plt.close("all")


def test_anova_drops_a_term_from_both_parts():
    rows = catches()
    presence = {"presence_formula": "~ x + w + (1 | boat)"}
    full = fit(rows, **presence, **HELD)
    without_x = fit(rows, "(1 | boat)", presence_formula="~ w + (1 | boat)", **HELD)
    table = full.anova("drop")
    assert table.df.to_dict() == {"x": 2, "w": 1}
    ratios = [2 * (full.llf - small.llf) for small in (without_x, by_boat())]
    assert_allclose(table.chi2, ratios, atol=1e-4)
    assert_allclose(table.pvalue, stats.chi2.sf(ratios, [2, 1]), rtol=1e-3)
    by_reml = full.model.fit(method="ep", reml=True)
    assert_allclose(by_reml.anova("drop").chi2, ratios, atol=1e-4)


@expecting("barely identified by a single 0/1 row")
def test_a_bootstrap_refit_is_the_users_fit_of_the_same_data():
    """Two boats have no catch at first, and so are new levels of the positive part."""
    rows = catches(field=1.0)
    options = {
        "coords": XY,
        "nugget": True,
        "fixed": {"phi": 0.2, "sigma2": 1.0, "tau2": 0.1, "scale": 0.25},
    }
    first = fit(rows.assign(y=rows.y * (rows.boat > 1)), **options)
    refit, direct = first._fit.with_response(rows.y.to_numpy()), fit(rows, **options)
    assert refit.likelihood.value == pytest.approx(direct.llf, abs=1e-4)
    assert_allclose(refit.mu, direct.fittedvalues, rtol=2e-3)


def test_the_bootstrap_of_r2_is_of_fits_to_simulated_responses():
    rows, results = catches(), by_boat()
    table = results.bootstrap_r2(2, alpha=1e-9, distance="deviance")
    seeds = results._generator(None, Stream.SIMULATE).integers(2**63, size=2)
    simulated = [
        results._fit.simulate(np.random.default_rng(k), 1)[:, 0] for k in seeds
    ]
    by_hand = [
        fit(rows.assign(y=y), **HELD).r2_table(distance="deviance").value
        for y in simulated
    ]
    assert_allclose(table[["lower", "upper"]].T, np.sort(by_hand, axis=0), atol=1e-4)


@pytest.mark.long
def test_the_bootstrap_of_r2_gives_its_spread_over_surveys():
    results = by_boat()
    table = results.bootstrap_r2(20, distance="deviance")
    assert_allclose(table.value, results.r2_table(distance="deviance").value)
    surveys = [
        fit(catches(seed), **HELD).glgm_r2(distance="deviance") for seed in range(20)
    ]
    # Two deviations, of 20 values each, have a ratio with a standard error of 0.23.
    ratio = table.std_err["glgm_r2"] / np.std(surveys, ddof=1)
    assert np.log(ratio) == pytest.approx(0, abs=0.7)


def test_drop_is_a_fit_to_the_other_rows():
    rows = catches()
    labels = [rows.y.idxmin(), rows.y.idxmax()]
    found, expected = by_boat().drop(labels), fit(rows.drop(labels), **HELD)
    assert_same_fit(found, expected)
    loaded = pickle.loads(pickle.dumps(found))
    assert_allclose(loaded.fittedvalues, expected.fittedvalues, rtol=1e-6)
    with pytest.raises(ValueError, match="needs both zeros and positive values"):
        by_boat().drop(rows.y == 0)


def test_remove_data_drops_other_columns_and_keeps_the_results():
    rows = catches().assign(skipper="a private name")
    results = fit(rows, presence_formula="~ w + (1 | boat)", **HELD)

    def figures(results):
        return np.r_[
            results.predict(),
            results.predict(rows),
            results.grouped_residuals("x").z,
            results.glgm_r2(distance="deviance"),
            results.aic,
        ]

    before = figures(results)
    assert b"a private name" in pickle.dumps(results)
    results.remove_data()
    saved = pickle.dumps(results)
    assert b"a private name" not in saved
    assert_allclose(figures(results), before)
    assert_allclose(figures(pickle.loads(saved)), before)


def test_drop_names_a_spline_that_would_not_reach_the_zeros():
    rows = catches(n=48)
    rows.loc[rows.y.idxmin(), "x"] = 4.0
    results = fit(
        rows, "bs(x, df=3) + (1 | boat)", presence_formula="~ (1 | boat)", **HELD
    )
    with pytest.raises(ValueError, match=r"Call smg\.hurdle on the remaining rows"):
        results.drop(rows.y.idxmax())
