"""The compiled code that fills each step's row: the inputs, their rates, and the signals.

docs/method.md says how a load is integrated between the steps, and when BDF-2 starts afresh.
"""

import functools
import math
from collections.abc import Iterator
from enum import IntEnum, IntFlag

import numpy as np

from ale_heat.case.case import Case
from ale_heat.case.inputs import Use
from ale_heat.expressions.formula import INPUT
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.intervals import BOUNDED, JUMP, KINK, Interval, as_interval
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    Operand,
    Value,
    Variable,
    apply,
    constants,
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
)  # fmt: skip
from ale_heat.timeline import tally
from ale_heat.timeline.defects import (
    LARGEST_DEFECT_RATIO,
    defect_weights,
    has_nonlinear_loads,
    least_slow_shifts,
    shifted_signals,
)
from ale_heat.timeline.motion import MotionProgram
from ale_heat.timeline.rows import (
    DT,
    NAMED,
    RATIO,
    STEADY_GROWTH,
    TIME,
    defect_columns,
    lead,
    recorded_scalars,
    row_width,
)
from ale_heat.timeline.sources import Sources, load_interval, store_interval
from ale_heat.timeline.tally import Kept, StepTally, Within

# Gauss's rule of three points.
_NODES, _WEIGHTS = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15)), (5 / 18, 8 / 18, 5 / 18)
_EXACT_DEGREE = 5
# As shares of a step: how precisely a jump is located, and how near a table's row must be to count as on the step's
# end.
_JUMP_WIDTH, _SNAP = 1e-13, 1e-9
_EPSILON = 1e-15
# An interval is halved if the signal bends in it by _BEND of its size, or if its bounds could hide a peak of _HIDDEN of
# it.
_BEND, _HIDDEN = 0.02, 0.003
# An interval with a kink is halved while the signal changes in it by more than this share of its size.
_AT_A_KINK = 0.05
# An input may exceed its limits by this share of them.
_LEEWAY = 1e-6
# An input has jumped in a short step if, at that speed, it would cross this share of its range in the next.
_JUMPED = 1.0
# A signal that is read at the steps alone has jumped if it changes by this share of its size.
_JUMP_AT_STEPS = 0.1


class InputKept(IntEnum):
    LATEST, SLOPE, LOW, HIGH, FASTEST = range(5)


class Treatment(IntEnum):
    """How one run treats a signal. If an input has one row per step, nothing between the steps can be missed."""

    AS_IT_IS, WATCHED, AVERAGED = range(3)


class Cutting(IntEnum):
    """The array `cutting`, for a row that is a part of a step. Otherwise MARGIN is zero.

    Signals are read MARGIN before the row's time, so that a jump there belongs to the next part. If one jumps or peaks
    within the part by more than SHARE of its range, CUT gets an earlier time for the part's end, at least SHORTEST
    after its start.
    """

    MARGIN, SHORTEST, SHARE, CUT = range(4)


def cutting_array() -> Value:
    return working("cutting", len(Cutting))


class Finding(IntFlag):
    BEYOND, MISSED = 1, 2


