"""Building the models of several responses, and the one problem of their stacked rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._util.messages import quietly, warn
from ..families.base import SCALE
from ..inference.priors.weak_prior import link_unit
from ..inference.problem import Problem
from ..inference.stacking import with_rows_of
from ..inputs.arguments import options
from ..inputs.assembly.latent_terms import read_terms
from ..inputs.assembly.problem import checked_problem, read_neighbors, read_points
from ..inputs.description import ModelDescription
from ..inputs.tables.columns import preview, suggestion
from ..inputs.tables.table import KNOWN_VARIANCE, Table
from ..latent.joint.joining import (
    ResponseTerms,
    are_alike,
    is_coregionalised,
    is_shareable,
    joined_terms,
)
from ..latent.structure import Structure
from ..latent.terms.base import Term
from ..latent.terms.effects import NUGGET
from ..model import GLGM
from .arguments import naming
from .tables import harmonised, warn_if_apart, without_common_site

#: One response's description and rows.
Part = tuple[ModelDescription, Table]
# Where a correlated nugget is a Gaussian response's error, the scale is held at this share
# of the response's variance.
_NEGLIGIBLE_SCALE = 1e-5


@dataclass(frozen=True)
class Links:
    """What the user has said of a joint model as a whole, as in ``smg.joint``."""

    correlated: Any = None
    factors: int | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)
    approx: Any = "auto"
    neighbors: Any = None
    #: The responses in the user's order, if their rows are stacked in another.
    order: tuple[str, ...] = ()
    #: Whether the package chose `neighbors`, so that a fit may take more.
    neighbors_are_default: bool = False


def _terms_of(part: Part) -> Sequence[Term]:
    """Return a response's latent terms, before its model is built."""
    description, table = part
    with quietly():  # building the model gives the same warnings
        return read_terms(
            description, table, read_points(table, description.nugget)
        ).terms


def _common_terms(terms: Mapping[str, Sequence[Term]]) -> dict[str, dict[str, Term]]:
    """Return, by its name and then by response, each term that several responses have."""
    by_name: dict[str, dict[str, Term]] = {}
    for response, own in terms.items():
        for term in filter(is_shareable, own):
            by_name.setdefault(term.name, {})[response] = term
    return {name: found for name, found in by_name.items() if len(found) > 1}


def _first(by_response: Mapping[str, Term]) -> Term:
    """Return the first response's term."""
    return next(iter(by_response.values()))


def _correlated_names(
    given: Any, common: Mapping[str, Mapping[str, Term]]
) -> list[str]:
    """Return the names of the terms whose effects are correlated between responses."""
    first = {name: _first(terms) for name, terms in common.items()}
    fields = [name for name, term in first.items() if is_coregionalised(term)]
    if given is None:
        return fields or [*first]
    if isinstance(given, bool | np.bool_):
        return [*first] if given else []
    titles = {term.title: name for name, term in first.items() if term.title}
    names = [titles.get(k, k) for k in ([given] if isinstance(given, str) else given)]
    if unknown := [name for name in names if name not in first]:
        hint = suggestion(str(unknown[0]), first)
        raise ValueError(
            f"correlated names {unknown[0]!r}, but the terms that two responses or more have "
            f"are {preview(first, 12) or 'none'}."
            + (" Add nugget=True." if unknown[0] == NUGGET else hint)
        )
    return names


def _shared_names(
    common: Mapping[str, Mapping[str, Term]], correlated: Sequence[str]
) -> list[str]:
    """Return the names of the terms that become one. Those of other fields stay apart."""
    shared = []
    for name, by_response in common.items():
        (first, term), *others = by_response.items()
        unlike = [response for response, other in others if not are_alike(term, other)]
        if unlike and name in correlated:
            raise ValueError(
                f"The term {name!r} of {first!r} differs from that of {unlike[0]!r}, so they "
                "cannot be correlated. Give both the same covariance, neighbours, times and "
                "slopes, or leave that term out of correlated=."
            )
        if not (unlike and is_coregionalised(term)):
            shared.append(name)
    return shared


