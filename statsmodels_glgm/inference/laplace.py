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
from .optimize import Box, SmoothSurface, step_sizes
from .problem import Problem, Tick, UnitLikelihood, silent

_MAX_NEWTON_STEPS = 300


def find_mode(
    data: UnitLikelihood, prior: Prior, near: Approximation | None = None
) -> Approximation:
    """Return the Gaussian at the posterior mode, starting from one found `near`."""

    def log_posterior(alpha: FloatArray, f: FloatArray) -> float:
        return float(data.kernel(f).sum() - 0.5 * alpha @ f)

    alpha = f = np.zeros(data.problem.structure.n_units)
    height = log_posterior(alpha, f)
    if near is not None:
        # Expand about the old linear predictor, whatever the coefficients did.
        rows = data.problem.rows
        shift = rows.total(rows.weights * (near.data.eta - data.eta))
        guess = near.mean + shift / rows.total(rows.weights)
        slope, w = data.slope_and_precision(guess)
        warm = prior.condition(w).solve(slope + w * guess)
        if (warm_height := log_posterior(*warm)) > height:
            (alpha, f), height = warm, warm_height

    previous = np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        slope, w = data.slope_and_precision(f)
        conditional = prior.condition(w)
        alpha_step, f_step = conditional.solve(slope - alpha)
        decrement = float(f_step @ (slope - alpha))
        at_rounding_floor = previous / 4 < decrement < 1e-6
        if decrement < 1e-14 or at_rounding_floor:
            return Approximation(data, conditional, alpha + alpha_step, f + f_step)
        for halvings in range(60):
            trial = alpha + alpha_step / 2**halvings, f + f_step / 2**halvings
            trial_height = log_posterior(*trial)
            if trial_height >= height or decrement < 1e-3:
                break
        else:
            break
        (alpha, f), height, previous = trial, trial_height, decrement
    raise NumericalError(
        "The posterior mode of the latent effects was not found. Check the "
        "response, offset and fixed values for numbers of extreme size."
    )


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
    moves = conditional.prior.derivative_dot(mode.alpha)
    of_logs = (0.5 * mode.alpha + pull_alpha) @ moves
    of_logs -= 0.5 * conditional.logdet_gradient()
    if isinstance(likelihood := problem.likelihood, DispersedLikelihood):
        d0, d1, d2 = likelihood.dispersion_derivatives(*data.arguments(mode.mean))
        obs = problem.spec.obs
        of_dispersion = rows.weights @ (d0 + pull * d1 + half_variance * d2)
        of_dispersion += obs.frequency @ likelihood.constant_derivative(obs, data.psi)
        of_logs = np.r_[of_logs, of_dispersion]
    return np.r_[of_coef, problem.free(of_logs)]


def coefficient_information(mode: Approximation) -> FloatArray:
    """``X' V^-1 X`` of the working model, as within-unit plus between-unit parts."""
    rows, design = mode.data.problem.rows, mode.unit_design()
    within = rows.basis - rows.spread(design)
    curvature = -mode.data.row_derivatives(mode.mean)[1]
    solved, _ = mode.conditional.solve(mode.conditional.w[:, None] * design)
    return (within.T * curvature) @ within + design.T @ solved


def average_information(mode: Approximation) -> FloatArray:
    """The diagonal of the average information (Gilmour et al. 1995) of the logs."""
    problem, conditional = mode.data.problem, mode.conditional
    moves = conditional.prior.derivative_dot(mode.alpha)
    solved, _ = conditional.solve(conditional.w[:, None] * moves)
    information = 0.5 * (moves * solved).sum(axis=0)
    if problem.likelihood.dispersion_name:
        information = np.r_[information, len(problem.spec.obs) / 8]
    return problem.free(information)


class LaplaceSurface(SmoothSurface):
    def __init__(self, problem: Problem, box: Box, tick: Tick = silent) -> None:
        self.problem, self.box, self._tick = problem, box, tick
        self._latest: tuple[FloatArray, Approximation] | None = None

    def mode(self, x: FloatArray) -> Approximation:
        problem, near, prior = self.problem, None, None
        if self._latest:
            latest_x, near = self._latest
            if np.array_equal(x, latest_x):
                return near
            if np.array_equal(x[problem.n_coef :], latest_x[problem.n_coef :]):
                prior = near.conditional.prior
        mode = find_mode(problem.data(x), prior or problem.prior(x), near)
        self._latest = x.copy(), mode
        self._tick("Laplace")
        return mode

    def value(self, x: FloatArray) -> float:
        return self.mode(x).log_normaliser

    def value_and_gradient(self, x: FloatArray) -> tuple[float, FloatArray]:
        mode = self.mode(x)
        return mode.log_normaliser, gradient(mode)

    def step_sizes(self, x: FloatArray) -> FloatArray:
        mode = self.mode(x)
        return step_sizes(coefficient_information(mode), average_information(mode))
