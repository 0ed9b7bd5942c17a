"""The matrix of kinds of model by capabilities.

Each cell checks an identity or an independent value, or else the refusal that
`kinds.REFUSALS` lists for it. Identities are agreement with ourselves by two routes; the
estimates themselves are checked against references elsewhere.
"""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from areas import area_covariance
from helpers import XY, gaussian_quadrature, long
from kinds import AREAS, INHERITED, KINDS, REFUSALS, SMALL_SURVEY, Joint, Kind, fitted
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist

import statsmodels_glgm as smg

pytestmark = SMALL_SURVEY
DRAWS = 2000


def assert_same_estimates(kind, found, expected):
    """MCML draws afresh for other rows, and is within mc_tol of the maximum each time."""
    is_sampled = not kind.fit and "extended" not in kind.traits
    tolerance = 0.1 if is_sampled else 0.01
    errors = np.asarray(expected.bse)
    gaps = (np.asarray(found.params) - np.asarray(expected.params)) / errors
    assert np.nanmax(np.abs(gaps)) < tolerance
    assert_allclose(found.bse, errors, rtol=tolerance)
    assert found.llf == pytest.approx(expected.llf, abs=2 * tolerance)


def observed(kind, data):
    return data.y.to_numpy() / kind.trials


def of_true_mean(kind, data):
    """The arguments of a prediction of what effects are of, whatever a test finds."""
    return (
        {**kind.at(data), "which": "mean"} if "tested" in kind.traits else kind.at(data)
    )


def row_weights(kind, data):
    return data.weight if "weighted" in kind.traits else None


def fit_weights(kind, data):
    """Known precisions, or sampling weights at Kish's scale within each site."""
    if "weighted" in kind.traits:
        total = data.weight.groupby(data.site).transform
        return data.weight * total("sum") / total(lambda w: w @ w)
    return 1 / data.variance if "known variance" in kind.traits else np.ones(len(data))


def predictions(name, kind, data, results):
    """At the data they are the fitted values, in whatever order the rows come."""
    found = results.predict(**kind.at(data[::-1]))[::-1]
    if (
        kind.has_prior
    ):  # fitted values are at the mode, and predictions averaged about it
        errors = results.get_prediction(**kind.at(data)).se_mean
        assert (np.abs(found - results.fittedvalues) < 0.25 * errors).all()
    elif "extended" in kind.traits:
        assert_allclose(found, results.diagnostics().fitted, rtol=1e-9)
    else:
        assert_allclose(found, results.fittedvalues, rtol=1e-6, atol=1e-9)


def posterior(name, kind, data, results):
    """Means, limits, exceedance and regional averages all describe the same draws."""
    prediction = kind.mapped(results, data[::10])
    table, draws = prediction.summary_frame(), prediction.sample(DRAWS)
    # Five standard errors, of draws that count for a quarter as many.
    noise = 5 / np.sqrt(DRAWS / 4)
    assert (np.abs(draws.mean(axis=0) - table["mean"]) < noise * table.mean_se).all()
    assert np.median(draws.std(axis=0) / table.mean_se) == pytest.approx(1, abs=0.06)
    below = (draws < table.mean_ci_upper.to_numpy()).mean(axis=0)
    assert_allclose(below, 0.975, atol=noise * np.sqrt(0.975 * 0.025))
    assert_allclose(prediction.exceedance(table.mean_ci_lower), 0.975, atol=2e-3)
    weights = np.arange(1.0, len(table) + 1)
    region = prediction.aggregate(weights=weights, param_uncertainty=False, size=DRAWS)
    assert region["mean"].item() == pytest.approx(
        np.average(table["mean"], weights=weights)
    )
    spread = np.average(draws, axis=1, weights=weights).std()
    assert region.mean_se.item() == pytest.approx(spread, rel=0.2)