class RowProgram:
    """`fill` takes rows whose time, Δt and ratio are given, and returns a `Finding`. A Δt of zero starts a run.

    The array `kept` has what one row hands to the next: the time, the number of steps that could not be integrated,
    each input's `InputKept`, each signal's `Kept`, the motion's part, and from `first_used` on the two latest values
    that each signal gave a step. To integrate a step's signals, its intervals may be halved `max bisections` times; if
    that is zero, nothing looks between the steps. `verdicts` gets, for each input, whether it has left its range and
    its rate; then for each signal, whether the steps have missed it.

    It loops over the inputs and signals at run time. Unrolled, a hundred of them would take gigabytes to compile.
    """

    def __init__(self, case: Case) -> None:
        self._case, self._inputs, self._signals = case, len(case.inputs), len(case.signals)
        self._watched = tuple(index for index, signal in enumerate(case.signals) if signal.use != "exact")
        self._inside, self._at_ends = Sources(case, "inside"), Sources(case, "at ends")
        self.motion = MotionProgram(case, first := self._signal_place(self._signals), self._at_ends)
        self.first_used = first + self.motion.kept
        self.kept = self.first_used + 2 * self._signals

    def kept_array(self) -> Value:
        return working("kept", self.kept)

    def _bounds(self) -> Value:
        return working("bounds", len(Interval._fields) * self._signals)

    def _within(self, index: Value) -> Value:
        return working("within", len(Within) * self._signals) + index * len(Within)

    @staticmethod
    def input_place(index: Operand) -> Operand:
        return 2 + index * len(InputKept)

    def _signal_place(self, index: Operand) -> Operand:
        return self.input_place(self._inputs) + index * len(Kept)

    def _used(self, index: Value) -> Value:
        return self.kept_array() + self.first_used + 2 * index

    def _signals_used(self, *uses: Use) -> Iterator[Value]:
        """A loop over the signals that have one of these uses."""
        chosen = np.array([signal.use in uses for signal in self._case.signals], dtype=float)
        for index in span(self._signals) if chosen.any() else ():
            if chosen.all():
                yield index
                continue
            with when(constants(uses, chosen)[index] > 0):
                yield index

    def _tallies(self, points: Value, *uses: Use) -> Iterator[tuple[Value, StepTally]]:
        for index in self._signals_used(*(uses or ("watched", "load", "mean"))):
            kept, within = self.kept_array() + self._signal_place(index), self._within(index)
            yield index, StepTally(kept, within, points[index])

    @routine
    def fill(self, rows: Value, count: Value) -> Value:
        kept = self.kept_array()
        since = where(rows[DT] > 0, kept[0], rows[TIME])
        self._inside.seek(since)
        self._at_ends.seek(since)
        for step in span(count):
            row = rows + step * row_width(self._case)
            time, dt, inputs, points = row[TIME], row[DT], row + NAMED, row + NAMED + 2 * self._inputs
            margin, after = cutting_array()[Cutting.MARGIN], time + _SNAP * dt + _EPSILON * apply("abs", time)
            self._at_ends.move_to(where(margin > 0, time - margin, after))
            self._at_ends.read(time - margin, inputs)
            self._evaluate(time - margin, inputs, points, which=tuple(range(self._signals)))
            with when(margin > 0):
                self._at_ends.move_to(after)
                self._at_ends.read(time, inputs)
            for column in span(row_width(self._case), start=defect_columns(self._case).is_rough):
                row[column] = 0.0
            with when(dt.equals(0.0)):
                self._start(inputs, points)
            with when(row[RATIO] > STEADY_GROWTH):
                self._restart_after_jump(row)
            with when((dt > 0) & (number("max bisections") > 0)):
                self._look_between(row, points)
            with when((dt > 0) & number("max bisections").equals(0)):
                self._skip(points)
            for index in span(self._signals):
                used = self._used(index)
                if has_nonlinear_loads(self._case):
                    self._mark_jump(row, index, used[0], points[index])
                used[0], used[1] = points[index], where(dt > 0, used[0], points[index])
            self._close_inputs(row)
            self.motion.fill(row)
            kept[0] = time
        return self._judge()

    @routine
    def _evaluate(self, time: Value, inputs: Value, signals: Value, which: tuple[int, ...]) -> None:
        named = {INPUT + name: inputs[at] for at, name in enumerate(self._case.inputs)}
        variables = recorded_scalars(self._case) | named | {"t": time}
        for index in which:
            signals[index] = self._case.signals[index].formula(variables, RECORDED)

    @routine
    def _bound(self, start: Value, stop: Value) -> None:
        """Fills `bounds` with the watched signals' bounds between two times."""
        inputs = working("input bounds", len(Interval._fields) * self._inputs)
        self._inside.read_bounds(piece := Interval(start, stop), inputs)
        named = {INPUT + name: load_interval(inputs, at) for at, name in enumerate(self._case.inputs)}
        variables = recorded_scalars(self._case) | named | {"t": piece}
        for index in self._watched:
            store_interval(self._bounds(), index, as_interval(self._case.signals[index].formula(variables, BOUNDED)))

    def _start(self, inputs: Value, points: Value) -> None:
        self.kept_array()[1] = 0.0
        for index in span(self._inputs):
            for each in InputKept:
                self.kept_array()[self.input_place(index) + each] = (
                    0.0 if each in (InputKept.SLOPE, InputKept.FASTEST) else inputs[index]
                )
        for index in span(self._signals):
            tally.start(self.kept_array() + self._signal_place(index), points[index])

    def _restart_after_jump(self, row: Value) -> None:
        """Use backward Euler after a jump in a short step, because BDF-2 would continue the jump's speed through a long
        one.
        """
        for index in span(self._inputs):
            kept = self.kept_array() + self.input_place(index)
            excess = apply("abs", kept[InputKept.SLOPE] * row[DT] - (row[NAMED + index] - kept[InputKept.LATEST]))
            with when(excess > _JUMPED * (kept[InputKept.HIGH] - kept[InputKept.LOW])):
                row[RATIO] = 0.0

    def _close_inputs(self, row: Value) -> None:
        """A table's rate is the BDF formula of its values, so that a mesh moves at the speed at which its positions
        change.
        """
        dt, rates = row[DT], row + NAMED + self._inputs
        for index in span(self._inputs):
            kept, value = self.kept_array() + self.input_place(index), row[NAMED + index]
            change = value - kept[InputKept.LATEST]
            slope = where(dt > 0, change / dt, 0.0)
            rates[index] = slope + lead(row[RATIO]) * (slope - kept[InputKept.SLOPE])
            # Rounding alone must not make a very short step look too fast.
            least = (apply("abs", change) - _EPSILON * apply("abs", value)) / (dt + _EPSILON * apply("abs", row[TIME]))
            kept[InputKept.FASTEST] = greater(kept[InputKept.FASTEST], where(dt > 0, least, 0.0))
            kept[InputKept.SLOPE], kept[InputKept.LATEST] = slope, value
            self._widen(index, value, value)
        if self._inputs:
            self._at_ends.read_defaults(row[TIME], rates, rates=True)

    def _widen(self, index: Value, low: Operand, high: Operand) -> None:
        kept = self.kept_array() + self.input_place(index)
        kept[InputKept.LOW], kept[InputKept.HIGH] = (
            lesser(low, kept[InputKept.LOW]),
            greater(kept[InputKept.HIGH], high),
        )

    def _skip(self, points: Value) -> None:
        for index in self._signals_used("watched", "load", "mean"):
            kept = self.kept_array() + self._signal_place(index)
            kept[Kept.MEAN], kept[Kept.POINT] = (kept[Kept.POINT] + points[index]) / 2, points[index]
        for index in self._signals_used("mean"):
            points[index] = self.kept_array()[self._signal_place(index) + Kept.MEAN]

    def _look_between(self, row: Value, points: Value) -> None:
        """Replaces the loads and means among the `points` by values that give the step their true integrals."""
        for _, own in self._tallies(points):
            own.open()
        covered, cutting = self._integrate(self.kept_array()[0], row[TIME], points), cutting_array()
        with when((cutting[Cutting.MARGIN] > 0) & (row[DT] > 2 * cutting[Cutting.SHORTEST])):
            for _, own in self._tallies(points, "watched", "load"):
                is_whole = cutting[Cutting.CUT] >= row[TIME]
                with when(is_whole & (own.hidden_peak() > cutting[Cutting.SHARE] * own.reach())):
                    cutting[Cutting.CUT] = row[TIME] - 0.5 * row[DT]
        for index, own in self._tallies(points, "load"):
            with when(_is_averaged(index) & own.overshoots(own.mean(covered), row[RATIO])):
                row[RATIO] = 0.0
        if any(shifted_signals(self._case)):
            for index, own in self._tallies(points, "watched", "load"):
                self._set_shifts(row, index, own, covered)
        for _, own in self._tallies(points, "watched"):
            own.close(covered, row[DT])
        for index, own in self._tallies(points, "load"):
            points[index] = where(_is_averaged(index), own.led(own.mean(covered), row[RATIO]), own.point)
            own.close(covered, row[DT])
        for index, own in self._tallies(points, "mean"):
            before = self.kept_array()[self._signal_place(index) + Kept.POINT]
            points[index] = where(_is_averaged(index) | ~is_finite(before), own.mean(covered), (before + own.point) / 2)
            own.close(covered, row[DT])

    def _set_shifts(self, row: Value, index: Value, own: StepTally, covered: Value) -> None:
        """Together, the two make up for the defect that a step's rates show because of the signal's roughness."""
        at, before, ratio = defect_columns(self._case), self._used(index), row[RATIO]
        exact, averaged = own.led(own.mean(covered), ratio), _is_averaged(index)
        used = where(averaged, exact, own.point)
        weights = defect_weights(lesser(ratio, LARGEST_DEFECT_RATIO), where(ratio > 0, 1.0, 0.0))
        shift = where(averaged, own.felt_point(covered) - used, 0.0)
        slow = exact - used - shift - (weights[0] * used + weights[1] * before[0] + weights[2] * before[1])
        least = self._least_slow_shift(index)
        counts = is_finite(least) & (reals("treatments")[index] > float(Treatment.AS_IT_IS))
        row[at.shifts + index] = where(counts & is_finite(shift), shift, 0.0)
        with when(counts & is_finite(slow) & (apply("abs", slow) > least * own.reach())):
            row[at.slow_shifts + index], row[at.is_rough] = slow, 1.0

    def _mark_jump(self, row: Value, index: Value, before: Value, now: Value) -> None:
        """In a signal that is read at the steps alone. The step estimate must not take its effect for a runaway."""
        size = greater(apply("abs", before), apply("abs", now))
        is_as_it_is = reals("treatments")[index].equals(float(Treatment.AS_IT_IS))
        is_rough = row + defect_columns(self._case).is_rough
        has_jumped = (
            is_as_it_is
            & is_finite(self._least_slow_shift(index))
            & (apply("abs", now - before) > _JUMP_AT_STEPS * size)
        )
        with when(has_jumped & (row[DT] > 0) & is_rough[0].equals(0.0)):
            is_rough[0] = -1.0

    def _least_slow_shift(self, index: Value) -> Value:
        return constants("least slow shifts", np.array(least_slow_shifts(self._case)))[index]

    def _find_jump(self, at: Value, start: Value, end: Value, points: Value, samples: list[Value]) -> None:
        """Cuts the part at the start of this interval, if a signal jumps there."""
        cutting = cutting_array()
        is_inside = (at >= start + cutting[Cutting.SHORTEST]) & (at < end - cutting[Cutting.MARGIN])
        for index, own in self._tallies(points, "watched", "load"):
            jump = own.jump_into([each[index] for each in samples], at <= start + cutting[Cutting.MARGIN])
            with when(is_inside & (jump > cutting[Cutting.SHARE] * own.reach())):
                cutting[Cutting.CUT] = at

    def _integrate(self, start: Value, end: Value, points: Value) -> Value:
        """Integrate over intervals that end at the tables' rows and are halved until smooth.

        Returns the length covered.
        """
        dt, at, width, halvings = end - start, Variable(start), Variable(end - start), Variable(0)
        finest, per_dt = _JUMP_WIDTH * dt + _EPSILON * greater(apply("abs", start), apply("abs", end)), 1 / dt
        # Between the rows of tables, Gauss's rule is exact for a polynomial in them.
        timed = {"t", *self._case.timed_names}
        polynomial = all(self._case.signals[index].formula.degree(timed) <= _EXACT_DEGREE for index in self._watched)
        plain = self._inside.are_straight() & polynomial
        inputs = [
            working("input samples", len(_NODES) * self._inputs) + node * self._inputs for node in range(len(_NODES))
        ]
        samples = [
            working("samples", len(_NODES) * self._signals) + node * self._signals for node in range(len(_NODES))
        ]
        is_part = cutting_array()[Cutting.MARGIN] > 0
        with repeat():
            leave_if((at >= end) | (halvings >= number("max bisections")))
            leave_if(is_part & (cutting_array()[Cutting.CUT] < end))
            self._inside.move_to(at.get())
            stop = self._inside.end(where(width < end - at, at + width, end))
            length = stop - at
            times = [at + node * length for node in _NODES]
            for time, own_inputs, own_samples in zip(times, inputs, samples, strict=True):
                self._inside.read(time, own_inputs)
                self._evaluate(time, own_inputs, own_samples, which=self._watched)
            coarse = Variable(False)
            with when(~plain):
                self._bound(at, stop)
                for index in self._signals_used("watched", "load", "mean"):
                    size, values = self._within(index) + Within.SIZE, [own[index] for own in samples]
                    coarse.set(coarse | _is_coarse(load_interval(self._bounds(), index), size, values))
            halved = coarse & (length > finest)
            with when(~halved):
                counts = length > _SNAP * dt
                for index, counted in self._tallies(points):
                    for time, weight, sampled in zip(times, _WEIGHTS, samples, strict=True):
                        counted.add(sampled[index], weight * length, (time - start) * per_dt, counts)
                with when(is_part & counts):
                    self._find_jump(at.get(), start, end, points, samples)
                self._note_ranges(at.get(), stop, inputs[1])
                at.set(stop)
            halvings += where(halved, 1, 0)
            width.set(where(halved, length / 2, lesser(2 * width, dt)))
        self.kept_array()[1] += where(at < end, 1.0, 0.0)
        return at - start

    def _note_ranges(self, start: Value, stop: Value, middles: Value) -> None:
        """Record the signals' ranges. A table's bounds are exact. A formula's are too wide, so its samples are used."""
        for index in span(self._inputs):
            first, last = (
                where(self._inside.is_table(index), self._inside.tabulated(index, time), middles[index])
                for time in (start, stop)
            )
            self._widen(index, lesser(first, last), greater(first, last))

    def _judge(self) -> Value:
        verdicts = working("verdicts", 2 * self._inputs + self._signals)
        beyond, missed = Variable(False), Variable(False)
        for index in span(self._inputs):
            kept, allowed = self.kept_array() + self.input_place(index), constants("allowed", _allowed(self._case))
            low, high, rate = (allowed[3 * index + part] for part in range(3))
            tests = (kept[InputKept.LOW] < low) | (kept[InputKept.HIGH] > high), kept[InputKept.FASTEST] > rate
            for place, test in enumerate(tests):
                verdicts[2 * index + place] = where(test, 1.0, 0.0)
                beyond.set(beyond | test)
        inputs = {INPUT + name for name in self._case.inputs}
        logged = np.array([bool(each.formula.names & inputs) for each in self._case.signals], dtype=float)
        for index in self._signals_used("watched", "load"):
            averaged, kept = _is_averaged(index), self.kept_array() + self._signal_place(index)
            test = tally.is_missed(kept, averaged, constants("logged", logged)[index] > 0) | (
                averaged & (self.kept_array()[1] > 0)
            )
            test &= reals("treatments")[index] > float(Treatment.AS_IT_IS)
            verdicts[2 * self._inputs + index] = where(test, 1.0, 0.0)
            missed.set(missed | test)
        return where(beyond, int(Finding.BEYOND), 0) + where(missed, int(Finding.MISSED), 0)


