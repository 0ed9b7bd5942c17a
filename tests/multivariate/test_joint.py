"""Joint models against a reference, dense algebra and importance sampling."""

import pickle

import numpy as np
import pandas as pd
import pytest
from areas import adjacency, area_covariance, borders_of
from coregionalised import (
    between_of,
    fields,
    importance_sample,
    pair,
    stacked_covariance,
)
from helpers import XY, F, dataset, expecting, long, reference
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import statsmodels_glgm as smg
from statsmodels_glgm._util.tuning import Tuning

# Surveys this small often leave a correlation, or a Gaussian error, at its boundary.
pytestmark = expecting(
    "flat, or at a boundary", "its boundary", "hardly determine scale"
)
GAUSSIAN = {"a": "a ~ x", "b": "b ~ 1"}
MIXED = {"p": "positive + negative ~ x", "c": "count ~ 1"}
FAMILIES = {"p": F.Binomial(), "c": F.Poisson()}
VECCHIA = {"approx": "vecchia", "neighbors": 70}


def test_jura_matches_the_reference_and_zinc_helps_to_predict_cadmium():
    soil, expected = dataset("jura"), reference("joint")["jura"]
    formulas = {"Cd": "np.log(Cd) ~ 1", "Zn": "np.log(Zn) ~ 1"}
    known, new = soil[soil.set == "fit"], soil[soil.set != "fit"]
    results = smg.joint(formulas, known, coords=["Xloc", "Yloc"]).fit()
    assert results.llf == pytest.approx(expected["llf"], abs=1e-3)
    between = between_of(results)
    found = results.params.to_dict()
    found["loading"] = between[0, 1] / between[0, 0]
    found["log_sigma2_Zn_own"] = np.log(
        between[1, 1] - between[0, 1] * found["loading"]
    )
    for name, value in expected["params"].items():
        assert found[name] == pytest.approx(value, abs=0.01 * expected["bse"][name])
        if name in results.bse:
            assert results.bse[name] == pytest.approx(expected["bse"][name], rel=0.01)
    predicted = results["Cd"].predict(new)
    assert_allclose(predicted[:5], expected["Cd_at_first5_validation"], atol=2e-4)
    with_zinc = soil.assign(Cd=soil.Cd.where(soil.set == "fit"))
    helped = (
        smg.joint(formulas, with_zinc, coords=["Xloc", "Yloc"]).fit()["Cd"].predict(new)
    )
    errors = [np.mean((np.log(new.Cd) - each) ** 2) for each in (helped, predicted)]
    assert errors[0] < 0.7 * errors[1]


def apart(correlation=-0.7):
    """Each response is missing at some sites, and both are known at others."""
    rows = pair(correlation, 70)
    return rows.assign(
        a=rows.a.where(rows.index < 50), b=rows.b.where(rows.index >= 15)
    )


class Dense:
    """The Gaussian model of the responses a and b, at the estimates of `results`."""

    def __init__(self, results, rows):
        self.tables = [rows.dropna(subset=name) for name in "ab"]
        self.places = [table[XY].to_numpy() for table in self.tables]
        self.between = between_of(results)
        self.phi = results.variance_params.estimate["phi"]
        noise = np.repeat(
            [results[k].scale for k in "ab"], [len(t) for t in self.tables]
        )
        self.covariance = self.prior(self.places, self.places) + np.diag(noise)
        self.coef = results.params.to_numpy()[:3]
        self.design = self.design_at(self.tables)
        self.y = np.r_[self.tables[0].a, self.tables[1].b]
        self.residuals = self.y - self.design @ self.coef

    def prior(self, first, second):
        return stacked_covariance(first, second, self.between, self.phi)

    @staticmethod
    def design_at(tables):
        a, b = tables
        return linalg.block_diag(np.c_[np.ones(len(a)), a.x], np.ones((len(b), 1)))

    def kriging(self, new):
        places = [new[XY].to_numpy()] * 2
        cross = self.prior(places, self.places)
        weights = np.linalg.solve(self.covariance, cross.T).T
        mean = self.design_at([new, new]) @ self.coef + weights @ self.residuals
        return mean, self.prior(places, places) - weights @ cross.T


