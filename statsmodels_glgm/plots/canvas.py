"""Axes and labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..extras import optional

GUIDE: dict[str, Any] = {
    "color": "0.45",
    "linewidth": 0.9,
    "linestyle": "--",
    "zorder": 1,
}
POINTS: dict[str, Any] = {"s": 16, "alpha": 0.7, "linewidths": 0}


def axes(
    ax: Any, rows: int = 1, columns: int = 1, panel: tuple[float, float] = (6, 4.2)
) -> list[Any]:
    """The user's axes, or those of a new figure."""
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "plot").subplots(
            rows,
            columns,
            figsize=(panel[0] * columns, panel[1] * rows),
            layout="constrained",
        )
    given = list(np.ravel(ax))
    if len(given) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes here, not {len(given)}.")
    return given


def literal(text: Any) -> str:
    """Keep matplotlib from reading a pair of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def label(ax: Any, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))
    ax.set_title(literal(title), fontsize="medium")


def name_categories(ax: Any, categories: Sequence[Any] | None) -> None:
    if categories is None:
        return
    shown = range(0, len(categories), -(-len(categories) // 25))
    names = [literal(categories[k]) for k in shown]
    ax.set_xticks(shown, names, rotation=90 if sum(map(len, names)) > 45 else 0)
    ax.set_xlim(-0.5, len(categories) - 0.5)


def name_extremes(
    ax: Any, x: Any, y: Any, names: Sequence[Any], by: Any = None
) -> None:
    """Label the three farthest from zero in `by`, or else in `y`, unless they collide."""
    spans = np.array([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())])
    placed: list[Any] = []
    for k in np.argsort(-np.nan_to_num(np.abs(y if by is None else by)))[:3]:
        spot = np.array([x[k], y[k]]) / spans
        crowded = any((np.abs(spot - other) < [0.12, 0.05]).all() for other in placed)
        if crowded or not np.isfinite(spot).all():
            continue
        side = -1 if x[k] > np.mean(ax.get_xlim()) else 1
        ax.annotate(
            literal(names[k]),
            (x[k], y[k]),
            (4 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
        )
        placed.append(spot)


def legend_above(ax: Any) -> None:
    """Put the legend where it cannot hide data, under any title."""
    entries = len(ax.get_legend_handles_labels()[1])
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=entries if entries < 4 else 2,
        frameon=False,
        fontsize="small",
    )
    ax.set_title(ax.get_title(), fontsize="medium", pad=24 if entries < 4 else 38)
