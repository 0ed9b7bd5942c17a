"""The log density of a response given its linear predictor, with derivatives.

The log density of a row is ``weight * kernel(y, eta) + constant``. Every kernel
is concave in ``eta``, so the posterior of the latent effects has one mode.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from .arrays import FloatArray, Observations

Triple = tuple[FloatArray, FloatArray, FloatArray]


def _exp(eta: FloatArray) -> FloatArray:
    """An exponential that stays finite at the wild points a search may try."""
    return np.exp(np.minimum(eta, 200.0))


def _expit(eta: FloatArray) -> FloatArray:
    return 1 / (1 + _exp(-eta))


def _softplus(eta: FloatArray) -> FloatArray:
    return np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta)))


class Likelihood(ABC):
    """A family with its link. `psi` is the dispersion, ignored if there is none."""

    dispersion_name: ClassVar[str | None] = None
    #: Whether rows that share eta may be pooled into their weighted mean.
    poolable: ClassVar[bool] = True

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """The inverse link."""

    @abstractmethod
    def link(self, mu: FloatArray) -> FloatArray:
        """The link."""

    @abstractmethod
    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        """The part of the log density that depends on eta, per unit of weight."""

    @abstractmethod
    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        """The first three derivatives of the kernel in eta."""

    @abstractmethod
    def constant(self, obs: Observations, psi: float) -> FloatArray:
        """The rest of each row's log density."""

    def slope(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        """The first derivative alone, which is the sampler's inner loop."""
        return self.derivatives(y, eta, psi)[0]

    def starting_mean(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """A mean near each response at which the link is finite."""
        return (y + np.average(y, weights=weights)) / 2


class DispersedLikelihood(Likelihood):
    """A likelihood whose dispersion is estimated, on the log scale."""

    @abstractmethod
    def dispersion_derivatives(
        self, y: FloatArray, eta: FloatArray, psi: float
    ) -> Triple:
        """Differentiate the kernel and its first two derivatives in log(psi)."""

    @abstractmethod
    def constant_derivative(self, obs: Observations, psi: float) -> FloatArray:
        """Differentiate the constant in log(psi)."""

    @abstractmethod
    def rough_dispersion(self, obs: Observations, mu: FloatArray) -> float:
        """A positive moment estimate, which sets the scale of the search."""


class Binomial(Likelihood):
    """A proportion of successes. Subclasses give the link."""

    #: Of the distribution whose distribution function is the inverse link.
    link_variance: ClassVar[float]

    def constant(self, obs: Observations, psi: float) -> FloatArray:
        n, k = obs.trials, obs.trials * obs.y
        log_choose = -special.betaln(k + 1, n - k + 1) - np.log1p(n)
        return obs.weights / n * log_choose


class BinomialLogit(Binomial):
    link_variance = np.pi**2 / 3

    def mean(self, eta: FloatArray) -> FloatArray:
        return _expit(eta)

    def link(self, mu: FloatArray) -> FloatArray:
        return special.logit(mu)

    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        return y * eta - _softplus(eta)

    def slope(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        return y - _expit(eta)

    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        p, q = _expit(eta), _expit(-eta)
        return y * q - (1 - y) * p, -p * q, p * q * (p - q)


class BinomialProbit(Binomial):
    link_variance = 1.0

    def mean(self, eta: FloatArray) -> FloatArray:
        return special.ndtr(eta)

    def link(self, mu: FloatArray) -> FloatArray:
        return special.ndtri(mu)

    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        return y * special.log_ndtr(eta) + (1 - y) * special.log_ndtr(-eta)

    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        p1, p2, p3 = self._log_cdf_derivatives(eta)
        q1, q2, q3 = self._log_cdf_derivatives(-eta)
        return y * p1 - (1 - y) * q1, y * p2 + (1 - y) * q2, y * p3 - (1 - y) * q3

    @staticmethod
    def _log_cdf_derivatives(eta: FloatArray) -> Triple:
        first = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
        second = -first * (eta + first)
        return first, second, -second * (eta + 2 * first) - first


class BinomialCLogLog(Binomial):
    link_variance = np.pi**2 / 6

    def mean(self, eta: FloatArray) -> FloatArray:
        return -np.expm1(-_exp(eta))

    def link(self, mu: FloatArray) -> FloatArray:
        return np.log(-np.log1p(-mu))

    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        floored = np.maximum(eta, -200.0)
        rate = _exp(floored)
        return y * (np.log(-np.expm1(-rate)) + (eta - floored)) - (1 - y) * rate

    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        rate = _exp(np.maximum(eta, -200.0))
        first = rate * np.exp(-rate) / -np.expm1(-rate)
        second = first * (1 - rate - first)
        third = second * (1 - rate - 2 * first) - first * rate
        failures = (1 - y) * rate
        return y * first - failures, y * second - failures, y * third - failures


class BinomialLogLog(Binomial):
    """The complementary log-log model of the failures, with eta reversed."""

    link_variance = BinomialCLogLog.link_variance
    _mirror = BinomialCLogLog()

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.exp(-_exp(-eta))

    def link(self, mu: FloatArray) -> FloatArray:
        return -np.log(-np.log(mu))

    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        return self._mirror.kernel(1 - y, -eta, psi)

    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        first, second, third = self._mirror.derivatives(1 - y, -eta, psi)
        return -first, second, -third


class _LogLink(Likelihood):
    def mean(self, eta: FloatArray) -> FloatArray:
        return _exp(eta)

    def link(self, mu: FloatArray) -> FloatArray:
        return np.log(mu)


class Poisson(_LogLink):
    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        return y * eta - _exp(eta)

    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        minus_mu = -_exp(eta)
        return y + minus_mu, minus_mu, minus_mu

    def constant(self, obs: Observations, psi: float) -> FloatArray:
        return -obs.weights * special.gammaln(obs.y + 1)


class NegativeBinomial(_LogLink, DispersedLikelihood):
    """Counts with variance ``mu + psi * mu**2``."""

    dispersion_name = "alpha"

    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        log_odds = eta + np.log(psi)
        return -y * _softplus(-log_odds) - _softplus(log_odds) / psi

    def slope(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        mu = _exp(eta)
        return (y - mu) / (1 + psi * mu)

    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        mu = _exp(eta)
        q = 1 / (1 + psi * mu)
        second = -(1 + psi * y) * mu * q * q
        return (y - mu) * q, second, second * (2 * q - 1)

    def constant(self, obs: Observations, psi: float) -> FloatArray:
        size = 1 / psi
        return -obs.weights * (special.betaln(obs.y + 1, size) + np.log(obs.y + size))

    def dispersion_derivatives(
        self, y: FloatArray, eta: FloatArray, psi: float
    ) -> Triple:
        first, second, third = self.derivatives(y, eta, psi)
        mu = _exp(eta)
        q = 1 / (1 + psi * mu)
        return np.log1p(psi * mu) / psi + first, mu * q + second, mu * q * q + third

    def constant_derivative(self, obs: Observations, psi: float) -> FloatArray:
        size = 1 / psi
        gap = special.digamma(obs.y + size) - special.digamma(size)
        return -obs.weights * size * gap

    def rough_dispersion(self, obs: Observations, mu: FloatArray) -> float:
        weights = obs.total_weights
        excess = weights @ ((obs.y - mu) ** 2 - mu) / (weights @ mu**2)
        return float(np.clip(excess, 0.1 / (1 + mu.mean()), 10.0))


class _ScaledLikelihood(DispersedLikelihood):
    """A kernel that is inversely proportional to the dispersion."""

    dispersion_name = "scale"

    def dispersion_derivatives(
        self, y: FloatArray, eta: FloatArray, psi: float
    ) -> Triple:
        first, second, _ = self.derivatives(y, eta, psi)
        return -self.kernel(y, eta, psi), -first, -second


class Gamma(_LogLink, _ScaledLikelihood):
    """Positive values with variance ``psi * mu**2 / weight``."""

    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        return -(y * _exp(-eta) + eta) / psi

    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        ratio = y * _exp(-eta) / psi
        return ratio - 1 / psi, -ratio, ratio

    def constant(self, obs: Observations, psi: float) -> FloatArray:
        shape = obs.weights / psi
        return shape * np.log(shape * obs.y) - np.log(obs.y) - special.gammaln(shape)

    def constant_derivative(self, obs: Observations, psi: float) -> FloatArray:
        shape = obs.weights / psi
        return -shape * (np.log(shape * obs.y) + 1 - special.digamma(shape))

    def rough_dispersion(self, obs: Observations, mu: FloatArray) -> float:
        deviance = 2 * obs.weights * (obs.y / mu - 1 - np.log(obs.y / mu))
        return float(np.average(deviance, weights=obs.frequency))


class Gaussian(_ScaledLikelihood):
    """Identity link, and variance ``psi / weight``."""

    poolable = False

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def link(self, mu: FloatArray) -> FloatArray:
        return mu

    def kernel(self, y: FloatArray, eta: FloatArray, psi: float) -> FloatArray:
        return -0.5 * (y - eta) ** 2 / psi

    def derivatives(self, y: FloatArray, eta: FloatArray, psi: float) -> Triple:
        return (y - eta) / psi, np.full_like(eta, -1 / psi), np.zeros_like(eta)

    def constant(self, obs: Observations, psi: float) -> FloatArray:
        return -0.5 * np.log(2 * np.pi * psi / obs.weights)

    def constant_derivative(self, obs: Observations, psi: float) -> FloatArray:
        return np.full(len(obs), -0.5)

    def rough_dispersion(self, obs: Observations, mu: FloatArray) -> float:
        return float(np.average(obs.weights * (obs.y - mu) ** 2, weights=obs.frequency))
