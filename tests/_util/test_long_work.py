"""Progress, interruption, threads and workers."""

import itertools
import os
import platform
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import tqdm
from helpers import ROOT, XY, F, long, model_of, survey
from kinds import KINDS, SMALL_SURVEY
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import statsmodels_glgm as smg
from statsmodels_glgm._util import bar, messages, progress
from statsmodels_glgm._util.parallel import run_all
from statsmodels_glgm._util.threads import in_two_threads
from statsmodels_glgm._util.tuning import Tuning
from statsmodels_glgm.families.averaging import Averaging
from statsmodels_glgm.inference.posterior import latent_effects
from statsmodels_glgm.inference.problem import Problem

DATA, NEW = survey(n=60), survey(n=300, seed=1)
HELD = {"sigma2": 1.0, "phi": 0.15}


def threaded(model):
    """The model, with its draws in small batches and two threads."""
    return model._with_tuning(Tuning(two_threads_from=0, numbers_per_batch=4000))


def blas_threads():
    return [
        pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
    ]


@pytest.mark.skipif(
    sys.platform != "linux", reason="macOS has a BLAS without threads to set"
)
def test_threadpoolctl_finds_the_blas():
    """Without it, every test of BLAS's threads here would pass on an empty list."""
    with threadpool_limits(1):
        assert set(blas_threads()) == {1}


def everything(model):
    results = model.fit()
    results.summary()
    return [
        *results.params,
        results.llf,
        *results.get_prediction(NEW)
        .aggregate(size=300, param_uncertainty=False)
        .iloc[0],
    ]


@pytest.mark.long
def test_an_interrupt_anywhere_leaves_nothing_behind(monkeypatch):
    stages, stop = [], [None]

    def update(display, n=1):
        stages.append(display.desc)
        if len(stages) == stop[0]:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "_someone_is_watching", lambda: True)
    monkeypatch.setattr(tqdm.std.tqdm, "update", update)
    monkeypatch.setattr(tqdm.std.tqdm, "monitor_interval", 0)
    monkeypatch.setattr(bar, "_REDRAW_AFTER", 1e4)
    with threadpool_limits(2):
        expected, before = (
            everything(threaded(model_of(DATA))),
            (threading.active_count(), blas_threads()),
        )
        assert {"finding the mode", "sampling", "drawing"} <= set(stages)
        model = threaded(model_of(DATA))
        for stop[0] in (3, stages.index("sampling") + 20, len(stages) - 100):
            stages.clear()
            # A shell keeps the traceback, and with it every frame.
            with pytest.raises(KeyboardInterrupt) as kept:
                everything(model)
            assert (threading.active_count(), blas_threads()) == before, kept
            assert not tqdm.std.tqdm._instances
        stop[0] = None
        assert everything(model) == expected


def test_the_bar_of_draws_knows_their_number(capsys, shown):
    model_of(DATA).fit().get_prediction(NEW, progress=True).sample(40)
    assert "drawing: 00:00 so far" in capsys.readouterr().err
    assert shown[-1] == ("drawing", pytest.approx(1))


@pytest.fixture
def shown(monkeypatch):
    """The stage and the share that is done, at each redrawing of a bar."""
    seen, update = [], tqdm.std.tqdm.update

    def recording(display, n=1):
        update(display, n)
        seen.append((display.desc, display.n))

    monkeypatch.setattr(tqdm.std.tqdm, "update", recording)
    return seen


@pytest.mark.parametrize("method", ["mcml", "laplace"])
@pytest.mark.parametrize("approx", ["exact", "vecchia"])
@pytest.mark.quick_cases("vecchia-mcml")
def test_the_bar_of_a_fit_moves_on_through_all_of_its_stages(method, approx, shown):
    model_of(DATA, approx=approx).fit(method=method, progress=True)
    stages, shares = zip(*shown, strict=True)
    assert np.diff(shares).min() >= 0 and shares[0] < 0.1 and 0.6 < shares[-1] < 1
    assert np.diff(shares).max() < 0.35
    assert ("sampling" in stages) == (method == "mcml")
    assert ("checking the neighbors" in stages) == (approx == "vecchia")


def test_the_bar_of_a_fit_estimates_the_time_left(monkeypatch):
    """The layouts are recorded, since tqdm skips those that come in quick succession."""
    layouts = []
    monkeypatch.setattr(
        tqdm.std.tqdm, "update", lambda display, n: layouts.append(display.bar_format)
    )
    model_of(DATA).fit(progress=True)
    assert "left" not in layouts[0]
    assert any(re.search(r"%.*about \d\d:\d\d left", layout) for layout in layouts)


