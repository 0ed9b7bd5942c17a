"""Diagnostics of a GLGM, against real refits and simulation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, XY, F, dataset, model_of, quick, reference_fit, survey
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import statsmodels_glgm as smg


def refitted_cooks(results, rows):
    held = results.variance_params.estimate.to_dict()
    model, p = results.model, len(results.fe_params)
    options = {"coords": list(model._table.coordinates.names), "family": model.family}
    moves = [
        results.fe_params
        - smf.glgm(model.formula, rows.drop(i), fixed=held, **options)
        .fit(method="laplace")
        .params
        for i in rows.index
    ]
    everyone = smf.glgm(model.formula, rows, fixed=held, **options).fit(
        method="laplace"
    )
    precision = np.linalg.inv(everyone.cov_params())
    return np.einsum("ij,jk,ik->i", moves, precision, moves) / p, np.array(moves)


@pytest.mark.parametrize("kind", FAMILIES)
def test_without_a_field_they_are_the_glms(kind):
    data, fixed = survey(kind, n=40), {"sigma2": 1e-12, "phi": 0.1}
    dispersion = {"negative_binomial": "alpha", "gamma": "scale", "gaussian": "scale"}
    if kind in dispersion:
        fixed[dispersion[kind]] = 1.0
    results = quick(data, kind, fixed=fixed)
    model = smg.GLM.from_formula(results.model.formula, data, family=FAMILIES[kind])
    ours, plain = results.diagnostics(), model.fit(scale=1.0, tol=1e-13).diagnostics()
    # Quantile residuals of counts are randomised.
    random = [] if kind in ("gamma", "gaussian") else ["resid_quantile"]
    assert_frame_equal(ours.drop(columns=random), plain.drop(columns=random), atol=1e-4)


def test_liberia_against_ninety_refits():
    results = reference_fit("liberia_trend", "laplace")
    table = results.diagnostics()
    assert table.leverage.sum() == pytest.approx(30.3, abs=0.3)
    assert table.high_leverage.sum() < 9
    assert results.gof_test().df.iloc[0] == pytest.approx(90 - table.leverage.sum())
    cooks, _ = refitted_cooks(results, dataset("liberia"))
    exact = results.diagnostics(exact=True).resid_deletion
    for each in (table, reference_fit("liberia_trend").diagnostics()):
        assert np.corrcoef(each.cooks_d, cooks)[0, 1] > 0.95
        assert np.corrcoef(each.resid_deletion, exact)[0, 1] > 0.95
    assert np.median(table.cooks_d / cooks) == pytest.approx(1, abs=0.1)


def test_gaussian_deletion_is_exact():
    data = survey("gaussian", n=20, repeats=2)
    results = quick(data, "gaussian", fixed={"sigma2": 1.0, "phi": 0.2, "scale": 0.3})
    table, (cooks, moves) = results.diagnostics(), refitted_cooks(results, data)
    assert_allclose(table.cooks_d, cooks, atol=1e-9)
    influence = results.get_influence()
    assert_allclose(influence.d_params, moves, atol=1e-9)
    assert_allclose(
        influence.params_one, results.fe_params.to_numpy() - moves, atol=1e-9
    )
    assert_allclose(
        influence.d_fittedvalues, table.resid_deletion - table.resid_response, atol=1e-9
    )

    # Universal kriging's leave-one-out residuals (Dubrule 1983).
    distances = np.linalg.norm(
        data[XY].to_numpy()[:, None] - data[XY].to_numpy(), axis=2
    )
    precision = np.linalg.inv(np.exp(-distances / 0.2) + 0.3 * np.eye(40))
    x = results.model.exog
    precision -= precision @ x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision)
    expected = precision @ data.y / precision.diagonal()
    assert_allclose(table.resid_deletion, expected, atol=1e-9)
    assert_allclose(results.diagnostics(exact=True).resid_deletion, expected, atol=1e-7)
    assert_allclose(table.leverage, 1 - 0.3 * precision.diagonal(), atol=1e-9)


def test_influence_has_statsmodels_interface():
    data = survey()
    results = quick(data)
    frame = results.get_influence().summary_frame()
    stock = smf.glm("y + fail ~ x", data, family=F.Binomial()).fit().get_influence()
    assert list(frame.columns) == list(stock.summary_frame().columns)
    table = results.diagnostics()
    assert_allclose(
        frame[["cooks_d", "hat_diag", "standard_resid"]],
        table[["cooks_d", "leverage", "std_pearson"]],
    )
    assert_allclose(results.get_hat_matrix_diag(), table.leverage)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    ("kind", "trials"),
    [
        ("logit", 20),
        ("logit", 1),
        ("poisson", 1),
        ("negative_binomial", 1),
        ("gamma", 1),
    ],
)
def test_quantile_residuals_are_standard_normal(kind, trials):
    truth = {"sigma2": 1.0, "phi": 0.15}
    truth |= {"negative_binomial": {"alpha": 0.3}, "gamma": {"scale": 0.3}}.get(
        kind, {}
    )
    pooled = np.concatenate(
        [
            model_of(survey(kind, n=100, seed=seed, trials=trials), kind, fixed=truth)
            .fit(rng=seed)
            .diagnostics()
            .resid_quantile
            for seed in range(10)
        ]
    )
    assert stats.kstest(pooled, "norm").pvalue > 0.001
    assert pooled.std() == pytest.approx(1, abs=0.075)


@pytest.mark.parametrize(
    "family", [F.Tweedie(var_power=1.4), F.InverseGaussian(F.links.Log())]
)
def test_quantile_residuals_of_the_other_glm_families(family):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(3000)
    mu = np.exp(0.3 * x)
    y = rng.wald(mu, 1 / 1.5)
    if isinstance(family, F.Tweedie):
        y = rng.gamma(rng.poisson(mu**0.6 / (1.5 * 0.6)) * 1.5, 1.5 * 0.4 * mu**0.4)
    results = smg.GLM(y, np.c_[np.ones(3000), x], family).fit()
    assert stats.kstest(results.diagnostics().resid_quantile, "norm").pvalue > 0.001


def test_a_planted_outlier_is_found():
    data = survey(n=150, sigma2=0.5, phi=0.3)
    row = data.eta.idxmin()
    data.loc[row, ["y", "fail"]] = 20, 0
    results = model_of(data).fit()
    table = results.diagnostics()
    for column in ("std_deviance", "resid_deletion", "resid_quantile", "cooks_d"):
        assert table[column].abs().idxmax() == row
    assert f"Most influential row: {row} " in str(results.summary())
    assert "influential" not in str(results.summary(diagnostics=False))
    assert_allclose(results.drop(row).params, model_of(data.drop(row)).fit().params)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_variogram_level_and_power():
    def plain(data):
        results = smf.glm("y + fail ~ x", data, family=F.Binomial()).fit()
        return smg.variogram(results, XY, simulations=99).pvalue

    absorbed, needed, needless = [], [], []
    for seed in range(100):
        data = survey(seed=seed)
        absorbed.append(smg.variogram(quick(data), simulations=99, rng=seed).pvalue)
        needed.append(plain(data))
        needless.append(plain(survey(seed=seed, sigma2=0)))
    # More than 12 rejections in 100 has probability 0.0015 at a true level of 5%.
    for pvalues in (absorbed, needless):
        assert np.sum(np.array(pvalues) <= 0.05) <= 12
        assert 0.4 < np.mean(pvalues) < 0.62
    assert np.mean(np.array(needed) <= 0.05) > 0.7


def test_variogram_values():
    data = survey("gaussian", n=60)
    results = smf.ols("y ~ x", data).fit()
    table = smg.variogram(
        results, XY, scale="link", bins=2, max_distance=0.8
    ).summary_frame()
    i, j = np.triu_indices(60, 1)
    near = np.linalg.norm(data[XY].to_numpy()[i] - data[XY].to_numpy()[j], axis=1) < 0.2
    halves = 0.5 * (results.resid.to_numpy()[i] - results.resid.to_numpy()[j]) ** 2
    assert table.pairs[0] == near.sum()
    assert table.semivariance[0] == pytest.approx(halves[near].mean())

    fitted = quick(data, "gaussian", fixed={"scale": 0.3})
    table = smg.variogram(fitted, scale="link", simulations=2000).summary_frame()
    sigma2, phi, scale = fitted.variance_params.estimate
    assert_allclose(
        table.expected, scale + sigma2 * -np.expm1(-table.distance / phi), rtol=0.06
    )
    with pytest.raises(ValueError, match="Give coords"):
        smg.variogram(results)


def test_variogram_samples_the_pairs_of_a_large_survey():
    data = survey("gaussian", n=1000, phi=0.02)
    found = smg.variogram(smf.ols("y ~ x", data).fit(), XY, simulations=39)
    assert found.summary_frame().pairs.sum() <= 300_000 and found.pvalue == 1 / 40
