"""Parallel expectation propagation (EP): a better Gaussian than the one at the mode.

EP (Minka 2001) replaces each unit's likelihood by a *site approximation*
``exp(b f - w f**2 / 2)``, so that the posterior of the latent effects ``f`` is Gaussian. A
unit's *cavity* is its marginal with its site approximation divided out, and its *tilted*
distribution is the cavity times its true likelihood. EP seeks the fixed point at which every
marginal has the mean and variance of its tilted distribution; `refine` gives the steps.

Where the units are independent, EP's log-likelihood is exact. ``x`` holds the coefficients
and then ``theta``, the other free parameters on their unconstrained scales.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._util.arrays import BoolArray, FloatArray, blocks
from ..._util.errors import NumericalError
from ..._util.progress import note_progress
from ..problem import Problem, Tick, UnitLikelihood, silent
from ..search.optimize import (
    FLAT_TOLERANCE,
    Bounds,
    QuadraticApprox,
    SmoothObjective,
    difference_steps,
)
from . import laplace
from .approximation import Approximation

#: Tolerances on `moment_error`: to guide a sampler, to maximise the likelihood, and to take
#: finite differences of its gradient.
ROUGH, CLOSE, TIGHT = 0.05, 0.004, 5e-5
_MOST_SWEEPS = 60
# Far from a maximum, the tolerance is this share of the distance to it in standard errors,
# but no more than `_COARSEST`.
_SHARE_OF_DISTANCE = 0.03
_COARSEST = 1.0
# The step of a finite difference, in standard errors.
_STEP = 0.01
# A unit is pinned if its posterior variance, times the greater of its site precision and
# 1 / scale, is below this. Its log-likelihood is quadratic over so small a range.
_PINNED = 1e-5
# The rest are for likelihoods that are not log-concave.
# At first, a sweep takes this share of its update.
_SIGNED_DAMPING = 0.8
# Anderson acceleration extrapolates from this many sweeps.
_MEMORY = 6
# A cavity's variance may be at most this many times the prior variance.
_WIDEST_CAVITY = 10.0
# Where EP fails, a site precision keeps at least this share of the expected information,
# through this many sweeps.
_LEAST_SHARE = 0.01
_POSITIVE_SWEEPS = 12


def _mismatch(approximation: Approximation) -> tuple[FloatArray, FloatArray]:
    """Return how each unit's tilted moments differ from those of its Gaussian marginal.

    The first array is the shift of the mean, in marginal standard deviations, and the second
    is the ratio of the variances. At a fixed point they are 0 and 1.
    """
    tilted = approximation.tilted
    return tilted.rule.mean / tilted.sd, tilted.rule.variance / tilted.sd**2


def _pinned_units(
    approximation: Approximation,
) -> tuple[BoolArray, FloatArray, FloatArray]:
    """Return a mask of the units with almost no variance, and their ``l'`` and ``-l''``.

    ``l`` is the log-likelihood at the mean. The moments of such units cannot reveal a wrong
    site approximation, which would still bias the coefficients. So they take Laplace's
    update, by these derivatives, in place of moment matching.
    """
    conditional = approximation.conditional
    unit_precision = 1 / approximation.data.typical_scale
    pinned = (
        conditional.variance * np.maximum(np.abs(conditional.w), unit_precision)
        < _PINNED
    )
    if not pinned.any():
        return pinned, np.empty(0), np.empty(0)
    slope, w = approximation.data.slope_and_precision(approximation.mean)
    return pinned, slope[pinned], w[pinned]


def moment_error(approximation: Approximation) -> float:
    """Return the distance from a fixed point, ``sqrt(sum(shift**2 + (ratio - 1)**2 / 2))``.

    ``shift`` and ``ratio`` compare each unit's tilted mean and variance with its marginal's.
    Pinned units compare derivatives instead. The estimates are off by fewer standard errors
    than this.
    """
    shift, ratio = _mismatch(approximation)
    pinned, slope, w = _pinned_units(approximation)
    size = np.abs(w) + 0.01 / approximation.data.typical_scale[pinned]
    shift[pinned] = (slope - approximation.alpha[pinned]) / np.sqrt(size)
    ratio[pinned] = 1 + (w - approximation.conditional.w[pinned]) / size / len(ratio)
    return float(np.sqrt(np.sum(shift**2 + (ratio - 1) ** 2 / 2)))


def _is_well_conditioned(approximation: Approximation) -> bool:
    """Return True if each cavity's share of its marginal precision is far above rounding.

    Only then may `refine` reuse the quadrature of independent units between sweeps.
    """
    conditional = approximation.conditional
    return bool((conditional.w * conditional.variance).max() < 1 - 1e-6)


def refine(approximation: Approximation, tolerance: float = ROUGH) -> Approximation:
    """Run EP from `approximation` until its `moment_error` is below `tolerance`.

    Each sweep updates all site approximations at once (Minka 2001, in parallel form):

    1. Find each unit's tilted moments by quadrature. Against a marginal ``N(m, sd**2)``, the
       mean is ``m + shift * sd`` and the variance is ``ratio * sd**2``.
    2. Move each site approximation's precision ``w`` and its slope ``alpha = b - w m``::

           w += damping * (1 / ratio - 1) / sd**2
           alpha += damping * shift / (ratio * sd)

       For stability, ``ratio`` is kept within a factor of ten of 1, and ``w`` falls by at
       most a factor of ten.
    3. Factorise the prior times the new site approximations.

    Units with almost no variance take Laplace's update instead (see `_pinned_units`).

    ``damping`` starts at 1. After a sweep that leaves over 60% of the error, it becomes the
    larger of three quarters of itself and a floor, which is 0.3 if the error rose and 0.55
    otherwise. The sweeps also end if the error rises while below ``CLOSE / 2``, or after
    `_MOST_SWEEPS`, so the result may miss `tolerance`. A likelihood that is not log-concave
    goes to `_refine_signed`.
    """
    data, prior = approximation.data, approximation.conditional.prior
    if not data.family.is_concave:
        return _refine_signed(approximation, tolerance)
    damping = 1.0
    previous_error = np.inf
    is_independent = prior.structure.is_independent
    for _ in range(_MOST_SWEEPS):
        error = moment_error(approximation)
        # So near the fixed point, only the quadrature's own error can stall it.
        if error < tolerance or previous_error < error < CLOSE / 2:
            break
        if error > 0.6 * previous_error:
            damping = max(0.75 * damping, 0.3 if error > previous_error else 0.55)
        shift, ratio = _mismatch(approximation)
        ratio = np.clip(ratio, 0.1, 10.0)
        previous_error = error
        old_w = approximation.conditional.w
        sd = approximation.tilted.sd
        w = np.maximum(old_w + damping * (1 / ratio - 1) / sd**2, 0.1 * old_w)
        alpha = approximation.alpha + damping * shift / (ratio * sd)
        pinned, slope, curvature = _pinned_units(approximation)
        alpha[pinned] = slope
        w[pinned] = curvature
        b = alpha + w * approximation.mean
        # An independent unit's cavity is its prior, so its tilted density never changes.
        tilted = approximation.tilted if is_independent else None
        del approximation  # frees the old factor first
        approximation = Approximation.from_site_approximations(
            data, prior.condition(w), b
        )
        note_progress("expectation propagation")
        if tilted and _is_well_conditioned(approximation):
            approximation = approximation.with_tilted(tilted)
    return approximation


def refine_jointly(approximation: Approximation, tolerance: float) -> Approximation:
    """Run EP further if the units' small moment errors add up in an effect that they share.

    The test is whether another sweep would move the joint mean by more than `tolerance`
    standard deviations. An approximation that has not converged is returned as it is.
    """
    if not is_settled(approximation, tolerance):
        return approximation
    alpha_change = _mismatch(approximation)[0] / approximation.tilted.sd
    alpha_change[_pinned_units(approximation)[0]] = 0.0
    # How far the next sweep would move the mean, in standard deviations.
    move = (
        abs(float(alpha_change @ approximation.conditional.solve(alpha_change)[1]))
        ** 0.5
    )
    if move <= tolerance:
        return approximation
    return refine(approximation, moment_error(approximation) * tolerance / move)


def _is_proper(approximation: Approximation) -> bool:
    """Return True if every cavity has a positive variance, not far above the prior's."""
    conditional = approximation.conditional
    prior_variance = conditional.project_units(
        slice(0, len(conditional.w))
    ).prior_variance
    cavity_share = 1 - conditional.w * conditional.variance
    return bool(
        np.all(
            cavity_share * prior_variance > _WIDEST_CAVITY**-1 * conditional.variance
        )
    )


