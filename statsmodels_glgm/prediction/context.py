"""What a prediction needs besides its posterior: names, units and the user's options."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from .._util.arrays import FloatArray, Points
from .._util.messages import warn
from .._util.tuning import Tuning
from ..fitted.latent import LatentFit
from ..inputs.formulas.syntax import calls_in
from ..inputs.labels import Labels
from ..latent.structure import Structure
from ..latent.terms.field import FIELD
from .predict_options import PredictOptions
from .predictor import Targets

_RELATIVE_RISK = "relative risk"


def _has_expected_counts(labels: Labels) -> bool:
    """Return True if the exposure's column is named like expected counts, or "E"."""
    sources = labels.source.offset_sources.values() if labels.source else ()
    names = [str(source.column) for source in sources]
    return len(names) == 1 and (names[0] == "E" or "expected" in names[0].lower())


def _field_name(structure: Structure, points: Points, which: str) -> str:
    """Return the name of the field, the fields or the varying coefficient at the points."""
    fields = [term for term in structure.all_fields if term.is_active(points)]
    if which == "coefficient":
        return f"coefficient of {fields[0].by}"
    if len(fields) != 1:
        return "sum of the fields"
    return "spatial field" if fields[0].title == FIELD else f"field {fields[0].title}"


def _name_on_link_scale(fit: LatentFit, points: Points, which: str) -> str:
    """Return the name of the linear predictor or of a part of it, with its scale."""
    name = "linear predictor"
    if which != "linear":
        name = _field_name(fit.problem.structure, points, which)
    link = fit.family.link_name
    return name if link == "identity" else f"{name} ({link} scale)"


def _name_of_mean(fit: LatentFit, labels: Labels, offset: FloatArray) -> str:
    """Return the name of the mean response, which is a rate if the new `offset` is zero."""
    name = labels.quantity(fit.family.has_trials)
    if offset.any():
        is_per = fit.family.link_name == "log" and np.ptp(fit.obs.offset) > 0
        is_per = is_per and len(offset) > 1 and np.ptp(offset) == 0
        return f"{name} per {np.exp(offset[0]):,.6g} of exposure" if is_per else name
    if labels.is_pattern:
        return "intensity"
    is_rate = fit.obs.offset.any() and fit.family.link_name == "log"
    if is_rate and _has_expected_counts(labels):
        return _RELATIVE_RISK
    return f"{name} per unit of exposure" if is_rate else name


@dataclass(frozen=True)
class Quantity:
    """The name and the scale of what is predicted.

    Attributes
    ----------
    name
        Its name in titles, with its scale or unit.
    limits
        The bounds of its possible values.
    is_exponential
        Whether it is a mean under a log link, whose posterior can be very skewed.
    is_centred
        Whether it varies about zero, as a field does.
    response, observed
        The name and the fitted values of the response, if the quantity is on its scale.
    """

    name: str
    limits: tuple[float, float] = (-np.inf, np.inf)
    is_exponential: bool = False
    is_centred: bool = False
    response: str = ""
    observed: FloatArray | None = None
    #: Whether it is the expected score of ordered categories.
    is_score: bool = False

    @classmethod
    def of(
        cls, asked: PredictOptions, fit: LatentFit, labels: Labels, targets: Targets
    ) -> Quantity:
        """Describe what the option `which` of ``predict`` asks for at these rows.

        A prediction takes its titles, its colour scale and its checks of thresholds from this
        description.
        """
        which = asked.which
        if which == "structural_zero":
            return cls("probability of a structural zero", (0.0, 1.0))
        if which == "dispersion":
            return cls(fit.family.dispersion_name, (0.0, np.inf), is_exponential=True)
        if which == "mean" and fit.family.is_ordinal:
            return cls(
                f"mean of {labels.response}", fit.family.mean_range, is_score=True
            )
        if which != "mean":
            name = _name_on_link_scale(fit, targets.points, which)
            return cls(name, is_centred=which == "field")
        name = _name_of_mean(fit, labels, targets.offset)
        if fit.family.accuracies:
            name = "apparent prevalence" if asked.is_apparent else "true prevalence"
        return cls(
            name,
            fit.family.mean_range,
            is_exponential=fit.family.link_name == "log",
            response=labels.response,
            observed=fit.obs.y,
        )

    @property
    def is_ratio(self) -> bool:
        """Whether it is a relative risk, whose map has a neutral colour at one."""
        return self.name == _RELATIVE_RISK

    def check_threshold(self, threshold: FloatArray) -> None:
        """Refuse a percentage for a proportion, and warn of an untransformed threshold.

        Either slip would make the user's exceedance probabilities about zero everywhere.
        """
        if self.is_score:
            raise ValueError(
                "A threshold could mean a category here, or a mean of the "
                "categories' numbers. "
                "Predict the chance of the categories that matter, as in "
                "get_prediction(grid, "
                "which='prob')[[4, 5]], and give a threshold for that chance."
            )
        is_proportion = self.limits[1] == 1
        if is_proportion and np.any(threshold >= 1):
            largest = np.nanmax(threshold)
            raise ValueError(
                f"threshold must be a proportion below 1, not {largest:g}. For "
                f"{min(largest, 99):g}% give {min(largest, 99) / 100:g}."
            )
        y = self.observed
        if y is None or is_proportion or np.ptp(y) == 0:
            return
        is_share = np.all((threshold > max(y.max(), 0)) & (threshold < 1))
        if "logit" in self.response.lower() and is_share:
            warn(
                f"threshold looks like a proportion, but is compared with the response, "
                f"{self.response}. Give its logit, with scipy.special.logit.",
                ValueWarning,
            )
        is_transformed = set(calls_in(self.response)) - {"Q"}
        if is_transformed and np.all(threshold > y.max() + 2 * np.ptp(y)):
            warn(
                f"threshold is far above the response, {self.response}, which is at "
                f"most {y.max():.4g} in the data. It is compared with that transformed "
                "response, so transform the threshold in the same way.",
                ValueWarning,
            )


@dataclass(frozen=True)
class PredictionContext:
    """What the methods of a prediction take from the model, and from the call that made it.

    Attributes
    ----------
    labels
        The names and the locations of the fitted rows, for maps.
    time
        The column that holds the times of the model's field, if it has any.
    generator
        ``generator(rng, stream)`` is a random generator, by default from the fit's seed.
    progress
        Whether to show a progress bar, or None to decide automatically.
    shows_observation
        Whether tables have the interval of a new observation by default.
    nugget_is_chosen
        Whether the user said how to treat the nugget. If not, `aggregate` may warn of it.
    """

    quantity: Quantity
    labels: Labels
    time: str | None
    generator: Callable[[Any, int], np.random.Generator]
    progress: bool | None
    shows_observation: bool
    nugget_is_chosen: bool
    tuning: Tuning
    #: If the survey showed no cases, this says how the prior bears on some thresholds.
    describe_prior: Callable[[Sequence[float]], str] | None = None
