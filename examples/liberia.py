"""River blindness in Liberia: Table 1 of Giorgi (2018) beside this package's fit.

Usage: python examples/liberia.py liberia.csv
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_glgm  # noqa: F401  (adds smf.glgm)

WHERE_TO_GET_IT = """\
Give the path of the Liberia data as a CSV file:

    python examples/liberia.py liberia.csv

The survey of 90 villages (Zouré et al. 2014) is published as `liberia` in the R
package RiskMap, on CRAN. The file needs the columns npos and nneg (people with
and without nodules), and x_km and y_km (UTM zone 29N, EPSG:32629, in km)."""

# Estimate and 95% interval, as printed in the paper.
PUBLISHED = {
    "1": {
        "Intercept": (-1.941, -3.312, -0.571),
        "sigma2": (0.791, 0.075, 8.295),
        "phi": (395.050, 32.608, 4786.143),
    },
    "x_km + y_km": {
        "Intercept": (-6.327, -9.126, -3.528),
        "x_km (x 1000)": (2.761, 0.223, 5.299),
        "y_km (x 1000)": (4.784, 2.208, 7.360),
        "sigma2": (0.145, 0.055, 0.384),
        "phi": (68.526, 20.438, 229.755),
    },
}
PUBLISHED_R2 = {"zhang_r2": "27%", "glgm_r2": "59%", "partial_r2": "1%"}


def estimates(results):
    """Estimates and intervals, in the rows and units of the paper's table."""
    coefficients = np.column_stack([results.params, results.conf_int()])
    coefficients = coefficients[: len(results.fe_params)]
    coefficients[1:] *= 1000
    variances = results.variance_params[["estimate", "lower", "upper"]]
    return np.vstack([coefficients, variances])


def main(path):
    villages = pd.read_csv(path)
    cell = "{:.3f} ({:.3f}, {:.3f})".format
    for covariates, published in PUBLISHED.items():
        results = smf.glgm(
            f"npos + nneg ~ {covariates}",
            villages,
            coords=["x_km", "y_km"],
            family=sm.families.Binomial(),
        ).fit()
        table = {
            "Giorgi (2018)": [cell(*row) for row in published.values()],
            "statsmodels_glgm": [cell(*row) for row in estimates(results)],
        }
        print(f"npos + nneg ~ {covariates}")
        print(pd.DataFrame(table, index=list(published)).to_string(), end="\n\n")

    table = {"Giorgi (2018)": PUBLISHED_R2}
    for distance in ("arc", "squared"):
        table[f"distance={distance!r}"] = {
            name: f"{getattr(results, name)(distance=distance):.1%}"
            for name in PUBLISHED_R2
        }
    print(pd.DataFrame(table).to_string())


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        sys.exit(WHERE_TO_GET_IT)
    main(sys.argv[1])