def _allowed(case: Case) -> np.ndarray:
    """Each input's least and largest value and its largest rate, with their leeway."""
    rows = []
    for item in case.inputs.values():
        low, high = (-math.inf, math.inf) if item.low is None or item.high is None else (item.low, item.high)
        margin = _LEEWAY * (high - low)
        rows.append((low - margin, high + margin, (item.rate or math.inf) * (1 + _LEEWAY)))
    return np.array(rows, dtype=float).ravel()


def _is_averaged(index: Value) -> Value:
    return reals("treatments")[index].equals(float(Treatment.AVERAGED))


def _is_coarse(bounds: Interval, sizes: Value, values: list[Value]) -> Value:
    """Whether an interval must be halved. `sizes[0]` grows to an upper bound of the signal in this step."""
    largest = greater(apply("abs", bounds.low), apply("abs", bounds.high))
    sizes[0] = size = greater(sizes[0], where(is_finite(largest), largest, apply("abs", values[1])))
    spread = functools.reduce(greater, values) - functools.reduce(lesser, values)
    hides = bounds.high - bounds.low > 2 * spread + _HIDDEN * size
    bends = apply("abs", (values[0] + values[2]) / 2 - values[1]) > _BEND * size
    rough = apply("less_equal", where(bounds.high - bounds.low > _AT_A_KINK * size, KINK, JUMP), bounds.roughness)
    return hides | bends | rough
