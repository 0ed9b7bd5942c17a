"""The Monte Carlo likelihood (Geyer and Thompson 1992) around an anchor.

The *anchor* ``x0`` is the value of the parameters at which ``N`` posterior draws were made.
Write the latent effects as ``m(x) + C(x) z``, by the mean and a covariance root of the
Gaussian approximation at ``x``. Let ``Z(x)`` be that approximation's likelihood, and
``R(z; x)`` the total remainder: the log-likelihood less its site approximations. Then

    L(x) / L(x0) ~= Z(x) / Z(x0) * sum_k exp(R(z_k; x) - R(z_k; x0)) / N.

1. Move the Gaussian approximation to ``x``, keeping its pseudo-observations.
2. Map each fixed ``z_k`` to latent effects by that approximation, and evaluate ``R``.
3. Average the importance weights. Their effective size says whether to trust the result.

``Z`` accounts for nearly all of the change in the likelihood, and the draws estimate only
the small rest. Holding the latent effects themselves fixed, in place of ``z``, would be far
noisier wherever the data at a site say little.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ..._util.arrays import FloatArray, blocks
from ..._util.threads import in_two_threads
from ...latent.linalg.matrix import matmul
from ..approximations import laplace
from ..approximations.approximation import Approximation
from ..problem import Tick, silent
from ..search.optimize import Bounds, Objective, QuadraticApprox
from .sampler import CHAINS, Draws

# The estimate is not trusted if the weights' effective size is below this share of the draws.
_LEAST_OVERLAP = 0.5


@dataclass(frozen=True)
class _Reweighted:
    """The anchor's draws, importance-weighted to one value of the parameters."""

    #: Each draw's log joint density, less its value at the anchor.
    log_ratio: FloatArray
    #: The gradient of that in the coefficients, with a column for each draw.
    coef_scores: FloatArray
    #: The weighted mean of minus its Hessian in the coefficients.
    coef_curvature: FloatArray

    @property
    def weights(self) -> FloatArray:
        """The importance weights, which sum to one."""
        weights = np.exp(self.log_ratio - self.log_ratio.max())
        return weights / weights.sum()

    @property
    def value(self) -> float:
        """The estimate of the log-likelihood, less its value at the anchor."""
        largest = self.log_ratio.max()
        return float(largest + np.log(np.mean(np.exp(self.log_ratio - largest))))

    @property
    def overlap(self) -> float:
        """The effective size of the importance weights, as a share of the draws."""
        return float(1 / (len(self.log_ratio) * np.sum(self.weights**2)))


@dataclass(frozen=True)
class _Differences:
    """The weighted draws at one point, and a step above and below it in each of `theta`."""

    centre: _Reweighted
    ends: list[tuple[_Reweighted, _Reweighted]]
    steps: FloatArray

    @property
    def scores(self) -> FloatArray:
        """The gradient of each draw's log joint density, by parameter and draw."""
        of_theta = [
            (up.log_ratio - down.log_ratio) / (2 * step)
            for (up, down), step in zip(self.ends, self.steps, strict=True)
        ]
        return np.vstack([self.centre.coef_scores, *of_theta])


@dataclass(frozen=True)
class MonteCarloQuadratic(QuadraticApprox):
    """A quadratic approximation to the Monte Carlo likelihood, with its reliability."""

    #: The Monte Carlo covariance of the gradient.
    gradient_noise: FloatArray
    #: The effective size of the importance weights, as a share of the draws.
    overlap: float