def test_the_bar_of_many_refits_counts_them_and_not_their_steps(shown):
    model_of(DATA, fixed=HELD).fit(method="laplace").cross_validate(4, progress=True)
    assert np.unique(np.round([share for _, share in shown], 9)).tolist() == [
        *(0, 0.25, 0.5, 0.75, 1)
    ]
    assert any(stage.endswith(", Laplace") for stage, _ in shown)


@pytest.fixture
def clock(monkeypatch):
    """The time that a bar sees, which a test sets."""
    time = SimpleNamespace(now=0.0)
    monkeypatch.setattr(bar, "monotonic", lambda: time.now)
    return time


def test_a_slow_first_step_is_not_taken_for_the_rate_of_the_work(clock, capsys):
    with bar.shown_bar("drawing", 0) as shown:
        shown.restart(is_counted=True)
        clock.now = 600.0
        shown.move(0.01, "drawing")
        assert shown.seconds_left() is None
        clock.now = 602.0
        shown.move(0.03, "drawing")
        assert shown.seconds_left() == pytest.approx(97)
        shown._display.refresh()
    assert re.search(r"drawing:   3%.*about 01:37 left", capsys.readouterr().err)


@pytest.mark.parametrize(("share", "left"), [(0.05, None), (0.25, 30), (0.99, None)])
def test_a_search_has_no_time_left_at_its_start_or_if_it_overruns(share, left, clock):
    with bar.shown_bar("searching", 1e4) as shown:
        clock.now = 10.0
        shown.move(share, "searching")
        assert shown.seconds_left() == left


def test_the_clock_runs_during_a_long_step(monkeypatch):
    redrawn = threading.Event()
    monkeypatch.setattr(bar, "_REDRAW_AFTER", 0.01)
    monkeypatch.setattr(bar.Bar, "redraw", lambda self: redrawn.set())
    with progress.progress_bar(True):
        assert redrawn.wait(60)


def test_a_summary_has_one_bar_which_its_parts_fill_in_turn(shown, monkeypatch):
    results = model_of(DATA).fit()
    monkeypatch.setattr(progress, "_someone_is_watching", lambda: True)
    results.summary()
    for part in ("log-likelihood", "refitting"):
        assert max(share for stage, share in shown if stage.startswith(part)) > 0.3
    assert shown[-1] == ("summary", 0)


def test_a_passing_stage_gives_way_to_the_one_before(shown):
    with progress.progress_bar(True) as tick:
        tick("sampling")
        with progress.temporary_stage():
            progress.note_progress("compiling")
    assert [stage for stage, _ in shown] == ["sampling", "compiling", "sampling"]


DURING_AN_IMPORT = """
import os, signal, sys, numpy as np
from statsmodels_glgm._util.exponentials import exp, large_work
from statsmodels_glgm._util.extras import optional

class Interrupter:
    def find_spec(self, name, path, target):
        if name in ("numba.np.ufunc", "matplotlib.colors"):
            os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
with large_work():
    for work in (lambda: exp(np.zeros(1)), lambda: optional("matplotlib", "plot")):
        try:
            work()
        except KeyboardInterrupt:
            print("stopped")
    print(exp(np.ones(1)).round(3), sys.modules["matplotlib"].colors.to_hex("r"))
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_does_not_leave_a_package_half_imported():
    said = subprocess.check_output([sys.executable, "-c", DURING_AN_IMPORT], text=True)
    assert said == "stopped\nstopped\n[2.718] #ff0000\n"


FIRST_CALL = """
import os, signal, sys, numpy as np
from statsmodels_glgm._util import compiled, progress
from statsmodels_glgm._util.exponentials import exp, large_work

def note(stage):
    print(stage)
    if "interrupt" in sys.argv:
        os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
compiled.note_progress = note
with large_work():
    try:
        exp(np.zeros(1))
    except KeyboardInterrupt:
        print("stopped")
    print(exp(np.ones(1)).round(3))
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_compiling_is_announced_once_and_does_not_swallow_ctrl_c(tmp_path):
    fresh = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", FIRST_CALL]
    first = subprocess.check_output([*command, "interrupt"], env=fresh, text=True)
    assert first.startswith("compiling") and first.endswith("stopped\n[2.718]\n")
    assert subprocess.check_output(command, env=fresh, text=True) == "[2.718]\n"


def test_threads_do_not_change_the_draws(monkeypatch):
    prediction = threaded(model_of(DATA)).fit().get_prediction(NEW)
    with threadpool_limits(1):  # BLAS's own rounding depends on its threads
        draws = prediction.sample(200)
        monkeypatch.setattr(latent_effects, "in_two_threads", map)
        assert_array_equal(prediction.sample(200), draws)
    assert len(np.unique(draws[:, 0])) == 200


