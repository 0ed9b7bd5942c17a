import numpy as np

from statsmodels_glgm._util.parameters import Parameter, Role
from statsmodels_glgm.latent.terms.process import Process


class Season(Process):
    """An effect of the day of the year, which joins up at its ends."""

    name = "season"
    columns = ("day",)
    parameters = (
        Parameter("var_season", Role.VARIANCE),
        Parameter("length", Role.RANGE, start=0.1, longest_start=2, bounds=(0.01, 50)),
    )

    def keys(self, points):
        angle = 2 * np.pi * (points.columns["day"] % 365) / 365
        return np.column_stack([np.cos(angle), np.sin(angle)])

    def correlation(self, values, separation):
        return np.exp(-separation[0] / values["length"])
