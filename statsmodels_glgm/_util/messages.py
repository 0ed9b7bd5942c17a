"""Warnings and progress bars."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_PACKAGES = ("statsmodels_glgm", "statsmodels", "functools", "contextlib")


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's own line however deep the call is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _someone_is_watching() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or "ipykernel" in sys.modules


@contextmanager
def progress_bar(
    progress: bool | None, total: int | None = None
) -> Iterator[Callable[[str], None]]:
    """Yield a function to call, with the name of the stage, after each step.

    With ``progress=None`` the bar appears after two seconds, if anyone can see it.
    """
    if progress is False or (progress is None and not _someone_is_watching()):
        yield lambda stage: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets a text bar
        from tqdm.auto import tqdm

    with tqdm(
        total=total, delay=0 if progress else 2, leave=False, unit=" steps"
    ) as bar:

        def tick(stage: str) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update()

        yield tick
