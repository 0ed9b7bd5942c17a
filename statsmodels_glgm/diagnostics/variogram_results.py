"""An empirical variogram, as users see it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..fitted.base import DiagnosableFit
from ..fitted.latent import LatentFit
from ..inputs import options
from ..plots.canvas import axes, label, legend_above
from .variogram import Semivariances, model_semivariance


class Variogram:
    """An empirical variogram with its envelope, from `variogram`.

    Attributes
    ----------
    pvalue : float
        Small if near sites' residuals are correlated in a way the model does not allow.
    scale : str
        "quantile" or "link".
    """

    def __init__(
        self, found: Semivariances, fit: DiagnosableFit, scale: str, unit: str
    ) -> None:
        self._found, self._fit, self._unit = found, fit, unit
        self.pvalue, self.scale = found.pvalue, scale
        self._name = "link" if scale == "link" else "standardised"

    @property
    def _verdict(self) -> str:
        return "p < 0.001" if self.pvalue < 0.001 else f"p = {self.pvalue:.3f}"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per class of distance.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the envelope, class by class.

        Returns
        -------
        DataFrame
            ``distance``, ``pairs``, ``semivariance``, and what the model allows:
            ``expected``, ``lower`` and ``upper``.
        """
        found, tail = self._found, options.probability(alpha) / 2
        lower, upper = np.quantile(found.simulated, [tail, 1 - tail], axis=1)
        return pd.DataFrame(
            {
                "distance": found.pairs.distance,
                "pairs": found.pairs.count,
                "semivariance": found.observed,
                "expected": found.simulated.mean(axis=1),
                "lower": lower,
                "upper": upper,
            }
        )

    def plot(
        self, alpha: float = 0.05, model: bool | None = None, ax: Any = None
    ) -> Any:
        """Plot the variogram in its envelope.

        Parameters
        ----------
        alpha : float, default 0.05
            As in `summary_frame`.
        model : bool, optional
            Overlay what the fitted model expects; for a Gaussian response, with the part
            of it that is the latent effects'. This needs a field and ``scale="link"``,
            and is then the default.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        table, curve = self.summary_frame(alpha), None
        grid = np.linspace(0, table["distance"].max(), 200)
        if self.scale == "link" and isinstance(self._fit, LatentFit):
            curve = model_semivariance(self._fit, grid)
        if model and curve is None:
            raise ValueError("model=True needs a fit with a field, and scale='link'.")
        (ax,) = axes(ax)
        envelope = f"{100 * (1 - alpha):g}% envelope"
        ax.fill_between(
            table["distance"],
            table["lower"],
            table["upper"],
            color="0.87",
            label=envelope,
        )
        ax.plot(table["distance"], table["semivariance"], marker="o", label="observed")
        if curve is not None and model is not False:
            ax.plot(
                table["distance"], table["expected"], color="C3", label="fitted model"
            )
            # Zeros and ones squeeze an empirical link, which so has no such part.
            if self._fit.family.is_linear:
                ax.plot(grid, curve, color="C3", linestyle=":", label="less the noise")
        ax.set_xlim(left=0)
        ax.set_ylim(bottom=0)
        name = self._name.capitalize()
        title = f"{name} residuals; test among nearest sites: {self._verdict}"
        label(
            ax,
            f"distance ({self._unit})" if self._unit else "distance",
            "semivariance",
            title,
        )
        legend_above(ax)
        return ax.figure

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(
            index=False, float_format="{:.4g}".format
        )
        return f"Variogram of {self._name} residuals, {self._verdict}\n{table}"
