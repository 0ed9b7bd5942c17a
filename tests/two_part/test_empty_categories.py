"""A hurdle with a year in which nothing was caught, or with a part without latent effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LINKS, XY, F, expecting, survey
from numpy.testing import assert_allclose

import statsmodels_glgm as smg

GAMMA = F.Gamma(LINKS.Log())


def catches(empty, full=None):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"year": np.repeat([2001, 2002, 2003], 60), "x": rng.normal(size=180)}
    )
    is_caught = ((rng.random(180) < 0.6) | (rows.year == full)) & (rows.year != empty)
    return rows.assign(
        y=is_caught * rng.gamma(4, np.exp(0.5 * rows.x + rows.year - 2002))
    )


@expecting("The prior decides")
@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(("empty", "full"), [(2001, 2003), (2002, None)])
@pytest.mark.long
def test_under_a_prior_an_empty_year_takes_the_others_amounts(empty, full):
    rows = catches(empty, full)
    results = smg.hurdle("y ~ C(year) * x", rows, family=GAMMA).fit(prior="weak")
    results = pickle.loads(pickle.dumps(results))
    new = pd.DataFrame({"year": [2001, 2002, 2003], "x": 1.0})
    linear = results.positive.get_prediction(new, which="linear")
    is_empty = (new.year == empty).to_numpy()
    means, errors = linear.predicted_mean, linear.se_mean
    assert means[is_empty] == pytest.approx(means[~is_empty].mean(), abs=0.01)
    assert errors[is_empty] == pytest.approx(1, abs=0.05)
    by_year = results.fittedvalues.groupby(rows.year).mean()
    observed = rows.groupby("year").y.mean()
    assert by_year[empty] < 0.1 * observed.drop(empty).mean()
    assert_allclose(by_year.drop(empty), observed.drop(empty), rtol=0.15)
    assert f"no data where year is {empty}" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(("empty", "full"), [(2002, None), (None, 2002)])
def test_without_a_prior_the_error_names_the_year_and_the_remedy(empty, full):
    with pytest.raises(ValueError, match=r"2002.*prior='weak'"):
        smg.hurdle("y ~ C(year)", catches(empty, full), family=GAMMA).fit()


@pytest.mark.parametrize("plain", ["presence", "positive"])
def test_either_part_may_have_no_latent_effect(plain):
    rows = survey("gamma", n=60, repeats=3)
    rows["y"] *= 3 * rows.field + np.random.default_rng(0).logistic(size=len(rows)) > 0
    options = {"coords": XY, "fields": {plain: []}, "fixed": {"phi": 0.15}}
    results = smg.hurdle("y ~ x", rows, family=GAMMA, **options).fit(method="laplace")
    expected = smg.GLM.from_formula("y ~ x", rows.query("y > 0"), family=GAMMA)
    if plain == "presence":
        expected = smg.GLM.from_formula("np.sign(y) ~ x", rows, family=F.Binomial())
    assert_allclose(getattr(results, plain).fe_params, expected.fit().params, atol=1e-5)
    assert len(results.params.filter(like="sigma2")) == 1
    assert_allclose(results.predict(rows), results.fittedvalues, rtol=1e-6)
    assert len(results.grouped_residuals()) > 1


@expecting("The prior decides")
def test_the_model_without_the_years_has_no_effect_of_the_empty_one():
    rows = catches(2002)
    results = smg.hurdle("y ~ 0 + C(year)", rows, family=GAMMA).fit(prior="weak")
    expected = 1 - rows.groupby("year").y.var(ddof=0).mean() / rows.y.var(ddof=0)
    for terms in (None, "C(year)"):
        found = results.partial_r2(terms, distance="squared")
        assert found == pytest.approx(expected, abs=0.01)