def saving(name, kind, data, results):
    loaded = pickle.loads(pickle.dumps(results))
    assert_array_equal([*loaded.params, loaded.llf], [*results.params, results.llf])
    assert_allclose(loaded.bse, results.bse, rtol=1e-12)
    assert_allclose(
        *(each.predict(**kind.at(data)) for each in (loaded, results)), rtol=1e-9
    )
    assert loaded.glgm_r2("group", "deviance") == pytest.approx(
        results.glgm_r2("group", "deviance"), abs=1e-9
    )


def other_tables(name, kind, data, results):
    """The same rows in another order, and from polars."""
    polars = pytest.importorskip("polars")
    shuffled = polars.from_pandas(data.sample(frac=1, random_state=0))
    assert_same_estimates(kind, kind.fitted(shuffled), results)


def frequency_weights(name, kind, data, results):
    weighted = kind.fitted(data, freq_weights="copies")
    repeated = kind.fitted(data.loc[data.index.repeat(data.copies)])
    assert_same_estimates(kind, weighted, repeated)
    assert weighted.glgm_r2(distance="deviance") == pytest.approx(
        repeated.glgm_r2(distance="deviance"), abs=0.005
    )


def drop(name, kind, data, results):
    assert_same_estimates(kind, results.drop([0, 17]), kind.fitted(data.drop([0, 17])))


def over_areas(results, rows):
    """Each row's mean over the prior of its area's effect, by quadrature."""
    variance, *rest = results.variance_params.estimate.filter(like="_area")
    prior = area_covariance("bym2", AREAS, variance, *rest or [1.0]).diagonal()[
        rows.area
    ]
    z, weights = gaussian_quadrature(np.eye(1), 30)
    eta = results.predict(rows, which="linear", field=False).to_numpy()
    return weights @ results.family.link.inverse(eta + z * np.sqrt(prior))


def at_the_mode(results, rows):
    """Each row's mean over the latent effects, at the values in ``params``."""
    params, variances = results.fe_params, results.variance_params.estimate
    variance = np.full(len(rows), variances.filter(regex="sigma2|var_(?!unobs)").sum())
    eta = params.get("Intercept", 0.0) + params["x"] * rows.x.to_numpy()
    if "team" in rows:
        effects = {k: params.get(f"team[T.{k}]", 0.0) for k in "abcd"}
        if "var_unobserved_team" in variances:
            effects["a"] = np.mean([effects[k] for k in "bcd"])
            variance += (rows.team == "a").to_numpy()
        eta = eta + rows.team.map(effects).to_numpy()
    z, weights = gaussian_quadrature(np.eye(1), 30)
    family = results.family
    inverse = family.mean if hasattr(family, "cut_points") else family.link.inverse
    return weights @ inverse(eta + z * np.sqrt(variance))


def over_effects(kind, results, rows):
    """The mean of the predictions for new groups, far from the data, at the estimates."""
    if kind.has_prior and "hurdle" in kind.traits:
        parts = results.presence, results.positive
        means = [at_the_mode(part, rows) for part in parts]
        return np.prod(means, axis=0).mean()
    if kind.has_prior:  # its predictions average over the parameters too
        return at_the_mode(results, rows).mean()
    if "areal" in kind.traits:  # no area is far from the data
        parts = (
            (results.presence, results.positive)
            if "hurdle" in kind.traits
            else [results]
        )
        return np.prod([over_areas(part, rows) for part in parts], axis=0).mean()
    options = {**of_true_mean(kind, rows.assign(east=1e3)), "include_nugget": "average"}
    means = results.predict(**options, groups="average")
    return np.average(means, weights=row_weights(kind, rows))


