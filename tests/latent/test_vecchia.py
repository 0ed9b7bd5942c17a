"""Vecchia's approximation, against the exact covariance."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, XY, F, assert_same_fit, dataset, model_of, quick, survey
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import statsmodels_glgm as smg
from statsmodels_glgm._util import memory
from statsmodels_glgm._util.tuning import Tuning
from statsmodels_glgm.fitted.latent import LatentFit

NEW = survey(n=10, seed=5)


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.quick_cases("cloglog", "gaussian", "loglog", "poisson")
def test_all_neighbours_is_exact(kind):
    data = survey(kind, n=40, repeats=3)
    options = {
        "nugget": True,
        "groups": "kind",
        "fixed": {"tau2": 0.1, "var_kind": 0.2},
    }
    exact = quick(data, kind, **options)
    results = quick(data, kind, approx="vecchia", neighbors=39, **options)
    assert_same_fit(results, exact, tolerance=1e-3)
    assert results.llf == pytest.approx(exact.llf, abs=1e-5)
    assert_allclose(results.r2_table(), exact.r2_table(), atol=1e-4)
    assert_allclose(
        results.diagnostics().cooks_d, exact.diagnostics().cooks_d, atol=1e-5
    )
    ours, theirs = (
        r.get_prediction(NEW, param_uncertainty=True) for r in (results, exact)
    )
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "mcml"])
@pytest.mark.parametrize("covariance", ["exponential", "matern32"])
@pytest.mark.quick_cases("exponential-laplace")
def test_twenty_neighbours_are_close(method, covariance):
    data = survey(n=400)
    exact = model_of(data, covariance=covariance).fit(method=method)
    results = model_of(data, covariance=covariance, approx="vecchia").fit(method=method)
    assert np.abs((results.params - exact.params) / exact.bse).max() < 0.25
    assert_allclose(results.bse, exact.bse, rtol=0.08)
    assert results.llf == pytest.approx(exact.llf, abs=0.5)
    assert results.glgm_r2() == pytest.approx(exact.glgm_r2(), abs=0.002)
    ours, theirs = (r.get_prediction(NEW) for r in (results, exact))
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), atol=0.01)
    assert_allclose(ours.aggregate(size=4000), theirs.aggregate(size=4000), atol=0.01)
    assert_allclose(results.predict(data), results.fittedvalues, atol=1e-6)


@pytest.mark.long
def test_pacific_cod():
    cod = dataset("pcod")
    exact, sparse = (
        smf.glgm(
            "present ~ np.log(depth) + I(np.log(depth)**2)",
            cod,
            coords=["X", "Y"],
            family=F.Binomial(),
            approx=approx,
        ).fit(method="laplace")
        for approx in ("exact", "vecchia")
    )
    assert np.abs((sparse.params - exact.params) / exact.bse).max() < 0.25


@pytest.mark.parametrize(
    "covariance", ["gaussian", "matern52", smg.Matern(None)], ids=str
)
@pytest.mark.quick_cases("gaussian")
def test_smooth_kernels_and_near_twins(covariance):
    data = survey(n=100, repeats=2, trials=100)
    data["east"] += 1e-9 * (data.index % 2)
    exact, sparse = (
        quick(data, covariance=covariance, approx=k) for k in ("exact", "vecchia")
    )
    assert np.abs((sparse.params - exact.params) / exact.bse).max() < 0.5


@pytest.mark.long
def test_a_large_survey_switches_by_itself_and_builds_nothing_square(monkeypatch):
    n = 14_000  # where half of a square matrix outweighs the posterior's draws
    data = smg.simulate(n, family=F.Poisson(), params=1.0, phi=0.1).assign(
        x=np.arange(n) % 2
    )
    monkeypatch.setattr(LatentFit, "refit", None)
    tracemalloc.start()
    try:
        results = smf.glgm("response ~ x", data, coords=XY, family=F.Poisson()).fit()
        text = " ".join(str(results.summary()).split())
        (
            results.diagnostics(),
            results.nakagawa_r2(),
            smg.variogram(results, simulations=19),
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * n**2
    assert results.method == "mcml" and "Vecchia's approximation with 20" in text
    assert "Call partial_r2()" in text
    assert np.abs((results.params - [1, 0, 0, np.log(0.1)]) / results.bse).max() < 3
    grid = smg.make_grid(data, 0.0065, coords=XY).assign(x=0)
    assert len(grid) > 20_000
    prediction = results.get_prediction(grid, which="linear")
    spread = (prediction.sample(20) - prediction.predicted_mean) / prediction.se_mean
    assert spread.std() == pytest.approx(1, abs=0.03)


def test_too_many_sites_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 2**30)
    data = smg.simulate(np.arange(5000.0), phi=10)
    with pytest.raises(ValueError, match=r"5,000 locations.*approx='vecchia'"):
        smf.glgm("response ~ 1", data, coords="x", approx="exact")
    with pytest.raises(ValueError, match="fewer neighbors"):
        smf.glgm("response ~ 1", data, coords="x", neighbors=200)
    with pytest.raises(ValueError, match="neighbors is for"):
        smf.glgm("response ~ 1", data, coords="x", approx="exact", neighbors=5)


def test_a_start_from_a_tenth_of_the_sites_ends_at_the_same_fit():
    model = model_of(survey(n=1200), approx="vecchia", neighbors=8)
    expected = model.fit(method="laplace")
    piloted = model._with_tuning(Tuning(pilot_from=1000)).fit(method="laplace")
    assert_same_fit(piloted, expected, tolerance=1e-3)
    starts = [each.fit_history["route"]["start"] for each in (piloted, expected)]
    assert starts == ["from a pilot fit", "from the plain GLM"]


@pytest.fixture(scope="module")
def ring():
    """A smooth field around an unsurveyed hole, with its kriging written out."""
    rng = np.random.default_rng(0)
    sites = rng.random((1600, 2))
    sites = sites[np.hypot(*(sites - 0.5).T) > 0.2]
    across = np.column_stack([np.linspace(0.3, 1.2, 46), np.full(46, 0.5)])
    total = np.exp(-cdist(sites, sites, "sqeuclidean") / 0.15**2) + 0.1 * np.eye(
        len(sites)
    )
    y = np.linalg.cholesky(total) @ rng.standard_normal(len(sites))
    cross = np.exp(-cdist(sites, across, "sqeuclidean") / 0.15**2)
    weights = np.linalg.solve(total, cross)
    data = pd.DataFrame(sites, columns=XY).assign(y=y)
    sd = np.sqrt(1 - (weights * cross).sum(axis=0))
    return data, pd.DataFrame(across, columns=XY), y @ weights, sd


def smooth_fit(data, neighbors):
    fixed = {"sigma2": 1.0, "phi": 0.15, "scale": 0.1}
    options = {"covariance": "gaussian", "approx": "vecchia", "neighbors": neighbors}
    return model_of(data, "gaussian", "0", fixed=fixed, **options).fit()


@pytest.mark.filterwarnings("ignore:Vecchia's approximation")
def test_a_smooth_field_across_a_gap_and_beyond_the_edge(ring):
    data, new, mean, sd = ring
    prediction = smooth_fit(data, 20).get_prediction(new)
    assert prediction.se_mean.max() < 1.01
    assert_allclose(prediction.se_mean, sd, rtol=0.2)
    assert np.sqrt(np.mean(((prediction.predicted_mean - mean) / sd) ** 2)) < 0.4
    assert_allclose(prediction.sample(3000).std(axis=0), prediction.se_mean, rtol=0.08)


def test_too_few_neighbours_are_noticed_and_the_advice_works(ring):
    with pytest.warns(
        ConvergenceWarning, match="20 neighbors in place of 10.*neighbors=40"
    ):
        results = smooth_fit(ring[0], 10)
    assert not results.check().passed["Vecchia error"]
    assert "in place of 10" in " ".join(str(results.summary()).split())
    assert smooth_fit(ring[0], 40).check().passed["Vecchia error"]


def test_the_check_predicts_the_refit_with_more_neighbours():
    data = survey(n=500, phi=0.3)
    few, more = (quick(data, approx="vecchia", neighbors=k) for k in (6, 12))
    moved = np.abs((more.params - few.params) / few.bse).max()
    assert few._fit.found.neighbor_effect.estimates == pytest.approx(moved, rel=0.2)


@pytest.mark.parametrize("effects", [{}, {"coords": None, "groups": "kind"}])
def test_neighbors_that_would_be_ignored_are_not_ignored_silently(effects):
    with pytest.warns(SpecificationWarning, match="neighbors=10 has no effect"):
        assert model_of(survey(), neighbors=10, **effects).approx == "exact"


def smooth_survey():
    """A field so smooth that the default of twenty neighbours is too few."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((500, 2)), columns=XY)
    covariance = np.exp(-((cdist(data, data) / 0.2) ** 2)) + 0.03 * np.eye(500)
    return data.assign(y=np.linalg.cholesky(covariance) @ rng.standard_normal(500))


