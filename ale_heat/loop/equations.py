"""Compiled code for the loop's equations within one step, with the field as a linear model of its ports.

The unknowns z obey capacity · rate = gain. The gains read the field's outputs and gauges, which are taken as
y = y₀ + Y (z − z₀): the Schur complement. Solving that needs no solve of the field.
"""

import math

import numpy as np

from ale_heat.case.case import Case
from ale_heat.case.coupling import outputs_read
from ale_heat.case.mesh_velocity import earlier
from ale_heat.expressions.formula import GAUGE, LOOP, OUTPUT
from ale_heat.jit.dense import add, clear, copy, copy_exactly, invert, multiply, position
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    LANES,
    Operand,
    Value,
    Variable,
    apply,
    constants,
    give_if,
    greater,
    is_finite,
    leave_if,
    routine,
    span,
    when,
    where,
)
from ale_heat.loop.memory import Kept, LoopMemory
from ale_heat.timeline.derived import derive
from ale_heat.timeline.rows import DT, columns, loop_columns, recorded_scalars, row_width

# A finite difference is _DIFFERENCE of an unknown's scale. It grows by _LARGER while it is lost in rounding.
_DIFFERENCE, _LARGER, _LOST, _MOST_GROWTHS = 1e-7, 1e3, 1e-9, 6
_ITERATIONS, _HALVINGS = 100, 40
# The inverse is kept while an iteration leaves less than this share of the correction.
_GOOD_RATE = 0.05
# Readings and unknowns are known to this share at best.
_ROUNDING = 1e-12


