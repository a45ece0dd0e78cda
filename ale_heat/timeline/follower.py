"""Follows a case's inputs and signals through one run."""

import weakref
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.formula import INPUT
from ale_heat.case.inputs import Series
from ale_heat.case.signals import switches_on
from ale_heat.jit.machine import address
from ale_heat.timeline.program import InputKept, RowProgram, Treatment
from ale_heat.timeline.sources import Mode

# How often a step's pieces may be halved: enough for ten thousand switches, or only to see what the steps miss.
_PATIENCE_TO_INTEGRATE, _PATIENCE_TO_WATCH = 1_000_000, 300
# What an input does between the steps of a run.
CONSTANT, AS_IT_IS, SMOOTH, UNEVEN = range(4)
_PARTS = ("times", "values", "rows", "mode")


class FollowerPlan:
    """What all runs of a case share."""

    def __init__(self, case: Case) -> None:
        program = RowProgram(case)
        self.machine, self.motion = program.machine, program.motion
        self._signals, self._inputs = case.signals, [INPUT + each for each in case.inputs]
        lengths = {
            "kept": program.kept,
            "parameters": len(case.parameters) + len(case.constants),
            "treatments": len(case.signals),
            "verdicts": 2 * len(case.inputs) + len(case.signals),
            "lines": 4 * len(case.inputs),
            **program.room,
        }
        ends = np.cumsum([0, *lengths.values()]).tolist()
        self.places, self.length = {name: slice(*ends[at : at + 2]) for at, name in enumerate(lengths)}, ends[-1]
        # A field that the program does not read has a spare slot at the end.
        self.slots: dict[Hashable, int] = dict.fromkeys(["patience", *self._input_fields()], -1)
        self.slots |= {name: slot for slot, name in enumerate(self.machine.fields)}
        offsets = dict.fromkeys(self.slots, 0) | {name: 8 * at.start for name, at in self.places.items()}
        self.directory = np.append(self.machine.directory(offsets), 0)
        self.moving = np.array([name in lengths for name in (*self.machine.fields, None)])
        self.defaults = [
            CONSTANT if not each or not each.timed else UNEVEN if "t" in switches_on(each) else SMOOTH
            for each in (item.default for item in case.inputs.values())
        ]
        self._treatments: dict[tuple[int, ...], tuple[Floats, int]] = {}

    def _input_fields(self) -> list[Hashable]:
        return [(part, index) for index in range(len(self._inputs)) for part in _PARTS]

    def treatments(self, habits: tuple[int, ...]) -> tuple[Floats, int]:
        """Of each signal, when the inputs behave so; and the patience that they need."""
        if habits not in self._treatments:
            having = [
                {name for name, own in zip(self._inputs, habits, strict=True) if own == each} for each in range(4)
            ]
            uneven = {
                (each.use, each.group)
                for each in self._signals
                if each.use in ("load", "mean")
                and (each.formula.names & having[UNEVEN] or switches_on(each.formula) & {"t", *having[SMOOTH]})
            }
            treatments = [
                Treatment.AVERAGED
                if (each.use, each.group) in uneven
                else Treatment.AS_IT_IS
                if each.use == "exact"
                or each.formula.names & having[AS_IT_IS]
                or each.formula.names <= having[CONSTANT]
                else Treatment.WATCHED
                for each in self._signals
            ]
            looks = Treatment.WATCHED in treatments or having[UNEVEN]
            patience = _PATIENCE_TO_INTEGRATE if uneven else _PATIENCE_TO_WATCH if looks else 0
            self._treatments[habits] = np.array(treatments, dtype=float), patience
        return self._treatments[habits]


_plans: weakref.WeakKeyDictionary[Case, FollowerPlan] = weakref.WeakKeyDictionary()


