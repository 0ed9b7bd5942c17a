"""Grids, geometries and rasters."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import rioxarray
import shapely
from helpers import XY, quick, survey
from numpy.testing import assert_allclose

import statsmodels_glgm as smg

DATA = survey()
SITES = gpd.GeoDataFrame(
    DATA,
    geometry=gpd.points_from_xy(4e5 + 1e5 * DATA.east, 7e5 + 1e5 * DATA.north),
    crs=32629,
)


@pytest.fixture(scope="module")
def results():
    return quick(SITES, terms="1", coords="geometry")


def test_grids_cover_their_region():
    triangle = shapely.Polygon([(0, 0), (10, 0), (0, 10)])
    grid = smg.make_grid(triangle, 0.1, coords=XY)
    assert list(grid.columns) == XY and len(grid) == pytest.approx(5000, rel=0.02)
    assert (grid.east + grid.north <= 10 + 1e-9).all()
    hull = smg.make_grid(DATA, 0.05, coords=XY)
    offsets = np.abs(DATA[XY].to_numpy()[:, None] - hull.to_numpy()).max(axis=2)
    assert offsets.min(axis=1).max() <= 0.025 + 1e-12 and len(hull) < 400
    assert len(smg.make_grid(DATA[XY].to_numpy(), 0.05, buffer=0.1)) > len(hull)
    with pytest.raises(ValueError, match="units of the coordinates"):
        smg.make_grid(SITES, 0.01)
    with pytest.raises(ValueError, match="coords="):
        smg.make_grid(DATA[[*XY, "x"]], 0.1)


def test_geodataframes_are_reprojected_and_returned(results):
    grid = smg.make_grid(SITES, 1e4)
    table = results.get_prediction(grid.to_crs(4326)).summary_frame()
    assert isinstance(table, gpd.GeoDataFrame) and table.crs == 4326
    assert_allclose(table["mean"], results.predict(coords=grid[["x", "y"]]), atol=1e-8)
    with pytest.raises(ValueError, match="no CRS"):
        results.predict(grid.set_crs(None, allow_override=True))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_geotiff_holds_each_value_at_its_place(results, tmp_path):
    grid = smg.make_grid(SITES, 5e3).sample(frac=0.9, random_state=0)
    prediction = results.get_prediction(grid)
    rasters = prediction.to_xarray(threshold=0.4)
    assert rasters["mean"].count() == len(grid)
    rasters["exceedance"].rio.to_raster(tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as saved:
        assert saved.rio.crs.to_epsg() == 32629
        assert_allclose(saved.rio.resolution(), (5e3, -5e3))
        read = [
            saved.sel(x=x, y=y, method="nearest").item()
            for x, y in grid[["x", "y"]][:20].to_numpy()
        ]
    assert_allclose(read, prediction.exceedance(0.4)[:20])
    with pytest.raises(ValueError, match="not a regular grid"):
        results.get_prediction(SITES).to_xarray()


def test_maps(results):
    grid = smg.make_grid(SITES, 5e3)
    prediction = results.get_prediction(grid)
    figure = prediction.plot(threshold=0.4)
    assert len(figure.axes) == 3
    image = figure.axes[1].images[0].get_array()
    assert_allclose(image.compressed(), prediction.se_mean)
    in_degrees = results.get_prediction(grid.to_crs(4326)).plot("mean").axes[0]
    sites = in_degrees.collections[1].get_offsets()
    assert_allclose(sites, SITES.to_crs(4326).get_coordinates())
    with pytest.raises(ValueError, match="threshold"):
        prediction.plot("exceedance")
    plt.close("all")
