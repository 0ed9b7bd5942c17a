"""Leave-one-out validation, against closed forms, quadrature and real refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import XY, F, expecting, exponential_covariance
from kinds import KINDS, SMALL_SURVEY, fitted
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_glgm as smg
from statsmodels_glgm.prediction.validation import loo_scores, scoring_rules

WEAK_SIGNAL = expecting("little or no spatial signal")
FIELD = {"sigma2": 0.7, "phi": 0.2}


def kriged(y, design, covariance, cluster):
    """Universal kriging of each cluster from the others: means, sds and log densities."""
    mean, sd = np.empty((2, len(y)))
    joint = []
    for k in np.unique(cluster):
        out = cluster == k
        p = design.shape[1]
        system = np.block(
            [
                [covariance[~out][:, ~out], design[~out]],
                [design[~out].T, np.zeros((p, p))],
            ]
        )
        right = np.vstack([covariance[~out][:, out], design[out].T])
        weights = np.linalg.solve(system, right)
        mean[out] = y[~out] @ weights[:-p]
        error = covariance[out][:, out] - right.T @ weights
        sd[out] = np.sqrt(error.diagonal())
        joint.append(stats.multivariate_normal.logpdf(y[out], mean[out], error))
    return mean, sd, np.array(joint)


def assert_is_kriging(found, data, covariance, cluster):
    y = data.y.to_numpy()
    design = np.column_stack([np.ones(len(y)), data.x])
    mean, sd, joint = kriged(y, design, covariance, pd.factorize(cluster)[0])
    rows = found.predictions
    assert_allclose(rows.predicted, mean, atol=1e-6)
    assert_allclose(rows.log_score, -stats.norm.logpdf(y, mean, sd), atol=1e-5)
    assert_allclose(found.by_location().predictions.log_score, -joint, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"approx": "vecchia", "neighbors": 29}])
@pytest.mark.parametrize("groups", [False, True])
def test_gaussian_loo_is_universal_kriging(options, groups):
    data = KINDS["gaussian"].data().sample(100, random_state=0)
    places = data[XY].to_numpy()
    covariance = exponential_covariance(places, places, 0.7, 0.2) + 0.3 * np.eye(100)
    fixed = {**FIELD, "scale": 0.3}
    if (
        groups
    ):  # a location then has several units, some of which the pattern does not link
        options = {**options, "groups": "observer"}
        fixed["var_observer"] = 0.4
        covariance += 0.4 * np.equal.outer(*[data.observer.to_numpy()] * 2)
    results = smg.glgm("y ~ x", data, coords=XY, fixed=fixed, **options).fit()
    found = results.loo()
    assert found.predictions.index.equals(data.index)
    assert_is_kriging(found, data, covariance, data.site)


def test_kriging_without_noise_does_not_cancel():
    data = KINDS["gaussian"].data()[::4]
    places = data[XY].to_numpy()
    results = smg.glgm("y ~ x", data, coords=XY, fixed={**FIELD, "scale": 1e-7}).fit()
    covariance = exponential_covariance(places, places, 0.7, 0.2) + 1e-7 * np.eye(30)
    assert_is_kriging(results.loo(), data, covariance, data.site)


@pytest.mark.parametrize("by", [None, "observer"])
def test_a_mixed_model_is_kriged_too(by):
    data = KINDS["slopes"].data()
    fit = smf.mixedlm("y ~ x", data, groups="site", re_formula="~w").fit()
    design = np.column_stack([np.ones(len(data)), data.w])
    same = np.equal.outer(*[data.site.to_numpy()] * 2)
    covariance = same * (design @ fit.cov_re.to_numpy() @ design.T)
    covariance += fit.scale * np.eye(len(data))
    results = smg.extend(fit)._results
    found = results._loo(results._clusters(by and [by]))
    assert_is_kriging(found, data, covariance, data[by] if by else data.index)


@pytest.mark.long
def test_a_mixed_model_is_refitted_with_its_variance_components():
    data = KINDS["slopes"].data()
    data.loc[5, "y"] += 12

    def fit(rows):
        slopes = {"w": "0 + w"}
        model = smf.mixedlm(
            "y ~ x", rows, groups="site", re_formula="1", vc_formula=slopes
        )
        return model.fit(method="powell", ftol=1e-10)

    found = smg.extend(fit(data)).loo(refit=True).predictions
    refit = fit(data.drop(5))
    effects = refit.random_effects[data.site[5]].to_numpy()
    expected = refit.predict(data.loc[[5]])[5] + effects @ [1, data.w[5]]
    assert found.predicted[5] == pytest.approx(expected, abs=2e-3)
    assert found.log_score[5] > 50


def test_least_squares_gives_the_press_residuals():
    fit = smf.ols("y ~ x + w", KINDS["extended ols"].data()).fit()
    rows = smg.extend(fit).loo().predictions
    assert_allclose(rows.observed - rows.predicted, fit.get_influence().resid_press)
    standardised = fit.get_influence().resid_studentized_internal
    assert_allclose(rows.pit_upper, stats.norm.cdf(standardised))


@SMALL_SURVEY
@pytest.mark.quick_cases("poisson", "extended glm")
@pytest.mark.parametrize(
    "name",
    [name for name in KINDS if not {"pattern", "mixed"} & set(KINDS[name].traits)],
)
def test_loo_is_near_the_fits_that_a_user_makes_without_a_location(name):
    kind, results = KINDS[name], fitted(name)
    data = kind.data()
    rows = results._loo().predictions
    for label in (0, 44):
        out = rows.fold == rows.fold[label]
        at = kind.at(data[out])
        if name == "areal hurdle":
            # The coefficients' error raises an area's mean by a tenth, so compare it with
            # the very model that loo() stands for.
            parts = "presence", "positive"
            held = {part: getattr(results, part)._fit.values for part in parts}
            refit = kind.fitted(data[~out], fixed=held)
            expected = refit.get_prediction(**at, param_uncertainty=True).predicted_mean
            assert_allclose(rows.predicted[out], expected, rtol=0.02)
            continue
        expected = kind.fitted(data[~out]).predict(**at)
        # The variances are held, and a refit's mean ignores the coefficients' error.
        assert_allclose(rows.predicted[out], expected, rtol=0.07, atol=0.04)


@pytest.mark.quick_cases("poisson", "extended glm")
@pytest.mark.parametrize(
    "name", ["poisson", "zinb", "plain counts", "t", "beta", "tweedie", "extended glm"]
)
def test_the_quick_scores_agree_with_fine_quadrature(name):
    results = fitted(name)
    fit = results._fit
    forecast = fit.left_out_clusters(results._clusters()).forecast.marginal
    fine = scoring_rules.scores(forecast, fit.obs.y, np.random.default_rng(1))
    found = results.loo().predictions
    assert_allclose(found.log_score, fine[:, 0], atol=0.01)
    assert_allclose(found[["pit_lower", "pit_upper"]], fine[:, 2:], atol=0.003)
    assert found.crps.mean() == pytest.approx(fine[:, 1].mean(), rel=0.02)


def villages(seed, variance=1.5, count=60, each=12):
    rng = np.random.default_rng(seed)
    village = np.repeat(np.arange(count), each)
    effect = rng.normal(0, variance**0.5, count)[village]
    y = rng.binomial(1, special.expit(effect - 1))
    return pd.DataFrame({"village": village, "y": y})


@pytest.mark.long
def test_the_scores_of_a_village_are_those_of_its_number_of_cases():
    data = villages(0)
    options = {
        "family": F.Binomial(),
        "groups": "village",
        "fixed": {"var_village": 1.5},
    }
    results = smg.glgm("y ~ 1", data, **options).fit()
    fold = data.village % 2
    found = results.cross_validate(fold, coords=["village"]).by_location().predictions
    refit = smg.glgm("y ~ 1", data[fold == 1], **options).fit()
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    chance = special.expit(refit.params.iloc[0] + 1.5**0.5 * nodes)
    counts = np.arange(13)
    mass = stats.binom.pmf(counts[:, None], 12, chance) @ weights / weights.sum()
    found = found[found.fold == 0]
    cases = data.groupby("village").y.sum().to_numpy()[::2]
    assert_allclose(found.observed * found["size"], cases)
    expected = -np.log(mass[cases] / special.comb(12, cases))
    assert_allclose(found.log_score, expected, atol=0.02)
    # These allow for 3.5 standard errors of 2,000 draws.
    assert_allclose(found.pit_upper, mass.cumsum()[cases], atol=0.04)
    assert_allclose(found.pit_lower, (mass.cumsum() - mass)[cases], atol=0.04)
    crps = np.sum((mass.cumsum() - (counts >= cases[:, None])) ** 2, axis=1) / 12
    assert found.crps.mean() == pytest.approx(crps.mean(), rel=0.02)


@pytest.mark.long
def test_coverage_by_location_exposes_a_model_that_ignores_the_villages():
    data = villages(1, variance=3.0, each=40)
    plain = smg.glgm("y ~ 1", data, family=F.Binomial()).fit()
    mixed = smg.glgm("y ~ 1", data, family=F.Binomial(), groups="village").fit()
    wrong, right = (fit._loo(data.village.to_numpy()) for fit in (plain, mixed))
    assert wrong.scores.coverage == right.scores.coverage == 1
    assert wrong.by_location().scores.coverage < 0.6
    assert right.by_location().scores.coverage > 0.9


def test_frequency_weights_score_as_repeated_rows():
    data = KINDS["poisson"].data()
    repeated = data.loc[data.index.repeat(data.copies)].reset_index(drop=True)
    weighted = KINDS["poisson"].fitted(data, freq_weights="copies")._loo()
    expanded = KINDS["poisson"].fitted(repeated)._loo()
    assert_allclose(weighted.scores, expanded.scores, rtol=0.01)
    ours, theirs = (each.by_location().predictions for each in (weighted, expanded))
    for name in ("size", "observed", "predicted", "log_score"):
        assert_allclose(ours[name], theirs[name], rtol=1e-3)
    assert_allclose(ours.pit_upper, theirs.pit_upper, atol=0.055)


def test_a_row_without_weight_changes_nothing():
    data = KINDS["plain counts"].data()
    weights = 1.0 * (data.index % 7 > 0)
    fits = (
        smf.glm("y ~ x", data, family=F.Poisson(), freq_weights=weights).fit(),
        smf.glm("y ~ x", data[weights > 0], family=F.Poisson()).fit(),
    )
    ours, theirs = (smg.extend(fit).loo(coords=XY) for fit in fits)
    assert_allclose(ours.scores, theirs.scores)
    assert ours.predictions.predicted[weights == 0].isna().all()
    assert_allclose(ours.by_location().scores, theirs.by_location().scores, rtol=0.04)


def test_under_a_prior_the_scale_is_learnt_without_the_row():
    data = KINDS["plain gaussian"].data()[:25].copy()
    data.loc[3, "y"] += 1.2
    fit = KINDS["gaussian prior"].fit
    results = smg.glgm("y ~ x", data).fit(**fit)
    found = results._loo().predictions.log_score
    rows = found.nlargest(1).index.to_numpy()
    exact = -results._fit.forecast(rows)[1].log_density(data.y.to_numpy()[rows])[0]
    held = smg.glgm("y ~ x", data, fixed={"scale": results.scale}).fit()
    error_if_held = abs(held.loo().predictions.log_score[rows[0]] - exact)
    assert abs(found[rows[0]] - exact) < error_if_held / 2


def test_an_outlier_is_flagged_and_refitted():
    kind = KINDS["gaussian"]
    data = kind.data()
    data.loc[50, "y"] += 8
    results = kind.fitted(data)
    with pytest.warns(ValueWarning, match=r"1 of the 30 locations.*loo\(refit=True\)"):
        rough = results.loo()
    out = data.site == data.site[50]
    assert rough.predictions.flagged.equals(out.rename("flagged"))
    exact = results.loo(refit=True)
    assert not exact.predictions.flagged.any()
    assert exact.predictions[~out].equals(rough.predictions[~out])
    values = kind.fitted(data[~out])._fit.values
    places = data[XY].to_numpy()
    covariance = exponential_covariance(places, places, values["sigma2"], 0.2)
    covariance += values["scale"] * np.eye(len(data))
    design = np.column_stack([np.ones(len(data)), data.x])
    mean, sd, joint = kriged(
        data.y.to_numpy(), design, covariance, data.site.to_numpy()
    )
    expected = -stats.norm.logpdf(data.y, mean, sd)
    assert_allclose(exact.predictions.log_score[out], expected[out], rtol=1e-4)
    by_location = exact.by_location().predictions.log_score
    assert by_location[48] == pytest.approx(-joint[12], rel=1e-4)


def test_a_category_at_one_location_is_not_scored():
    data = KINDS["poisson"].data().eval("rare = site == 3")
    results = KINDS["poisson"].fitted(data, "x + rare")
    with pytest.warns(ValueWarning, match="cannot predict"):
        found = results.loo()
    assert found.predictions.predicted.isna().equals(data.rare.rename("predicted"))
    assert found.by_location().predictions.log_score.isna().sum() == 1
    assert np.isfinite(found.scores).all()


def test_a_category_without_cases_is_predicted_to_have_none():
    data = KINDS["plain counts"].data().eval("empty = site < 3")
    data.loc[data["empty"], "y"] = 0
    fit = smf.glm("y ~ x + empty", data, family=F.Poisson()).fit()
    rows = smg.extend(fit)._results._loo().predictions[data["empty"]]
    assert (rows[["predicted", "log_score"]] < 1e-6).all(axis=None)


@expecting("does not respect the domain")
def test_the_inverse_link_gives_finite_scores():
    data = KINDS["gamma"].data().eval("y = y ** 0.3")
    results = smg.extend(smf.glm("y ~ x", data, family=F.Gamma()).fit())._results
    exact = results.cross_validate(data.site.to_numpy(), coords=XY)
    found = results._loo(results._clusters(XY))
    assert_allclose(found.scores[:3], exact.scores[:3], rtol=0.05, atol=0.03)
    assert np.isfinite(found.by_location().scores).all()


def test_a_quasi_fit_has_only_means():
    found = fitted("extended quasi").loo()
    assert found.scores.notna().tolist() == [False, False, True, False]
    assert "Only the rmse" in repr(found)
    with pytest.raises(ValueError, match="needs a distribution"):
        found.plot_pit()


def test_one_location_cannot_be_left_out():
    with pytest.raises(ValueError, match="at one location"):
        fitted("extended ols").loo(coords=np.zeros((120, 2)))


@WEAK_SIGNAL
@pytest.mark.quick_cases("extended mixed")
@pytest.mark.parametrize("name", ["prior", "gamma hurdle", "extended mixed"])
def test_saved_results_and_scores_are_the_same(name):
    expected = fitted(name).loo()
    loaded = pickle.loads(pickle.dumps(fitted(name)))
    assert_allclose(loaded.loo().scores, expected.scores, rtol=1e-3)
    copied = pickle.loads(pickle.dumps(expected))
    assert_allclose(copied.by_location().scores, expected.by_location().scores)


def test_loo_works_after_remove_data():
    results = KINDS["poisson"].fitted(KINDS["poisson"].data())
    expected = results.loo().scores
    results.remove_data()
    assert_allclose(results.loo().scores, expected, rtol=1e-3)


@WEAK_SIGNAL
def test_a_hurdle_is_scored_by_location_as_its_refits_are():
    results = fitted("gamma hurdle")
    fit, cluster = results._fit, results._clusters()
    found = results.loo().by_location().predictions.set_index("fold")
    zeros = np.bincount(cluster, fit.obs.y == 0)
    for k in (zeros.argmax(), np.flatnonzero(zeros == 1)[0]):
        rows = np.flatnonzero(cluster == k)
        forecast = loo_scores.refitted(fit, rows)[0].forecast
        exact = -forecast.log_density(fit.obs.y[rows], np.ones(4), 0 * rows)[0]
        assert found.log_score[k] == pytest.approx(exact, rel=0.1)
