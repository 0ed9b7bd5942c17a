"""The posterior of a GLGM's parameters under a prior, computed on demand.

Here `theta` is the vector of free parameters other than the coefficients, on their
unconstrained scales.

1. The coefficients, which have a normal prior, are treated as one more latent term. That
   is the `augmented` problem, whose only parameters are `theta`.
2. The posterior of `theta` is evaluated at some values, and represented by weighted
   particles. That is the `integral`, which gives intervals and covariances.
3. Predictions use a `mixture` of the latent posteriors at a few values of `theta`, which
   have the posterior's mean and covariance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._util.arrays import FloatArray
from ..._util.progress import progress_bar
from ..approximations.approximation import Approximation
from ..evaluation import Evaluation
from ..monte_carlo.sampler import ITERATIONS, Sampler
from ..posterior.latent_effects import SampledPosterior
from ..posterior.marginals import Marginals
from ..priors.augmented import Augmented
from ..priors.penalty import Penalty
from ..settings import Stream
from .integral import Integral
from .mixture import Mixture, condensed
from .nodes import Explorer
from .warp import Warp

# The accuracy of a test can be nearly all of a prediction's uncertainty. A mixture over it
# then needs this many values of theta.
_VALUES_FOR_A_TEST = 16


@dataclass
class ParameterPosterior:
    """The joint posterior of the coefficients and `theta`.

    Attributes
    ----------
    mode
        The model, evaluated at the posterior mode.
    mode_covariance
        The inverse of the log posterior's curvature there, in the optimiser's coordinates.
    """

    mode: Evaluation
    mode_covariance: FloatArray

    @property
    def augmented(self) -> Augmented:
        """This model with its coefficients turned into a latent term."""
        return Augmented.of(self.mode.problem, self.mode.settings.prior)

    @property
    def penalty(self) -> Penalty:
        """The log prior density of `theta`."""
        assert self.augmented.problem.spec.penalty
        return self.augmented.problem.spec.penalty

    @cached_property
    def _augmented_mode(self) -> Evaluation:
        """The augmented model, evaluated at the posterior mode of `theta`."""
        theta = self.mode.x[self.mode.problem.n_coef :]
        return Evaluation(self.augmented.problem, self.mode.settings, theta)

    @cached_property
    def integral(self) -> Integral:
        """The posterior of `theta` as weighted particles, with the coefficients' moments."""
        p = self.mode.problem.n_coef
        with progress_bar(None, steps=8 * len(self.mode.problem.names)) as tick:
            return Explorer(
                self.augmented, self._augmented_mode, self.mode_covariance[p:, p:], tick
            ).integral()

    @cached_property
    def mixture(self) -> Mixture:
        """The posterior of the latent effects, mixed over a few values of `theta`.

        Predictions and draws use it, so as to allow for the uncertainty in `theta`.
        """
        warp = Warp(self.penalty, self.integral.knee)
        bounds = self.augmented.search.bounds.of_theta()
        least = _VALUES_FOR_A_TEST if self.mode.problem.family.study_counts else 0
        return Mixture(
            self._augmented_mode, *condensed(self.integral, warp, bounds, least)
        )

    @cached_property
    def coefficients_at_mode(self) -> Marginals:
        """The marginal posterior of each coefficient, with `theta` held at its mode.

        It is normal if the method does not use EP. Otherwise its shape comes from sampling.
        """
        base = self._augmented_mode.gaussian
        mean, covariance = self.augmented.moments(base)
        if not self.mode.method.uses_ep:
            # `mean` is then a joint mode with the latent effects, which is biased to zero.
            return Marginals(self.mode.coef, np.sqrt(covariance.diagonal()))
        sampler = Sampler(base, self.mode.settings.rng(Stream.POSTERIOR))
        # A posterior that is nearly Gaussian needs fewer draws.
        iterations = ITERATIONS // 2 if base.tilted.is_narrow else ITERATIONS
        draws = sampler.run_until_mixed(sampler.affordable(iterations))
        projection = base.conditional.project(self.augmented.coefficient_points)
        return (
            SampledPosterior.from_draws(draws, with_units=False)
            .departures(projection, 0.0)
            .shifted(mean)
        )

    @cached_property
    def covariance(self) -> FloatArray:
        """The posterior covariance of the user's parameters."""
        p = self.mode.problem.n_coef
        to_params = self.mode.problem.to_params.copy()
        # The integral has the coefficients on the user's scale already.
        to_params[:p, :p] = np.eye(p)
        return (
            to_params
            @ self.integral.covariance(self.coefficients_at_mode)
            @ to_params.T
        )

    @cached_property
    def prior_shares(self) -> FloatArray:
        """The derivative of each parameter's posterior mean in the location of its prior.

        It is 1 if the data carry no information, and 0 if they alone decide the parameter.
        For `theta` it is ``-Cov(theta, d log prior / d theta)`` under the posterior.
        """
        p = self.mode.problem.n_coef
        integral = self.integral
        root = self.augmented.term.root
        # Under a normal prior, the derivative is the posterior variance over the prior one.
        of_coefficients = self.covariance.diagonal()[:p] / np.sum(root**2, axis=1)
        centred = integral.particles - integral.moments[0]
        return np.r_[
            of_coefficients,
            -integral.weights @ (centred * self.penalty.gradient(integral.particles)),
        ]

    def rounding_error(self) -> float:
        """Estimate the coefficients' largest rounding error, in standard deviations.

        The site approximations are scaled by ``1 + 1e-11``. In exact arithmetic that would
        change next to nothing, so any change in the posterior mean is due to rounding.
        """
        base = self._augmented_mode.gaussian
        factor = 1 + 1e-11
        rescaled = Approximation.from_site_approximations(
            base.data,
            base.conditional.prior.condition(factor * base.conditional.w),
            factor * base.linear_term,
        )
        mean, covariance = self.augmented.moments(base)
        rescaled_mean, _ = self.augmented.moments(rescaled)
        return float(
            np.max(np.abs(mean - rescaled_mean) / np.sqrt(covariance.diagonal()))
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached mixture out of the pickle; a worker rebuilds it."""
        return {k: v for k, v in vars(self).items() if k != "mixture"}
