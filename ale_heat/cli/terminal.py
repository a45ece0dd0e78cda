"""What a command prints, and its exit status."""

import errno
import json
import logging
import math
import os
import sys
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, TextIO

import typer

from ale_heat.base import progress, stopping
from ale_heat.base.errors import AleHeatWarning, InputError, SolveError
from ale_heat.cli.progress import display
from ale_heat.parallel import launcher

FAILED, BAD_INPUT, MISSED_TOLERANCE, INTERRUPTED = 1, 2, 3, 130
_STARTED = time.perf_counter()


def _printable(words: str) -> str:
    """Text from a file must not steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else "?" for char in words)


def _write(text: str, stream: TextIO) -> None:
    """When the reader has gone, as `head` or a terminal does, the run goes on: it may still have files to write."""
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EIO):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def note(message: str) -> None:
    if launcher.is_first():
        _write(_printable(message), sys.stderr)


class Measured(NamedTuple):
    """For a table: a value, with its estimated error if it has one."""

    value: float | None
    estimate: float | None


class Terminal:
    """Collects the JSON document, or prints tables in its place."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.document: dict[str, Any] = {}
        self.status = 0
        # What to add to the message if the command fails or is interrupted; and, without that, if it is interrupted.
        self.aftermath = self.on_interrupt = ""

    def say(self, words: str = "") -> None:
        if not self.as_json and launcher.is_first():
            _write(_printable(words), sys.stdout)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        if self.as_json or not launcher.is_first():
            return
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, show_header=any(header))
        lines = [list(row) for row in rows]
        for index, name in enumerate(header):
            is_text = all(isinstance(line[index], str) for line in lines)
            table.add_column(Text(_printable(name)), justify="left" if is_text else "right", overflow="fold")
        for line in lines:
            table.add_row(*(Text(_printable(_shown(value))) for value in line))
        console = Console(width=None if sys.stdout.isatty() else 400)
        with console.capture() as captured:
            console.print(table)
        _write(captured.get().removesuffix("\n"), sys.stdout)


def _shown(value: Any) -> str:
    if isinstance(value, Measured):
        known = value.estimate is not None and value.value is not None and not math.isnan(value.value)
        return _shown(value.value) + (f" {plus_or_minus()} {value.estimate:.2g}" if known else "")
    if isinstance(value, float):
        return f"{value:.2e}" if 0 < abs(value) < 1e-3 else f"{value:.6g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def plus_or_minus() -> str:
    return "±" if "±".encode(sys.stdout.encoding or "ascii", "ignore") else "+/-"


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def _standard_output_reserved(active: bool) -> Iterator[None]:
    """Send what libraries print, PETSc's monitors for one, to standard error."""
    kept = os.dup(1)
    if active:
        os.dup2(2, 1)
    try:
        yield
    finally:
        with suppress(OSError):
            sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(f"Note: {record.getMessage()}")


@contextmanager
def _messages_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("ale_heat"), _Notes()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", AleHeatWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)


def failure(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "Interrupted."
    if isinstance(error, InputError | SolveError):
        return BAD_INPUT if isinstance(error, InputError) else FAILED, f"Error: {error}"
    if isinstance(error, MemoryError):
        return FAILED, "Error: out of memory. Use fewer cells or steps."
    if os.environ.get("ALE_HEAT_DEBUG"):
        traceback.print_exception(error)
    return FAILED, f"Error: unexpected {type(error).__name__}: {error}. Set ALE_HEAT_DEBUG=1 to see where."


@contextmanager
def command(as_json: bool, shared: bool = True) -> Iterator[Terminal]:
    """Runs a command's body: warnings and errors become one line each, and the exit status is set.

    `shared` says that copies of the command, started together, must know of each other.
    """
    terminal = Terminal(as_json)
    shown = display(note) if launcher.is_first() else nullcontext(progress.silent)
    try:
        # A rank that stopped by itself would leave the others waiting, so there a stop waits for shared work.
        held = stopping.held(launcher.world() is not None)
        with _messages_shown(), shown as own, progress.showing(own), _standard_output_reserved(as_json), held:
            if shared:
                launcher.check_launcher()
            if launcher.world() is None:
                stopping.check()
            yield terminal
    except (Exception, KeyboardInterrupt) as error:
        terminal.status, message = failure(error)
        advice = terminal.on_interrupt if terminal.status == INTERRUPTED else ""
        message = f"{message} {terminal.aftermath or advice}".strip()
        terminal.document = {"error": message.removeprefix("Error: ")}
        if launcher.world() and not isinstance(error, InputError | SolveError | KeyboardInterrupt):
            # The other ranks know nothing of it, and would wait for this one for ever.
            _write(message, sys.stderr)
            launcher.world().Abort(FAILED)
        note(message)
    if as_json and launcher.is_first():
        seconds = {**terminal.document.get("seconds", {}), "total": time.perf_counter() - _STARTED}
        _write(json.dumps(_jsonable({**terminal.document, "seconds": seconds})), sys.stdout)
    raise typer.Exit(terminal.status)
