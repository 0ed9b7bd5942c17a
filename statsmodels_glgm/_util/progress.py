"""Progress bars, with an estimate of the time that is left.

A bar shows the share of the work that is done, and extrapolates the time from that. Nobody
knows how many steps a search will take. So work is divided into nested *portions*, each of
which has its usual share of the time and its usual number of steps. A portion that needs
more steps than that moves the bar ever more slowly, and one that needs fewer ends in a jump.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from .bar import Bar, shown_bar

# A bar that nobody has asked for appears after so many seconds.
_DELAY = 2.0
# However many steps are done, this share of the usual number is taken to be left.
_LEAST_LEFT = 0.25


@dataclass
class _Portion:
    """The stretch of the `bar` from `position` to `end`, which about `steps` steps fill.

    `bar` is None if nothing is shown. A `label` comes before the name of any inner stage.
    """

    bar: Bar | None
    position: float
    end: float
    steps: float
    label: str | None = None
    #: Whether the number of steps is known exactly.
    is_counted: bool = False
    #: Whether it has no steps of its own, so that work within it may use the whole bar.
    is_idle: bool = False
    done: int = 0

    def show(self, stage: str) -> None:
        """Name the stage, and redraw the bar at this portion's position."""
        if self.bar is not None:
            name = stage if self.label in (None, stage) else f"{self.label}, {stage}"
            self.bar.move(self.position, name)

    def step(self, stage: str) -> None:
        """Move on by one step's share of the stretch that is left."""
        least = 1.0 if self.is_counted else max(_LEAST_LEFT * self.steps, 2.0)
        self.position += (self.end - self.position) / max(self.steps - self.done, least)
        self.done += 1
        self.show(stage)


_CURRENT: ContextVar[_Portion | None] = ContextVar("portion", default=None)


@contextmanager
def _within(current: _Portion) -> Iterator[None]:
    """Make `current` the portion to which work in the block reports."""
    token = _CURRENT.set(current)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def _someone_is_watching() -> bool:
    """Return True in a terminal or a notebook, where a progress bar would be seen."""
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or "ipykernel" in sys.modules


def _tick(stage: str) -> None:
    """Count one step of the current portion."""
    if current := _CURRENT.get():
        current.step(stage)


def note_progress(stage: str) -> None:
    """Show the stage and the time on any enclosing bar, without counting a step."""
    if current := _CURRENT.get():
        current.show(stage)


@contextmanager
def temporary_stage() -> Iterator[None]:
    """Show the present stage again when the block ends, if it has named another."""
    current = _CURRENT.get()
    if current is None or (bar := current.bar) is None:
        yield
        return
    stage = bar.stage
    yield
    if bar.stage != stage:
        bar.move(0.0, stage)


def without_bar() -> AbstractContextManager[None]:
    """Return a context in which work shows no automatic bar, as in a worker."""
    return _within(_Portion(None, 0.0, 1.0, 1))


@contextmanager
def portion(share: float, steps: float = 1) -> Iterator[None]:
    """Give the block this `share` of the work that is left, to fill in about `steps` steps.

    The work that is left is that of the enclosing portion. Without one, nothing happens.
    """
    if (outer := _CURRENT.get()) is None:
        yield
        return
    end = outer.position + share * (outer.end - outer.position)
    with _within(_Portion(outer.bar, outer.position, end, steps, outer.label)):
        yield
    outer.position = end


@contextmanager
def progress_bar(
    progress: bool | None,
    total: int | None = None,
    stage: str | None = None,
    steps: float = 10,
) -> Iterator[Callable[[str], None]]:
    """Yield a function to call, with the name of the stage, after each step.

    There will be exactly `total` steps, or else about `steps`. With ``progress=None`` the bar
    appears after two seconds, if anyone can see it. Within another bar's work, such a block
    then only names its stages on that bar. Within a `running_clock`, it fills that bar.
    """
    outer = _CURRENT.get()
    if progress is None and outer and outer.bar and outer.is_idle:
        with _filling(outer.bar, total, stage or outer.label, steps) as tick:
            yield tick
        outer.bar.restart()
        outer.show(outer.label or "")
    elif progress is None and outer:
        with portion(0.0):
            yield _tick
    elif progress or (progress is None and _someone_is_watching()):
        with (
            shown_bar(stage or "starting", 0 if progress else _DELAY) as bar,
            _filling(bar, total, stage, steps) as tick,
        ):
            yield tick
    else:
        with without_bar():
            yield _tick


@contextmanager
def _filling(
    bar: Bar, total: int | None, stage: str | None, steps: float
) -> Iterator[Callable[[str], None]]:
    """Give the block the whole of `bar`. The other arguments are as in `progress_bar`."""
    is_counted = total is not None
    bar.restart(is_counted)
    whole = _Portion(bar, 0.0, 1.0, total or steps, stage, is_counted)
    # If the steps are counted, those of the work within them do not move the bar.
    with _within(_Portion(bar, 0.0, 0.0, 1, stage) if is_counted else whole):
        yield whole.step if is_counted else _tick


@contextmanager
def running_clock(stage: str) -> Iterator[None]:
    """Show the time so far, for work whose parts cannot be weighed in advance.

    Each part that has a `progress_bar` shows its own share and time left in turn.
    """
    if _CURRENT.get() or not _someone_is_watching():
        yield
        return
    with (
        shown_bar(stage, _DELAY) as bar,
        _within(_Portion(bar, 0.0, 0.0, 1, stage, is_idle=True)),
    ):
        yield
