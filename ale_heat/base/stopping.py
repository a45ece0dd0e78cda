"""Ctrl-C, SIGTERM and SIGHUP, as a KeyboardInterrupt that comes only where a run can stop cleanly."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ale_heat.base.mpi_environment import prepare_environment

# A launcher repeats the signal that its ranks got already. One that comes later than this is a user insisting.
_ECHO_SECONDS = 3.0


class _Request:
    time: float | None = None
    held = False


def handle_signals() -> None:
    """For a program's own process. A signal that its parent ignores stays ignored."""
    for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _on_signal)


def _on_signal(number: int, frame: object) -> None:
    if _Request.time is None:
        _Request.time = time.monotonic()
        if not _Request.held:
            check()
    elif time.monotonic() - _Request.time > _ECHO_SECONDS and number == signal.SIGINT:
        raise KeyboardInterrupt


def is_asked() -> bool:
    return _Request.time is not None


def check() -> None:
    """Raise if a stop was asked for. It raises again at each call, since a library may have swallowed it."""
    if is_asked():
        raise KeyboardInterrupt


@contextmanager
def held(holding: bool = True) -> Iterator[None]:
    """Within, a stop waits for the next `check`; or, with False, does not."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before, _Request.held = _Request.held, holding
    try:
        yield
    finally:
        _Request.held = before


@contextmanager
def starting_petsc() -> Iterator[None]:
    """PETSc would take SIGTERM and SIGPIPE for crashes, and end the process before anything is saved."""
    prepare_environment()
    before = os.environ.get("PETSC_OPTIONS")
    os.environ["PETSC_OPTIONS"] = f"{before or ''} -no_signal_handler"
    try:
        with held():  # an interrupted import looks like a missing package
            yield
    finally:
        if before is None:
            del os.environ["PETSC_OPTIONS"]
        else:
            os.environ["PETSC_OPTIONS"] = before
    if not _Request.held:
        check()
