"""The Laplace approximation to the log-likelihood, with its exact gradient.

The units' latent effects ``f`` have the prior ``N(0, K)`` and the log-likelihood ``l(f)``.
With ``f = K alpha`` at the posterior mode, and the diagonal ``W = -l''(f)`` there::

    log L = l(f) - alpha'f / 2 - log det(I + K W) / 2

``Sigma = (K^-1 + W)^-1`` is the approximate posterior covariance. The *working model* is the
linear mixed model of IRLS, whose response has the covariance ``V = K + W^-1``. ``x`` holds
the coefficients and then ``theta``, the other free parameters on their unconstrained scales.

This follows Rasmussen and Williams (2006), algorithms 3.1 and 5.1, extended to
coefficients, a dispersion and several rows per unit.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._util.arrays import FloatArray
from ..._util.errors import NumericalError
from ..._util.parameters import Role
from ..._util.progress import note_progress
from ...latent.base import ConditionalGaussian, LatentPrior
from ..problem import Problem, Tick, UnitLikelihood, silent
from ..search.optimize import Bounds, QuadraticApprox, SmoothObjective
from .approximation import Approximation

# The size of a Newton step is its squared length, in posterior standard deviations.
#: A tolerance on that size, so tight that the gradient can be differenced.
EXACT = 1e-14
# A step smaller than this is taken without a line search, which rounding would dominate.
_NO_LINE_SEARCH = 1e-4
# Once steps are this small, only rounding can keep a true Newton step from converging.
_ROUNDING_FLOOR = 1e-6
# Convergence has stalled when a step's size is more than this share of the previous one.
_STALLED = 0.25
# The most Newton steps, and the most halvings of one step.
_MOST_STEPS = 400
_MOST_HALVINGS = 60
# One Newton step from a predicted mode is enough if its size is at most this share of the
# predicted move's, and is also at most `_GUESS_MOST`.
_GUESS_SHARE = 1e-7
_GUESS_MOST = 1e-10
# To rank a large model's starting points, one step of this size per unit is enough.
_RANKING_SLACK = 0.1
# The mode is extrapolated in theta only if no entry of theta moves this far.
_SHORT_STEP = 0.5
# A mode is about to vanish if a unit's variance there is this many times its prior variance.
_VANISHING = 30.0


def _log_posterior(data: UnitLikelihood, alpha: FloatArray, f: FloatArray) -> float:
    """Return ``l(f) - alpha'f / 2``, the log posterior density up to a constant."""
    return float(data.loglik_eta(f).sum() - 0.5 * alpha @ f)


def _step_length(
    data: UnitLikelihood,
    start: tuple[FloatArray, FloatArray],
    step: tuple[FloatArray, FloatArray],
    log_density: float,
) -> tuple[float, float]:
    """Return the first of 1, 1/2, 1/4, ... at which the log posterior is not lower.

    `start` and `step` are pairs ``(alpha, f)``, and `log_density` is the log posterior at
    `start`. Its new value is returned too. The length is zero if every halving fails.
    """
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        trial = _log_posterior(
            data, start[0] + length * step[0], start[1] + length * step[1]
        )
        if trial >= log_density:
            return length, trial
    return 0.0, log_density


def _factorised(prior: LatentPrior, w: FloatArray) -> ConditionalGaussian:
    """Factorise ``K^-1 + W``, with ``abs(w)`` for `w` if it is not positive definite."""
    try:
        return prior.condition(w)
    except NumericalError:
        if w.min() > 0:
            raise
    return prior.condition(np.abs(w))


def data_driven_start(
    data: UnitLikelihood, prior: LatentPrior
) -> tuple[FloatArray, FloatArray]:
    """Return ``(alpha, f)`` at the posterior mean given Gaussian pseudo-observations.

    These are the responses on the link scale, so this start treats no row as an outlier or
    as a structural zero.
    """
    centre, w = data.pseudo_observation
    return prior.condition(w).solve(w * centre)