def marginal_effects(name, kind, data, results):
    """The slope of the mean over the latent effects, by differences of predictions."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The prediction locations are far")
        up, down = (
            over_effects(kind, results, data.assign(x=data.x + h))
            for h in (1e-3, -1e-3)
        )
    if "team" in data:  # the two parts have different reference categories
        with pytest.warns(UserWarning, match="several of them for 'team'"):
            found = results.get_margeff()
    else:
        found = results.get_margeff()
    # Predictions average over the posterior of a smooth, and effects are at its estimate.
    tolerance = 0.05 if "smooth" in kind.traits else 1e-3
    slope = found.summary_frame().loc["x"].iloc[0]
    assert slope == pytest.approx((up - down) / 2e-3, rel=tolerance)
    if (
        "hurdle" not in kind.traits
        and results.family.link.__class__.__name__ == "Identity"
    ):
        # Under a prior, effects and coefficients integrate over the variances by different
        # rules.
        tolerance = 0.03 if kind.has_prior else 1e-4
        assert found.margeff_se[0] == pytest.approx(results.bse["x"], rel=tolerance)


def marginal_means(name, kind, data, results):
    """They are the averages of the predictions with the covariate set to each value."""
    table = results.marginal_means("x", at={"x": [-1.0, 1.0]}).summary_frame()
    for value, row in table.iterrows():
        options = of_true_mean(kind, data.assign(x=value))
        if "pattern" in kind.traits:
            options["exposure"] = 1.0
        expected = np.average(
            results.predict(**options), weights=row_weights(kind, data)
        )
        if "mixed" in kind.traits:  # statsmodels predicts without the random effects
            expected += np.mean(results.fittedvalues - results.predict(data))
        # Predictions average over a smooth, and under a prior over the coefficients too.
        is_averaged = kind.has_prior or "smooth" in kind.traits
        tolerance = (0.2 if is_averaged else 0.002) * row.mean_se
        assert row["mean"] == pytest.approx(expected, abs=tolerance)
        assert row.mean_ci_lower < row["mean"] < row.mean_ci_upper


def comparison(name, kind, data, results):
    """The likelihood ratio of a covariate, against the two fits and against Wald's test."""
    smaller = fitted(name, "1")
    table = smg.compare(smaller, results)
    row = table.iloc[1]
    if "quasi" not in kind.traits:  # the covariate has an effect
        assert row.score_diff == 0 and table.score_diff.iloc[0] > 0
    if {"prior", "reml"} & set(kind.traits) or isinstance(kind, Joint):
        assert table[["llf", "aic", "bic", "pvalue"]].isna().all(axis=None)
        return
    if "mixed" in kind.traits:  # its likelihood is listed, but no nesting is known
        assert row.llf == pytest.approx(results.llf) and np.isnan(row.pvalue)
        return
    assert row.lr_df == len(results.params) - len(smaller.params)
    if "quasi" in kind.traits:
        statistic = (smaller.deviance - results.deviance) / results.scale
        assert row.pvalue == pytest.approx(stats.f.sf(statistic, 1, results.df_resid))
        return
    assert row.lr_stat == pytest.approx(2 * (results.llf - smaller.llf), rel=1e-6)
    assert row.pvalue == pytest.approx(stats.chi2.sf(row.lr_stat, row.lr_df))


def term_tests(name, kind, data, results):
    table = results.wald_test_terms(scalar=True).table
    assert table.statistic["x"] == pytest.approx(results.tvalues["x"] ** 2)
    lower, upper = results.conf_int().loc["x"]
    assert (upper - lower) / 2 == pytest.approx(1.96 * results.bse["x"], rel=0.03)


