"""Ordinary GLMs against R, and against the worked examples of the literature."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, F, dataset, reference
from numpy.testing import assert_allclose

import statsmodels_glgm as smg

CASES = reference("glm")
SPELLINGS = [
    (name, spelling)
    for name, case in CASES.items()
    for spelling in ("as given", "proportion")
    if spelling == "as given" or "+" in case["formula"].partition("~")[0]
]


def fitted(name, spelling="as given", through="extend"):
    case = CASES[name]
    data, formula, options = dataset(case["data"]), case["formula"], {}
    kind, link = case["family"].split("/")
    family = FAMILIES[link if "binomial" in kind else kind.removeprefix("quasi")]
    if spelling == "proportion":
        response, _, terms = formula.partition("~")
        options["var_weights"] = data.eval(response)
        data["share"] = data[response.split()[0]] / options["var_weights"]
        formula = f"share ~ {terms}"
    scale = "X2" if "quasi" in kind else None
    family = type(family)(family.link)
    if through == "GLM":
        return smg.GLM.from_formula(formula, data, family=family, **options).fit(
            scale=scale
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "statsmodels leaves")
        return smg.extend(
            smf.glm(formula, data, family=family, **options).fit(scale=scale)
        )


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("through", ["extend", "GLM"])
@pytest.mark.parametrize(("name", "spelling"), SPELLINGS)
def test_every_value(name, spelling, through):
    expected, results = dict(CASES[name]), fitted(name, spelling, through)
    level = "trial" if expected.pop("family").startswith("binomial") else "group"
    del expected["data"], expected["formula"]
    for attribute in ("params", "bse", "deviance", "null_deviance"):
        close(getattr(results, attribute), expected.pop(attribute))
    close(results.scale, expected.pop("dispersion"))
    if "aic" in expected:
        close([results.aic, smg.compare(results).aic.item()], expected.pop("aic"))
    assert_allclose(
        results.conf_int(method="profile"), expected.pop("profile_ci"), rtol=2e-3
    )

    anova, by_r = results.anova(), expected.pop("anova_sequential")
    close(anova["deviance"], by_r["deviance"])
    assert_allclose(anova["pvalue"], by_r["pvalue"], rtol=1e-3)
    close(anova["pvalue"], by_r["pvalue"])

    rsq, table = dict(expected.pop("rsq")), results.r2_table(level=level)["value"]
    if "partial_v" in rsq:
        partial = results.partial_r2_table(level=level)["partial_r2"]
        close(partial, list(rsq.pop("partial_v").values()))
    rows = {"v": "zhang_r2", "v_adj": "zhang_r2_adjusted", "kl": "cameron_windmeijer"}
    rows |= {"sse": "efron", "lr": "cox_snell", "n": "nagelkerke"}
    close(table[[rows[key] for key in rsq]], list(rsq.values()))

    diagnostics = results.diagnostics(exact="resid_deletion" in expected)
    for column, values in expected.items():
        close(diagnostics[column], values)


@pytest.mark.parametrize("spelling", ["as given", "proportion"])
def test_toxoplasmosis_without_four_cities(spelling):
    results = fitted("toxoplasmosis", spelling)
    assert round(results.gof_test().loc["deviance", "pvalue"], 7) == 0.0004366
    cities = dataset("toxoplasmosis").city
    for rows in ([13, 20, 26, 29], cities.isin([14, 21, 27, 30])):
        smaller = results.drop(rows)
        assert (round(smaller.deviance, 3), smaller.df_resid) == (30.909, 26)
        assert round(smaller.aic, 2) == 114.66
    assert round(smaller.gof_test().loc["deviance", "pvalue"], 3) == 0.232
    assert results.nobs == 34 and 13 not in smaller.diagnostics().index
    assert smaller.predict(pd.DataFrame({"rain": [0.0]})).item() == pytest.approx(
        1 / (1 + np.exp(0.1211)), abs=1e-4
    )


def test_zero_weights_are_the_same_as_dropping():
    data = dataset("toxoplasmosis")
    weights = data.nsubs * ~data.city.isin([14, 21, 27, 30])
    formula = "I(positive / nsubs) ~ rain + I(rain**2) + I(rain**3)"
    zeroed = smg.GLM.from_formula(
        formula, data, family=F.Binomial(), var_weights=weights
    ).fit()
    dropped = fitted("toxoplasmosis").drop([13, 20, 26, 29])
    close(zeroed.gof_test(), dropped.gof_test())
    close(zeroed.r2_table(), dropped.r2_table())
    close(zeroed.diagnostics().cooks_d[weights > 0], dropped.diagnostics().cooks_d)
    assert round(zeroed.aic, 2) == 114.66


def test_cloglog_wins_on_the_beetles():
    table = fitted("beetles_logit").compare_links()
    assert table.index[0] == "cloglog"
    for link in ("logit", "probit", "cloglog"):
        case = CASES[f"beetles_{link}"]
        close(
            table.loc[link, ["deviance", "aic"]].astype(float),
            [case["deviance"], case["aic"]],
        )
