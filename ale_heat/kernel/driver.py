"""Compiled code that drives a reduced run. Python and an FMU both run this, so they cannot differ.

It is linked to the `timeline`, which has the clock and the parameters; and to the kernel, with the memory of the
`model`, with that of the `rich` model behind the estimate, and with the `corrected` one behind the step estimate.

| Entry | Does |
| --- | --- |
| `start` | The models' first state, at the timeline's first row. For a periodic case, it searches for that state. |
| `try_step`, `commit`, `discard` | A step of the clock and of the model. `commit` notes what it has left of training. |
| `try_part` | If steps are cut, in place of `try_step`: tries parts of the step until one is accepted. |
| `step_in_parts`, `solve_in_parts` | All parts of a step; and those of a whole solve, with their rows and records. |
| `catch_up` | The other two take the steps that they are behind. The persistent arrays then hold all of the run. |
| `estimate` | The same, and then it fills `estimates` and `step estimates`. |
| `resume` | After the persistent arrays were restored. |
"""

import math
from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.jit.dense import add, clear, copy, copy_exactly
from ale_heat.jit.links import Link
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import (
    Interface,
    Operand,
    Program,
    Value,
    Variable,
    apply,
    give,
    give_if,
    greater,
    is_finite,
    leave_if,
    lesser,
    number,
    reals,
    repeat,
    routine,
    span,
    when,
    where,
)
from ale_heat.kernel.equation import Status
from ale_heat.kernel.estimate import Sum
from ale_heat.kernel.records import OUTPUTS
from ale_heat.timeline.clock import NO_PROGRESS, Clock
from ale_heat.timeline.parts import Verdict
from ale_heat.timeline.program import Finding
from ale_heat.timeline.rows import DT, TIME, TINY_STEP, loop_columns, part_column, row_width, solved_columns

# The richer model follows after so many steps, or when the estimate is asked for. Step by step in turns, each model
# would push the other out of the processor's cache.
_STEPS_BEHIND = 256
# So many short steps in a row only cut one of the usual length, as at an event. They show no faster process.
FEW_SHORT_STEPS = 2
# Failures, beside the clock's NO_PROGRESS and the kernel's `Status`.
TOO_MANY_PARTS, CHATTERS = -2, -3


class Limit(IntEnum):
    """The data `limits`: those that training covered. Δt is over the case's own shortest and longest."""

    LEAST_U, MOST_U, LEAST_DT, MOST_DT = range(4)


class Beyond(IntEnum):
    """The array `beyond` is 1 for each limit that the run has passed: these three, and then those of each input."""

    STEPS, U, LOOP, INPUTS = range(4)


