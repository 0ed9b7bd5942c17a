"""Running independent pieces of work, here or through joblib."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import TypeVar

from .extras import optional
from .memory import shared_among
from .messages import progress_bar

Item = TypeVar("Item")
Result = TypeVar("Result")
_LOCAL_BACKENDS = ("LokyBackend", "MultiprocessingBackend", "ThreadingBackend")


def _in_a_share(
    work: Callable[[Item], Result], workers: int, are_threads: bool, item: Item
) -> Result:
    with shared_among(workers, are_threads):
        return work(item)


def run_all(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    stage: str,
    progress: bool | None = None,
) -> list[Result]:
    """Apply `work` to each item. Any seed must come with the item, not the worker.

    Without `n_jobs`, that of any ``joblib.parallel_config`` holds.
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
        # A cluster's workers have memory of their own.
        is_local = type(backend).__name__ in _LOCAL_BACKENDS
        workers = min(joblib.effective_n_jobs(n_jobs), len(items)) if is_local else 1
        task = partial(
            _in_a_share, work, workers, getattr(backend, "uses_threads", False)
        )
        pending = pool(joblib.delayed(task)(item) for item in items)
    results = []
    with progress_bar(progress, len(items)) as tick:
        for result in pending:
            results.append(result)
            tick(stage)
    return results
