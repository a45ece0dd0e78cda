"""Compiled code that reads an input: from its table, or from its default formula."""

from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.case.formula import Formula
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.intervals import BOUNDED, SMOOTH, Interval, as_interval
from ale_heat.jit.lookup import passed
from ale_heat.jit.trace import (
    Operand,
    Value,
    Variable,
    greater,
    leave_if,
    lesser,
    number,
    reals,
    repeat,
    when,
    where,
)  # fmt: skip
from ale_heat.timeline.rows import recorded_scalars


class Mode(IntEnum):
    FORMULA, LINES, HELD = range(3)


class Source:
    """The directory has the input's `mode`, and its table's `times`, `values` and number of `rows`."""

    def __init__(self, case: Case, index: int, time: Operand) -> None:
        self._item, self._scalars = list(case.inputs.values())[index], recorded_scalars(case)
        self._times, self._values, self._rows = (
            reals(("times", index)),
            reals(("values", index)),
            number(("rows", index)),
        )
        self._mode = number(("mode", index))
        self.is_table = ~self._mode.equals(Mode.FORMULA)
        self.is_straight = self.is_table | (self._item.default is None or not self._item.default.timed)
        self._passed = Variable(passed(self._times, self._rows, time))

    def move_to(self, time: Value) -> None:
        """Forward, to the stretch of the table that starts by this time."""
        with repeat():
            leave_if(self._passed >= self._rows)
            leave_if(self._times[self._passed] > time)
            self._passed += 1

    def stretch(self) -> "Stretch":
        first, last = greater(self._passed - 1, 0), lesser(self._passed, self._rows - 1)
        start, level, end = self._times[first], self._values[first], self._times[last]
        sloped = (first < last) & self._mode.equals(Mode.LINES)
        slope = where(sloped, (self._values[last] - level) / (end - start), 0.0)
        return Stretch(self, start, where(self._passed < self._rows, end, float("inf")), level, slope)

    def value(self, tabulated: Operand, time: Operand, rate: bool = False) -> Value:
        """`tabulated`, unless the input follows its formula."""
        result, formula = Variable(tabulated), self._item.default_rate if rate else self._item.default
        if formula is not None:
            with when(~self.is_table):
                result.set(formula(self._scalars | {"t": time}, RECORDED))
        return result.get()

    def bounds(self, tabulated: Interval, times: Interval) -> Interval:
        parts, formula = [Variable(each) for each in tabulated], self._item.default
        if isinstance(formula, Formula):
            with when(~self.is_table):
                for part, own in zip(parts, as_interval(formula(self._scalars | {"t": times}, BOUNDED)), strict=True):
                    part.set(own)
        return Interval(*(part.get() for part in parts))


class Stretch:
    """A table between two of its rows, or beyond its ends."""

    def __init__(self, source: Source, start: Value, end: Value, level: Value, slope: Value) -> None:
        self._source, self._start, self.end, self._level, self._slope = source, start, end, level, slope

    def _tabulated(self, time: Operand) -> Value:
        return self._level + self._slope * greater(time - self._start, 0.0)

    def value(self, time: Operand) -> Value:
        return self._source.value(self._tabulated(time), time)

    def bounds(self, times: Interval) -> Interval:
        a, b = self._tabulated(times.low), self._tabulated(times.high)
        return self._source.bounds(Interval(lesser(a, b), greater(a, b), SMOOTH), times)