def _refine_signed(approximation: Approximation, tolerance: float) -> Approximation:
    """Run EP for a likelihood that is not log-concave, where site precisions may be negative.

    Plain sweeps would need heavy damping, so they are accelerated (Anderson 1965):

    1. Compute the moment-matching update of every site approximation, as in `refine`.
    2. Extrapolate from the last `_MEMORY` sweeps, by the combination whose update is least.
       If the error has doubled from its lowest, first forget them and damp more.
    3. Halve the step until the Gaussian and all cavities are proper. If that fails, forget
       the earlier sweeps and try again; if there were none, stop.

    If this does not converge, the result is that of `with_positive_precisions`.
    """
    data, prior = approximation.data, approximation.conditional.prior
    current = approximation if _is_proper(approximation) else approximation.working
    centre = current.mean
    first_sd = current.tilted.sd
    iterates: list[FloatArray] = []
    updates: list[FloatArray] = []
    damping = _SIGNED_DAMPING
    least_error = np.inf
    for _ in range(2 * _MOST_SWEEPS):
        if (error := moment_error(current)) < tolerance:
            break
        if error > 2 * least_error:
            iterates, updates = [], []
            damping = max(0.7 * damping, 0.15)
            least_error = error
        least_error = min(least_error, error)
        shift, ratio = _mismatch(current)
        ratio = np.clip(ratio, 0.1, 10.0)
        sd = current.tilted.sd
        w = current.conditional.w
        w_change = (1 / ratio - 1) / sd**2
        alpha_change = shift / (ratio * sd)
        pinned, slope, curvature = _pinned_units(current)
        w_change[pinned] = curvature - w[pinned]
        alpha_change[pinned] = slope - current.alpha[pinned]
        # To compare sweeps, each site approximation is stored as its precision and its slope
        # at a fixed centre, both made free of units.
        offset = current.mean - centre
        scales = np.array([first_sd**2, first_sd])
        iterates.append((scales * [w, current.alpha + w * offset]).ravel())
        updates.append((scales * [w_change, alpha_change + w_change * offset]).ravel())
        del iterates[:-_MEMORY], updates[:-_MEMORY]
        step = damping * updates[-1]
        if len(iterates) > 1:
            moves, changes = np.diff(iterates, axis=0).T, np.diff(updates, axis=0).T
            step -= (moves + damping * changes) @ np.linalg.lstsq(
                changes, updates[-1], rcond=1e-7
            )[0]
        for halvings in range(6):
            w, slope = (iterates[-1] + step / 2**halvings).reshape(2, -1) / scales
            w[np.abs(w) < 1e-100] = 1e-100
            with suppress(NumericalError):
                trial = Approximation.from_site_approximations(
                    data, prior.condition(w), slope + w * centre
                )
                if _is_proper(trial):
                    break
        else:
            if len(iterates) == 1:
                break
            iterates, updates = [], []
            continue
        current = trial
    return (
        current
        if is_settled(current, tolerance)
        else with_positive_precisions(approximation)
    )


