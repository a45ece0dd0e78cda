"""Compiled code for the clock of a run that is stepped. The full model, the reduced one and an FMU all run it.

`try_step` fills `tried row`, and changes nothing that a later step reads. `commit` makes that step the latest.

With a tolerance or with switches, a try is of the next part of the step. `judge`, and then `judge_switches`, say
whether to commit it or to try a shorter one. Until the last part is committed, `try_step` goes on with the same step,
whatever it is given.
"""

import math
from enum import IntEnum

from ale_heat.base import limits
from ale_heat.case.case import Case
from ale_heat.case.steps import GROWTH_BISECTIONS, NEARLY_EQUAL
from ale_heat.jit.dense import clear, copy, copy_exactly
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import (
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
    reals,
    repeat,
    routine,
    span,
    when,
    where,
)
from ale_heat.timeline.parts import Verdict, allowed_error, length_factor, next_part, set_cutting
from ale_heat.timeline.program import Cutting, InputKept, RowProgram, cutting_array
from ale_heat.timeline.rows import (
    DT,
    LARGEST_RATIO,
    RATIO,
    STEADY_GROWTH,
    TIME,
    defect_columns,
    part_column,
    recorded_interval,
    recorded_scalars,
    row_width,
)
from ale_heat.timeline.switches import SwitchCode

# What `try_step` returns, in place of a `Finding`, if the step would not move the time on.
NO_PROGRESS = -1
# A stepped input is a table of two rows: the times of the step's ends, and then the values there.
LINE = 4
# A step that ends within this share of Δt from the case's end, ends there.
_SNAP = 1e-9
# A part may be this share longer than is wanted, if that saves one.
_SNAP_TO_PART = 1e-6


class Clock(IntEnum):
    """The array `clock`. The latest step ends at GOAL, which is COUNT steps after SINCE: counting adds up no rounding,
    as in a whole solve. The first of those is DT long, each is GROWTH times the one before, and the latest is STEP.

    TIME and LAST_DT belong to the latest part. SMOOTH_TIME is the time since the latest backward Euler step began.
    TOL is zero if there is none. If steps are cut, PART is the longest next part, PARTS counts those of the step, and u
    has been between LOW and HIGH. START, END and those that begin with OWN are the case's.
    """

    SINCE, DT, COUNT, TIME, LAST_DT, SMOOTH_TIME, START, END = range(8)
    GROWTH, GOAL, STEP, TOL, PART, PARTS, LOW, HIGH, OWN_FIRST, OWN_LAST, OWN_GROWTH = range(8, 19)


def timeline_program(case: Case, rows: RowProgram) -> Program:
    """With the entry `fill`, for the rows of a whole solve, and those of the clock."""
    clock, program = _ClockCode(case, rows), Program()
    program.add_entry("fill", clock.fill, ("reals", "int"))
    program.add_entry("begin", clock.begin, ("real", "real"))
    program.add_entry("try_step", clock.try_step, ("real",))
    program.add_entry("commit", clock.commit)
    if case.periodic:
        program.add_entry("run_cycle", clock.run_cycle, ("reals", "int"))
    program.add_entry("judge", clock.judge, ("real",) * 4)
    program.add_entry("abandon", clock.abandon)
    if case.feedback.switches:
        program.add_entry("start_switches", clock.start_switches, ("reals",))
        program.add_entry("judge_switches", clock.judge_switches, ("reals",))
    return program


