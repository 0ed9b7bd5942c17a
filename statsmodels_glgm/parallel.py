"""Running independent pieces of work, here or through joblib."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import TypeVar

from .extras import optional
from .notices import progress_bar

Item = TypeVar("Item")
Result = TypeVar("Result")


def run_all(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    stage: str,
    progress: bool | None = None,
) -> list[Result]:
    """Apply `work` to each item. Any seed must come with the item, not the worker."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    pending: Iterable[Result] = map(work, items)
    if n_jobs not in (None, 1) and len(items) > 1:
        joblib = optional("joblib", "parallel")
        backend, _ = joblib.parallel.get_active_backend()
        streams = getattr(backend, "supports_return_generator", False)
        pool = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
        pending = pool(joblib.delayed(work)(item) for item in items)
    results = []
    with progress_bar(progress, len(items)) as tick:
        for result in pending:
            results.append(result)
            tick(stage)
    return results
