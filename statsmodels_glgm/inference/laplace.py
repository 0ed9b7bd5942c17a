"""The Laplace approximation to the log-likelihood, with its exact gradient.

Follows Rasmussen and Williams (2006), algorithms 3.1 and 5.1, extended to
coefficients, a dispersion and several rows per unit.
"""

from __future__ import annotations

import numpy as np

from ..arrays import FloatArray
from ..errors import NumericalError
from ..latent.base import Prior
from ..likelihoods import DispersedLikelihood
from .approximation import Approximation
from .optimize import Box, Expansion, SmoothSurface
from .problem import Problem, Tick, UnitLikelihood, silent

_MAX_NEWTON_STEPS = 400
# Beyond this many units, a solve with an old factor is much cheaper than a new factor.
_REUSE_FACTORS_FROM = 150


def find_mode(
    data: UnitLikelihood,
    prior: Prior,
    guess: FloatArray | None = None,
    tolerance: float = 1e-14,
    slack: float = 0.0,
) -> Approximation:
    """Return the Gaussian at the posterior mode, given any `guess` at its mean.

    The tolerances are on the squared length of a Newton step, in standard deviations.
    `slack` is that for the first, from the guess.
    """

    def log_posterior(alpha: FloatArray, f: FloatArray) -> float:
        return float(data.kernel(f).sum() - 0.5 * alpha @ f)

    alpha = f = np.zeros(data.problem.structure.n_units)
    height, conditional = log_posterior(alpha, f), None
    if guess is not None:
        slope, w = data.slope_and_precision(guess)
        conditional = prior.condition(w)
        warm = conditional.solve(slope + w * guess)
        if w @ (warm[1] - guess) ** 2 <= slack:
            return Approximation(data, conditional, *warm)
        if (warm_height := log_posterior(*warm)) > height:
            (alpha, f), height = warm, warm_height
        else:
            conditional = None

    previous, was_fresh = np.inf, False
    for _ in range(_MAX_NEWTON_STEPS):
        slope, w = data.slope_and_precision(f)
        is_fresh = conditional is None or len(f) < _REUSE_FACTORS_FROM
        if is_fresh or conditional is None:
            conditional = None  # frees the old factor first
            conditional = prior.condition(w)
        alpha_step, f_step = conditional.solve(slope - alpha)
        decrement = float(f_step @ (slope - alpha))
        has_stalled = decrement > previous / 4
        # So near the mode, only rounding can spoil a true Newton step.
        at_floor = has_stalled and was_fresh and decrement < 1e-6
        if at_floor or (decrement < tolerance and is_fresh):
            return Approximation(data, conditional, alpha + alpha_step, f + f_step)
        was_fresh = is_fresh
        if not is_fresh and (has_stalled or decrement < tolerance):
            conditional = None
            if has_stalled:
                continue
        for halvings in range(60):
            trial = alpha + alpha_step / 2**halvings, f + f_step / 2**halvings
            if decrement < 1e-4 or (trial_height := log_posterior(*trial)) >= height:
                break
        else:
            break
        (alpha, f), previous = trial, decrement
        height = height if decrement < 1e-4 else trial_height
    raise NumericalError(
        "The posterior mode of the latent effects was not found. Check the "
        "response, offset and fixed values for numbers of extreme size."
    )


def predicted_mode(mode: Approximation, step: FloatArray) -> FloatArray:
    """Where the mode goes when ``x`` moves by `step`, to first order."""
    data, w = mode.data, mode.conditional.w
    problem, p = data.problem, data.problem.n_coef
    logs = np.zeros(len(problem.all_names))
    logs[problem.is_free] = step[p:]
    pushed = mode.moves @ logs[: mode.moves.shape[1]] if step[p:].any() else 0.0
    pull = -w * (mode.unit_design @ step[:p] + pushed)
    if isinstance(likelihood := problem.likelihood, DispersedLikelihood):
        change = likelihood.dispersion_derivatives(*data.arguments(mode.mean))[1]
        pull += logs[-1] * problem.rows.total(data.weighted(change))
    return mode.mean + pushed + mode.conditional.solve(pull)[1]


def gradient(mode: Approximation) -> FloatArray:
    """Differentiate the Laplace log-likelihood, allowing for the mode's own move."""
    data, conditional = mode.data, mode.conditional
    problem, rows = data.problem, data.problem.rows
    first, second, third = data.row_derivatives(mode.mean)
    half_variance = 0.5 * rows.spread(conditional.variance)
    # The log-determinant pulls on the mode through the curvature.
    pull_alpha, pull = conditional.solve(rows.total(half_variance * third))
    pull = rows.spread(pull)

    of_coef = rows.basis.T @ (first + half_variance * third + pull * second)
    of_logs = (0.5 * mode.alpha + pull_alpha) @ mode.moves
    of_logs -= 0.5 * conditional.logdet_gradient()
    if isinstance(likelihood := problem.likelihood, DispersedLikelihood):
        d0, d1, d2 = likelihood.dispersion_derivatives(*data.arguments(mode.mean))
        of_dispersion = rows.weights @ (d0 + pull * d1 + half_variance * d2)
        of_logs = np.r_[of_logs, of_dispersion + data.constant_derivative]
    return np.r_[of_coef, problem.free(of_logs)]


