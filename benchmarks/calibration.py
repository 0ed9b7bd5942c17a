"""Bias, interval coverage and failures over simulated surveys.

Usage: python benchmarks/calibration.py [SURVEYS_PER_SETTING]

A fit's fault counts as flagged only if a warning or a failed check names that fault.
"""

import itertools
import sys
import warnings
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import exponential_field
from scipy import special

import statsmodels_glgm as smg

ALPHA = 0.3
NAMES = "intercept", "slope", "sigma2", "phi"


@dataclass(frozen=True)
class Kind:
    sites: int
    intercept: float
    #: Of a binomial response; zero for counts.
    trials: int = 0
    dispersed: bool = False


KINDS = {
    "binomial": Kind(100, -0.5, trials=20),
    "0/1": Kind(200, -0.5, trials=1),
    "Poisson": Kind(100, 1.0),
    "neg. binomial": Kind(100, 1.0, dispersed=True),
    "rare binomial": Kind(100, -6.0, trials=20),
    "rare Poisson": Kind(100, -4.0),
}
# kind, sigma2, phi, and whether the covariate is itself a smooth field
SETTINGS = [
    *itertools.product(list(KINDS)[:4], (0.25, 2.0), (0.05, 0.3), [False]),
    *itertools.product(("binomial", "0/1"), [30.0], [0.1], [False]),
    *itertools.product(("rare binomial", "rare Poisson"), (8.0, 30.0), [0.05], [False]),
    *itertools.product(("binomial", "Poisson"), [2.0], [0.3], [True]),
]


def simulated_model(setting, seed):
    """Return a model of a fresh survey on the unit square, and its true params."""
    name, sigma2, phi, is_smooth = setting
    kind, rng = KINDS[name], np.random.default_rng([seed, SETTINGS.index(setting)])
    sites, x = rng.random((kind.sites, 2)), rng.standard_normal(kind.sites)
    if is_smooth:
        x = exponential_field(sites, 1.0, 0.5, rng)
    truth = [kind.intercept, 0.5, np.log(sigma2), np.log(phi)]
    eta = truth[0] + truth[1] * x + exponential_field(sites, sigma2, phi, rng)
    if kind.trials:
        y, family = (
            rng.binomial(kind.trials, special.expit(eta)),
            sm.families.Binomial(),
        )
        y = np.column_stack([y, kind.trials - y])
    elif kind.dispersed:
        y = rng.poisson(np.exp(eta) * rng.gamma(1 / ALPHA, ALPHA, len(x)))
        family, truth = sm.families.NegativeBinomial(alpha=1.0), [*truth, np.log(ALPHA)]
    else:
        y, family = rng.poisson(np.exp(eta)), sm.families.Poisson()
    return smg.GLGM(y, sm.add_constant(x), family, coords=sites), np.array(truth)


def distance(results, exact):
    """From MCML's maximum, if it has a clear one, in the larger standard error."""
    if not np.isfinite(exact.bse).all():
        return np.nan
    # A variance that has gone to zero is out by its own size: one, on the log scale.
    gaps = exact.params - results.params
    gaps = np.where(np.isnan(results.bse), np.minimum(gaps, 1), gaps)
    return np.abs(gaps / np.fmax(results.bse, exact.bse)).max()


def faults(results, truth, exact, caught):
    """For each fault that the fit has: whether a warning about that fault was given."""
    text = " ".join(str(w.message) for w in caught)
    is_stopped = "no maximum" in text
    found = {}
    if results.model.loglike(truth) - results.llf > 0.1:
        found["below the truth"] = "did not converge" in text or is_stopped
    if not np.isfinite(results.bse).all():
        found["no standard error"] = "no standard error" in text
    if results.method == "laplace" and distance(results, exact) > 0.75:
        found["far from exact"] = "Laplace approximation moves" in text
    if any(not issubclass(w.category, UserWarning) for w in caught):
        found["stray warning"] = False
    return found


def one_survey(setting, seed):
    rows, exact = [], None
    for method in ("mcml", "ep", "laplace"):
        row = dict(zip(("data", "sigma2", "phi", "smooth"), setting, strict=True))
        row.update(method=method, seed=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model, truth = simulated_model(setting, seed)
                results = model.fit(method=method, rng=seed)
                exact = exact or results
                found = faults(results, truth, exact, caught)
            except Exception as error:
                print(row, repr(error), file=sys.stderr)
                return [{**row, "exception": True}]
        passed = results.check().passed
        row.update(
            exception=False, warned=bool(caught), unconverged=not results.converged
        )
        row["stopped"] = any("no maximum" in str(w.message) for w in caught)
        row["Laplace warned"] = not passed.get("Laplace error", True)
        row["unflagged"] = not all(found.values())
        row["from MCML"] = distance(results, exact)
        if row["unflagged"] or row["unconverged"]:
            print(row, found, results.params, file=sys.stderr)
        error = (results.params - truth)[:4]
        for name, gap, score in zip(NAMES, error, error / results.bse[:4], strict=True):
            row[f"bias {name}"] = gap
            row[f"cover {name}"] = (
                float(abs(score) < 1.96) if np.isfinite(score) else np.nan
            )
        rows.append(row)
    return rows


def main(surveys="100"):
    work = itertools.product(SETTINGS, range(int(surveys)))
    found = joblib.Parallel(-1)(joblib.delayed(one_survey)(*each) for each in work)
    fits = pd.DataFrame(itertools.chain.from_iterable(found))
    groups = fits.groupby(["data", "sigma2", "phi", "smooth", "method"], sort=False)
    counted = [
        "warned",
        "Laplace warned",
        "stopped",
        "unconverged",
        "unflagged",
        "exception",
    ]
    table = pd.concat(
        [
            groups[["bias slope", "bias sigma2", "bias phi"]].median().round(2),
            (100 * groups[[c for c in fits if c.startswith("cover")]].mean()).round(),
            groups["from MCML"].quantile(0.9).round(2),
            groups[counted].sum(),
        ],
        axis=1,
    )
    print(table.to_csv(float_format="%g"))
    laplace = fits[fits.method == "laplace"]
    classes = pd.cut(laplace["from MCML"], [0, 0.25, 0.5, 0.75, np.inf])
    print("Laplace's warning, by its true error in standard errors:")
    print(
        laplace["Laplace warned"].groupby(classes, observed=False).agg(["size", "sum"])
    )
    print(
        "EP from MCML:", fits[fits.method == "ep"]["from MCML"].quantile([0.5, 0.99, 1])
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
