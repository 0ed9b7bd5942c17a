"""Rare outcomes and large variances, where only the exact likelihood is right."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    FAMILIES,
    XY,
    F,
    dataset,
    distribution,
    expecting,
    model_of,
    reference,
    survey,
)
from nested import Nested
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning

import statsmodels_glgm as smg
from statsmodels_glgm.inference.monte_carlo import corrected_ep
from statsmodels_glgm.inference.monte_carlo.corrected_ep import CorrectedEP
from statsmodels_glgm.latent.structure import Structure

GROUPED = reference("grouped")
LAPLACE = "Laplace approximation moves an estimate"


def grouped_model(name):
    family = F.Poisson() if name.startswith("poisson") else F.Binomial()
    return smf.glgm("y ~ x", dataset(name), groups="group", family=family)


@pytest.mark.parametrize("method", [None, "ep"])
@pytest.mark.parametrize("name", GROUPED)
def test_grouped_references(name, method):
    case, results = GROUPED[name], grouped_model(name).fit(method=method)
    bse = pd.Series(case["bse"])
    assert ((results.params - pd.Series(case["params"])) / bse).abs().max() < 0.01
    assert_allclose(results.bse, bse, rtol=0.005)
    assert results.llf == pytest.approx(case["llf"], abs=0.002)
    assert results.fittedvalues.sum() == pytest.approx(
        results.model.endog.sum(), rel=1e-3
    )


@pytest.mark.parametrize("name", GROUPED)
def test_laplace_follows_its_own_likelihood_and_knows_its_error(name):
    with pytest.warns(ConvergenceWarning, match=LAPLACE) as caught:
        results = grouped_model(name).fit(method="laplace")
    assert len(caught) == 1 and np.abs(results.model.score(results.params)).max() < 0.01
    case = GROUPED[name]
    error = (
        (results.params - pd.Series(case["params"])) / pd.Series(case["bse"])
    ).abs()
    assert 0.5 < results._fit.found.laplace_error / error.max() < 1.5


@pytest.mark.parametrize(
    "design", [("logit", 100, 4, 16, -3), ("poisson", 60, 4, 6, -4)], ids=lambda d: d[0]
)
@pytest.mark.long
def test_the_monte_carlo_step_corrects_ep(design):
    truth = Nested(*design)
    results, by_ep = truth.model().fit(), truth.model().fit(method="ep")
    params, bse = truth.maximum(results.params.to_numpy())
    assert np.abs((by_ep.params - params) / bse).max() > 0.25
    assert abs(by_ep.llf - truth.llf(params)) > 0.5
    assert np.abs((results.params - params) / bse).max() < 0.08
    assert_allclose(results.bse, bse, rtol=0.08)
    assert abs(results.llf - truth.llf(params)) < 4 * results.llf_mc_error < 0.15


@pytest.mark.long
def test_errors_of_the_corrected_fit_mean_what_they_say():
    model = model_of(
        survey("poisson", n=40, sigma2=6, phi=0.4).eval("y = y // 20"), "poisson"
    )
    fits = [model.fit(rng=seed) for seed in range(12)]
    assert not fits[0]._fit.evaluation.approximation.tilted.is_narrow
    values = [[*fit.params, fit.llf] for fit in fits]
    errors = [[*fit.mc_error, fit.llf_mc_error] for fit in fits]
    ratio = np.std(values, axis=0, ddof=1) / np.sqrt(np.mean(np.square(errors), axis=0))
    # 99.9% of the ratios of 12 normal values lie between 0.38 and 1.74.
    assert ((ratio > 0.38) & (ratio < 1.74)).all(), ratio


@pytest.mark.parametrize("variance", [0.5, 9, 400, 9000])
@pytest.mark.parametrize("kind", ["logit", "probit", "cloglog", "poisson"])
@pytest.mark.quick_cases("cloglog-0.5", "logit-0.5", "poisson-0.5", "probit-0.5")
def test_one_integral_at_any_variance(kind, variance):
    data = pd.DataFrame({"group": [0, 0, 0, 1, 1, 2], "y": [0, 0, 0, 0, 1, 1]})
    model = smf.glgm("y ~ 1", data, groups="group", family=FAMILIES[kind])

    def joint(effect, y):
        chance = distribution(kind, np.clip(effect - 2, -500, 40)).pmf(y).prod()
        return (
            chance * np.exp(-(effect**2) / variance / 2) / np.sqrt(2 * np.pi * variance)
        )

    reach = 9 * np.sqrt(variance)
    expected = sum(
        np.log(integrate.quad(joint, -reach, reach, (y,), points=[-4, 0, 2, 5])[0])
        for _, y in data.groupby("group").y
    )
    assert model.loglike([-2, np.log(variance)], method="ep") == pytest.approx(
        expected, abs=5e-4
    )


@pytest.mark.parametrize("sd", [0.67, 0.89, 0.97, 1.29, 1.31])
@pytest.mark.parametrize("kind", ["logit", "probit", "cloglog", "poisson"])
def test_each_rule_of_quadrature_holds_to_the_end_of_its_range(kind, sd):
    # Groups without cases, in which a wide prior meets a wall.
    sizes, effects = [1, 3, 20, 200], np.linspace(-12, 12, 4001)
    data = pd.DataFrame({"group": np.repeat(range(5), [*sizes, 1])}).eval(
        "y = group // 4"
    )
    chances = distribution(kind, effects - 2).pmf
    joint = np.array([*(chances(0) ** size for size in sizes), chances(1)])
    expected = np.log(
        integrate.trapezoid(joint * stats.norm.pdf(effects, 0, sd), effects)
    )
    model = smf.glgm("y ~ 1", data, groups="group", family=FAMILIES[kind])
    found = model.loglike([-2, np.log(sd**2)], method="ep")
    assert found == pytest.approx(expected.sum(), abs=1e-5)


@pytest.mark.parametrize("kind", ["probit", "poisson", "negative_binomial", "gamma"])
@pytest.mark.quick_cases("gamma", "poisson")
def test_ep_is_deterministic_and_its_derivatives_are_its_likelihoods(kind):
    model = model_of(survey(kind, n=30, repeats=3, trials=3, sigma2=2, phi=0.2), kind)
    results, other = (model.fit(method="ep", rng=seed) for seed in (1, 2))
    assert_array_equal(
        *(
            [*each.params, each.glgm_r2(distance="deviance")]
            for each in (results, other)
        )
    )
    assert results.method == "ep" and results.chain_diagnostics is None
    assert not (results.mc_error.any() or results.llf_mc_error)
    params = results.params.to_numpy()
    covariance = np.linalg.inv(-approx_hess(params, model.loglike, 0.01))
    assert_allclose(results.bse, np.sqrt(covariance.diagonal()), rtol=0.01)
    moved = params + results.bse.to_numpy()
    slopes = approx_fprime(moved, model.loglike, 1e-3, centered=True)
    assert_allclose(model.score(moved), slopes, atol=2e-3)


@cache
def rare_groups():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"group": np.repeat(np.arange(150), 3), "x": rng.standard_normal(450)}
    )
    eta = -4 + 0.5 * data.x + 3.3 * rng.standard_normal(150)[data.group]
    data["y"] = rng.binomial(1, special.expit(eta))
    return smf.glgm("y ~ x", data, groups="group", family=F.Binomial())


USES_OF_REFITS = {
    "partial_r2": lambda r: r.partial_r2(),
    "r2_table": lambda r: r.r2_table(),
    "anova": lambda r: r.anova(),
    "piepho_r2": lambda r: r.piepho_r2(),
    "folds": lambda r: r.cross_validate(2),
    "profile": lambda r: r.profile("x").conf_int(),
    "bootstrap": lambda r: r.bootstrap_r2(3),
    "links": lambda r: r.compare_links(["logit"]),
}


@pytest.mark.parametrize("use", USES_OF_REFITS)
@pytest.mark.long
def test_whatever_refits_by_laplace_says_when_that_is_off(use):
    with pytest.warns(ConvergenceWarning, match=LAPLACE):
        results = rare_groups().fit(method="laplace")
    with pytest.warns(ConvergenceWarning, match="Laplace error.*method='ep'"):
        USES_OF_REFITS[use](results)


@cache
def separated_groups():
    """Every group is all cases or has none, so the likelihood rises with the variance."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"group": np.repeat(np.arange(12), 3), "x": rng.standard_normal(36)}
    )
    model = smf.glgm(
        "y ~ x", data.assign(y=data.group % 2), groups="group", family=F.Binomial()
    )
    with pytest.warns(ModelWarning) as caught:
        results = model.fit(method="ep")
    assert any("no maximum in var_group" in str(w.message) for w in caught)
    return results