class MonteCarloObjective(Objective):
    """The log-likelihood less its value at `anchor`, where `draws` were made.

    Newton's method maximises it, by `quadratic_at` for each step and `value` for the line
    search.
    """

    def __init__(self, draws: Draws, anchor: FloatArray, tick: Tick = silent) -> None:
        """Keep the draws, and size the finite-difference steps by the average information."""
        self.draws = draws
        self.anchor = anchor
        self._tick = tick
        self._base = draws.approximation
        self._problem = self._base.data.problem
        self._design = self._base.unit_design
        information = laplace.average_information(self._base.working).diagonal()
        # The finite-difference steps in theta are about 0.03 standard errors.
        self._steps = 0.03 / np.sqrt(np.maximum(information, 1.0))
        self._differenced: tuple[FloatArray, _Differences] | None = None

    def _approximation_at(self, x: FloatArray) -> Approximation:
        """Return the anchor's Gaussian approximation, moved to the parameters `x`."""
        problem = self._problem
        p = self._problem.n_coef
        prior = None if np.array_equal(x[p:], self.anchor[p:]) else problem.prior(x)
        return self._base.reparameterized(
            problem.data(x), prior, x[:p] - self.anchor[:p]
        )

    def _reweigh(self, x: FloatArray, order: int) -> _Reweighted:
        """Return the importance weights of the draws at `x`.

        An `order` of 1 adds their scores in the coefficients, and 2 the curvature as well.
        """
        moved = self._approximation_at(x)
        rows = self._problem.rows
        conditional = moved.conditional
        z = self.draws.columns
        # With z fixed, the effects fall by `mean_response` per unit of each coefficient.
        alpha_response, mean_response = conditional.solve(
            conditional.w[:, None] * self._design
        )
        design = rows.basis - rows.spread(mean_response)
        log_ratio = -self.draws.remainder.ravel()
        scores = np.zeros((design.shape[1], z.shape[1]))
        curvature = np.zeros(len(design))
        total_weight = 1e-300
        for iterations in blocks(self.draws.iterations, CHAINS * len(z), cells=1 << 21):
            columns = slice(CHAINS * iterations.start, CHAINS * iterations.stop)
            deltas = conditional.root_dot(z[:, columns])
            log_ratio[columns] += moved.total_remainder(deltas)
            if order == 0:
                continue
            weights = np.exp(np.minimum(log_ratio[columns], 300.0))
            total_weight += weights.sum()
            for units, at, piece, part in moved.data.tiles(len(weights)):
                f = moved.mean[units, None] + deltas[units, part]
                if order == 1:
                    first = piece.row_slopes(f)
                else:
                    first, second, _ = piece.row_derivatives(f)
                    curvature[at] -= matmul(second, weights[part])
                tile_scores = scores[:, columns][:, part]
                tile_scores += matmul(design[at].T, first) + matmul(
                    alpha_response[units].T, f
                )
        log_ratio += moved.log_normaliser - self._base.log_normaliser
        information = (
            design.T * curvature / total_weight
        ) @ design + alpha_response.T @ mean_response
        return _Reweighted(log_ratio, scores, information)

    def _reweigh_each(self, points: list[FloatArray], order: int) -> list[_Reweighted]:
        """Return `_reweigh` at each of the `points`; a large problem does two at a time."""
        work = partial(self._reweigh, order=order)
        if self._problem.uses_two_threads:
            results = in_two_threads(work, points, alone=0)
        else:
            results = map(work, points)
        reweighted = []
        for result in results:
            reweighted.append(result)
            self._tick("Monte Carlo likelihood")
        return reweighted

    def _on_both_sides(
        self, x: FloatArray, moves: Iterable[FloatArray], order: int
    ) -> list[tuple[_Reweighted, _Reweighted]]:
        """Return the weighted draws at ``x + move`` and at ``x - move``, for each move."""
        points = [x + sign * move for move in moves for sign in (1, -1)]
        ends = self._reweigh_each(points, order)
        return list(zip(ends[0::2], ends[1::2], strict=True))

    def value(self, x: FloatArray) -> float:
        """Return the estimate at `x`, or minus infinity if the weights are too uneven."""
        (draws,) = self._reweigh_each([x], order=0)
        return draws.value if draws.overlap >= _LEAST_OVERLAP else -np.inf

    def _differences(self, x: FloatArray) -> _Differences:
        """Weight the draws at `x` and at its finite-difference steps, caching the last."""
        if not (self._differenced and np.array_equal(x, self._differenced[0])):
            (centre,) = self._reweigh_each([x], order=2)
            ends = self._on_both_sides(x, self._moves, order=1)
            self._differenced = x, _Differences(centre, ends, self._steps)
        return self._differenced[1]

    @property
    def _moves(self) -> FloatArray:
        """The finite-difference steps in ``x``, with a row for each entry of `theta`."""
        h = self._steps
        return np.hstack([np.zeros((len(h), self._problem.n_coef)), np.diag(h)])

    def chain_gradients(self) -> FloatArray:
        """Return each chain's estimate of the gradient at the anchor, in columns.

        Their spread shows, before any search, whether this likelihood is too noisy to use.
        """
        scores = self._differences(self.anchor).scores
        return scores.reshape(len(scores), self.draws.iterations, CHAINS).mean(axis=1)

    def quadratic_at(self, x: FloatArray, bounds: Bounds) -> MonteCarloQuadratic:
        """Return the value, gradient and information at `x`, and the gradient's error.

        Derivatives are analytic in the coefficients, and central differences in `theta`.
        """
        p = self._problem.n_coef
        h = self._steps
        moves = self._moves
        differences = self._differences(x)
        centre = differences.centre
        scores = differences.scores
        weights = differences.centre.weights
        information = np.zeros((len(x), len(x)))
        second_differences = np.empty(len(h))
        for j, (up, down) in enumerate(differences.ends):
            change = down.coef_scores @ down.weights - up.coef_scores @ up.weights
            information[:p, p + j] = information[p + j, :p] = change / (2 * h[j])
            second_differences[j] = 2 * centre.value - up.value - down.value
            information[p + j, p + j] = second_differences[j] / h[j] ** 2
        pairs = list(combinations(range(len(h)), 2))
        corners = self._on_both_sides(x, (moves[i] + moves[j] for i, j in pairs), 0)
        for (i, j), (up, down) in zip(pairs, corners, strict=True):
            ends = up.value + down.value
            cross = (
                2 * centre.value - ends - second_differences[i] - second_differences[j]
            ) / (2 * h[i] * h[j])
            information[p + i, p + j] = information[p + j, p + i] = cross

        gradient = scores @ weights
        scores -= gradient[:, None]
        # Louis' identity: the expected curvature, less the variance of the score.
        information[:p, :p] = (
            centre.coef_curvature - (scores[:p] * weights) @ scores[:p].T
        )
        by_chain = (scores * weights).reshape(len(x), self.draws.iterations, CHAINS)
        noise = noise_of_mean(CHAINS * by_chain.sum(axis=1))
        return MonteCarloQuadratic(
            bounds, x, centre.value, gradient, information, noise, centre.overlap
        )


def noise_of_mean(by_chain: FloatArray) -> FloatArray:
    """Return the Monte Carlo covariance of the mean of the chains' estimates.

    `by_chain` has a column for each chain. Chains are independent, so their spread allows for
    all autocorrelation.
    """
    centred = by_chain - by_chain.mean(axis=1, keepdims=True)
    return centred @ centred.T / (CHAINS * (CHAINS - 1))
