"""What a joint model makes of its arguments, and its errors."""

import numpy as np
import pytest
from coregionalised import pair
from helpers import XY, F, expecting
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statsmodels_glgm as smg

# Surveys this small often leave a correlation, or a Gaussian error, at its boundary.
pytestmark = expecting(
    "flat, or at a boundary", "its boundary", "hardly determine scale"
)
FORMULAS = {"a": "a ~ x", "b": "b ~ 1"}
ROWS = pair(0.7, 40).assign(
    g=np.arange(40) % 5, is_east=lambda rows: 1 * (rows.east > 0.5)
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulas": {"a": "a ~ 1"}}, "two formulas or more"),
        ({"formulas": "a ~ 1"}, "dict of names and formulas"),
        ({"formulas": ["a ~ 1", "a ~ x"]}, "Name them in a dict"),
        (
            {"formulas": {"a": "a ~ 1", "b": "b ~ nothing"}},
            "For the response 'b'.*nothing",
        ),
        ({"data": {"a": ROWS}}, "no table for 'b'"),
        ({"family": {"A": F.Poisson()}}, "family names 'A'"),
        ({"family": F.Poisson()}, "For the response 'a'"),
        ({"factors": 3}, "factors=3 is more than the 2 responses"),
        ({"factors": 0}, "factors"),
        ({"factors": 1, "correlated": False}, "factors is for fields"),
        ({"factors": 1, "fixed": {"sigma2": 1}}, "follows from the loadings"),
        ({"correlated": ["nuget"]}, "correlated names 'nuget'"),
        ({"correlated": "nugget"}, "Add nugget=True"),
        ({"covariance": {"a": "spherical"}}, "cannot be correlated"),
        ({"coords": {"a": XY}}, "'b' has no coords"),
        ({"coords": {"a": XY, "b": XY[::-1]}}, "in one order"),
        ({"coords": None, "correlated": False}, "needs latent effects"),
        ({"fixed": {"a": {"phi": 0.2}}}, "cannot be held for one"),
        ({"fixed": {"corr_b_a": 0.2}}, "corr_a_b"),
        ({"fixed": {"corr_a_b": 1.2}}, "between -1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_get_an_error_that_names_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smg.joint(**{"formulas": FORMULAS, "data": ROWS, "coords": XY, **options})


def test_separation_names_the_response():
    model = smg.joint(
        ["a ~ 1", "is_east ~ east"], ROWS, family={"is_east": F.Binomial()}, coords=XY
    )
    with pytest.raises(ValueError, match=r"'is_east'.*Perfect separation"):
        model.fit()


@pytest.mark.long
def test_tables_in_different_systems_are_refused_and_the_remedy_works():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(5e5 + 1e4 * ROWS.east, 5e6 + 1e4 * ROWS.north)
    a = geopandas.GeoDataFrame(ROWS, geometry=points, crs=32633)
    b = a.to_crs(4326)
    with pytest.raises(ValueError, match=r"UTM zone 33N.*WGS 84.*to_crs"):
        smg.joint(FORMULAS, {"a": a, "b": b}, coords="geometry")
    moved, same = (
        smg.joint(FORMULAS, {"a": a, "b": each}, coords="geometry").fit()
        for each in (b.to_crs(a.crs), a)
    )
    assert_allclose(moved.correlations(), same.correlations(), atol=1e-3)
    assert_allclose(
        moved.loo("a", "all").scores, same.loo("a", "all").scores, rtol=1e-4
    )


@pytest.mark.long
def test_sites_that_differ_by_rounding_are_one_and_others_are_not():
    def fitted(shift, **options):
        tables = {"a": ROWS, "b": ROWS.assign(east=ROWS.east + shift)}
        return smg.joint(FORMULAS, tables, coords=XY, **options).fit()

    options = {"nugget": True, "correlated": True}
    assert fitted(1e-7, **options).llf == pytest.approx(fitted(0, **options).llf)
    with pytest.warns(SpecificationWarning, match="leaves none of them out"):
        fitted(0.003).loo("a", "all")
    with pytest.warns(SpecificationWarning, match="nothing of the correlation of that"):
        tables = {"a": ROWS[:20], "b": ROWS[20:]}
        smg.joint(FORMULAS, tables, coords=XY, **options)


@expecting("depend strongly on")
def test_without_locations_rows_are_paired_by_their_group_or_a_true_index():
    def score(other, group, **options):
        tables = {"a": rows, "b": other}
        results = smg.joint(FORMULAS, tables, groups=group, **options).fit()
        return results.loo("a", "all").scores.log_score

    rows = ROWS.assign(site=np.arange(40))
    kept = rows.sort_values("b")
    reset = kept.reset_index(drop=True)
    held = {"fixed": {"scale": 0.01}}
    assert score(reset, "site", **held) == pytest.approx(score(rows, "site", **held))
    with pytest.raises(ValueError, match="set_index"):
        score(reset, "g")
    assert score(reset.set_index("site"), "g") == pytest.approx(score(rows, "g"))


@pytest.mark.parametrize(
    "b",
    [
        ROWS.eval("east = east + 3"),
        ROWS.assign(east=1e3 * ROWS.east + 9e3, north=1e3 * ROWS.north),
    ],
)
def test_responses_that_are_far_apart_get_a_warning(b):
    with pytest.warns(SpecificationWarning, match="No site of 'a' is within"):
        smg.joint(FORMULAS, {"a": ROWS, "b": b}, coords=XY)


def test_a_response_that_nothing_links_gets_a_warning():
    with pytest.warns(SpecificationWarning, match="No term of 'a', 'b' is correlated"):
        model = smg.joint(FORMULAS, ROWS, coords=XY, fields={"b": []})
    expected = smg.glgm("b ~ 1", ROWS).fit()
    assert_allclose(model.fit()["b"].conf_int(), expected.conf_int(), atol=1e-4)


def test_each_response_has_its_own_exposure_and_rows():
    counts = ROWS[5:].rename(columns={"east": "e", "north": "n"}).assign(hours=2.0)
    options = {"family": {"c": F.Poisson()}, "coords": {"a": XY, "c": ["e", "n"]}}
    formulas, tables = {"a": "a ~ x", "c": "count ~ 1"}, {"a": ROWS[:30], "c": counts}
    plain, hourly = (
        smg.joint(formulas, tables, **options, **more).fit(method="laplace")
        for more in ({}, {"exposure": {"c": "hours"}})
    )
    assert (hourly["a"].nobs, hourly["c"].nobs) == (30, 35)
    shift = plain.params - hourly.params
    assert_allclose(shift, np.log(2) * (shift.index == "c:Intercept"), atol=1e-4)


def test_categories_of_a_field_are_matched_by_label():
    rows = pair(0.8, 90).assign(kind=np.resize(list("pqr"), 90))
    tables = {"a": rows[rows.kind != "p"], "b": rows}
    renamed = {k: v.replace({"kind": {"p": "z"}}) for k, v in tables.items()}
    first, second = (
        smg.joint(
            FORMULAS,
            each,
            coords=XY,
            fields=[smg.Field(by="kind")],
            fixed={"scale": 0.16},
        ).fit()
        for each in (tables, renamed)
    )
    assert first.llf == pytest.approx(second.llf, abs=1e-6)
    assert_allclose(
        first["a"].predict(rows), second["a"].predict(renamed["b"]), atol=1e-4
    )


@expecting("The prior decides")
@pytest.mark.long
def test_a_prior_may_speak_of_one_response_or_of_all():
    prior = smg.Prior(sigma2=4.0, sigma2_b=2.0, corr_a_b=(0.9, 0.2))
    results = smg.joint(FORMULAS, ROWS, coords=XY).fit(prior=prior)
    text = " ".join(str(results.summary()).split())
    for statement in (
        "P(sigma2_a > 4) = 0.05",
        "P(sigma2_b > 2) = 0.05",
        "P(|corr_a_b| > 0.9) = 0.2",
    ):
        assert statement in text


@pytest.mark.long
def test_the_results_say_where_a_member_is():
    results = smg.joint(FORMULAS, ROWS, coords=XY).fit()
    with pytest.raises(AttributeError, match=r"results\['a'\].glgm_r2"):
        results.glgm_r2()
    with pytest.raises(ValueError, match="responses are 'a', 'b'"):
        results["c"]
    with pytest.raises(NotImplementedError, match="no llnull"):
        results["a"].pseudo_rsquared()
    prediction = results.get_prediction(ROWS.assign(x=ROWS.x.where(ROWS.index > 0)))
    with pytest.raises(TypeError, match="dict with a value for each"):
        prediction.exceedance(0.5)
    chances = prediction.exceedance({"a": 0, "b": 1})
    assert chances.isna().tolist() == [True] + [False] * 39
    figure = prediction.plot_exceedance({"a": 0, "b": 1})
    assert figure.axes and "Joint" in repr(prediction) and "Joint" in repr(results)
