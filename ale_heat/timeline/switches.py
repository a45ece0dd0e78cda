"""Compiled code for a case's switches. A part of a step ends at the moment when one of them changes.

`judge` follows each try. If a condition has come true within the part, it asks for a try that ends where that
happened, by the secant through the two latest tries. It does so until the part ends there.
"""

import math
from enum import IntEnum

from ale_heat.base import limits
from ale_heat.case.case import Case
from ale_heat.case.feedback import HAS_SWITCHED
from ale_heat.expressions.formula import OUTPUT
from ale_heat.jit.dense import clear, copy, copy_exactly
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import (
    Operand,
    Value,
    Variable,
    apply,
    give,
    greater,
    is_finite,
    lesser,
    routine,
    span,
    when,
    where,
)
from ale_heat.timeline.crossing import first_true
from ale_heat.timeline.parts import Verdict
from ale_heat.timeline.rows import DT, TIME, columns, loop_columns, part_column, recorded_scalars

SWITCHES, SEARCH = "switches", "switch search"
# A switching is located to _PRECISION of the step, but to no less than the rounding of its time.
_PRECISION, _ROUNDING = 1e-6, 1e-13
# After so many tries, every second one bisects.
_SECANT_TRIES = 6
# A switch chatters if it changes _MOST_QUICK times in a row within _QUICK precisions of the change before.
_QUICK, _MOST_QUICK = 100.0, 6


class _Run(IntEnum):
    """The start of the array `switches`. COUNT is that of the step's switchings."""

    HAS_SWITCHED, COUNT = range(2)


class _Switch(IntEnum):
    """For each switch, after that. The conditions' variables at the latest part follow."""

    VALUE, CHANGED_AT, QUICK = range(3)


class Search(IntEnum):
    """The array `switch search`. The next try ends no later than END, and the switching is between LOW and HIGH.

    EARLIER is the end of the try before, whose variables follow. CHATTERING is the switch at fault.
    """

    END, LOW, HIGH, EARLIER, TRIES, CHATTERING = range(6)


class Conditions:
    """Those of a case's switches. Their variables are kept as arrays, in the order of `names`."""

    def __init__(self, case: Case) -> None:
        self._case, self._switches = case, list(case.feedback.switches.values())
        names = frozenset().union(*(each.on.names | each.off.names for each in self._switches))
        self.names = sorted(names - {*case.parameters, *case.constants})

    @routine
    def read(self, variables: Value, row: Value, outputs: Value) -> None:
        known = recorded_scalars(self._case, row) | {OUTPUT + n: outputs[at] for at, n in enumerate(self._case.outputs)}
        for index, name in enumerate(self.names):
            variables[index] = known[name]

    @routine
    def first_change(self, index: Value, value: Value, now: Value, before: Value, first: Value, last: Value) -> Operand:
        """Where a switch would leave this value, on the line from `before` to `now`. The rest is as in `first_true`."""
        ends = recorded_scalars(self._case) | {name: now[at] for at, name in enumerate(self.names)}
        starts, share = {name: before[at] for at, name in enumerate(self.names)}, Variable(math.inf)
        for own, switch in enumerate(self._switches):
            for level, condition in ((0.0, switch.on), (1.0, switch.off)):
                with when(index.equals(own) & value.equals(level)):
                    share.set(
                        first_true(
                            condition, ends, {n: starts[n] for n in self.names if n in condition.names}, first, last
                        )
                    )
        return share.get()


