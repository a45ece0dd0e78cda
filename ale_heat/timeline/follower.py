"""Follows a case's inputs and signals through one run."""

import weakref
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.inputs import Series, Signal
from ale_heat.case.signals import switches_on
from ale_heat.expressions.formula import INPUT, Formula
from ale_heat.jit.machine import Machine
from ale_heat.jit.memory import Data, Layout, Memory
from ale_heat.timeline.clock import LINE, timeline_program
from ale_heat.timeline.program import InputKept, RowProgram, Treatment
from ale_heat.timeline.rows import STEPS_AT_ONCE, set_scalars
from ale_heat.timeline.sources import Mode

# How often a step's intervals may be halved: enough for ten thousand switches, or only to see what the steps miss.
_BISECTIONS_TO_INTEGRATE, _BISECTIONS_TO_WATCH = 1_000_000, 300
_TABLE_FIELDS = ("times", "values", "rows", "mode")
# For an input that follows its formula: a table with no row that could cut a step into intervals.
_NO_TABLE = (np.array([-1e300]), np.zeros(1), 1, Mode.FORMULA)


class InputKind(IntEnum):
    """What an input does between the steps. AT_STEPS has one row for each step; UNEVEN may switch or jump."""

    CONSTANT, AT_STEPS, SMOOTH, UNEVEN = range(4)


class FollowerPlan:
    """What all runs of a case share."""

    def __init__(self, case: Case) -> None:
        rows = RowProgram(case)
        self.machine, self.kept_size, self.first_used = (
            Machine(timeline_program(case, rows)),
            rows.kept,
            rows.first_used,
        )
        self._signals, self._inputs = case.signals, [INPUT + each for each in case.inputs]
        self._treatments: dict[tuple[InputKind, ...], Data] = {}
        self.default_kinds = tuple(_kind_of_formula(item.default) for item in case.inputs.values())
        data = {"jumps": np.zeros(len(case.inputs)), **self.treatments(self.default_kinds)}
        for index in range(len(case.inputs)):
            data |= table_data(index, *_NO_TABLE)
        self.layout = Layout(self.machine.interface, data)

    def treatments(self, input_kinds: tuple[InputKind, ...]) -> Data:
        """Each signal's `Treatment` when the inputs are of these kinds, and how many bisections that may take."""
        if input_kinds not in self._treatments:
            having = {
                kind: {name for name, own in zip(self._inputs, input_kinds, strict=True) if own == kind}
                for kind in InputKind
            }
            averaged = {
                (each.use, each.group)
                for each in self._signals
                if each.use in ("load", "mean")
                and (
                    each.formula.names & having[InputKind.UNEVEN]
                    or switches_on(each.formula) & {"t", *having[InputKind.SMOOTH]}
                )
            }

            def treatment(signal: Signal) -> Treatment:
                if (signal.use, signal.group) in averaged:
                    return Treatment.AVERAGED
                names = signal.formula.names
                if signal.use == "exact" or names & having[InputKind.AT_STEPS] or names <= having[InputKind.CONSTANT]:
                    return Treatment.AS_IT_IS
                return Treatment.WATCHED

            treatments = list(map(treatment, self._signals))
            watches = Treatment.WATCHED in treatments or having[InputKind.UNEVEN]
            self._treatments[input_kinds] = {
                "treatments": np.array(treatments, dtype=float),
                "max bisections": _BISECTIONS_TO_INTEGRATE if averaged else _BISECTIONS_TO_WATCH if watches else 0,
            }
        return self._treatments[input_kinds]


def _kind_of_formula(default: Formula | None) -> InputKind:
    if default is None or not default.timed:
        return InputKind.CONSTANT
    return InputKind.UNEVEN if "t" in switches_on(default) else InputKind.SMOOTH


def table_data(index: int, *values: object) -> Data:
    """The fields through which compiled code reads an input's table: its times, values, number of rows and `Mode`."""
    return {(field, index): value for field, value in zip(_TABLE_FIELDS, values, strict=True)}


_plans: weakref.WeakKeyDictionary[Case, FollowerPlan] = weakref.WeakKeyDictionary()


def follower_plan(case: Case) -> FollowerPlan:
    return _plans.get(case) or _plans.setdefault(case, FollowerPlan(case))


