"""Plots of residuals, influence and fitted curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.nonparametric.smoothers_lowess import lowess

from ..arrays import FloatArray
from .canvas import GUIDE, POINTS, legend_above, name_extremes


def stabilised(family: families.Family, mu: FloatArray) -> tuple[FloatArray, str]:
    """The fitted means on the scale that makes their variance constant."""
    if isinstance(family, families.Binomial):
        return np.arcsin(np.sqrt(np.clip(mu, 0, 1))), "arcsin √fitted"
    if isinstance(family, families.NegativeBinomial):
        return np.arcsinh(np.sqrt(family.alpha * mu)), "arsinh √(alpha · fitted)"
    power = getattr(family.variance, "power", 0)
    if power == 2:
        return np.log(mu), "log fitted"
    exponent = 1 - power / 2
    name = {1: "fitted", 0.5: "√fitted", -0.5: "\u22121 / √fitted"}.get(exponent)
    sign = "\u2212" if exponent < 0 else ""
    return np.sign(exponent) * mu**exponent, name or f"{sign}fitted ^ {exponent:g}"


def residual_scatter(
    ax: Any,
    x: FloatArray,
    residual: FloatArray,
    steady: FloatArray,
    names: Sequence[Any],
    smooth: bool,
) -> None:
    """`steady` is the residual without any jitter, and picks the points to label."""
    ax.scatter(x, residual, **POINTS)
    ax.axhline(0, **GUIDE)
    known = np.isfinite(x) & np.isfinite(residual)
    if smooth and len(np.unique(x[known])) >= 8:
        # No robustness iterations: they would treat the rarer of 0 and 1 as outliers.
        with np.errstate(all="ignore"):
            curve = lowess(
                residual[known], x[known], it=0, delta=np.ptp(x[known]) / 100
            )
        ax.plot(*curve.T, color="C3", linewidth=1.2)
    name_extremes(ax, x, residual, names, steady)


def normal_quantiles(
    ax: Any, residual: FloatArray, steady: FloatArray, names: Sequence[Any]
) -> None:
    order = np.argsort(residual)
    expected = special.ndtri((np.arange(len(order)) + 0.5) / len(order))
    ax.scatter(expected, residual[order], **POINTS)
    ax.axline((0, 0), slope=1, **GUIDE)
    name_extremes(
        ax, expected, residual[order], [names[k] for k in order], steady[order]
    )


def by_row(ax: Any, values: FloatArray, limit: float, names: Sequence[Any]) -> None:
    position = np.arange(len(values))
    ax.vlines(position, 0, values, linewidth=1)
    top = float(np.nanmax(values, initial=1e-12))
    if limit < 2 * top and limit <= 1:
        ax.axhline(limit, **GUIDE)
        top = max(top, limit)
    ax.set_ylim(0, 1.08 * top)
    ax.locator_params(axis="x", integer=True)
    name_extremes(ax, position, values, names)


def binned_residuals(
    ax: Any, position: FloatArray, residual: FloatArray, std_err: FloatArray
) -> None:
    ax.errorbar(
        position, 0 * position, 2 * std_err, fmt="none", ecolor="0.8", elinewidth=4,
        label="± 2 standard errors", zorder=0,
    )  # fmt: skip
    ax.axhline(0, **GUIDE)
    ax.scatter(position, residual, label="mean residual")
    legend_above(ax)


def weighted_points(ax: Any, x: FloatArray, y: FloatArray, weights: FloatArray) -> None:
    """Points whose area follows their weight."""
    sizes = np.clip(20 * weights / weights.mean(), 4, 160)
    ax.scatter(x, y, **{**POINTS, "s": sizes}, label="observed")


def fitted_curve(ax: Any, grid: FloatArray, curves: FloatArray, joined: bool) -> None:
    """`curves` holds the lower limit, the estimate and the upper limit."""
    lower, middle, upper = curves
    if joined:
        ax.plot(grid, middle, color="C3", label="fitted")
        ax.fill_between(
            grid, lower, upper, color="C3", alpha=0.15, lw=0, label="95% interval"
        )
    else:
        spread = np.abs([middle - lower, upper - middle])
        ax.errorbar(
            grid + 0.15,
            middle,
            spread,
            fmt="D",
            color="C3",
            label="fitted, 95% interval",
        )
    legend_above(ax)
