"""What a change does to speed: the same work with and without it, in the same run.

Usage: python benchmarks/changes.py --before CHECKOUT [WORK ...]
       python benchmarks/changes.py --without SHORTCUT [WORK ...]

`--before` compares this checkout with another, such as the last release. `--without` switches
off one of the package's shortcuts, to show whether it still earns its code. Each side has a
fresh process, which does the work once to load its compiled loops. The time is then the least
of three runs, or of two if a run takes over three seconds.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import warnings

import fit_once
import groups
import joblib
import latent_speed
import numpy as np
import statsmodels.api as sm
import waiting
from common import children, machine, timed

import statsmodels_glgm as smg

BINOMIAL = sm.families.Binomial()


def survey(case, fitter, vecchia=False):
    return fit_once.ours(fitter, *fit_once.load(case), vecchia)


def latent(case, method):
    return latent_speed.ours(case, latent_speed.survey(case), method)


def grouped(levels, method):
    data = groups.simulated(levels)
    factors = [f"g{k}" for k in range(len(levels))]
    model = {"groups": factors, "family": BINOMIAL}
    return lambda: smg.glgm("y ~ x", data, **model).fit(method=method)


def spline_and_summary():
    data = children(400)
    model = {"coords": waiting.XY, "family": BINOMIAL, "nugget": True}
    return lambda: smg.glgm("y ~ bs(age, df=4)", data, **model).fit().summary()


def fit_and_map(cells, **options):
    grid = waiting.cells(cells)
    return lambda: (
        waiting.tanzania().fit(**options).get_prediction(grid).summary_frame()
    )


def regions(cells):
    results = waiting.tanzania().fit()
    grid = waiting.cells(cells)
    region = grid.utm_y // 2e5
    return lambda: results.get_prediction(grid).aggregate(region, "Population")


def draws(cells):
    prediction = waiting.tanzania().fit().get_prediction(waiting.cells(cells))
    return lambda: prediction.sample(500)


def map_on_dask():
    from distributed import Client

    Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    results = waiting.tanzania().fit()
    grid = waiting.cells(400_000)

    def work():
        with joblib.parallel_config("dask"):
            results.predict(grid, n_jobs=-1)

    return work


# Each prepares its data, and returns the function to time.
WORK = {
    "liberia+summary": lambda: survey("liberia", "mcml+summary"),
    "loaloa-laplace": lambda: survey("loaloa", "laplace"),
    "loaloa": lambda: survey("loaloa", "mcml"),
    "1000": lambda: survey("1000", "mcml"),
    "5000-vecchia": lambda: survey("5000", "mcml", vecchia=True),
    "50000-vecchia": lambda: survey("50000", "mcml", vecchia=True),
    "one-factor": lambda: grouped([5000], "mcml"),
    "crossed-laplace": lambda: grouped([500, 500], "laplace"),
    "slopes-laplace": lambda: latent("slopes-binomial", "laplace"),
    "time-laplace": lambda: latent("time-2000", "laplace"),
    "tweedie": lambda: latent("tweedie-1000", "mcml"),
    "inflated": lambda: latent("inflated-1000", "mcml"),
    "spline+summary": spline_and_summary,
    "map": lambda: fit_and_map(200_000),
    "prior+map": lambda: fit_and_map(30_000, prior="weak"),
    "regions": lambda: regions(20_000),
    "regions-250000": lambda: regions(250_000),
    "draws-250000": lambda: draws(250_000),
    "dask": map_on_dask,
}


def without_compiled_exponentials():
    from statsmodels_glgm._util import exponentials

    exponentials._suits_loops = lambda x: False


def without_kept_memory():
    from statsmodels_glgm._util import memory
    from statsmodels_glgm.inference import problem

    memory.keep_freed_memory = problem.keep_freed_memory = lambda: None


def without_kept_memory_on_dask():
    from statsmodels_glgm._util import parallel

    parallel.keeping_freed_memory = contextlib.nullcontext


def without_two_threads():
    from statsmodels_glgm.inference.posterior import latent_effects
    from statsmodels_glgm.inference.problem import Problem

    latent_effects.in_two_threads = map
    Problem.uses_two_threads = False


def without_cumulants():
    from dataclasses import replace

    from statsmodels_glgm.inference.posterior.latent_effects import SampledPosterior

    def from_draws(self, projection, extra):
        mean = projection.mean(self._units_and_mean[1])
        return replace(self.departures(projection, extra), mean=mean)

    SampledPosterior.summarise = from_draws


# For each shortcut: what switches it off, and the work that it is meant to speed up.
SHORTCUTS = {
    "exponentials": (
        without_compiled_exponentials,
        ["one-factor", "5000-vecchia", "map"],
    ),
    "memory": (without_kept_memory, ["loaloa", "spline+summary", "one-factor"]),
    "dask-memory": (without_kept_memory_on_dask, ["dask"]),
    "threads": (without_two_threads, ["50000-vecchia", "draws-250000", "regions"]),
    "cumulants": (without_cumulants, ["map"]),
}
# Dask's workers import this file too, and so lose the same shortcut.
if name := os.environ.get("GLGM_WITHOUT"):
    SHORTCUTS[name][0]()


def seconds_here(name):
    warnings.simplefilter("ignore")
    work = WORK[name]()
    work()
    times = [timed(work)[1] for _ in range(2)]
    if min(times) < 3:
        times.append(timed(work)[1])
    return min(times)


def seconds_apart(name, **environment):
    done = subprocess.run(
        [sys.executable, __file__, "--alone", name],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=os.environ | environment,
    )
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", nargs="*", help=", ".join(WORK))
    side = parser.add_mutually_exclusive_group(required=True)
    side.add_argument("--before", metavar="CHECKOUT")
    side.add_argument("--without", choices=SHORTCUTS)
    side.add_argument("--alone", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.alone:
        print("\n" + json.dumps(seconds_here(asked.alone)))
        return
    if asked.before:
        other, names = {"PYTHONPATH": asked.before}, list(WORK)
    else:
        other, names = {"GLGM_WITHOUT": asked.without}, SHORTCUTS[asked.without][1]
    print(machine())
    print(f"{'work':18} {'other, s':>9} {'here, s':>9} {'ratio':>6}")
    ratios = []
    for name in asked.work or names:
        theirs, ours = seconds_apart(name, **other), seconds_apart(name)
        ratios.append(ours / theirs)
        print(f"{name:18} {theirs:9.3f} {ours:9.3f} {ratios[-1]:6.2f}", flush=True)
    print(f"geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()
