"""Fields in time, anisotropy, slopes and zeros, beside GPBoost and lme4 in the same run.

Usage: python benchmarks/latent_speed.py [CASE ...]

Each fit has a fresh process, and includes standard errors. GPBoost's anisotropy is along
the axes alone, and its space-time covariance is not separable: each package fits its own
model to the same survey. Its exact Laplace fit of the inflated counts stops with an error,
so it takes the expected information there.
"""

import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import dataset, exponential_field, machine, peak_megabytes, timed
from scipy import special

XY = ["east", "north"]
CASES = {
    **{
        f"{kind}-{rows}": ["GPBoost", "laplace", "mcml"]
        for rows in (2000, 10_000)
        for kind in ("time", "anisotropy")
    },
    "tweedie-1000": ["GPBoost", "laplace", "mcml"],
    "inflated-1000": ["GPBoost", "laplace", "mcml"],
    "pcod": ["mcml"],
    "stations": ["laplace", "mcml"],
    "slopes-gaussian": ["lme4", "mcml"],
    "slopes-binomial": ["lme4", "laplace", "ep"],
}
LME4 = """
suppressMessages(library(lme4))
d <- read.csv("{path}")
cat(system.time(vcov({call}))[["elapsed"]])
"""


def survey(case):
    """20 trials, logit p = -1 + 0.5 x + S; sigma2 = 1, phi = 0.1, psi = 2, ratio = 4."""
    (kind, _, size), rng = case.partition("-"), np.random.default_rng(0)
    if kind == "pcod":
        return dataset("pcod")
    if kind == "slopes":
        data = pd.DataFrame(
            {"g": np.arange(50_000) // 10, "x": rng.normal(size=50_000)}
        )
        own = rng.multivariate_normal([-1, 0.5], [[1, 0.2], [0.2, 0.25]], 5000)[data.g]
        eta = own[:, 0] + own[:, 1] * data.x
        y = (
            rng.normal(eta)
            if size == "gaussian"
            else rng.binomial(1, special.expit(eta))
        )
        return data.assign(y=y)
    if kind in ("tweedie", "inflated"):
        return with_zeros(kind, int(size), rng)
    rows, times = (20_000, 100) if kind == "stations" else (int(size), 10)
    sites = rng.random((200 if kind == "stations" else rows, 2))
    site, time = np.arange(rows) % len(sites), np.arange(rows) * times // rows
    if kind == "anisotropy":
        field = exponential_field(sites * [0.5, 2], 1.0, 0.1, rng)
    else:
        maps = [exponential_field(sites, 1.0, 0.1, rng)]
        for _ in range(times - 1):
            fresh = exponential_field(sites, 1 - np.exp(-1), 0.1, rng)
            maps.append(np.exp(-0.5) * maps[-1] + fresh)
        field = np.array(maps)[time, site]
    data = pd.DataFrame(sites[site], columns=XY).assign(t=time, x=rng.normal(size=rows))
    y = rng.binomial(20, special.expit(-1 + 0.5 * data.x + field))
    return data.assign(y=y, fail=20 - y)


def with_zeros(kind, rows, rng):
    """log mu = 1 + 0.5 x + S; scale 3 and power 1.5, or 30% of structural zeros."""
    sites, x = rng.random((rows, 2)), rng.normal(size=rows)
    mu = np.exp(1 + 0.5 * x + exponential_field(sites, 1.0, 0.1, rng))
    if kind == "tweedie":
        y = rng.gamma(rng.poisson(np.sqrt(mu) / 1.5), 1.5 * np.sqrt(mu))
    else:
        y = rng.poisson(mu) * (rng.random(rows) > 0.3)
    return pd.DataFrame(sites, columns=XY).assign(x=x, y=y)


def ours(case, data, method):
    import statsmodels.api as sm

    import statsmodels_glgm as smg

    formula, options = "y + fail ~ x", {"coords": XY, "family": sm.families.Binomial()}
    options["fields"] = [
        smg.Field(anisotropy=True) if "anisotropy" in case else smg.Field(time="t")
    ]
    if case == "time-10000":  # waiting.py times the fit that chooses its own number
        options["neighbors"] = 30
    elif "tweedie" in case:
        formula, options = "y ~ x", {"coords": XY, "family": sm.families.Tweedie()}
    elif "inflated" in case:
        formula = "y ~ x"
        options = {"coords": XY, "family": sm.families.Poisson(), "infl_formula": "~ 1"}
    elif case == "pcod":
        formula = "present ~ 0 + C(year) + s(np.log(depth))"
        options.update(
            coords=["X", "Y"],
            fields=[smg.Field(), smg.Field(time="year", dynamics="iid")],
        )
    elif "slopes" in case:
        formula, options = (
            "y ~ x + (x | g)",
            {"family": options["family"]} if "binomial" in case else {},
        )
    return lambda: (
        smg.glgm(formula, data, **options)
        .fit(method=method)
        .variance_params.estimate.round(3)
        .to_dict()
    )


def gpboost(case, data):
    import gpboost

    is_timed = "time" in case
    options = {"gp_approx": "vecchia", "num_neighbors": 20} if len(data) > 3000 else {}

    likelihood = {
        "tweedie": "tweedie",
        "inflated": "zero_inflated_poisson_fisher_laplace",
    }.get(case.partition("-")[0])
    if likelihood:
        y = data.y.to_numpy(float)
        options.update(cov_function="exponential", likelihood=likelihood)
    else:
        y = data.y.to_numpy() / 20
        options.update(
            cov_function="matern_space_time" if is_timed else "matern_ard",
            cov_fct_shape=0.5,
            likelihood="binomial_logit",
            weights=np.full(len(data), 20.0),
        )

    def fit():
        model = gpboost.GPModel(
            gp_coords=data[["t"] * is_timed + XY].to_numpy(float), **options
        )
        model.fit(y, np.column_stack([np.ones(len(data)), data.x]))
        model.get_coef(std_err=True)
        return np.asarray(model.get_cov_pars(std_err=True))[0].round(3).tolist()

    return fit


def lme4(case, data):
    call = (
        "glmer(y ~ x + (x | g), d, binomial)"
        if "binomial" in case
        else "lmer(y ~ x + (x | g), d, REML = FALSE)"
    )
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"))
        script = LME4.format(path=path, call=call)
        done = subprocess.run(
            ["Rscript", "-"], input=script, capture_output=True, text=True, check=True
        )
    return "", float(done.stdout), peak_megabytes(children=True)


def measure(case, data, fitter):
    if fitter == "lme4":
        return lme4(case, data)
    warnings.simplefilter("ignore")
    fit = gpboost(case, data) if fitter == "GPBoost" else ours(case, data, fitter)
    return *timed(fit), peak_megabytes()


def main(cases):
    print(machine())
    for case in cases or CASES:
        data, peer = survey(case), np.nan
        for fitter in CASES[case] if data is not None else ():
            if fitter == "lme4" and not shutil.which("Rscript"):
                continue
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                found, seconds, megabytes = fresh.apply(measure, (case, data, fitter))
            peer = seconds if fitter in ("GPBoost", "lme4") else peer
            figures = f"{seconds:.1f} s ({seconds / peer:.2f}), {megabytes:.0f} MB"
            print(f"{case} {fitter}: {figures} {found}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
