"""The limits on memory, and workers."""

import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import quick, survey
from pandas.testing import assert_frame_equal

import statsmodels_glgm as smg
from statsmodels_glgm._util import memory, parallel

UNDER_ULIMIT = """
import resource, psutil, numpy as np, statsmodels_glgm as smg
rng = np.random.default_rng(0)
y, xy = rng.normal(size=4000), rng.random((4000, 2))
limit = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
smg.GLGM(y, np.ones(4000), coords=xy, approx="exact")
"""


@pytest.mark.parametrize(
    ("membership", "folder", "name", "unlimited"),
    [
        ("0::/slurm/job_7/step_0", "", "memory.max", "max"),
        (
            "5:cpu:/\n4:memory:/slurm/job_7/step_0",
            "memory",
            "memory.limit_in_bytes",
            2**63,
        ),
    ],
)
def test_the_limit_of_a_job_above_this_process(
    tmp_path, membership, folder, name, unlimited
):
    job = tmp_path / "sys/fs/cgroup" / folder / "slurm/job_7"
    for made in (job / "step_0", tmp_path / "proc/self"):
        made.mkdir(parents=True)
    assert memory.group_limit(tmp_path) == np.inf
    (tmp_path / "proc/self/cgroup").write_text(membership + "\n")
    for group, limit in (
        (job / "step_0", unlimited),
        (job, 2**31),
        (job.parent, 2**35),
    ):
        (group / name).write_text(f"{limit}\n")
    assert memory.group_limit(tmp_path) == 2**31


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
@pytest.mark.long
def test_ulimit():
    run = subprocess.run(
        [sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True
    )
    assert "ulimit leaves this process 1.0 GB. Use approx='vecchia'" in run.stderr


@pytest.mark.long
def test_workers_share_the_memory(monkeypatch):
    results = quick(survey("gaussian"), "gaussian")
    monkeypatch.setattr(memory, "total_memory", lambda: 2**20)
    results.cross_validate(4)
    with (
        joblib.parallel_config("threading"),
        pytest.raises(MemoryError, match="Reduce n_jobs"),
    ):
        results.cross_validate(4, n_jobs=4)


def test_joblibs_own_setting_is_the_default():
    def threads(n_jobs):
        return set(
            parallel.run_all(lambda _: threading.get_ident(), range(4), n_jobs, "")
        )

    with joblib.parallel_config("threading", n_jobs=2):
        assert threading.get_ident() not in threads(None)
        assert threads(1) == {threading.get_ident()}


@pytest.mark.long
def test_workers_need_not_know_the_functions_in_a_mixed_models_formula():
    square = lambda x: x**2  # noqa: E731, F841
    data = survey("gaussian", n=15, repeats=5).assign(g=lambda d: d.index // 5)
    stock = smf.mixedlm("y ~ x + square(x)", data, groups="g").fit()
    serial, shared = smg.extend(stock), smg.extend(stock)
    assert_frame_equal(shared.partial_r2_table(n_jobs=2), serial.partial_r2_table())


SURVEY = survey("poisson", n=30)
HUGE = 10**13
SIZES = {
    "simulate": lambda r: r.simulate(HUGE),
    "a new survey": lambda r: smg.simulate(HUGE, phi=0.1),
    "sample": lambda r: r.get_prediction().sample(HUGE),
    "sample_field": lambda r: r.sample_field(HUGE),
    "aggregate": lambda r: r.get_prediction().aggregate(size=HUGE),
    "change": lambda r: r.get_prediction().change("a", "b", time="kind", size=HUGE),
    "bootstrap_r2": lambda r: r.bootstrap_r2(HUGE),
    "compare": lambda r: smg.compare(r, r, bootstrap=HUGE),
    "simulations": lambda r: smg.variogram(r, simulations=HUGE),
    "variogram's bins": lambda r: smg.variogram(r, bins=HUGE),
    "directions": lambda r: smg.variogram(r, directions=HUGE),
    "folds": lambda r: r.cross_validate(HUGE),
    "plot_pit": lambda r: r.cross_validate(2).plot_pit(HUGE),
    "make_grid": lambda r: smg.make_grid(SURVEY, 1 / HUGE, coords=["east", "north"]),
    "k": lambda r: smf.glgm("y ~ s(x, k=10**6)", {"y": (x := np.arange(1e6)), "x": x}),
}


@pytest.mark.parametrize("name", SIZES)
def test_a_size_past_its_limit_is_refused_with_a_remedy(name):
    results = quick(SURVEY, "poisson", fixed={"sigma2": 1.0, "phi": 0.15})
    with pytest.raises(
        ValueError, match=r"Reduce \w+|Use at most|Use fewer|the limit is"
    ):
        SIZES[name](results)


def is_allowed(share):
    try:
        memory.require_memory(share * memory.total_memory(), "It", "")
    except MemoryError as error:
        return str(error)
    return True


@pytest.mark.parametrize(
    ("limit", "reason"), [("1GB", "this Dask worker has 0.9 GB"), (0, "for 2 tasks")]
)
def test_the_workers_of_a_local_cluster_share_the_machine(limit, reason):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "memory_limit": limit}
    with (
        distributed.Client(n_workers=2, threads_per_worker=1, **options),
        joblib.parallel_config("dask"),
    ):
        small, large = parallel.run_all(is_allowed, [1e-3, 0.7], 2, "asking")
        assert is_allowed(0.7) is True
    assert small is True and reason in large
