"""Plots draw the right numbers, label their axes and keep names as text."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import XY, F, quick, survey
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_glgm as smg

NAME = r"cost $\frac$"
DATA = survey().assign(**{NAME: lambda d: d.x**2})
PLOTS = {
    "diagnostics": lambda r, **k: r.plot_diagnostics(**k),
    "index": lambda r, **k: r.plot_residuals(**k),
    "covariate": lambda r, **k: r.plot_residuals(NAME, "pearson", **k),
    "category": lambda r, **k: r.plot_residuals("kind", **k),
    "binned": lambda r, **k: r.plot_binned_residuals(NAME, **k),
    "logits": lambda r, **k: r.plot_empirical_logits("x", **k),
    "fit": lambda r, **k: r.plot_fit("x", **k),
    "fit by category": lambda r, **k: r.plot_fit("kind", **k),
    "residual map": lambda r, **k: r.plot_residual_map(XY, **k),
    "observed map": lambda r, **k: r.plot_observed_map(XY, **k),
    "profile": lambda r, **k: r.profile("x").plot(**k),
    "variogram": lambda r, **k: smg.variogram(r, XY, scale="link").plot(**k),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fits():
    terms = "x + I(x**2) + kind"
    plain = smg.GLM.from_formula(f"y + fail ~ {terms}", DATA, family=F.Binomial()).fit()
    return {"glm": plain, "glgm": quick(DATA, terms=terms)}


@pytest.mark.parametrize("kind", ["glm", "glgm"])
@pytest.mark.parametrize("plot", PLOTS)
def test_draws_on_new_or_given_axes(fits, kind, plot):
    figure = PLOTS[plot](fits[kind])
    figure.canvas.draw()  # fails if a name is read as mathematics
    assert all(
        ax.get_xlabel() and ax.get_ylabel() and ax.has_data() for ax in figure.axes
    )
    mine, ax = plt.subplots(1, len(figure.axes))
    assert PLOTS[plot](fits[kind], ax=ax) is mine


def points(figure):
    return np.asarray(figure.axes[0].collections[0].get_offsets())


def test_what_is_drawn(fits):
    results, table = fits["glm"], fits["glm"].diagnostics()
    stabilised = np.arcsin(np.sqrt(table.fitted))
    assert_allclose(
        points(results.plot_diagnostics()), np.c_[stabilised, table.std_deviance]
    )
    logits = np.log((DATA.y + 0.5) / (DATA.fail + 0.5))
    assert_allclose(
        points(results.plot_empirical_logits("x")), np.c_[DATA.x, logits], atol=1e-12
    )
    x, curve = results.plot_fit("I(x ** 2)").axes[0].lines[0].get_data()
    assert_allclose(
        curve, results.predict(pd.DataFrame({"x": x, "kind": DATA.kind.mode()[0]}))
    )
    shown = results.plot_observed_map(XY).axes[0].collections[0].get_array()
    assert_allclose(shown, DATA.sort_values(XY).y / 20)


def test_standard_errors_with_and_without_covariates(fits):
    results = fits["glgm"]
    eta = results.model.exog @ results.fe_params + results.sample_field(20_000)
    drawn = points(results.plot_standard_errors())
    assert_allclose(drawn[:, 0], special.expit(eta).std(axis=0), rtol=0.03)
    assert drawn[:, 1].mean() > drawn[:, 0].mean()


def test_rates_and_the_array_api():
    data = survey("poisson")
    results = smg.GLM(
        data.y, np.c_[np.ones(80), data.x], F.Poisson(), exposure=1 + data.east
    ).fit()
    assert_allclose(
        points(results.plot_fit("x1")), np.c_[data.x, data.y / (1 + data.east)]
    )
    assert_allclose(points(results.plot_residuals(data.north))[:, 0], data.north)
    with pytest.raises(ValueError, match="binomial"):
        results.plot_empirical_logits()