def test_where_there_is_no_maximum_the_gap_to_the_limit_is_stated():
    results = separated_groups()
    # In the limit each group is one toss of a coin, and at 10,000 it is nearly so.
    loglik_gap = results._fit.found.loglik_gap
    assert results.llf + loglik_gap == pytest.approx(12 * np.log(0.5), abs=0.2)
    assert f"{loglik_gap:.2f} below" in results.check().finding["var_group"]


@pytest.mark.parametrize("use", ["partial_r2", "anova", "folds", "profile"])
def test_a_stopped_refit_is_announced(use):
    with pytest.warns(ConvergenceWarning) as caught:
        USES_OF_REFITS[use](separated_groups())
    assert any("variance held at an upper limit" in str(w.message) for w in caught)


def test_a_variance_with_no_maximum_is_profiled_from_its_limit():
    results = separated_groups()
    lower, upper = results.profile("var_group").conf_int()
    held = smf.glgm(
        "y ~ x",
        results.model.data.frame,
        groups="group",
        family=F.Binomial(),
        fixed={"var_group": lower},
    ).fit()
    limit = results.llf + results._fit.found.loglik_gap
    assert 2 * (limit - held.llf) == pytest.approx(1.96**2, abs=0.1) and upper == np.inf


def test_a_false_maximum_is_called_one():
    with pytest.warns(ConvergenceWarning, match="enormous variance, is an artefact"):
        grouped_model("binary_strong").fit(method="laplace")