def highest_mode(data: UnitLikelihood, prior: LatentPrior) -> Approximation:
    """Return the Laplace approximation at the highest posterior mode that is found.

    The search starts from the prior mean, or the problem's warm start. A likelihood that is
    not log-concave may give several modes, so `data_driven_start` is then tried too.
    """
    modes = [find_mode(data, prior, data.problem.warm_start)]
    if not data.family.is_concave:
        with suppress(NumericalError):
            modes.append(find_mode(data, prior, start=data_driven_start(data, prior)))
    return max(modes, key=lambda mode: _log_posterior(data, mode.alpha, mode.mean))


def find_mode(
    data: UnitLikelihood,
    prior: LatentPrior,
    guess: FloatArray | None = None,
    tolerance: float = EXACT,
    guess_tolerance: float = 0.0,
    start: tuple[FloatArray, FloatArray] | None = None,
) -> Approximation:
    """Return the Gaussian at the posterior mode, by Newton's method on ``f = K alpha``.

    The mode solves ``l'(f) = alpha``. The Newton step in ``f`` is ``Sigma (l'(f) - alpha)``,
    and its size is its squared length in posterior standard deviations (Rasmussen and
    Williams 2006, algorithm 3.1).

    1. Take one step from any `guess` of ``f``. Stop there if its size is within
       `guess_tolerance`. Otherwise begin there if the posterior is higher than at `start`,
       a pair ``(alpha, f)`` that is zero by default.
    2. Factorise at the current curvature ``W``. A large model keeps an older factor until
       convergence stalls, or until a step is within `tolerance`.
    3. Stop when the step from a fresh factor is within `tolerance`, or has stalled at
       the floor that rounding sets.
    4. Otherwise take the step, halved until the posterior does not fall, and go back to 2.

    Where the log posterior is not concave, steps use ``abs(W)``. Only a search with a loose
    `tolerance` may end so; a tight one ends with the signed curvature of a maximum.
    """
    alpha, f = start or np.zeros((2, data.problem.structure.n_units))
    log_density = _log_posterior(data, alpha, f)
    factor = None
    if guess is not None:
        slope, w = data.slope_and_precision(guess)
        factor = _factorised(prior, w)
        warm = factor.solve(slope + factor.w * guess)
        if factor.w is w and np.abs(w) @ (warm[1] - guess) ** 2 <= guess_tolerance:
            return Approximation(data, factor, *warm)
        if (warm_log_density := _log_posterior(data, *warm)) > log_density:
            alpha, f = warm
            log_density = warm_log_density
        else:
            factor = None

    last_size = np.inf
    was_fresh = False
    is_cheap = len(f) < data.problem.tuning.reuse_factors_from
    for _ in range(_MOST_STEPS):
        slope, w = data.slope_and_precision(f)
        is_fresh = factor is None or is_cheap
        if is_fresh or factor is None:
            factor = None  # frees the old one first
            factor = _factorised(prior, w)
            note_progress("finding the mode")
        step = factor.solve(slope - alpha)
        size = float(step[1] @ (slope - alpha))
        has_stalled = size > _STALLED * last_size
        is_at_floor = has_stalled and was_fresh and size < _ROUNDING_FLOOR
        # `factor.w is w` holds if the factor has the current curvature, with its signs.
        may_end = factor.w is w or not is_fresh or tolerance > _ROUNDING_FLOOR
        if may_end and (is_at_floor or (is_fresh and size < tolerance)):
            return Approximation(data, factor, alpha + step[0], f + step[1])
        was_fresh = is_fresh
        if not is_fresh and (has_stalled or size < tolerance):
            factor = None
            if has_stalled:
                continue
        length = 1.0
        if size >= _NO_LINE_SEARCH:
            length, log_density = _step_length(data, (alpha, f), step, log_density)
        if not length:
            break
        alpha, f = alpha + length * step[0], f + length * step[1]
        last_size = size
    raise NumericalError(
        "The posterior mode of the latent effects was not found. Check the "
        "response, offset and fixed values for numbers of extreme size."
    )


