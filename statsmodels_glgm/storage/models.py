"""A GLGM's description and rows as plain values, and their reading in every format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from .._util.arrays import IntArray
from .._util.extras import optional
from ..families.conversion import family_arguments, pack_family, unpack_family
from ..families.predictors import INFLATION
from ..inference.search.neighbor_scaling import references
from ..inference.settings import Settings
from ..inputs.arguments.areal import Areal, Serial
from ..inputs.arguments.field_spec import FieldSpec
from ..inputs.arguments.fields import Field
from ..inputs.description import ModelDescription, PredictorDesign
from ..inputs.formulas.auxiliary_design import AuxDesign
from ..inputs.formulas.special_terms import Bar, SmoothCall
from ..inputs.geometry.coordinates import Coordinates, is_geometry
from ..inputs.geometry.neighborhood import Neighborhood
from ..inputs.tables.offsets import Source, find_sources
from ..inputs.tables.table import Table
from ..latent import kernels
from ..latent.areas import AreaGraph
from .formulas import pack_formula, unpack_formula
from .tables import State, pack_frame, pack_index, unpack_frame, unpack_index

_FIELDS: dict[str, Any] = {"Field": Field, "Areal": Areal, "Serial": Serial}
_KERNELS = {
    "Exponential": kernels.Exponential,
    "Matern": kernels.Matern,
    "Spherical": kernels.Spherical,
    "SquaredExponential": kernels.SquaredExponential,
}


def _pack_kernel(kernel: Any) -> Any:
    """Save one of our covariance functions by name; a user's is pickled as it is."""
    if type(kernel) in _KERNELS.values():
        return {"name": type(kernel).__name__, "arguments": dict(vars(kernel))}
    return kernel


def _unpack_kernel(kernel: Any) -> Any:
    """Rebuild a covariance function that was saved by name; return a user's as it is."""
    return (
        _KERNELS[kernel["name"]](**kernel["arguments"])
        if isinstance(kernel, dict)
        else kernel
    )


def _pack_neighborhood(neighbors: Neighborhood) -> State:
    """Return the areas' labels, their borders and any polygons as plain values."""
    polygons = neighbors.polygons
    return {
        "labels": pack_index(neighbors.labels),
        "borders": neighbors.graph.borders,
        "polygons": None if polygons is None else pack_frame(polygons.to_frame()),
    }


def _unpack_neighborhood(state: State) -> Neighborhood:
    """Rebuild a neighbourhood. It has its polygons only if geopandas is installed."""
    labels = unpack_index(state["labels"])
    polygons = state["polygons"] and unpack_frame(state["polygons"], labels).iloc[:, 0]
    graph = AreaGraph(len(labels), state["borders"])
    return Neighborhood(labels, graph, polygons if is_geometry(polygons) else None)


def _pack_field(field: FieldSpec) -> State:
    """Return the arguments of a `Field`, an `Areal` or a `Serial`, and which it is."""
    state = dict(vars(field))
    if "covariance" in state:
        state["covariance"] = _pack_kernel(state["covariance"])
    if "neighbors" in state:
        state["neighbors"] = _pack_neighborhood(state["neighbors"])
    kind = next(name for name, cls in _FIELDS.items() if isinstance(field, cls))
    return {**state, "class": kind}


def _unpack_field(state: State) -> FieldSpec:
    """Rebuild what `_pack_field` saved. Format 2 had only `Field`, and did not say so."""
    arguments = dict(state)
    if "covariance" in state:
        arguments["covariance"] = _unpack_kernel(state["covariance"])
    if "neighbors" in state:
        arguments["neighbors"] = _unpack_neighborhood(state["neighbors"])
    return _FIELDS[arguments.pop("class", "Field")](**arguments)


def _pack_description(description: ModelDescription) -> State:
    """Return what a description says of fields, slopes, smooths and further predictors."""
    fields = description.fields and list(map(_pack_field, description.fields))
    return {
        "fields": fields,
        "bars": [tuple(bar) for bar in description.bars],
        "smooths": [tuple(call) for call in description.smooths],
        "predictors": {k: tuple(v) for k, v in description.predictors.items()},
        "written": description.formula,
        "predicts_rate": description.predicts_rate,
    }


def _unpack_smooth(call: tuple[Any, ...]) -> SmoothCall:
    """Rebuild the settings of a smooth.

    Format 2 lacks the last one, as it always centred curves without frequency weights.
    """
    if len(call) <= SmoothCall._fields.index("counts_frequency"):
        call = (*call, False)
    return SmoothCall(*call)


def _unpack_predictors(state: State) -> dict[str, PredictorDesign]:
    """Rebuild the family's linear predictors.

    Format 2 had only a zero inflation, which it saved as a random-effects term.
    """
    if "predictors" in state:
        return {k: PredictorDesign(*v) for k, v in state["predictors"].items()}
    if not state["inflation"]:
        return {}
    bar = Bar(*state["inflation"])
    return {INFLATION: PredictorDesign(bar.design_formula, bar.columns)}


