"""Pacific cod in Queen Charlotte Sound: from trawl hauls to a biomass index by year.

Usage: python examples/pcod.py pcod.csv pcod_grid.csv [maps.png]
"""

import sys
from pathlib import Path

import numpy as np  # noqa: F401  (for the formula)
import pandas as pd
import statsmodels.api as sm

import statsmodels_glgm as smg

WHERE_TO_GET_IT = """\
Give the paths of the hauls and of the prediction grid, as CSV files:

    python examples/pcod.py pcod.csv pcod_grid.csv [maps.png]

They are pcod and qcs_grid in the R package sdmTMB, on CRAN. Both need X and Y (in km)
and depth; the hauls also year and density (in kg per square km)."""
CELL_KM2, KG_PER_TONNE = 4, 1000


def main(hauls_path, grid_path, figure_path="pcod.png"):
    hauls, cells = pd.read_csv(hauls_path), pd.read_csv(grid_path)
    # A level for each year, a curve in depth, a lasting pattern, and each year's own.
    results = smg.glgm(
        "density ~ 0 + C(year) + s(np.log(depth), k=6)",
        hauls,
        coords=["X", "Y"],
        family=sm.families.Tweedie(),
        fields=[smg.Field(), smg.Field(time="year", dynamics="iid")],
    ).fit()
    print(results.variance_params, results.zero_test(), sep="\n\n")

    # The curve says nothing of depths that were never trawled.
    cells["depth"] = cells.depth.clip(hauls.depth.min(), hauls.depth.max())
    years = sorted(hauls.year.unique())
    prediction = results.get_prediction(
        cells.merge(pd.DataFrame({"year": years}), how="cross")
    )
    tonnes = {"weights": CELL_KM2 / KG_PER_TONNE, "statistic": "total"}
    index = prediction.aggregate("year", **tonnes)
    print("\nBiomass in tonnes", index.iloc[:, :4].round(), sep="\n")
    change = prediction.change(years[0], years[-1], **tonnes).iloc[0]
    print(
        f"\n{years[-1]} has {change.ratio:.2f} times the biomass of {years[0]}; the "
        f"probability of a decline is {change.prob_decline:.2f}."
    )
    prediction.plot("mean").savefig(figure_path, dpi=100)
    print(f"Maps written to {figure_path}")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4) or not all(Path(p).is_file() for p in sys.argv[1:3]):
        sys.exit(WHERE_TO_GET_IT)
    main(*sys.argv[1:])
