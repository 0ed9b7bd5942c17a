"""Time, memory and error of fits, beside GPBoost's and (where R has it) glmmTMB's.

Usage: python benchmarks/speed.py [--figure speed.png]

Each fit runs alone in a fresh process, standard errors included. `from MCML` is the
largest distance of an estimate from our own default fit, in standard errors; accuracy.py
has independent yardsticks. `from exact` is that of a Vecchia fit from the fit to the exact
covariance by the same method.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import dataset, machine

OURS = ["laplace", "ep", "mcml"]
SURVEY = ["GPBoost", "glmmTMB", *OURS, "mcml+summary"]
PLAN = [
    ("liberia", "exact", SURVEY),
    ("loaloa", "exact", SURVEY),
    ("500", "exact", ["GPBoost", "glmmTMB", *OURS]),
    ("1000", "exact", ["GPBoost", *OURS]),
    ("2000", "exact", ["GPBoost", *OURS]),
    ("3000", "exact", ["mcml"]),
    ("2000", "vecchia", ["GPBoost", *OURS]),
    ("10000", "vecchia", ["GPBoost", *OURS]),
    ("sparse", "vecchia", OURS),
    ("pcod", "exact", ["laplace"]),
    ("pcod", "vecchia", ["laplace"]),
]
IMPORT = """
import time, statsmodels.api
start = time.perf_counter()
import statsmodels_glgm
print(time.perf_counter() - start)
"""


def last_line(*command):
    done = subprocess.run(
        [sys.executable, *command], capture_output=True, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def run(case, fitter, approx):
    fit = last_line(Path(__file__).with_name("fit_once.py"), case, fitter, approx)
    print(case, fitter, approx, f"{fit['seconds']:.3g} s", file=sys.stderr, flush=True)
    return fit


def has_glmmtmb():
    command = ["Rscript", "-e", "library(glmmTMB)"]
    return (
        shutil.which("Rscript")
        and not subprocess.run(command, capture_output=True).returncode
    )


def distance(fit, other):
    if other is None:
        return np.nan
    return np.abs(np.subtract(fit["params"], other["params"]) / other["bse"]).max()


def measure(plan):
    fits, rows, skipped = {}, [], () if has_glmmtmb() else ("glmmTMB",)
    for case, approx, fitters in plan:
        if case in ("liberia", "loaloa", "pcod") and dataset(case) is None:
            continue
        fitters = [name for name in fitters if name not in skipped]
        fits.update({(case, approx, name): run(case, name, approx) for name in fitters})
        for fitter in fitters:
            fit = fits[case, approx, fitter]
            peer = fits.get((case, approx, "GPBoost"), {"seconds": np.nan})
            twin = fits.get((case, "exact", fitter)) if approx == "vecchia" else None
            rows.append(
                {
                    "data": case,
                    "covariance": approx,
                    "fitter": fitter,
                    "seconds": fit["seconds"],
                    "over GPBoost": fit["seconds"] / peer["seconds"],
                    "MB": fit["megabytes"],
                    "from MCML": distance(fit, fits.get((case, approx, "mcml"))),
                    "from exact": distance(fit, twin),
                    "finite errors": bool(np.isfinite(fit["bse"]).all()),
                }
            )
    return pd.DataFrame(rows)


def draw(table, path):
    figure, ax = plt.subplots(figsize=(7.5, 4.5), layout="constrained")
    colours = {"GPBoost": "0.4", "laplace": "C0", "ep": "C2", "mcml": "C1"}
    simulated = table[table.data.str.isdigit() & table.fitter.isin(colours)]
    for (approx, fitter), rows in simulated.groupby(["covariance", "fitter"]):
        style = {
            "color": colours[fitter],
            "linestyle": "-" if approx == "exact" else "--",
        }
        ax.loglog(
            rows.data.astype(int),
            rows.seconds,
            marker="o",
            label=f"{fitter}, {approx}",
            **style,
        )
    ax.set(xlabel="locations", ylabel="seconds, with standard errors")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--figure", default="speed.png")
    options = parser.parse_args()
    table = measure(PLAN)
    print(machine())
    print(table.to_string(index=False, float_format="{:.3g}".format, na_rep="-"))
    seconds = np.median([last_line("-c", IMPORT) for _ in range(5)])
    print(f"import statsmodels_glgm, after statsmodels.api: {seconds:.3f} s")
    draw(table, options.figure)


if __name__ == "__main__":
    main()
