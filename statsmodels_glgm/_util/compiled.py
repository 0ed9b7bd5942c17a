"""Loops that NumPy cannot express, compiled by Numba when they are first called."""

from __future__ import annotations

from collections.abc import Callable, Set
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(
    function: Callable[Arguments, Result],
    liberties: Set[str] = frozenset(),
    helpers: tuple[Callable[..., Any], ...] = (),
) -> Callable[Arguments, Result]:
    """Such a function does not check its indices, and can call only its `helpers`.

    The `liberties` that it may take with rounding are Numba's ``fastmath`` flags.
    """

    @cache
    def machine_code() -> Any:
        import numba.extending

        options: dict[str, Any] = {
            "error_model": "numpy",
            "fastmath": set(liberties) or False,
        }
        for helper in helpers:
            numba.extending.register_jitable(**options)(helper)
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # there is nowhere to write a cache
            return numba.njit(nogil=True, **options)(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return machine_code()(*args, **kwargs)

    return call


def vectorised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same, with sums taken in whichever order is the quickest."""
    return compiled(function, {"reassoc", "contract"})


def elementwise(
    *helpers: Callable[..., Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """The same, in the order as written. A product and a sum may be rounded as one."""
    return lambda function: compiled(function, {"contract"}, helpers)
