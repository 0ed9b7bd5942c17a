"""A Gaussian approximation to the posterior of the latent effects, and its error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._util.arrays import FloatArray, blocks
from ...latent.base import ConditionalGaussian, LatentPrior
from ..problem import UnitLikelihood
from .tilted import Tilted

# A site precision follows a change of dispersion by at most this factor. Deep inside a
# censored tail the curvature is nearly zero, and its ratio says nothing of the site
# approximation.
_LARGEST_RATIO = 20.0


@dataclass(frozen=True)
class Approximation:
    """The Gaussian ``N(mean, Sigma)`` for the units' latent effects ``f``.

    It is the prior ``N(0, K)`` times a *site approximation* ``exp(b f - w f**2 / 2)`` to each
    unit's likelihood. So ``Sigma = (K^-1 + W)^-1``, which `conditional` holds factorised,
    and ``mean = K alpha = Sigma b``. `data` is the true likelihood.

    The posterior density of ``f = mean + delta`` is proportional to this one times
    the exponential of the summed `remainder`. If that factor's expectation under the
    Gaussian is ``c``, the log-likelihood is exactly ``log_normaliser + log(c)``.
    """

    data: UnitLikelihood
    conditional: ConditionalGaussian
    alpha: FloatArray
    mean: FloatArray
    #: Set by `with_tilted`. It is valid only for the four fields above.
    known_tilted: Tilted | None = None

    @classmethod
    def from_site_approximations(
        cls, data: UnitLikelihood, conditional: ConditionalGaussian, b: FloatArray
    ) -> Approximation:
        """Return the prior times ``exp(b'f - f'Wf / 2)``, with the ``W`` of `conditional`."""
        return cls(data, conditional, *conditional.solve(b))

    @property
    def linear_term(self) -> FloatArray:
        """The linear coefficients ``b = alpha + W mean`` of the site approximations."""
        return self.alpha + self.conditional.w * self.mean

    @cached_property
    def mean_in_node_space(self) -> FloatArray:
        """The form of `alpha` from which `Projection.mean` gives the mean at any point.

        Predictions of the latent effects at new points start from it.
        """
        return self.conditional.mean_to_node_space(self.alpha)

    @cached_property
    def dk_alpha(self) -> FloatArray:
        """The products ``dK @ alpha``, with a column for each parameter of ``K``.

        The gradient of the log-likelihood and the average information both need them.
        """
        return self.conditional.prior.derivative_dot(self.alpha)

    @cached_property
    def _loglik_at_mean(self) -> FloatArray:
        """Each unit's log-likelihood at `mean`, from which `remainder` is measured."""
        return self.data.loglik_eta(self.mean)

    @cached_property
    def log_normaliser(self) -> float:
        """The value ``l(mean) - alpha'mean / 2 - log det(I + K W) / 2``.

        ``l`` is the log-likelihood given the effects. If `mean` is the posterior mode, this
        is the Laplace approximation to the marginal log-likelihood.
        """
        penalty = 0.5 * (self.alpha @ self.mean + self.conditional.logdet)
        return float(self._loglik_at_mean.sum() + self.data.constant - penalty)

    def remainder(self, delta: FloatArray) -> FloatArray:
        """Return each unit's log-likelihood less its log site approximation.

        Both are taken at ``mean + delta``, relative to their values at `mean`. `delta` and
        the result have the shape (units, draws).
        """
        result = np.empty(delta.shape)
        for units, _, piece, columns in self.data.tiles(delta.shape[1]):
            tile = delta[units, columns]
            half_w = 0.5 * self.conditional.w[units, None]
            values = piece.loglik_eta(self.mean[units, None] + tile)
            values -= self._loglik_at_mean[units, None]
            values += tile * (half_w * tile - self.alpha[units, None])
            result[units, columns] = values
        return result

    def total_remainder(self, delta: FloatArray) -> FloatArray:
        """Return `remainder` summed over the units, for each column of `delta`.

        Up to a constant, it is the log ratio of the exact posterior to this Gaussian. The
        sampler accepts moves by it, and the Monte Carlo likelihood weights draws by it.
        """
        result = np.zeros(delta.shape[1])
        for units, _, piece, columns in self.data.tiles(delta.shape[1]):
            tile = delta[units, columns]
            loglik = piece.loglik_eta(self.mean[units, None] + tile)
            loglik -= self._loglik_at_mean[units, None]
            linear = np.einsum("i,ij->j", self.alpha[units], tile)
            quadratic = np.einsum("i,ij->j", self.conditional.w[units], tile * tile)
            result[columns] += loglik.sum(axis=0) - linear + quadratic / 2
        return result

    def remainder_slope(self, delta: FloatArray) -> FloatArray:
        """Return the derivative of `remainder` in each entry of `delta`.

        It is the part of the log posterior's gradient that the Gaussian leaves out, which
        Hamiltonian Monte Carlo needs for its trajectories.
        """
        result = np.empty(delta.shape)
        for units, _, piece, columns in self.data.tiles(delta.shape[1]):
            tile = delta[units, columns]
            w = self.conditional.w[units, None]
            slope = piece.slope(self.mean[units, None] + tile)
            np.add(
                slope - self.alpha[units, None], w * tile, out=result[units, columns]
            )
        return result

    @cached_property
    def tilted(self) -> Tilted:
        """Each unit's tilted distribution: its cavity times its true likelihood.

        The cavity is the unit's Gaussian marginal with its site approximation divided out.
        """
        if self.known_tilted is not None:
            return self.known_tilted
        variance = self.conditional.variance
        # The floor keeps the cavity proper where rounding has cancelled its precision.
        cavity_precision = (
            np.maximum(1 - self.conditional.w * variance, 1e-12) / variance
        )
        return Tilted(
            self.data, self.mean, self.alpha, cavity_precision, np.sqrt(variance)
        )

    @cached_property
    def tilted_likelihood(self) -> float:
        """The `log_normaliser` plus each unit's ``log E[exp(remainder)]``, by quadrature.

        At a fixed point of EP, this is EP's log-likelihood.
        """
        gaussian = 0.5 * np.log(2 * np.pi * self.conditional.variance)
        return self.log_normaliser + float(
            np.sum(self.tilted.rule.log_total - gaussian)
        )

    def tilted_expectation(
        self, per_row: Callable[[UnitLikelihood, FloatArray], Any]
    ) -> FloatArray:
        """Return each pooled row's mean of `per_row` under its unit's tilted distribution.

        `per_row` is a method of `UnitLikelihood` that takes effects of shape (units, points)
        to values of shape (rows, points). If it gives a list of those, the result has a
        leading axis for that list.
        """
        rule = self.tilted.rule
        totals = []
        for units, _, piece in self.data.pieces:
            total = np.zeros(1)
            for columns in blocks(rule.mass.shape[1], len(piece.eta)):
                values = per_row(
                    piece, self.mean[units, None] + rule.deltas[units, columns]
                )
                mass = piece.rows.spread(rule.mass[units, columns])
                total = total + np.einsum("...ij,ij->...i", values, mass)
            totals.append(total)
        return np.concatenate(totals, axis=-1)

    def with_tilted(self, same: Tilted) -> Approximation:
        """Return a copy that reuses the quadrature of `same`, where that is accurate.

        `same` must be the same tilted distributions, though about another centre.

        EP uses it to integrate only once where the units are independent, since their
        tilted distributions are then the same at every iteration.
        """
        return replace(self, known_tilted=self.tilted.with_rule_of(same))

    def coefficient_score(self, row_slopes: FloatArray) -> FloatArray:
        """Return the coefficients' score ``X' row_slopes``.

        The slopes of a unit's rows sum to its `alpha`, which is used for that sum because it
        is more stable.
        """
        rows, design = self.data.problem.rows, self.unit_design
        return design.T @ self.alpha + (rows.basis - rows.spread(design)).T @ row_slopes

    def reparameterized(
        self, data: UnitLikelihood, prior: LatentPrior | None, coef_step: FloatArray
    ) -> Approximation:
        """Return the approximation with these site approximations under other parameters.

        `data` and `prior` are at the new parameters; a `prior` of None keeps the current
        factorisation. The site approximations stay fixed in the linear predictor, so they
        shift in ``f`` against `coef_step`, the change in the coefficients. Given a
        `prior`, their precisions follow the dispersion, as the likelihood's curvature does.
        """
        w, conditional = self.conditional.w, self.conditional
        b = self.linear_term - w * (self.unit_design @ coef_step)
        if prior is not None:
            ratio = np.ones(len(w))
            if data.family.values != self.data.family.values:
                moved = replace(self.data, family=data.family)
                ratio = moved.working_precision(self.mean)
                ratio /= self.data.working_precision(self.mean)
                ratio = ratio.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)
            conditional, b = prior.condition(w * ratio), b * ratio
        return Approximation.from_site_approximations(data, conditional, b)

    @property
    def working(self) -> Approximation:
        """A Gaussian with this mean, whose site precisions are positive for any family.

        A family that is not log-concave has its expected information for its curvature.
        """
        if self.data.family.is_concave:
            return self
        w = self.data.working_precision(self.mean)
        conditional = self.conditional.prior.condition(w)
        return Approximation(self.data, conditional, self.alpha, self.mean)

    @cached_property
    def unit_design(self) -> FloatArray:
        """The design averaged over each unit's rows, weighted by their curvature."""
        rows = self.data.problem.rows
        if rows.one_per_unit:
            return rows.basis
        curvature = self.data.row_weights(self.mean)
        totals = rows.total(curvature[:, None] * rows.basis)
        return totals / rows.total(curvature)[:, None]
