"""Input that breaks comparable packages gives the clean result, or says what is wrong."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import XY, F, assert_same_fit, model_of, quick, survey
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools import sm_exceptions as stock

import statsmodels_glgm as smg
from statsmodels_glgm._util import memory

DATA = survey().round(5)
COUNTS = survey("poisson").assign(time=1.0, w=1.0, o=0.0, g=lambda d: d.index % 9)
CLEAN = quick(DATA, terms="x + kind")


def changed(data, column, row, value):
    data = data.astype({column: object if isinstance(value, str) else float})
    data.loc[row, column] = value
    return data


@pytest.mark.parametrize(("factor", "origin"), [(1e5, 9e6), (1e-3, 0), (100, -7)])
def test_units_of_the_coordinates(factor, origin):
    moved = DATA.assign(**{axis: DATA[axis] * factor + origin for axis in XY})
    results = quick(moved, terms="x + kind")
    assert_allclose(
        results.params - [0, 0, 0, 0, 0, np.log(factor)], CLEAN.params, atol=1e-4
    )
    assert_allclose(results.bse, CLEAN.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("factor", "origin"), [(1, 9e6), (1e12, 0), (1e-12, 0), (3, 2020)]
)
def test_units_of_a_covariate(factor, origin):
    results = quick(DATA.assign(x=DATA.x * factor + origin), terms="x + kind")
    slope = factor * np.array([results.params["x"], results.bse["x"]])
    assert_allclose(slope, [CLEAN.params["x"], CLEAN.bse["x"]], rtol=1e-4)
    assert np.isfinite(results.bse).all() and results.df_model == 3
    assert_allclose(results.r2_table(), CLEAN.r2_table(), atol=1e-5)
    assert_allclose(
        results.diagnostics().cooks_d, CLEAN.diagnostics().cooks_d, atol=1e-5
    )


def test_powers_of_large_integers_do_not_wrap_round():
    metres = (DATA.north * 1e6 + 9e6).round()
    terms = "m + I(m**2) + I(m**3)"
    assert_same_fit(
        *(quick(DATA.assign(m=metres.astype(k)), terms=terms) for k in (int, float))
    )


@pytest.mark.parametrize("covariance", ["exponential", "matern52", "gaussian"])
@pytest.mark.quick_cases("gaussian")
def test_near_twins_are_as_good_as_shared_locations(covariance):
    shared = survey(n=50, repeats=3)
    twins = shared.assign(east=shared.east + 1e-9 * (shared.index % 3))
    a, b = (model_of(data, covariance=covariance).fit() for data in (shared, twins))
    assert_same_fit(a, b, tolerance=0.05)
    assert a.llf == pytest.approx(b.llf, abs=0.05)
    assert_allclose(b.predict(twins), a.fittedvalues, atol=0.005)


def test_huge_counts():
    counts = COUNTS.assign(y=np.random.default_rng(0).poisson(1e7 * np.exp(COUNTS.eta)))
    noiseless = quick(
        counts.assign(y=np.log(counts.y)), "gaussian", fixed={"scale": 1e-8}
    )
    assert_same_fit(model_of(counts, "poisson").fit(), noiseless, tolerance=0.01)
    results = model_of(survey(trials=100_000)).fit()
    assert (
        results.converged and np.isfinite(results.diagnostics().to_numpy(float)).all()
    )


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + offset(np.log(time))", "exposure='column'"),
        ("cbind(y, w) ~ x", "successes . failures"),
        ("y ~ I(g^2)", r"I\(x\*\*2\)"),
        ("y ~ factor(g)", r"C\(x\)"),
        ("y ~ log(time)", "np.log"),
        ("y ~ tiem", "Did you mean 'time'"),
        ("~ x", "such as 'y ~"),
    ],
)
def test_formulas_from_r(formula, words):
    with pytest.raises(ValueError, match=words):
        smf.glgm(formula, COUNTS, coords=XY, family=F.Poisson())


def test_a_total_in_place_of_failures():
    with pytest.warns(
        stock.SpecificationWarning, match=r"counts failures.*I\(trials - y\)"
    ):
        smf.glgm("y + trials ~ x", DATA, coords=XY, family=F.Binomial())
    rare = DATA.assign(y=DATA.y // 4, test_negative=100)
    assert (
        smf.glgm("y + test_negative ~ x", rare, coords=XY, family=F.Binomial()).nobs
        == 80
    )


@pytest.mark.parametrize(
    ("formula", "data", "options", "words"),
    [
        (
            "y ~ x",
            DATA,
            {"family": F.Binomial()},
            "above 1 in rows 0, 3.*successes . failures",
        ),
        ("I(y / 20) ~ x", DATA, {"family": F.Binomial()}, "no number of trials"),
        (
            "y + fail ~ x",
            changed(DATA, "fail", 7, -1),
            {"family": F.Binomial()},
            "negative in row 7",
        ),
        ("kind ~ x", DATA, {"family": F.Binomial()}, "two categories"),
        ("y + fail ~ x", DATA, {}, "family=sm.families.Binomial"),
        (
            "y ~ x",
            changed(COUNTS, "y", 3, -2),
            {"family": F.Poisson()},
            "negative in row 3",
        ),
        (
            "y ~ x",
            changed(COUNTS, "y", 3, 0),
            {"family": F.Gamma(F.links.Log())},
            "zero or negative",
        ),
        ("y ~ x", changed(COUNTS, "y", 4, np.inf), {}, "'y'.* infinite in row 4"),
        ("y ~ np.log(w)", changed(COUNTS, "w", 4, 0), {}, "log.w.* infinite in row 4"),
        (
            "y ~ x",
            changed(COUNTS, "east", 5, -np.inf),
            {},
            "'east'.* infinite in row 5",
        ),
        (
            "y ~ x",
            changed(COUNTS, "time", 6, 0),
            {"family": F.Poisson(), "exposure": "time"},
            "exposure is zero or negative in row 6",
        ),
        (
            "y ~ x",
            changed(COUNTS, "w", 6, -1),
            {"var_weights": "w"},
            "negative in row 6",
        ),
        (
            "y ~ x",
            changed(COUNTS, "north", 2, 91),
            {"metric": "lonlat"},
            "latitude.*±90 in row 2",
        ),
        (
            "y ~ x",
            COUNTS.assign(lat=1, lon=2),
            {"metric": "lonlat", "coords": ["lat", "lon"]},
            "longitude first",
        ),
        ("y ~ x + I(2 * x)", COUNTS, {}, r"'I\(2 \* x\)' is collinear with 'x'"),
        ("y ~ x + time", COUNTS, {}, "'time' is collinear with 'Intercept'"),
        ("time ~ x", COUNTS, {}, "constant"),
        ("y ~ x", COUNTS.assign(east=1, north=2), {}, "one distinct location"),
        ("y ~ x", COUNTS[2:4], {}, "only 2 usable rows"),
        ("y ~ x", COUNTS[:0], {}, "no rows"),
        ("y ~ x", COUNTS.assign(x=np.nan), {}, "'x' is empty"),
        (
            "y ~ x",
            changed(COUNTS, "east", 1, "6,2878"),
            {},
            "'east'.*'6,2878' in row 1.*decimal=','",
        ),
        (
            "y ~ x",
            changed(COUNTS, "y", 1, "-"),
            {},
            r"'y'.*'-' in row 1.*na_values=\['-'\]",
        ),
        ("y ~ x", pd.concat([COUNTS, COUNTS.x], axis=1), {}, "several columns"),
    ],
)
def test_errors_name_the_cause(formula, data, options, words):
    with pytest.raises(ValueError, match=words):
        smf.glgm(formula, data, **{"coords": XY, **options})


def test_separation_names_the_coefficient():
    split = survey(trials=1).assign(y=lambda d: 1 * (d.x > 0), fail=lambda d: 1 - d.y)
    with pytest.raises(stock.PerfectSeparationError, match="'x'"):
        quick(split)
    with pytest.raises(stock.PerfectSeparationError, match=r"of 'kind\[T.c\]' have"):
        quick(COUNTS.assign(y=COUNTS.y * (COUNTS.kind != "c")), "poisson", "x + kind")
    with pytest.raises(ValueError, match="reproduce the response"):
        quick(COUNTS.assign(y=2 * COUNTS.x), "gaussian")


def test_rows_without_trials_or_weight_do_not_count():
    extra = pd.concat([DATA, DATA[:2].assign(east=[5, 6], kind="z")], ignore_index=True)
    empty = extra.assign(
        y=extra.y * (extra.index < 80), fail=extra.fail * (extra.index < 80)
    )
    for data, options in (
        (empty, {}),
        (extra, {"var_weights": 1 * (extra.index < 80)}),
        (extra, {"freq_weights": 1 * (extra.index < 80)}),
    ):
        results = quick(data, terms="x + kind", **options)
        assert_same_fit(results, CLEAN, tolerance=1e-9)
        assert "2 rows were dropped with no trials or no weight" in str(
            results.summary()
        )


@pytest.mark.parametrize("column", ["y", "x", "kind", "east", "g", "o", "w", "time"])
def test_missing_values_drop_the_row_everywhere(column):
    data = COUNTS.assign(
        time=1 + COUNTS.east, w=1 + COUNTS.index % 2, o=0.1 * COUNTS.north
    )
    options = {"groups": "g", "offset": "o", "var_weights": "w", "exposure": "time"}
    options |= {"kind": "poisson", "terms": "center(x) + kind", "fixed": {"var_g": 0.1}}
    holed = data.assign(**{column: data[column].where(~data.index.isin([3, 50]))})
    results, expected = quick(holed, **options), quick(data.drop([3, 50]), **options)
    assert_same_fit(results, expected, tolerance=1e-8)
    assert results.fittedvalues.index.equals(expected.fittedvalues.index)
    assert "2 rows were dropped with missing values" in str(results.summary())
    with pytest.raises(stock.MissingDataError, match="missing in rows 3, 50"):
        model_of(holed, missing="raise", **options)


def test_missing_values_in_arrays_need_consent():
    coords = changed(COUNTS, "east", 3, np.nan)[XY].to_numpy()
    arguments = COUNTS.y.to_numpy(), sm.add_constant(COUNTS.x.to_numpy()), F.Poisson()
    with pytest.raises(ValueError, match=r"coords is missing in row 3.*missing='drop'"):
        smg.GLGM(*arguments, coords=coords)
    results = smg.GLGM(*arguments, coords=coords, missing="drop").fit(method="laplace")
    assert_same_fit(results, quick(COUNTS.drop(3), "poisson"))
    assert 3 not in results.diagnostics().index


def test_rows_that_a_transform_loses_are_reported():
    with pytest.warns(stock.ValueWarning, match="no value in rows"):
        model_of(DATA, terms="np.log(x + 1)")


FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis([7] * len(d)),
    "text index": lambda d: d.set_axis([f"v{k}" for k in d.index]),
    "two-level index": lambda d: d.set_index([d.kind, d.index]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda d: d.assign(kind=pd.Categorical(d.kind, list("abcz"))),
    "small types": lambda d: d.astype(
        {"x": "float32", "east": "float32", "y": "uint8", "fail": "int8"}
    ),
    "objects": lambda d: d.astype(object),
    "padded text": lambda d: d.assign(
        y=d.y.map("{} ".format), east=d.east.map(" {}".format)
    ),
    "polars": pl.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "marked header": lambda d: d.rename(columns={"east": "\ufeffeast", "x": " x"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_table(form):
    data = FORMS[form](DATA)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    results = quick(data, terms="x + kind")
    assert_same_fit(results, CLEAN)
    assert_allclose(results.predict(data), results.diagnostics().fitted, atol=1e-6)
    assert f"{CLEAN.glgm_r2():.4f}" in str(results.summary())
    if before is not None:
        assert_frame_equal(data, before)


def test_awkward_column_names():
    data = DATA.rename(
        columns={"y": "An.gambiae", "x": "élévation (m)", "east": "UTM x"}
    )
    for formula in (
        'An.gambiae + fail ~ Q("élévation (m)") + kind',
        'Q("An.gambiae") + fail ~ `élévation (m)` + kind',
    ):
        results = smf.glgm(
            formula, data, coords=["UTM x", "north"], family=F.Binomial()
        ).fit(method="laplace")
        assert_same_fit(results, CLEAN)
        assert_allclose(results.predict(data), CLEAN.fittedvalues, atol=1e-6)


def test_later_edits_of_the_table_do_not_reach_the_fit():
    data = DATA.copy()
    results = quick(data, terms="x + kind")
    data.loc[:, ["x", "east", "y"]] = 0
    assert_allclose(results.drop(0).params, CLEAN.drop(0).params)


def read(text, encoding="utf-8"):
    return pd.read_csv(io.BytesIO(text.encode("utf-8")), encoding=encoding)


def test_spreadsheet_files_that_read_cleanly():
    text = DATA.to_csv(index=False)
    blank = "," * (DATA.shape[1] - 1) + "\n"
    for data in (
        read("\ufeff" + text),
        read("\ufeff" + text, "latin-1"),
        read(text + 3 * blank),
        read(text.replace(",", ", ", 3)),
    ):
        assert_same_fit(quick(data, terms="x + kind"), CLEAN)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DATA.to_csv(index=False, sep=";"), "sep=';'"),
        (DATA.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (DATA[:1].to_csv(index=False, sep=";", decimal=","), "sep=';'.*decimal=','"),
        (DATA.to_csv(index=False, decimal=","), "decimal=','"),
        ("Survey 2015" + "," * 8 + "\n" + DATA.to_csv(index=False), "skiprows"),
        ("Survey 2015\n" + DATA.to_csv(index=False), "skiprows"),
    ],
    ids=range(6),
)
@pytest.mark.filterwarnings("ignore:The covariate 'x' looks numeric")
def test_spreadsheet_files_that_do_not(text, words):
    with pytest.raises(ValueError, match=words):
        model_of(read(text))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x.round(1).astype(str).str.replace(".", ","),
        lambda x: x.round().astype(str).mask(x > 1, "-"),
    ],
)
def test_a_covariate_read_as_text(spoil):
    with pytest.warns(
        stock.ValueWarning, match="covariate 'x' looks numeric.*(decimal|na_values)"
    ):
        model_of(DATA.assign(x=spoil(DATA.x)))
    model_of(DATA.assign(x=spoil(DATA.x)), terms="C(x)")


def test_a_design_too_large_to_build(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 2**18)
    with pytest.raises(ValueError, match="80 values of 'name'"):
        model_of(DATA.assign(name=[f"v{k}" for k in range(80)]), terms="name")


def doubted(data, kind="logit", method=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model_of(data, kind, **options).fit(method=method)
        summary = " ".join(str(results.summary()).split())
    assert {w.category for w in caught} <= {
        stock.ConvergenceWarning,
        stock.HessianInversionWarning,
    }
    assert all(w.filename == __file__ and str(w.message) in summary for w in caught)
    assert results.converged and np.isfinite(results.bse_fe).all()
    table = results.check()
    assert (table.advice != "").equals(~table.passed) and len(caught) == (
        ~table.passed
    ).sum()
    return results, table[~table.passed]


@pytest.mark.parametrize("method", ["laplace", "mcml"])
def test_no_spatial_signal(method):
    data = survey(sigma2=0)
    results, failed = doubted(data, method=method)
    assert "no spatial signal" in failed.finding["sigma2"]
    plain = smf.glm("y + fail ~ x", data, family=F.Binomial()).fit()
    assert_allclose(results.fe_params, plain.params, atol=0.01)
    assert_allclose(results.t_test("x = 0").sd.item(), plain.bse["x"], rtol=0.05)
    assert np.isfinite(results.wald_test_terms().table.to_numpy(float)).all()
    assert np.isfinite(results.get_prediction(param_uncertainty=True).se_mean).all()


@pytest.mark.long
def test_ranges_beyond_the_region_and_below_the_spacing():
    rng = np.random.default_rng(0)
    trend = COUNTS.assign(y=10 * COUNTS.east + 0.3 * rng.standard_normal(80))
    assert "beyond the region" in doubted(trend, "gaussian")[1].finding["phi"]
    noise = COUNTS.assign(y=rng.poisson(20 * np.exp(rng.standard_normal(80))))
    assert "nugget=True" in doubted(noise, "poisson")[1].advice["phi"]


def test_check_of_a_sound_fit_and_of_one_cut_short():
    table = model_of(DATA).fit().check()
    rows = [
        "convergence",
        "curvature",
        "sigma2",
        "phi",
        "Monte Carlo error",
        "chain mixing",
    ]
    assert list(table.index) == rows and table.passed.all()
    with pytest.warns(
        stock.ConvergenceWarning, match="did not converge.*Raise maxiter"
    ):
        results = model_of(DATA).fit(maxiter=1, method="laplace")
    assert not results.converged and not results.check().passed["convergence"]


@pytest.mark.long
def test_binary_data_whose_likelihood_has_no_maximum():
    """Where sites are too far apart to be correlated, 0/1 data cannot size a field."""
    sizes = set()
    for seed in range(4):
        data = survey(n=150, trials=1, sigma2=0, seed=seed)
        results, failed = doubted(data, fixed={"phi": 0.004})
        plain = smf.glm("y ~ x", data, family=F.Binomial()).fit()
        assert "sigma2" in failed.index and results.llf < plain.llf + 1
        sizes.add(results.variance_params.estimate["sigma2"])
    assert max(sizes) < 30