def test_the_summary_and_compare_name_a_stopped_fit():
    results = separated_groups()
    assert "reduced model had a variance held at an upper limit" in " ".join(
        str(results.summary()).split()
    )
    assert "variance held at an upper limit" in " ".join(
        smg.compare(results).attrs["notes"]
    )


@pytest.mark.long
def test_a_field_that_laplace_loses_is_found():
    rng = np.random.default_rng(1)
    data = survey("poisson", n=500, sigma2=1.5, phi=0.15)
    data["y"] = rng.poisson(
        np.exp(data.eta - 5.5 + np.sqrt(5) * rng.standard_normal(500))
    )
    model = smf.glgm("y ~ x", data, coords=XY, family=F.Poisson(), nugget=True)
    results, truth = model.fit(method="ep"), np.r_[-4, 0.5, np.log([1.5, 0.15, 5])]
    assert results.llf > model.loglike(truth)
    assert np.abs((results.params - truth) / results.bse).max() < 3


@pytest.mark.parametrize("kind", ["poisson", "logit"])
@pytest.mark.long
def test_every_row_agrees_with_a_long_run_of_the_sampler(kind):
    """Agreement with our own sampler, which the quadrature tests hold to the truth."""
    data = survey(kind, n=60, sigma2=9, phi=0.25, trials=1)
    if kind == "poisson":
        data["y"] = np.random.default_rng(0).poisson(np.exp(data.eta - 3))
    results = model_of(data, kind, fixed={"sigma2": 9, "phi": 0.25}).fit()
    nearby = data.assign(east=data.east + 0.002)
    prediction = results.get_prediction(pd.concat([data, nearby]))
    draws, table = prediction.sample(40_000), prediction.summary_frame()
    assert np.abs((table["mean"] - draws.mean(axis=0)) / table.mean_se).max() < 0.06
    assert_allclose(table.mean_se, draws.std(axis=0), rtol=0.25)
    assert np.median(table.mean_se / draws.std(axis=0)) == pytest.approx(1, abs=0.02)
    for column, chance in (("mean_ci_lower", 0.025), ("mean_ci_upper", 0.975)):
        assert_allclose(
            (draws < table[column].to_numpy()).mean(axis=0), chance, atol=0.008
        )
    y = data.y.to_numpy()
    left = ((draws[:, :60] - y) ** 2).sum(axis=1).mean()
    expected = 1 - left / ((y - y.mean()) ** 2).sum()
    assert results.glgm_r2(distance="squared") == pytest.approx(expected, abs=0.005)


@pytest.mark.long
@expecting("hardly determine", "flat, or at a boundary", "Laplace approximation")
def test_laplace_knows_when_it_has_lost_a_dispersion():
    lost = 0
    for seed in range(5):
        model = model_of(
            survey("negative_binomial", 100, seed, 3.0, 0.05), "negative_binomial"
        )
        results, by_ep = (model.fit(method=k) for k in ("laplace", "ep"))
        if np.isnan(results.bse["log_alpha"]) and by_ep.bse["log_alpha"] < 1.5:
            lost += 1
            assert not results.check().passed["Laplace error"]
    assert lost


@expecting("did not converge")
def test_a_correction_is_not_extrapolated_along_a_flat_likelihood(monkeypatch):
    """EP is exact here, so a false slope stands for a correction, or its noise."""
    data = separated_groups().model.data.frame
    model = smf.glgm(
        "y ~ x",
        data.assign(y=data.y.mask(data.index == 3, 0)),
        groups="group",
        family=F.Binomial(),
    )
    start = model.fit(method="ep").params
    monkeypatch.setattr(Structure, "is_independent", False)
    monkeypatch.setattr(corrected_ep, "_MOST_ANCHORS", 1)
    monkeypatch.setattr(
        CorrectedEP, "_in_y", lambda self, y, _: 3.0 * (np.arange(3) == 2)
    )
    results = model.fit()
    assert (results.params - start).iloc[-1] == pytest.approx(1, abs=0.02)
    assert not results.converged
