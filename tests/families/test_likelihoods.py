"""The likelihoods of those families, against quadrature, statsmodels and references."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import XY, F, dataset, expecting, exponential_covariance, reference
from numpy.testing import assert_allclose
from responses import NB, RESPONSES, packed, unpacked
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_glgm as smg
from statsmodels_glgm import Field

REFERENCE = reference("extensions")
FIELD = {"sigma2": 0.9, "phi": 0.5}
SOLVERS = {"dense": {}, "sparse": {"approx": "vecchia", "neighbors": 100}}


def on_a_grid(response, rows, model, params, nodes=81, values=None):
    """For two sites: the log-likelihood, and each row's posterior mean.

    The rule is the trapezoidal one, which does not mind a second mode.
    """
    v, sites = values or unpacked(model, params), rows[XY].drop_duplicates()
    scores = np.linspace(-6.5, 6.5, nodes)
    white = np.stack(np.meshgrid(scores, scores), axis=-1).reshape(-1, 2)
    root = np.linalg.cholesky(
        exponential_covariance(sites, sites, v["sigma2"], v["phi"])
    )
    eta = model.exog @ np.asarray(params)[: model.exog.shape[1]]
    eta = eta + np.repeat(white @ root.T, len(rows) // 2, axis=1)
    logs = special.log_softmax(-(white**2).sum(axis=1) / 2)
    logs += response.logpdf(rows, eta, v).sum(axis=1)
    return special.logsumexp(logs), special.softmax(logs) @ response.mean(rows, eta, v)


@pytest.mark.parametrize("kind", RESPONSES)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.quick_cases("dense-tweedie", "sparse-t", "sparse-zib")
def test_monte_carlo_against_quadrature(kind, solver):
    response = RESPONSES[kind]
    rows = response.survey(2, repeats=3, seed=2)
    if response.is_inflated:
        rows["y"] = [0, 0, 0, 3, 0, 4]
    model, values = (
        response.model(rows, **SOLVERS[solver]),
        {**response.values, **FIELD},
    )
    params = packed(model, [response.intercept, 0.5], values)

    def exact(at):
        return on_a_grid(response, rows, model, at, 51)[0]

    assert model.loglike(params) == pytest.approx(exact(params), abs=0.02)
    assert_allclose(model.score(params), approx_fprime(params, exact, 1e-5), atol=0.04)
    held = response.model(rows, "1", fixed=values, **SOLVERS[solver]).fit()
    llf, means = on_a_grid(response, rows, held.model, held.params, values=values)
    assert held.llf == pytest.approx(llf, abs=0.02)
    assert_allclose(held.fittedvalues, means, rtol=0.03, atol=0.01)


@pytest.mark.parametrize("kind", RESPONSES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_laplace_is_its_definition_and_has_its_gradient(kind, solver):
    response = RESPONSES[kind]
    rows = response.survey(40, seed=1)
    model = response.model(rows, **SOLVERS[solver])
    params = packed(model, [response.intercept, 0.5], {**response.values, **FIELD})
    covariance = exponential_covariance(rows[XY], rows[XY], *FIELD.values())
    root, fixed = np.linalg.cholesky(covariance), model.exog @ params[:2]

    def orders(u):
        up, here, down = (
            response.logpdf(rows, fixed + root @ u + h) for h in (1e-4, 0, -1e-4)
        )
        return here.sum() - u @ u / 2, (up - down) / 2e-4, (2 * here - up - down) / 1e-8

    def objective(u):
        height, slope, _ = orders(u)
        return -height, u - root.T @ slope

    top = optimize.minimize(objective, np.zeros(len(rows)), jac=True, tol=1e-7).x
    height, _, w = orders(top)
    expected = height - np.linalg.slogdet(np.eye(len(w)) + root.T * w @ root)[1] / 2
    assert model.loglike(params, method="laplace") == pytest.approx(expected, abs=1e-4)
    slope = approx_fprime(
        params, lambda p: model.loglike(p, method="laplace"), 1e-4, centered=True
    )
    assert_allclose(model.score(params, method="laplace"), slope, atol=1e-4)


def by_groups(response, rows, model):
    """The exact log-likelihood of a model with one factor."""
    scores = np.linspace(-6, 6, 121)[:, None]
    member = pd.get_dummies(rows.g).to_numpy(dtype=float)

    def loglike(params):
        v = unpacked(model, params)
        eta = model.exog @ params[:2] + np.sqrt(v["var_g"]) * scores
        logs = response.logpdf(rows, eta, v) @ member + special.log_softmax(
            -(scores**2) / 2
        )
        return special.logsumexp(logs, axis=0).sum()

    return loglike


@pytest.mark.parametrize("kind", RESPONSES)
@pytest.mark.quick_cases("truncated_nb", "zib")
def test_the_default_fit_reaches_the_exact_maximum(kind):
    response = RESPONSES[kind]
    rows = response.survey(50, sigma2=1.5, phi=1e-6, repeats=3).assign(
        g=np.arange(150) // 3
    )
    model = response.model(rows, coords=None, groups="g")
    results, loglike = model.fit(), by_groups(response, rows, model)
    x, bse = results.params.to_numpy(), results.bse.to_numpy()
    covariance = np.linalg.inv(-approx_hess(x, loglike, 0.05 * bse))
    step = covariance @ approx_fprime(x, loglike, 1e-4, centered=True)
    assert np.abs(step / bse).max() < 0.06
    assert_allclose(bse, np.sqrt(covariance.diagonal()), rtol=0.04)
    assert results.llf == pytest.approx(loglike(x), abs=0.03)


@pytest.mark.parametrize(
    ("kind", "y", "intercept", "values"),
    [
        ("t", [8.0, 0.2], 0.0, {"scale": 0.1, "df": 3.0, "sigma2": 2.5}),
        ("zip", [0, 380], 6.0, {"inflate_Intercept": -8.5, "sigma2": 2.0}),
    ],
)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.quick_cases("dense-t-y0-0.0-values0", "sparse-t-y0-0.0-values0")
def test_a_second_mode_is_integrated_over_and_noticed(
    kind, y, intercept, values, solver
):
    """A row is an outlier or a structural zero; or else its effect is extreme."""
    response = RESPONSES[kind]
    rows = pd.DataFrame({"east": [0, 1.0], "north": 0.0, "w": 0.0, "y": y})
    values = {**values, "phi": 0.7}
    options = {"infl_formula": "~ 1"} if response.is_inflated else {}
    model = response.model(rows, "1", fixed=values, **options, **SOLVERS[solver])
    exact = on_a_grid(
        response, rows, model, [intercept], 401, {"inflate_w": 0, **values}
    )
    assert model.loglike([intercept]) == pytest.approx(exact[0], abs=0.03)
    assert abs(model.loglike([intercept], method="laplace") - exact[0]) > 0.1
    with pytest.warns(ConvergenceWarning):
        results, quick = (
            model.fit([intercept], 0, method) for method in ("mcml", "laplace")
        )
    assert_allclose(results.fittedvalues, exact[1], rtol=0.06, atol=0.06)
    assert "second mode in 1 row" in results.check().finding["modes"]
    assert results.check().passed["modes"] and not quick.check().passed["modes"]


@pytest.mark.parametrize("kind", ["zip", "zinb"])
@pytest.mark.parametrize("method", ["laplace", "mcml"])
def test_inflation_without_latent_variance_is_statsmodels_own(kind, method):
    rows = (
        RESPONSES[kind].survey(400, sigma2=1e-9).assign(g=np.arange(400) % 7, hours=2.0)
    )
    options = {
        "coords": None,
        "groups": "g",
        "fixed": {"var_g": 1e-10},
        "exposure": "hours",
    }
    ours = RESPONSES[kind].model(rows, **options).fit(method=method)
    stock = (
        sm.ZeroInflatedPoisson if kind == "zip" else sm.ZeroInflatedNegativeBinomialP
    )
    design, inflation = (sm.add_constant(rows[[k]]) for k in "xw")
    model = stock(rows.y, design, exog_infl=inflation, exposure=rows.hours)
    theirs = model.fit(method="bfgs", maxiter=500, gtol=1e-8, disp=False)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-5)
    assert_allclose(ours.params[:4], theirs.params.iloc[[2, 3, 0, 1]], atol=1e-3)
    errors = np.sqrt(
        np.linalg.inv(-approx_hess(theirs.params.values, model.loglike)).diagonal()
    )
    assert_allclose(ours.bse[:4], errors[[2, 3, 0, 1]], rtol=3e-3)
    assert_allclose(ours.fittedvalues, theirs.predict(), rtol=1e-3)


def assert_matches(results, case, distance, gap):
    params, bse = pd.Series(case["params"]), pd.Series(case["bse"])
    assert list(results.params.index) == list(params.index)
    assert ((results.params - params).abs() / bse).max() < distance
    assert_allclose(results.bse, bse, rtol=distance)
    assert results.llf == pytest.approx(case["llf"], abs=gap)


@pytest.mark.parametrize("name", ["zip", "zinb", "truncated"])
def test_salamanders(name):
    case, data = REFERENCE["exact"][f"salamanders_{name}"], dataset("salamanders")
    options = {"groups": "site", "family": NB if name == "zinb" else F.Poisson()}
    if name == "truncated":
        model = smg.hurdle("count ~ mined", data, **options).positive
    else:
        model = smf.glgm("count ~ mined", data, infl_formula="~ mined", **options)
    assert_matches(model.fit(), case, 0.08, 0.05)
    assert model.fit(method="laplace").llf == pytest.approx(
        case["llf_laplace"], abs=0.02
    )


@pytest.mark.filterwarnings("ignore:In the positive part")
def test_salamanders_hurdle():
    model = smg.hurdle(
        "count ~ mined", dataset("salamanders"), groups="site", family=NB
    )
    expected = REFERENCE["r"]["salamanders_hurdle"]["llf"]
    assert model.fit(method="laplace").llf == pytest.approx(expected, abs=0.02)


def cod(**options):
    hauls = dataset("pcod").assign(z=lambda d: np.log(d.depth / 170))
    if "groups" not in options:
        hauls, options["coords"] = hauls[hauls.year >= 2011], ["X", "Y"]
    model = smf.glgm("density ~ z + I(z**2)", hauls, family=F.Tweedie(), **options)
    return model.fit(method="laplace")


@pytest.mark.filterwarnings("ignore:The Laplace approximation moves")
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("pcod_tweedie", None),
        ("pcod_tweedie_iid", [Field(), Field(time="year", dynamics="iid")]),
        ("pcod_tweedie_ar1", [Field(time="year")]),
    ],
)
@pytest.mark.long
def test_pacific_cod(name, fields):
    assert_matches(cod(fields=fields), REFERENCE["laplace"][name], 0.01, 0.01)


def test_pacific_cod_by_year():
    case, results = REFERENCE["r"]["pcod_tweedie_years"], cod(groups="year")
    assert results.llf == pytest.approx(case["llf"], abs=1e-3)
    assert_allclose(results.fe_params, case["fe"], atol=1e-3)
    assert_allclose(results.bse_fe, case["bse"], rtol=2e-3)
    expected = [np.exp(2 * case["log_sd"]), case["scale"], case["power"]]
    assert_allclose(results.variance_params.estimate, expected, rtol=2e-3)


@pytest.mark.filterwarnings("ignore:The Laplace approximation moves")
def test_loaloa():
    family = smg.families.BetaBinomial()
    model = smf.glgm(
        "npos + nneg ~ 1", dataset("loaloa"), coords=["long", "lat"], family=family
    )
    case = REFERENCE["laplace"]["loaloa_betabinomial"]
    assert_matches(model.fit(method="laplace"), case, 0.01, 0.01)


@pytest.mark.filterwarnings("ignore:The likelihood is flat")
def test_meuse():
    case, family = REFERENCE["r"]["meuse_beta"], smg.families.Beta()
    model = smf.glgm(
        "I(om / 100) ~ np.sqrt(dist)", dataset("meuse"), groups="ffreq", family=family
    )
    with pytest.warns(ConvergenceWarning, match="var_ffreq"):
        results = model.fit(method="laplace")
    assert results.llf == pytest.approx(case["llf"], abs=1e-3)
    assert_allclose(results.fe_params, case["fe"], atol=1e-3)
    assert_allclose(results.bse_fe, case["bse"], rtol=3e-3)
    assert results.variance_params.estimate["alpha"] == pytest.approx(
        case["alpha"], rel=2e-3
    )


@pytest.mark.filterwarnings("ignore:The Laplace approximation moves")
@pytest.mark.long
def test_trees():
    centres = [
        (x, y) for x in np.arange(12.5, 1000, 25) for y in np.arange(12.5, 500, 25)
    ]
    model = smg.lgcp(
        "~ 1", dataset("bei"), pd.DataFrame(centres, columns=["x", "y"]), ["x", "y"]
    )
    assert_matches(
        model.fit(method="laplace"), REFERENCE["laplace"]["bei_cox"], 0.01, 0.01
    )


@pytest.mark.parametrize("kind", RESPONSES)
@expecting(
    "little or no spatial signal",
    "flat, or at a boundary",
    "below the spacing",
    "Laplace approximation",
)
@pytest.mark.long
def test_the_truth_is_recovered(kind):
    response, ratios = RESPONSES[kind], []
    for seed in range(3):
        model = response.model(response.survey(100, seed, repeats=3))
        values = {**response.values, "sigma2": 0.7, "phi": 0.2}
        truth = packed(model, [response.intercept, 0.5], values)
        ratios.append(2 * (model.fit(method="laplace").llf - model.loglike(truth)))
    assert min(ratios) > 0 and stats.chi2.sf(sum(ratios), 3 * len(truth)) > 0.001


@pytest.mark.parametrize(
    ("kind", "values"),
    [("zib", {"sigma2": 5}), ("zinb", {"sigma2": 3, "intercept": 1, "alpha": 3})],
)
@pytest.mark.filterwarnings("ignore:The latent effects have a second mode")
@pytest.mark.long
def test_laplace_without_a_maximum_says_so(kind, values):
    model = RESPONSES[kind].model(RESPONSES[kind].survey(150, seed=3, **values))
    with pytest.warns(
        ConvergenceWarning, match="no maximum here.*those of expectation"
    ):
        results = model.fit(method="laplace")
    assert_allclose(results.params, model.fit(method="ep").params, atol=5e-3)
    assert np.isfinite(results.llf) and "no maximum" in str(results.summary())