def coefficient_information(mode: Approximation) -> FloatArray:
    """``X' V^-1 X`` of the working model, as within-unit plus between-unit parts."""
    rows, design = mode.data.problem.rows, mode.unit_design
    within = rows.basis - rows.spread(design)
    curvature = -mode.data.row_derivatives(mode.mean)[1]
    solved, _ = mode.conditional.solve(mode.conditional.w[:, None] * design)
    return (within.T * curvature) @ within + design.T @ solved


def average_information(mode: Approximation) -> FloatArray:
    """The average information (Gilmour et al. 1995) of the free logs."""
    data, conditional = mode.data, mode.conditional
    problem, moves, within = data.problem, mode.moves, 0.0
    if isinstance(likelihood := problem.likelihood, DispersedLikelihood):
        # To the working model, a dispersion scales the variance 1 / w.
        change = data.weighted(
            likelihood.dispersion_derivatives(*data.arguments(mode.mean))[2]
        )
        power = problem.rows.total(change) / conditional.w
        moves = np.column_stack([moves, power * mode.alpha / conditional.w])
        within = 0.5 * np.mean(power**2) * (problem.spec.obs.count - len(power))
    solved, _ = conditional.solve(conditional.w[:, None] * moves)
    information = 0.5 * moves.T @ solved
    information[-1, -1] += within
    return problem.free(problem.free(information).T)


def rough_information(mode: Approximation) -> FloatArray:
    problem = mode.data.problem
    information, p = np.zeros((problem.size, problem.size)), problem.n_coef
    information[:p, :p] = coefficient_information(mode)
    information[p:, p:] = average_information(mode)
    return information


class LaplaceSurface(SmoothSurface):
    def __init__(self, problem: Problem, box: Box, tick: Tick = silent) -> None:
        self.problem, self.box, self._tick = problem, box, tick
        self._latest: tuple[FloatArray, float, Approximation] | None = None
        self._gradient: FloatArray | None = None
        self._slack = 0.0

    def mode(self, x: FloatArray, tolerance: float = 1e-14) -> Approximation:
        problem, p = self.problem, self.problem.n_coef
        if (
            self._latest
            and self._latest[1] <= tolerance
            and (x == self._latest[0]).all()
        ):
            return self._latest[2]
        guess, prior, slack = None, None, 0.0
        if self._latest:
            step, near = x - self._latest[0], self._latest[2]
            # Only a short step in the logs can be extrapolated.
            is_short = (
                self._gradient is not None and np.abs(step[p:]).max(initial=0) < 0.5
            )
            guess = predicted_mode(near, np.r_[step[:p], step[p:] * is_short])
            slack = min(
                1e-7 * float(near.conditional.w @ (guess - near.mean) ** 2), 1e-10
            )
            prior = None if step[p:].any() else near.conditional.prior
            del near
        self._latest = self._gradient = None  # frees the old factor first
        mode = find_mode(
            problem.data(x), prior or problem.prior(x), guess, tolerance, slack
        )
        self._latest, self._slack = (x.copy(), tolerance, mode), slack
        self._tick("Laplace")
        return mode

    def release(self) -> None:
        """Drop the latest factorisation."""
        self._latest = None

    def value(self, x: FloatArray) -> float:
        return self.mode(x).log_normaliser

    def cautious_value(self, x: FloatArray) -> float:
        return min(self.value(x), self.mode(x).tilted_likelihood)

    def rough_value(self, x: FloatArray) -> float:
        return self.mode(x, tolerance=1e-2).log_normaliser

    def value_and_gradient(self, x: FloatArray) -> tuple[float, FloatArray]:
        mode = self.mode(x)
        if self._gradient is None:
            self._gradient = gradient(mode)
        return mode.log_normaliser, self._gradient.copy()

    def expand(self, x: FloatArray) -> Expansion:
        if self._latest and self._slack > 1e-14:
            # Slack that suits a long step would swamp a small difference: look again.
            self._latest = self._latest[0], np.inf, self._latest[2]
        return super().expand(x)

    def rough_information(self, x: FloatArray) -> FloatArray:
        return rough_information(self.mode(x))
