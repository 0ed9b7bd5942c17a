"""An R² that rests on a boundary, or on far tails, is withheld or flagged everywhere."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import F, model_of, survey
from numpy.testing import assert_allclose
from responses import RESPONSES, base_law
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import statsmodels_glgm as smg
from statsmodels_glgm.inference.search import plain_maximum

# The fits themselves say that these parameters are at a boundary.
pytestmark = pytest.mark.filterwarnings("ignore:.*(at a boundary|hardly determine)")


def text_of(shown):
    return " ".join(str(shown).split())


def with_amounts(data, kind, eta, rng):
    measured = rng.normal(eta, 0.3)
    amounts = np.exp(eta) * rng.gamma(11, 1 / 11, len(eta))
    return data.assign(y=measured if kind == "gaussian" else amounts)


@pytest.mark.parametrize("kind", ["gaussian", "gamma"])
def test_a_reduced_model_without_noise_gives_no_partial_r2(kind):
    """Without x, its pattern makes a field so large that it takes up the noise too."""
    data, rng = survey(n=80), np.random.default_rng(0)
    data["x"] = 5 * np.sin(7 * data.east) * np.cos(7 * data.north)
    data = with_amounts(data, kind, 0.5 * data.x + 0.7 * data.field, rng)
    fixed = {"phi": 0.15}
    assert model_of(data, kind, "1", fixed=fixed).fit(method="ep").scale < 1e-3
    results = model_of(data, kind, fixed=fixed).fit(method="ep")
    reason = "the reduced model's scale cannot be distinguished from zero"
    with pytest.warns(ValueWarning, match=f"{reason}.*Use partial_r2.loo=True"):
        assert np.isnan(results.partial_r2(distance="deviance"))
    assert (
        0 < results.zhang_r2(distance="deviance") < results.glgm_r2(distance="deviance")
    )
    for shown in (results.summary(), results.r2_table(), results.partial_r2_table()):
        assert reason in text_of(shown) and "partial_r2() is neg" not in text_of(shown)


def test_a_field_that_interpolates_has_no_r2_of_its_own():
    data = survey(n=60, phi=0.3).assign(
        y=lambda d: d.x + np.sin(4 * d.east) + d.north**2
    )
    results = model_of(data, "gaussian", fixed={"phi": 0.5}).fit()
    for measure in (results.glgm_r2, results.partial_r2):
        with pytest.warns(ValueWarning, match="cannot distinguish scale from zero"):
            assert np.isnan(measure())
    for measure in (results.nakagawa_r2, results.piepho_r2):
        with pytest.warns(
            ValueWarning, match="The share of the covariates is not affected"
        ):
            assert measure().iloc[-1] == pytest.approx(1, abs=1e-3)
    plain = smf.ols("y ~ x", data).fit()
    assert results.zhang_r2() == pytest.approx(plain.rsquared)
    for shown in (results.summary(), smg.compare(plain, results)):
        assert "fit every row exactly" in text_of(shown)


@cache
def clumped(seed):
    data, rng = survey(n=80, sigma2=0.5, seed=seed), np.random.default_rng(seed)
    mean = np.exp(1 + 0.5 * data.x + data.field)
    return data.assign(
        amount=mean * rng.gamma(4, 1 / 4, 80),
        y=rng.poisson(mean * rng.gamma(3, 1 / 3, 80)),
    )


@pytest.mark.long
def test_gamma_fits_agree_between_methods_or_are_flagged():
    flagged = 0
    for seed in range(8):
        data = clumped(seed).assign(y=clumped(seed).amount)
        model = model_of(
            data, "gamma", fixed={"sigma2": 0.5, "phi": 0.15, "scale": 0.25}
        )
        laplace, ep = (model.fit(method=method) for method in ("laplace", "ep"))
        by_deviance = ep.glgm_r2(distance="deviance")
        assert laplace.glgm_r2(distance="deviance") == pytest.approx(
            by_deviance, abs=0.02
        )
        if "glgm_r2 is unreliable" not in text_of(ep.r2_table()):
            assert laplace.glgm_r2() == pytest.approx(ep.glgm_r2(), abs=0.1)
            continue
        flagged += 1
        with pytest.warns(ValueWarning, match=f"'deviance' it is {by_deviance:.3f}"):
            value = ep.glgm_r2()
        shown = text_of(ep.summary())
        assert f"(Giorgi) {value:.4f} (see notes)" in shown
        assert f"(Giorgi), by deviance {by_deviance:.4f}" in shown
    assert 0 < flagged < 8


@pytest.mark.filterwarnings(
    "ignore:.*(little or no spatial|Laplace approximation moves)"
)
@pytest.mark.parametrize("method", ["ep", "laplace"])
@pytest.mark.parametrize("seed", range(3))
def test_a_dispersion_near_zero_is_left_if_the_likelihood_rises(seed, method):
    """On the log scale the likelihood is all but flat there, however much it can gain."""
    model = model_of(clumped(seed), "negative_binomial", fixed={"phi": 0.15})
    best = model.fit(method=method)
    stuck = best.params.copy()
    stuck["log_alpha"] = -12.0
    assert model.fit(stuck, method=method).llf == pytest.approx(best.llf, abs=0.005)


def test_counts_without_extra_dispersion_are_flagged_and_keep_their_figure():
    data = survey("poisson", n=40, repeats=3)
    data["y"] = np.round(np.exp(data.eta))
    results = model_of(data, "negative_binomial").fit(method="ep")
    with pytest.warns(ValueWarning, match="alpha cannot be distinguished from zero"):
        value = results.glgm_r2()
    assert value == pytest.approx(
        model_of(data, "poisson").fit(method="ep").glgm_r2(), 1e-3
    )


@pytest.mark.filterwarnings("ignore:.*no maximum in var_g")
def test_every_measure_of_a_capped_variance_is_flagged():
    data = pd.DataFrame({"g": np.arange(60) // 5, "x": np.linspace(0, 30, 60) % 1})
    model = smf.glgm(
        "y ~ x", data.assign(y=data.g % 2), groups="g", family=F.Binomial()
    )
    results = model.fit(method="ep")
    for name in ("glgm_r2", "nakagawa_r2"):
        with pytest.warns(
            (ConvergenceWarning, ValueWarning),
            match="variance was held at an upper limit",
        ):
            getattr(results, name)()


@pytest.mark.filterwarnings("ignore:.*reaches beyond the region")
def test_nakagawas_shares_of_a_trend_are_flagged():
    data = survey("gaussian", n=40, repeats=3).assign(
        y=lambda d: d.y - d.field + 30 * d.east
    )
    results = model_of(data, "gaussian", fixed={"sigma2": 3000}).fit()
    with pytest.warns(ValueWarning, match=r"arbitrary\. Use piepho_r2\(kind='asv'\)"):
        results.nakagawa_r2()
    assert 0 < results.piepho_r2()["total"] < 1


@pytest.mark.parametrize(
    "kind", ["beta", "t", "zip", "zinb", "truncated", "betabinomial"]
)
def test_the_delta_variance_is_that_of_the_response(kind):
    """The variance comes from SciPy's distribution, and the slope from differences."""
    response = RESPONSES[kind]
    rows = response.survey(30, repeats=4)
    fixed = {"phi": 0.2, "sigma2": 0.7, **response.values}
    results = response.model(rows, fixed=fixed).fit(method="laplace")
    v, trials = response.values, 6 if response.has_trials else 1
    mean = rows.y.mean() / trials / np.mean(1 - response.structural(rows, v))
    if kind == "truncated":
        rates, counts = np.linspace(0.1, 30, 300_000), np.arange(1, 200)
        means = rates / -np.expm1(-rates)
        rate = np.interp(mean, means, rates)
        mass = stats.poisson.pmf(counts, rate) / -np.expm1(-rate)
        slope = np.interp(mean, means, np.gradient(means, np.log(rates)))
        residual = mass @ (counts - mean) ** 2 / slope**2
    else:
        link = response.family.link
        variance = base_law(kind, link(mean), v).var() / trials**2
        residual = variance * link.deriv(np.array(mean)) ** 2
    covariates = (results.params["x"] * rows.x).var()
    expected = np.array([covariates, covariates + 0.7]) / (covariates + 0.7 + residual)
    assert_allclose(results.nakagawa_r2(residual="delta"), expected, rtol=1e-5)


