"""Compiled code for the error that time steps leave in the loop's unknowns. It follows docs/time-steps.md.

A corrected run takes the defect of the model's rates off its own, and its loop is closed like the model's.
"""

from ale_heat.case.case import Case
from ale_heat.jit.dense import copy, copy_exactly, multiply, position
from ale_heat.jit.memory import working
from ale_heat.jit.trace import Value, apply, greater, is_finite, lesser, routine, span, when, where
from ale_heat.loop.equations import LoopEquations
from ale_heat.loop.memory import Kept, LoopMemory
from ale_heat.timeline.defects import LARGEST_DEFECT_RATIO, defect_weights, shift_signals, shifted_signals
from ale_heat.timeline.rows import (
    DT,
    RATIO,
    defect_columns,
    loop_columns,
    recorded_interval,
    row_width,
)


def _slow_share(decay: Value) -> Value:
    """1 for a mode that is slower than the step, and 0 for a faster one, given what a step leaves of its rate."""
    share = where(is_finite(decay), lesser(greater(decay, 0.0), 1.0), 0.0)
    return share * (3 - 2 * share)


class LoopDefects:
    def __init__(self, case: Case, memory: LoopMemory, equations: LoopEquations) -> None:
        self._case, self._memory, self._equations, self._vector = case, memory, equations, equations.vector
        self._count, self._stride, self._columns = memory.count, memory.stride, loop_columns(case)

    def followed(self) -> Value:
        """The model's unknowns in this step."""
        return self._vector("followed")

    def _defect(self, row: Value, now: Value, rates: Value) -> Value:
        """`rates` points to an unknown's two earlier ones."""
        weights = defect_weights(lesser(row[RATIO], LARGEST_DEFECT_RATIO), where(row[RATIO] > 0, 1.0, 0.0))
        return weights[0] * now + weights[1] * rates[0] + weights[2] * rates[self._stride]

    def open(self, row: Value, guess: Value) -> None:
        """For a corrected run: shifts the step's rates and signals, and guesses that the error goes on as it was."""
        case, rates, errors, own = self._case, self._memory["rates"], self._memory["errors"], self._equations.row()
        copy_exactly(self.followed(), row + self._columns.values, self._count)
        copy_exactly(model_rates := self._vector("followed rates"), row + self._columns.rates, self._count)
        with when(row[DT] > 0):
            if any(shifted_signals(case)):
                shift_signals(case, own, defect_columns(case).shifts)
                with when(row[defect_columns(case).is_rough] > 0):
                    self._set_slow_gains()
            for index in span(self._count):
                self._vector("past rates")[index] -= self._defect(row, model_rates[index], rates + index)
                onward = lesser(row[RATIO], 1.0) * (errors[index] - errors[self._stride + index])
                guess[index] = self.followed()[index] + errors[index] + onward

    def _evaluate_at_start(self, row: Value) -> None:
        """With the model's unknowns and the readings of the step before, and this row's data."""
        for index in span(self._count):
            row[self._columns.values + index] = self._memory.state()[index] - self._memory["errors"][index]
        self._equations.evaluate(row, self._memory["readings"])

    def _set_slow_gains(self) -> None:
        """What the signals' slow shifts add to the gains of unknowns that are slower than the step."""
        shifted, plain = working("loop shifted row", row_width(self._case)), self._vector("plain gains")
        copy_exactly(shifted, self._equations.row(), row_width(self._case))
        self._evaluate_at_start(shifted)
        copy(plain, self._vector("gains"), self._stride)
        shift_signals(self._case, shifted, defect_columns(self._case).slow_shifts)
        self._evaluate_at_start(shifted)
        inverted = self._memory["numbers"][Kept.INVERTED] - 1
        for index in span(self._count):
            capacity, diagonal = (
                self._vector("capacities")[index],
                self._memory.inverse()[position(index, index, self._count)],
            )
            decay = where(inverted > 0, capacity * inverted * diagonal, where(capacity > 0, 1.0, 0.0))
            change = _slow_share(decay) * (self._vector("gains")[index] - plain[index])
            self._vector("slow gains")[index] = where(is_finite(change), change, 0.0)

    def set_opening_rates(self, rates: Value) -> None:
        """Before a first step: the rates just after the start or a switching, as far as the step can feel them."""
        copy_exactly(self._memory.committed("rates"), rates, self._count)

    def close(self, values: Value, corrects: Value) -> None:
        """Takes a solved step into the rates; for a corrected run, those are the model's."""
        row, rates, errors, stride = self._equations.row(), self._memory["rates"], self._memory["errors"], self._stride
        with when(row[DT] > 0):
            for index in span(self._count):
                rate = where(corrects, self._vector("followed rates")[index], row[self._columns.rates + index])
                self._vector("defects")[index] = self._defect(row, rate, rates + index)
                rates[index], rates[stride + index] = rate, rates[index]
                errors[index], errors[stride + index] = (
                    where(corrects, values[index] - self.followed()[index], 0.0),
                    errors[index],
                )

    @routine
    def add_local_error(self, measures: Value) -> None:
        """Widens the field's error, change and range in a part of a step by those of the loop.

        A state that is no temperature counts as if its own range were the field's.
        """
        errors, load, (start, end) = (
            self._vector("local errors"),
            self._vector("defects"),
            recorded_interval(self._case),
        )
        now, before = self._memory.state(tried=True), self._memory.state()
        for index in span(self._count):
            self._vector("stored defects")[index] = self._vector("capacities")[index] * load[index]
        multiply(errors, self._memory.inverse(), self._vector("stored defects"), self._count, self._count)
        for index in span(self._count):
            with when(self._equations.is_temperature(index) & (self._vector("capacities")[index] > 0)):
                measures[2], measures[3] = lesser(now[index], measures[2]), greater(measures[3], now[index])
        for index in span(self._count):
            reach = greater(self._memory["scales"][index], apply("abs", self._memory["rates"][index]) * (end - start))
            factor = where(self._equations.is_temperature(index), 1.0, (measures[3] - measures[2]) / (reach + 1e-300))
            with when(self._vector("capacities")[index] > 0):
                measures[0] = greater(measures[0], factor * apply("abs", errors[index]))
                measures[1] = greater(measures[1], factor * apply("abs", now[index] - before[index]))