def predicted_mode(mode: Approximation, step: FloatArray) -> FloatArray:
    """Return the mode ``f`` after ``x`` moves by `step`, to first order.

    Differentiating ``f = K l'(f)`` gives ``df = dK alpha + Sigma (dl' - W dK alpha)``, where
    ``dl'`` is the change in the log-likelihood's slope at fixed ``f``.
    """
    data = mode.data
    problem = data.problem
    p = problem.n_coef
    w = mode.conditional.w
    theta_step = np.zeros(len(problem.all_names))
    theta_step[problem.is_free] = problem.to_theta @ step[p:]
    prior_move = (
        mode.dk_alpha @ theta_step[: mode.dk_alpha.shape[1]] if step[p:].any() else 0.0
    )
    row_slope_change = data.row_derivatives(mode.mean)[1] * (
        problem.rows.basis @ step[:p]
    )
    slope_change = problem.rows.total(row_slope_change) - w * prior_move
    changes = data.parameter_derivatives(mode.mean)
    for move, (_, change, _) in zip(
        theta_step[mode.dk_alpha.shape[1] :], changes, strict=True
    ):
        slope_change += move * problem.rows.total(data.weighted(change))
    return mode.mean + prior_move + mode.conditional.solve(slope_change)[1]


def gradient(mode: Approximation) -> FloatArray:
    """Return the gradient in ``x`` of the Laplace log-likelihood.

    Each derivative has an explicit part, at a fixed mode, and an implicit part, because the
    mode moves and ``W`` with it (Rasmussen and Williams 2006, algorithm 5.1).
    """
    data, conditional = mode.data, mode.conditional
    problem, rows = data.problem, data.problem.rows
    first, second, third = data.row_derivatives(mode.mean)
    half_variance = 0.5 * rows.spread(conditional.variance)
    # The log-determinant depends on the mode through W. One solve with its gradient in the
    # mode gives the implicit part of every derivative.
    implicit_alpha, implicit = conditional.solve(rows.total(half_variance * third))
    implicit = rows.spread(implicit)

    coef_gradient = rows.basis.T @ (first + half_variance * third + implicit * second)
    theta_gradient = (0.5 * mode.alpha + implicit_alpha) @ mode.dk_alpha
    theta_gradient -= 0.5 * conditional.logdet_gradient()
    family_gradient = [
        rows.weights @ (d0 + implicit * d1 + half_variance * d2)
        for d0, d1, d2 in data.parameter_derivatives(mode.mean)
    ]
    theta_gradient = np.r_[
        theta_gradient, np.add(family_gradient, data.constant_derivatives)
    ]
    return np.r_[coef_gradient, problem.free(theta_gradient) + data.penalty_gradient]


def coefficient_information(mode: Approximation) -> FloatArray:
    """Return the coefficients' information ``X' V^-1 X`` in the working model.

    It is summed from a part within units and a part between them.
    """
    rows, design = mode.data.problem.rows, mode.unit_design
    within = rows.basis - rows.spread(design)
    curvature = mode.data.row_weights(mode.mean)
    solved, _ = mode.conditional.solve(mode.conditional.w[:, None] * design)
    return (within.T * curvature) @ within + design.T @ solved


def _log_variance_slopes(mode: Approximation, j: int) -> FloatArray:
    """Return each unit's derivative of ``log(1 / w)`` in the family's parameter `j`.

    They say how a dispersion changes the ``W^-1`` in ``V``, for `average_information`.
    """
    data, f = mode.data, mode.mean
    if data.family.is_concave:
        change = data.weighted(data.parameter_derivatives(f)[j][2])
        return data.rows.total(change) / mode.conditional.w

    def log_precision(values: Mapping[str, float]) -> FloatArray:
        """Return the log of each unit's IRLS weight, with the family at these `values`."""
        return np.log(replace(data, family=data.family.at(values)).working_precision(f))

    return -data.family.parameters[j].difference(log_precision, data.family.values)


def _row_scores(mode: Approximation) -> FloatArray:
    """Return the scores of the family's parameters, with the effects held at their means.

    The shape is (rows of the data, parameters). Each row is scaled by the root of its
    frequency, so that the cross-product estimates the information.
    """
    problem = mode.data.problem
    family = mode.data.family
    obs = problem.spec.obs
    eta = mode.data.arguments(mode.mean)[1][problem.pooled]
    of_loglik_eta = family.bind_observations(obs).loglik_param_derivatives(obs.y, eta)
    scores = obs.weights * np.array(of_loglik_eta) + family.constant_derivatives(obs)
    return (np.sqrt(obs.frequency) * scores).T


