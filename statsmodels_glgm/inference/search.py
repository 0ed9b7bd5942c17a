"""Finding the highest maximum of a deterministic likelihood."""

from __future__ import annotations

import numpy as np

from ..arrays import FloatArray
from ..errors import NumericalError
from .optimize import Expansion, SmoothSurface, climb, newton
from .start import Search

#: A search stops this many standard errors from the maximum; one last step follows.
CONVERGED = 5e-3


def _height(surface: SmoothSurface, x: FloatArray) -> float:
    try:
        return surface.rough_value(x)
    except NumericalError:
        return -np.inf


def _promising(
    surface: SmoothSurface, scan: FloatArray, climbs: int
) -> list[FloatArray]:
    """The local peaks of a scan, and its `climbs` highest points."""
    if len(scan) == 1:
        return list(scan)
    heights = np.array([-np.inf, *(_height(surface, x) for x in scan), -np.inf])
    chosen = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])
    chosen[np.argsort(-heights[1:-1])[:climbs]] = True
    return list(scan[chosen])


def _scans(surface: SmoothSurface, search: Search) -> list[FloatArray]:
    # A surface may have profiled out the leading coefficients.
    profiled = len(search.box.lower) - len(surface.box.lower)
    return [scan[:, profiled:] for scan in search.scans]


def first_starts(
    surface: SmoothSurface, search: Search, given: FloatArray | None = None
) -> list[FloatArray]:
    if given is not None:
        return [given[len(given) - len(surface.box.lower) :]]
    scans = _scans(surface, search)
    return [x for scan in scans for x in _promising(surface, scan, search.climbs)]


def other_starts(
    surface: SmoothSurface, search: Search, tried: list[FloatArray]
) -> list[FloatArray]:
    """The rest of the first scan, highest first; only the highest in a large survey."""
    scan = _scans(surface, search)[0]
    others = [x for x in scan if not any(np.array_equal(x, each) for each in tried)]
    heights = np.array([_height(surface, x) for x in others])
    ranked = [others[k] for k in np.argsort(-heights) if np.isfinite(heights[k])]
    return ranked if search.is_small else ranked[:1]


def is_clear(top: Expansion) -> bool:
    return bool(top.determined.all() and not top.runaway.any())


def find_maximum(
    surface: SmoothSurface, search: Search, first: list[FloatArray], maxiter: int
) -> tuple[Expansion, int]:
    """Climb from the `first` starts; from more of them, if that ends in doubt."""

    # The curvature is taken where the climb ends; small surveys need that closer.
    tolerance = CONVERGED / 10 if search.is_small else CONVERGED

    def worth(top: Expansion) -> float:
        # On 0/1 data, Laplace has a false maximum at an enormous variance.
        return surface.cautious_value(top.x) if top.runaway.any() else top.value

    def best_from(points: list[FloatArray]) -> tuple[Expansion, int]:
        ends = [climb(surface, point, tolerance, min(maxiter, 40)) for point in points]
        end, steps = max(ends, key=lambda found: worth(found[0]))
        top, more = newton(surface, end.x, CONVERGED, maxiter - steps)
        return top, steps + more

    found = best_from(first)
    top = found[0]
    if maxiter == 0 or (is_clear(top) and top.distance <= CONVERGED):
        return found
    others = other_starts(surface, search, first)
    if others and worth((again := best_from(others))[0]) > worth(top) + 1e-6:
        return again
    return found
