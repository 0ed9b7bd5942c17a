"""What a results class must supply for the mixins to work."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..fits.base import Fit
from ..inputs.labels import Labels
from ..notices import warn


class FittedResults:
    """The host's fit as arrays, and the names that go with them."""

    _fit: Fit
    _labels: Labels


def unwrapped(results: Any, argument: str = "results") -> Any:
    """Return results that carry the mixins, extending plain statsmodels ones."""
    inner = getattr(results, "_results", results)
    if isinstance(inner, FittedResults):
        return inner
    raise TypeError(f"{argument} must be the results of a fitted GLGM.")


def require_same_rows(first: Fit, second: Fit, what: str) -> None:
    a, b = first.obs, second.obs
    if len(a) != len(b):
        difference = f"{len(a)} rows in one and {len(b)} in another"
    elif not np.allclose(a.y, b.y, rtol=1e-9, atol=0):
        difference = "the responses differ"
    elif not np.allclose(a.total_weights, b.total_weights, rtol=1e-9, atol=0):
        difference = "the weights differ"
    else:
        return
    raise ValueError(
        f"{what} must be fitted to the same rows, but {difference}. Drop the "
        "incomplete rows before fitting either."
    )


def checked(fit: Fit, description: str) -> Fit:
    if not fit.converged:
        warn(
            f"The refit of {description} did not converge, so what is computed from "
            "it is doubtful. Fit that model yourself to see why.",
            ConvergenceWarning,
        )
    return fit
