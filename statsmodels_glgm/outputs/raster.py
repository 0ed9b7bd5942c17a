"""Values on a regular grid as an xarray Dataset."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..extras import optional
from ..prediction.lattice import Lattice


def as_dataset(layers: pd.DataFrame, lattice: Lattice, crs: Any) -> Any:
    coords: dict[str, Any] = {"y": lattice.y[::-1], "x": lattice.x}
    attributes = {}
    if crs is not None:
        # The CF convention, which rioxarray and GDAL read.
        coords["spatial_ref"] = ((), 0, optional("pyproj", "geo").CRS(crs).to_cf())
        attributes["grid_mapping"] = "spatial_ref"
    variables = {
        name: (("y", "x"), lattice.raster(values.to_numpy())[::-1], attributes)
        for name, values in layers.items()
    }
    return optional("xarray", "raster").Dataset(variables, coords)