def explained_variation(name, kind, data, results):
    """A partial R² by our own refit and by the user's; the total from the posterior."""
    if (
        "team" in data
    ):  # squared errors of amounts that only the prior decides are flagged
        ours = results.partial_r2("x", distance="deviance")
        theirs = results.partial_r2(reduced=fitted(name, "1"), distance="deviance")
        assert ours == pytest.approx(theirs, abs=0.01)
        return
    ours = results.partial_r2("x", distance="squared")
    theirs = results.partial_r2(reduced=fitted(name, "1"), distance="squared")
    assert ours == pytest.approx(theirs, abs=0.01)
    table = results.r2_table(distance="squared")
    is_sampled = not kind.fit and "extended" not in kind.traits
    y = observed(kind, data)
    if "extended" in kind.traits:
        expected = stats.linregress(data.x, y).rvalue ** 2
        if "mixed" not in kind.traits:
            expected = 1 - np.mean((y - results.predict(data)) ** 2) / y.var()
        assert table.value["zhang_r2"] == pytest.approx(expected, abs=1e-6)
        return
    if "censored" in kind.traits:  # it estimates that of the values before censoring
        options = {k: v for k, v in kind.options.items() if k != "censored"}
        whole = Kind(
            kind.response, kind.family, options, truth=kind.truth, fit=kind.fit
        )
        expected = whole.fitted(whole.data()).glgm_r2(distance="deviance")
        assert results.glgm_r2(distance="deviance") == pytest.approx(expected, abs=0.08)
        return
    if not (
        kind.options.keys() - {"infl_formula", "disp_formula"} or kind.terms
    ):  # plain
        expected = 1 - np.mean((y - results.fittedvalues) ** 2) / y.var()
        assert table.value["zhang_r2"] == pytest.approx(expected, abs=2e-3)
        return
    assert (table.mc_error["glgm_r2"] > 0) == is_sampled
    prediction = results.get_prediction(**kind.at(data))
    if kind.has_prior:  # R² takes the parameters as known, and a prediction would not
        predictor = prediction._posterior.predictor
        vars(predictor)["eta_posterior"] = predictor.fit.eta_at_estimates
    squares = (y - prediction.predicted_mean) ** 2 + prediction.se_mean**2
    weights = fit_weights(kind, data)
    expected = 1 - np.average(squares, weights=weights) / np.cov(
        y, aweights=weights, ddof=0
    )
    assert table.value["glgm_r2"] == pytest.approx(expected, abs=2e-3)


def variance_shares(name, kind, data, results):
    """Nakagawa's two shares stand to each other as the variances that they are made of."""
    marginal, conditional = results.nakagawa_r2()
    components = results.piepho_components("amv").variance.drop("residual")
    is_plain = "extended" in kind.traits
    fixed = data.x * results.params["x"]
    if "smooth" in kind.traits:
        fixed = results.predict(data, which="linear", field=False)
    expected = 1 + components.sum() / fixed.var()
    if "weighted" in kind.traits:
        weights = fit_weights(kind, data)
        variance = np.cov(fixed, aweights=weights, ddof=0) / (1 - 1 / weights.sum())
        expected = 1 + components.sum() / variance
    # A predicted smooth is from draws, and that in the R² from the Gaussian posterior.
    tolerance = 1e-3 if "smooth" in kind.traits else 1e-6
    assert conditional / marginal == pytest.approx(expected, rel=tolerance)
    if not (is_plain or kind.terms or "fields" in kind.options):
        variances = results.variance_params.estimate.filter(regex="^(sigma2|tau2|var_)")
        assert components.sum() == pytest.approx(variances.sum(), rel=0.01)


def residuals(name, kind, data, results):
    table = results.diagnostics()
    gaps = table.resid_response + table.fitted - observed(kind, data)
    status = data.get("status", pd.Series("none", data.index))
    assert_allclose(gaps[status == "none"], 0, atol=1e-9)
    assert (gaps[status == "left"] < 0).all() and (gaps[status == "right"] > 0).all()
    # Four standard errors of the mean and of the deviation of 100 standard normals.
    assert abs(table.resid_quantile.mean()) < 0.4
    assert table.resid_quantile.std() == pytest.approx(1, abs=0.28)
    is_hurdle = "hurdle" in kind.traits
    parts = (results.presence, results.positive) if is_hurdle else (results,)
    n_params = sum(part.nobs - part.gof_test().df.iloc[0] for part in parts)
    if "weighted" in kind.traits:
        n_params -= len(data) - fit_weights(kind, data).sum()
    assert table.leverage.sum() == pytest.approx(n_params)