def _check_factors(
    factors: int | None,
    common: Mapping[str, Mapping[str, Term]],
    correlated: Sequence[str],
) -> None:
    """Raise a ValueError unless some correlated field has at least `factors` responses."""
    if factors is None:
        return
    fields = [common[k] for k in correlated if is_coregionalised(_first(common[k]))]
    if not fields:
        raise ValueError(
            "factors is for fields that are correlated between the responses, and this model "
            "has none. Give coords or an Areal term, or leave factors out."
        )
    if factors > (most := max(map(len, fields))):
        raise ValueError(
            f"factors={factors} is more than the {most} responses that share a field. Use "
            "fewer, or leave factors out to keep all."
        )


def _held_by_response(
    fixed: Mapping[str, Any],
    parts: Mapping[str, Part],
    terms: Mapping[str, Sequence[Term]],
) -> tuple[dict[str, dict[str, float]], dict[str, float]]:
    """Divide ``fixed`` into each response's own held parameters, and the joint model's."""
    given = options.read_fixed({k: v for k, v in fixed.items() if k not in parts})
    used = set()
    by_response = {}
    for response, (description, _) in parts.items():
        names = {p.name for term in terms[response] for p in term.parameters}
        names |= description.base_family.values.keys()
        held = {}
        for name in sorted(names):
            for key in {name, f"{name}_{response}"} & given.keys():
                held[name] = given[key]
                used.add(key)
        by_response[response] = {**held, **options.read_fixed(fixed.get(response))}
    return by_response, {k: v for k, v in given.items() if k not in used}


def _with_nugget_as_error(
    description: ModelDescription, table: Table
) -> ModelDescription:
    """Hold the scale near zero if a correlated nugget is a Gaussian response's whole error.

    With one row at each location, the data give only the sum of those two variances.
    """
    has_scale = (
        SCALE.name not in description.fixed and KNOWN_VARIANCE not in table.vectors
    )
    if not (description.nugget and description.base_family.is_linear and has_scale):
        return description
    assert table.coordinates
    sites = len(np.unique(table.coordinates.cartesian(), axis=0))
    if sites < table.vector("freq_weights", 1.0).sum() or description.predictors:
        return description
    y = table.endog.to_numpy(dtype=float)[:, 0] - table.vector("offset", 0.0)
    design = table.exog.to_numpy(dtype=float)
    residuals = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
    scale = _NEGLIGIBLE_SCALE * float(
        np.mean(residuals**2 * table.vector("var_weights", 1.0))
    )
    return replace(description, fixed={**description.fixed, SCALE.name: scale})


def _joint_fixed(problem: Problem, models: Mapping[str, GLGM]) -> dict[str, float]:
    """Return the responses' held parameters under the joint model's names."""
    found: dict[str, dict[str, float | None]] = {}
    for response, model in zip(problem.responses, models.values(), strict=True):
        held = model._problem.spec.fixed
        if derived := held.keys() - response.joint_names.keys():
            raise ValueError(
                f"{min(derived)} follows from the loadings of the factors, so it cannot be "
                "held. Leave factors out, or leave it out of fixed."
            )
        for own, name in response.joint_names.items():
            found.setdefault(name, {})[response.name] = held.get(own)
    fixed = {}
    for name, by_response in found.items():
        value, *others = set(by_response.values())
        if others:
            raise ValueError(
                f"{preview(by_response, 12)} share {name}, so it cannot be held for one of "
                f"them alone. Write fixed={{{name!r}: ...}}."
            )
        if value is not None:
            fixed[name] = value
    return fixed


@dataclass(frozen=True)
class Linked:
    """The model of each response by itself, and the problem of all of them."""

    models: dict[str, GLGM]
    problem: Problem
    #: The responses whose nugget stands for their error.
    with_nugget_as_error: tuple[str, ...]