def _information_within_units(mode: Approximation, name: str) -> FloatArray:
    """Return a dispersion model's rough information from its design, centred in each unit."""
    rows = mode.data.rows
    design = rows.row_data.designs[name]
    means = rows.total(design) / rows.total(np.ones((len(design), 1)))
    centred = design - rows.spread(means)
    copies = mode.data.problem.spec.obs.count / len(design)
    return 0.5 * copies * centred.T @ centred


def average_information(mode: Approximation) -> FloatArray:
    """Return the average information (Gilmour et al. 1995) of ``theta``.

    Entry ``(i, j)`` is ``(dV_i alpha)' V^-1 (dV_j alpha) / 2`` in the working model, where a
    dispersion acts through ``W^-1``. A family's other parameters have their scores regressed
    on the dispersion's. The fitted part acts as the dispersion does, and the cross-product
    of the residuals is added as their own information.
    """
    data, conditional = mode.data, mode.conditional
    problem = data.problem
    w = conditional.w[:, None]
    k = mode.dk_alpha.shape[1]  # the number of parameters of K
    regression = data.family.dispersion_regression
    is_coefficient = np.isin(
        [p.name for p in data.family.parameters],
        regression.coefficient_names if regression else [],
    )
    is_dispersion = is_coefficient | np.array(
        [p.role is Role.DISPERSION for p in data.family.parameters], dtype=bool
    )
    log_slopes = np.zeros((len(w), len(is_dispersion)))
    residual_information = np.zeros((len(is_dispersion),) * 2)
    for j in np.flatnonzero(is_dispersion).tolist():
        log_slopes[:, j] = _log_variance_slopes(mode, j)
    if not is_dispersion.all():
        scores = _row_scores(mode)
        fitted = np.linalg.lstsq(scores[:, is_dispersion], scores, rcond=None)[0]
        log_slopes = log_slopes[:, is_dispersion] @ fitted
        residuals = scores - scores[:, is_dispersion] @ fitted
        residual_information = residuals.T @ residuals
    dv_alpha = np.hstack([mode.dk_alpha, log_slopes * mode.alpha[:, None] / w])
    solved, _ = conditional.solve(w * dv_alpha)
    information = 0.5 * dv_alpha.T @ solved
    # The contrasts within units also inform the dispersion.
    within_df = problem.spec.obs.count - len(w)
    information[k:, k:] += (
        residual_information + 0.5 * within_df * log_slopes.T @ log_slopes / len(w)
    )
    if regression:  # so does the variation of its covariates within units
        at = k + np.flatnonzero(is_coefficient)
        information[np.ix_(at, at)] += _information_within_units(mode, regression.name)
    information[k:, k:] += np.diag(data.family.study_loglik()[2])
    information = problem.free(problem.free(information).T)
    if problem.spec.penalty and data.theta is not None:
        information += problem.spec.penalty.rough_information(data.theta)
    return information


def rough_information(mode: Approximation) -> FloatArray:
    """Return a cheap information in ``x``, with a block each for coefficients and theta."""
    problem = mode.data.problem
    p = problem.n_coef
    mode = mode.working
    information = np.zeros((problem.size, problem.size))
    information[:p, :p] = coefficient_information(mode)
    information[p:, p:] = average_information(mode)
    return information


def _raise_if_mode_vanishes(mode: Approximation) -> None:
    """Raise a NumericalError if the posterior is almost flat at its mode.

    The Laplace likelihood is infinite where a mode disappears, and a search would creep
    towards that point for ever.
    """
    conditional = mode.conditional
    if conditional.w.min() < 0:
        prior_variance = conditional.project_units(
            slice(0, len(conditional.w))
        ).prior_variance
        if (conditional.variance > _VANISHING * prior_variance).any():
            raise NumericalError(
                "Laplace's approximation fails here: a mode is all but flat."
            )


