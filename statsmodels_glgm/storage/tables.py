"""pandas objects as lists and NumPy arrays, whose pickles outlast pandas' own."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..inputs.coordinates import is_geometry

State = dict[str, Any]


def _pack_values(values: pd.Series | pd.Index) -> State:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = np.array(values.array.codes)
        return {
            "codes": codes,
            "levels": _pack_values(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {
            "utc": pd.DatetimeIndex(values).tz_convert(None).to_numpy(),
            "zone": str(dtype.tz),
        }
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"array": np.array(values)}
    entries = [
        None if absent else v
        for v, absent in zip(values.tolist(), values.isna(), strict=True)
    ]
    return {"list": entries, "dtype": str(dtype)}


def _unpack_values(state: State) -> Any:
    if "codes" in state:
        return pd.Categorical.from_codes(
            state["codes"], _unpack_values(state["levels"]), state["ordered"]
        )
    if "utc" in state:
        return pd.DatetimeIndex(state["utc"], tz="UTC").tz_convert(state["zone"]).array
    if "array" in state:
        return state["array"].copy()
    entries = pd.Series(state["list"], dtype=object)
    try:
        return (
            entries.to_numpy()
            if state["dtype"] in ("object", "str")
            else entries.astype(state["dtype"]).array
        )
    except (TypeError, ImportError):  # a type that this installation lacks
        return entries.to_numpy()


def pack_index(index: pd.Index) -> State:
    levels = [_pack_values(index.get_level_values(k)) for k in range(index.nlevels)]
    return {"levels": levels, "names": list(index.names)}


def unpack_index(state: State) -> pd.Index:
    levels = [_unpack_values(level) for level in state["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=state["names"])
    return pd.Index(levels[0], name=state["names"][0], tupleize_cols=False)


def pack_frame(frame: pd.DataFrame) -> list[tuple[Any, State]]:
    """Without the index, and without geometries: the model keeps its own coordinates."""
    return [
        (k, _pack_values(values))
        for k, values in frame.items()
        if not is_geometry(values)
    ]


def unpack_frame(columns: list[tuple[Any, State]], index: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(
        {j: _unpack_values(values) for j, (_, values) in enumerate(columns)},
        range(len(index)),
    )
    return frame.set_axis([name for name, _ in columns], axis=1).set_axis(index)