def test_a_fit_takes_more_neighbours_unless_the_user_chose_them():
    data = smooth_survey()
    options = {"coords": XY, "covariance": "gaussian"}
    exact = smg.glgm("y ~ 1", data, **options).fit()
    with pytest.warns(ConvergenceWarning, match="in place of 20"):
        chosen = smg.glgm(
            "y ~ 1", data, approx="vecchia", neighbors=20, **options
        ).fit()
    assert chosen.model.neighbors == 20
    model = smg.glgm("y ~ 1", data, approx="vecchia", **options)
    results = model.fit()
    taken = results.model.neighbors
    assert taken in (30, 40, 45, 60, 80) and model.neighbors == 20
    assert f"{taken} neighbors" in " ".join(str(results.summary()).split())
    assert np.abs((results.params - exact.params) / exact.bse).max() < 0.5
    assert results.model.loglike(results.params) == pytest.approx(results.llf)
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.model.neighbors == taken
    assert_allclose(loaded.predict(NEW), results.predict(NEW))
    assert_allclose(pickle.loads(pickle.dumps(model)).fit().params, results.params)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    ("other", "used"),
    [
        ({"approx": "vecchia", "neighbors": 10}, "10 and 15 neighbors,"),
        ({"approx": "exact"}, "15 neighbors and the exact covariance,"),
    ],
)
def test_a_comparison_says_if_the_neighbours_differ_and_its_remedy_works(other, used):
    data, alike = smooth_survey()[:120], {"approx": "vecchia", "neighbors": 15}
    large = smg.glgm("y ~ east", data, coords=XY, **alike).fit()
    table = smg.compare(smg.glgm("y ~ 1", data, coords=XY, **other).fit(), large)
    text = " ".join(str(table).split())
    assert table.pvalue.isna().all() and "are not approximated alike" in text
    assert used in text and "approx='vecchia' and neighbors=15." in text
    table = smg.compare(smg.glgm("y ~ 1", data, coords=XY, **alike).fit(), large)
    assert table.pvalue.notna().any() and "neighbors" not in str(table)
    assert "neighbors" not in str(
        smg.compare(
            smg.glgm("y ~ 1 + (1 | g)", data.assign(g=data.index % 9)).fit(), large
        )
    )


