"""Coverage, level and power for fields in time, anisotropy, slopes and smooths.

Usage: python benchmarks/latent_levels.py [--surveys 200] [--parts intervals ...]

The surveys are those of tests/structures.py: Poisson counts in 300 rows, fitted by EP.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import report_shares

import statsmodels_glgm as smg

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from helpers import FAMILIES, XY, distribution, model_of
from structures import CASES, TIMES, TRUTH, layout, simulated

ROWS = 300
DERIVED = {
    "rho": np.exp(-1 / TRUTH["psi"]),
    "ratio": np.exp(np.hypot(TRUTH["aniso_cos"], TRUTH["aniso_sin"])),
    "angle": np.degrees(np.arctan2(TRUTH["aniso_sin"], TRUTH["aniso_cos"])) / 2 % 180,
}


def intervals(seed):
    """Whether each 95% interval holds the truth; a missing one does not."""
    for name in ("anisotropic", "ar1", "varying", "slopes"):
        data = simulated(name, "poisson", ROWS, seed, groups=30)
        table = CASES[name].model(data, "poisson").fit(method="ep").variance_params
        for key, row in table.iterrows():
            truth = {**TRUTH, **DERIVED}[key]
            if key == "angle":
                truth += 180 * np.round((row.estimate - truth) / 180)
            yield f"{name}: {key}", row.lower <= truth <= row.upper


def index(seed):
    """A total over 100 cells at the last time, and its change from the first."""
    rng = np.random.default_rng(seed)
    data, cells = layout(rng, ROWS), layout(rng, 100).assign(x=0.0)
    grid = pd.concat([cells.assign(t=t) for t in TIMES[[0, -1]]], ignore_index=True)
    both = pd.concat([data, grid], ignore_index=True)
    root = np.linalg.cholesky(CASES["iid"].covariance(TRUTH, both, both, data))
    mean = np.exp(0.5 + 0.5 * both.x + root @ rng.normal(size=len(both))).to_numpy()
    data["y"], (first, last) = (
        rng.poisson(mean[:ROWS]),
        mean[ROWS:].reshape(2, -1).sum(1),
    )
    model = model_of(data, "poisson", "x + C(t)", fields=CASES["iid"].fields)
    prediction = model.fit().get_prediction(grid)
    row = prediction.aggregate("t", statistic="total", size=1000).iloc[1]
    yield "yearly total", row.mean_ci_lower <= last <= row.mean_ci_upper
    row = prediction.change(*TIMES[[0, -1]], statistic="total", size=1000).iloc[0]
    yield "change", row.change_ci_lower <= last - first <= row.change_ci_upper


def smooths(seed):
    """Rejections of a flat curve, where it is flat and where it is a wave; the band."""
    rng = np.random.default_rng(seed)
    data = layout(rng, ROWS)
    root = np.linalg.cholesky(CASES["anisotropic"].covariance(TRUTH, data, data, data))
    field = root @ rng.normal(size=ROWS)
    for name, kind, height in (
        ("Gaussian", "gaussian", 0.15),
        ("0/1", "logit", 0.6),
        ("counts with a field", "poisson", 0.25),
    ):
        has_field = kind == "poisson"
        for label, size in (("level", 0), ("power", height)):
            eta = 0.3 + size * np.sin(2.5 * data.z.to_numpy()) + has_field * field
            y = distribution(kind, eta).rvs(random_state=rng)
            results = smg.glgm(
                "y ~ s(z)",
                data.assign(y=y),
                family=FAMILIES[kind],
                coords=XY if has_field else None,
            ).fit(method="ep")
            yield f"smooth, {name}: {label}", results.smooth_terms.pvalue.item() < 0.05
            if not has_field:
                yield f"anova, {name}: {label}", results.anova().pvalue.item() < 0.05
            if size and not has_field:
                lower, upper = results.get_prediction(which="linear").conf_int().T
                yield f"band, {name}", np.mean((lower <= eta) & (eta <= upper))


def comparisons(seed):
    """Rejections by compare() and by the variogram in time, under each model."""
    rng = np.random.default_rng(seed)
    rows = layout(rng, ROWS, groups=30)

    def survey(name, **changes):
        covariance = CASES[name].covariance({**TRUTH, **changes}, rows, rows, rows)
        effects = np.linalg.cholesky(covariance + 1e-9 * np.eye(ROWS)) @ rng.normal(
            size=ROWS
        )
        return rows.assign(y=rng.poisson(np.exp(0.5 + 0.5 * rows.x + effects)))

    plain = {"coords": XY}
    for test, name, null, small in (
        ("anisotropy", "anisotropic", {"aniso_cos": 0, "aniso_sin": 0}, plain),
        ("a field each year", "iid", {"sigma2_t": 0}, plain),
        (
            "ar1 against iid",
            "ar1",
            {"psi": 1e-3},
            {**plain, "fields": smg.Field(time="t", dynamics="iid")},
        ),
        ("a random slope", "slopes", {"var_g_x": 0}, {"groups": "g"}),
    ):
        for label, data in (("level", survey(name, **null)), ("power", survey(name))):
            models = (
                smg.glgm("y ~ x", data, family=FAMILIES["poisson"], **small),
                CASES[name].model(data, "poisson"),
            )
            fits = [model.fit(method="laplace") for model in models]
            yield f"{test}: {label}", smg.compare(*fits).pvalue.iloc[1] < 0.05
            if name == "iid":
                found = smg.variogram(fits[0], time="t", simulations=199)
                yield f"variogram in time: {label}", found.pvalue <= 0.05


if __name__ == "__main__":
    report_shares([intervals, index, smooths, comparisons])