@pytest.mark.parametrize(
    "options", [{}, VECCHIA, {"factors": 1}, {"factors": 1, **VECCHIA}], ids=str
)
def test_cokriging_equals_dense_algebra(options):
    rows, new = apart(), pair(0, 4, seed=1)
    results = smg.joint(GAUSSIAN, rows, coords=XY, **options).fit()
    dense = Dense(results, rows)
    density = stats.multivariate_normal(cov=dense.covariance).logpdf(dense.residuals)
    assert results.llf == pytest.approx(density, abs=1e-4)
    assert results.correlations().estimate.item() < -0.5
    mean, covariance = dense.kriging(new)
    sd = np.sqrt(covariance.diagonal())
    prediction = results.get_prediction(new)
    assert_allclose(results.predict(new).T.to_numpy().ravel(), mean, atol=1e-5)
    assert_allclose(
        np.r_[prediction["a"].se_mean, prediction["b"].se_mean], sd, rtol=1e-4
    )
    draws = np.hstack(list(prediction.sample(20_000).values()))
    assert_allclose(np.corrcoef(draws.T), covariance / np.outer(sd, sd), atol=0.03)
    assert_allclose(draws.std(axis=0), sd, rtol=0.03)
    chances = prediction.exceedance({"a": 0.2, "b": 1.1}, below="b")
    for i, chance in enumerate(chances):
        signed = covariance[np.ix_([i, i + 4], [i, i + 4])] * [[1, -1], [-1, 1]]
        normal = stats.multivariate_normal(cov=signed, allow_singular=True)
        assert chance == pytest.approx(
            normal.cdf([mean[i] - 0.2, 1.1 - mean[i + 4]]), abs=2e-3
        )


@pytest.mark.parametrize("options", [{}, {"factors": 1}], ids=str)
def test_the_sparse_solver_finds_the_dense_one_s_maximum_and_errors(options):
    dense, sparse = (
        smg.joint(MIXED, pair(-0.6), family=FAMILIES, coords=XY, **options, **more).fit(
            method="laplace"
        )
        for more in ({}, VECCHIA)
    )
    assert "sparse" in sparse["p"].fit_history["route"]["solver"]
    assert_allclose(sparse.params, dense.params, atol=1e-3)
    assert_allclose(sparse.bse, dense.bse, rtol=2e-3)


def test_leaving_out_one_response_or_all_equals_dense_algebra():
    rows = apart()
    results = smg.joint(GAUSSIAN, rows, coords=XY).fit()
    dense = Dense(results, rows)
    site = np.concatenate([table.index for table in dense.tables])
    for leave_out in ("response", "all"):
        found = results.loo("a", leave_out).predictions.predicted
        for row in (3, 20, 40):
            is_kept = site != row if leave_out == "all" else np.arange(len(site)) != row
            inverse = np.linalg.inv(dense.covariance[np.ix_(is_kept, is_kept)])
            design, y = dense.design[is_kept], dense.y[is_kept]
            coef = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y)
            expected = dense.design[row] @ coef
            expected += dense.covariance[row, is_kept] @ inverse @ (y - design @ coef)
            assert found[row] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["random", "block"])
@pytest.mark.long
def test_folds_that_leave_out_all_equal_a_refit_without_those_sites(kind):
    rows = pair(0.7)
    results = smg.joint(GAUSSIAN, rows, coords=XY).fit()
    table = results.cross_validate("b", 4, kind, leave_out="all").predictions
    is_out = table.fold == 1
    refit = smg.joint(GAUSSIAN, rows[~is_out], coords=XY).fit()
    assert_allclose(
        table.predicted[is_out], refit["b"].predict(rows[is_out]), atol=1e-3
    )


