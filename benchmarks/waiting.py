"""The work that users wait for, each as a ratio to a yardstick in the same run.

Usage: python benchmarks/waiting.py [CASE ...] [--before CHECKOUT]

Each measurement has a fresh process, which first does the same work on a small scale, so
that imports and compiled loops are loaded. The default is every case but `million`.
`--before` names a checkout of release 0.2.0, the yardstick for `compiling` and `space-time`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import statsmodels.api as sm
from common import (
    children,
    dataset,
    machine,
    peak_megabytes,
    simulated,
    tanzania_survey,
    timed,
)
from scipy.linalg import blas
from scipy.spatial.distance import cdist

import statsmodels_glgm as smg

F, UTM, XY = sm.families, ["utm_x", "utm_y"], ["east", "north"]


def tanzania(**options):
    formula = "Pf + I(Ex - Pf) ~ EVI + Temperature"
    return smg.glgm(
        formula, tanzania_survey(), coords=UTM, family=F.Binomial(), **options
    )


def cells(count):
    """Those of the Tanzania grid; or more, scattered about them."""
    grid = dataset("tanzania_grid")
    if count > len(grid):
        grid = grid.sample(count, replace=True, random_state=0, ignore_index=True)
        grid[UTM] += np.random.default_rng(0).uniform(-5e3, 5e3, (count, 2))
    return grid[:count]


def survey(sites):
    return smg.glgm("npos + nneg ~ x", simulated(sites), coords=XY, family=F.Binomial())


# Each of these returns the seconds of one piece of work.


def our_map():
    tanzania().fit().get_prediction(cells(2000)).summary_frame()
    grid, fits = cells(200_000), [tanzania().fit() for _ in range(3)]
    return np.median(
        [timed(lambda r=r: r.get_prediction(grid).summary_frame())[1] for r in fits]
    )


def bare_kriging():
    sites, grid = tanzania_survey()[UTM].to_numpy(), cells(200_000)[UTM].to_numpy()
    root = np.asfortranarray(
        np.linalg.cholesky(np.exp(cdist(sites, sites) / -1e5) + np.eye(len(sites)))
    )

    def krige():
        for some in np.array_split(grid, 200):
            blas.dtrmm(
                1.0, root, np.exp(cdist(some, sites) / -1e5).T, lower=1, overwrite_b=1
            )

    krige()
    return np.median([timed(krige)[1] for _ in range(3)])


def gpboost_map():
    import gpboost

    def design(table):
        return np.column_stack([np.ones(len(table)), table[["EVI", "Temperature"]]])

    data, grid = tanzania_survey(), cells(200_000)
    model = gpboost.GPModel(
        gp_coords=data[UTM].to_numpy() / 1000,
        cov_function="exponential",
        likelihood="binomial_logit",
        weights=data.Ex.to_numpy(float),
    )
    model.fit((data.Pf / data.Ex).to_numpy(), design(data))
    where = {"gp_coords_pred": grid[UTM].to_numpy() / 1000, "X_pred": design(grid)}
    return timed(lambda: model.predict(predict_var=True, **where))[1]


def averages(count, approx="exact", districts=False):
    """Seven bands across the country, or about 280 squares."""
    tanzania(approx=approx).fit().get_prediction(cells(3100)).aggregate(size=2)
    results, grid = tanzania(approx=approx).fit(), cells(count)
    by = grid.utm_y // 6e4 * 100 + grid.utm_x // 6e4 if districts else grid.utm_y // 2e5
    return timed(lambda: results.get_prediction(grid).aggregate(by, "Population"))[1]


def large_map(count, approx="exact"):
    tanzania(approx=approx).fit().get_prediction(cells(3100)).summary_frame()
    results, grid = tanzania(approx=approx).fit(), cells(count)
    return timed(lambda: results.get_prediction(grid).summary_frame())[1]


def our_yelloweye():
    tanzania().fit(method="laplace").summary()
    formula = "catch_count ~ C(year) + np.log(depth) + I(np.log(depth) ** 2)"
    options = {
        "coords": ["X", "Y"],
        "family": F.NegativeBinomial(),
        "exposure": "hook_count",
    }
    data = dataset("yelloweye")
    return timed(lambda: smg.glgm(formula, data, **options).fit().summary())[1]


def gpboost_yelloweye():
    import gpboost
    import patsy

    data = dataset("yelloweye")
    design = patsy.dmatrix("C(year) + np.log(depth) + I(np.log(depth) ** 2)", data)

    def fit():
        model = gpboost.GPModel(
            gp_coords=data[["X", "Y"]].to_numpy(),
            cov_function="exponential",
            likelihood="negative_binomial",
        )
        offset = np.log(data.hook_count.to_numpy())
        model.fit(data.catch_count.to_numpy(), np.asarray(design), offset=offset)
        model.get_coef(std_err=True)
        model.get_cov_pars(std_err=True)

    return timed(fit)[1]


def spline_and_nugget(with_summary):
    """The default fit, or else the summary that follows it."""

    def seconds(data):
        options = {"coords": XY, "family": F.Binomial(), "nugget": True}
        results, to_fit = timed(smg.glgm("y ~ bs(age, df=4)", data, **options).fit)
        return timed(results.summary)[1] if with_summary else to_fit

    seconds(children(100))
    return np.median([seconds(children()) for _ in range(3)])


def compiling():
    """The extra time of a first fit, if Numba's cache is empty."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        first, *later = (timed(survey(4100).fit)[1] for _ in range(3))
    return first - np.mean(later)