def test_errors_without_a_variance_have_no_shares_of_it():
    rows = RESPONSES["t"].survey(30, repeats=4)
    results = RESPONSES["t"].model(rows, fixed={"df": 1.8, "phi": 0.2}).fit(method="ep")
    for measure in (results.nakagawa_r2, results.piepho_r2):
        with pytest.warns(ValueWarning, match="no finite variance"):
            assert measure().isna().all()
    assert 0 < results.zhang_r2(distance="deviance") < 1


def test_a_refit_that_stops_short_is_announced(monkeypatch):
    rows = RESPONSES["beta"].survey(30, repeats=4)
    results = RESPONSES["beta"].model(rows, fixed={"phi": 0.2}).fit(method="laplace")
    monkeypatch.setattr(plain_maximum, "_MOST_JOINT_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="The refit of the .* did not converge"):
        results.zhang_r2()


def test_zhangs_figure_is_flagged_where_one_row_makes_it_negative():
    x = np.linspace(0, 8, 40)
    y = np.exp(x) * np.random.default_rng(0).gamma(20, 1 / 20, 40)
    x[-1], y[-1] = 10, y.max()
    data = pd.DataFrame({"x": x, "y": y})
    results = smg.GLM.from_formula("y ~ x", data, family=F.Gamma(F.links.Log())).fit()
    with pytest.warns(ValueWarning, match="make it negative"):
        assert results.zhang_r2() < -1
    assert results.zhang_r2(distance="deviance") > 0.9
    for shown in (results.r2_table(), results.summary()):
        assert "With distance='deviance' it is 0.9" in text_of(shown)


def test_compare_says_that_r2_does_not_rank_families():
    data = survey("negative_binomial", 150)
    fits = [
        smg.extend(model("y ~ x", data).fit(disp=False))
        for model in (smf.poisson, smf.negativebinomial)
    ]
    assert "cannot rank families" in text_of(smg.compare(*fits))
    assert "cannot rank families" not in text_of(smg.compare(fits[0], fits[0]))
