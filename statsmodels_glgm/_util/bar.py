"""The display of a progress bar, with its clock and its estimate of the time left."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from .interrupts import deferring_interrupts
from .messages import quietly

# The bar is redrawn after so many seconds, even if no step has ended.
_REDRAW_AFTER = 1.0
# The rate of steps is not measured over fewer seconds than this.
_SHORTEST_MEASURE = 1.0
# Outside these shares of the work, only counted steps say anything about the time left.
_EARLY, _LATE = 0.1, 0.97


class Bar:
    """A tqdm bar that shows a `stage`, and the `share` of the work that is done."""

    def __init__(self, display: Any, stage: str) -> None:
        """Take over `display`, a tqdm bar whose total is one."""
        self._display = display
        self._lock = threading.Lock()
        self.stage = stage
        self.restart()

    def restart(self, is_counted: bool = False) -> None:
        """Start on new work. It `is_counted` if its number of steps is known exactly."""
        self.share = 0.0
        self._is_counted = is_counted
        self._start = self._latest = monotonic()
        #: The time at the end of the first step, and the share that was then done.
        self._first: tuple[float, float] | None = None

    def move(self, share: float, stage: str) -> None:
        """Show this stage, and this share unless a larger one is shown already."""
        self.stage = stage
        if share > self.share:
            self.share = share
            self._latest = monotonic()
            self._first = self._first or (self._latest, share)
        self.redraw()

    def seconds_left(self) -> float | None:
        """Return the time left as of the latest step, or None without a fair estimate.

        The first step often includes work that is done only once, such as compiling. So the
        rate is measured from its end, as soon as there are later steps to measure.
        """
        first, share, latest = self._first, self.share, self._latest
        if first is None or not (self._is_counted or _EARLY <= share <= _LATE):
            return None
        first_time, first_share = first
        if share > first_share and latest - first_time >= _SHORTEST_MEASURE:
            return (1 - share) * (latest - first_time) / (share - first_share)
        return (1 - share) * (latest - self._start) / share if share >= _EARLY else None

    def redraw(self) -> None:
        """Draw the bar, unless it is too early to show or was drawn a moment ago."""
        with self._lock:
            display = self._display
            drawn = f"{int(100 * self.share):3d}%|{{bar}}| " if self.share else ""
            layout = "{desc}: " + drawn + "{elapsed} so far"
            if (left := self.seconds_left()) is not None:
                layout += f", about {display.format_interval(left + 0.5)} left"
            display.bar_format = layout
            display.set_description_str(self.stage, refresh=False)
            display.update(self.share - display.n)


@contextmanager
def shown_bar(stage: str, delay: float) -> Iterator[Bar]:
    """Yield a bar that appears after `delay` seconds, and is removed when the block ends.

    A second thread keeps its clock running during long steps.
    """
    # A notebook without widgets gets a text bar, and would also get a warning.
    with deferring_interrupts(), quietly():
        from tqdm.auto import tqdm

    # With miniters=0, an update that adds nothing still redraws.
    options = {"miniters": 0, "leave": False, "bar_format": "{desc}: {elapsed} so far"}
    with tqdm(desc=stage, total=1.0, delay=delay, **options) as display:
        bar = Bar(display, stage)
        has_ended = threading.Event()

        def keep_time() -> None:
            """Redraw the bar at intervals, until the block ends."""
            while not has_ended.wait(_REDRAW_AFTER):
                bar.redraw()

        clock = threading.Thread(target=keep_time, daemon=True)
        try:
            clock.start()
            yield bar
        finally:
            has_ended.set()
            if clock.is_alive():
                clock.join()