class Follower:
    """`kept` is all that one step hands to the next, but for the `tables`. An input with none follows its formula."""

    def __init__(self, case: Case, values: Mapping[str, float]) -> None:
        self._case, self._plan = case, (plan := _plans.get(case) or _plans.setdefault(case, FollowerPlan(case)))
        self._block = np.zeros(plan.length)
        self.kept, self._base = self._block[plan.places["kept"]], address(self._block)
        self.retune(values)
        self._directory = plan.directory + plan.moving * self._base
        self._address, self._entry = self._directory.ctypes.data, plan.machine.entries[0]
        self.habits, self._treated = list(plan.defaults), [-1]
        self.tables: list[Series | None] = [None] * len(case.inputs)
        for index in range(len(case.inputs)):
            self._point_to_line(index, Mode.FORMULA)

    def retune(self, values: Mapping[str, float]) -> None:
        self._block[self._plan.places["parameters"]] = self._case.scalars(values)

    def follow(self, index: int, table: Series, habit: int, held: bool) -> None:
        self.tables[index], self.habits[index] = table, habit
        self._set(
            index, address(table.times), address(table.values), len(table.times), Mode.HELD if held else Mode.LINES
        )

    def go_to(self, index: int, value: float, time: float, held: bool) -> None:
        """From where the input is, as a table with one row per step would."""
        at = self._plan.places["lines"].start + 4 * index
        self._block[at : at + 4] = self.kept[0], time, self.latest(index), value
        if self.tables[index] is not _STEPPED:
            self.tables[index], self.habits[index] = _STEPPED, UNEVEN if held else AS_IT_IS
            self._point_to_line(index, Mode.HELD if held else Mode.LINES)

    def is_stepped(self, index: int) -> bool:
        return self.tables[index] is _STEPPED

    def release(self, index: int) -> None:
        """Back to its formula."""
        self.tables[index], self.habits[index] = None, self._plan.defaults[index]
        self._point_to_line(index, Mode.FORMULA)

    def rewind(self, time: float) -> None:
        """Back to the start of a cycle, with all that the steps have kept."""
        self.kept[0] = time

    def restore(self, kept: Floats, row: Floats, has_motion: bool) -> None:
        """From a saved run, whose latest step had this row. Before version 4, it kept nothing of the motion."""
        if has_motion or not self._plan.motion.kept:
            self.kept[:] = kept
        else:
            self.kept[: -self._plan.motion.kept] = kept
            self._plan.motion.complete(self.kept, row)

    def latest(self, index: int) -> float:
        return float(self.kept[RowProgram.input_place(index) + InputKept.LATEST])

    def _point_to_line(self, index: int, mode: Mode) -> None:
        line = self._base + 8 * (self._plan.places["lines"].start + 4 * index)
        self._set(index, line, line + 16, 2 if mode != Mode.FORMULA else 1, mode)

    def _set(self, index: int, *numbers: int) -> None:
        for part, value in zip(_PARTS, numbers, strict=True):
            self._directory[self._plan.slots[part, index]] = value
        if numbers[-1] == Mode.FORMULA:  # no row of the line may cut a step into pieces
            self._block[self._plan.places["lines"].start + 4 * index] = -1e300

    def fill(self, rows_address: int, count: int) -> int:
        """Completes the rows, and gives what was found so far, as a `Finding`."""
        if self.habits != self._treated:
            treatments, patience = self._plan.treatments(tuple(self.habits))
            self._block[self._plan.places["treatments"]] = treatments
            self._directory[self._plan.slots["patience"]], self._treated = patience, list(self.habits)
        return self._entry(self._address, rows_address, count)

    def beyond(self) -> Iterator[tuple[str, str]]:
        """Each input that has left its range or its rate, with a sentence on that."""
        verdicts = self._block[self._plan.places["verdicts"]]
        for index, (name, item) in enumerate(self._case.inputs.items()):
            kept = self.kept[RowProgram.input_place(index) :]
            if verdicts[2 * index] and item.high is not None:
                reached = kept[InputKept.HIGH if kept[InputKept.HIGH] > item.high else InputKept.LOW]
                yield name, f"{name} reaches {reached:g}, outside its trained range [{item.low:g}, {item.high:g}]"
            elif verdicts[2 * index + 1]:
                fastest = kept[InputKept.FASTEST]
                yield name, f"{name} changes by {fastest:g} per unit of time, beyond its trained rate of {item.rate:g}"

    def missed(self, dt: float) -> list[str]:
        """A warning for each key whose signal the steps were too long for."""
        verdicts, messages = self._block[self._plan.places["verdicts"]][2 * len(self._case.inputs) :], {}
        treatments = self._block[self._plan.places["treatments"]]
        for signal, verdict, treatment in zip(self._case.signals, verdicts, treatments, strict=True):
            if not verdict:
                continue
            if treatment != Treatment.AVERAGED:
                effect = "It is read at the steps only, so what it does between them is lost"
            elif self.kept[1]:
                effect = "It switches too often to be integrated, so its mean over part of each step is used"
            else:
                effect = "All its heat goes in, but spread over each step, so peaks within a step are not seen"
            inputs = [name for name in self._case.inputs if INPUT + name in signal.formula.names]
            subject = f"{signal.key} ({', '.join(inputs)})" if inputs else signal.key
            if treatment != Treatment.AVERAGED or signal.key not in messages:
                messages[signal.key] = f"Steps of {dt:g} are too long to follow {subject}. {effect}. Use more steps."
        return list(messages.values())


_STEPPED = Series(np.zeros(0), np.zeros(0))
