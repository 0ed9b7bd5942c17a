"""The ways of stating a model all mean the same one."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LINKS, XY, F, assert_same_fit, model_of, quick, survey
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.genmod.generalized_linear_model import GLMResults

import statsmodels_glgm as smg

DATA = survey(n=50, trials=6)


def one_row_per_trial(data):
    rows = data.loc[data.index.repeat(data.trials)].copy()
    rows["y"] = (rows.groupby(level=0).cumcount() < rows.y).astype(int)
    return rows.reset_index(drop=True)


def binomial(formula, data, method="laplace", **options):
    model = smf.glgm(formula, data, coords=XY, family=F.Binomial(), **options)
    return model.fit(method=method)


def test_real_subclasses():
    results = quick(DATA)
    assert isinstance(results.model, sm.GLM)
    assert isinstance(results.model, GenericLikelihoodModel)
    for parent in (smg.GLGMResults, GLMResults, GenericLikelihoodModelResults):
        assert isinstance(results._results, parent)
    assert smf.glgm == smg.glgm == smg.GLGM.from_formula


def test_import_adds_only_glgm_and_loads_nothing_heavy():
    code = """
import sys, statsmodels.api as sm, statsmodels.formula.api as smf
before = [dict(vars(part)) for part in (smf, sm, sm.GLM)]
import statsmodels_glgm
before[0]["glgm"] = statsmodels_glgm.glgm
assert before == [dict(vars(part)) for part in (smf, sm, sm.GLM)]
assert not {"tqdm", "matplotlib", "geopandas", "numba", "xarray"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("method", ["laplace", "mcml"])
@pytest.mark.quick_cases("laplace")
def test_every_spelling_of_a_binomial_response(method):
    counts = binomial("y + fail ~ x", DATA, method)
    proportion = binomial("I(y / trials) ~ x", DATA, method, var_weights="trials")
    assert_same_fit(proportion, counts)
    assert proportion.llf == pytest.approx(counts.llf, abs=1e-6)
    assert proportion.glgm_r2() == pytest.approx(counts.glgm_r2(), abs=1e-6)

    rows = one_row_per_trial(DATA)
    rows["flag"] = rows.y == 1
    rows["word"] = np.where(rows.flag, "yes", "no")
    rows["level"] = pd.Categorical.from_codes(rows.y, ["well", "ill"])
    choose = np.log(special.comb(DATA.trials, DATA.y)).sum()
    for response in ("y", "flag", "word", "level", "I(y > 0)"):
        results = binomial(f"{response} ~ x", rows, method)
        assert_same_fit(results, counts)
        assert results.llf + choose == pytest.approx(counts.llf, abs=1e-6)
    assert results.glgm_r2() == pytest.approx(counts.glgm_r2(level="trial"), abs=1e-6)
    assert "level[ill]" in str(binomial("level ~ x", rows).summary())


def test_array_api():
    exog = sm.add_constant(DATA[["x"]])
    options = {"coords": DATA[XY].to_numpy()}
    arrays = smg.GLGM(
        DATA[["y", "fail"]].to_numpy(), exog.to_numpy(), F.Binomial(), **options
    )
    results = arrays.fit(method="laplace")
    assert_same_fit(results, quick(DATA))
    assert type(results.params) is type(results.fe_params) is np.ndarray
    assert arrays.exog_names == ["const", "x1"]
    assert results.partial_r2("x1") == pytest.approx(results.partial_r2())
    labelled = smg.GLGM(DATA[["y", "fail"]], exog, F.Binomial(), **options)
    names = ["const", "x", "log_sigma2", "log_phi"]
    assert list(labelled.fit(method="laplace").params.index) == names


def test_frequency_weights_repeat_rows():
    data = survey("poisson", n=40, repeats=2).assign(f=lambda d: 1 + d.index % 3)
    weighted = quick(data, "poisson", freq_weights="f")
    repeated = quick(data.loc[data.index.repeat(data.f)], "poisson")
    assert_same_fit(weighted, repeated)
    assert_allclose(
        [weighted.bic, weighted.glgm_r2(), weighted.zhang_r2(adjusted=True)],
        [repeated.bic, repeated.glgm_r2(), repeated.zhang_r2(adjusted=True)],
        rtol=1e-6,
    )


def test_exposure_is_a_log_offset():
    data = survey("poisson").assign(time=lambda d: np.exp(0.2 * d.x))
    exposed = quick(data, "poisson", exposure="time")
    assert_same_fit(exposed, quick(data, "poisson", offset=0.2 * data.x))
    assert exposed.params["x"] == pytest.approx(
        quick(data, "poisson").params["x"] - 0.2
    )


def test_subset_keeps_every_array_aligned():
    keep = DATA.east > 0.1
    expected = quick(DATA[keep], offset="north")
    for offset in ("north", DATA.north, DATA.north.to_numpy(), DATA.north[keep]):
        for subset in (keep, keep.to_numpy(), DATA.index[keep]):
            assert_same_fit(quick(DATA, subset=subset, offset=offset), expected)


def test_the_users_family_is_left_alone():
    family = F.Binomial()
    quick(DATA, family=family).summary()
    assert family.n == 1


@pytest.mark.parametrize(
    ("family", "words"),
    [
        (F.Gamma(), "Gamma family with the InversePower link.*links.Log"),
        (F.Binomial(LINKS.Cauchy()), "Binomial family with the Cauchy link"),
        (F.Poisson(LINKS.Sqrt()), "Poisson family with the Sqrt link"),
        (F.Gaussian(LINKS.Log()), "Gaussian family with the Log link"),
        (F.Tweedie(LINKS.Identity()), "Tweedie family with the Identity link"),
        (F.InverseGaussian(), "InverseGaussian family"),
    ],
)
def test_other_families_are_refused_by_name(family, words):
    with pytest.raises(ValueError, match=words):
        smf.glgm("y ~ x", DATA, coords=XY, family=family)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coords": None, "covariance": "matern32"}, "Give coords"),
        ({"covarience": "gaussian"}, "Did you mean 'covariance'"),
        ({"covariance": "matern"}, "Did you mean 'matern"),
        ({"family": F.Binomial}, "with its parentheses"),
        ({"fixed": {"log_phi": 1}}, "Did you mean 'phi'"),
        ({"fixed": {"phi": 0}}, "positive"),
        ({"nugget": 0.3}, "True or False"),
        ({"metric": "haversine"}, "'euclidean' or 'lonlat'"),
        ({"exposure": "trials"}, "log link"),
        ({"offset": np.zeros(3)}, "offset has 3 rows"),
        ({"offset": DATA.x[::-1]}, "another order"),
    ],
)
def test_bad_model_arguments(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        model_of(DATA, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "IRLS"}, "'mcml', 'laplace'"),
        ({"reml": True, "prior": "weak"}, "Leave reml out"),
        ({"mc_tol": 0}, "mc_tol"),
        ({"rng": -1}, "rng"),
        ({"start_params": [0, 0]}, "log_sigma2"),
    ],
)
def test_bad_fit_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        model_of(DATA).fit(**options)


def test_nugget_where_it_is_not_identified():
    with pytest.raises(ValueError, match="there it is 'scale'"):
        model_of(survey("gaussian"), "gaussian", nugget=True)
    with pytest.warns(Warning, match="single 0/1 row"):
        model_of(survey(trials=1), nugget=True)


def test_progress_and_disp(capsys):
    model = model_of(DATA)
    model.fit()
    assert capsys.readouterr() == ("", "")
    model.fit(progress=True, disp=True)
    printed = capsys.readouterr()
    # A fast fit may end before the bar is drawn for a second time.
    assert "converged" in printed.out and "starting: 00:00 so far" in printed.err


def test_a_subclass_has_its_constructor_run_by_from_formula():
    class Smooth(smg.GLGM):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **{**kwargs, "covariance": "matern32"})

    data = survey("gaussian")
    model = Smooth.from_formula("y ~ x", data, coords=XY)
    expected = smg.glgm("y ~ x", data, coords=XY, covariance="matern32")
    assert model.loglike(np.zeros(5)) == expected.loglike(np.zeros(5))
