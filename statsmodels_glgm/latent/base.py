"""The interface between inference and the solvers of the latent Gaussian prior.

``f`` is the vector of total latent effects, one per unit, with prior covariance ``K``.
Laplace's method and EP both replace the likelihood by a Gaussian factor
``exp(b'f - f'Wf / 2)``, with ``W`` diagonal. The prior times that factor is Gaussian::

    Sigma = (K^-1 + W)^-1,    m = Sigma b = K alpha,    alpha = (I + W K)^-1 b.

``K`` may be singular, so nothing here involves its inverse. Each class makes the next:

1. A `Solver` holds what depends only on the data's structure.
2. A `LatentPrior` holds ``K`` at given covariance parameters.
3. A `ConditionalGaussian` holds the factorisation for a given ``W``.
4. A `Projection` gives the effects at some points under that Gaussian.

Arguments that hold one entry per unit may have further columns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from .._util.arrays import FloatArray, IntArray, Points
from .structure import Structure
from .sums import TermSums
from .terms.effects import Effects

#: A function of ``alpha``, draws of ``z`` and a generator. It returns joint draws of the
#: effects ``t = M alpha + T z + e`` (see `Projection`), one for each column of ``z``.
JointDraws = Callable[[FloatArray, FloatArray, np.random.Generator], FloatArray]


class Solver(ABC):
    """The part of the latent linear algebra that no covariance parameter changes."""

    #: Whether its work is mostly on one core, and not in BLAS, which has threads of its own.
    uses_one_core = False

    @property
    @abstractmethod
    def route(self) -> str:
        """The names of the algorithms that this solver has chosen, for bug reports."""

    @abstractmethod
    def prior(self, values: dict[str, float]) -> LatentPrior:
        """Return the prior at these covariance parameters, given on their natural scale."""


class LatentPrior(ABC):
    """The prior ``N(0, K)`` of the units' latent effects ``f``.

    ``dK`` is the derivative of ``K`` in one of the structure's parameters, on the
    unconstrained scale on which that is estimated.
    """

    structure: Structure
    values: dict[str, float]

    @abstractmethod
    def condition(self, w: FloatArray) -> ConditionalGaussian:
        """Factorise the prior times a Gaussian likelihood with the precisions `w`.

        No precision may be zero. Negative ones raise a NumericalError unless the product is
        still a proper density.
        """

    @abstractmethod
    def derivative_dot(self, alpha: FloatArray) -> FloatArray:
        """Return ``dK @ alpha``, with a row per unit and a column per parameter.

        The posterior mode's derivatives in the covariance parameters follow from it.
        """

    @abstractmethod
    def derivative_forms(self, alpha: FloatArray) -> FloatArray:
        """Return ``a' dK a`` for each column ``a`` of `alpha`, with a row per parameter.

        Half of such a form is the term in the log-likelihood's gradient that depends on the
        posterior mean.
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Return `size` draws of ``f`` from the prior, one per column.

        Simulated responses with new latent effects are built on them.
        """


class ConditionalGaussian(ABC):
    """The Gaussian posterior ``N(m, Sigma)`` of ``f``, with ``Sigma = (K^-1 + W)^-1``.

    It does not store a mean; `solve` gives the one for any linear coefficient ``b``. Draws
    are ``f = m + C z``, where ``C C' = Sigma`` and ``z`` is standard normal.
    """

    prior: LatentPrior
    #: The diagonal of ``W``.
    w: FloatArray
    #: ``log det(I + K W)``
    logdet: float
    #: The Monte Carlo standard error of `logdet`; zero if that is exact.
    logdet_error = 0.0
    #: The length of ``z``.
    dimension: int
    #: A batch of joint draws is this many times the usual size.
    relative_batch_size = 1.0

    @abstractmethod
    def solve(self, b: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``alpha = (I + W K)^-1 b`` and ``m = K alpha = Sigma b``.

        This gives the posterior mean under the likelihood factor with the coefficient `b`.
        """

    @property
    @abstractmethod
    def variance(self) -> FloatArray:
        """The diagonal of ``Sigma``."""

    @abstractmethod
    def logdet_gradient(self) -> FloatArray:
        """Return the gradient of `logdet` in the covariance parameters, with ``W`` fixed.

        It is one term of the gradient of the approximate log-likelihood.
        """

    @abstractmethod
    def root_dot(self, z: FloatArray) -> FloatArray:
        """Return ``C @ z`` for a matrix `z`. ``C`` varies smoothly with ``K`` and ``W``."""

    @abstractmethod
    def root_transpose_dot(self, g: FloatArray) -> FloatArray:
        """Return ``C.T @ g`` for a matrix `g` with a row per unit."""

    def rough_root_dot(self, z: FloatArray, transpose: bool = False) -> FloatArray:
        """Return ``C @ z``, or ``C.T @ z``, perhaps to only six digits for speed.

        That is accurate enough for a random draw, but not for a finite difference.
        """
        return self.root_transpose_dot(z) if transpose else self.root_dot(z)

    @abstractmethod
    def project(self, points: Points) -> PointProjection:
        """Return the distribution of the latent effects at these points."""

    @abstractmethod
    def project_units(self, rows: slice) -> Projection:
        """Return the distribution of ``f[rows]``, as a `Projection`."""

    @abstractmethod
    def covariance_of_sums(
        self, sums: Sequence[TermSums], size: int, shared: Sequence[Effects]
    ) -> FloatArray:
        """Return the posterior covariance of `size` sums, followed by the `shared` effects.

        Each sum adds up its parts in `sums`, which are of terms that are not shared. Marginal
        means take their standard errors from it.
        """

    @abstractmethod
    def covariance_with_shared(
        self, points: Points, shared: Sequence[Effects]
    ) -> FloatArray:
        """Return the posterior covariance of each point's effect with the `shared` effects.

        The points must leave the shared terms out, and there must be at least one such term.
        """

    def joint_draws(self, points: Points | None) -> JointDraws:
        """Return a function that draws the effects jointly at the points, or the units.

        Posterior samples of the latent effects are made with it. `points` is None for the
        units.
        """
        all_units = slice(0, len(self.w))
        projection = self.project(points) if points else self.project_units(all_units)

        def draw(
            alpha: FloatArray, z: FloatArray, rng: np.random.Generator
        ) -> FloatArray:
            effects = projection.noise(rng, z.shape[1])
            effects += projection.dot(self.to_node_space(z))
            effects += projection.mean(self.mean_to_node_space(alpha))[:, None]
            return effects

        return draw

    def to_node_space(self, z: FloatArray) -> FloatArray:
        """Convert `z` to the form that `Projection.dot` takes, once for all projections.

        The sparse solver returns the nodes' effects less their mean. The dense one needs `z`.
        """
        return z

    def mean_to_node_space(self, alpha: FloatArray) -> FloatArray:
        """Convert `alpha` to the form that `Projection.mean` takes, once for all of them.

        The sparse solver returns the nodes' mean effects. The dense one needs `alpha` itself.
        """
        return alpha

    @property
    def can_hold_features(self) -> bool:
        """Whether `PointProjection.features` and the dense matrices below are affordable.

        If not, predictions take their variance and shape from draws, instead of from an
        approximation by cumulants.
        """
        return True

    @abstractmethod
    def feature_factors(self, in_node_space: FloatArray) -> FloatArray:
        """Return the ``v`` for which ``features @ v`` is ``T z``, at any points.

        `in_node_space` is ``to_node_space(z)``. See `PointProjection` for the features.
        """

    @abstractmethod
    def feature_form(self) -> FloatArray:
        """Return the matrix ``A`` for which a point's variance is ``free_variance + x' A x``.

        ``x`` is the point's row of `PointProjection.features`.

        It lets the variances at many points be found without a solve for each.
        """

    @abstractmethod
    def feature_covariance(self) -> FloatArray:
        """Return the matrix that maps a point's features to its covariances with ``f``.

        The covariances are posterior ones. The shape is (units, features).

        They carry the skewness and kurtosis of the units' posteriors over to other points.
        """

    @abstractmethod
    def unit_covariance(self) -> FloatArray:
        """Return ``Sigma`` as a dense matrix.

        Its correlations select the units whose skewness is carried over to other points.
        """

    @abstractmethod
    def covariance_roots(self, units: IntArray) -> FloatArray:
        """Return a square root of the block of ``Sigma`` for each row of `units`.

        `units` has the shape (sets, members), and may repeat a unit. The result has a
        further axis, for the roots' columns. Leaving out a location needs its block.
        """


