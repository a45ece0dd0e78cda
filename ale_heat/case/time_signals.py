"""Checks that a case's data, after its own time interval, stays within the range that training saw."""

import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from ale_heat.case.case import Case
from ale_heat.expressions.formula import Formula

# A signal may exceed its trained range by this share of it, since the solution depends smoothly on it.
_MARGIN = 0.25
_POINTS = 1024
# Beyond this many of the case's intervals, only one interval is checked in each doubling of the time.
_INTERVALS_IN_FULL = 1000


def _signals(formula: Formula, scalars: frozenset[str]) -> Iterator[tuple[Formula, bool]]:
    """The largest subexpressions that depend on time alone, and whether each is only a factor of the whole formula."""
    names = formula.names_by_part
    pending = {(len(names) - 1, True)}
    for at in reversed(range(len(names))):
        for is_factor in (each for each in (False, True) if (at, each) in pending and "t" in names[at]):
            item = formula.code[at]
            if names[at] <= scalars:
                yield formula.part(at), is_factor
            elif isinstance(item, tuple):
                pending |= {(each, is_factor and item[0] == "multiply") for each in item[1]}


def _formulas_by_quantity(case: Case) -> Iterator[list[Formula]]:
    """The formulas that training learns together, as one quantity."""
    yield [boundary.value for boundary in case.boundaries if boundary.value]
    for operator in (*case.equation.values(), *case.enclosure_operators.values()):
        yield [each for term in operator.terms for each in term.coefficients if each.code != (0.0,)]
    yield from ([item.formula] for item in case.nodal.values())


@functools.lru_cache(maxsize=1)
def _signals_of(case: Case, scalars: frozenset[str]) -> list[tuple[Formula, bool]]:
    meanings = case.signal_formulas
    found = [
        (signal, is_factor and len(formulas) == 1)
        for formulas in _formulas_by_quantity(case)
        for formula in formulas
        for signal, is_factor in _signals(formula.written_out(meanings), scalars)
    ]
    for motion in (motion for axis in case.axis_motions for motion in axis):
        found += [(signal, False) for signal, _ in _signals(motion.value.written_out(meanings), scalars)]
    return found


def follows_time(case: Case) -> bool:
    """Whether the case's data or motion depends on t other than through its inputs."""
    return bool(_signals_of(case, frozenset({"t", *case.values(None)})))


class TimeSignals:
    """A signal that is a factor of a whole quantity may take any value, unless it was always zero in training."""

    def __init__(self, case: Case, values: Mapping[str, float]) -> None:
        found, (start, end) = _signals_of(case, frozenset({"t", *values})), case.interval(values)
        self._signals, self._values, self._length = [signal for signal, _ in found], values, end - start
        self.exist, self._end = bool(found), end
        seen = self._at(np.linspace(start, end, _POINTS))
        free = np.array([is_factor for _, is_factor in found], dtype=bool) & seen.any(axis=1)
        self._low = np.where(free, -math.inf, np.fmin.reduce(seen, axis=1))
        self._high = np.where(free, math.inf, np.fmax.reduce(seen, axis=1))

    def _at(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([signal({**self._values, "t": times}) for signal in self._signals]).reshape(-1, len(times))

    def in_range_until(self, time: float) -> float:
        """The time up to which the signals stay in range, looking one interval ahead.

        An earlier time means that one has left it.
        """
        if not self._signals:
            return math.inf
        times, margin = np.linspace(time, time + self._length, _POINTS), _MARGIN * (self._high - self._low)
        values = self._at(times).T
        strange = ((values < self._low - margin) | (values > self._high + margin)).any(axis=1)
        if not strange.any():
            return float(times[-1])
        return -math.inf if strange[0] else float(times[strange.argmax() - 1])

    def first_out_of_range(self, end: float) -> float | None:
        """The time before `end` from which a signal is out of its range, if there is one."""
        time = self._end
        while time < end:
            before, time = time, self.in_range_until(time)
            if time < before + self._length * (1 - 0.5 / _POINTS):
                return max(time, before) if time < end else None
            if time - self._end > _INTERVALS_IN_FULL * self._length and time < end - self._length:
                time = min(2 * time - self._end, end - self._length)
        return None

    def warning(self, time: float) -> str:
        return (
            f"At t = {time:g} the case's data or motion has left what it did up to t = {self._end:g}, where "
            "training ended; the result and its error estimate may be poor. Train with a later time.end."
        )
