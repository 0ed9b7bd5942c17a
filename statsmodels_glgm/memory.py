"""How much memory a computation may take."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

# Where the system will not say.
_ASSUMED = 16 * 2**30


@cache
def total_memory() -> int:
    """In bytes: that of the machine, or of the container if that is less."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=_ASSUMED)


def require_memory(size: float, work: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that needs `size` bytes."""
    if size > 0.8 * total_memory():
        raise TooLargeError(
            f"{work} needs about {size / 2**30:,.1f} GB of memory, and there are "
            f"{total_memory() / 2**30:.1f} GB. {remedy}"
        )


class TooLargeError(ValueError, MemoryError):
    """The request is valid, but cannot be held in memory."""