def space_time():
    import latent_speed

    survey(4100).fit(method="laplace", maxiter=0)
    options = {"coords": XY, "family": F.Binomial(), "fields": [smg.Field(time="t")]}
    model = smg.glgm("y + fail ~ x", latent_speed.survey("time-10000"), **options)
    results, seconds = timed(model.fit)
    print(results.check().finding["Vecchia error"], file=sys.stderr)
    return seconds


def watch_the_bar():
    """Return a list that collects the time and the bar's time left, at each redrawing."""
    from statsmodels_glgm._util.bar import Bar

    moves, redraw = [], Bar.redraw

    def recording(bar):
        redraw(bar)
        moves.append((time.perf_counter(), bar.seconds_left() or np.nan))

    Bar.redraw = recording
    return moves


def report_estimates_of_time(moves, start, seconds):
    """Print the time left by the bar over the true one, at each quarter of the work."""
    times, left = np.transpose(moves)
    at = np.searchsorted(times - start, seconds * np.array([0.25, 0.5, 0.75])) - 1
    ratios = left[at] / (start + seconds - times[at])
    print("\ntime left, by the bar over the truth:", ratios.round(2), file=sys.stderr)


def large(sites, method, with_summary):
    survey(4100).fit(method="laplace", maxiter=0)
    data, moves = simulated(sites), watch_the_bar()

    def fit():
        model = smg.glgm("npos + nneg ~ x", data, coords=XY, family=F.Binomial())
        start = time.perf_counter()
        results = model.fit(method=method, progress=True)
        report_estimates_of_time(moves, start, time.perf_counter() - start)
        assert results.converged and np.isfinite(results.bse).all()
        table = results.params.to_frame("estimate").assign(std_err=results.bse)
        print(table.assign(mc_error=results.mc_error), file=sys.stderr)
        print(*results.check().finding, sep="\n", file=sys.stderr)
        return with_summary and results.summary()

    return timed(fit)[1]


def alone(work, *arguments, checkout=None):
    """Print and return the seconds of the work in a process of its own."""
    command = [
        sys.executable,
        __file__,
        "--alone",
        json.dumps([work.__name__, *arguments]),
    ]
    environment = os.environ | ({"PYTHONPATH": checkout} if checkout else {})
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=environment
    )
    seconds, megabytes = json.loads(done.stdout.splitlines()[-1])
    print(
        f"  {work.__name__}{arguments}: {seconds:.2f} s, {megabytes:,.0f} MB",
        flush=True,
    )
    return seconds


def maps(_):
    ours = alone(our_map)
    print(f"  over GPBoost: {ours / alone(gpboost_map):.3g}")
    return ours / alone(bare_kriging)


def regions(_):
    vecchia = alone(averages, 250_000, "vecchia") / alone(large_map, 250_000, "vecchia")
    print(f"  from a Vecchia fit: {vecchia:.3g}")
    to_map = alone(large_map, 250_000)
    print(f"  of districts: {alone(averages, 250_000, 'exact', True) / to_map:.3g}")
    return alone(averages, 250_000) / to_map


def neighbors(before):
    now = alone(space_time)
    return now / alone(space_time, checkout=before) if before else np.nan


CASES = {
    "map": maps,
    "regions": regions,
    "yelloweye": lambda _: alone(our_yelloweye) / alone(gpboost_yelloweye),
    "summary": lambda _: (
        alone(spline_and_nugget, True) / alone(spline_and_nugget, False)
    ),
    "compiling": lambda before: (
        alone(compiling) / (alone(compiling, checkout=before) if before else np.nan)
    ),
    "space-time": neighbors,
    "tenfold": lambda _: (
        alone(large, 80_000, "laplace", False) / alone(large, 8000, "laplace", False)
    ),
    "100000": lambda _: (
        alone(large, 100_000, "mcml", True) / alone(large, 100_000, "laplace", True)
    ),
    "million": lambda _: (
        alone(large, 1_000_000, "mcml", False) / alone(large, 100_000, "mcml", False)
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--before")
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.alone:
        warnings.simplefilter("ignore")
        name, *arguments = json.loads(asked.alone)
        print("\n" + json.dumps([globals()[name](*arguments), peak_megabytes()]))
        return
    print(machine())
    for name in asked.cases or list(CASES)[:-1]:
        print(f"{name}: ratio {CASES[name](asked.before):.3g}", flush=True)


if __name__ == "__main__":
    main()
