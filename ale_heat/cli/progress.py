"""Showing progress: bars on a terminal; else a line now and then, for a job's log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ale_heat.base.progress import Advance, Display
from ale_heat.base.words import duration

_LOG_SECONDS = 4.0


class _Label:
    """With the time that is left, which counts down. Once that has run out, it is no longer known."""

    def __init__(self, words: str, seconds_left: float | None) -> None:
        self._words, self._end = words, time.monotonic() + (seconds_left or 0.0)

    def __str__(self) -> str:
        left = self._end - time.monotonic()
        return f"{self._words}, about {duration(float(f'{left:.1g}'))} left" if left >= 1 else self._words


class _Bars:
    """One for each loop that is under way."""

    def __init__(self) -> None:
        self._bars: Any = None

    @contextmanager
    def __call__(self, label: str, total: int, seconds_left: float | None = None) -> Iterator[Advance]:
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

        with ExitStack() as stack:
            if self._bars is None:
                columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
                self._bars = Progress("{task.fields[label]}", *columns, console=Console(stderr=True), transient=True)
                stack.callback(setattr, self, "_bars", None)
                stack.enter_context(self._bars)
            bars, task = self._bars, self._bars.add_task(label, total=total or None, label=_Label(label, seconds_left))
            stack.callback(bars.remove_task, task)
            yield lambda count: bars.advance(task, count)


class _Log:
    """It speaks by the clock, as one item of a loop may take minutes, and many short loops as long."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._loops, self.ended = say, list[list[Any]](), threading.Event()
        self.thread = threading.Thread(target=self._speak, daemon=True)

    @contextmanager
    def __call__(self, label: str, total: int, seconds_left: float | None = None) -> Iterator[Advance]:
        if self.thread.ident is None:
            self.thread.start()
        loop: list[Any] = [_Label(label, seconds_left), 0, total]
        self._loops.append(loop)

        def advance(count: int) -> None:
            loop[1] += count

        try:
            yield advance
        finally:
            self._loops.pop()

    def _speak(self) -> None:
        started = time.monotonic()
        # A job of hours writes a line a minute.
        while not self.ended.wait(min(max(_LOG_SECONDS, (time.monotonic() - started) / 100), 60.0)):
            loops = [f"{label}: {done} of {total}" if total else str(label) for label, done, total in list(self._loops)]
            if loops:
                self._say(f"{'; '.join(loops)} ({time.monotonic() - started:.0f} s)")


@contextmanager
def display(say: Callable[[str], None]) -> Iterator[Display]:
    if sys.stderr.isatty():
        yield _Bars()
        return
    log = _Log(say)
    try:
        yield log
    finally:
        log.ended.set()
        if log.thread.ident is not None:
            log.thread.join()
