"""The error of each method, against answers that owe nothing to this package.

Usage: python benchmarks/accuracy.py [SEEDS]

The answers are those of tests/reference, and quadrature for nested groups. Each figure
is the worst over the parameters and, for MCML, over the seeds.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import dataset

import statsmodels_glgm as smg

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from helpers import F, reference, reference_model
from nested import Nested


def cases():
    """Yield a name, a model, and its exact params, bse and llf."""
    for name, case in reference("glgm").items():
        if "params" in case and dataset(case["data"]) is not None:
            yield name, reference_model(name), case["params"], case["bse"], case["llf"]
    for name, case in reference("grouped").items():
        if (data := dataset(name)) is not None:
            family = F.Poisson() if "Poisson" in case["model"] else F.Binomial()
            model = smg.glgm("y ~ x", data, groups="group", family=family)
            exact = (list(case[key].values()) for key in ("params", "bse"))
            yield name, model, *exact, case["llf"]
    for design in (("logit", 200, 5, 16, -3), ("poisson", 150, 5, 9, -5)):
        truth = Nested(*design)
        params, bse = truth.maximum(truth.model().fit().params.to_numpy())
        yield f"nested {design[0]}", truth.model(), params, bse, truth.llf(params)


def main(seeds="5"):
    warnings.simplefilter("ignore", UserWarning)
    rows = {}
    for name, model, params, bse, llf in cases():
        for method in ("laplace", "ep", "mcml"):
            repeats = int(seeds) if method == "mcml" else 1
            fits = [model.fit(method=method, rng=seed) for seed in range(repeats)]
            rows[name, method] = {
                "params, in bse": max(
                    np.abs((f.params - params) / bse).max() for f in fits
                ),
                "bse, relative": max(np.abs(f.bse / bse - 1).max() for f in fits),
                "llf": max(abs(f.llf - llf) for f in fits),
                "own estimate": fits[0]._fit.found.laplace_error,
            }
    print(pd.DataFrame(rows).T.astype(float).round(3).to_string(na_rep="-"))


if __name__ == "__main__":
    main(*sys.argv[1:])
