"""What the summaries say, in each format."""

import html
import re

import numpy as np
import pytest
from helpers import XY, F, dataset, model_of, quick, survey
from numpy.testing import assert_allclose

import statsmodels_glgm as smg


@pytest.fixture(scope="module")
def results():
    data = survey()
    data.loc[3, "x"] = np.nan
    return model_of(data).fit()


@pytest.mark.parametrize("style", ["summary", "summary2"])
def test_contents(results, style):
    text = " ".join(str(getattr(results, style)()).split())
    phi = results.variance_params.loc["phi"]
    for expected in (
        "Method: MCML",
        "No. Observations: 79",
        f"Log-Likelihood: {results.llf:.2f}",
        f"x {results.params['x']:.4f}",
        f"(Zhang) {results.zhang_r2():.4f}",
        f"(Giorgi) {results.glgm_r2():.4f}",
        f"covariates {results.partial_r2():.4f}",
        "Monte Carlo error",
        "level='group'",
        "1 row was dropped with missing values",
    ):
        assert expected in text
    assert "log_sigma2" not in text
    shown = re.search(r"phi (\S+) (\S+) (\S+) (\S+)", text).groups()
    assert_allclose(np.array(shown, dtype=float), phi, rtol=1e-3)


def test_intervals_are_walds_on_the_log_scale(results):
    table = results.variance_params
    assert_allclose(table[["lower", "upper"]], np.exp(results.conf_int()[2:]))
    assert_allclose(table.std_err, table.estimate * results.bse[2:].to_numpy())
    upper = np.exp(results.conf_int(0.2).loc["log_sigma2", 1])
    assert f"{upper:.4f}" in str(results.summary(alpha=0.2))


def test_names_and_title_can_be_replaced(results):
    text = str(results.summary("cases", ["level", "slope"], "My survey"))
    assert all(word in text for word in ("cases", "level", "slope", "My survey"))


@pytest.mark.parametrize("style", ["summary", "summary2"])
def test_markup_in_names_stays_text(style):
    name = "<b>a&b</b> 5% $x_1$ {}^~"
    results = quick(survey().rename(columns={"x": name}), terms=f"Q('{name}')")
    summary = getattr(results, style)(yname="<i>", title="<u>\\input")
    page, latex = summary.as_html(), summary.as_latex()
    assert name in str(summary) and html.escape(name) in page
    assert not re.search("<[biu]>", page)
    assert (
        r"a\&b\textless{}/b\textgreater{} 5\% \$x\_1\$ \{\}\textasciicircum{}" in latex
    )
    assert "\\input" not in latex


def test_a_dispersion_without_degrees_of_freedom_is_withheld():
    counts = dataset("rongelap")
    model = smg.glgm(
        "count ~ 1",
        counts,
        coords=["x", "y"],
        exposure="time",
        family=F.Poisson(),
        nugget=True,
    )
    text = " ".join(str(model.fit(method="laplace").summary()).split())
    assert "Dispersion - -" in text and "No dispersion is shown" in text


@pytest.mark.parametrize(
    ("names", "is_noted"), [(["long", "Lat"], True), (["east", "north"], False)]
)
def test_coordinates_that_may_be_degrees_are_noted(names, is_noted):
    data = survey(n=40).rename(columns=dict(zip(XY, names, strict=True)))
    model = smg.glgm("y + fail ~ x", data, coords=names, family=F.Binomial())
    text = " ".join(str(model.fit(method="laplace").summary()).split())
    assert ("metric='lonlat'" in text) == is_noted
