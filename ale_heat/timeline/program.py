"""The compiled code that fills each step's row: the inputs, their rates, and the signals.

docs/method.md says how a load is integrated between the steps, and when BDF-2 starts afresh.
"""

import functools
import math
import operator
from collections.abc import Sequence
from enum import IntEnum, IntFlag

from ale_heat.case.case import Case
from ale_heat.case.formula import INPUT
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.intervals import BOUNDED, JUMP, KINK, Interval, Table, as_interval
from ale_heat.jit.machine import Machine
from ale_heat.jit.trace import (
    Operand,
    Program,
    Value,
    Variable,
    apply,
    greater,
    is_finite,
    leave_if,
    lesser,
    number,
    reals,
    repeat,
    span,
    when,
    where,
)  # fmt: skip
from ale_heat.timeline import tally
from ale_heat.timeline.rows import DT, NAMED, RATIO, TIME, lead, recorded_scalars, row_width
from ale_heat.timeline.sources import Source
from ale_heat.timeline.tally import Kept, StepTally

# Gauss's rule of three points.
_NODES, _WEIGHTS = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15)), (5 / 18, 8 / 18, 5 / 18)
_EXACT_DEGREE = 5
# As shares of a step: how closely a jump is found, and how near to a step's end a row is taken to be on it.
_JUMP_WIDTH, _SNAP = 1e-13, 1e-9
_EPSILON = 1e-15
# A piece is halved if it bends by this share of the signal's size, or if its bounds could hide a peak of this.
_BEND, _HIDDEN = 0.02, 0.003
# One with a kink is halved while the signal changes in it by more than this share.
_AT_A_KINK = 0.05
# An input may pass its limits by this share of them.
_LEEWAY = 1e-6


class InputKept(IntEnum):
    LATEST, SLOPE, LOW, HIGH, FASTEST = range(5)


class Treatment(IntEnum):
    """Of a signal in one run. That of an input with one row per step has nothing between the steps to miss."""

    AS_IT_IS, WATCHED, AVERAGED = range(3)


class Finding(IntFlag):
    BEYOND, MISSED = 1, 2


