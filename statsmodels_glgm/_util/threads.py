"""Keeping two cores busy with array work that is not all matrix products."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from itertools import chain, islice
from threading import RLock
from typing import TypeVar

from .interrupts import deferring_interrupts

Item = TypeVar("Item")
Result = TypeVar("Result")


class _OneBlasThread:
    """A reference-counted limit of BLAS to one thread, whose idle threads would spin.

    The limit is lifted when its last holder leaves; holders may leave in any order.
    """

    def __init__(self) -> None:
        """Start with no holders, and so with no limit in force."""
        self._lock = RLock()
        self._holders = 0
        self._limits = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Limit BLAS to one thread within the block, and until all holders have left."""
        with deferring_interrupts():
            from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._holders:
                self._limits.enter_context(threadpool_limits(1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limits.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def in_two_threads(
    work: Callable[[Item], Result], items: Iterable[Item], alone: int = 1
) -> Iterator[Result]:
    """Yield ``work(item)`` for each item in order, computing two at a time.

    The first `alone` items run by themselves, so they may fill caches that the others need.
    """
    items = iter(items)
    yield from map(work, islice(items, alone))
    if len(ahead := list(islice(items, 2))) < 2:
        yield from map(work, ahead)
        return
    pending: deque[Future[Result]] = deque()
    with _ONE_BLAS_THREAD.held(), ThreadPoolExecutor(2) as pool:
        for item in chain(ahead, items):
            # The context has such settings as NumPy's handling of overflow.
            pending.append(pool.submit(copy_context().run, work, item))
            if len(pending) == 2:
                yield pending.popleft().result()
        yield pending.popleft().result()
