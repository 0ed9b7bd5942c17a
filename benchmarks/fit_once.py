"""One timed fit, standard errors included, in a process of its own; prints JSON.

Usage: python benchmarks/fit_once.py CASE FITTER [vecchia]
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import dataset, peak_megabytes, simulated, sparse_counts, timed

# file, coordinates, covariates
SURVEYS = {
    "liberia": ("liberia", ["x_km", "y_km"], ["x_km", "y_km"]),
    "loaloa": ("loaloa", ["long", "lat"], []),
}

GLMMTMB = """
suppressMessages(library(glmmTMB))
d <- read.csv("{path}")
d$pos <- numFactor(d${x}, d${y}); d$all <- factor(1)
time <- system.time(
  fit <- glmmTMB(cbind(npos, nneg) ~ {terms} + exp(pos + 0 | all), d, binomial)
)[["elapsed"]]
theta <- getME(fit, "theta")
cat(time, fixef(fit)$cond, 2 * theta[1], theta[2], sep = ",")
"""


def load(case):
    if case == "pcod":
        cod = dataset("pcod")
        depth = np.log(cod.depth) - 5
        cod = cod.assign(npos=cod.present, nneg=1 - cod.present, d=depth, d2=depth**2)
        return cod, ["X", "Y"], ["d", "d2"]
    if case == "sparse":
        return sparse_counts(3100), ["east", "north"], ["x"]
    if case in SURVEYS:
        name, coords, covariates = SURVEYS[case]
        return dataset(name), coords, covariates
    return simulated(int(case)), ["east", "north"], ["x"]


def ours(fitter, data, coords, covariates, vecchia):
    import statsmodels.api as sm

    import statsmodels_glgm as smg

    is_sparse = "count" in data

    def fit():
        results = smg.glgm(
            ("count ~ " if is_sparse else "npos + nneg ~ ")
            + " + ".join(["1", *covariates]),
            data,
            coords=coords,
            family=sm.families.Poisson() if is_sparse else sm.families.Binomial(),
            approx="vecchia" if vecchia else "exact",
            nugget=is_sparse,
        ).fit(method=fitter.removesuffix("+summary"))
        if fitter == "mcml+summary":
            results.summary()
        return list(results.params), list(results.bse)

    return fit


def gpboost(fitter, data, coords, covariates, vecchia):
    import gpboost

    trials = (data.npos + data.nneg).to_numpy(float)
    design = np.column_stack([np.ones(len(data)), data[covariates]])
    options = {"gp_approx": "vecchia", "num_neighbors": 20} if vecchia else {}

    def fit():
        model = gpboost.GPModel(
            gp_coords=data[coords].to_numpy(),
            cov_function="exponential",
            likelihood="binomial_logit",
            weights=trials,
            **options,
        )
        model.fit(data.npos.to_numpy() / trials, design)
        coef, variances = (
            np.asarray(get(std_err=True))
            for get in (model.get_coef, model.get_cov_pars)
        )
        return [*coef[0], *np.log(variances[0])], [
            *coef[1],
            *variances[1] / variances[0],
        ]

    return fit


def glmmtmb(data, coords, covariates):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path)
        terms = " + ".join(["1", *covariates])
        script = GLMMTMB.format(path=path, x=coords[0], y=coords[1], terms=terms)
        done = subprocess.run(
            ["Rscript", "-"], input=script, capture_output=True, text=True, check=True
        )
    seconds, *params = map(float, done.stdout.split(","))
    return {
        "seconds": seconds,
        "params": params,
        "bse": [],
        "megabytes": peak_megabytes(children=True),
    }


def main(case, fitter, approx="exact"):
    data, coords, covariates = load(case)
    if fitter == "glmmTMB":
        return glmmtmb(data, coords, covariates)
    warnings.simplefilter("ignore")
    fit = (gpboost if fitter == "GPBoost" else ours)(
        fitter, data, coords, covariates, approx == "vecchia"
    )
    (params, bse), seconds = timed(fit)
    if seconds < 2:  # short runs are noisy, and the first is cold
        seconds = np.median([timed(fit)[1] for _ in range(7)])
    return {
        "seconds": seconds,
        "params": params,
        "bse": bse,
        "megabytes": peak_megabytes(),
    }


if __name__ == "__main__":
    print("\n" + json.dumps(main(*sys.argv[1:])))