def test_a_fit_that_cannot_afford_more_neighbours_warns():
    model = smg.glgm(
        "y ~ 1", smooth_survey(), coords=XY, covariance="gaussian", approx="vecchia"
    )
    with pytest.warns(ConvergenceWarning, match="in place of 20"):
        model._with_tuning(Tuning(most_pairs_for_refit=500 * 25**2)).fit()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("kind", ["joint", "hurdle"])
def test_a_model_of_several_parts_is_saved_with_the_neighbours_that_it_took(kind):
    data, rng = smooth_survey(), np.random.default_rng(1)
    options = {"coords": XY, "covariance": "gaussian", "approx": "vecchia"}
    if kind == "joint":
        data["z"] = np.sin(5 * data.east) + data.y + rng.normal(0, 0.2, len(data))
        results = smg.joint(["y ~ 1", "z ~ 1"], data, **options).fit()
    else:
        data["y"] = np.exp(data.y) * (rng.random(len(data)) < 0.95)
        results = smg.hurdle("y ~ 1", data, family=FAMILIES["gamma"], **options)
        results = results.fit(method="laplace")
    loaded = pickle.loads(pickle.dumps(results))
    parts = [
        each["y"] if kind == "joint" else each.positive for each in (results, loaded)
    ]
    assert parts[0]._fit.neighbors == parts[1]._fit.neighbors > 20
    assert_allclose(*(part.predict(NEW) for part in parts))