class LaplaceObjective(SmoothObjective):
    """The Laplace log-likelihood as a function of ``x``.

    It keeps the latest mode, from which it predicts the next one.

    A search ranks its starting points by `rough_value`, takes scoring steps by the gradient
    and `rough_information`, and ends with Newton steps by `quadratic_at`.
    """

    def __init__(self, problem: Problem, tick: Tick = silent) -> None:
        """Set up the objective with no mode yet; the first evaluation finds one."""
        self.problem, self._tick = problem, tick
        #: The latest ``x``, the tolerance of its mode, and that mode.
        self._latest: tuple[FloatArray, float, Approximation] | None = None
        self._gradient: FloatArray | None = None
        #: The size of step that was accepted as final from the latest predicted mode.
        self._guess_tolerance = 0.0

    def mode(
        self, x: FloatArray, tolerance: float = EXACT, slack: float = 0.0
    ) -> Approximation:
        """Return the Gaussian at the posterior mode for the parameters `x`.

        `tolerance` bounds the size of the last Newton step. A single step from the predicted
        mode is accepted if its size is within `slack`.
        """
        problem, p = self.problem, self.problem.n_coef
        if (
            self._latest
            and self._latest[1] <= tolerance
            and (x == self._latest[0]).all()
        ):
            return self._latest[2]
        guess = None
        prior = None
        guess_tolerance = 0.0
        if self._latest:
            step = x - self._latest[0]
            previous = self._latest[2]
            is_short = (
                self._gradient is not None
                and np.abs(step[p:]).max(initial=0) < _SHORT_STEP
            )
            guess = predicted_mode(previous, np.r_[step[:p], step[p:] * is_short])
            guess_tolerance = min(
                _GUESS_SHARE
                * float(np.abs(previous.conditional.w) @ (guess - previous.mean) ** 2),
                _GUESS_MOST,
            )
            prior = None if step[p:].any() else previous.conditional.prior
            del previous
        self._latest = self._gradient = None  # frees the old factor first
        mode = find_mode(
            problem.data(x),
            prior or problem.prior(x),
            guess,
            tolerance,
            max(guess_tolerance, slack),
        )
        self._latest = x.copy(), tolerance, mode
        self._guess_tolerance = guess_tolerance
        self.noise = mode.conditional.logdet_error
        problem.latest_effects = mode.mean
        self._tick("Laplace")
        return mode

    def release(self) -> None:
        """Drop the latest factorisation.

        That frees its memory before a search of EP's likelihood makes its own.
        """
        self._latest = None

    def value(self, x: FloatArray) -> float:
        """Return ``l(f) - alpha'f / 2 - log det(I + K W) / 2`` at the mode for `x`."""
        return self.mode(x).log_normaliser

    def cautious_value(self, x: FloatArray) -> float:
        """Return the lesser of Laplace's value and its correction by quadrature per unit.

        Maxima are compared by it where Laplace's value may be far too high, as it is on 0/1
        data at an enormous variance.
        """
        return min(self.value(x), self.mode(x).working.tilted_likelihood)

    def rough_value(self, x: FloatArray) -> float:
        """Return the log-likelihood at a loosely converged mode, to rank starting points."""
        problem = self.problem
        slack = _RANKING_SLACK * problem.structure.n_units if problem.is_costly else 0.0
        return self.mode(x, 1e-2, slack).working.log_normaliser

    def value_and_gradient(self, x: FloatArray) -> tuple[float, FloatArray]:
        """Return Laplace's log-likelihood and its exact gradient, for a step of the search.

        Raise a NumericalError if the posterior is almost flat at its mode.
        """
        mode = self.mode(x)
        if self._gradient is None:
            _raise_if_mode_vanishes(mode)
            self._gradient = gradient(mode)
        return mode.log_normaliser, self._gradient.copy()

    def quadratic_at(self, x: FloatArray, bounds: Bounds) -> QuadraticApprox:
        """Return the value, the gradient and the observed information at `x`.

        The information is by forward differences of the gradient, so the mode must be exact.
        """
        if self._latest and self._guess_tolerance > EXACT:
            # The error left in the latest mode would swamp a finite difference, so mark
            # that mode as too rough to reuse.
            self._latest = self._latest[0], np.inf, self._latest[2]
        return super().quadratic_at(x, bounds)

    def rough_information(self, x: FloatArray) -> FloatArray:
        """Return the working model's block-diagonal information at `x`, for scoring steps."""
        return rough_information(self.mode(x))
