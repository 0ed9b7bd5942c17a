"""Data and measurement shared by the benchmarks."""

import argparse
import os
import platform
import resource
import sys
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

DATA = Path(
    os.environ.get("GLGM_DATA", Path(__file__).resolve().parents[2] / "shared/data")
)


def dataset(name):
    """A survey from the folder named by GLGM_DATA, or None if it is not there."""
    path = DATA / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else None


def tanzania_survey():
    """The clusters with the grid's Temperature, which is 4.8 °C below their own."""
    survey, grid = dataset("tanzania"), dataset("tanzania_grid")
    if survey is None or grid is None:
        return None
    places = ["utm_x", "utm_y"]
    cell = KDTree(grid[places]).query(survey[places])[1]
    return survey.assign(Temperature=grid.Temperature.to_numpy()[cell])


def exponential_field(sites, sigma2, phi, rng):
    """Exact up to 3,000 sites; beyond, a sum of 20,000 random cosine waves."""
    if len(sites) <= 3000:
        distance = np.linalg.norm(sites[:, None] - sites, axis=2)
        root = np.linalg.cholesky(np.exp(-distance / phi))
        return np.sqrt(sigma2) * root @ rng.standard_normal(len(sites))
    field, waves = np.zeros(len(sites)), 20_000
    for _ in range(waves // 50):
        # The spectrum of the exponential is a multivariate Cauchy distribution.
        frequency = rng.standard_normal((2, 50)) / np.abs(rng.standard_normal(50)) / phi
        phase = rng.uniform(0, 2 * np.pi, 50)
        for start in range(0, len(sites), 2000):
            angles = sites[start : start + 2000] @ frequency + phase
            field[start : start + 2000] += np.cos(angles.astype(np.float32)).sum(axis=1)
    return np.sqrt(2 * sigma2 / waves) * field


def clustered_sites(n, rng, share):
    """Uniform on the unit square but for a `share` in one town; and which those are."""
    in_town = np.arange(n) < share * n
    town = 0.5 + 0.03 * rng.standard_normal((n, 2))
    return np.where(in_town[:, None], town, rng.random((n, 2))), in_town


def simulated(n, seed=0):
    """Uniform sites, 20 trials, logit p = -1 + 0.5 x + S, sigma2 = 1, phi = 0.1."""
    rng = np.random.default_rng(seed)
    sites, x = rng.random((n, 2)), rng.standard_normal(n)
    eta = -1 + 0.5 * x + exponential_field(sites, 1.0, 0.1, rng)
    npos = rng.binomial(20, special.expit(eta))
    return pd.DataFrame(
        {
            "east": sites[:, 0],
            "north": sites[:, 1],
            "x": x,
            "npos": npos,
            "nneg": 20 - npos,
        }
    )


def sparse_counts(n, seed=0):
    """Uniform sites, log mu = -4 + 0.5 x + S + nugget; sigma2 = 0.5, phi = 0.1, tau2 = 5."""
    rng = np.random.default_rng(seed)
    sites, x = rng.random((n, 2)), rng.standard_normal(n)
    eta = -4 + 0.5 * x + exponential_field(sites, 0.5, 0.1, rng)
    count = rng.poisson(np.exp(eta + np.sqrt(5) * rng.standard_normal(n)))
    return pd.DataFrame(sites, columns=["east", "north"]).assign(x=x, count=count)


def timed(work):
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def peak_megabytes(children=False):
    peak = resource.getrusage(
        resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF
    ).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def machine():
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def _findings(part, seed):
    warnings.simplefilter("ignore")
    return dict(part(seed))


def report_shares(parts):
    """Each part takes a seed and yields names with outcomes; print their means."""
    parts, parser = {part.__name__: part for part in parts}, argparse.ArgumentParser()
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    asked = parser.parse_args()
    for name in asked.parts:
        jobs = (
            joblib.delayed(_findings)(parts[name], seed)
            for seed in range(asked.surveys)
        )
        shares = 100 * pd.DataFrame(joblib.Parallel(-1)(jobs)).astype(float).mean()
        print(
            f"{name}, % of {asked.surveys}",
            shares.round(1).to_string(),
            sep="\n",
            flush=True,
        )


def children(sites=800, each=4, seed=0):
    """0/1 rows at clustered sites: a curve in age, sigma2 = 1, phi = 0.1, tau2 = 0.5."""
    rng = np.random.default_rng(seed)
    where = clustered_sites(sites, rng, 0.3)[0]
    effect = exponential_field(where, 1.0, 0.1, rng) + rng.normal(0, 0.5**0.5, sites)
    data = pd.DataFrame(where.repeat(each, axis=0), columns=["east", "north"])
    data["age"] = rng.uniform(0, 15, len(data))
    eta = -1.5 + 1.5 * np.sin(data.age / 5) + effect.repeat(each)
    return data.assign(y=rng.binomial(1, special.expit(eta)))
