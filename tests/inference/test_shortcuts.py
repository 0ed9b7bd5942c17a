"""What large models do to save time, forced on small ones that have independent answers."""

import numpy as np
import pytest
from helpers import F, long, model_of, reference, reference_model, survey
from nested import Nested
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_glgm as smg
from statsmodels_glgm._util.arrays import Points
from statsmodels_glgm._util.tuning import Tuning
from statsmodels_glgm.inference.monte_carlo import sampler
from statsmodels_glgm.inference.posterior.cumulants import shape_of_cumulants
from statsmodels_glgm.inference.posterior.marginals import Marginals

CASES = {name: case for name, case in reference("glgm").items() if "params" in case}


AS_IF_LARGE = Tuning(
    costly_from=1,
    warm_start_from=1,
    rows_per_piece=32,
    numbers_per_tile=1024,
    compiled_rows_from=1,
    compiled_pairs_from=1,
    single_precision_from=1,
    short_chains_from=1,
    threaded_units_from=1,
)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_the_reference_fits(name):
    results, case = reference_model(name)._with_tuning(AS_IF_LARGE).fit(), CASES[name]
    assert "fewer factorisations" in results.fit_history["route"]["shortcuts"]
    assert results.converged
    assert np.abs((results.params - case["params"]) / case["bse"]).max() < 0.08
    assert_allclose(results.bse, case["bse"], rtol=0.08)
    assert results.llf == pytest.approx(case["llf"], abs=0.06)


@pytest.mark.parametrize("design", [long(("logit", 200, 5, 16, -3))], ids=str)
def test_nested_groups_where_ep_is_off(design):
    truth = Nested(*design)
    results = truth.model()._with_tuning(AS_IF_LARGE).fit()
    params, bse = truth.maximum(results.params.to_numpy())
    assert np.abs((results.params - params) / bse).max() < 0.1
    assert results.llf == pytest.approx(truth.llf(params), abs=0.1)


def test_one_factor_needs_no_draws_and_still_has_chains():
    data = survey(n=40, repeats=4, trials=1).assign(group=np.arange(160) // 4)
    model = smg.glgm("y ~ x", data, groups="group", family=F.Binomial())
    results = model.fit(rng=1)
    assert results.params.equals(model.fit(rng=2).params) and not results.mc_error.any()
    assert results.chain_diagnostics.rhat < 1.05
    assert "quadrature" in str(results.summary())


@pytest.mark.parametrize("slant", [-3.0, -0.7, 0.0, 2.0])
def test_two_cumulants_give_a_skew_normal_distribution(slant):
    law = stats.skewnorm(slant)
    mean, variance, skew, kurtosis = (np.array([v]) for v in law.stats("mvsk"))
    shape, serves = shape_of_cumulants(skew, kurtosis)
    assert serves[0] == (abs(skew[0]) < 0.6)
    found = Marginals(mean, np.sqrt(variance), shape)
    for q in (0.001, 0.025, 0.5, 0.9, 0.999) if serves[0] else ():
        assert found.quantile(q) == pytest.approx(law.ppf(q), abs=0.01)
        assert found.exceedance(found.quantile(q)) == pytest.approx(1 - q)


@pytest.mark.parametrize("approx", ["exact", "vecchia"])
@pytest.mark.quick_cases("exact")
def test_a_skewed_map_has_the_quantiles_of_a_long_chain(approx):
    data = survey("poisson", n=50, sigma2=6.0)
    data["y"] = np.random.default_rng(0).poisson(np.exp(data.eta - 3.5))
    fixed = {"sigma2": 6.0, "phi": 0.2}
    evaluation = (
        model_of(data, "poisson", fixed=fixed, approx=approx).fit()._fit.evaluation
    )
    rng, base = np.random.default_rng(1), evaluation.approximation
    near = (
        data[["east", "north"]].to_numpy()
        + rng.normal(size=(50, 2)) * np.geomspace(1e-3, 0.1, 50)[:, None]
    )
    found = evaluation.posterior.marginals(points := Points(50, near))
    assert found.skew_and_kurtosis()[0].min() < -0.4
    z = sampler.Sampler(base, rng).run(1500).columns
    draws = base.conditional.joint_draws(points)(base.alpha, z, rng)
    for q in (0.025, 0.5, 0.975):
        gaps = (found.quantile(q) - np.quantile(draws, q, axis=1)) / found.sd
        assert np.abs(gaps).max() < 0.1 and abs(gaps.mean()) < 0.02