@pytest.mark.parametrize(
    "name",
    [
        "vecchia",
        *map(long, ["crossed groups", "areal in time", "joint vecchia", "joint areal"]),
    ],
)
@SMALL_SURVEY
def test_threads_do_not_change_a_monte_carlo_fit(name, monkeypatch):
    """Agreement with ourselves: the same draws, in one thread and in two."""
    kind = replace(KINDS[name], fit={"method": "mcml"})
    one = kind.fitted(kind.data())
    assert "two threads" not in one.fit_history["route"]["shortcuts"]
    llf = one.llf
    monkeypatch.setattr(Problem, "uses_two_threads", True)
    two = kind.fitted(kind.data())
    assert_allclose(two.params, one.params, rtol=1e-6)
    assert_allclose(two.bse, one.bse, rtol=1e-6)
    assert two.llf == pytest.approx(llf, abs=1e-6)


def test_a_thread_keeps_the_callers_handling_of_overflow():
    with np.errstate(over="ignore"):
        assert list(in_two_threads(np.exp, [1e3] * 4)) == [np.inf] * 4


def test_interleaved_streams_give_blas_its_threads_back():
    with threadpool_limits(2):
        before, streams = (
            blas_threads(),
            [in_two_threads(abs, range(n)) for n in (5, 7)],
        )
        assert [next(each) for _ in range(3) for each in streams] == [0, 0, 1, 1, 2, 2]
        assert [list(each) for each in streams] == [[3, 4], [3, 4, 5, 6]]
        assert blas_threads() == before


@pytest.mark.long
def test_a_worker_unpickles_its_work_once():
    pytest.importorskip("joblib")
    seen = []

    def work(item):
        seen.append(item)
        return os.getpid(), len(seen)

    found = run_all(work, range(12), 2, "counting")
    assert not seen and len(set(found)) == 12


FAULTS = """
import resource, numpy as np
from statsmodels_glgm._util.memory import keeping_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

first = faults()
with keeping_freed_memory():
    second = faults()
print(first, second, faults())
"""


@pytest.mark.long
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="a rule of glibc's")
def test_a_dask_worker_reuses_freed_memory_for_our_task_alone():
    as_dask = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    said = subprocess.check_output([sys.executable, "-c", FAULTS], env=as_dask)
    before, during, after = map(int, said.split())
    assert 10 * during < min(before, after)


def test_an_interrupted_hurdle_gives_blas_its_threads_back(monkeypatch):
    """One part's stream of draws is suspended while the other is interrupted."""
    data = survey("poisson", n=60)
    model = smg.hurdle("y ~ x", data, coords=XY, family=F.Poisson(), fixed=HELD)
    model.presence, model.positive = map(threaded, (model.presence, model.positive))
    prediction = model.fit(method="laplace").get_prediction(NEW)
    calls, mean_of_rows = itertools.count(), Averaging.mean_of_rows

    def interrupted(*args):
        if next(calls) == 8:
            raise KeyboardInterrupt
        return mean_of_rows(*args)

    monkeypatch.setattr(Averaging, "mean_of_rows", interrupted)
    with threadpool_limits(2):
        before = threading.active_count(), blas_threads()
        with pytest.raises(KeyboardInterrupt) as kept:
            prediction.sample(500)
        assert (threading.active_count(), blas_threads()) == before, kept


def test_threads_that_hide_warnings_hide_only_their_own():
    """The first enters first and leaves first, which is what breaks catch_warnings."""
    first_in, second_in, first_out, checked = (threading.Event() for _ in range(4))

    def first():
        with messages.quietly():
            first_in.set()
            second_in.wait()
            warnings.warn("hidden", stacklevel=1)
        first_out.set()

    def second():
        first_in.wait()
        with messages.quietly():
            second_in.set()
            checked.wait()
            messages.warn("hidden", UserWarning)

    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        running = [pool.submit(first), pool.submit(second)]
        first_out.wait(10)
        try:
            with pytest.raises(UserWarning):  # the tests make errors of warnings
                warnings.warn("shown", stacklevel=1)
        finally:
            checked.set()
    assert [each.result() for each in running] == [None, None]
    assert warnings.filters == before


def test_the_package_never_replaces_the_filters_of_the_process():
    sources = (
        path.read_text("utf-8") for path in (ROOT / "statsmodels_glgm").rglob("*.py")
    )
    assert not any(
        re.search(r"(catch_warnings|simplefilter)\(", text) for text in sources
    )


WITH_A_FULL_DISK = """
import resource
from statsmodels_glgm._util.exponentials import large_work, safe_exp
import numpy as np
resource.setrlimit(resource.RLIMIT_FSIZE, (100, resource.RLIM_INFINITY))
with large_work(True):
    print(safe_exp(np.ones(10**5)).mean())
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_compiled_loops_run_where_no_cache_can_be_written(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = subprocess.check_output(
        [sys.executable, "-c", WITH_A_FULL_DISK], env=environment
    )
    assert float(said) == pytest.approx(np.e)
    assert list(tmp_path.iterdir())  # Numba did try
