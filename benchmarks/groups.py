"""Grouped random effects at scale, beside GPBoost's Laplace approximation.

Usage: python benchmarks/groups.py
"""

import multiprocessing

import numpy as np
import pandas as pd
from common import machine, peak_megabytes, timed
from scipy import special

ROWS = 100_000
DESIGNS = {"one factor of 5,000": [5000], "two crossed of 500": [500, 500]}


def simulated(levels):
    """0/1 outcomes with logit p = -1 + 0.5 x + effects of variance 1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(ROWS)})
    eta = -1 + 0.5 * data.x
    for k, count in enumerate(levels):
        data[f"g{k}"] = rng.integers(count, size=ROWS)
        eta += rng.standard_normal(count)[data[f"g{k}"]]
    return data.assign(y=rng.binomial(1, special.expit(eta)))


def measure(levels, fitter):
    data, groups = simulated(levels), [f"g{k}" for k in range(len(levels))]
    if fitter == "GPBoost":
        import gpboost

        def fit():
            model = gpboost.GPModel(
                group_data=data[groups], likelihood="bernoulli_logit"
            )
            model.fit(data.y, np.column_stack([np.ones(ROWS), data.x]))
            model.get_coef(std_err=True)
            return np.asarray(model.get_cov_pars(std_err=True))[0]
    else:
        import statsmodels.api as sm

        import statsmodels_glgm as smg

        def fit():
            model = smg.glgm(
                "y ~ x", data, groups=groups, family=sm.families.Binomial()
            )
            return model.fit(method=fitter).variance_params.estimate.to_numpy()

    variances, first = timed(fit)
    # The first fit in a process also loads the compiled loops.
    later = np.median([timed(fit)[1] for _ in range(5 if first < 3 else 3)])
    return variances, np.array([first, later]), peak_megabytes()


def main():
    rows = []
    for name, levels in DESIGNS.items():
        for fitter in ("GPBoost", "laplace", "ep", "mcml"):
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                variances, seconds, megabytes = fresh.apply(measure, (levels, fitter))
            if fitter == "GPBoost":
                peer = seconds
            rows.append(
                [name, fitter, *seconds, *(seconds / peer), megabytes, variances[0]]
            )
    times = ["first, s", "later, s", "first over GPBoost", "later over GPBoost"]
    columns = ["design", "fitter", *times, "MB", "first variance"]
    print(machine())
    print(pd.DataFrame(rows, columns=columns).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