def simulation(name, kind, data, results):
    """New responses with effects from the posterior average to the fitted values."""
    means = results.simulate(DRAWS, conditional=True).to_numpy() / kind.trials
    if "censored" in kind.traits:  # they are recorded within the same limits
        for side, limit in (("left", means.min()), ("right", means.max())):
            assert np.isclose(means, limit).mean() == pytest.approx(
                (data.status == side).mean(), abs=0.05
            )
        return
    gaps = means.mean(axis=1) - results.diagnostics().fitted
    assert (np.abs(gaps) < 5 * means.std(axis=1) / np.sqrt(DRAWS / 2)).all()


def cross_validation(name, kind, data, results):
    """A fold's predictions are those of a fit that the user makes without it."""
    fold = np.arange(len(data)) % 3
    found = results.cross_validate(fold).predictions.predicted[fold == 1]
    refit = kind.fitted(data[fold != 1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*and is extrapolated in")
        expected = refit.predict(**kind.at(data[fold == 1]))
    if "surface" in kind.traits:  # its basis differs most at the edges of the data
        assert np.median(np.abs(found - expected)) < 0.06 * expected.std()
        return
    # A smooth keeps the knots of all the rows in the first, and gets its own in the second.
    is_close = not kind.fit or kind.has_prior or "smooth" in kind.traits
    assert_allclose(found, expected, rtol=0.05 if is_close else 1e-3, atol=1e-3)


def variogram(name, kind, data, results):
    found = smg.variogram(results, XY, max_distance=0.45, simulations=199)
    distances = pdist(data[XY].drop_duplicates())
    table = found.summary_frame()
    assert table.pairs.sum() == np.sum(distances < 0.45)
    assert table.pairs @ table.distance == pytest.approx(
        distances[distances < 0.45].sum()
    )


def decisions(name, kind, data, results):
    """Classes follow the chances, and a new site helps where the map has its weight."""
    prediction = kind.mapped(results, data[::10])
    level = np.median(prediction.predicted_mean)
    table = prediction.classify(level, confidence=0.8)
    assert_array_equal(table.decision == "below", prediction.exceedance(level) <= 0.2)
    picks = prediction.next_sites(
        2, trials=50, weights=1.0 * (np.arange(len(table)) == 3)
    )
    assert 0 < picks.loss_left.iloc[1] <= picks.loss_left.iloc[0] < 0.95


CAPABILITIES = {
    each.__name__: each
    for each in (
        predictions,
        posterior,
        saving,
        other_tables,
        frequency_weights,
        drop,
        marginal_effects,
        marginal_means,
        comparison,
        term_tests,
        explained_variation,
        variance_shares,
        residuals,
        simulation,
        cross_validation,
        variogram,
        decisions,
    )
}
CELLS = [
    (name, capability)
    for name, kind in KINDS.items()
    for capability in CAPABILITIES
    if not INHERITED.get(capability, set()) & set(kind.traits)
]


def is_quick(name, capability):
    """`make test` runs every eighth cell, in diagonals, and the rest are long."""
    is_slow = KINDS[name].has_prior and capability == "cross_validation"
    diagonal = list(KINDS).index(name) + list(CAPABILITIES).index(capability)
    return diagonal % 8 == 0 and not is_slow


@pytest.mark.parametrize(
    ("name", "capability"), [cell if is_quick(*cell) else long(*cell) for cell in CELLS]
)
def test_cell(name, capability):
    kind, check = KINDS[name], CAPABILITIES[capability]
    refusals = REFUSALS.get(capability, {})
    arguments = name, kind, kind.data(), fitted(name)
    if refused := [refusals[trait] for trait in kind.traits if trait in refusals]:
        errors = AttributeError, NotImplementedError, TypeError, ValueError
        with pytest.raises(errors, match=refused[0]):
            check(*arguments)
    else:
        check(*arguments)


def test_every_refusal_is_of_some_cell():
    for capability, refusals in REFUSALS.items():
        traits = {
            t for name, own in CELLS if own == capability for t in KINDS[name].traits
        }
        assert set(refusals) <= traits
