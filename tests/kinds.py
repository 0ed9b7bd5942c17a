"""One small model of every kind, for the matrix of models by capabilities.

A new kind of model gets an entry in `KINDS`, and any refusal of it one in `REFUSALS`.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from areas import adjacency, borders_of
from helpers import LINKS, XY, F, expecting, exponential_covariance
from responses import RESPONSES
from scipy import special
from toys.log_normal import LogNormal
from toys.measured import Measured
from toys.season import Season

import statsmodels_glgm as smg

SITES, ROWS, TRIALS = 30, 4, 6
FIELD = {"coords": XY, "fixed": {"phi": 0.2}}
AREAS = adjacency((6, 5))
GROUPS = {"groups": "site"}
GAMMA, NB = F.Gamma(LINKS.Log()), F.NegativeBinomial(alpha=1.0)


def layout(rng):
    """Four rows at each site. `effect` is a field's value, and `own` a site's own."""
    places = rng.random((SITES, 2))
    root = np.linalg.cholesky(exponential_covariance(places, places, 0.7, 0.2))
    site = np.repeat(np.arange(SITES), ROWS)
    rows = pd.DataFrame(places[site], columns=XY).assign(site=site)
    rows[["x", "w"]] = rng.normal(size=(len(rows), 2))
    return rows.assign(
        z=rng.uniform(-1.5, 1.5, len(rows)),
        t=np.tile([0.0, 0, 1, 1], SITES),
        day=np.tile(np.arange(15, 360, 30.0), 10),
        observer=np.arange(len(rows)) % 7,
        sex=np.tile(["f", "m"], len(rows) // 2),
        # Each site is an area of a lattice, in rows of five from the west.
        area=np.argsort(
            np.lexsort([places[:, 1], np.argsort(np.argsort(places[:, 0])) // 5])
        )[site],
        effect=(root @ rng.normal(size=SITES))[site],
        own=rng.normal(size=SITES)[site],
        std_err=np.tile([0.2, 0.3, 0.6], 40),
        variance=np.tile([0.04, 0.09, 0.36], 40) + 0.16,
        weight=1.0 + (np.arange(len(rows)) % 4) ** 2 + site % 3,
        copies=1 + (rows.x > 0.5) + (site % 5 == 0),
    )


def response(name, rows, eta, rng):
    if name in RESPONSES:
        return RESPONSES[name].draw(rows, eta + RESPONSES[name].intercept, rng)
    if name == "measured":
        return rng.normal(eta, np.hypot(rows.std_err, 0.4))
    if name == "grades":
        return np.searchsorted(
            [-1.0, 0.3, 1.6], 1.5 * eta + rng.logistic(size=len(rows))
        )
    if name == "cover":
        p, latent = special.expit(eta), eta + rng.logistic(size=len(rows))
        return np.select(
            [latent < -1.8, latent > 2], [0, 1], rng.beta(8 * p, 8 - 8 * p)
        )
    if name == "uneven":
        return rng.normal(eta, 0.5 * np.exp(0.3 * rows.w))
    mean, size = np.exp(1 + eta), len(rows)
    is_present = rng.random(size) < special.expit(0.5 + 1.5 * eta)
    return {
        "normal": rng.normal(eta, 0.5),
        "successes": rng.binomial(TRIALS, special.expit(eta)),
        "binary": 1 * is_present,
        "counts": rng.poisson(mean),
        "clumped": rng.poisson(mean * rng.gamma(2, 0.5, size)),
        "amounts": mean * rng.gamma(8, 1 / 8, size),
        "amounts or none": mean * rng.gamma(8, 1 / 8, size) * is_present,
        "counts or none": (1 + rng.poisson(mean)) * is_present,
        "clumps or none": rng.poisson(3 * mean * rng.gamma(2, 0.5, size)) * is_present,
    }[name]


@dataclass(frozen=True)
class Kind:
    """`truth` is what the linear predictor has besides 0.5 x. `traits` key the refusals."""

    response: str
    family: object = None
    options: dict = field(default_factory=lambda: FIELD)
    terms: str = ""
    truth: str = "effect"
    fit: dict = field(default_factory=lambda: {"method": "ep"})
    traits: tuple = ()

    @property
    def trials(self):
        return TRIALS if self.response in ("successes", "betabinomial", "zib") else 1

    @property
    def has_prior(self):
        return "prior" in self.fit

    def data(self):
        rng = np.random.default_rng(0)
        rows = layout(rng)
        eta = np.asarray(0.5 * rows.x + rows.eval(self.truth))
        return rows.assign(y=response(self.response, rows, eta, rng))

    def formula(self, covariate):
        left = f"y + I({TRIALS} - y)" if self.trials > 1 else "y"
        return f"{left} ~ {covariate}{self.terms}"

    def fitted(self, data, covariate="x", **more):
        build = smg.hurdle if "hurdle" in self.traits else smf.glgm
        model = build(
            self.formula(covariate), data, family=self.family, **self.options, **more
        )
        return model.fit(**self.fit)

    def at(self, data):
        """The arguments under which a prediction at the data is its fitted value."""
        return {"exog": data, "include_nugget": True}

    def mapped(self, results, data):
        """A prediction for which any number is a threshold."""
        if "ordinal" in self.traits:
            return results.get_prediction(**self.at(data), which="prob")[1]
        return results.get_prediction(**self.at(data))


@dataclass(frozen=True)
class Joint(Kind):
    """The results of y beside a second response, of which no row is ever dropped.

    That response falls as the latent effects of y rise, and has the same terms.
    """

    other: str = "normal"
    other_family: object = None
    links: dict = field(default_factory=dict)

    def fitted(self, data, covariate="x", **more):
        rows, rng = super().data(), np.random.default_rng(1)
        truth = rows.eval(self.truth).to_numpy()
        eta = 0.5 * np.roll(truth, 12 * ROWS) - 0.6 * truth
        rows["y"] = response(self.other, rows, eta, rng)
        options = dict(self.options)
        for name in options.keys() & {"infl_formula", "disp_formula", "censored"}:
            options[name] = {"y": options[name]}
        model = smg.joint(
            {"other": f"y ~ w{self.terms}", "y": self.formula(covariate)},
            {"y": data, "other": rows},
            family={"y": self.family, "other": self.other_family},
            **options,
            **self.links,
            **{name: {"y": value} for name, value in more.items()},
        )
        return model.fit(**self.fit)["y"]


class Linked(Kind):
    """The amounts have a pattern of their own too, so that the fields differ."""

    def data(self):
        rows = super().data()
        return rows.assign(
            y=rows.y * np.exp(0.7 * rows.north * rows.east - 2 * np.sin(5 * rows.east))
        )


class EmptyYear(Kind):
    """Nothing is caught by one observer, and something always by another."""

    def data(self):
        rows = super().data()
        team = np.array(list("abccddd"))[rows.observer]
        y = np.select([team == "a", team == "b"], [0, rows.y + 1], rows.y)
        return rows.assign(y=y, team=team)


class Tested(Kind):
    """Its successes are the results of a test, whose sensitivity is in a column too."""

    def data(self):
        rows, rng = super().data(), np.random.default_rng(1)
        rows["sens"] = np.where(rows.t > 0, 0.9, 0.8)
        found = rng.binomial(rows.y, rows.sens)
        return rows.assign(y=found + rng.binomial(TRIALS - rows.y, 0.05))

    def at(self, data):
        return {**super().at(data), "which": "apparent"}


class Limited(Kind):
    """The lowest fifth and the highest tenth of its responses are censored."""

    def data(self):
        rows = super().data()
        low, high = rows.y.quantile([0.2, 0.9], interpolation="higher")
        status = np.select([rows.y < low, rows.y > high], ["left", "right"], "none")
        return rows.assign(y=rows.y.clip(low, high), status=status)


class Pattern(Kind):
    """Its rows are the cells of a grid, and `y` their numbers of points."""

    def data(self):
        cells = super().data()[:100]
        cells[XY] = np.indices((10, 10)).reshape(2, -1).T / 10
        eta = 1 + 0.5 * cells.x + np.sin(5 * cells.east) * np.cos(4 * cells.north)
        return cells.assign(y=np.random.default_rng(0).poisson(np.exp(eta)))

    def fitted(self, data, covariate="x", **more):
        cells = data if isinstance(data, pd.DataFrame) else data.to_pandas()
        points = cells.loc[cells.index.repeat(cells.y), XY]
        return smg.lgcp(f"~ {covariate}", points, data, **FIELD, **more).fit(**self.fit)

    def at(self, data):
        return {"exog": data, "exposure": 0.01}


class Extended(Kind):
    """`options` names a model of statsmodels', and holds its arguments."""

    def fitted(self, data, covariate="x", freq_weights=None):
        data = data if isinstance(data, pd.DataFrame) else data.to_pandas()
        options = dict(self.options)
        build = options.pop("model")
        if freq_weights:
            options["freq_weights"] = data[freq_weights]
        if self.family:
            options["family"] = self.family
        return smg.extend(
            build(self.formula(covariate), data, **options).fit(**self.fit)
        )

    def at(self, data):
        return {"exog": data}