def test_a_binomial_and_a_poisson_response_match_importance_sampling():
    rows = pair(-0.7, 14, seed=2, trials=8)
    fixed = {"phi": 0.2, "sigma2": 1.0, "corr_c_p": -0.7}
    model = smg.joint(MIXED, rows, family=FAMILIES, coords=XY, fixed=fixed)
    places, n = [rows[XY].to_numpy()] * 2, len(rows)

    def sample(params, size):
        a, slope, b = params
        covariance = stacked_covariance(places, places, [[1, -0.7], [-0.7, 1]], 0.2)

        def means(f):
            return special.expit(a + slope * rows.x.to_numpy() + f[..., :n]), np.exp(
                b + f[..., n:]
            )

        def loglik(f):
            p, rate = means(f)
            of_counts = stats.poisson.logpmf(rows["count"].to_numpy(), rate)
            return (stats.binom.logpmf(rows.positive.to_numpy(), 8, p) + of_counts).sum(
                axis=-1
            )

        def derivatives(f):
            p, rate = means(f)
            return np.r_[rows.positive - 8 * p, rows["count"] - rate], np.r_[
                8 * p * (1 - p), rate
            ]

        draws, log_weights, laplace = importance_sample(
            loglik, derivatives, covariance, np.random.default_rng(0), size
        )
        return (
            special.logsumexp(log_weights) - np.log(size),
            laplace,
            means(draws),
            log_weights,
        )

    by_laplace = model.fit(method="laplace")
    best = optimize.minimize(lambda x: -sample(x, 2)[1], by_laplace.params + 0.1)
    assert_allclose(by_laplace.params, best.x, atol=2e-3)
    assert by_laplace.llf == pytest.approx(-best.fun, abs=1e-5)
    results = model.fit()
    params, size = results.params.to_numpy(), 30_000
    llf, _, (p, rate), log_weights = sample(params, size)
    assert results.llf == pytest.approx(llf, abs=0.03)
    steps = 0.1 * np.diag(results.bse)
    slopes = [
        (sample(params + h, size)[0] - sample(params - h, size)[0]) / 0.2 for h in steps
    ]
    assert np.abs(slopes).max() < 0.06
    weights = special.softmax(log_weights)
    assert_allclose(results["p"].fittedvalues, weights @ p, atol=0.005)
    assert_allclose(results["c"].fittedvalues, weights @ rate, rtol=0.02)
    chances = results.get_prediction(rows).exceedance({"p": 0.45, "c": 2.5})
    assert_allclose(chances, weights @ ((p > 0.45) & (rate > 2.5)), atol=0.015)


def triple():
    rng = np.random.default_rng(3)
    rows = pair(0, 70)
    between = [[1, 0.6, -0.5], [0.6, 1, 0.1], [-0.5, 0.1, 1]]
    u, v, w = fields(rows[XY].to_numpy(), between, 0.2, rng).T
    noise = rng.normal(0, 0.4, (2, len(rows)))
    return rows.assign(a=u + noise[0], b=v + noise[1], c=rng.poisson(np.exp(1.5 + w)))


