"""What the summaries say, in each format."""

import html
import re

import numpy as np
import pytest
from helpers import model_of, quick, survey
from numpy.testing import assert_allclose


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