def _unpack_description(state: State, table: Table) -> ModelDescription:
    """Rebuild the description in a state of `pack_model`, whose rows are `table`."""
    description = ModelDescription(
        unpack_family(state["family"], state.get("family_arguments", {})),
        _unpack_kernel(state["covariance"]),
        state["nugget"],
        state["fixed"],
        "exact" if state["neighbors"] is None else "vecchia",
        state["neighbors"],
        own_terms=state.get("terms", ()),
        neighbors_are_default=state.get("neighbors_are_default", False),
        formula=table.formula.text if table.formula else None,
    )
    if "latent" not in state:  # format 1
        return description
    latent = state["latent"]
    fields = latent["fields"] and tuple(map(_unpack_field, latent["fields"]))
    return replace(
        description,
        fields=fields,
        bars=tuple(Bar(*bar) for bar in latent["bars"]),
        smooths=tuple(map(_unpack_smooth, latent["smooths"])),
        predictors=_unpack_predictors(latent),
        formula=latent["written"] or description.formula,
        predicts_rate=latent["predicts_rate"],
    )


def _with_aux_designs(table: Table, state: State) -> Table:
    """Return the table with the further designs and the times that `pack_table` saved."""
    aux_designs = {}
    for text, (formula, columns) in state["sides"].items():
        design = unpack_frame(columns, table.index)
        aux_designs[text] = AuxDesign(
            unpack_formula(formula, table.frame, design), design, table.frame
        )
    return replace(table, times=state["times"], aux_designs=aux_designs)


def pack_table(table: Table, terms: dict[str, IntArray]) -> State:
    """Return a model's rows as plain values. `terms` gives each term's design columns."""
    where = table.coordinates
    aux_designs = {
        text: (pack_formula(aux_design.formula, {}), pack_frame(aux_design.design))
        for text, aux_design in table.aux_designs.items()
    }
    return {
        "index": pack_index(table.index),
        "endog": pack_frame(table.endog),
        "exog": pack_frame(table.exog),
        "labelled": table.labelled,
        "vectors": dict(table.vectors),
        "vector_columns": dict(table.vector_columns),
        "coordinates": where and dict(vars(where)),
        "groups": {name: pack_frame(labels) for name, labels in table.groups.items()},
        "frame": None if table.frame is None else pack_frame(table.frame),
        "formula": table.formula and pack_formula(table.formula, terms),
        "left_out": dict(table.left_out),
        "sources": {name: tuple(source) for name, source in table.sources.items()},
        "columns": dict(table.columns),
        "column_labels": dict(table.column_labels),
        "group_columns": sorted(table.group_columns),
        "latent": {"times": dict(table.times), "sides": aux_designs},
    }


def pack_model(model: Any) -> State:
    """Return a GLGM as plain values: its rows, its description and its latest settings.

    A pickle holds these in place of the package's classes, so that later releases can load
    it.
    """
    description = model._description
    rows = pack_table(model._table, model._labels.terms)
    return {
        **rows,
        "latent": {**rows["latent"], **_pack_description(description)},
        "family": pack_family(description.base_family),
        "family_arguments": family_arguments(description.family),
        "terms": description.own_terms,
        "covariance": _pack_kernel(description.covariance),
        "nugget": description.nugget,
        "fixed": dict(description.fixed),
        "neighbors": description.neighbors,
        "neighbors_are_default": description.neighbors_are_default,
        "references": references(model._problem),
        "settings": dict(vars(model._settings)),
    }


def _with_geometry(frame: pd.DataFrame, where: Coordinates | None) -> pd.DataFrame:
    """Restore the geometry column that format 1 left out, from the saved coordinates."""
    if not (where and where.geometry) or where.geometry in frame.columns:
        return frame
    try:
        points = optional("geopandas", "geo").points_from_xy(
            *where.values.T, crs=where.crs
        )
    except ImportError:
        return frame
    return frame.assign(**{where.geometry: points}).set_geometry(where.geometry)


def _sources(state: State, frame: pd.DataFrame) -> dict[str, Source]:
    """Find the column behind an offset or an exposure, which format 1 did not record."""
    named = state["vector_columns"]
    unnamed = {k: v for k, v in state["vectors"].items() if k not in named}
    # Nor did it note whether they had come with their column's name.
    found = find_sources(unnamed, frame, {})
    return {name: source._replace(is_guess=False) for name, source in found.items()}


def unpack_table(state: State) -> Table:
    """Rebuild the rows that `pack_table` saved, in any released format."""
    index = unpack_index(state["index"])
    exog = unpack_frame(state["exog"], index)
    frame = None if state["frame"] is None else unpack_frame(state["frame"], index)
    where = state["coordinates"] and Coordinates(**state["coordinates"])
    sources = {name: Source(*parts) for name, parts in state.get("sources", {}).items()}
    if frame is not None and "sources" not in state:
        sources = _sources(state, frame)
        frame = _with_geometry(frame, where)
    table = Table(
        unpack_frame(state["endog"], index),
        exog,
        state["labelled"],
        state["vectors"],
        where,
        {name: unpack_frame(labels, index) for name, labels in state["groups"].items()},
        state["vector_columns"],
        state["formula"] and unpack_formula(state["formula"], frame, exog),
        frame,
        state["left_out"],
        sources,
        columns=state.get("columns", {}),
        column_labels=state.get("column_labels", {}),
        group_columns=frozenset(state.get("group_columns", ())),
    )
    return _with_aux_designs(table, state["latent"]) if "latent" in state else table


def unpack_model(state: State) -> tuple[ModelDescription, Table, Settings]:
    """Return the model's description, its rows, and the settings of its last fit.

    Loading a pickle rebuilds the model from these three, which `pack_model` saved.
    """
    table = unpack_table(state)
    return _unpack_description(state, table), table, Settings(**state["settings"])