@expecting("The prior decides")
@pytest.mark.parametrize(
    "fit",
    [
        {"method": "laplace"},
        long({"method": "ep", "reml": True}),
        long({"method": "laplace", "prior": "weak"}),
        long({}),
    ],
    ids=str,
)
def test_the_fit_does_not_depend_on_the_order_or_the_units(fit):
    rows, family = triple(), {"c": F.Poisson()}
    first = smg.joint(["a ~ 1", "b ~ 1", "c ~ 1"], rows, family=family, coords=XY).fit(
        **fit
    )
    scaled = rows.assign(a=1e6 * rows.a + 3e6, b=1e-5 * rows.b)
    second = smg.joint(
        ["c ~ 1", "b ~ 1", "a ~ 1"], scaled, family=family, coords=XY
    ).fit(**fit)
    tolerance = 0.02 if "prior" in fit or not fit else 2e-3
    assert_allclose(second.correlations(), first.correlations(), atol=tolerance)
    new = pair(0, 3, seed=1)
    for name, shift, unit in (("a", 3e6, 1e6), ("b", 0, 1e-5), ("c", 0, 1)):
        one, other = (each[name].get_prediction(new) for each in (first, second))
        assert_allclose(
            (other.predicted_mean - shift) / unit,
            one.predicted_mean,
            atol=5 * tolerance,
            rtol=tolerance,
        )
        # But for Laplace's, a standard deviation is from draws.
        noise = 0.004 if fit.get("method") == "laplace" else 0.02
        assert_allclose(other.se_mean / unit, one.se_mean, rtol=noise)
    draws = second.get_prediction(new).sample(3000)
    assert_allclose(
        draws["b"].std(axis=0), second["b"].get_prediction(new).se_mean, rtol=0.08
    )


def test_the_maximum_does_not_depend_on_the_names_that_order_the_parameters():
    rows = triple().eval("c = log(c + 0.5)")
    first, second = (
        smg.joint(
            dict(zip(names, ["a ~ 1", "b ~ 1", "c ~ 1"], strict=True)), rows, coords=XY
        ).fit()
        for names in ("abc", "zxy")
    )
    # In the order of names, the pairs are (b, c), (b, a) and (c, a).
    assert_allclose(
        first.correlations().iloc[[2, 0, 1]], second.correlations(), atol=1e-3
    )


def test_independent_responses_with_a_known_range_are_their_separate_fits():
    rows, options = pair(-0.7), {"coords": XY, "fixed": {"phi": 0.2}}
    independent, correlated = (
        smg.joint(MIXED, rows, family=FAMILIES, correlated=flag, **options).fit(
            method="ep"
        )
        for flag in (False, True)
    )
    alone = {
        k: smg.glgm(MIXED[k], rows, family=FAMILIES[k], **options).fit(method="ep")
        for k in MIXED
    }
    assert independent.llf == pytest.approx(
        sum(each.llf for each in alone.values()), abs=1e-3
    )
    assert independent.llnull == pytest.approx(
        sum(each.llnull for each in alone.values())
    )
    for name, expected in alone.items():
        own = independent[name]
        assert_allclose(own.conf_int(), expected.conf_int(), atol=3e-3)
        assert_allclose(
            own.diagnostics().astype(float),
            expected.diagnostics().astype(float),
            atol=5e-3,
        )
        assert_allclose(own.glgm_r2(), expected.glgm_r2(), atol=1e-3)
    test = smg.compare(independent, correlated).iloc[1]
    statistic = 2 * (correlated.llf - independent.llf)
    assert (
        test.pvalue == pytest.approx(stats.chi2.sf(statistic, 1)) and test.pvalue < 0.01
    )
    beside = smg.compare(alone["c"], correlated["c"])
    assert (
        beside.aic.isna().tolist() == [False, True] and beside.score_diff.iloc[1] == 0
    )


@pytest.mark.long
def test_a_correlated_nugget_is_the_error_of_gaussian_responses():
    rng, rows = np.random.default_rng(0), pair(0.5, 80)
    errors = rng.multivariate_normal([0, 0], [[0.3, -0.2], [-0.2, 0.3]], len(rows))
    rows = rows.assign(a=rows.u + errors[:, 0], b=rows.v + errors[:, 1])
    results = smg.joint(GAUSSIAN, rows, coords=XY, nugget=True, correlated=True).fit()
    dense, values = Dense(results, rows), results.variance_params.estimate
    sds, r = np.sqrt([values.tau2_a, values.tau2_b]), values.corr_nugget_a_b
    nugget = np.kron(np.outer(sds, sds) * [[1, r], [r, 1]], np.eye(len(rows)))
    normal = stats.multivariate_normal(cov=dense.covariance + nugget)
    assert results.llf == pytest.approx(normal.logpdf(dense.residuals), abs=1e-4)
    assert r < -0.3 < 0 < values.corr_a_b
    assert "whole error of a, b" in " ".join(str(results.summary()).split())


