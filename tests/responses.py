"""Families beyond the exponential ones, each written out from SciPy's distributions."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from helpers import XY, F, exponential_covariance
from scipy import special, stats

import statsmodels_glgm as smg

TRIALS = 6
NB = F.NegativeBinomial(alpha=1.0)


def tweedie_parts(mu, scale, power):
    """The mean number of gamma amounts, their shape and their scale."""
    rate = mu ** (2 - power) / (scale * (2 - power))
    return rate, (2 - power) / (power - 1), scale * (power - 1) * mu ** (power - 1)


def tweedie_logpdf(y, mu, scale, power, terms=60):
    rate, shape, size = tweedie_parts(mu, scale, power)
    n = np.arange(1, terms + 1).reshape(-1, *[1] * np.broadcast(y, mu).ndim)
    each = stats.poisson.logpmf(n, rate) + stats.gamma.logpdf(
        np.where(y > 0, y, 1.0), n * shape, scale=size
    )
    return np.where(y > 0, special.logsumexp(each, axis=0), -rate)


def base_law(kind, eta, v):
    mu, p, alpha = np.exp(eta), special.expit(eta), v.get("alpha")
    if kind == "beta":
        return stats.beta(p / alpha, special.expit(-eta) / alpha)
    if kind == "betabinomial":
        return stats.betabinom(TRIALS, p / alpha, special.expit(-eta) / alpha)
    if kind == "t":
        return stats.t(v["df"], eta, np.sqrt(v["scale"]))
    if kind == "zib":
        return stats.binom(TRIALS, p)
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)) if alpha else stats.poisson(mu)


@dataclass(frozen=True)
class Response:
    kind: str
    family: object
    values: dict = field(default_factory=dict)

    @property
    def has_trials(self):
        return self.kind in ("betabinomial", "zib")

    @property
    def is_inflated(self):
        return self.kind.startswith("zi")

    @property
    def is_truncated(self):
        return self.kind.startswith("truncated")

    @property
    def intercept(self):
        return 1.2 if self.family.link.__class__.__name__ == "Log" else -0.2

    def structural(self, rows, v):
        if not self.is_inflated:
            return 0.0
        return special.expit(
            v["inflate_Intercept"] + v["inflate_w"] * rows.w.to_numpy()
        )

    def logpdf(self, rows, eta, v=None):
        """The rows are the last axis of `eta`."""
        v, y = v or self.values, rows.y.to_numpy()
        if self.kind == "tweedie":
            return tweedie_logpdf(y, np.exp(eta), v["scale"], v["power"], 30)
        law, zero = base_law(self.kind, eta, v), self.structural(rows, v)
        if self.kind in ("beta", "t"):
            return law.logpdf(y)
        if self.is_truncated:
            return law.logpmf(y) - np.log(-np.expm1(law.logpmf(0)))
        return np.log(zero * (y == 0) + (1 - zero) * law.pmf(y) + 1e-300)

    def mean(self, rows, eta, v=None):
        v, mu = v or self.values, self.family.link.inverse(eta)
        if self.is_truncated:
            return mu / -np.expm1(base_law(self.kind, eta, v).logpmf(0))
        return (1 - self.structural(rows, v)) * mu

    def draw(self, rows, eta, rng, v=None):
        v = v or self.values
        if self.kind == "tweedie":
            rate, shape, size = tweedie_parts(np.exp(eta), v["scale"], v["power"])
            return rng.gamma(rng.poisson(rate) * shape, size)
        law = base_law(self.kind, eta, v)
        if self.is_truncated:
            return law.isf(rng.random(len(rows)) * law.sf(0)).clip(1)
        kept = rng.random(len(rows)) >= self.structural(rows, v)
        y = law.rvs(random_state=rng) * kept
        return y.clip(1e-12, 1 - 1e-12) if self.kind == "beta" else y

    def survey(
        self, n=150, seed=0, sigma2=0.7, phi=0.2, repeats=1, intercept=None, **values
    ):
        rng = np.random.default_rng(seed)
        sites = rng.random((n, 2))
        root = np.linalg.cholesky(exponential_covariance(sites, sites, sigma2, phi))
        rows = pd.DataFrame(np.repeat(sites, repeats, axis=0), columns=XY)
        rows[["x", "w"]] = rng.normal(size=(len(rows), 2))
        rows["eta"] = np.repeat(root @ rng.normal(size=n), repeats) + 0.5 * rows.x
        rows["eta"] += self.intercept if intercept is None else intercept
        rows["y"] = self.draw(rows, rows.eta.to_numpy(), rng, {**self.values, **values})
        return rows

    def model(self, rows, terms="x", **options):
        options = {"coords": XY, "family": self.family, **options}
        if self.is_truncated:
            zeros = rows.assign(y=0)
            both = pd.concat([rows, zeros], ignore_index=True)
            return smg.hurdle(f"y ~ {terms}", both, **options).positive
        if self.is_inflated:
            options.setdefault("infl_formula", "~ w")
        response = f"y + I({TRIALS} - y)" if self.has_trials else "y"
        return smf.glgm(f"{response} ~ {terms}", rows, **options)


INFLATION = {"inflate_Intercept": -0.8, "inflate_w": 0.7}
RESPONSES = {
    each.kind: each
    for each in [
        Response("tweedie", F.Tweedie(), {"scale": 1.5, "power": 1.4}),
        Response("beta", smg.families.Beta(), {"alpha": 0.08}),
        Response("betabinomial", smg.families.BetaBinomial(), {"alpha": 0.25}),
        Response("t", smg.families.StudentT(), {"scale": 0.3, "df": 3.5}),
        Response("zip", F.Poisson(), INFLATION),
        Response("zinb", NB, {**INFLATION, "alpha": 0.3}),
        Response("zib", F.Binomial(), INFLATION),
        Response("truncated", F.Poisson()),
        Response("truncated_nb", NB, {"alpha": 0.3}),
    ]
}
_TRANSFORMS = {
    "logit_": (lambda p: special.logit(p - 1), lambda x: 1 + special.expit(x)),
    "log_": (np.log, np.exp),
    "": (float, float),
}


def _labels(model):
    for label in model.data.param_names[model.exog.shape[1] :]:
        prefix = next(p for p in _TRANSFORMS if label.startswith(p))
        yield label.removeprefix(prefix), *_TRANSFORMS[prefix]


def packed(model, coef, values):
    return np.r_[coef, [forth(values[name]) for name, forth, _ in _labels(model)]]


def unpacked(model, params):
    rest = np.asarray(params)[model.exog.shape[1] :]
    return {
        name: back(x) for (name, _, back), x in zip(_labels(model), rest, strict=True)
    }