def with_fields(*fields, **fixed):
    return {"coords": XY, "fields": list(fields), "fixed": {"phi": 0.2, **fixed}}


def extended(
    response, model, family=None, fit=None, traits=(), truth="0 * x", **options
):
    traits = ("extended", *traits)
    return Extended(
        response, family, {"model": model, **options}, "", truth, fit or {}, traits
    )


def inflated(name):
    options = {**FIELD, "infl_formula": "~ w"}
    return Kind(name, RESPONSES[name].family, options, traits=("inflated",))


def dispersed(response, family=None, options=FIELD, traits=(), **more):
    options = {"disp_formula": "~ w", **options}
    return Kind(response, family, options, traits=("dispersion", *traits), **more)


def ordinal(link=None, options=FIELD, traits=(), **more):
    family = smg.families.Ordinal(link)
    return Kind("grades", family, options, traits=("ordinal", *traits), **more)


def areal(**options):
    return smg.Areal("area", borders_of(AREAS), **options)


def censored(response, family=None, options=FIELD, traits=(), **more):
    options = {**options, "censored": "status"}
    return Limited(response, family, options, traits=("censored", *traits), **more)


def tested(sensitivity, specificity, options=FIELD, traits=(), **more):
    family = smg.families.ImperfectTest(sensitivity, specificity)
    return Tested("successes", family, options, traits=("tested", *traits), **more)


