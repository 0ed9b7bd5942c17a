"""Values on a regular grid as an xarray Dataset, by the CF conventions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray
from ..extras import optional
from ..inputs.coordinates import check_within, read_crs
from ..inputs.places import Places, Stack


def as_dataset(
    layers: pd.DataFrame,
    titles: dict[str, str],
    places: Places,
    stack: Stack | None,
    crs: Any,
) -> Any:
    """`layers` holds the shown rows. `crs` names their system, or else the one wanted."""
    lattice, own = places.lattice, places.where.system
    if lattice is None:
        raise ValueError(
            "The locations are not a regular grid with one row per cell. Predict on "
            "smg.make_grid(...), or use summary_frame()."
        )
    depth, count = (stack.layer, len(stack.levels)) if stack else (0, 1)
    cell = depth * len(lattice.x) * len(lattice.y) + lattice.cell
    if len(layers.assign(cell=cell).drop_duplicates()) > len(np.unique(cell)):
        raise ValueError(
            "Some cells have several rows, with different predictions. Name the column "
            "that tells them apart, as in by='year', or predict one row for each cell."
        )
    system = read_crs(own or crs) if own or crs is not None else None
    if system and not own:
        check_within(system, places.xy)
    coords = _axes(lattice.x, lattice.y[::-1], system)
    if system:
        (width, height), mapping = lattice.steps, system.to_cf()
        corner = lattice.x[0] - width / 2, lattice.y[-1] + height / 2
        transform = corner[0], width, 0, corner[1], 0, -height
        mapping["GeoTransform"] = " ".join(repr(float(v)) for v in transform)
        coords["spatial_ref"] = ((), 0, {**mapping, "spatial_ref": mapping["crs_wkt"]})
    dims = ("y", "x")
    if stack:
        coords[stack.name] = stack.levels.to_numpy()
    xarray, variables = optional("xarray", "raster"), {}
    for name, values in layers.items():
        cube = np.full((count, len(lattice.y), len(lattice.x)), np.nan)
        cube[depth, -1 - lattice.row, lattice.column] = values
        variables[name] = xarray.Variable(
            (stack.name, *dims) if stack else dims,
            cube if stack else cube[0],
            {"long_name": titles[str(name)], "_FillValue": np.nan},
            {"grid_mapping": "spatial_ref"} if system else {},
        )
    dataset = xarray.Dataset(variables, coords, {"Conventions": "CF-1.8"})
    for axis in dims:
        dataset[axis].encoding["_FillValue"] = None
    if (
        own
        and crs is not None
        and not read_crs(crs).equals(system, ignore_axis_order=True)
    ):
        optional("rioxarray", "raster")
        return dataset.rio.reproject(read_crs(crs).to_wkt())
    return dataset


def _axes(x: FloatArray, y: FloatArray, system: Any) -> dict[str, Any]:
    described = {axis["axis"]: axis for axis in system.cs_to_cf()} if system else {}
    coords = {}
    for name, values in (("y", y), ("x", x)):
        plain = {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
        coords[name] = (name, values, described.get(name.upper(), plain))
    return coords
