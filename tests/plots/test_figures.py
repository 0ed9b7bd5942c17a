"""Figures that can go in a paper, and what a notebook shows."""

import geopandas as gpd
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest
import shapely
from helpers import XY, F, quick, survey
from matplotlib import colors
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_glgm as smg

CLUMPED = survey("poisson", n=150, sigma2=5, phi=0.2)
POINTS = gpd.points_from_xy(4e5 + 3e5 * CLUMPED.east, 9.1e6 + 1e5 * CLUMPED.north)
SITES = gpd.GeoDataFrame(CLUMPED, geometry=POINTS, crs=32736)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def results():
    return quick(SITES, "poisson", coords="geometry")


@pytest.fixture(scope="module")
def prediction(results):
    return results.get_prediction(
        smg.make_grid(SITES, 1e4, coords=["e", "n"]).assign(x=0)
    )


def test_colours(results, prediction):
    mean, error, chance = (ax.images[0] for ax in prediction.plot(threshold=5).axes)
    assert isinstance(mean.norm, colors.LogNorm) and isinstance(
        error.norm, colors.LogNorm
    )
    assert (type(chance.norm), chance.get_clim()) == (colors.Normalize, (0, 1))
    names = [
        image.colorbar.ax.get_ylabel().replace("\n", " ")
        for image in (mean, error, chance)
    ]
    assert names == ["predicted y", "standard error of y", "probability that y > 5"]
    figure = prediction.plot(cmap={"se": "Greys"}, vmin=1, vmax=9, log=False)
    mean, error = (ax.images[0] for ax in figure.axes)
    assert (type(mean.norm), mean.get_clim()) == (colors.Normalize, (1, 9))
    assert error.cmap.name == "Greys" and mean.colorbar.extend == "both"
    observed = results.plot_observed_map().axes[0].collections[0]
    assert (
        np.isfinite(observed.norm(np.array([0.0, 1.0]))).all()
        and observed.norm(1) > 0.05
    )
    with pytest.raises(ValueError, match="vmin must be below vmax"):
        prediction.plot(vmin=1e9)


def test_axes_have_units_room_and_the_regions_shape(prediction):
    figure = prediction.plot("mean")
    figure.canvas.draw()
    ax, (width, height) = figure.axes[0], figure.get_size_inches()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("easting (km)", "northing (km)")
    assert all(
        float(t.get_text()) == t.get_position()[1] / 1e3 for t in ax.get_yticklabels()
    )
    assert not ax.yaxis.get_offset_text().get_text() and width > 2 * height
    drawn = figure.get_tightbbox()
    assert drawn.x0 >= 0 and drawn.x1 <= width and drawn.height > 0.8 * height


@pytest.mark.long
def test_boundaries(results, prediction):
    box = gpd.GeoSeries([shapely.box(4.5e5, 9.0e6, 5e5, 9.15e6)], crs=32736)
    for plot in (prediction.plot, results.plot_observed_map, results.plot_residual_map):
        ax = plot(boundaries=box.to_crs(4326)).axes[0]
        assert_allclose(ax.collections[-1].get_segments()[0], box.get_coordinates())
        assert ax.axis() == plot().axes[0].axis()
    with pytest.warns(ValueWarning, match="None of the boundaries"):
        prediction.plot(boundaries=shapely.box(30, -8, 31, -7))


def test_influence_plots_name_a_few_rows(results):
    influence = results.get_influence()
    for figure in (influence.plot_influence(), influence.plot_index()):
        names = [text.get_text() for text in figure.axes[0].texts]
        assert len(names) <= 5 and names[0] == str(influence.cooks_distance[0].argmax())


def test_fitted_curves_over_binary_and_skewed_data(results):
    data = survey(n=400, trials=1)
    ax = (
        smg.GLM.from_formula("y ~ x", data, family=F.Binomial())
        .fit()
        .plot_fit("x")
        .axes[0]
    )
    tenths = (
        data.sort_values("x")[["x", "y"]].to_numpy().reshape(10, 40, 2).mean(axis=1)
    )
    assert_allclose(ax.collections[1].get_offsets(), tenths)
    ax = results.plot_fit("x").axes[0]
    typical, averaged = (line.get_ydata() for line in ax.lines)
    assert ax.get_yscale() == "symlog"
    assert_allclose(
        averaged / typical, np.exp(results.variance_params.estimate["sigma2"] / 2)
    )


def test_only_a_gaussian_variogram_shows_its_latent_part(results):
    gaussian = quick(survey("gaussian"), "gaussian", fixed={"scale": 0.3})
    for fit, lines in ((results, 2), (gaussian, 3)):
        assert (
            len(smg.variogram(fit, scale="link", simulations=19).plot().axes[0].lines)
            == lines
        )


def test_reprs():
    data = survey().rename(columns={"x": "<b>"})
    results = quick(data, terms="Q('<b>')")
    plain = smg.GLM.from_formula("y + fail ~ Q('<b>')", data, family=F.Binomial()).fit()
    for each in (results, plain):
        assert f"{each.params.iloc[1]:.4g}" in repr(each) and "80 rows" in repr(each)
        assert "&lt;b&gt;" in each._repr_html_()
    prediction = results.get_prediction(
        data.assign(east=data.east.mask(data.index == 1))
    )
    assert "80 rows, 1 of them" in repr(prediction) and "eta" not in vars(
        prediction._posterior
    )
    assert f"{prediction.predicted_mean[2]:.4g}" in prediction._repr_html_()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.long
def test_a_notebook_shows_each_plot_once(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    setup = (
        "import statsmodels_glgm as smg, matplotlib.pyplot as plt\n"
        "data = smg.simulate(60, phi=0.2, scale=0.3)\n"
        f"results = smg.glgm('response ~ 1', data, coords={XY}).fit()"
    )
    figures_of = {
        setup: 0,
        "results.plot_residuals()": 1,
        "figure = results.plot_residual_map()": 1,
        "results.plot_residuals(); results.get_prediction(data).plot()": 2,
        "_, ax = plt.subplots()\nresults.plot_residuals(ax=ax)": 1,
    }
    book = nbformat.v4.new_notebook(
        cells=list(map(nbformat.v4.new_code_cell, figures_of))
    )
    nbclient.execute(book, timeout=120)
    shown = [
        sum("image/png" in o.get("data", {}) for o in c.outputs) for c in book.cells
    ]
    assert shown == list(figures_of.values())


def test_sites_are_dark_with_a_light_rim_so_they_show_on_any_colour():
    data = survey(n=40)
    figure = quick(data).get_prediction(data).plot("mean")
    sites = figure.axes[0].collections[-1]
    assert len(sites.get_offsets()) == 40
    assert sites.get_facecolor().tolist() == [[0, 0, 0, 1]]
    assert sites.get_edgecolor().tolist() == [[1, 1, 1, 1]]
