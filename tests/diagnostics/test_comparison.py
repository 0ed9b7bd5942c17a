"""Likelihood ratios: `compare`, `anova` and profiles."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import LINKS, F, model_of, quick, reference_fit, survey
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_glgm as smg

DATA = survey()
NORMAL = survey("gaussian", n=40, repeats=2)


def plain(terms="x", data=DATA, **options):
    return smf.glm(f"y + fail ~ {terms}", data, family=F.Binomial(**options)).fit()


def test_nested_fits_in_either_order():
    small, large = quick(DATA, terms="1"), quick(DATA, terms="kind")
    for pair in ((small, large), (large, small)):
        table = smg.compare(*pair, names=["a", "b"])
        ratio = 2 * (large.llf - small.llf)
        assert_allclose(
            table.loc["b", "lr_stat":"pvalue"], [ratio, 2, stats.chi2.sf(ratio, 2)]
        )
        assert_allclose(table[["aic", "bic"]], [[fit.aic, fit.bic] for fit in pair])
    assert_allclose(
        large.anova().loc["kind"], [2, ratio, ratio, stats.chi2.sf(ratio, 2)]
    )


def test_fits_that_are_not_nested_get_no_test():
    for pair in (
        (plain("x"), plain("kind")),
        (plain("x"), plain("x + kind", link=LINKS.Probit())),
        (quick(DATA), quick(DATA, terms="x + kind", covariance="matern32")),
        (quick(DATA, terms="1"), plain("x + kind + east + north")),
        (quick(DATA, terms="1"), quick(DATA, terms="x + kind", fixed={"phi": 0.1})),
    ):
        table = smg.compare(*pair)
        assert table.pvalue.isna().all() and "nested" in str(table)


@pytest.mark.long
def test_a_field_against_none():
    table = smg.compare(plain(), quick(DATA))
    assert table.lr_stat.iloc[1] > 50 and table.pvalue.isna().all()
    assert "the chi-squared test does not apply" in str(table)
    assert smg.compare(plain(), quick(DATA), bootstrap=19).pvalue.iloc[1] == 1 / 20


def test_one_variance_on_its_boundary():
    data = survey(n=40, repeats=3).assign(
        y=lambda d: np.minimum(d.y + 3 * (d.kind == "a"), 20)
    )
    data["fail"] = 20 - data.y
    row = smg.compare(quick(data), quick(data, groups="kind")).iloc[1]
    assert row.pvalue == pytest.approx(stats.chi2.sf(row.lr_stat, 1) / 2)


def test_quasi_fits_get_the_f_test():
    small, large = (
        smg.GLM.from_formula(f"y + fail ~ {terms}", DATA, family=F.Binomial()).fit(
            scale="X2"
        )
        for terms in ("x", "x + kind")
    )
    assert smg.compare(small, large).pvalue.iloc[1] == pytest.approx(
        large.anova().pvalue["kind"]
    )


def test_gamma_likelihood_is_at_the_best_dispersion():
    data = survey("gamma")
    results = smf.glm("y ~ 1", data, family=F.Gamma(LINKS.Log())).fit()
    best = stats.gamma(*stats.gamma.fit(data.y, floc=0)).logpdf(data.y).sum()
    assert_allclose(smg.compare(results)[["n_params", "llf"]], [[2, best]])


def test_refusals():
    with pytest.raises(ValueError, match="same rows"):
        smg.compare(plain(), plain(data=DATA[1:]))
    with pytest.raises(ValueError, match="same rows"):
        smg.compare(plain(data=DATA[:-1]), plain(data=DATA[1:]))


def test_restricted_likelihoods_compare_only_with_their_like():
    null, full = (model_of(NORMAL, "gaussian", terms).fit(reml=True) for terms in "1x")
    table = smg.compare(null, full)
    assert table[["llf", "aic", "bic", "lr_stat", "pvalue"]].isna().all(axis=None)
    assert "different fixed effects" in " ".join(table.notes)
    assert table.log_score.notna().all()
    table = smg.compare(full, quick(NORMAL, "gaussian"))
    assert table.aic.isna().tolist() == [True, False] and table.pvalue.isna().all()
    assert "REML and ML" in " ".join(table.notes)
    smooth = model_of(NORMAL, "gaussian", covariance="matern32").fit(reml=True)
    assert smg.compare(full, smooth).llf.tolist() == [full.llf, smooth.llf]
    assert_allclose(full.anova(), quick(NORMAL, "gaussian").anova(), rtol=1e-6)


@pytest.mark.parametrize(("method", "tolerance"), [("laplace", 1e-3), ("mcml", 0.1)])
@pytest.mark.quick_cases("laplace-0.001")
def test_profile_limits_are_where_the_likelihood_has_fallen(method, tolerance):
    results = model_of(DATA).fit(method=method)
    fall = stats.chi2.ppf(0.95, 1) / 2
    for phi in results.profile("phi").conf_int():
        held = model_of(DATA, fixed={"phi": phi}).fit(method=method)
        assert results.llf - held.llf == pytest.approx(fall, abs=tolerance)
    for slope in results.profile("x").conf_int():
        held = model_of(DATA, terms="1", offset=slope * DATA.x).fit(method=method)
        assert results.llf - held.llf == pytest.approx(fall, abs=tolerance)


@pytest.mark.long
def test_profile_scales_and_names():
    results = quick(DATA)
    limits = results.conf_int(method="profile")
    assert_allclose(
        np.exp(limits.loc["log_sigma2"]), results.profile("sigma2").conf_int()
    )
    assert_allclose(limits.loc["log_phi"], results.profile("log_phi").conf_int())
    with pytest.raises(ValueError, match="Did you mean"):
        results.profile("log_sigma")


@pytest.mark.long
def test_a_limit_that_is_never_reached():
    with pytest.warns(Warning):
        results = quick(survey(sigma2=0))
    lower, upper = results.profile("sigma2").conf_int()
    assert lower == 0 and 0 < upper < 1
    assert results.profile("phi").conf_int() == (0, np.inf)


def test_liberia_range_is_skewed_even_on_the_log_scale():
    results = reference_fit("liberia_null", "laplace")
    lower, upper = results.profile("log_phi").conf_int()
    assert upper - results.params["log_phi"] > 1.5 * (results.params["log_phi"] - lower)


def test_links_of_a_glgm():
    table = quick(DATA).compare_links(["logit", LINKS.Probit()])
    assert table.llf["probit"] == pytest.approx(quick(DATA, "probit").llf)
    assert table.aic.is_monotonic_increasing
    with pytest.raises(ValueError, match="offset"):
        quick(DATA, offset="x").compare_links()