class LoopEquations:
    """Set the step with `row`, `weight`, `past_rates` and `held`; and the field with `base` and `base_readings`."""

    def __init__(self, case: Case, memory: LoopMemory) -> None:
        self._case, self._memory, self._count, self._stride = case, memory, memory.count, memory.stride
        self._columns = loop_columns(case)
        read = outputs_read(case)
        self._derives = any(
            each.formula or each.over_time or each.since for n, each in case.outputs.items() if n in read
        )

    def vector(self, name: str) -> Value:
        return working(("loop", name), self._stride)

    def row(self) -> Value:
        """A copy of the step's, which the equations read."""
        return working("loop row", row_width(self._case))

    @staticmethod
    def weight() -> Value:
        """A rate is this times the step's change, plus `past rates`."""
        return working("loop weight", 1)

    @staticmethod
    def may_hold() -> Value:
        """It is 1 in a step too short to measure a heat flow. An unknown whose gain has no value is then held."""
        return working("loop may hold", 1)

    def base_readings(self) -> Value:
        return working("base readings", self._memory.readings)

    def readings(self) -> Value:
        """Those of the latest residual."""
        return working("loop readings", self._memory.readings)

    def port(self, index: Operand) -> Value:
        return constants("loop ports", np.array(self._memory.ports, dtype=np.int32), integers=True)[index]

    def is_temperature(self, index: Operand) -> Value:
        flags = [each.is_temperature for each in self._case.feedback.unknowns.values()]
        return constants("loop temperatures", np.array(flags, dtype=float))[index] > 0

    @routine
    def write(self, row: Value, values: Value) -> None:
        """Gives a row these unknowns, with their rates. The mesh velocity sees earlier values less the `lags`."""
        state, past = self._memory.state(), self.vector("past rates")
        for index in span(self._count):
            row[self._columns.values + index] = value = values[index]
            row[self._columns.rates + index] = self.weight()[0] * (value - state[index]) + past[index]
        at = columns(self._case)
        for own, name in enumerate(self._case.feedback.unknowns):
            for steps in (1, 2) if earlier(LOOP + name, 1) in at else ():
                before = state[(steps - 1) * self._stride + own] - self.vector("lags")[own]
                row[at[earlier(LOOP + name, steps)]] = where(row[DT] > 0, before, values[own])

    def variables(self, row: Value, readings: Value) -> dict[str, Operand]:
        """All that the loop's formulas may read."""
        case, outputs = self._case, readings
        if self._derives:
            copy_exactly(outputs := working("loop outputs", len(case.outputs)), readings, len(case.outputs))
            derive(case, outputs, row)
        gauges = {f"{GAUGE}{at}": readings[len(case.outputs) + at] for at in range(len(case.feedback.gauges))}
        return (
            recorded_scalars(case, row) | gauges | {OUTPUT + name: outputs[at] for at, name in enumerate(case.outputs)}
        )

    @routine
    def evaluate(self, row: Value, readings: Value) -> None:
        """Fills `capacities` and `gains`."""
        variables = self.variables(row, readings)
        for index, unknown in enumerate(self._case.feedback.unknowns.values()):
            self.vector("capacities")[index] = unknown.capacity(variables, RECORDED)
            self.vector("gains")[index] = unknown.gain(variables, RECORDED)

    @routine
    def predict_readings(self, values: Value) -> None:
        """Fills `readings`."""
        length, base = self._memory.readings, self.vector("base")
        copy(self.readings(), self.base_readings(), length)
        for port in span(len(self._memory.ports)) if self._memory.ports else ():
            change = values[at := self.port(port)] - base[at]
            with when(~change.equals(0.0)):
                add(self.readings(), change, self._memory.sensitivities(port), length)

    @routine
    def _residual(self, result: Value, values: Value) -> None:
        self.predict_readings(values)
        self.write(row := self.row(), values)
        self.evaluate(row, self.readings())
        for index in span(self._count):
            capacity, offset = self.vector("capacities")[index], values[index] - self.vector("start")[index]
            own = capacity * row[self._columns.rates + index] - self.vector("gains")[index]
            own -= self.vector("slow gains")[index]
            level = self.vector("held")[index]
            is_held = (level > 1) | ((level > 0) & ~capacity.equals(0.0)) | ((self.may_hold()[0] > 0) & ~is_finite(own))
            result[index] = where(is_held, offset, where(capacity < 0, math.nan, own))

    @routine
    def holds_within_rounding(self, values: Value) -> Value:
        """The test for an unknown that is zero but for rounding, which no share of its own size can judge."""
        residual, near, noise = map(self.vector, ("rounded residual", "near residual", "noise"))
        self._residual(residual, values)
        clear(noise, self._stride)
        for numbers, count in ((self.base_readings(), self._memory.readings), (values, self._count)):
            for at in span(count):
                numbers[at] = (1 + _ROUNDING) * (own := numbers[at])
                self._residual(near, values)
                numbers[at] = own
                for index in span(self._count):
                    noise[index] += apply("abs", near[index] - residual[index])
        holds = Variable(True)
        for index in span(self._count):
            holds.set(holds & (apply("abs", residual[index]) <= noise[index]) & is_finite(noise[index]))
        return holds.get()

    @routine
    def set_scales(self, values: Value) -> None:
        """Fills `scales`, with these values too. Temperatures share one, since each may pass through zero."""
        scales, hottest = self.vector("scales"), Variable(0.0)
        for index in span(self._count):
            scales[index] = scale = greater(
                greater(self._memory["scales"][index], apply("abs", self.vector("start")[index])),
                apply("abs", values[index]),
            )
            hottest.set(greater(hottest, where(self.is_temperature(index), scale, 0.0)))
        for index in span(self._count):
            scales[index] = where(self.is_temperature(index), hottest, scales[index])

    @routine
    def _invert_jacobian(self, values: Value, residual: Value) -> Value:
        """Returns the sign of its determinant."""
        self._memory.before_changing_matrices()
        count, matrix, near = self._count, self._memory.inverse(), self.vector("near residual")
        clear(matrix, self._stride * count)
        for column in span(count):
            value, scale = values[column], self.vector("scales")[column]
            step = Variable(_DIFFERENCE * where(scale > 0, scale, _DIFFERENCE))
            for _ in span(_MOST_GROWTHS):
                values[column] = value + step
                self._residual(near, values)
                leave_if(~(apply("abs", near[column] - residual[column]) < _LOST * apply("abs", residual[column])))
                leave_if(step > _DIFFERENCE * _LARGER * where(scale > 0, scale, math.inf))
                step.set(_LARGER * step)
            for row in span(count):
                slope = (near[row] - residual[row]) / (values[column] - value)
                matrix[position(row, column, count)] = where(is_finite(slope), slope, 0.0)
            values[column] = value
        for row in span(count):
            size = Variable(0.0)
            for column in span(count):
                size += apply("abs", matrix[position(row, column, count)])
            # Such as a fluid with no flow, no capacity and no convection, which stays as it is.
            with when(size.equals(0.0)):
                matrix[position(row, row, count)] = 1.0
        self._memory["numbers"][Kept.INVERTED] = 1 + self.weight()[0]
        return invert(matrix, count, self.vector("pivot row"), working("loop swaps", count, integers=True))

    @routine
    def runs_away(self, values: Value) -> Value | bool:
        """Whether a steady state is unstable, by the sign of the determinant, even with the `[states]` held.

        A state's rate may be a mere condition that it is to meet, with either sign.
        """
        residual, held, own = self.vector("residual"), self.vector("held"), self.vector("own held")
        self._residual(residual, values)
        give_if(self._invert_jacobian(values, residual) > 0, False)
        copy(own, held, self._stride)
        for index, unknown in enumerate(self._case.feedback.unknowns.values()):
            if unknown.key.startswith("states."):
                held[index] = 2.0
        self._residual(residual, values)
        sign = self._invert_jacobian(values, residual)
        copy(held, own, self._stride)
        self._memory["numbers"][Kept.INVERTED] = 0.0
        return sign < 0

    @routine
    def _correction(self, change: Value, residual: Value) -> Value:
        """Fills `change` and its `shares` of the `scales`. Returns the largest; infinite if one has no value."""
        size, total, scales, shares = Variable(0.0), Variable(0.0), self.vector("scales"), self.vector("shares")
        multiply(change, self._memory.inverse(), residual, self._count, self._count)
        for at in span(self._stride, step=LANES):
            shares.lanes[at] = apply("abs", change.lanes[at]) / greater(scales.lanes[at], 1e-300)
        for index in span(self._count):
            size.set(greater(size, shares[index]))
            total += shares[index]
        return where(is_finite(total), size, math.inf)

    @routine
    def solve(self, values: Value, tolerance: Value) -> Value | float:
        """Newton's method, damped, from these values. Returns the size of the correction that is left."""
        residual, change, trial, trial_residual, next_change = map(
            self.vector, ("residual", "change", "trial", "trial residual", "next change")
        )
        inverted, stride, size = self._memory["numbers"] + Kept.INVERTED, self._stride, Variable(math.inf)
        self._residual(residual, values)
        self.set_scales(values)
        for _ in span(_ITERATIONS):
            is_fresh = ~inverted[0].equals(1 + self.weight()[0])
            with when(is_fresh):
                self._invert_jacobian(values, residual)
            size.set(self._correction(change, residual))
            with when(is_finite(size) & (size > 1)):  # an unknown that starts from zero has no scale yet
                for index in span(self._count):
                    self.vector("scales")[index] = greater(self.vector("scales")[index], apply("abs", change[index]))
                size.set(1.0)
            give_if(size.equals(0.0) | (is_fresh & ~is_finite(size)), size)
            damping, left = Variable(1.0), Variable(math.inf)
            for _ in span(where(is_fresh, _HALVINGS, 1)):
                copy(trial, values, stride)
                add(trial, -damping, change, stride)
                self._residual(trial_residual, trial)
                left.set(self._correction(next_change, trial_residual))
                leave_if((left <= (1 - damping / 4) * size) | (left <= tolerance))
                damping.set(damping / 2)
            # With an inverse that is too old, a small correction says nothing, unless it shrinks.
            is_good = (left <= _GOOD_RATE * size) | (greater(size, left) <= 1e-15)
            with when((left < size) | (left <= tolerance)):
                copy(values, trial, stride)
                copy(residual, trial_residual, stride)
                self.set_scales(values)
            give_if((left <= tolerance) & (is_good | is_fresh), left)
            give_if(is_fresh & ~(left < size), size)
            with when(~is_good):
                inverted[0] = 0.0
        return size.get()