class RowProgram:
    """Its entry takes rows whose time, Δt and ratio are given, and returns a `Finding`. A Δt of zero starts a run.

    `kept` has the time, the number of steps given up on, each input's `InputKept` and each signal's `Kept`. Each step
    may halve its pieces `patience` times; with none, it does not look between the steps. `verdicts` gets, for each
    input, whether it has left its range and its rate; then for each signal, whether the steps have missed it.
    """

    def __init__(self, case: Case) -> None:
        self._case, self._inputs = case, list(case.inputs)
        self._watched = [index for index, signal in enumerate(case.signals) if signal.use != "exact"]
        self.kept = self._signal_place(len(case.signals))
        self.program = Program()
        self.program.add_entry(self._fill, ("reals", "int"))

    @functools.cached_property
    def machine(self) -> Machine:
        return Machine(self.program)

    @staticmethod
    def input_place(index: int) -> int:
        return 2 + index * len(InputKept)

    def _signal_place(self, index: int) -> int:
        return self.input_place(len(self._inputs)) + index * len(Kept)

    def _fill(self, rows: Value, count: Value) -> Value:
        kept = reals("kept")
        since = where(rows[DT] > 0, kept[0], rows[TIME])
        inside, at_ends = ([Source(self._case, index, since) for index in range(len(self._inputs))] for _ in range(2))
        for step in span(count):
            row = rows + step * row_width(self._case)
            time, dt = row[TIME], row[DT]
            for source in at_ends:
                source.move_to(time + _SNAP * dt + _EPSILON * apply("abs", time))
            inputs = [source.stretch().value(time) for source in at_ends]
            points = self._signals_at(time, inputs, range(len(self._case.signals)), RECORDED)
            for index, value in enumerate(inputs):
                row[NAMED + index] = value
            for index, value in enumerate(points):
                row[NAMED + 2 * len(inputs) + index] = value
            with when(dt.equals(0.0)):
                self._start(inputs, points)
            with when((dt > 0) & (number("patience") > 0)):
                self._look_between(row, inside, points)
            with when((dt > 0) & number("patience").equals(0)):
                for index in self._watched:
                    self._skip(row, index, points[index])
            for index, (source, value) in enumerate(zip(at_ends, inputs, strict=True)):
                self._close_input(row, index, source, value)
            kept[0] = time
        return self._judge()

    def _signals_at(
        self, time: Operand, inputs: Sequence[Operand], which: Sequence[int], table: Table
    ) -> list[Operand]:
        named = {INPUT + name: value for name, value in zip(self._inputs, inputs, strict=True)}
        variables = recorded_scalars(self._case) | named | {"t": time}
        return [self._case.signals[index].formula(variables, table) for index in which]

    def _start(self, inputs: list[Value], points: list[Operand]) -> None:
        reals("kept")[1] = 0.0
        for index, value in enumerate(inputs):
            for each in InputKept:
                reals("kept")[self.input_place(index) + each] = (
                    0.0 if each in (InputKept.SLOPE, InputKept.FASTEST) else value
                )
        for index, point in enumerate(points):
            tally.start(reals("kept") + self._signal_place(index), point)

    def _close_input(self, row: Value, index: int, source: Source, value: Value) -> None:
        """A table's rate is the scheme's own, so that a mesh moves at the speed at which its positions change."""
        kept, dt = reals("kept") + self.input_place(index), row[DT]
        slope = where(dt > 0, (value - kept[InputKept.LATEST]) / dt, 0.0)
        rate = slope + lead(row[RATIO]) * (slope - kept[InputKept.SLOPE])
        row[NAMED + len(self._inputs) + index] = source.value(rate, row[TIME], rate=True)
        kept[InputKept.FASTEST] = greater(kept[InputKept.FASTEST], apply("abs", slope))
        kept[InputKept.SLOPE], kept[InputKept.LATEST] = slope, value
        self._widen(index, value, value)

    def _widen(self, index: int, low: Operand, high: Operand) -> None:
        kept = reals("kept") + self.input_place(index)
        kept[InputKept.LOW], kept[InputKept.HIGH] = (
            lesser(low, kept[InputKept.LOW]),
            greater(kept[InputKept.HIGH], high),
        )

    def _skip(self, row: Value, index: int, point: Operand) -> None:
        kept = reals("kept") + self._signal_place(index)
        kept[Kept.MEAN] = mean = (kept[Kept.POINT] + point) / 2
        kept[Kept.POINT] = point
        if self._case.signals[index].use == "mean":
            row[NAMED + 2 * len(self._inputs) + index] = mean

    def _look_between(self, row: Value, sources: list[Source], points: list[Operand]) -> None:
        kept, dt, signals = reals("kept"), row[DT], self._case.signals
        tallies = {index: StepTally(kept + self._signal_place(index), points[index]) for index in self._watched}
        covered = self._integrate(kept[0], row[TIME], sources, tallies)
        means = {index: own.mean(covered) for index, own in tallies.items()}
        averaged = {index: reals("treatments")[index].equals(float(Treatment.AVERAGED)) for index in tallies}
        for index in (index for index in tallies if signals[index].use == "load"):
            with when(averaged[index] & tallies[index].overshoots(means[index], row[RATIO])):
                row[RATIO] = 0.0
        for index, own in tallies.items():
            column = NAMED + 2 * len(self._inputs) + index
            if signals[index].use == "load":
                row[column] = where(averaged[index], own.led(means[index], row[RATIO]), own.point)
            elif signals[index].use == "mean":
                before = kept[self._signal_place(index) + Kept.POINT]
                row[column] = where(averaged[index] | ~is_finite(before), means[index], (before + own.point) / 2)
            own.close(covered, dt)

    def _integrate(self, start: Value, end: Value, sources: list[Source], tallies: dict[int, StepTally]) -> Value:
        """Piece by piece: up to the next row of a table, and halved until it is smooth. Gives the length covered."""
        dt, at, width, halvings = end - start, Variable(start), Variable(end - start), Variable(0)
        finest = _JUMP_WIDTH * dt + _EPSILON * greater(apply("abs", start), apply("abs", end))
        sizes = [Variable(tally.size_so_far(reals("kept") + self._signal_place(index))) for index in tallies]
        # Between the rows of tables, Gauss's rule is exact for a polynomial in them.
        timed = {"t", *self._case.timed_names}
        polynomial = all(self._case.signals[index].formula.degree(timed) <= _EXACT_DEGREE for index in tallies)
        plain = functools.reduce(operator.and_, (source.is_straight for source in sources), Variable(polynomial))
        per_dt = 1 / dt
        with repeat():
            leave_if((at >= end) | (halvings >= number("patience")))
            for source in sources:
                source.move_to(at)
            stretches = [source.stretch() for source in sources]
            stop = functools.reduce(lesser, [each.end for each in stretches], where(width < end - at, at + width, end))
            piece = Interval(at.get(), stop)
            length, limits = stop - at, [each.bounds(piece) for each in stretches]
            times = [at + node * length for node in _NODES]
            inputs = [[each.value(time) for each in stretches] for time in times]
            samples = [
                self._signals_at(time, own, self._watched, RECORDED) for time, own in zip(times, inputs, strict=True)
            ]
            coarse = Variable(False)
            with when(~plain):
                bounds = map(as_interval, self._signals_at(piece, limits, self._watched, BOUNDED))
                for own, size, *values in zip(bounds, sizes, *samples, strict=True):
                    coarse.set(coarse | _is_coarse(own, size, values))
            halved = coarse & (length > finest)
            with when(~halved):
                counts = length > _SNAP * dt
                for time, weight, values in zip(times, _WEIGHTS, samples, strict=True):
                    for counted, value in zip(tallies.values(), values, strict=True):
                        counted.add(value, weight * length, (time - start) * per_dt, counts)
                self._note_ranges(sources, limits, inputs[1])
                at.set(stop)
            halvings += where(halved, 1, 0)
            width.set(where(halved, length / 2, lesser(2 * width, dt)))
        reals("kept")[1] += where(at < end, 1.0, 0.0)
        return at - start

    def _note_ranges(self, sources: list[Source], limits: list[Interval], middles: list[Value]) -> None:
        """A table's bounds are exact, but a formula's are too wide: of that, the samples count."""
        for index, (source, own, middle) in enumerate(zip(sources, limits, middles, strict=True)):
            self._widen(index, where(source.is_table, own.low, middle), where(source.is_table, own.high, middle))

    def _judge(self) -> Value:
        verdicts, beyond, missed = reals("verdicts"), Variable(False), Variable(False)
        for index, item in enumerate(self._case.inputs.values()):
            kept, tests = reals("kept") + self.input_place(index), list[Operand]([False, False])
            if item.low is not None and item.high is not None:
                margin = _LEEWAY * (item.high - item.low)
                tests[0] = (kept[InputKept.LOW] < item.low - margin) | (kept[InputKept.HIGH] > item.high + margin)
            if item.rate is not None:
                tests[1] = kept[InputKept.FASTEST] > item.rate * (1 + _LEEWAY)
            for place, test in enumerate(tests):
                verdicts[2 * index + place] = where(Variable(test), 1.0, 0.0)
                beyond.set(beyond | test)
        for index in (index for index in self._watched if self._case.signals[index].use != "mean"):
            treatment, kept = reals("treatments")[index], reals("kept") + self._signal_place(index)
            averaged = treatment.equals(float(Treatment.AVERAGED))
            test = tally.is_missed(kept, averaged) | (averaged & (reals("kept")[1] > 0))
            test &= treatment > float(Treatment.AS_IT_IS)
            verdicts[2 * len(self._inputs) + index] = where(test, 1.0, 0.0)
            missed.set(missed | test)
        return where(beyond, int(Finding.BEYOND), 0) + where(missed, int(Finding.MISSED), 0)


def _is_coarse(bounds: Interval, size: Variable, values: list[Operand]) -> Value:
    """`size` grows to the largest that the signal may be in this step."""
    largest = greater(apply("abs", bounds.low), apply("abs", bounds.high))
    size.set(where(is_finite(largest), greater(size, largest), greater(size, apply("abs", values[1]))))
    spread = functools.reduce(greater, values) - functools.reduce(lesser, values)
    hides = bounds.high - bounds.low > 2 * spread + _HIDDEN * size
    bends = apply("abs", (values[0] + values[2]) / 2 - values[1]) > _BEND * size
    rough = apply("less_equal", where(bounds.high - bounds.low > _AT_A_KINK * size, KINK, JUMP), bounds.roughness)
    return hides | bends | rough
