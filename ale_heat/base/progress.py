"""Progress of long loops. The library is silent until a front end installs a display."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[int], None]
# A display is called with a label and a total, and optionally with the seconds that the whole job has left.
Display = Callable[..., AbstractContextManager[Advance]]


@contextmanager
def silent(label: str, total: int, seconds_left: float | None = None) -> Iterator[Advance]:
    yield lambda count: None


_display: ContextVar[Display] = ContextVar("display", default=silent)


@contextmanager
def showing(display: Display) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def track(label: str, total: int, seconds_left: float | None = None) -> AbstractContextManager[Advance]:
    return _display.get()(label, total) if seconds_left is None else _display.get()(label, total, seconds_left)
