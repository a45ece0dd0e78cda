"""The two exceptions that users see, and helpers for their messages."""

import difflib
import logging
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence


class InputError(ValueError):
    """The input is wrong, or the command does not cover it."""


class SolveError(RuntimeError):
    """The run failed: a tangled mesh, no convergence, a full disk."""


class AleHeatWarning(UserWarning):
    """The run went on, but its result needs a second look."""


def warn(message: str) -> None:
    """It names the line of the user's own code that led here."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("ale_heat.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AleHeatWarning, stacklevel=level)


def tell(message: str) -> None:
    """Say what was done on the user's behalf, where nothing is wrong."""
    logging.getLogger("ale_heat").info(message)


def nearest(name: str, valid: Iterable[str], cutoff: float = 0.6) -> list[str]:
    """The valid names that look most like `name`, whatever their case."""
    spellings: dict[str, list[str]] = {}
    for candidate in valid:
        spellings.setdefault(candidate.casefold(), []).append(candidate)
    close = difflib.get_close_matches(name.casefold()[:100], spellings, n=3, cutoff=cutoff)
    return [candidate for folded in close for candidate in spellings[folded]]


def unknown(kind: str, name: str, valid: Iterable[str]) -> str:
    """A sentence on an unknown name, with the nearest valid ones."""
    valid = list(valid)
    start = f"unknown {kind} {name[:100]!r}."
    if close := nearest(name, valid):
        return f"{start} Did you mean {' or '.join(map(repr, close))}?"
    if not valid:
        return f"{start} There are none."
    return f"{start} Valid: {', '.join(valid[:20])}{', ...' if len(valid) > 20 else ''}."


def describe(parameters: Mapping[str, float], time: float | None = None) -> str:
    """Where a run was, for the end of a message: ' at t = 0.5 (speed = 2)'."""
    moment = "" if time is None else f" at t = {time:.6g}"
    listed = ", ".join(f"{name} = {value:.6g}" for name, value in parameters.items())
    return f"{moment} ({listed})" if listed else moment


def left_out(failures: Sequence[Exception], count: int) -> str:
    """A warning on the samples, of so many, that the full model cannot solve."""
    tally = f"{len(failures)} of {count} samples"
    return f"The full model cannot solve {tally}, which are left out. The first: {failures[0]}"
