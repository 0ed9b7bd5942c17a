"""Messages whose advice could mislead, each with its remedy followed."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LINKS, XY, F, model_of, survey
from scipy import special
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    SpecificationWarning,
    ValueWarning,
)

import statsmodels_glgm as smg

DATA = survey()


@pytest.mark.parametrize("name", ["survey_weight", "pweights"])
def test_sampling_weights_are_not_sent_to_other_weights(name):
    for build in (model_of, lambda d, **k: smg.GLM.from_formula("y ~ x", d, **k)):
        with pytest.raises(TypeError, match="glgm as sampling_weights") as caught:
            build(DATA, **{name: DATA.trials})
        assert "var_weights" not in str(caught.value)
    with pytest.raises(
        TypeError, match=r"var_weights for a binomial's trials.*sampling"
    ):
        model_of(DATA, weights="trials")


def test_the_advice_on_sampling_weights_recovers_the_population():
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"town": rng.random(4000) < 0.2, "site": range(4000)})
    places["p"] = special.expit(-0.5 - 2 * places.town + rng.normal(0, 0.5, 4000))
    sample = (
        places.groupby("town").head(100).assign(pos=lambda d: rng.binomial(25, d.p))
    )
    results = smf.glgm(
        "pos + I(25 - pos) ~ town", sample, groups="site", family=F.Binomial()
    )
    prediction = results.fit().get_prediction(places, groups="average")
    region = prediction.aggregate().iloc[0]
    assert region.mean_ci_lower < places.p.mean() < region.mean_ci_upper
    assert sample.pos.mean() / 25 < region.mean_ci_lower


@pytest.mark.parametrize(
    ("option", "weights", "finding"),
    [
        ("freq_weights", 1e6, "add up to 80,000,000 for 80 rows"),
        ("freq_weights", 1 + DATA.east, "are not whole numbers"),
        ("var_weights", 1e6, "add up to 80,000,000"),
        ("var_weights", 1 + DATA.east, "are not whole numbers"),
    ],
)
def test_weights_that_look_like_a_surveys(option, weights, finding):
    with pytest.warns(
        SpecificationWarning, match=rf"{option} {finding}.*sampling_weights"
    ):
        model_of(DATA.assign(w=weights), **{option: "w"})


def test_an_ordinary_glm_is_warned_of_them_too():
    weights = np.full(len(DATA), 10**6)
    with pytest.warns(SpecificationWarning, match="freq_weights add up to"):
        smg.GLM.from_formula("y ~ x", DATA, freq_weights=weights).fit()


@pytest.mark.filterwarnings("ignore:.*(flat, or at a boundary|hardly determine)")
def test_shares_at_zero_or_one():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.beta(2, 12, 200)})
    data.loc[:29, "y"] = 0.0
    for options in ({}, {"infl_formula": "~ 1"}):
        with pytest.raises(ValueError, match=r"smg.families.OrderedBeta\(\)"):
            smf.glgm("y ~ 1", data, family=smg.families.Beta(), **options)
    for y in (data.y, 1 - data.y, data.y.where(data.index != 0, 1.0)):
        results = smf.glgm("y ~ 1", {"y": y}, family=smg.families.OrderedBeta()).fit()
        assert results.fittedvalues.mean() == pytest.approx(y.mean(), rel=0.03)


@pytest.mark.parametrize("column", ["x", "eta"])
def test_a_code_for_no_data_in_the_survey(column):
    data = DATA.assign(**{column: DATA[column].where(DATA.index != 5, -999)})
    with pytest.warns(ValueWarning, match=rf"'{column}' is -999 in row 5.*=\[-999\]"):
        smf.glgm("eta ~ s(x, k=4)", data, coords=XY)


def test_text_under_a_function_is_traced_to_its_column():
    data = survey("poisson", 30)
    data["height"] = 1000.0 + 10 * np.arange(30)
    text = data.assign(height=data.height.map("{:,.0f}".format)).to_csv(index=False)
    with (
        pytest.warns(ValueWarning, match="looks numeric"),
        pytest.raises(ValueError, match=r"'height' holds '1,000' .* thousands=','"),
    ):
        smg.glgm("y ~ np.log(height)", pd.read_csv(io.StringIO(text)), coords=XY)
    mended = pd.read_csv(io.StringIO(text), thousands=",")
    model = smg.glgm("y ~ np.log(height)", mended, coords=XY)
    np.testing.assert_allclose(model.exog[:, 1], np.log(data.height))


def test_a_number_with_its_unit_is_not_called_missing():
    data = survey("poisson", 30)
    data[XY[0]] = data[XY[0]].map("{:.3f} km".format)
    with pytest.raises(ValueError, match="Remove the units"):
        smg.glgm("y ~ x", data, coords=XY)


def advice_of(model, name):
    with pytest.warns(ConvergenceWarning):
        results = model.fit(method="laplace")
    return results.check().advice[name]


@pytest.mark.filterwarnings("ignore:.*(at a boundary|hardly determine)")
@pytest.mark.long
def test_a_field_without_signal_is_removed_as_advised():
    rng = np.random.default_rng(3)
    data = survey(n=80)
    mean = special.expit(0.5 * data.x)
    data["y"] = rng.beta(12 * mean, 12 * (1 - mean))
    options = {"coords": XY, "family": smg.families.Beta()}
    advice = advice_of(smf.glgm("y ~ x", data, **options), "sigma2")
    assert "fields=[]" in advice
    results = smf.glgm("y ~ x", data, **options, fields=[]).fit()
    expected = BetaModel.from_formula("y ~ x", data).fit(disp=False)
    assert results.aic == pytest.approx(expected.aic, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*at a boundary")
def test_a_field_that_is_noise_gives_way_to_a_nugget():
    rng = np.random.default_rng(1)
    east, north = np.divmod(np.arange(100), 10)
    chequered = (-1.0) ** (east + north)  # neighbours are never alike
    data = pd.DataFrame({"east": east, "north": north})
    data["y"] = rng.poisson(np.exp(2 + 0.7 * chequered))
    options = {"coords": XY, "family": F.Poisson()}
    advice = advice_of(smf.glgm("y ~ 1", data, **options), "phi")
    assert "nugget=True, with fields=[]" in advice
    mended = smf.glgm("y ~ 1", data, **options, fields=[], nugget=True)
    assert mended.fit(method="laplace").check().passed.all()


def test_a_hurdle_holds_a_parameter_in_one_part():
    rng = np.random.default_rng(0)
    site = np.arange(400) % 25
    is_present = rng.random(400) < special.expit(2 * rng.standard_normal(25)[site])
    amounts = rng.gamma(4, size=400)
    data = pd.DataFrame({"site": site, "y": is_present * amounts})
    # Every site has the same mean, so the positive part's variance is zero.
    data["y"] /= data.y.where(is_present).groupby(site).transform("mean").fillna(1)
    options = {"groups": "site", "family": F.Gamma(LINKS.Log())}
    with pytest.warns(UserWarning, match="In the positive part") as caught:
        free = smg.hurdle("y ~ 1", data, **options).fit(method="laplace")
    assert any("fixed={'positive': {...}}" in str(each.message) for each in caught)
    fixed = {"positive": {"var_site": 1e-8}}
    held = smg.hurdle("y ~ 1", data, **options, fixed=fixed).fit(method="laplace")
    pd.testing.assert_series_equal(held.presence.params, free.presence.params)
    assert held.llf == pytest.approx(free.llf, abs=1e-2)
    with pytest.raises(ValueError, match="fixed names 'scale'"):
        smg.hurdle("y ~ 1", data, **options, fixed={"presence": {"scale": 1}})