def test_a_group_that_one_response_lacks_is_predicted_from_the_other():
    rng = np.random.default_rng(0)
    effects = rng.multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], 30).repeat(
        4, axis=0
    )
    rows = pd.DataFrame(effects + rng.normal(0, 0.5, effects.shape), columns=["a", "b"])
    rows["g"] = np.repeat([f"g{k:02}" for k in range(30)], 4)
    tables = {"a": rows[8:], "b": rows[:-8]}
    results = smg.joint(["a ~ (1 | g)", "b ~ (1 | g)"], tables).fit()
    values = results.variance_params.estimate
    covariance = values.corr_g_a_b * np.sqrt(values.var_g_a * values.var_g_b)
    gap = rows.b[:4].mean() - results.params["b:Intercept"]
    expected = results.params["a:Intercept"] + covariance * gap / (
        values.var_g_b + values.scale_b / 4
    )
    predicted = results["a"].predict(pd.DataFrame({"g": ["g00", "new"]}))
    assert_allclose(predicted, [expected, results.params["a:Intercept"]], atol=1e-6)
    assert results["a"].random_effects["g"].index[0] == "g02"


@pytest.mark.parametrize(("kind", "factors"), [("bym2", None), ("leroux", 1)])
def test_shared_areal_terms_equal_dense_algebra(kind, factors):
    rng, borders = np.random.default_rng(0), adjacency((6, 5))
    of_areas = area_covariance(kind, borders, 1.0, 0.6)
    truth = np.kron([[1, -0.7], [-0.7, 1]], of_areas)
    effects = rng.multivariate_normal(np.zeros(60), truth, method="eigh").reshape(2, 30)
    rows = pd.DataFrame({"area": np.arange(30).repeat(2)})
    rows[["a", "b"]] = effects.T[rows.area] + rng.normal(0, 0.4, (60, 2))
    areal = smg.Areal("area", borders_of(borders), kind=kind)
    fixed = {"mixing_area": 0.6}
    results = smg.joint(
        ["a ~ 1", "b ~ 1"], rows, fields=[areal], factors=factors, fixed=fixed
    ).fit()
    sds = np.sqrt([results[k].variance_params.estimate["var_area"] for k in "ab"])
    r = results.correlations().estimate.item()
    prior = np.kron(
        np.outer(sds, sds) * [[1, r], [r, 1]], of_areas[np.ix_(rows.area, rows.area)]
    )
    covariance = prior + np.diag(np.repeat([results[k].scale for k in "ab"], 60))
    residuals = np.r_[rows.a, rows.b] - results.params.to_numpy()[:2].repeat(60)
    assert results.llf == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(residuals), abs=1e-5
    )
    expected = (
        results.params.iloc[1] + (prior @ np.linalg.solve(covariance, residuals))[60:]
    )
    assert_allclose(results["b"].predict(rows), expected, atol=1e-6)


@pytest.mark.long
def test_responses_at_other_times_share_a_field_in_space_and_time():
    rows = pair(0.8, 90).assign(t=np.arange(90) % 3 + 2000.0)
    tables = {"a": rows[rows.t < 2002], "b": rows[rows.t > 2000]}
    field, fixed = smg.Field(time="t"), {"psi": 3.0}
    results = smg.joint(GAUSSIAN, tables, coords=XY, fields=[field], fixed=fixed).fit()
    dense = Dense(results, rows.assign(a=tables["a"].a, b=tables["b"].b))
    times = np.r_[tables["a"].t, tables["b"].t]
    lost = 1 - np.exp(-np.abs(times[:, None] - times) / 3)
    covariance = dense.covariance - lost * dense.prior(dense.places, dense.places)
    density = stats.multivariate_normal(cov=covariance).logpdf(dense.residuals)
    assert results.llf == pytest.approx(density, abs=1e-4)