class Projection(ABC):
    """The posterior of the total latent effects ``t`` at some points.

    Where the units' effects are ``f = K alpha + C z``, the points have ::

        t = M alpha + T z + e.

    ``M`` is the prior covariance of ``t`` with ``f``, and ``T`` is its covariance with ``z``.
    The *noise* ``e`` is the kriging error: it is Gaussian, and independent of ``z`` and
    ``f``.
    """

    #: The prior variance of the effect at each point.
    prior_variance: FloatArray

    @abstractmethod
    def mean(self, in_node_space: FloatArray) -> FloatArray:
        """Return ``M alpha``, given ``conditional.mean_to_node_space(alpha)``."""

    @abstractmethod
    def dot(self, in_node_space: FloatArray) -> FloatArray:
        """Return ``T z``, given ``conditional.to_node_space(z)``."""

    @abstractmethod
    def variance(self) -> FloatArray:
        """Return the variance of ``T z + e`` at each point, for standard normal ``z``."""

    @abstractmethod
    def noise_variance(self) -> FloatArray:
        """Return the variance of the kriging error ``e`` at each point.

        Draws of ``z`` leave it out, so a predictive variance from those draws must add it.
        """

    @abstractmethod
    def noise(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Return `size` joint draws of the kriging error ``e``, one per column."""


class PointProjection(Projection):
    """The posterior of the latent effects at arbitrary points.

    The data affect a point only through a vector of *features*. In the dense solver these are
    its prior covariances with the units; in the sparse one, its kriging weights on the nodes.
    Its variance is `free_variance` plus a quadratic form in its features.
    """

    def __init__(self, conditional: ConditionalGaussian, points: Points) -> None:
        self._conditional = conditional
        self.points = points
        prior = conditional.prior
        self.prior_variance = prior.structure.prior_variance(prior.values, points)

    def take(self, rows: IntArray) -> PointProjection:
        """Return the projection at a subset of the points."""
        return self._conditional.project(self.points.take(rows))

    @property
    @abstractmethod
    def features(self) -> FloatArray:
        """The features of the points, with a row for each point.

        With `feature_form` and `feature_covariance`, they give the points' posterior
        variances and their covariances with the units.
        """

    @property
    @abstractmethod
    def free_variance(self) -> FloatArray:
        """The part of each point's variance that the quadratic form is added to.

        It is the prior variance in the dense solver, and the kriging variance in the sparse
        one. A prediction's variance is the sum of the two parts.
        """

    @property
    @abstractmethod
    def is_detached(self) -> bool:
        """Whether all of the points are independent of the data, as new groups are.

        Their posterior is then exactly normal, so predicting them needs no draws.
        """


class UnitProjection(Projection):
    """The posterior of some units' own effects, which have no kriging error."""

    def __init__(self, conditional: ConditionalGaussian, rows: slice) -> None:
        self._conditional, self._rows = conditional, rows
        structure, values = conditional.prior.structure, conditional.prior.values
        self.prior_variance = structure.prior_variance(
            values, structure.units.take(rows)
        )

    def variance(self) -> FloatArray:
        return self._conditional.variance[self._rows]

    def noise_variance(self) -> FloatArray:
        return np.zeros_like(self.variance())

    def noise(self, rng: np.random.Generator, size: int) -> FloatArray:
        return np.zeros((len(self.variance()), size))