def is_settled(approximation: Approximation, tolerance: float = ROUGH) -> bool:
    """Return True if EP has converged, as it is taken to for any log-concave likelihood."""
    if approximation.data.family.is_concave:
        return True
    return moment_error(approximation) < max(2 * tolerance, CLOSE)


def with_positive_precisions(start: Approximation) -> Approximation:
    """Return a substitute, with positive site precisions, where EP has no proper fixed point.

    It takes half-steps of EP from the posterior mode. A unit whose site precision would fall
    below a small positive floor matches only its mean. That still suits a sampler, and gives
    a rough likelihood, but `gradient` is not the gradient of that likelihood.
    """
    data, prior = start.data, start.conditional.prior
    current = laplace.find_mode(data, prior, start.mean, 1e-4).working
    least_w = _LEAST_SHARE * current.conditional.w
    for _ in range(_POSITIVE_SWEEPS):
        shift, ratio = _mismatch(current)
        sd = current.tilted.sd
        w = current.conditional.w
        w_change = np.maximum((1 / np.clip(ratio, 0.1, 10.0) - 1) / sd**2, least_w - w)
        w = w + w_change / 2
        alpha = current.alpha + shift * sd * (sd**-2 + w_change) / 2
        current = Approximation.from_site_approximations(
            data, prior.condition(w), alpha + w * current.mean
        )
    return current


