"""How far a long job is: one bar on a terminal or in a notebook, and plain lines in a log."""

import logging
import shutil
import sys
import threading
import time
from contextlib import ExitStack
from typing import Any, ClassVar, Self

from mpi4py import MPI

from fem_spin.parallel import log

_DELAY = 0.5  # seconds; a job that is over sooner shows no bar
_WORTH_SAYING = 10  # seconds left, in a line of the log
# The first steps in time are tiny, and would foretell years. So no time is given before this share.
_FORETOLD_FROM = 0.02
_KNOWN = "{desc} {percentage:3.0f}%|{bar:10}| {unit}{postfix}"
_OPEN_ENDED = "{desc} {unit}{postfix}"


def _is_watched(stream: Any) -> bool:
    """Whether a stream is a terminal, or a cell of a notebook."""
    if type(stream).__module__.startswith("ipykernel"):
        return True
    return hasattr(stream, "isatty") and not stream.closed and bool(stream.isatty())


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _new_bar(**options: Any) -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # No thread beside MPI's, and no lock between processes.

    Bar.set_lock(threading.RLock())
    # Left to itself, tqdm shows nothing on a terminal that gives its size as 0.
    columns, rows = shutil.get_terminal_size((100, 24))
    return Bar(file=sys.stderr, leave=False, ncols=columns - 1, nrows=rows, miniters=0, **options)


class Progress:
    """A context for a job of size `total`, of which `done` is behind it. None is an unknown size.

    A job inside another has no lines and no bar of its own. If the outer job's size is unknown,
    as a fit's is, its bar shows how far the inner one is. Not collective.
    """

    _running: ClassVar[list["Progress"]] = []

    def __init__(self, title: str, total: float | None = None, done: float = 0) -> None:
        self._title, self._total, self._stack = title, total, ExitStack()
        self._marks = [(time.monotonic(), done)]
        self._bar: Any = None

    def __enter__(self) -> Self:
        # The logger's own level, so that a notebook has a bar unless it asks for quiet.
        wanted = not self._running and log.level <= logging.INFO and MPI.COMM_WORLD.rank == 0
        if wanted and _is_watched(sys.stderr):
            self._bar = self._stack.enter_context(
                _new_bar(total=1, delay=_DELAY, bar_format=self._title)
            )
            for handler in (*log.handlers, *logging.root.handlers, logging.lastResort):
                if handler and _is_watched(getattr(handler, "stream", None)):
                    handler.addFilter(self._beside_bar)
                    self._stack.callback(handler.removeFilter, self._beside_bar)
        self._running.append(self)
        self._stack.callback(self._running.remove, self)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _beside_bar(self, record: logging.LogRecord) -> bool:
        """The bar stands for our lines of progress, and makes way for any other line."""
        if record.name == log.name and record.levelno < logging.WARNING:
            return False
        self._bar.clear()
        return True

    def _seconds_left(self) -> float | None:
        """At the pace of the later half of the updates, which leaves out a slow start."""
        (then, before), (now, done) = self._marks[(len(self._marks) - 1) // 2], self._marks[-1]
        if not self._total or done <= before or done < _FORETOLD_FROM * self._total:
            return None
        return max(self._total - done, 0) * (now - then) / (done - before)

    def update(
        self, done: float, note: str, *, total: float | None = None, logged: bool = True
    ) -> None:
        """`note` goes beside the bar, and into the log if `logged`. `total` is a new estimate."""
        self._total = total or self._total
        self._marks.append((time.monotonic(), done))
        left, spent = self._seconds_left(), self._marks[-1][0] - self._marks[0][0]
        timing = f"{_duration(spent)} so far" if left is None else f"{_duration(left)} left"
        outer, *inner = self._running
        if outer is self and logged:
            log.info("  %s%s", note, f" ({timing})" * ((left or 0) >= _WORTH_SAYING))
        bar = outer._bar
        if bar is None or (inner and (outer._total or inner[0] is not self)):
            return
        if outer is self:
            bar.set_postfix_str(note, refresh=False)
        bar.desc = self._title if outer is self else f"{outer._title}, {self._title}"
        bar.unit, bar.bar_format = timing, _KNOWN if self._total else _OPEN_ENDED
        bar.n = min(done / self._total, 1) if self._total else 0
        bar.last_print_n = bar.n  # or tqdm would not draw a bar that has gone back
        bar.update(0)
