"""The Gaussian model in closed form, by maximum likelihood or REML.

The coefficients are profiled out by generalised least squares, so the surface
here is over the logs of the variance parameters alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray
from . import laplace
from .approximation import Approximation
from .optimize import Box, SmoothSurface, step_sizes
from .problem import Problem, Tick, silent


def exact_posterior(problem: Problem, x: FloatArray) -> Approximation:
    data = problem.data(x)
    slope, w = data.slope_and_precision(np.zeros(problem.structure.n_units))
    return Approximation.from_terms(data, problem.prior(x).condition(w), slope)


def restricted_term(problem: Problem, information: FloatArray) -> float:
    """What REML adds to the log-likelihood, in the user's columns, as in lme4."""
    p = problem.n_coef
    logdet = np.linalg.slogdet(information)[1]
    logdet += 2 * np.log(problem.from_params.diagonal()[:p]).sum()
    return float(0.5 * (p * np.log(2 * np.pi) - logdet))


@dataclass(frozen=True)
class LeastSquares:
    """The best coefficients at given variance parameters."""

    x: FloatArray
    posterior: Approximation
    information: FloatArray


class GaussianSurface(SmoothSurface):
    def __init__(
        self,
        problem: Problem,
        box: Box,
        reml: bool,
        rough_coef: FloatArray,
        tick: Tick = silent,
    ) -> None:
        self.problem, self._reml, self._tick = problem, reml, tick
        self.box = Box(box.lower[box.n_coef :], box.upper[box.n_coef :], 0)
        # Solving for a correction keeps the precision of a response far from zero.
        self._rough_coef = rough_coef
        self._latest: LeastSquares | None = None

    def solve(self, logs: FloatArray) -> LeastSquares:
        problem, rows, p = self.problem, self.problem.rows, self.problem.n_coef
        if self._latest and np.array_equal(logs, self._latest.x[p:]):
            return self._latest
        rough = exact_posterior(problem, np.r_[self._rough_coef, logs])
        conditional, design = rough.conditional, rough.unit_design()
        information = laplace.coefficient_information(rough)
        score = design.T @ rough.alpha
        score += (rows.basis - rows.spread(design)).T @ rough.data.row_slopes(
            rough.mean
        )
        step = np.linalg.solve(information, score)
        x = np.r_[self._rough_coef + step, logs]
        b = rough.linear_term - conditional.w * (design @ step)
        posterior = Approximation.from_terms(problem.data(x), conditional, b)
        self._latest = LeastSquares(x, posterior, information)
        self._tick("likelihood")
        return self._latest

    def value(self, x: FloatArray) -> float:
        best = self.solve(x)
        extra = restricted_term(self.problem, best.information) if self._reml else 0.0
        return best.posterior.log_normaliser + extra

    def value_and_gradient(self, x: FloatArray) -> tuple[float, FloatArray]:
        best = self.solve(x)
        # The Laplace approximation is exact here, and so is its gradient.
        gradient = laplace.gradient(best.posterior)[self.problem.n_coef :]
        if self._reml:
            gradient += self._restricted_gradient(best)
        return self.value(x), gradient

    def _restricted_gradient(self, best: LeastSquares) -> FloatArray:
        """Half the trace of ``(X'V^-1X)^-1 X'V^-1 dV V^-1 X``."""
        conditional = best.posterior.conditional
        root = np.linalg.cholesky(np.linalg.inv(best.information))
        design = best.posterior.unit_design() @ root
        solved, _ = conditional.solve(conditional.w[:, None] * design)
        traces = np.zeros(len(self.problem.structure.parameter_names))
        for column in solved.T:
            traces += column @ conditional.prior.derivative_dot(column)
        # V is the sum of its variances' terms, so their traces add up to p.
        structure = self.problem.structure
        is_variance = np.isin(structure.parameter_names, structure.variance_names)
        of_scale = self.problem.n_coef - traces[is_variance].sum()
        return 0.5 * self.problem.free(np.r_[traces, of_scale])

    def step_sizes(self, x: FloatArray) -> FloatArray:
        information = laplace.average_information(self.solve(x).posterior)
        return step_sizes(np.empty((0, 0)), information)
