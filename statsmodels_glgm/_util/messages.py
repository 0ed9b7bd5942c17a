"""Warnings, and the wording of messages."""

from __future__ import annotations

import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any

# A warning points at the innermost frame that is outside these packages.
_PACKAGES = ("statsmodels_glgm", "statsmodels", "functools", "contextlib")
_ALREADY_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)


_EVERY_MESSAGE = re.compile("").match
_NO_MESSAGE = re.compile("(?!)").match


class _MutedMessages(threading.local):
    """A stand-in for a warning filter's regex, which matches only within `quietly`.

    It is thread-local, so the filter has no effect on other threads.
    """

    match: Any = _NO_MESSAGE


_MUTED = _MutedMessages()


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the warnings of this thread, and of no other.

    ``warnings.catch_warnings`` saves and restores the filters of the whole process. Two
    threads that overlap in it can leave every warning ignored for good. This adds one
    filter that other threads never match, and removes that one alone.
    """
    filters: Any = warnings.filters
    entry = ("ignore", _MUTED, Warning, None, 0)
    before = _MUTED.match
    try:
        _MUTED.match = _EVERY_MESSAGE
        filters.insert(0, entry)
        yield
    finally:
        _MUTED.match = before
        with suppress(ValueError):  # another thread has reset the filters
            filters.remove(entry)


@contextmanager
def each_message_once() -> Iterator[None]:
    """Give no warning of this package's twice within the block.

    The two parts of a hurdle, for example, would each warn about the same new rows.
    """
    token = _ALREADY_SAID.set(set())
    try:
        yield
    finally:
        _ALREADY_SAID.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's own line however deep the call is."""
    if _MUTED.match(message):
        return
    if (said := _ALREADY_SAID.get()) is not None:
        if message in said:
            return
        said.add(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, such as "1 island" or "3 islands"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
