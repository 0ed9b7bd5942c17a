"""Bias, interval coverage and failures over simulated surveys.

Usage: python benchmarks/calibration.py [SURVEYS_PER_SETTING]
"""

import itertools
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import exponential_field
from scipy import special

import statsmodels_glgm as smg

SITES = {"binomial": 100, "0/1": 200, "Poisson": 100, "neg. binomial": 100}
VARIANCES, RANGES, ALPHA = (0.25, 2.0), (0.05, 0.3), 0.3


def simulated_model(kind, sigma2, phi, seed):
    """Return a model of a fresh survey on the unit square, and its true params."""
    rng = np.random.default_rng(
        [seed, list(SITES).index(kind), int(100 * sigma2), int(100 * phi)]
    )
    sites, x = rng.random((SITES[kind], 2)), rng.standard_normal(SITES[kind])
    truth = [
        -0.5 if kind in ("binomial", "0/1") else 1.0,
        0.5,
        np.log(sigma2),
        np.log(phi),
    ]
    eta = truth[0] + truth[1] * x + exponential_field(sites, sigma2, phi, rng)
    if kind == "Poisson":
        y, family = rng.poisson(np.exp(eta)), sm.families.Poisson()
    elif kind == "neg. binomial":
        y = rng.poisson(np.exp(eta) * rng.gamma(1 / ALPHA, ALPHA, len(x)))
        family, truth = sm.families.NegativeBinomial(alpha=1.0), [*truth, np.log(ALPHA)]
    else:
        trials = 20 if kind == "binomial" else 1
        y, family = rng.binomial(trials, special.expit(eta)), sm.families.Binomial()
        y = np.column_stack([y, trials - y])
    return smg.GLGM(y, sm.add_constant(x), family, coords=sites), np.array(truth)


def one_survey(kind, sigma2, phi, seed):
    rows = []
    for method in ("mcml", "laplace"):
        row = {
            "data": kind,
            "sigma2": sigma2,
            "phi": phi,
            "method": method,
            "seed": seed,
        }
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model, truth = simulated_model(kind, sigma2, phi, seed)
                results = model.fit(method=method, rng=seed)
                shortfall = model.loglike(truth) - results.llf
            except Exception as error:
                print(row, repr(error), file=sys.stderr)
                rows.append({**row, "exception": True})
                continue
        error = (results.params - truth)[:4]
        z = error / results.bse[:4]
        # A fit is bad if it is not the maximum, or if its slope is far from the truth.
        is_bad = shortfall > 0.1 or not np.isfinite(z).all() or abs(z[1]) > 5
        flagged = any(issubclass(w.category, UserWarning) for w in caught)
        row.update(exception=False, flagged=flagged, unconverged=not results.converged)
        row["silent"] = (is_bad and not flagged) or any(
            w.category is RuntimeWarning for w in caught
        )
        if row["silent"] or row["unconverged"]:
            print(row, shortfall, results.params, file=sys.stderr)
        for name, gap, score in zip(
            ("intercept", "slope", "sigma2", "phi"), error, z, strict=True
        ):
            row[f"bias {name}"] = gap
            row[f"cover {name}"] = (
                float(abs(score) < 1.96) if np.isfinite(score) else np.nan
            )
        rows.append(row)
    return rows


def main(surveys="100"):
    settings = itertools.product(SITES, VARIANCES, RANGES, range(int(surveys)))
    found = joblib.Parallel(-1)(
        joblib.delayed(one_survey)(*setting) for setting in settings
    )
    fits = pd.DataFrame(itertools.chain.from_iterable(found))
    by_setting = fits.groupby(["data", "sigma2", "phi", "method"], sort=False)
    table = pd.concat(
        [
            by_setting[["bias slope", "bias sigma2", "bias phi"]].median().round(2),
            (
                100 * by_setting[[c for c in fits if c.startswith("cover")]].mean()
            ).round(),
            by_setting[["flagged", "unconverged", "silent", "exception"]].sum(),
        ],
        axis=1,
    )
    print(table.to_csv(float_format="%g"))


if __name__ == "__main__":
    main(*sys.argv[1:])
