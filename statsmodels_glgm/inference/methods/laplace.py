"""Inference by the Laplace approximation."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._util.arrays import FloatArray
from ..._util.progress import progress_bar
from ..approximations import ep
from ..approximations.approximation import Approximation
from ..approximations.laplace import LaplaceObjective
from ..estimate import Estimate
from ..problem import Problem, Tick
from ..search.laplace_fit import fit_by_laplace
from ..search.multistart import Scan
from ..search.start import Search
from ..settings import Settings
from .base import Method

if TYPE_CHECKING:
    from ..evaluation import Evaluation


class Laplace(Method):
    """The posterior is replaced by the Gaussian with the same mode and curvature.

    This is the quickest method. It is biased where outcomes are rare or a variance is
    large, so the fit also measures how far its estimates are from those of EP.

    As a `Method`, it finds the estimates, and gives the likelihood and the posterior at any
    parameters. Residuals and influence use EP's Gaussian even so, from `ep_approximation`.
    """

    name = "laplace"
    title = short_title = "Laplace"

    def maximize(
        self,
        problem: Problem,
        settings: Settings,
        search: Search,
        start: FloatArray | None,
        tick: Tick,
    ) -> Estimate:
        """Return the estimates that maximise Laplace's likelihood, and their error by EP.

        The search begins at `start` if that is given, and otherwise at the starts of
        `search`.
        """
        objective = LaplaceObjective(problem, tick)
        return fit_by_laplace(
            objective, Scan(objective, search, start), settings.maxiter, tick
        )

    def ep_approximation(self, at: Evaluation) -> Approximation:
        """Start EP from the mode, which is known already, unless there may be several."""
        if not at.problem.family.is_concave:
            return super().ep_approximation(at)
        with progress_bar(None):
            return ep.refine(at.mode, ep.CLOSE)