def test_large_maps_are_drawn_with_the_right_correlation():
    rows, new = apart(), pair(0, 30, seed=1)
    model = smg.joint(GAUSSIAN, rows, coords=XY)._with_tuning(
        Tuning(most_exact_points=20)
    )
    results = model.fit()
    covariance = Dense(results, rows).kriging(new)[1]
    draws = np.hstack(list(results.get_prediction(new).sample(6000).values()))
    assert_allclose(np.cov(draws.T), covariance, atol=0.08 * covariance.max())


@pytest.mark.long
def test_the_cross_variogram_equals_a_direct_sum_and_sees_a_missing_correlation():
    rows = pair(-0.9, 80)
    results = smg.joint(["a ~ 1", "b ~ 1"], rows, coords=XY, correlated=False).fit()
    i, j = np.triu_indices(len(rows), 1)
    places, a, b = rows[XY].to_numpy(), rows.a.to_numpy(), rows.b.to_numpy()
    is_near = np.linalg.norm(places[i] - places[j], axis=1) <= 0.3
    found = results.cross_variogram("a", "b", bins=1, max_distance=0.3)
    row = found.summary_frame().iloc[0]
    assert row.pairs == is_near.sum()
    assert row.observed == pytest.approx(
        np.mean(((a[i] - a[j]) * (b[i] - b[j]))[is_near]) / 2
    )
    assert row.observed < row.lower < 0 < row.upper
    at_zero = results.cross_variogram("a", "b", "covariance").summary_frame().iloc[0]
    assert at_zero.observed == pytest.approx(np.cov(a, b, ddof=0)[0, 1])
    assert found.plot().axes[0].get_ylabel() == "cross-variogram of a and b"


def test_simulations_keep_the_correlation_of_the_responses():
    results = smg.joint(GAUSSIAN, pair(-0.8), coords=XY).fit()
    a, b = (
        each.sub(each.mean(axis=1), axis=0) for each in results.simulate(2000).values()
    )
    assert (a * b).mean(axis=None) == pytest.approx(between_of(results)[0, 1], rel=0.06)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_give_the_same_answers(remove_data):
    rows = apart().assign(g=np.arange(70) % 9)
    rows["a"] += rows.g % 2
    formulas = {"a": "a ~ x + (1 | g)", "b": "b ~ 1"}
    results = smg.joint(
        formulas, rows, coords=XY, factors=1, fixed={"b": {"scale": 0.3}}
    ).fit()
    expected, summary = results.predict(rows), str(results.summary()).split("\n")[8:]
    if remove_data:
        results["a"].remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.predict(rows), expected, rtol=1e-10)
    assert str(loaded.summary()).split("\n")[8:] == summary
    assert_allclose(pickle.loads(pickle.dumps(results["b"])).predict(rows), expected.b)


@pytest.mark.long
def test_the_profile_of_a_correlation_ends_where_refits_fall_by_the_quantile():
    rows = pair(0.7)
    results = smg.joint(GAUSSIAN, rows, coords=XY).fit()
    lower = np.ravel(results.profile("corr_a_b").conf_int())[0]
    held = smg.joint(GAUSSIAN, rows, coords=XY, fixed={"corr_a_b": lower}).fit()
    assert 2 * (results.llf - held.llf) == pytest.approx(
        stats.chi2.isf(0.05, 1), abs=0.02
    )


@pytest.mark.parametrize("options", [long({}), {"factors": 1}], ids=str)
def test_mcml_is_the_same_if_the_loadings_are_in_the_sparse_design(options):
    dense, sparse = (
        smg.joint(
            MIXED, pair(-0.6, 40, 2), family=FAMILIES, coords=XY, **options, **more
        ).fit()
        for more in ({}, VECCHIA)
    )
    assert (np.abs(sparse.params - dense.params) < 0.08 * dense.bse).all()
    assert sparse.llf == pytest.approx(dense.llf, abs=0.03)