def _laplace_start(
    problem: Problem, x: FloatArray, guess: FloatArray | None
) -> Approximation:
    """Return a rough Laplace approximation with positive precisions, to start EP from."""
    return laplace.find_mode(problem.data(x), problem.prior(x), guess, 1e-4).working


def approximation_at(
    problem: Problem,
    x: FloatArray,
    tolerance: float = ROUGH,
    guess: FloatArray | None = None,
) -> Approximation:
    """Return EP's approximation at `x`. `guess` is a guess at the mode of the effects.

    It runs EP afresh, for work outside EP's own search, such as setting up a sampler or
    looking for a second mode of the posterior.
    """
    return refine(_laplace_start(problem, x, guess), tolerance)


def gradient(approximation: Approximation) -> FloatArray:
    """Return the gradient in ``x`` of EP's log-likelihood, at a fixed point.

    The site approximations can be held fixed there (Seeger 2005). A parameter of ``K`` then
    has the derivative ``(alpha' dK alpha - d log det(I + K W)) / 2``. The coefficients and
    the family's parameters have their scores averaged over the tilted distributions.
    """
    data, problem = approximation.data, approximation.data.problem
    slopes = approximation.tilted_expectation(UnitLikelihood.row_slopes)
    traces = approximation.conditional.logdet_gradient()
    theta_gradient = 0.5 * (approximation.alpha @ approximation.dk_alpha - traces)

    family_gradient = np.empty(0)
    if data.family.parameters:
        changes = approximation.tilted_expectation(
            UnitLikelihood.loglik_param_derivatives
        )
        family_gradient = changes @ data.rows.weights + data.constant_derivatives
    theta_gradient = np.r_[theta_gradient, family_gradient]
    return np.r_[
        approximation.coefficient_score(slopes),
        problem.free(theta_gradient) + data.penalty_gradient,
    ]