class Follower:
    """The memory of the timeline's compiled code, for one run. An input with no table follows its formula.

    An input that is `stepped` follows the values that each step is given, whatever its table is.
    """

    def __init__(self, case: Case, values: Mapping[str, float]) -> None:
        self._case, self._plan = case, follower_plan(case)
        self.memory = Memory(self._plan.machine, self._plan.layout)
        set_scalars(self.memory, case, values)
        self.kept_size, self.first_used = self._plan.kept_size, self._plan.first_used
        self.tables: list[Series | None] = [None] * len(case.inputs)
        self._table_kinds, self._held = list(self._plan.default_kinds), [item.hold for item in case.inputs.values()]
        self._table_fields: list[tuple[Any, ...]] = [_NO_TABLE] * len(case.inputs)
        self.stepped = frozenset[int]()

    @property
    def input_kinds(self) -> tuple[InputKind, ...]:
        return tuple(
            kind if index not in self.stepped else InputKind.UNEVEN if self._held[index] else InputKind.AT_STEPS
            for index, kind in enumerate(self._table_kinds)
        )

    def follow(self, index: int, table: Series, kind: InputKind, held: bool) -> None:
        """Call `update_treatments` after the last."""
        self.tables[index], self._table_kinds[index] = table, kind
        self._table_fields[index] = table.times, table.values, len(table.times), Mode.HELD if held else Mode.LINES
        self._bind(table_data(index, *self._table_fields[index]))

    def set_stepped(self, stepped: frozenset[int]) -> None:
        for index in stepped ^ self.stepped:
            line = self.memory["lines"][LINE * index :]
            as_a_line = line[:2], line[2:LINE], 2, Mode.HELD if self._held[index] else Mode.LINES
            self._bind(table_data(index, *(as_a_line if index in stepped else self._table_fields[index])))
        self.stepped = stepped
        self.update_treatments()

    def update_treatments(self) -> None:
        self._bind(self._treatments())

    def _treatments(self) -> Data:
        return self._plan.treatments(self.input_kinds)

    def _bind(self, data: Data) -> None:
        for name, value in data.items():
            self.memory.bind(name, value)

    def fill(self, rows: Floats) -> int:
        """Complete the next rows of a whole solve. Returns what was found so far, as a `Finding`."""
        for first in range(0, len(rows), STEPS_AT_ONCE):
            part = rows[first : first + STEPS_AT_ONCE]
            found = self.memory.call("fill", part, len(part))
        return found

    def rewind(self, time: float) -> None:
        """Go back to the start of a cycle, with all that its steps have kept."""
        self.memory["kept"][0] = time

    def beyond(self) -> Iterator[tuple[str, str]]:
        """Each input that has left its range or its rate, with a sentence on that."""
        for index, (name, item) in enumerate(self._case.inputs.items()):
            verdicts, kept = self.memory["verdicts"], self.memory["kept"][RowProgram.input_place(index) :]
            if verdicts[2 * index] and item.high is not None:
                reached = kept[InputKept.HIGH if kept[InputKept.HIGH] > item.high else InputKept.LOW]
                yield name, f"{name} reaches {reached:g}, outside its trained range [{item.low:g}, {item.high:g}]"
            elif verdicts[2 * index + 1]:
                fastest = kept[InputKept.FASTEST]
                yield name, f"{name} changes by {fastest:g} per unit of time, beyond its trained rate of {item.rate:g}"

    def missed(self, dt: float) -> list[str]:
        """A warning for each key whose signal the steps were too long for."""
        messages, treatments = {}, self._treatments()["treatments"]
        for index, (signal, treatment) in enumerate(zip(self._case.signals, treatments, strict=True)):
            if not self.memory["verdicts"][2 * len(self._case.inputs) + index]:
                continue
            if treatment != Treatment.AVERAGED:
                effect = "It is read at the steps only, so what it does between them is lost"
            elif self.memory["kept"][1]:
                effect = "It switches too often to be integrated, so its mean over part of each step is used"
            else:
                effect = "All its heat goes in, but spread over each step, so peaks within a step are not seen"
            inputs = [name for name in self._case.inputs if INPUT + name in signal.formula.names]
            subject = f"{signal.key} ({', '.join(inputs)})" if inputs else signal.key
            if treatment != Treatment.AVERAGED or signal.key not in messages:
                messages[signal.key] = f"Steps of {dt:g} are too long to follow {subject}. {effect}. Use more steps."
        return list(messages.values())
