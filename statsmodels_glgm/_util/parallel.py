"""Running independent pieces of work, in this process or through joblib."""

from __future__ import annotations

import pickle
import sys
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, TypeVar, cast
from urllib.parse import urlsplit

import numpy as np
from numpy.typing import NDArray

from .extras import optional
from .memory import keeping_freed_memory, shared_among
from .progress import progress_bar, without_bar

Item = TypeVar("Item")
Result = TypeVar("Result")
_LOCAL_BACKENDS = ("LokyBackend", "MultiprocessingBackend", "ThreadingBackend")


#: A worker's cache of the latest function that was sent to it, by that function's name.
_RECEIVED: dict[str, Any] = {}


def _unpickled_once(name: str, pickled: NDArray[np.uint8]) -> Any:
    """Return the function pickled in `pickled`, which each worker unpickles only once.

    Whatever a fit in it caches then serves all of that worker's items.
    """
    if (work := _RECEIVED.get(name)) is None:
        _RECEIVED.clear()
        work = _RECEIVED[name] = pickle.loads(pickled.tobytes())
    return work


def _run_in_worker(name: str | None, work: Any, workers: int, item: Any) -> Any:
    """Run one item in a worker, with its share of the memory and no progress bar.

    A thread gets the function itself as `work`, and None as `name`. A process gets the
    pickled function, and a unique `name` under which to cache it.
    """
    with shared_among(workers, name is None), without_bar(), keeping_freed_memory():
        return (work if name is None else _unpickled_once(name, work))(item)


def _tasks_per_machine(backend: Any) -> int:
    """Return the most tasks that a cluster runs at once on any one of its machines."""
    if not hasattr(backend, "client"):  # only Dask's says where its workers are
        return 1
    threads: Counter[str | None] = Counter()
    for address, count in backend.client.nthreads().items():
        threads[urlsplit(address).hostname] += count
    return max(threads.values(), default=1)


def run_all(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    stage: str,
    progress: bool | None = None,
) -> list[Result]:
    """Apply `work` to each item, and return the results in order.

    Any seed must come with the item, not the worker. If `n_jobs` is None, that of any
    ``joblib.parallel_config`` holds. `stage` is the label of the progress bar.
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    pending: Iterable[Result] = map(work, items)
    if n_jobs is None and "joblib" in sys.modules:
        n_jobs = sys.modules["joblib"].parallel.get_active_backend()[1]
    if n_jobs not in (None, 1) and len(items) > 1:
        joblib = optional("joblib", "parallel")
        backend, _ = joblib.parallel.get_active_backend()
        streams = getattr(backend, "supports_return_generator", False)
        pool = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
        is_local = type(backend).__name__ in _LOCAL_BACKENDS
        at_once = (
            joblib.effective_n_jobs(n_jobs) if is_local else _tasks_per_machine(backend)
        )
        workers = min(at_once, len(items))
        name = None
        sent = work
        if not (is_local and getattr(backend, "uses_threads", False)):
            # joblib sends an array to each of a cluster's workers only once.
            packed = optional("cloudpickle", "parallel").dumps(work)
            name = uuid.uuid4().hex
            sent = cast(Any, np.frombuffer(packed, dtype=np.uint8))
        pending = pool(
            joblib.delayed(_run_in_worker)(name, sent, workers, item) for item in items
        )
    results = []
    with progress_bar(progress, len(items), stage) as tick:
        for result in pending:
            results.append(result)
            tick(stage)
    return results
