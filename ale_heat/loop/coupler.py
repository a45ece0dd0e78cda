"""Compiled code that solves a step's field and its loop together. Both models run it, and solve the field for it:

    open(row)
    repeat: solve the field with that row, and measure it; until `advance(row, readings, ..)` does not say AGAIN

Each round solves the loop's equations with the field as a linear model of its ports. That model comes from one more
solve for each port, and then from Broyden's updates. docs/feedback.md has the method.
"""

import math
from enum import IntEnum

import numpy as np

from ale_heat.case.case import Case
from ale_heat.case.coupling import coupling, responds_linearly
from ale_heat.jit.dense import add, clear, copy, copy_exactly
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    Operand,
    Value,
    Variable,
    apply,
    constants,
    give,
    give_if,
    greater,
    is_finite,
    lesser,
    reals,
    routine,
    span,
    when,
    where,
)
from ale_heat.loop.defects import LoopDefects
from ale_heat.loop.equations import LoopEquations
from ale_heat.loop.guesses import extrapolate, take_step
from ale_heat.loop.memory import Kept, LoopMemory, Sensed
from ale_heat.timeline.rows import DT, RATIO, TINY_STEP, bdf_weights, recorded_interval, recorded_scalars, row_width

_USUAL_ROUNDS, _MOST_ROUNDS, _MOST_HALVINGS, _FEW_PORTS = 3, 60, 6, 2
# The sensitivities are measured anew if a round leaves more than _SLOW of the correction, or if the BDF weight has
# changed by _WEIGHT_FACTOR.
_SLOW, _WEIGHT_FACTOR = 0.3, 8.0
# A port is nudged by _OF_THE_CHANGE of its step, but by at least _ABOVE_NOISE tolerances and at most _OF_THE_SCALE of
# its scale. One that enters linearly always gets the most. One that is still zero gets _OF_THE_WAY that it may go.
_OF_THE_CHANGE, _ABOVE_NOISE, _OF_THE_SCALE, _OF_THE_WAY = 0.05, 300.0, 3e-3, 1e-5
# The equations are solved to this share of the tolerance.
_FINER = 0.1
# A corrected run needs its distance from the model only to this share.
_OF_THE_ERROR = 0.02


class Outcome(IntEnum):
    """SHIFT is DONE, for a field that is that of the base, plus each port's response times its `shift`."""

    AGAIN, DONE, SHIFT, FAILED = range(4)


class Mode(IntEnum):
    """CORRECTING is a step of a corrected run. In an OPENING step, the rates are shifted by `opening shifts`."""

    PLAIN, CORRECTING, OPENING = range(3)


class Round(IntEnum):
    """The array `loop round`. PROBED counts the ports that were nudged, while they are; NUDGE is the latest.

    SIZE is that of the correction at the base, or NaN before there is one. REMAINDER is what the equations were left
    with. RUNS_AWAY counts the times that a steady state was found unstable.
    """

    TOLERANCE, CORRECTS, COUNT, PROBED, NUDGE, SIZE, IS_FRESH, HALVINGS, REMAINDER, RUNS_AWAY = range(10)


