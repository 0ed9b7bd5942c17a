"""Folds and map chunks on a local Dask cluster of processes, each with one BLAS thread.

Usage: python benchmarks/cluster.py, after pip install "dask[distributed]"

The fit's kernel counts how often it is unpickled in each worker; a worker's log of
transfers shows how often the fit was sent.
"""

import os
import warnings

import joblib
import numpy as np
import statsmodels.api as sm
from common import machine, simulated, timed
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import statsmodels_glgm as smg


def unpickled():
    os.environ["UNPICKLED"] = str(int(os.environ.get("UNPICKLED", "0")) + 1)
    return Counted()


class Counted(smg.Covariance):
    def correlation(self, r):
        return np.exp(-r)

    def __reduce__(self):
        return unpickled, ()


def receipts(dask_worker):
    """Since the last call: the fits unpickled, and the arrays fetched from other workers."""
    keys = [key for entry in dask_worker.transfer_incoming_log for key in entry["keys"]]
    dask_worker.transfer_incoming_log.clear()
    return int(os.environ.pop("UNPICKLED", "0")), sum(
        "ndarray" in str(key) for key in keys
    )


def main():
    warnings.simplefilter("ignore")
    print(machine())
    options = {
        "coords": ["east", "north"],
        "family": sm.families.Binomial(),
        "covariance": Counted(),
    }
    results = smg.glgm("npos + nneg ~ x", simulated(800), **options).fit()
    grid = simulated(800).sample(1_000_000, replace=True, random_state=0)
    grid[["east", "north"]] = np.random.default_rng(0).random((len(grid), 2))
    jobs = {
        "30 folds": lambda n: results.cross_validate(30, n_jobs=n).scores.to_numpy(),
        "1,000,000 cells": lambda n: results.predict(grid, n_jobs=n).to_numpy(),
    }
    alone = {name: timed(lambda job=job: job(1)) for name, job in jobs.items()}
    with threadpool_limits(1):  # what one worker has
        one_core = {
            name: timed(lambda job=job: job(1))[1] for name, job in jobs.items()
        }
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        client.run(lambda: smg.__version__)
        client.run(receipts)  # to start the counts at zero
        for name, job in jobs.items():
            (values, seconds), (before, one) = (
                timed(lambda job=job: job(-1)),
                alone[name],
            )
            print(
                f"{name}: {seconds:.1f} s, {one_core[name] / seconds:.2f} times as fast as "
                f"one core, {one / seconds:.2f} times as one process on all cores; "
                f"largest change {np.abs(values - before).max():.0e}; "
                f"(unpickled, fetched) by worker {list(client.run(receipts).values())}",
                flush=True,
            )


if __name__ == "__main__":
    main()
