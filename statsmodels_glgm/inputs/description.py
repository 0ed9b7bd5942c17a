"""The description of a model, apart from its rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from statsmodels.genmod import families as sm_families

from .._util.tuning import Tuning
from ..families.base import Family
from ..families.conversion import copy_family, for_glgm
from ..families.predictors import DISPERSION, INFLATION
from ..latent.kernels import Covariance
from ..latent.terms.base import Term
from ..latent.terms.slopes import INTERCEPT
from .arguments import options
from .arguments.areal import Areal
from .arguments.field_spec import FieldSpec
from .arguments.fields import own_terms_in
from .formulas.special_terms import Bar, SmoothCall


class PredictorArguments(NamedTuple):
    """The two arguments by which a user may give one of a family's linear predictors."""

    formula: str
    array: str
    #: What to try in place of random effects, which such a predictor cannot have.
    advice: str


#: The arguments of each linear predictor that a family may have, by the predictor's name.
PREDICTOR_ARGUMENTS = {
    INFLATION: PredictorArguments(
        "infl_formula",
        "exog_infl",
        "For counts without trials, the zeros of smg.hurdle have latent effects of their "
        "own.",
    ),
    DISPERSION: PredictorArguments(
        "disp_formula", "exog_disp", "For a dispersion in each group write C(group)."
    ),
}


class PredictorDesign(NamedTuple):
    """Where a table keeps the design matrix of one of the family's linear predictors.

    Attributes
    ----------
    design_formula
        The right side of its formula, which is the key of its design in
        `Table.aux_designs`. It is None for an intercept alone, and for an array.
    columns
        The names of the design's columns, if there is no `design_formula`.
    """

    design_formula: str | None = None
    columns: tuple[str, ...] = (INTERCEPT,)


@dataclass(frozen=True)
class ModelDescription:
    """All that the user has said of a model, other than the values in its rows.

    It refers to the data by name alone. So one description serves any `Table` with those
    columns, such as a subset of the rows.

    Attributes
    ----------
    family
        A copy of the user's family, without any further linear predictors.
    covariance
        The correlation function of the fields that have none of their own.
    fixed
        The parameters that are not estimated, on their natural scales.
    approx, neighbors
        The arguments of these names. They are checked once the terms are known.
    fields
        Each `Field`, `Areal` and `Serial` that the user listed, with its columns named. If
        it is None, coordinates imply one plain field.
    own_terms
        The other terms that the user listed among the fields.
    bars
        The random-effects terms, such as ``(x | g)``. A grouping factor that has none gets
        random intercepts.
    predictors
        The family's further linear predictors, such as a zero inflation, by name.
    formula
        The whole formula, with its bars and smooths; None for a model of arrays.
    predicts_rate
        Whether predictions are per unit of exposure, unless one is given.
    neighbors_are_default
        Whether the package chose `neighbors`, so that a fit may take more.
    tuning
        The sizes at which algorithms change. Only tests change them, and they are not saved.
    """

    family: sm_families.Family
    covariance: Covariance
    nugget: bool
    fixed: Mapping[str, float]
    approx: Any
    neighbors: Any
    fields: tuple[FieldSpec, ...] | None = None
    own_terms: tuple[Term, ...] = ()
    bars: tuple[Bar, ...] = ()
    smooths: tuple[SmoothCall, ...] = ()
    predictors: Mapping[str, PredictorDesign] = field(default_factory=dict)
    formula: str | None = None
    predicts_rate: bool = False
    neighbors_are_default: bool = False
    tuning: Tuning = field(default_factory=Tuning)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> ModelDescription:
        """Check those arguments of `GLGM` that do not depend on the rows, and keep them."""
        for_glgm(
            arguments["family"]
        )  # refuses a family or a link that cannot be fitted
        return cls(
            copy_family(arguments["family"]),
            options.read_kernel(arguments["covariance"]),
            options.flag(arguments["nugget"], "nugget", "Its variance goes in fixed=."),
            options.read_fixed(arguments["fixed"]),
            arguments["approx"],
            arguments["neighbors"],
            own_terms=own_terms_in(arguments["fields"]),
        )

    @property
    def base_family(self) -> Family:
        """The family as the numerics use it, but without any further linear predictors."""
        return for_glgm(self.family)

    @property
    def named_columns(self) -> dict[str, str]:
        """The columns that the family or a user's term reads, each with who reads it.

        These are read from the data with the model's rows. The reader is for error messages.
        """
        family = self.base_family
        readers = dict.fromkeys(family.columns, f"The {family.name} family")
        for term in self.own_terms:
            readers.update(dict.fromkeys(term.columns, f"The term {term.name!r}"))
        return readers

    @property
    def column_labels(self) -> dict[str, list[Hashable]]:
        """All of the labels of each column that a user's term reads as labels.

        With them, the fitted rows and any new rows code a label as the same number.
        """
        readings: dict[str, list[Hashable] | None] = dict.fromkeys(
            self.base_family.columns
        )
        for term in self.own_terms:
            for name in term.columns:
                labels = list(term.labels[name]) if name in term.labels else None
                if readings.setdefault(name, labels) != labels:
                    raise ValueError(
                        f"The term {term.name!r} reads the column {name!r} with other labels "
                        "than the rest of the model does. Give it a copy of the column."
                    )
        return {name: labels for name, labels in readings.items() if labels is not None}

    @property
    def areal_terms(self) -> list[Areal]:
        """Those of the `fields` that are over areas."""
        return [each for each in self.fields or () if isinstance(each, Areal)]

    def areal_of(self, area: str | None = None) -> Areal | None:
        """Return the term of the column `area`, or by default that of the smallest areas."""
        terms = [each for each in self.areal_terms if area in (None, each.area)]
        return max(terms, key=lambda each: len(each.neighbors.labels), default=None)

    @property
    def listed_fields(self) -> list[FieldSpec | Term] | None:
        """The argument ``fields`` that gives this model.

        The model shows it as its attribute ``fields``.
        """
        if self.fields is None and not self.own_terms:
            return None
        return [*(self.fields or ()), *self.own_terms]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `GLGM` that refer to no column of the data."""
        names = ("family", "covariance", "nugget", "fixed", "approx", "neighbors")
        return {name: getattr(self, name) for name in names}