class _ClockCode:
    """The array `requests` has the value that each stepped input is to reach, or NaN to keep its latest.

    An input goes there in a line, or at once if the data `jumps` says so.
    """

    def __init__(self, case: Case, rows: RowProgram) -> None:
        assert case.time is not None
        self._case, self._time, self._rows, self._width = case, case.time, rows, row_width(case)
        self._switches = SwitchCode(case) if case.feedback.switches else None

    def _committed(self) -> tuple[Value, Value, Value]:
        return persistent("clock", len(Clock)), persistent("row", self._width), persistent("signals", self._rows.kept)

    def _tried(self) -> tuple[Value, Value, Value]:
        return working("tried clock", len(Clock)), working("tried row", self._width), self._rows.kept_array()

    @staticmethod
    def _goal() -> Value:
        """The time at which the next step ends, if it is not NaN. A whole solve sets it."""
        return working("goal", 1)

    def fill(self, rows: Value, count: Operand) -> Operand:
        return self._rows.fill(rows, count) if self._case.timed_names else 0

    def begin(self, dt: Value, tol: Value) -> Operand:
        """Go to the first time. A `dt` that is NaN stands for the case's own steps."""
        (clock, row, signals), (start, end) = self._committed(), recorded_interval(self._case)
        for array, size in ((clock, len(Clock)), (row, self._width), (self._rows.kept_array(), self._rows.kept)):
            clear(array, size)
        clock[Clock.START] = clock[Clock.SINCE] = clock[Clock.TIME] = clock[Clock.GOAL] = row[TIME] = start
        first, growth = self._own_steps(end - start)
        clock[Clock.OWN_FIRST], clock[Clock.OWN_GROWTH] = first, growth
        clock[Clock.OWN_LAST] = first * apply("power", growth, self._time.steps - 1.0)
        clock[Clock.DT], clock[Clock.GROWTH] = where(is_finite(dt), dt, first), where(is_finite(dt), 1.0, growth)
        clock[Clock.END], clock[Clock.TOL], self._goal()[0] = end, tol, math.nan
        clock[Clock.PART], clock[Clock.LOW], clock[Clock.HIGH] = math.inf, math.inf, -math.inf
        cutting_array()[Cutting.MARGIN] = 0.0
        self._set_lines(start, start + 1, is_first=True)
        found = self.fill(row, 1)
        if self._switches:  # their initial values may follow the inputs, and the motion may follow them
            self._switches.begin(row)
            found = self.fill(row, 1)
        copy(signals, self._rows.kept_array(), self._rows.kept)
        return found

    def _own_steps(self, duration: Value) -> tuple[Value, Value]:
        """The first step's length and the growth, as `case/steps.py` has them."""
        steps, low, high = self._time.steps, Variable(1.0), Variable(1.0)
        if self._time.first is None or steps == 1:
            return duration / steps, high.get()
        first = Variable(self._time.first(recorded_scalars(self._case), RECORDED), "real").get()
        with when(first * steps < NEARLY_EQUAL * duration):
            high.set(apply("power", duration / first, 1 / (steps - 1)))
            for _ in span(GROWTH_BISECTIONS):
                middle = 0.5 * (low + high)
                is_short = first * (apply("power", middle, float(steps)) - 1) < duration * (middle - 1)
                low.set(where(is_short, middle, low))
                high.set(where(is_short, high, middle))
        return where(high.equals(1.0), duration / steps, first), high.get()

    @routine
    def try_step(self, dt: Value) -> Operand:
        """A `dt` that is NaN stands for the latest, grown if the steps grow."""
        before, clock = self._committed()[0], self._tried()[0]
        copy(clock, before, len(Clock))
        with when(before[Clock.TIME] >= before[Clock.GOAL]):
            self._open_step(dt)
            give_if(~((before[Clock.TIME] < clock[Clock.GOAL]) & (clock[Clock.GOAL] < math.inf)), NO_PROGRESS)
            self._set_lines(before[Clock.TIME], clock[Clock.GOAL], is_first=False)
        if not self._switches:
            with when(clock[Clock.TOL].equals(0.0)):
                give(self._fill_tried(clock[Clock.GOAL], clock[Clock.STEP], False))
        return self._try_part()

    def _open_step(self, dt: Value) -> None:
        clock = self._tried()[0]
        with when(is_finite(dt) & (~dt.equals(clock[Clock.DT]) | (clock[Clock.GROWTH] > 1))):
            clock[Clock.SINCE], clock[Clock.DT], clock[Clock.COUNT] = clock[Clock.TIME], dt, 0.0
            clock[Clock.GROWTH] = 1.0
        clock[Clock.COUNT] += 1.0
        count, growth, end = clock[Clock.COUNT], clock[Clock.GROWTH], clock[Clock.END]
        length, elapsed = clock[Clock.DT], clock[Clock.DT] * count
        if self._time.first is not None:
            grown = apply("power", growth, count)
            length, elapsed = length * grown / growth, where(growth > 1, length * ((grown - 1) / (growth - 1)), elapsed)
        time = where(is_finite(self._goal()[0]), self._goal()[0], clock[Clock.SINCE] + elapsed)
        clock[Clock.GOAL] = where(apply("abs", time - end) < _SNAP * length, end, time)
        clock[Clock.STEP], clock[Clock.PARTS] = length, 0.0

    def _try_part(self) -> Value:
        """The rest of the step is cut into equal parts. The first of them ends earlier if a signal needs that."""
        before, clock, cutting = self._committed()[0], self._tried()[0], cutting_array()
        start, goal, last_dt = before[Clock.TIME], clock[Clock.GOAL], before[Clock.LAST_DT]
        set_cutting(cutting, clock[Clock.STEP], goal, clock[Clock.TOL], clock[Clock.HIGH] - clock[Clock.LOW])
        count = greater(-apply("floor", _SNAP_TO_PART - (goal - start) / clock[Clock.PART]), 1.0)
        # Parts of the very same length share their matrix.
        equal = (goal - start) / count
        dt = Variable(where(apply("abs", equal - last_dt) < _SNAP * equal, last_dt, equal))
        end, found = Variable(where(count > 1, start + dt, goal)), Variable(0)
        if self._switches:
            with when(self._switches.latest_end() < end):
                end.set(self._switches.latest_end())
                dt.set(end - start)
        with repeat():
            cutting[Cutting.CUT] = end
            found.set(self._fill_tried(end.get(), dt.get(), end < goal))
            leave_if(~(cutting[Cutting.CUT] < end))
            end.set(cutting[Cutting.CUT])
            dt.set(end - start)
        return found.get()

    @routine
    def _fill_tried(self, time: Value, dt: Value, is_part: Value) -> Operand:
        (before, _, signals), (clock, row, kept) = self._committed(), self._tried()
        last_dt = before[Clock.LAST_DT]
        row[TIME] = clock[Clock.TIME] = time
        row[DT] = clock[Clock.LAST_DT] = dt
        is_gradual = (dt <= LARGEST_RATIO * last_dt) & (dt <= STEADY_GROWTH * before[Clock.SMOOTH_TIME])
        row[RATIO] = where(is_gradual, dt / last_dt, 0.0) if self._time.scheme == "bdf2" else 0.0
        row[part_column(self._case)] = where(is_part, 1.0, 0.0)
        copy(kept, signals, self._rows.kept)
        if self._switches:
            self._switches.fill(row)
            row[RATIO] = where(self._switches.has_switched(), 0.0, row[RATIO])
        found = self.fill(row, 1)
        if self._switches:
            with when(self._switches.has_switched()):
                row[defect_columns(self._case).is_rough] = 1.0
        clock[Clock.SMOOTH_TIME] = dt + where(row[RATIO] > 0, before[Clock.SMOOTH_TIME], 0.0)
        return found

    def judge(self, error: Value, change: Value, low: Value, high: Value) -> Operand:
        """The `Verdict` on the part that was tried, given its local error, the largest change in u, and u's range.

        An error that is not finite says that the part has no solution.
        """
        before, clock = self._committed()[0], self._tried()[0]
        dt, shortest = clock[Clock.LAST_DT], cutting_array()[Cutting.SHORTEST]
        low, high = lesser(low, clock[Clock.LOW]), greater(clock[Clock.HIGH], high)
        excess = error / allowed_error(clock[Clock.TOL], change, high - low)
        excess = where(clock[Clock.TOL].equals(0.0) & is_finite(error), 0.0, excess)
        wanted, is_shortest = greater(dt * length_factor(excess), shortest), dt < 2 * shortest
        give_if(is_shortest & ~is_finite(error), Verdict.FAILED)
        with when(~(excess <= 1) & ~is_shortest):
            before[Clock.PART] = wanted
            give(Verdict.REJECTED)
        clock[Clock.PARTS] += 1.0
        give_if(clock[Clock.PARTS] > limits.PARTS_OF_A_STEP, Verdict.TOO_MANY)
        clock[Clock.PART] = where(clock[Clock.TOL] > 0, next_part(clock[Clock.PART], dt, wanted), math.inf)
        clock[Clock.LOW], clock[Clock.HIGH] = low, high
        return Verdict.ACCEPTED

    def start_switches(self, outputs: Value) -> None:
        assert self._switches is not None
        self._switches.start(self._committed()[1], outputs)

    def judge_switches(self, outputs: Value) -> Operand:
        """After `judge` has accepted a part. The tried row must have the loop's solution."""
        assert self._switches is not None
        (clock, row, _), start = self._tried(), self._committed()[0][Clock.TIME]
        return self._switches.judge(row, outputs, start, clock[Clock.STEP])

    def abandon(self) -> None:
        """Ends a step at its latest part, after the next has failed."""
        clock = self._committed()[0]
        clock[Clock.PART] = math.inf
        if self._switches:
            self._switches.forget_search()
        with when(clock[Clock.TIME] < clock[Clock.GOAL]):
            clock[Clock.SINCE] = clock[Clock.GOAL] = clock[Clock.TIME]
            clock[Clock.DT], clock[Clock.COUNT] = clock[Clock.STEP], 0.0

    @routine
    def commit(self) -> None:
        sizes = len(Clock), self._width, self._rows.kept
        for committed, tried, size in zip(self._committed(), self._tried(), sizes, strict=True):
            copy(committed, tried, size)
        if self._switches:
            self._switches.commit()

    def _set_lines(self, start: Value, end: Value, is_first: bool) -> None:
        count = len(self._case.inputs)
        requests, lines = working("requests", count), working("lines", LINE * count)
        for index in span(count):
            request, line = requests[index], lines + LINE * index
            latest = request if is_first else reals("signals")[RowProgram.input_place(index) + InputKept.LATEST]
            value = where(is_finite(request), request, latest)
            line[0], line[1], line[2], line[3] = start, end, where(reals("jumps")[index] > 0, value, latest), value

    def run_cycle(self, rows: Value, steps: Value) -> Operand:
        """Take the steps of one period, and go back to the first time, which then follows them.

        `rows` gets the row of that first time, and those of the steps.
        """
        (clock, row, signals), found = self._committed(), Variable(0)
        start, dt = clock[Clock.START], clock[Clock.DT]
        for step in span(steps + 1, start=1):
            found.set(self.try_step((clock[Clock.END] - start) / steps))
            give_if(found.equals(NO_PROGRESS), NO_PROGRESS)
            self.commit()
            copy_exactly(rows + step * self._width, row, self._width)
        clock[Clock.SINCE] = clock[Clock.TIME] = clock[Clock.GOAL] = row[TIME] = signals[0] = start
        clock[Clock.DT], clock[Clock.COUNT], row[DT], row[RATIO] = dt, 0.0, 0.0, 0.0
        copy_exactly(rows, row, self._width)
        return found
