"""Whether a case's data, at later times, still does what it did in its own interval of time."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ale_heat.case.case import Case
from ale_heat.case.formula import Formula

# A signal may leave the range that it had by this share of that range: the solution is smooth in it.
_MARGIN = 0.25
_POINTS = 1024


def _signals(formula: Formula, scalars: frozenset[str], is_shape: bool) -> Iterator[Formula]:
    """The largest parts that follow time alone, and shape a field. A mere factor does not, unless it moves the mesh."""
    names: list[frozenset[str]] = []
    for item in formula.code:
        own = (names[at] for at in item[1]) if isinstance(item, tuple) else [{item}] * isinstance(item, str)
        names.append(frozenset().union(*own))
    pending = {(len(names) - 1, is_shape)}
    for at in reversed(range(len(names))):
        for shapes in (shapes for shapes in (False, True) if (at, shapes) in pending and "t" in names[at]):
            item = formula.code[at]
            if names[at] <= scalars:
                yield from [formula.part(at)] * shapes
            elif isinstance(item, tuple):
                pending |= {(each, shapes or item[0] != "multiply") for each in item[1]}


class TimeSignals:
    def __init__(self, case: Case, values: Mapping[str, float]) -> None:
        scalars, (start, end) = frozenset({"t", *values}), case.interval(values)
        fields = [item.formula for item in case.coefficients] + [each.value for each in case.boundaries if each.value]
        signals = [signal for formula in fields for signal in _signals(formula, scalars, False)]
        for motion in (motion for axis in case.axis_motions for motion in axis):
            signals += [*_signals(motion.value, scalars, True)]
        self._signals, self._values, self._length = list(dict.fromkeys(signals)), values, end - start
        seen = self._at(np.linspace(start, end, _POINTS))
        self._low, self._high = np.fmin.reduce(seen, axis=1), np.fmax.reduce(seen, axis=1)

    def _at(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([signal({**self._values, "t": times}) for signal in self._signals]).reshape(-1, len(times))

    def familiar_until(self, time: float) -> float:
        """Looks one interval ahead. A time before this one means that a signal has left its range by now."""
        if not self._signals:
            return math.inf
        times, margin = np.linspace(time, time + self._length, _POINTS), _MARGIN * (self._high - self._low)
        values = self._at(times).T
        strange = ((values < self._low - margin) | (values > self._high + margin)).any(axis=1)
        return (
            float(times[-1])
            if not strange.any()
            else float(times[strange.argmax() - 1])
            if not strange[0]
            else -math.inf
        )
