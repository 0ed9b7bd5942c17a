"""Loops that NumPy cannot express, compiled by Numba when they are first called."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from .interrupts import deferring_interrupts
from .progress import note_progress, progress_bar, temporary_stage

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# Numba has no folder for its cache, the disk is full, or a file in it was cut short.
_CACHE_FAILURES = (RuntimeError, OSError, EOFError, pickle.UnpicklingError)

_COMPILING = "compiling once after installing"


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    """Show on a progress bar when Numba compiles, rather than loads code from its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            note_progress(_COMPILING)

        def on_end(self, ended: Any) -> None:
            """Do nothing, as one function's compiling may end within another's."""

    listening = event.install_listener("numba:compile", Announcer())
    with progress_bar(None), temporary_stage(), listening:
        yield


def compiled(
    function: Callable[Arguments, Result],
    fastmath: Set[str] = frozenset(),
    helpers: tuple[Callable[..., Any], ...] = (),
) -> Callable[Arguments, Result]:
    """Decorate a function so that Numba compiles it at its first call.

    The compiled function does not check its indices, and of our functions it can call only
    its `helpers`. `fastmath` holds Numba's flags of that name, which relax the rules of
    rounding. The machine code is cached on disk where that is possible.
    """

    @cache
    def machine_code(on_disk: bool) -> Any:
        """Return Numba's version of the function, cached on disk if `on_disk`."""
        import numba.extending

        options: dict[str, Any] = {
            "error_model": "numpy",
            "fastmath": set(fastmath) or False,
        }
        for helper in helpers:
            numba.extending.register_jitable(**options)(helper)
        # Only Python calls the function, so it needs no interface for C.
        options.update(nogil=True, no_cfunc_wrapper=True)
        return numba.njit(cache=on_disk, **options)(function)

    has_cache = True
    is_loaded = False

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Run the compiled function; once the disk's cache fails, do without it."""
        nonlocal has_cache
        if has_cache:
            try:
                return machine_code(True)(*args, **kwargs)
            except _CACHE_FAILURES:  # these arise before the function has run
                has_cache = False
        return machine_code(False)(*args, **kwargs)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Run the function. The first call also loads or compiles it."""
        nonlocal is_loaded
        if is_loaded:
            return run(*args, **kwargs)
        with deferring_interrupts(), _announcing_compilation():
            result = run(*args, **kwargs)
        is_loaded = True
        return result

    return call


def vectorised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a function whose sums may be reordered, to allow SIMD instructions.

    It decorates the inner loops of sparse factorisations and solves, where speed matters more
    than the order of rounding.
    """
    return compiled(function, {"reassoc", "contract"})


def elementwise(
    *helpers: Callable[..., Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Return a decorator that compiles a function which calls `helpers`.

    Operations keep their written order, but a multiply and an add may be fused.
    """
    return lambda function: compiled(function, {"contract"}, helpers)