class Coupler:
    """The array `loop guesses` has each unknown's first guess in a steady solve, or NaN if there is none."""

    def __init__(self, case: Case, keeps_responses: bool = False) -> None:
        self._case, self.memory, self._is_linear = case, LoopMemory(case, keeps_responses), responds_linearly(case)
        self.equations = LoopEquations(case, self.memory)
        self.defects = LoopDefects(case, self.memory, self.equations)
        self._vector, self._count, self._stride = self.equations.vector, self.memory.count, self.memory.stride
        self._ports = len(self.memory.ports)

    @staticmethod
    def _round() -> Value:
        return working("loop round", len(Round))

    def _tried(self) -> Value:
        """The unknowns for which the field is solved."""
        return self._vector("tried")

    def opening_shifts(self) -> Value:
        return self._vector("opening shifts")

    def probe(self) -> tuple[Value, Value]:
        """One more than the port that is nudged in this solve, or zero; and its nudge."""
        return self._round()[Round.PROBED], self._round()[Round.NUDGE]

    def shift(self, port: Operand) -> Value:
        at = self.equations.port(port)
        return self._tried()[at] - self._vector("base")[at]

    def restart(self, state: Value) -> None:
        """The next first time takes this state [2, stride] as it is."""
        copy(self.memory.state(), state, 2 * self._stride)
        self.memory.committed("numbers")[Kept.IS_GIVEN] = 1.0

    @routine
    def open(self, row: Value, tolerance: Value, mode: Value) -> None:
        """Puts the first guess in the row. To correct a model, the row comes with that model's unknowns."""
        equations, own, corrects = self.equations, self._round(), mode.equals(Mode.CORRECTING)
        self.memory.open(row[RATIO].equals(0.0))
        clear(own, len(Round))
        own[Round.TOLERANCE], own[Round.CORRECTS], own[Round.SIZE] = tolerance, where(corrects, 1.0, 0.0), math.nan
        copy_exactly(equations.row(), row, row_width(self._case))
        for name in ("past rates", "held", "slow gains", "lags"):
            clear(self._vector(name), self._stride)
        equations.weight()[0] = equations.may_hold()[0] = 0.0
        with when(row[DT].equals(0.0)):
            self._open_first(row)
        if self._case.time:
            with when(row[DT] > 0):
                self._open_step(row)
            with when(corrects):
                self.defects.open(row, self._tried())
            with when(mode.equals(Mode.OPENING)):
                copy(self._tried(), self.memory.state(), self._stride)
                copy(self._vector("past rates"), self.opening_shifts(), self._stride)
                add(self._vector("lags"), row[DT], self.opening_shifts(), self._stride)
        equations.write(row, self._tried())

    def _open_first(self, row: Value) -> None:
        case, start, variables = self._case, self._vector("start"), recorded_scalars(self._case, row)
        is_steady = case.time is None or case.starts_steady
        for index, unknown in enumerate(case.feedback.unknowns.values()):
            first = row[DT] + unknown.initial(variables, RECORDED)
            start[index] = first if unknown.is_held else where(is_finite(first), first, 0.0)
            if not is_steady or (case.time and unknown.is_held):
                self._vector("held")[index] = 1.0
            else:
                start[index] = where(is_finite(guess := reals("loop guesses")[index]), guess, start[index])
        self.equations.may_hold()[0] = float(not is_steady)
        with when(self.memory["numbers"][Kept.IS_GIVEN] > 0):
            for at in span(self._count):
                start[at], self._vector("held")[at] = self.memory.state()[at], 2.0
                self._vector("past rates")[at] = self.memory["rates"][at]
        copy(self._tried(), start, self._stride)

    def _open_step(self, row: Value) -> None:
        assert self._case.time is not None
        latest, dt, ratio = self.memory.state(), row[DT], row[RATIO]
        weights, (start, end) = bdf_weights(dt, ratio), recorded_interval(self._case)
        self.equations.weight()[0] = weights[0]
        self.equations.may_hold()[0] = where(dt < TINY_STEP / self._case.time.steps * (end - start), 1.0, 0.0)
        copy(self._vector("start"), latest, self._stride)
        for index in span(self._count):
            self._vector("past rates")[index] = -weights[2] * (latest[index] - latest[self._stride + index])
        extrapolate(self.memory, row, self._tried())

    @routine
    def advance(self, row: Value, readings: Value, is_solved: Value, field_change: Value) -> Operand:
        """After a solve of the field. `field_change` is that since the solve before, relative to the field's size.

        The row gets the next unknowns to try; or with DONE, the solution.
        """
        outcome = Variable(int(Outcome.AGAIN))
        self._round()[Round.COUNT] += where(self._round()[Round.PROBED] > 0, 0.0, 1.0)
        is_probing = self._round()[Round.PROBED] > 0
        if self._ports:
            with when(is_probing):
                outcome.set(self._take_probe(readings, is_solved))
        with when(~is_probing & is_solved):
            outcome.set(self._take_solve(readings, field_change))
        with when(~is_probing & ~is_solved):
            outcome.set(self._retreat())
        if self._case.time is None or self._case.starts_steady:
            with when(outcome.equals(Outcome.DONE) & self.equations.row()[DT].equals(0.0)):
                outcome.set(self._check_stability())
        with when(outcome.equals(Outcome.DONE) | outcome.equals(Outcome.SHIFT)):
            self._close()
        give_if(outcome.equals(Outcome.AGAIN) & (self._round()[Round.COUNT] > _MOST_ROUNDS), Outcome.FAILED)
        self.equations.write(row, self._tried())
        return outcome.get()

    @routine
    def _check_stability(self) -> Operand:
        """A steady state is refused only on sensitivities that were measured at it."""
        give_if(~self.equations.runs_away(self._tried()), Outcome.DONE)
        self._round()[Round.RUNS_AWAY] += 1.0
        if not self._ports:
            return Outcome.FAILED
        give_if(self._round()[Round.RUNS_AWAY] > 1, Outcome.FAILED)
        self._probe_next()
        return Outcome.AGAIN

    @routine
    def _retreat(self) -> Operand:
        """From unknowns that the field has no solution for, or that were no better than the base."""
        own, tried = self._round(), self._tried()
        if not self._ports:
            return Outcome.FAILED
        own[Round.HALVINGS] += 1.0
        with when(own[Round.SIZE].equals(own[Round.SIZE])):
            give_if(own[Round.HALVINGS] > 4 * _MOST_HALVINGS, Outcome.FAILED)
            for index in span(self._count):
                tried[index] = 0.5 * (tried[index] + self._vector("base")[index])
            give(Outcome.AGAIN)
        # With no base yet, the guess was at fault: an extrapolation, or a zero for lack of a better one.
        is_other = Variable(False)
        for index in span(self._count):
            start, is_free = self._vector("start")[index], self._vector("held")[index].equals(0.0)
            other = where(self.equations.row()[DT].equals(0.0) & is_free & start.equals(0.0), 1.0, start)
            is_other.set(is_other | ~other.equals(tried[index]))
            tried[index] = other
        return where(is_other, int(Outcome.AGAIN), int(Outcome.FAILED))

    @routine
    def _take_solve(self, readings: Value, field_change: Value) -> Operand:
        own, equations, sensed = self._round(), self.equations, self.memory.sensed()
        before, has_base = own[Round.SIZE], own[Round.SIZE].equals(own[Round.SIZE])
        saved = working("saved base", self._stride + self.memory.readings)
        with when(has_base):
            copy(saved, self._vector("base"), self._stride)
            copy(saved + self._stride, equations.base_readings(), self.memory.readings)
        if self._ports:
            # A step with fresh sensitivities is judged by those, as in a damped Newton's method.
            with when(has_base & own[Round.IS_FRESH].equals(0.0) & (before > _ABOVE_NOISE * own[Round.TOLERANCE])):
                self._update_sensitivities(readings)
        copy(self._vector("base"), self._tried(), self._stride)
        copy(equations.base_readings(), readings, self.memory.readings)
        size, tolerance = self._propose(), own[Round.TOLERANCE]
        if not self._ports:
            return where(size <= tolerance, int(Outcome.DONE), int(Outcome.FAILED))
        measured, weight = sensed[Sensed.WEIGHT] - 1, equations.weight()[0]
        give_if(size.equals(0.0), Outcome.DONE)
        is_known = (measured >= 0) & (measured <= _WEIGHT_FACTOR * weight) & (weight <= _WEIGHT_FACTOR * measured)
        is_close = is_known & (size <= self._tolerance())
        if self._is_linear:
            give_if(self._is_exact() & ~(is_close & (own[Round.CORRECTS] > 0)), Outcome.SHIFT)
        give_if(is_close, Outcome.DONE)
        # Rounding decides the correction, if the field no longer responds to it.
        is_settled = (own[Round.COUNT] > 2) & own[Round.HALVINGS].equals(0.0) & (field_change <= tolerance)
        give_if(is_settled & self._is_solvable() & (size > _SLOW * before) & (size <= before / _SLOW), Outcome.DONE)
        with when(has_base & ~(size < before) & (own[Round.IS_FRESH] > 0) & (own[Round.HALVINGS] < _MOST_HALVINGS)):
            copy(self._tried(), self._vector("base"), self._stride)
            copy(self._vector("base"), saved, self._stride)
            copy(equations.base_readings(), saved + self._stride, self.memory.readings)
            give(self._retreat())
        own[Round.SIZE], own[Round.IS_FRESH], own[Round.HALVINGS] = size, 0.0, 0.0
        is_due = ~is_known | ~is_finite(size) | (has_base & (size > _SLOW * before))
        if self._is_linear:  # exact sensitivities pay if there are few, or if they will serve again
            is_due = is_due | sensed[Sensed.LATEST_WEIGHT].equals(1 + weight) | (self._ports <= _FEW_PORTS)
        with when(is_due):
            self._probe_next()
        return Outcome.AGAIN

    def _is_solvable(self) -> Value:
        return self._round()[Round.REMAINDER] <= self._round()[Round.TOLERANCE]

    def _is_exact(self) -> Value:
        sensed, weight = self.memory.sensed(), self.equations.weight()[0]
        return (
            (sensed[Sensed.IS_EXACT] > 0)
            & sensed[Sensed.WEIGHT].equals(1 + weight)
            & (weight > 0)
            & self._is_solvable()
        )

    def _tolerance(self) -> Value:
        own = self._round()
        if self._case.time is None:
            return own[Round.TOLERANCE]
        error = Variable(0.0)
        with when(own[Round.CORRECTS] > 0):
            error.set(self._distance(self._tried(), self.defects.followed()))
        return greater(own[Round.TOLERANCE], _OF_THE_ERROR * error)

    @routine
    def _distance(self, values: Value, others: Value) -> Value:
        """The largest among the ports, as a share of the scale."""
        size = Variable(0.0)
        for port in span(self._ports) if self._ports else ():
            at = self.equations.port(port)
            scale = greater(greater(self._vector("scales")[at], apply("abs", others[at])), 1e-300)
            size.set(greater(size, apply("abs", values[at] - others[at]) / scale))
        return size.get()

    @routine
    def _propose(self) -> Value:
        """Solves the equations about the base, into `tried`. Returns how far the base is from a solution."""
        own, tried, base = self._round(), self._tried(), self._vector("base")
        copy(tried, base, self._stride)
        with when(own[Round.COUNT] > _USUAL_ROUNDS), when(self.equations.holds_within_rounding(tried)):
            own[Round.REMAINDER] = 0.0
            give(own[Round.REMAINDER])
        own[Round.REMAINDER] = self.equations.solve(tried, _FINER * own[Round.TOLERANCE])
        with when(own[Round.REMAINDER] > own[Round.TOLERANCE]):
            own[Round.REMAINDER] = where(self.equations.holds_within_rounding(tried), 0.0, own[Round.REMAINDER])
        return greater(own[Round.REMAINDER], self._distance(tried, base))

    def _update_sensitivities(self, readings: Value) -> None:
        """Broyden's update, so that the model of the field gives these readings."""
        equations, length, missed = self.equations, self.memory.readings, self.equations.readings()
        self.memory.before_changing_matrices()
        self.memory.sensed()[Sensed.IS_EXACT] = 0.0
        equations.predict_readings(self._tried())
        for index in span(length):
            missed[index] = where(is_finite(own := readings[index] - missed[index]), own, 0.0)
        square, weighted = Variable(1e-300), self._vector("weighted change")
        for port in span(self._ports):
            at = equations.port(port)
            change, scale = self._tried()[at] - self._vector("base")[at], greater(self._vector("scales")[at], 1e-100)
            weighted[at] = change / scale / scale
            square += change * weighted[at]
        for port in span(self._ports):
            add(self.memory.sensitivities(port), weighted[equations.port(port)] / square, missed, length)

    @routine
    def _probe_next(self) -> None:
        """Nudges the next port. For the first, `tried` has the proposal, which shows how far each may have to go."""
        own, base, proposed = self._round(), self._vector("base"), self._vector("proposed")
        with when(own[Round.PROBED].equals(0.0)):
            copy(proposed, self._tried(), self._stride)
            self.memory.before_changing_matrices()
            self.memory.sensed()[Sensed.IS_EXACT] = 1.0
        copy(self._tried(), base, self._stride)
        learned, names = coupling(self._case).learned, list(self._case.feedback.unknowns)
        is_linear = constants("linear ports", np.array([names[at] not in learned for at in self.memory.ports], float))
        for port in span(self._ports):
            with when(own[Round.PROBED].equals(port)):
                at = self.equations.port(port)
                scale, way = self._vector("scales")[at], proposed[at] - base[at]
                change = greater(apply("abs", way), apply("abs", base[at] - self._vector("start")[at]))
                size = greater(self.memory["scales"][at], apply("abs", base[at]))
                least = greater(_OF_THE_CHANGE * change, _ABOVE_NOISE * own[Round.TOLERANCE] * size)
                nudge = where(size > 0, lesser(least, _OF_THE_SCALE * size), _OF_THE_WAY * change)
                nudge = where(is_linear[port] > 0, where(scale > 0, _OF_THE_SCALE * scale, 1.0), nudge)
                self._tried()[at] = base[at] + where(way < 0, -nudge, nudge)
                own[Round.NUDGE] = self._tried()[at] - base[at]
        own[Round.PROBED] += 1.0

    def _take_probe(self, readings: Value, is_solved: Value) -> Value:
        own, length = self._round(), self.memory.readings
        for port in span(self._ports):
            with when(own[Round.PROBED].equals(port + 1) & is_solved & ~own[Round.NUDGE].equals(0.0)):
                for index in span(length):
                    slope = (readings[index] - self.equations.base_readings()[index]) / own[Round.NUDGE]
                    self.memory.sensitivities(port)[index] = where(is_finite(slope), slope, 0.0)
        self.memory.sensed()[Sensed.IS_EXACT] *= where(is_solved, 1.0, 0.0)
        with when(is_last := own[Round.PROBED] >= self._ports):
            self.memory.sensed()[Sensed.WEIGHT] = 1 + self.equations.weight()[0]
            self.memory["numbers"][Kept.INVERTED] = 0.0
            own[Round.PROBED], own[Round.IS_FRESH], own[Round.SIZE] = 0.0, 1.0, self._propose()
        with when(~is_last):
            self._probe_next()
        return where(is_last & self._is_exact() & self._is_linear, int(Outcome.SHIFT), int(Outcome.AGAIN))

    def _close(self) -> None:
        """Takes the solution into the try's state and memory."""
        memory, equations, stride, tried = self.memory, self.equations, self._stride, self._tried()
        row, numbers, state = equations.row(), memory["numbers"], memory.state(tried=True)
        equations.write(row, tried)
        equations.predict_readings(tried)
        copy(memory["readings"], equations.readings(), memory.readings)
        copy(memory["scales"], self._vector("scales"), stride)
        copy(state, tried, stride)
        copy(state + stride, where(row[DT] > 0, memory.state(), tried), stride)
        with when(numbers[Kept.IS_GIVEN] > 0):
            copy(state + stride, memory.state() + stride, stride)
        if self._case.time:
            take_step(memory, row, tried)
            self.defects.close(tried, self._round()[Round.CORRECTS] > 0)
        with when(row[DT].equals(0.0)):  # those are of an equation with other rows, and of a field that was not solved
            numbers[Kept.INVERTED] = 0.0
            memory.sensed()[Sensed.WEIGHT] *= where(memory.sensed()[Sensed.WEIGHT] > 1, 1.0, 0.0)
        memory.sensed()[Sensed.LATEST_WEIGHT] = 1 + equations.weight()[0]
        numbers[Kept.IS_GIVEN], numbers[Kept.STEPS] = 0.0, numbers[Kept.STEPS] + 1