def linked(parts: Mapping[str, Part], links: Links) -> Linked:
    """Build each response's model, and stack them into one problem."""
    descriptions = {name: description for name, (description, _) in parts.items()}
    areas = {a.area for each in descriptions.values() for a in each.areal_terms}
    areas |= {name for each in descriptions.values() for name in each.column_labels}
    tables = harmonised({name: table for name, (_, table) in parts.items()}, areas)
    terms = {}
    for name in parts:
        with naming(name):
            terms[name] = _terms_of((descriptions[name], tables[name]))
    if not any(terms.values()):
        raise ValueError(
            "A joint model needs latent effects, which are all that link its responses. Give "
            "coords (for a GeoDataFrame, coords='geometry'), groups or an Areal term. "
            "Otherwise fit each response with smf.glgm, or a hurdle without correlated=True."
        )
    common = _common_terms(terms)
    correlated = _correlated_names(links.correlated, common)
    shared = _shared_names(common, correlated)
    _check_factors(links.factors, common, correlated)
    _warn_if_unlinked(links, common, correlated, tables)
    held, of_whole = _held_by_response(links.fixed, parts, terms)
    models = {}
    without_scale = []
    for name, description in descriptions.items():
        own = replace(description, fixed={**description.fixed, **held[name]})
        as_error = (
            _with_nugget_as_error(own, tables[name]) if NUGGET in correlated else own
        )
        without_scale += [] if as_error is own else [name]
        with naming(name):
            models[name] = GLGM._from_parts(as_error, tables[name])
    problem = _stacked(models, links, shared, correlated, of_whole)
    return Linked(models, problem, tuple(without_scale))


def _warn_if_unlinked(
    links: Links,
    common: Mapping[str, Mapping[str, Term]],
    correlated: Sequence[str],
    tables: Mapping[str, Table],
) -> None:
    """Warn of responses that nothing relates to the others, unless the user asked for it."""
    related = {response for name in correlated for response in common[name]}
    is_asked_for = not (links.correlated is None or links.correlated is True)
    if (alone := [name for name in tables if name not in related]) and not is_asked_for:
        warn(
            f"No term of {preview(alone)} is correlated with another response's, so "
            "the others tell nothing about it. Give it the same field, areas or groups as "
            f"they have{', and list that term in correlated=' if correlated else ''}.",
            SpecificationWarning,
        )
    if NUGGET in correlated and (
        unshared := without_common_site({name: tables[name] for name in common[NUGGET]})
    ):
        warn(
            f"No other response is at a location of {preview(unshared)}, so the data say "
            "nothing of the correlation of that nugget. If they were measured together, give "
            "them the same coordinates. Otherwise use correlated='field'.",
            SpecificationWarning,
        )
    located = [common[k] for k in correlated if _first(common[k]).uses_coords]
    warn_if_apart({name: tables[name] for each in located for name in each})


def _stacked(
    models: Mapping[str, GLGM],
    links: Links,
    shared: Sequence[str],
    correlated: Sequence[str],
    fixed: Mapping[str, float],
) -> Problem:
    """Return the problem of the stacked rows; `fixed` holds the joint parameters."""
    specs = [model._problem.spec for model in models.values()]
    responses = [
        ResponseTerms(name, spec.terms, spec.points, link_unit(model._problem))
        for (name, model), spec in zip(models.items(), specs, strict=True)
    ]
    terms = joined_terms(responses, shared, correlated, links.factors)
    spec = replace(with_rows_of(specs[0], list(models), specs), terms=terms, fixed={})
    structure = Structure.of(spec.points, terms, spec.tuning)
    spec = replace(
        spec,
        fixed={**_joint_fixed(Problem(spec, structure), models), **fixed},
        neighbors=read_neighbors(links.approx, links.neighbors, structure),
    )
    return checked_problem(spec, structure)