class SwitchCode:
    def __init__(self, case: Case) -> None:
        self._case, self._switches, self._conditions = case, list(case.feedback.switches.values()), Conditions(case)
        self._names, self._read = self._conditions.names, self._conditions.read
        self._first_variable = len(_Run) + len(_Switch) * len(self._switches)
        self._size = self._first_variable + len(self._names)

    def _committed(self) -> Value:
        return persistent(SWITCHES, self._size)

    def _tried(self) -> Value:
        return working("tried switches", self._size)

    def _search(self) -> Value:
        return working(SEARCH, len(Search) + len(self._names))

    @staticmethod
    def _switch(array: Value, index: Operand) -> Value:
        return array + len(_Run) + index * len(_Switch)

    def latest_end(self) -> Value:
        return self._search()[Search.END]

    def has_switched(self) -> Value:
        return self._committed()[_Run.HAS_SWITCHED] > 0

    def forget_search(self) -> None:
        search = self._search()
        search[Search.END], search[Search.HIGH], search[Search.TRIES] = math.inf, math.inf, 0.0

    def begin(self, row: Value) -> None:
        """With the first row, which gets their initial values."""
        clear(own := self._committed(), self._size)
        for index, switch in enumerate(self._switches):
            value = where(row[DT] + switch.initial(recorded_scalars(self._case, row), RECORDED) > 0.5, 1.0, 0.0)
            self._switch(own, index)[_Switch.VALUE], self._switch(own, index)[_Switch.CHANGED_AT] = value, -math.inf
        self.fill(row)
        self.forget_search()

    def fill(self, row: Value) -> None:
        """For a try."""
        copy(self._tried(), own := self._committed(), self._size)
        row[columns(self._case)[HAS_SWITCHED]] = own[_Run.HAS_SWITCHED]
        for index in span(len(self._switches)):
            row[loop_columns(self._case).switches + index] = self._switch(own, index)[_Switch.VALUE]

    def commit(self) -> None:
        copy(self._committed(), self._tried(), self._size)
        self.forget_search()

    def _find(self, now: Value, before: Value, first: Operand, last: Operand) -> None:
        """Fills `switch shares`, with where each switch would change on the line from `before` to `now`."""
        for index in span(len(self._switches)):
            value = self._switch(self._committed(), index)[_Switch.VALUE]
            self._shares()[index] = self._conditions.first_change(index, value, now, before, first, last)

    def _shares(self) -> Value:
        return working("switch shares", len(self._switches))

    def _earliest(self) -> Value:
        share = Variable(math.inf)
        for index in span(len(self._switches)):
            share.set(lesser(self._shares()[index], share))
        return share.get()

    def start(self, row: Value, outputs: Value) -> None:
        """After the first time is solved. A switch whose condition holds then changes at once."""
        own = self._committed()
        self._read(variables := own + self._first_variable, row, outputs)
        self._find(variables, variables, 1.0, 1.0)
        for index in span(len(self._switches)):
            with when(self._shares()[index] < math.inf):
                self._switch(own, index)[_Switch.VALUE] = 1 - self._switch(own, index)[_Switch.VALUE]
                own[_Run.HAS_SWITCHED] = 1.0

    def judge(self, row: Value, outputs: Value, start: Value, step: Value) -> Operand:
        """The `Verdict` on the part from `start` that was tried, within a step of this length."""
        search, time, count = self._search(), row[TIME], len(self._names)
        now, earlier = self._tried() + self._first_variable, search + len(Search)
        precision = _PRECISION * step + _ROUNDING * apply("abs", time)
        self._read(now, row, outputs)
        with when(time < search[Search.END]):  # the tolerance wants a shorter part than the search does
            self.forget_search()
        with when(search[Search.TRIES].equals(0.0)):
            search[Search.LOW] = search[Search.EARLIER] = start
            copy_exactly(earlier, self._committed() + self._first_variable, count)
        search[Search.TRIES] += 1.0
        self._find(now, now, 1.0, 1.0)
        holds, is_open = self._earliest() < math.inf, ~is_finite(search[Search.HIGH])
        copy_exactly(holding := working("switches that hold", len(self._switches)), self._shares(), len(self._switches))
        search[Search.LOW] = low = where(holds | is_open, search[Search.LOW], time)
        high = where(holds | is_open, time, search[Search.HIGH])
        before, length = search[Search.EARLIER], time - search[Search.EARLIER]
        moment = self._earliest_moment(now, earlier, before, length, low, high)
        with when(is_open & ~holds & ~is_finite(moment)):
            give(self._accept(row, precision, holding))
        with when((apply("abs", moment - time) <= precision) | (high - low <= 2 * precision)):
            give(self._accept(row, precision, holding))
        is_slow = (search[Search.TRIES] > _SECANT_TRIES) & (
            apply("floor", search[Search.TRIES] / 2) * 2 < search[Search.TRIES]
        )
        moment = where(is_finite(moment) & ~is_slow, moment, 0.5 * (low + high))
        search[Search.END], search[Search.HIGH] = lesser(greater(moment, low + precision), high - precision), high
        search[Search.EARLIER] = time
        copy_exactly(earlier, now, count)
        return Verdict.REJECTED

    def _earliest_moment(
        self, now: Value, earlier: Value, before: Value, length: Value, low: Value, high: Value
    ) -> Value:
        """Between `low` and `high`, on the line through the two latest tries. `switch shares` gets each switch's."""
        self._find(now, earlier, (low - before) / length, (high - before) / length)
        for index in span(len(self._switches)):
            share = self._shares()[index]
            self._shares()[index] = where(is_finite(share), before + share * length, math.inf)
        return self._earliest()

    @routine
    def _accept(self, row: Value, precision: Value, holding: Value) -> Operand:
        tried, time, verdict = self._tried(), row[TIME], Variable(int(Verdict.ACCEPTED))
        tried[_Run.HAS_SWITCHED] = 0.0
        for index in span(len(self._switches)):
            with when(is_finite(holding[index]) | (self._shares()[index] <= time + precision)):
                own = self._switch(tried, index)
                own[_Switch.QUICK] = where(
                    time - own[_Switch.CHANGED_AT] < _QUICK * precision, own[_Switch.QUICK] + 1, 0.0
                )
                own[_Switch.VALUE], own[_Switch.CHANGED_AT] = 1 - own[_Switch.VALUE], time
                tried[_Run.HAS_SWITCHED], tried[_Run.COUNT] = 1.0, tried[_Run.COUNT] + 1
                with when((own[_Switch.QUICK] >= _MOST_QUICK) | (tried[_Run.COUNT] > limits.SWITCHINGS)):
                    self._search()[Search.CHATTERING] = index
                    verdict.set(Verdict.CHATTERS)
        tried[_Run.COUNT] *= row[part_column(self._case)]
        return verdict.get()
