"""The interface of a method of inference."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

from ..._util.arrays import FloatArray
from ..._util.progress import progress_bar
from ..approximations import ep, laplace
from ..approximations.approximation import Approximation
from ..estimate import Estimate
from ..posterior.latent_effects import GaussianPosterior, Posterior
from ..problem import Problem, Tick
from ..search.optimize import Bounds, QuadraticApprox
from ..search.start import Search
from ..settings import Settings

if TYPE_CHECKING:
    from ..evaluation import Evaluation


class Method(ABC):
    """A way to integrate the latent effects out of the likelihood.

    A method holds no state. `maximize` estimates the parameters. The other members
    compute one quantity at given parameters, for an `Evaluation`, which remembers it.
    The defaults take the posterior to be a Gaussian about its mode.
    """

    #: The value of ``fit(method=)`` and of ``results.method``.
    name: ClassVar[str]
    #: The name in a summary, alone and after "REML" or "Bayes".
    title: ClassVar[str]
    short_title: ClassVar[str]
    #: Whether the posterior is exactly Gaussian, so that nothing is approximated.
    is_closed_form: ClassVar[bool] = False
    #: Whether it starts from expectation propagation (EP), rather than from the mode.
    uses_ep: ClassVar[bool] = False
    #: Whether it corrects its approximation with draws from the posterior.
    is_monte_carlo: ClassVar[bool] = False

    @property
    def stays_at_mode(self) -> bool:
        """Whether it takes a posterior that is not Gaussian for one about its mode.

        That is Laplace's approximation, which can be biased. The checks of such a fit allow
        for that, and its summary may advise the default method.
        """
        return not (self.is_closed_form or self.uses_ep)

    @property
    def deterministic(self) -> Method:
        """The most similar method that needs no random numbers.

        Pilot fits and bootstrap refits use it in place of a Monte Carlo method.
        """
        return self

    def integrates_coefficients(self, settings: Settings) -> bool:
        """Return True if the coefficients are to be treated as further latent effects.

        A prior and REML both need them integrated out, so estimation then adds them to the
        model as one more latent term.
        """
        return bool(settings.prior) or settings.reml

    def needs_draws(self, problem: Problem) -> bool:
        """Return True if this model's likelihood and posterior come from draws.

        Its results then have Monte Carlo errors, which must be estimated too.
        """
        return False

    @abstractmethod
    def maximize(
        self,
        problem: Problem,
        settings: Settings,
        search: Search,
        start: FloatArray | None,
        tick: Tick,
    ) -> Estimate:
        """Find the maximum of the likelihood, from `start` or the starts of `search`."""

    def mode(self, at: Evaluation) -> Approximation:
        """Return the Gaussian with the posterior's mode and its curvature there."""
        with progress_bar(None):
            return laplace.highest_mode(at.problem.data(at.x), at.problem.prior(at.x))

    def ep_approximation(self, at: Evaluation) -> Approximation:
        """Return EP's Gaussian, which residuals and influence use under every method."""
        return converged_ep(at, ep.CLOSE)

    def posterior(self, at: Evaluation) -> Posterior:
        """Return the distribution of the latent effects, given the data.

        Fitted values, predictions and draws of the effects come from it.
        """
        return GaussianPosterior(at.mode)

    def log_likelihood(self, at: Evaluation, tick: Tick) -> tuple[float, float]:
        """Return the log-likelihood with all its constants, and its Monte Carlo error."""
        return at.mode.log_normaliser, 0.0

    def quadratic(self, at: Evaluation, bounds: Bounds) -> QuadraticApprox:
        """Return the log-likelihood with its first two derivatives in the parameters.

        The model's score and Hessian come from it.
        """
        return laplace.LaplaceObjective(at.problem).quadratic_at(at.x, bounds)


def converged_ep(at: Evaluation, tolerance: float) -> Approximation:
    """Run EP at these parameters until its moments match to within `tolerance`."""
    with progress_bar(None):
        found = ep.approximation_at(at.problem, at.x, tolerance)
        if at.problem.spec.penalty is None:
            return found
        # Under a prior all units share the coefficients, where small errors add up.
        return ep.refine_jointly(found, ep.CLOSE)
