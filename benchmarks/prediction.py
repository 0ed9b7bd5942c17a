"""Time and memory of prediction from the Tanzania fit, beside GPBoost's.

Usage: python benchmarks/prediction.py
"""

import sys

import gpboost
import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import DATA, dataset, machine, peak_megabytes, timed

import statsmodels_glgm  # noqa: F401

XY, COVARIATES = ["utm_x", "utm_y"], ["EVI", "Temperature"]


def report(task, work):
    _, seconds = timed(work)
    print(f"{task:52}{seconds:8.2f} s {peak_megabytes():7.0f} MB so far", flush=True)
    return seconds


def peer_seconds(survey, grid):
    def design(table):
        return np.column_stack([np.ones(len(table)), table[COVARIATES]])

    model = gpboost.GPModel(
        gp_coords=survey[XY].to_numpy() / 1000,
        cov_function="exponential",
        likelihood="binomial_logit",
        weights=survey.Ex.to_numpy(float),
    )
    model.fit((survey.Pf / survey.Ex).to_numpy(), design(survey))
    where = {"gp_coords_pred": grid[XY].to_numpy() / 1000, "X_pred": design(grid)}
    return report(
        "GPBoost, 8,740 cells: mean, variance",
        lambda: model.predict(predict_var=True, **where),
    )


def main():
    survey, grid = dataset("tanzania"), dataset("tanzania_grid")
    if survey is None or grid is None:
        sys.exit(
            f"This needs tanzania.csv and tanzania_grid.csv in {DATA} (GLGM_DATA)."
        )
    print(machine())
    formula = "Pf + I(Ex - Pf) ~ " + " + ".join(COVARIATES)
    results = smf.glgm(formula, survey, coords=XY, family=sm.families.Binomial()).fit()

    def summarise(cells, progress=None):
        prediction = results.get_prediction(cells, progress=progress)
        return prediction.summary_frame(), prediction.exceedance(0.2)

    ours = report(
        "8,740 cells: mean, error, interval, exceedance", lambda: summarise(grid)
    )
    rng = np.random.default_rng(0)
    fine = grid.sample(1_000_000, replace=True, random_state=0, ignore_index=True)
    fine[XY] += rng.uniform(-5e3, 5e3, (len(fine), 2))
    report("1,000,000 cells: the same", lambda: summarise(fine, progress=True))

    prediction, band = results.get_prediction(grid), grid.utm_y // 2e5
    report("8,740 cells: 1,000 joint draws", lambda: prediction.sample(1000))
    report(
        "8,740 cells: averages from 2,000 joint draws",
        lambda: prediction.aggregate(band, "Population"),
    )
    print(
        f"Our time over GPBoost's on 8,740 cells: {ours / peer_seconds(survey, grid):.2f}"
    )


if __name__ == "__main__":
    main()