POISSON, PRIOR = F.Poisson(), {"method": "ep", "prior": "weak"}
KINDS = {
    # Families
    "gaussian": Kind("normal"),
    "binomial": Kind("successes", F.Binomial()),
    "cloglog": Kind("binary", F.Binomial(LINKS.CLogLog()), GROUPS),
    "poisson": Kind("counts", POISSON),
    "negative binomial": Kind("clumped", NB),
    "gamma": Kind("amounts", GAMMA),
    **{
        k: Kind(k, RESPONSES[k].family)
        for k in ("tweedie", "beta", "betabinomial", "t")
    },
    **{k: inflated(k) for k in ("zip", "zinb", "zib")},
    "own family": Kind("amounts", LogNormal()),
    "own family with a column": Kind("measured", Measured()),
    "gamma hurdle": Kind("amounts or none", GAMMA, traits=("hurdle",)),
    "count hurdle": Kind("counts or none", POISSON, GROUPS, traits=("hurdle",)),
    "cox process": Pattern("counts", POISSON, traits=("pattern",)),
    "ordinal": ordinal(),
    "ordinal probit": ordinal(LINKS.Probit(), fit={}),
    "ordinal prior": ordinal(LINKS.CLogLog(), GROUPS, ("prior",), fit=PRIOR),
    "ordered beta": Kind("cover", smg.families.OrderedBeta()),
    "empty category": EmptyYear(
        "amounts or none",
        GAMMA,
        GROUPS,
        " + team",
        fit=PRIOR,
        traits=("hurdle", "prior"),
    ),
    # Models of the dispersion
    "dispersion": dispersed("uneven"),
    "dispersion reml": dispersed("uneven", traits=("reml",), fit={"reml": True}),
    "dispersion prior": dispersed("amounts", GAMMA, GROUPS, ("prior",), fit=PRIOR),
    "dispersion mcml": dispersed("clumped", NB, fit={}),
    "dispersion inflated": dispersed(
        "zinb",
        NB,
        {**GROUPS, "infl_formula": "~ w", "disp_formula": "~ t"},
        ("inflated",),
    ),
    "dispersion hurdle": dispersed("clumps or none", NB, GROUPS, ("hurdle",)),
    "dispersion of cover": dispersed("cover", smg.families.OrderedBeta(), GROUPS),
    "dispersion censored": censored(
        "uneven", None, {**GROUPS, "disp_formula": "~ w"}, ("dispersion",)
    ),
    # Methods
    "mcml": Kind("counts", POISSON, fit={}),
    "mcml hurdle": Kind("amounts or none", GAMMA, fit={}, traits=("hurdle",)),
    "laplace": Kind("counts", POISSON, fit={"method": "laplace"}),
    "vecchia": Kind("counts", POISSON, {**FIELD, "approx": "vecchia", "neighbors": 15}),
    "reml": Kind(
        "counts", POISSON, fit={"method": "ep", "reml": True}, traits=("reml",)
    ),
    "gaussian reml": Kind("normal", fit={"reml": True}, traits=("reml",)),
    "prior": Kind("counts", POISSON, fit=PRIOR, traits=("prior",)),
    "gaussian prior": Kind("normal", fit=PRIOR, traits=("prior",)),
    # Terms
    "nugget": Kind(
        "counts",
        POISSON,
        {"coords": XY, "nugget": True, "fixed": {"phi": 0.2, "tau2": 0.3}},
        truth="effect + 0.5 * own",
    ),
    "crossed groups": Kind(
        "counts",
        POISSON,
        {"groups": ["site", "observer"]},
        truth="own + 0.5 * sin(2 * observer)",
    ),
    "slopes": Kind("normal", None, {}, " + (w | site)", "own + effect * w"),
    "count slopes": Kind(
        "counts",
        POISSON,
        {},
        " + (w || site)",
        "0.7 * (own + effect * w)",
        traits=("uneven",),
    ),
    "smooth": Kind(
        "counts",
        POISSON,
        GROUPS,
        " + s(z, k=6)",
        "effect + sin(3 * z)",
        traits=("smooth",),
    ),
    "surface": Kind(
        "counts",
        POISSON,
        GROUPS,
        " + te(z, w, k=4)",
        "effect + 0.7 * sin(2 * z) * cos(w)",
        traits=("smooth", "surface"),
    ),
    "thin plate": Kind(
        "normal",
        None,
        GROUPS,
        " + s(z, w, k=12)",
        "effect + sin(2 * z) * cos(w)",
        traits=("smooth", "surface"),
    ),
    "by category": Kind(
        "counts",
        POISSON,
        with_fields(smg.Field(by="sex")),
        truth="effect * (1 - 2 * (sex == 'f'))",
    ),
    "areal by category": Kind(
        "normal",
        None,
        {"fields": [areal(kind="leroux", by="sex")], "fixed": {"mixing_area": 0.7}},
        truth="effect * (1 - 2 * (sex == 'f'))",
    ),
    "time": Kind(
        "counts",
        POISSON,
        with_fields(smg.Field(time="t"), psi=2.0),
        truth="effect + t * own",
    ),
    "varying": Kind(
        "normal",
        None,
        with_fields(smg.Field(), smg.Field(by="w")),
        truth="effect * (1 + w)",
    ),
    "anisotropy": Kind(
        "normal",
        None,
        with_fields(smg.Field(anisotropy=True), aniso_cos=0.3, aniso_sin=0.2),
    ),
    "own term": Kind(
        "normal",
        None,
        with_fields(smg.Field(), Season()),
        truth="effect + sin(day / 58.1)",
    ),
    "areal": Kind("counts", POISSON, {"fields": [areal()]}, traits=("areal",)),
    "areal in time": Kind(
        "normal",
        None,
        {
            "fields": [areal(kind="leroux", time="t")],
            "fixed": {"mixing_area": 0.7, "psi_area": 2.0},
        },
        truth="effect + t * own",
    ),
    "areal hurdle": Kind(
        "amounts or none",
        GAMMA,
        {"fields": [areal(kind="icar")]},
        traits=("hurdle", "areal"),
    ),
    "areal prior": Kind(
        "normal", None, {"fields": [areal()]}, fit=PRIOR, traits=("prior",)
    ),
    "areal and field": Kind(
        "normal",
        None,
        with_fields(smg.Field(), areal(kind="icar", by="w")),
        truth="effect + 0.5 * own * w",
    ),
    "serial": Kind(
        "normal",
        None,
        {"fields": [smg.Serial("t", groups="site")]},
        truth="effect + t * own",
    ),
    # Surveys
    "imperfect test": tested("sens", 0.95),
    "validated test": tested((85, 100), (190, 200), GROUPS, ("prior",), fit=PRIOR),
    "censored": censored("normal"),
    "censored counts": censored("clumped", NB, GROUPS),
    "censored prior": censored("amounts", GAMMA, GROUPS, ("prior",), fit=PRIOR),
    "sampling weights": Kind(
        "successes",
        F.Binomial(),
        {**FIELD, "sampling_weights": "weight"},
        traits=("weighted",),
    ),
    "known variance": Kind(
        "measured",
        None,
        {"fields": [areal()], "known_variance": "variance"},
        traits=("known variance",),
    ),
    # Several responses
    "joint": Joint("normal"),
    "joint mcml": Joint(
        "successes", F.Binomial(), fit={}, other="counts", other_family=POISSON
    ),
    "joint prior": Joint("clumped", NB, fit=PRIOR, traits=("prior",)),
    "joint reml": Joint("normal", fit={"reml": True}, traits=("reml",)),
    "joint factor": Joint("counts", POISSON, links={"factors": 1}),
    "joint vecchia": Joint(
        "counts", POISSON, {**FIELD, "approx": "vecchia", "neighbors": 15}
    ),
    "joint groups": Joint("amounts", GAMMA, GROUPS),
    "joint areal": Joint(
        "counts", POISSON, {"fields": [areal(kind="icar")]}, traits=("areal",)
    ),
    "joint smooth": Joint(
        "counts", POISSON, GROUPS, " + s(z)", "effect + sin(2 * z)", traits=("smooth",)
    ),
    "joint inflated": Joint("zip", POISSON, {**GROUPS, "infl_formula": "~ 1"}),
    "joint ordinal": Joint("grades", smg.families.Ordinal(), traits=("ordinal",)),
    "correlated hurdle": Linked(
        "amounts or none", GAMMA, {**FIELD, "correlated": True}, traits=("hurdle",)
    ),
    # No latent term
    "plain test": tested(0.85, (190, 200), {}, truth="0 * x"),
    "plain censored": censored("normal", None, {}, truth="0 * x"),
    "plain gaussian": Kind("normal", None, {}, truth="0 * x"),
    "plain counts": Kind("clumped", NB, {}, truth="0 * x"),
    "plain beta": Kind("beta", RESPONSES["beta"].family, {}, truth="0 * x"),
    "plain inflated": Kind(
        "zip", POISSON, {"infl_formula": "~ w"}, truth="0 * x", traits=("inflated",)
    ),
    "plain hurdle": Kind(
        "amounts or none", GAMMA, {}, truth="0 * x", traits=("hurdle",)
    ),
    "plain ordinal": ordinal(None, {}, truth="0 * x"),
    "plain dispersion": dispersed("uneven", None, {}, truth="0 * x"),
    "half plain hurdle": Kind(
        "amounts or none",
        GAMMA,
        {**FIELD, "fields": {"presence": []}},
        traits=("hurdle",),
    ),
    "plain prior": Kind("clumped", NB, {}, "", "0 * x", PRIOR, ("prior",)),
    # statsmodels' own fits
    "extended glm": extended("successes", smf.glm, F.Binomial()),
    "extended quasi": extended(
        "clumped", smf.glm, POISSON, {"scale": "X2"}, ("quasi",)
    ),
    "extended ols": extended("normal", smf.ols, traits=("unweighted",)),
    "extended logit": extended("binary", smf.logit, None, {"disp": 0}, ("unweighted",)),
    "extended mixed": extended(
        "normal",
        smf.mixedlm,
        None,
        {"reml": False},
        ("mixed", "unweighted"),
        "own",
        groups="site",
    ),
}

