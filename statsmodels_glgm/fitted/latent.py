"""A fitted GLGM: its estimates, the posterior of its latent effects, and its refits.

`LatentFit` implements `SinglePredictorFit`, the interface through which R², diagnostics,
simulation and cross-validation use a fit without knowing its kind. eta is the linear
predictor. `Marginals` holds one marginal distribution for each row or point. A `Loss` gives
each row's unexplained variation at candidate means, which R² sums. A `Reduction` describes a
nested model, by its design and the smooths that it drops.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .._util.arrays import BoolArray, FloatArray, IntArray, Observations, Points
from .._util.design import first_dependent_column
from .._util.errors import UnidentifiedError
from .._util.parameters import Parameter, Role
from .._util.progress import progress_bar
from ..families.base import SCALE, Family
from ..families.conversion import for_glgm
from ..families.predictors import DISPERSION, LinearPredictor
from ..inference.estimate import MOST_ERROR, Estimate
from ..inference.estimation import estimate
from ..inference.evaluation import Evaluation
from ..inference.methods.base import Method
from ..inference.monte_carlo.sampler import ITERATIONS
from ..inference.posterior.marginals import Marginals
from ..inference.problem import Problem, Specification
from ..inference.search.plain_maximum import fit_family
from ..inference.search.start import plan_search
from ..inference.settings import Settings
from ..latent.base import ConditionalGaussian, LatentPrior
from ..latent.structure import Structure
from .base import (
    Component,
    DispersionEstimate,
    Fit,
    FitDefect,
    LogLikelihood,
    Loss,
    NewResponses,
    Reduction,
)
from .curves import Curves
from .eta_posterior import EtaAboutEstimates, EtaPosterior
from .left_out import GivenTheta
from .noise import Noise, NoisyMarginals
from .parameter_distribution import NormalAboutMaximum, ParameterDistribution
from .plain import FreeFit, PlainFit
from .predictive import Forecast
from .row_posteriors import row_posterior, solver_at
from .single_predictor import ProfileSetup, RowScores, SinglePredictorFit, WorkingModel
from .spatial_folds import krige_from_other_folds

# A variance that is zero in effect, but still has an inverse.
_NEGLIGIBLE_VARIANCE = 1e-100
# A Monte Carlo error comes from differences, in which the errors of a coarse quadrature of so
# many nodes cancel.
_NODES_FOR_NOISE = 33

AnyFit = TypeVar("AnyFit", bound="LatentFit")


class LeastSquares(NamedTuple):
    """The factorised ``Sigma``, the design ``D`` and the information of `least_squares`."""

    conditional: ConditionalGaussian
    design: FloatArray
    information: FloatArray


class LatentFit(SinglePredictorFit):
    """A GLGM at its estimates. Its posteriors treat the parameters as known.

    Attributes
    ----------
    found
        The result of the optimisation. Its vector ``x`` is in the optimiser's coordinates.
        ``problem.to_params`` takes those to the user's parameters: the coefficients and
        then `theta`, the other free parameters on their unconstrained scales.
    evaluation
        The posterior and the likelihood at ``x``, each computed on demand.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        found: Estimate,
    ) -> None:
        """Expose the estimates in `found`, which the search gave for this `problem`."""
        self.problem = problem
        self.settings = settings
        self.found = found
        self.evaluation = Evaluation(problem, settings, found.x)
        self.obs = problem.spec.obs
        self.converged = found.converged
        self.coef = self.evaluation.coef
        self.values: dict[str, float] = self.evaluation.values
        self.reml = settings.reml
        self.family = self.evaluation.family
        self.free_names = problem.names
        self.scale = self.family.scale
        self.estimates_scale = SCALE.name in problem.names
        self.fixed = problem.spec.fixed
        self.parameters = problem.parameters
        self.capped = found.capped
        self.neighbors = problem.spec.neighbors

    def without_caches(self) -> Self:
        """Return this fit without its factorisations, draws and refits.

        ``remove_data`` uses it to free memory.
        """
        fit = type(self)(Problem(self.problem.spec), self.settings, self.found)
        # These are small, and would take long to compute again.
        fit.likelihood = self.likelihood
        fit.parameter_distribution.restore(self.parameter_distribution.saved())
        return fit

    @property
    def points(self) -> Points:
        """The coordinates, levels and columns that the latent terms read at each row."""
        return self.problem.spec.points

    @cached_property
    def structure(self) -> Structure:
        """The latent terms, and the units of rows that share their effects."""
        return self.problem.structure

    @property
    def approximation_title(self) -> str | None:
        """The title of the method that approximates the likelihood; None if it is exact.

        A comparison of models warns if their likelihoods come from different approximations.
        """
        is_exact = self.method.is_closed_form or not self.has_effects
        return None if is_exact else self.method.title

    @property
    def defect(self) -> FitDefect | None:
        """The reason why numbers computed from this fit may be wrong, or None.

        It is a failure to converge, a capped variance, or a Laplace estimate more than
        `MOST_ERROR` standard errors from EP's. Whatever uses a refit warns of it.
        """
        if self.converged and self.found.capped:
            return FitDefect.CAPPED
        if self.converged and (self.found.laplace_error or 0.0) > MOST_ERROR:
            return FitDefect.LAPLACE
        return super().defect

    @property
    def mu(self) -> FloatArray:
        """The fitted means: the posterior mean of each row's expected response."""
        return self.evaluation.fitted_mean

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance of the user's parameters; zero for any that is not `determined`."""
        to_params = self.problem.to_params
        return to_params @ self.found.covariance @ to_params.T

    @property
    def search_covariance(self) -> FloatArray:
        """The covariance of the estimates in the optimiser's coordinates, ``x``.

        `shortfalls` reads it to judge whether the coefficients' intervals are too narrow.
        """
        return self.found.covariance

    @property
    def determined(self) -> BoolArray:
        """A mask of the parameters that have a standard error."""
        return self.found.determined

    @cached_property
    def parameter_distribution(self) -> ParameterDistribution:
        """The source of every interval and p-value of the parameters."""
        return NormalAboutMaximum.of(self.evaluation, self.found)

    @property
    def coef_covariance(self) -> FloatArray:
        """The coefficients' block of `covariance`."""
        return self.covariance[: len(self.coef), : len(self.coef)]

    @property
    def mc_error(self) -> FloatArray:
        """The Monte Carlo standard error of each of the user's parameters.

        The results report it, to show how far another seed could move the estimates.
        """
        to_params = self.problem.to_params
        return np.sqrt(np.abs((to_params @ self.found.mc_cov @ to_params.T).diagonal()))

    @cached_property
    def likelihood(self) -> LogLikelihood:
        """The log-likelihood at the estimates, with the latent effects integrated out.

        It comes with its Monte Carlo error, and with the number of parameters for the AIC.
        """
        with progress_bar(None, stage="log-likelihood", steps=ITERATIONS) as tick:
            value, error = self.evaluation.log_likelihood(tick)
        return LogLikelihood(value, self.problem.size, error, self.settings.reml)

    @property
    def supremum(self) -> float:
        """The log-likelihood, plus what it would gain if no variance were capped.

        Likelihood-ratio tests and profiles compare fits by it.
        """
        return self.likelihood.value + (self.found.loglik_gap or 0.0)

    @property
    def has_prior(self) -> bool:
        """Whether the estimates are a posterior mode, not a maximum of the likelihood.

        Methods that need a maximum of the likelihood refuse such a fit.
        """
        return bool(self.settings.prior)

    def null_likelihood(self) -> float:
        """Return the maximised log-likelihood of the plain GLM with an intercept alone.

        The family's free parameters are estimated again. It is the baseline of the R²
        measures that compare likelihoods, such as McFadden's.
        """
        spec = self._reduced_spec(self.no_covariates)
        return fit_family(spec.obs, spec.family, spec.fixed).llf

    @property
    def joint(self) -> LatentFit:
        """The fit of all the responses. This override only narrows its type."""
        return self

    def _fit_to(
        self,
        spec: Specification,
        settings: Settings | None = None,
    ) -> Self:
        """Fit another specification, by default with this fit's settings."""
        return self._fit_by(spec, settings or self.settings, self)

    @staticmethod
    def _fit_by(spec: Specification, settings: Settings, like: AnyFit) -> AnyFit:
        """Fit a specification with these settings, as a fit of the class of `like`."""
        settings = replace(settings, maxiter=max(settings.maxiter, 100))
        problem = Problem(spec)
        with progress_bar(None, stage="refitting") as tick:
            found = estimate(problem, settings, tick=tick)
        return type(like)(problem, settings, found)

    def _fit_alone(self, spec: Specification) -> LatentFit:
        """Fit another specification, without the data of any other response."""
        return self._fit_to(spec)

    def refit(self, obs: Observations, points: Points | None = None) -> Self:
        """Fit the same model to other observations, by default at the same points."""
        spec = replace(self.problem.spec, obs=obs, points=points or self.points)
        return self._fit_to(spec)

    @property
    def no_covariates(self) -> Reduction:
        """The reduction to an intercept, without any term that stands for a covariate."""
        reduction = super().no_covariates
        names = {term.name for term in self.structure.terms if term.covariate}
        return replace(reduction, smooths=reduction.smooths | names)

    def _reduced_spec(self, reduction: Reduction) -> Specification:
        """Return this model's specification with the reduction applied to it."""
        spec = self.problem.spec.with_exog(reduction.exog)
        if reduction.is_null:
            family, obs = spec.family.without_covariates(spec.obs)
            dropped = {
                name
                for predictor in spec.family.predictors
                if predictor.name != DISPERSION
                for name in predictor.coefficient_names
            }
            fixed = {k: v for k, v in spec.fixed.items() if k not in dropped}
            spec = replace(spec, family=family, obs=obs, fixed=fixed)
        return replace(
            spec, terms=tuple(t for t in spec.terms if t.name not in reduction.smooths)
        )

    def refit_reduced(self, reduction: Reduction) -> SinglePredictorFit:
        """Fit the reduced model, which is a plain GLM if it has no latent term left."""
        spec = self._reduced_spec(reduction)
        if spec.terms or not (reduction.smooths or reduction.is_null):
            fit = self._fit_to(spec)
            # Nothing is mapped from such a fit, which only gives an R² or a likelihood.
            fit.evaluation = replace(fit.evaluation, needs_quantiles=False)
            return fit
        if self.family.is_linear and self.family.is_exponential_family:
            return PlainFit.estimate(spec.obs, self.family, self._dispersion)
        return FreeFit.of(spec.obs, spec.family, spec.fixed)

    def holding(self, values: dict[str, float]) -> Self:
        """Refit with these parameters fixed, as well as those that are fixed already."""
        spec = self.problem.spec
        return self._fit_to(replace(spec, fixed={**spec.fixed, **values}))

    @cached_property
    def with_caps_held(self) -> Self:
        """The refit with each capped variance fixed at its cap, or this fit if none is.

        Profiles of the likelihood start from it.
        """
        caps = {name: self.values[name] for name in self.found.capped}
        return self.holding(caps) if caps else self

    @property
    def signed_root_tolerance(self) -> float:
        """The accuracy of the square root of a likelihood-ratio statistic of two refits.

        It is the tolerance of the search for the limits of a profile interval. Monte Carlo
        error or a capped variance makes it coarsest, and EP is coarser than Laplace.
        """
        if self.evaluation.is_sampled or self.capped:
            return 0.02
        return 1e-3 if self.method.uses_ep else 1e-4

    def _holding_transformed(self, parameter: Parameter, value: float) -> Self:
        """Refit with `parameter` held at `value`, which is on its transformed scale."""
        return self.holding({parameter.name: float(parameter.transform.natural(value))})

    def profile_setup(self, name: str) -> ProfileSetup:
        """Set up the profile of a parameter of the latent terms or of the family.

        The result has a function that refits with `name` held, and the estimate, step and
        bounds for the search for an interval, all on the scale of ``params``.
        """
        k = self.free_names.index(name)
        parameter = self.parameters[k]
        position = len(self.coef) + k
        # The supremum of a capped variance is at its bound, where sampling is very slow.
        full = self.deterministic() if name in self.capped else self
        std_err = np.sqrt(full.covariance[position, position])
        if parameter.role is Role.COEFFICIENT:
            # The optimiser works with a standardised value, so its bounds do not apply here.
            center = self.values[name]
            unit = self.problem.to_params[position, position]
            step = std_err or unit
            bounds = center - 40 * max(step, unit), center + 40 * max(step, unit)
        else:
            limits = plan_search(self.problem).bounds
            bounds = limits.lower[position], limits.upper[position]
            center = bounds[1] if name in self.capped else self.found.x[position]
            step = min(std_err, 1.0) or 1.0
        refit_at = partial(full._holding_transformed, parameter)
        return ProfileSetup(
            full, refit_at, center, step, bounds, full.signed_root_tolerance
        )

    def with_family(self, family: Family) -> Self:
        """Refit with another family object, as ``compare_links`` does for each link."""
        return self._fit_to(replace(self.problem.spec, family=for_glgm(family)))

    @property
    def method(self) -> Method:
        """The method that evaluates the likelihood, such as Laplace, EP or MCML."""
        return self.evaluation.method

    def deterministic(self) -> Self:
        """Return this fit, or its refit by EP if it is by MCML.

        A bootstrap starts from it, so that its many refits need no Monte Carlo.
        """
        if not self.method.is_monte_carlo:
            return self
        return self._fit_to(
            self.problem.spec,
            replace(self.settings, method=self.method.deterministic.name),
        )

    def _with_other_criterion(self) -> Self:
        """Refit by REML if this fit is by ML, and by ML if it is by REML.

        Piepho's R² may ask for either, and tests and profiles of coefficients need ML.
        """
        if self.settings.prior:
            raise ValueError("A fit with a prior has no REML form. Leave reml out.")
        return self._fit_to(
            self.problem.spec, replace(self.settings, reml=not self.reml)
        )

    def _noise_axes(self) -> list[FloatArray]:
        """Return vectors whose outer products add up to the Monte Carlo covariance of ``x``.

        They are the non-zero rows of a triangular square root. It is ordered so that few of
        them move a variance parameter, since such a move needs a new factorisation.
        """
        variances, axes = np.linalg.eigh(self.found.mc_cov)
        root = (axes * np.sqrt(np.abs(variances)))[::-1]
        moves = np.asarray(np.linalg.qr(root.T, mode="r"))[:, ::-1]
        return [move for move in moves if move.any()]

    def perturbed(self) -> list[Self]:
        """Return copies of this fit, each with the estimates moved by a Monte Carlo error.

        The moves are independent and of one standard deviation. So the squared changes in a
        statistic, such as an R², add up to its Monte Carlo variance.
        """
        moved = (replace(self.found, x=self.found.x + m) for m in self._noise_axes())
        return [type(self)(self.problem, self.settings, f) for f in moved]

    @property
    def has_diverged_range(self) -> bool:
        """Whether a field's estimated range is far longer than the region of the data.

        Its variance is then not identified, so an R² that uses it comes with a warning.
        """
        terms = self.problem.structure.terms
        return any(
            term.range_diverged(self.values, self.problem.names) for term in terms
        )

    @property
    def dispersion_estimates(self) -> list[DispersionEstimate]:
        """Each estimated dispersion's name, with the standard error of its logarithm.

        The error is infinite if the data do not determine it. R² warns of a dispersion that
        may be zero, as the latent effects then take up the noise.
        """
        p = self.problem.n_coef
        found = self.found
        errors = np.where(
            found.determined, np.sqrt(found.covariance.diagonal()), np.inf
        )
        if regression := self.family.dispersion_regression:
            return self._dispersion_of_rows(regression)
        return [
            DispersionEstimate(
                parameter.name, float(error), not self.family.is_discrete
            )
            for parameter, error in zip(
                self.problem.parameters, errors[p:], strict=True
            )
            if parameter.role is Role.DISPERSION
        ]

    def _dispersion_of_rows(
        self, regression: LinearPredictor
    ) -> list[DispersionEstimate]:
        """Return a dispersion that varies, with the median error of its log in a row."""
        is_free = np.isin(regression.coefficient_names, self.free_names)
        if not is_free.any():
            return []
        at = len(self.coef) + np.flatnonzero(
            np.isin(self.free_names, regression.coefficient_names)
        )
        design = self.obs.row_data.designs[regression.name][:, is_free]
        to_params = self.problem.to_params[at]
        covariance = to_params @ self.found.covariance @ to_params.T
        errors = np.sqrt(np.abs(np.sum(design @ covariance * design, axis=1)))
        errors[design[:, ~self.found.determined[at]].any(axis=1)] = np.inf
        error = float(np.quantile(errors, 0.5, method="higher"))
        name = self.family.dispersion_name
        return [DispersionEstimate(name, error, not self.family.is_discrete)]

    def with_free_columns(
        self, design: FloatArray, points: Points, names: Sequence[str]
    ) -> FloatArray:
        """Return a formula's `design`, with the columns that the model appends to it.

        Those are the family's constant and the smooths' unpenalised columns. `names` lists
        all of the coefficients, and those after the design's select the columns.
        """
        free = {
            k: np.full(points.size, v) for k, v in self.family.constant_columns.items()
        }
        for term in self.structure.smooths:
            free.update(term.free_columns(points))
        return np.column_stack([design, *(free[k] for k in names[design.shape[1] :])])

    def components(self) -> list[Component]:
        """Return the average variance and covariance of each term but the smooths.

        Piepho's and Nakagawa's R² share the variance out among these.
        """
        return self._components

    @cached_property
    def _components(self) -> list[Component]:
        """The average variance and covariance over the rows of each term but the smooths.

        With ``s`` each unit's share of the rows and ``K`` the term's covariance between
        units, these are ``s' diag(K)`` and ``s' K s``.
        """
        if not self.has_effects:
            return []
        structure = self.problem.structure
        frequency = self.obs.frequency
        share = np.bincount(structure.row_unit, frequency) / frequency.sum()
        # A term is proportional to its variances, so the derivatives of the total covariance
        # in their logs add up to the term's own covariance.
        forms = self.problem.prior(self.found.x).derivative_forms(share[:, None])[:, 0]
        by_name = dict(zip(structure.parameter_names, forms.tolist(), strict=True))
        return [
            Component(
                term.name,
                float(share @ term.variance(self.values, structure.units)),
                sum(by_name[name] for name in term.variance_names),
                term.can_be_residual and len(term.nodes) == frequency.sum(),
            )
            for term in structure.terms
            if not term.is_smooth
        ]

    @property
    def _dispersion(self) -> float | str:
        """The `dispersion` for a plain GLM: Pearson's estimate, unless the scale is known."""
        return "x2" if self.estimates_scale else self.scale

    @cached_property
    def _plain(self) -> PlainFit:
        """The plain GLM with the same design and family.

        An exponential family keeps this fit's variance function, as Zhang's R² requires. In
        any other, the coefficients depend on the family's parameters, which are refitted.
        """
        if self.family.is_exponential_family:
            return PlainFit.estimate(self.obs, self.family, self._dispersion)
        return FreeFit.of(self.obs, self.problem.family, self.problem.spec.fixed)

    @cached_property
    def _null(self) -> Fit:
        """The plain GLM with an intercept alone, in the family whose deviance R² uses."""
        if self.family.reference_family is self.family or self.is_censored.any():
            return self._plain.intercept_only()
        constant = self.obs.with_exog(np.ones((len(self.obs), 1)))
        return PlainFit.estimate(constant, self.family.reference_family, 1.0)

    @cached_property
    def _additive(self) -> LatentFit:
        """The additive model: this one with no latent term but its smooths."""
        spec = self.problem.spec
        smooths = tuple(term for term in spec.terms if term.is_smooth)
        if len(smooths) == len(spec.terms):
            return self
        # As in the plain GLM, the variance function is that of the whole model.
        held = {k: v for k, v in self.family.values.items() if k != SCALE.name}
        fixed = (
            {**held, **spec.fixed} if self.family.is_exponential_family else spec.fixed
        )
        return self._fit_alone(
            replace(spec, terms=smooths, fixed=fixed, neighbors=None)
        )

    def without_effects(self) -> SinglePredictorFit:
        """Return the fit with the same covariates and smooths, but no other latent effect.

        Zhang's R² is that of this fit.
        """
        return self._additive if self.smooth_sizes else self._plain

    def null(self) -> Fit:
        """Return the plain GLM with an intercept alone, which is the baseline of R²."""
        return self._null

    @cached_property
    def curves(self) -> Curves:
        """The joint posterior of the coefficients and the smooths."""
        return Curves(self.evaluation.gaussian, self.coef)

    @property
    def penalized_part(self) -> FloatArray | float:
        """The penalised part of the smooths in each row's eta, which ``X beta`` omits."""
        return self.curves.of_rows if self.smooth_sizes else 0.0

    @property
    def smooth_sizes(self) -> dict[str, int]:
        """The number of penalised basis columns of each smooth, by its name."""
        smooths = self.problem.structure.smooths
        return {term.name: len(term.level_covariance(self.values)) for term in smooths}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out factorisations, which a worker recomputes faster than it receives."""
        state = super().__getstate__()
        return {
            k: v
            for k, v in state.items()
            if k not in ("curves", "_additive", "structure")
        }

    def without_rows(self, rows: IntArray, hold_variances: bool) -> Self:
        """Refit without `rows`, with the parameters but the coefficients held if asked."""
        spec = self.problem.spec
        kept = np.delete(np.arange(len(self.obs)), rows)
        if first_dependent_column(self.obs.exog[kept]):
            raise UnidentifiedError
        fixed = self.values if hold_variances else spec.fixed
        obs = spec.obs.take(kept)
        if obs.sampling_factor is not None:  # a location may have lost some of its rows
            location = self.structure.row_location[kept]
            obs = obs.with_sampling_weights(obs.sampling_factor, location)
        return self._fit_to(
            replace(
                spec,
                obs=obs,
                points=spec.points.take(kept),
                fixed=fixed,
            )
        )

    def held_out(self, rows: IntArray, hold_variances: bool) -> tuple[Self, Marginals]:
        """Refit without `rows`; return that fit and its posterior of their eta.

        Cross-validation and case deletion use it. With `hold_variances`, only `coef` is
        estimated again: the parameters of the terms and of the family are held, including the
        coefficients of a zero inflation. Raise an UnidentifiedError if the remaining rows do
        not determine `coef`.
        """
        fit = self.without_rows(rows, hold_variances)
        omitted = self.obs.take(rows)
        return fit, fit.eta_at(omitted.exog, omitted.offset, self.points.take(rows))

    @property
    def eta_at_estimates(self) -> EtaPosterior:
        """The posterior of eta at new rows, given the values in ``params``."""
        return EtaAboutEstimates(self.evaluation, None)

    @property
    def eta(self) -> Marginals:
        """The posterior of each fitted row's linear predictor, given all of the data."""
        return self.evaluation.of_rows()

    @cached_property
    def left_out(self) -> Marginals:
        """The leave-one-out posterior of each row's linear predictor, for its residual.

        Only the latent effect is inferred without the row; the parameters are not refitted.
        """
        return self.evaluation.row_approximations.left_out().shifted(self.fixed_part)

    def row_scores(self) -> RowScores | None:
        """Return the derivative of the marginal log-likelihood in each row's offset.

        The working weights and the Gaussian posterior come with these scores, as diagnostics
        need them for the scores' covariance. Return None without latent terms.
        """
        if not self.has_effects:
            return None
        row_approximations = self.evaluation.row_approximations
        return RowScores(row_approximations.score, *row_approximations.working)

    def fields_from_other_folds(
        self, row_fold: IntArray, points: Points, point_fold: IntArray
    ) -> FloatArray:
        """Return the fields' effect at each point, kriged from the rows of other folds.

        Residuals are binned by a mean with these effects, so that a row's own response does
        not choose its bin.
        """
        posterior = self.evaluation.approximation.working
        return krige_from_other_folds(posterior, row_fold, points, point_fold)

    def draw_effects(
        self, rng: np.random.Generator, size: int, conditional: bool
    ) -> FloatArray:
        """Draw each row's latent effect, with shape (rows, size), to simulate responses.

        The draws are from the posterior if `conditional`, and otherwise from the prior. Prior
        draws keep the smooths at their estimates.
        """
        structure = self.problem.structure
        if conditional:
            return self.evaluation.posterior.sample(None, size, rng)[structure.row_unit]
        # A smooth is the effect of a covariate, which a new survey would have too.
        held = {
            name: _NEGLIGIBLE_VARIANCE
            for t in structure.smooths
            for name in t.variance_names
        }
        draws = self.problem.solver.prior({**self.values, **held}).sample(rng, size)
        return draws[structure.row_unit] + np.reshape(self.penalized_part, (-1, 1))

    def draw_eta_at(
        self,
        exog: FloatArray,
        offset: FloatArray,
        points: Points,
        rng: np.random.Generator,
        size: int,
        conditional: bool,
    ) -> FloatArray:
        """Draw the linear predictor of new rows, with any nugget, as (rows, size).

        The effects are drawn as in `draw_effects`. A hurdle uses this to simulate its
        positive part at all rows, including the zeros that it was not fitted to.
        """
        points = self.structure.with_nugget(points)
        if conditional:
            effects = self.evaluation.posterior.sample(points, size, rng)
            return (offset + exog @ self.coef)[:, None] + effects
        effects = np.zeros((points.size, size))
        for term in self.structure.terms:
            if not term.is_smooth:
                effects += term.sampler(self.values, points)(rng, size)
        return (offset + self.covariate_part(exog, points))[:, None] + effects

    def covariate_part(self, exog: FloatArray, points: Points) -> FloatArray:
        """Return ``exog @ coef`` at new rows, plus the posterior mean of any smooths."""
        if not self.smooth_sizes:
            return super().covariate_part(exog, points)
        return self.curves.at(exog, points)[0]

    def eta_at(self, exog: FloatArray, offset: FloatArray, points: Points) -> Marginals:
        """Return the posterior of the linear predictor of new rows, with any nugget."""
        effects = self.evaluation.posterior.marginals(
            self.problem.structure.with_nugget(points)
        )
        return effects.shifted(offset + exog @ self.coef)

    def forecast(
        self, rows: IntArray, hold_variances: bool = False
    ) -> tuple[Fit, Forecast]:
        """Refit without `rows`; return that fit and its predictive distribution of them.

        Cross-validation scores that distribution against their responses. With
        `hold_variances`, only the coefficients are estimated again.
        """
        refit, eta = self.held_out(rows, hold_variances)
        omitted = self.obs.take(rows)
        responses = NewResponses(
            omitted.exog,
            omitted.offset,
            self.problem.spec.points.take(rows),
            self.distribution_weights[rows],
            lambda family: family.bind_observations(omitted),
        )
        return refit, refit.response_distribution(responses, lambda: eta)

    def given_theta(self, rows: NewResponses, fitted: IntArray) -> Iterator[GivenTheta]:
        """Yield the Gaussian posterior of `rows` at the estimates, by the fit's method."""
        p = len(self.coef)
        has_others = len(fitted) < len(rows.offset)
        posterior = row_posterior(
            self.evaluation.gaussian,
            self.method.uses_ep,
            rows.offset + rows.exog @ self.coef,
            rows.exog @ self.problem.to_params[:p, :p],
            fitted,
            solver_at(self.problem, rows.points) if has_others else None,
        )
        yield GivenTheta(
            posterior,
            rows.bind(self.family),
            self.scale,
            estimates_variances=self.problem.n_effect_params > 0,
        )

    def effects_at(self, points: Points) -> Marginals:
        """Return the marginal posterior of the total latent effect at each point.

        The table of ``random_effects`` reports it.
        """
        return self.evaluation.posterior.marginals(points)

    def sample_effects(
        self, points: Points, size: int, rng: np.random.Generator
    ) -> FloatArray:
        """Draw the latent effects jointly from the posterior, with shape (points, size).

        ``sample_field`` returns these draws to the user.
        """
        return self.evaluation.posterior.sample(points, size, rng)

    @property
    def _eta_at_mode(self) -> FloatArray:
        """Each row's linear predictor, with the latent effects at their posterior mode."""
        return self.fixed_part + self.evaluation.mode.mean[self.structure.row_unit]

    @property
    def fisher_weights(self) -> FloatArray:
        """Each row's weight in Fisher scoring, at the posterior mode."""
        mean = self.inverse_link(self._eta_at_mode)
        weights = self.obs.total_weights * self.family.weights(mean)
        return np.maximum(weights / self.scale, 1e-100)

    def least_squares(self, prior: LatentPrior, weights: FloatArray) -> LeastSquares:
        """Return the generalised least squares of the coefficients in a linear mixed model.

        Let ``X`` be the orthonormal design, ``W`` the rows' `weights`, ``K`` the covariance
        of the units' `prior`, and ``Z`` the matrix that gives each row its unit.

        1. The latent effects have the covariance ``Sigma = (K^-1 + Z'WZ)^-1``.
        2. When the coefficients move, the effects absorb ``A = Sigma Z'WX`` of the move. The
           linear predictor changes by the remainder, ``D = X - ZA``.
        3. The information about the coefficients is ``D'WD + A' K^-1 A``.
        """
        p = len(self.coef)
        unit = self.structure.row_unit
        conditional = prior.condition(np.bincount(unit, weights).astype(float))
        basis = self.obs.exog @ self.problem.to_params[:p, :p]
        totals = np.zeros((len(conditional.w), p))
        np.add.at(totals, unit, weights[:, None] * basis)
        alpha, absorbed = conditional.solve(totals)  # K^-1 A and A
        design = basis - absorbed[unit]
        information = (design.T * weights) @ design + alpha.T @ absorbed
        return LeastSquares(conditional, design, information)

    def working_model(self) -> WorkingModel:
        """Return the linear mixed model of Fisher scoring at the posterior mode.

        Leverage, influence and the errors of binned residuals are computed from it.
        """
        p = len(self.coef)
        weights = self.fisher_weights
        solved = self.least_squares(self.evaluation.mode.conditional.prior, weights)
        axes = np.linalg.inv(np.linalg.cholesky(solved.information)).T
        return WorkingModel(
            self._eta_at_mode,
            weights,
            solved.conditional.variance[self.structure.row_unit],
            solved.design @ axes,
            self.problem.to_params[:p, :p] @ axes,
        )

    def _total(
        self, loss: Loss, eta: Marginals, beyond: float = 0.0, nodes: int = 97
    ) -> float:
        """Return the summed loss, in expectation over the rows' linear predictors `eta`.

        Only normal scores of at least `beyond` in absolute value contribute.
        """

        def loss_at_eta(rows: slice, values: FloatArray) -> FloatArray:
            return loss(rows, self.family.mean_of_rows(rows, values))

        with np.errstate(over="ignore", invalid="ignore"):  # far tails may overflow
            return float(eta.expect_by_row(loss_at_eta, beyond, nodes).sum())

    def expected_loss(self, loss: Loss) -> float:
        """Return the posterior expectation of the summed loss: R²'s unexplained variation."""
        return self._total(loss, self.eta)

    def loss_in_tails(self, loss: Loss, beyond: float) -> float:
        """Return the part of `expected_loss` from the tails of the posterior of eta.

        A tail is where a row's normal score is at least `beyond` in absolute value. An R²
        that depends much on the tails is flagged or withheld.
        """
        return self._total(loss, self.eta, beyond)

    @property
    def _moves(self) -> list[FloatArray]:
        """The changes in ``x`` to try: zero, and then each independent Monte Carlo error."""
        return [np.zeros(self.problem.size), *self._noise_axes()]

    @cached_property
    def noisy_rows(self) -> NoisyMarginals | None:
        """Versions of `eta` that differ by Monte Carlo error; None if it is not sampled.

        There is one from each independent batch of the sample, and one at each of the
        `_moves` of the estimates. A statistic's spread over them gives its Monte Carlo error.
        """
        evaluation = self.evaluation
        if not evaluation.is_sampled:
            return None
        return NoisyMarginals(
            list(map(evaluation.of_rows, evaluation.posterior.replicates())),
            list(map(evaluation.rows_nearby, self._moves)),
        )

    def noisy_eta_at(
        self, exog: FloatArray, offset: FloatArray, points: Points
    ) -> NoisyMarginals | None:
        """Return versions of `eta_at` that differ by Monte Carlo error, as `noisy_rows`.

        A hurdle's R² needs them for the positive part at the rows that are zero.
        """
        evaluation = self.evaluation
        if not evaluation.is_sampled:
            return None
        points = self.problem.structure.with_nugget(points)
        replicates = evaluation.posterior.replicates_at(points)
        moved = [evaluation.points_nearby(move, exog, points) for move in self._moves]
        return NoisyMarginals(
            [effects.shifted(offset + exog @ self.coef) for effects in replicates],
            [eta.shifted(offset) for eta in moved],
        )

    def expected_loss_error(self, loss: Loss) -> Noise | None:
        """Return the Monte Carlo error of `expected_loss`, or None if it has none.

        The Monte Carlo error of an R² is computed from it.
        """
        if self.noisy_rows is None:
            return None
        total = partial(self._total, loss, nodes=_NODES_FOR_NOISE)
        return Noise.of(total, [self.noisy_rows])