def coefficient_information(approximation: Approximation) -> FloatArray:
    """Return the observed information of the coefficients, by Louis' identity.

    That is the posterior mean of the information given the effects, less the posterior
    variance of the score. The design is split into each unit's average and the departures
    from it. Moments within a unit come from its tilted distribution, and covariances between
    units from the Gaussian.
    """
    data, conditional = approximation.data, approximation.conditional
    rows, design = data.rows, approximation.unit_design
    solved, smoothed = conditional.solve(conditional.w[:, None] * design)
    if rows.one_per_unit:
        return design.T @ solved
    rule = approximation.tilted.rule
    within_design = rows.basis - rows.spread(design)
    # The score of the within-unit design, of shape (units, quadrature points, coefficients).
    scores = np.empty((*rule.mass.shape, within_design.shape[1]))
    curvature = np.zeros(len(within_design))
    for units, piece_rows, piece in data.pieces:
        totallers = [
            piece.rows.weighted_totaller(column)
            for column in within_design[piece_rows].T
        ]
        for points in blocks(rule.mass.shape[1], len(piece.eta)):
            f = approximation.mean[units, None] + rule.deltas[units, points]
            first, second, _ = piece.row_derivatives(f)
            curvature[piece_rows] -= np.einsum(
                "ij,ij->i", second, piece.rows.spread(rule.mass[units, points])
            )
            for j, totaller in enumerate(totallers):
                scores[units, points, j] = totaller @ first
    scores -= np.einsum("ik,ikj->ij", rule.mass, scores)[:, None]
    # Regress that score on the unit's effect. The fitted part is correlated between units.
    covariance = np.einsum("ik,ikj->ij", rule.mass * rule.deltas, scores)
    regression = covariance / rule.variance[:, None]
    scores = (scores * np.sqrt(rule.mass)[..., None]).reshape(rule.mass.size, -1)
    within = (within_design.T * curvature) @ within_design - scores.T @ scores
    shared = regression.T @ (covariance - conditional.solve(regression)[1])
    cross = (design - smoothed).T @ regression
    return design.T @ solved + within + shared - cross - cross.T


@dataclass(frozen=True)
class Rescaling:
    """Coordinates ``y`` in which the coefficients are population-averaged.

    Binomial data determine the population-averaged coefficients well, so the conditional
    ones in ``x`` must grow with the latent standard deviation. Dividing them by
    ``sqrt(1 + latent variance / link variance)`` straightens that curved ridge of the
    likelihood. ``theta`` is the same in both, so a ``point`` may be in either.
    """

    n_coef: int
    is_variance: BoolArray
    #: The reciprocal of the variance of the link's distribution; zero makes ``y = x``.
    rate: float
    log_variance_scales: FloatArray

    @classmethod
    def of(cls, problem: Problem, wanted: bool) -> Rescaling:
        """Return the rescaling: the identity unless `wanted` and the link has a variance."""
        link_variance = problem.family.link_variance
        rate = 1 / link_variance if wanted and link_variance else 0.0
        return cls(
            problem.n_coef, problem.is_variance, rate, problem.log_variance_scales
        )

    def _variance_ratios(self, point: FloatArray) -> FloatArray:
        """Return each latent variance over the link's, and zero for the other entries."""
        ratios = np.zeros(len(point))
        ratios[self.is_variance] = self.rate * np.exp(
            (point + self.log_variance_scales)[self.is_variance]
        )
        return ratios

    def factor(self, point: FloatArray) -> float:
        """Return the ratio of the coefficients in ``x`` to those in ``y``."""
        return float(np.sqrt(1 + self._variance_ratios(point).sum()))

    def to_x(self, y: FloatArray) -> FloatArray:
        """Return `y` with its population-averaged coefficients made conditional."""
        return np.r_[y[: self.n_coef] * self.factor(y), y[self.n_coef :]]

    def to_y(self, x: FloatArray) -> FloatArray:
        """Return `x` with its conditional coefficients made population-averaged.

        A search runs in ``y``, so its starting point is converted by this.
        """
        return np.r_[x[: self.n_coef] / self.factor(x), x[self.n_coef :]]

    def jacobian(self, y: FloatArray) -> FloatArray:
        """Return the matrix of derivatives ``dx / dy``."""
        p = self.n_coef
        factor = self.factor(y)
        jacobian = np.eye(len(y))
        jacobian[:p] *= factor
        jacobian[:p] += np.outer(y[:p], self._variance_ratios(y) / (2 * factor))
        return jacobian

    def in_x(self, quadratic: QuadraticApprox) -> QuadraticApprox:
        """Convert a quadratic approximation near a maximum from ``y`` to ``x``.

        A search runs in ``y``, but the estimates and their covariance are kept in ``x``.
        """
        inverse = np.linalg.inv(self.jacobian(quadratic.x))
        information = inverse.T @ quadratic.information @ inverse
        x = self.to_x(quadratic.x)
        slope = inverse.T @ quadratic.gradient
        return QuadraticApprox(quadratic.bounds, x, quadratic.value, slope, information)