#: For each capability: the traits of the models that refuse it, and words from the error.
REFUSALS = {
    "frequency_weights": {
        "pattern": "lgcp takes no freq_weights",
    },
    "drop": {
        "mixed": "has no attribute",
    },
    "term_tests": {"hurdle": "Call this on .presence or on .positive"},
    "variance_shares": {"hurdle": "Call this on .presence or on .positive"},
    "residuals": {"mixed": "has no attribute"},
    "simulation": {
        "quasi": "needs a distribution for each row",
        "mixed": "has no attribute",
    },
    "cross_validation": {
        "quasi": "needs a distribution for each observation",
        "mixed": "has no attribute",
    },
    "variogram": {"mixed": "does not take MixedLM"},
}
#: Cells that are statsmodels' own business, where this package adds and refuses nothing.
INHERITED = {
    "frequency_weights": {"unweighted"},
    "posterior": {"extended"},
    "decisions": {"extended"},
    "marginal_effects": {"extended"},
    "predictions": {"mixed"},
    "term_tests": {"mixed"},
}


#: Fits of 120 rows, or of half of them, often leave one of these to the prior or in doubt.
SMALL_SURVEY = expecting(
    "(The prior decides|The data hardly determine)",
    "The likelihood is flat, or at a boundary",
    "(little or no spatial signal|no heavy tails)",
    "The correlation corr_other_y is at",
)


@cache
def fitted(name, covariate="x"):
    return KINDS[name].fitted(KINDS[name].data(), covariate)
