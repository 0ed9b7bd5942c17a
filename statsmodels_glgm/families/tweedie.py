"""Amounts with variance ``scale * mu**var_power``; for plain GLMs only."""

from __future__ import annotations

from collections.abc import Collection

from statsmodels.genmod import families as stock

from .._util.arrays import FloatArray
from .base import Family
from .laws import Law, power_law


class Tweedie(stock.Tweedie, Family):
    fitted_links = ()

    def is_quasi(self, dispersion: float | str) -> bool:
        return bool(self.eql or not 1 < self.var_power <= 2)

    def added_to(self, other: Family, free: Collection[str]) -> list[str] | None:
        is_alike = isinstance(other, Tweedie) and other.var_power == self.var_power
        return super().added_to(other, free) if is_alike else None

    def empirical_link(
        self, y: FloatArray, weights: FloatArray, scale: float
    ) -> FloatArray:
        return self.link(y + 0.5 * scale / weights)

    def law(self, mu: FloatArray, scale: float, weights: FloatArray) -> Law | None:
        return power_law(self.var_power, mu, scale / weights)