class DriverCode:
    """Its data: `limits`, `loop limits`, the estimate's `calibration` and `check interval`, and `has rich`, which is 0
    if no estimate is wanted."""

    def __init__(self, case: Case, kernel: Interface, timeline: Interface) -> None:
        assert case.time is not None
        self._case, self._own_steps, self._outputs, self._width = (
            case,
            case.time.steps,
            len(case.outputs),
            row_width(case),
        )
        self.timeline, self.model, self.rich = Link("timeline", timeline), Link("model", kernel), Link("rich", kernel)
        self.corrected = Link("corrected", kernel)
        self._may_skip_steps = "follow" in kernel.signatures

    def program(self) -> Program:
        program = Program()
        program.add_entry("start", self.start, ("reals", "reals", "int"))
        program.add_entry("try_step", self.try_step, ("real",))
        for each in (self.try_part, self.step_in_parts):
            program.add_entry(each.__name__, each, ("real",))
        program.add_entry("solve_in_parts", self._solve_in_parts, ("reals", "reals", "int", "reals", "int"))
        for entry in (self.commit, self.discard, self.catch_up, self.estimate, self.resume):
            program.add_entry(entry.__name__, entry)
        return program

    def clock(self) -> Value:
        return self.timeline.reals("clock")

    def usual_dt(self) -> Value:
        return (self.clock()[Clock.END] - self.clock()[Clock.START]) / self._own_steps

    def outputs(self) -> Value:
        """Those of the latest step."""
        return persistent("outputs", self._outputs)

    def beyond(self) -> Value:
        return persistent("beyond", Beyond.INPUTS + len(self._case.inputs))

    def estimates(self) -> Value:
        """As the kernel's `estimate` fills them."""
        return working("estimates", 2 + 2 * self._outputs)

    def step_estimates(self) -> Value:
        """As the kernel's `conclude` fills them."""
        return working("step estimates", 2 * self._outputs)

    @staticmethod
    def _behind() -> Value:
        """The number of committed steps that the richer model has yet to take."""
        return persistent("behind", 1, integers=True)

    def _record(self, index: Operand) -> Value:
        """Of those steps, and after them of the one that is tried."""
        return working("records", _STEPS_BEHIND * self.model.number("record")) + index * self.model.number("record")

    def _rich_records(self) -> Value:
        return working("rich records", _STEPS_BEHIND * self.rich.number("record"))

    def _rows(self) -> Value:
        return working("rows", _STEPS_BEHIND * self._width)

    @staticmethod
    def _sums() -> tuple[Value, Value]:
        """Those of the steps, which are NaN once the richer model has broken down; and those of the first time."""
        return persistent("sums", len(Sum)), persistent("first sums", len(Sum))

    def _peaks(self) -> Value:
        """[2, output]: the largest differences from the richer model, and the largest sizes."""
        return persistent("peaks", 2 * self._outputs)

    def _share_parameters(self) -> None:
        with when(number("has rich") > 0):
            self.corrected.reals("corrects")[0] = 1.0
        for model in (self.model, self.rich, self.corrected):
            copy(model.reals("parameters"), self.timeline.reals("parameters"), len(self._case.values(None)))

    @routine
    def start(self, cycle_records: Value, cycle_rows: Value, cycle_steps: Value) -> Operand:
        """After the timeline's `begin`.

        The arguments are those of the kernel's `settle`, with room for twice the records. Returns a failure, or zero.
        """
        (sums, first_sums), row = self._sums(), self.timeline.reals("row")

        def begin(model: Link, record: Value) -> Value:
            own = (
                cycle_records
                if model is self.model
                else cycle_records + (1 + cycle_steps) * self.model.number("record")
            )
            failure = Variable(
                model.call("settle", own, cycle_rows, cycle_steps, cycle_records) if self._case.periodic else 0
            )
            with when(failure.equals(Status.DONE)):
                failure.set(model.call("start", record, row, 0))
            return failure.get()

        self._share_parameters()
        for array, size in (
            (sums, len(Sum)),
            (self._peaks(), 2 * self._outputs),
            (self.beyond(), Beyond.INPUTS + len(self._case.inputs)),
        ):
            clear(array, size)
        self._behind()[0], persistent("dt penalty", 1)[0] = 0, 1.0
        # A run that is started with a short Δt means to keep it.
        is_short = self.clock()[Clock.DT] < reals("limits")[Limit.LEAST_DT] * self.clock()[Clock.OWN_FIRST]
        persistent("short steps", 1)[0] = where(is_short, FEW_SHORT_STEPS, 0)
        failure = begin(self.model, self._record(0))
        give_if(~failure.equals(Status.DONE), failure)
        self._take_solution(row, self._record(0))
        if self._case.feedback.switches:
            self.timeline.call("start_switches", self._record(0) + OUTPUTS)
        self._take_record(self._record(0))
        self._note_inputs()
        with when(number("has rich") > 0):
            first = self._rich_records()
            self.corrected.call("begin_correction", begin(self.corrected, first), first, row, self._record(0))
        sums[Sum.ONE] = math.nan
        with when(number("has rich") > 0), when(begin(self.rich, self._rich_records()).equals(Status.DONE)):
            sums[Sum.ONE] = 0.0
            copy(first_sums, self._compare(1), len(Sum))
            if self._may_skip_steps:
                self._follow(row, 1)
        return Status.DONE

    @routine
    def try_step(self, dt: Value) -> Operand:
        """Returns zero, the clock's NO_PROGRESS, or the kernel's `Status`. A failure is discarded."""
        with when(self._behind()[0].equals(_STEPS_BEHIND)):
            self.catch_up()
        found = self.timeline.call("try_step", dt)
        give_if(found.equals(NO_PROGRESS), NO_PROGRESS)
        working("inputs beyond", 1)[0] = found % (2 * int(Finding.BEYOND))
        failure = self.model.call(
            "try_step", record := self._record(self._behind()[0]), self.timeline.reals("tried row")
        )
        with when(~failure.equals(Status.DONE)):
            self.discard()
        self._take_solution(self.timeline.reals("tried row"), record)
        copy_exactly(working("tried outputs", self._outputs), record + OUTPUTS, self._outputs)
        return failure

    def _take_solution(self, row: Value, record: Value) -> None:
        """Gives the timeline's row the loop's solution."""
        solved = solved_columns(self._case)
        for index, column in enumerate(solved):
            row[column] = record[self.model.number("record") - len(solved) + index]

    @routine
    def try_part(self, dt: Value) -> Operand:
        """Returns as `try_step` does, or TOO_MANY_PARTS or CHATTERS. A failed step ends at its latest part."""
        failure, verdict, measures = Variable(0), Variable(int(Verdict.FAILED)), self.model.reals("part measures")
        with repeat():
            failure.set(self.try_step(dt))
            give_if(failure.equals(NO_PROGRESS), failure)
            clear(measures, 4)
            with when(failure.equals(Status.DONE) & (self.clock()[Clock.TOL] > 0)):
                self.model.call("measure_part")
            error = where(failure.equals(Status.DONE), measures[0], math.inf)
            verdict.set(self.timeline.call("judge", error, measures[1], measures[2], measures[3]))
            if self._case.feedback.switches:
                with when(verdict.equals(Verdict.ACCEPTED)):
                    verdict.set(self.timeline.call("judge_switches", reals("tried outputs")))
            leave_if(~verdict.equals(Verdict.REJECTED))
        with when(verdict.equals(Verdict.ACCEPTED)):
            self.model.call("keep_rates")
            give(Status.DONE)
        self.discard()
        self.timeline.call("abandon")
        give_if(verdict.equals(Verdict.CHATTERS), CHATTERS)
        return where(verdict.equals(Verdict.TOO_MANY), TOO_MANY_PARTS, greater(failure, int(Status.BAD_ENTRIES)))

    def _is_within_step(self) -> Value:
        return self.clock()[Clock.TIME] < self.clock()[Clock.GOAL]

    @routine
    def step_in_parts(self, dt: Value) -> Operand:
        with repeat():
            give_if(~(failure := self.try_part(dt)).equals(Status.DONE), failure)
            self.commit()
            leave_if(~self._is_within_step())
        return Status.DONE

    def _solve_in_parts(self, rows: Value, records: Value, room: Value, planned: Value, steps: Value) -> Operand:
        """Goes on with the `planned` steps, until there is no more `room` for their parts.

        `progress` counts the steps that are done, and the parts of this call.
        """
        progress, length = working("progress", 2, integers=True), self.model.number("record")
        progress[1] = 0
        with repeat():
            leave_if((progress[0] >= steps) | (progress[1] >= room))
            step = planned + progress[0] * self._width
            self.timeline.reals("goal")[0] = step[TIME]
            give_if(~(failure := self.try_part(step[DT])).equals(Status.DONE), failure)
            self.commit()
            copy_exactly(rows + progress[1] * self._width, self.timeline.reals("row"), self._width)
            copy_exactly(records + progress[1] * length, reals("record"), length)
            progress[0], progress[1] = progress[0] + where(self._is_within_step(), 0, 1), progress[1] + 1
        return Status.DONE

    def discard(self) -> None:
        self.model.call("discard")

    @routine
    def commit(self) -> Value:
        """Returns how many limits the run has passed so far."""
        behind = self._behind()[0]
        self.timeline.call("commit")
        self.model.call("commit")
        copy_exactly(self._rows() + behind * self._width, self.timeline.reals("row"), self._width)
        self._behind()[0] = behind + 1
        self._take_record(self._record(behind))
        self._note_step(self.clock()[Clock.LAST_DT])
        with when(reals("inputs beyond")[0] > 0):
            self._note_inputs()
        count = Variable(0)
        for index in span(Beyond.INPUTS + len(self._case.inputs)):
            count += where(self.beyond()[index] > 0, 1, 0)
        return count

    @routine
    def _take_record(self, record: Value) -> None:
        length, limits, seen = self.model.number("record"), reals("limits"), self.model.reals("u range")
        copy_exactly(persistent("record", length), record, length)
        # A step that is too short to measure a heat flow leaves it as it was.
        is_tiny = (record[DT] > 0) & (record[DT] < TINY_STEP * self.usual_dt())
        for index in span(self._outputs):
            value = record[OUTPUTS + index]
            self.outputs()[index] = where(is_tiny & ~value.equals(value), self.outputs()[index], value)
        with when((seen[0] < limits[Limit.LEAST_U]) | (seen[1] > limits[Limit.MOST_U])):
            self.beyond()[Beyond.U] = 1.0
        for index in span(len(self._case.feedback.unknowns)) if self._case.feedback.unknowns else ():
            value = self.timeline.reals("row")[loop_columns(self._case).values + index]
            own = reals("loop limits") + 2 * index
            with when((value < own[0]) | (value > own[1])):
                self.beyond()[Beyond.LOOP] = 1.0

    def _note_inputs(self) -> None:
        for index in span(len(self._case.inputs)) if self._case.inputs else ():
            verdicts = self.timeline.reals("verdicts") + 2 * index
            with when(verdicts[0] + verdicts[1] > 0):
                self.beyond()[Beyond.INPUTS + index] = 1.0

    def _note_step(self, dt: Value) -> None:
        """Short steps raise the estimate only as far as there are many in a row."""
        least = reals("limits")[Limit.LEAST_DT] * self.clock()[Clock.OWN_FIRST]
        most = reals("limits")[Limit.MOST_DT] * self.clock()[Clock.OWN_LAST]
        short_steps, penalty = reals("short steps"), reals("dt penalty")
        short_steps[0] = in_a_row = where(dt < least, short_steps[0] + 1, 0.0)
        with when((in_a_row > FEW_SHORT_STEPS) | (dt > most)):
            self.beyond()[Beyond.STEPS] = 1.0
            penalty[0] = greater(
                penalty[0], where(dt > most, dt / most, lesser(least / dt, in_a_row - FEW_SHORT_STEPS))
            )

    @routine
    def catch_up(self) -> None:
        (sums, _), behind = self._sums(), self._behind()[0]
        with when((behind > 0) & (number("has rich") > 0)):
            self.corrected.call("correct", self._rich_records(), self._rows(), behind, self._record(0))
        with when((behind > 0) & is_finite(sums[Sum.ONE])):
            failure = Variable(Status.DONE)
            with when(number("check interval").equals(1)):
                failure.set(self.rich.call("advance", self._rich_records(), self._rows(), behind))
                with when(failure.equals(Status.DONE)):
                    add(sums, 1.0, self._compare(behind), len(Sum))
            if self._may_skip_steps:
                with when(number("check interval") > 1):
                    failure.set(self._follow(self._rows(), behind))
            with when(~failure.equals(Status.DONE)):
                sums[Sum.ONE] = math.nan
        # A step that was tried must stay the one after those that are behind.
        with when(behind < _STEPS_BEHIND):
            copy_exactly(self._record(0), self._record(behind), self.model.number("record"))
        self._behind()[0] = 0

    def _sizes(self) -> list[Value]:
        return [self.model.number(name) for name in ("record", "first of state", "modes", "width")]

    def _follow(self, rows: Value, count: Operand) -> Value:
        totals = self._sums()[0], self._peaks()
        return self.rich.call("follow", *totals, number("check interval"), rows, count, self._record(0), *self._sizes())

    def _compare(self, count: Operand) -> Value:
        """The two models' first records. Returns their sums."""
        self.rich.call("compare", self._rich_records(), count, self._record(0), *self._sizes())
        for step in span(count):
            own, rich = self._record(step), self._rich_records() + step * self.rich.number("record")
            with when((own[DT].equals(0.0)) | self._rows()[step * self._width + part_column(self._case)].equals(0.0)):
                self._raise_peaks(own + OUTPUTS, rich + OUTPUTS, own[TIME])
        return self.rich.reals("sums")

    def _raise_peaks(self, own: Value, rich: Value, now: Value) -> None:
        peaks = self._peaks()
        for index in span(self._outputs):  # in this order, NaN is passed over
            peaks[index] = greater(peaks[index], apply("abs", own[index] - rich[index]))
            peaks[self._outputs + index] = greater(peaks[self._outputs + index], apply("abs", own[index]))
        for at in (at for at, each in enumerate(self._case.outputs.values()) if each.kind == "when"):
            # As in `largest_gaps`: a time that only one model has reached is off by at least the time since.
            first, second = (where(is_finite(each[at]), each[at], now) for each in (own, rich))
            peaks[at] = greater(peaks[at], apply("abs", first - second))

    @routine
    def estimate(self) -> None:
        """Before the first step, it is that of the initial field."""
        self.catch_up()
        (sums, first_sums), estimates = self._sums(), self.estimates()
        known = where(sums[Sum.ONE].equals(0.0), first_sums, sums)
        self.model.call("estimate", estimates, known, self._peaks(), reals("calibration"), reals("dt penalty")[0])
        # The field's tolerance is for a whole run: in its first steps, the field has hardly begun to vary.
        with when((self.clock()[Clock.TIME] < self.clock()[Clock.END]) & is_finite(estimates[0])):
            estimates[1 + self._outputs] = 0.0
        is_over = where(self.clock()[Clock.TIME] < self.clock()[Clock.END], 0, 1)
        self.corrected.call("conclude", self.step_estimates(), self.clock()[Clock.TOL], is_over)

    def resume(self) -> None:
        self._share_parameters()
        for model in (self.model, self.rich, self.corrected):
            model.call("resume")