class EPObjective(SmoothObjective):
    """EP's log-likelihood, in the coordinates ``y`` of `rescaling`.

    Every method takes a point in ``y``, even where its inherited argument is named ``x``.
    `hint` is a quadratic approximation in ``x``, such as Laplace's at its maximum, whose
    information is used near its own point. `guess` is a first guess at the latent effects.

    A search maximises it. That search takes its first steps by `rough_information`, a cheap
    approximation to minus the Hessian, and its last by the full `quadratic_at`.
    """

    flat_tolerance = FLAT_TOLERANCE

    def __init__(
        self,
        problem: Problem,
        tick: Tick = silent,
        hint: QuadraticApprox | None = None,
        guess: FloatArray | None = None,
        rescale: bool = True,
    ) -> None:
        """Set up the objective; EP is first run when a point is evaluated.

        Without `rescale`, ``y`` is ``x``.
        """
        self.problem, self._tick = problem, tick
        self.rescaling = Rescaling.of(problem, rescale)
        self._hint, self._guess = hint, guess
        #: The latest ``x``, the moment error that it counts as having met, and EP there.
        self._latest: tuple[FloatArray, float, Approximation] | None = None
        self._quadratic: QuadraticApprox | None = None
        self._differences_everything = False
        self._tolerance = CLOSE
        #: Whether EP has failed to converge, in the latest `quadratic_at` or since.
        self.has_failed = False

    def sharpen(self, distance: float) -> bool:
        """Set EP's tolerance by `distance`, if the model is large and log-concave.

        Return True if the latest evaluation was over ten times coarser than that.

        `distance` is how far the search is from the maximum, in standard errors. Far from it,
        a few sweeps of EP give a good enough step.
        """
        if not self.problem.is_costly or not self.problem.family.is_concave:
            return False
        self._tolerance = float(
            np.clip(_SHARE_OF_DISTANCE * distance, CLOSE, _COARSEST)
        )
        return bool(self._latest and self._latest[1] > 10 * self._tolerance)

    def approximation(
        self, y: FloatArray, tolerance: float | None = None
    ) -> Approximation:
        """Return EP's approximation at `y`, with a moment error within `tolerance`.

        EP starts from the latest site approximations if no entry of ``theta`` has moved by
        2 or more, and otherwise from the posterior mode.
        """
        problem = self.problem
        p = problem.n_coef
        x = self.rescaling.to_x(y)
        tolerance = tolerance or self._tolerance
        latest, self._latest = self._latest, None
        if latest and np.array_equal(x, latest[0]) and latest[1] <= tolerance:
            self._latest = latest
            return latest[2]
        start = []
        if latest and np.array_equal(x, latest[0]):
            start = [latest[2]]
        elif latest and np.abs(x - latest[0])[p:].max(initial=0.0) < 2:
            step = (x - latest[0])[:p]
            # Negative site precisions may give no proper Gaussian under the new prior.
            with suppress(NumericalError):
                start = [
                    latest[2].reparameterized(problem.data(x), problem.prior(x), step)
                ]
        start = start or [_laplace_start(problem, x, self._guess)]
        del latest  # with the pop, this lets `refine` free each factor in turn
        refined = refine(start.pop(), tolerance)
        self.has_failed |= not is_settled(refined, tolerance)
        self.noise = refined.conditional.logdet_error
        problem.latest_effects = refined.mean
        self._tick("expectation propagation")
        if not np.isfinite(refined.tilted_likelihood):
            raise NumericalError("Expectation propagation broke down.")
        self._latest = x, min(tolerance, moment_error(refined)), refined
        self._guess = None
        return refined

    def value(self, x: FloatArray) -> float:
        """Return EP's log-likelihood, after running EP at this point."""
        return self.approximation(x).tilted_likelihood

    def gradient(self, y: FloatArray, tolerance: float | None) -> FloatArray:
        """Return the gradient in ``y``, with EP run to `tolerance` if that is given."""
        return self.rescaling.jacobian(y).T @ gradient(self.approximation(y, tolerance))

    def value_and_gradient(self, x: FloatArray) -> tuple[float, FloatArray]:
        """Return EP's log-likelihood and its gradient in ``y``, for a step of the search."""
        return self.value(x), self.gradient(x, None)

    def is_near_hint(self, y: FloatArray) -> bool:
        """Return True if the hint determines every parameter, and its ``theta`` is near.

        The hint's information is then taken to hold at `y`, which saves computing one.
        """
        hint, p = self._hint, self.problem.n_coef
        if hint is None or not hint.determined.all():
            return False
        return bool(np.abs(y - hint.x)[p:].max(initial=0.0) < 0.3)

    def rough_information(self, x: FloatArray) -> FloatArray:
        """Return an information in ``y`` that needs no finite differences, for scoring.

        It is the hint's, converted to ``y``, if that is near, and otherwise the analytic one.
        """
        if self._hint and self.is_near_hint(x):
            jacobian = self.rescaling.jacobian(x)
            return jacobian.T @ self._hint.information @ jacobian
        return self._analytic_information(x, is_rough=self.problem.is_costly)

    def _analytic_information(
        self, y: FloatArray, is_rough: bool = False
    ) -> FloatArray:
        """Return a block-diagonal information in ``y`` that needs no finite differences.

        The coefficients' block is by Louis' identity, or the cheaper one of the working model
        if `is_rough` and the family is log-concave. That of ``theta`` is the average
        information.
        """
        here = self.approximation(y)
        p = self.problem.n_coef
        is_rough &= self.problem.family.is_concave
        information = np.zeros((len(y), len(y)))
        information[:p, :p] = (
            laplace.coefficient_information if is_rough else coefficient_information
        )(here)
        information[:p, :p] *= self.rescaling.factor(y) ** 2
        information[p:, p:] = laplace.average_information(here.working)
        return information

    def difference_everything(self) -> None:
        """Make `quadratic_at` take finite differences in the coefficients too.

        Independent, log-concave units need none, as their analytic information is exact.
        """
        if not (
            self.problem.structure.is_independent and self.problem.family.is_concave
        ):
            self._differences_everything = True
            self._quadratic = None

    def quadratic_at(self, x: FloatArray, bounds: Bounds) -> QuadraticApprox:
        """Return the quadratic approximation, by differences of the gradient in ``theta``.

        The coefficients' block is analytic, unless `difference_everything` was called.
        """
        known = self._quadratic
        if known and np.allclose(x, known.x, rtol=1e-13, atol=0):
            return replace(known, bounds=bounds)
        self._tolerance = CLOSE
        if self.has_failed:
            self._latest = None
        self.has_failed = False
        p = self.problem.n_coef
        slope = self.gradient(x, TIGHT)
        value = self.value(x)
        rough = self._analytic_information(x)
        steps = difference_steps(rough, p, _STEP)
        changes = rough @ steps
        for j in range(0 if self._differences_everything else p, len(x)):
            changes[:, j] = slope - self.gradient(x + steps[:, j], TIGHT)
        information = np.linalg.solve(steps.T, changes.T)
        if not self._differences_everything:
            information[:p, p:] = information[p:, :p].T
        information = (information + information.T) / 2
        self._quadratic = QuadraticApprox(bounds, x, value, slope, information)
        return self._quadratic
