"""Loops that NumPy cannot express, compiled by Numba when they are first called."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(
    function: Callable[Arguments, Result], may_reorder: bool = False
) -> Callable[Arguments, Result]:
    """Such functions cannot call one another, and do not check their indices."""

    @cache
    def machine_code() -> Any:
        import numba

        options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
        options["fastmath"] = {"reassoc", "contract"} if may_reorder else False
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # there is nowhere to write a cache
            return numba.njit(**options)(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return machine_code()(*args, **kwargs)

    return call


def vectorised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same, with sums taken in whichever order is the quickest."""
    return compiled(function, may_reorder=True)
