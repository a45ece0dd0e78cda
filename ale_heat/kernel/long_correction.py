"""The kernel's code for the step estimate of a case whose error changes slowly, so that it may skip steps."""

from ale_heat.jit.dense import add, clear, copy, copy_exactly
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    Operand,
    Value,
    Variable,
    give,
    give_if,
    lesser,
    number,
    span,
    when,
)
from ale_heat.kernel.correction import Correction
from ale_heat.kernel.equation import Status
from ale_heat.kernel.error_equation import solve_loosely
from ale_heat.kernel.history import past_state, rate_shift, state_vector
from ale_heat.timeline.rows import DT, RATIO


class LongCorrection(Correction):
    def before_solving(self, other: Value, row: Value, weights: Value) -> None:
        with when(self._long_slot()[0].equals(0)):
            super().before_solving(other, row, weights)
        with when(self._long_slot()[0] > 0):
            self._before_long_step()

    @staticmethod
    def _long_slot() -> Value:
        """While a block of long steps is solved: the number of the next, from 1. Otherwise it is zero."""
        return working("long slot", 1, integers=True)

    def _before_long_step(self) -> None:
        slot, stride = self._long_slot()[0] - 1, number("stride")
        solve_loosely()
        copy(rate_shift(), self._of_long_step("long shifts", slot), stride)
        for guess in (past_state("guess"), state_vector("first iterate")):
            copy(guess, past_state("latest"), stride)
            add(guess, 1.0, self._of_long_step("long changes", slot), stride)
        self._long_slot()[0] = slot + 2

    def _of_long_step(self, name: str, slot: Operand) -> Value:
        return working(name, self._kernel.block * number("stride")) + slot * number("stride")

    def correct_in_long_steps(self, rows: Value, count: Value, others: Value, interval: Value) -> None:
        """For the rest of a whole solve with equal steps: it takes one step in `interval` of the model's.

        That is a backward Euler step of the error alone, with the mean defect of the steps that it spans.
        """
        stride, length, block = number("stride"), number("record"), self._kernel.block
        own_rows, checked = working("long rows", block * self._width), working("long others", block * length)
        records, weights = working("long records", block * length), working("prepared weights", 3)
        start, due = state_vector("long start"), Variable(0)
        copy(start, self._followed()[0], stride)
        give_if(self._tally().has_failed())
        for first in span(count, step=interval):
            shift, last = self._of_long_step("long shifts", due), lesser(first + interval, count) - 1
            clear(shift, stride)
            for step in span(last + 1, start=first):
                self._follow(
                    others + step * length,
                    rows + step * self._width,
                    self._weights_of(weights, rows + step * self._width),
                )
                add(shift, 1.0 / (last + 1 - first), rate_shift(), stride)
            row, change = own_rows + due * self._width, self._of_long_step("long changes", due)
            copy_exactly(row, rows + last * self._width, self._width)
            copy_exactly(checked + due * length, others + last * length, length)
            row[DT], row[RATIO] = row[DT] * (last + 1 - first), 0.0
            copy(change, self._followed()[0], stride)
            add(change, -1.0, start, stride)
            copy(start, self._followed()[0], stride)
            # The model's own rate takes the place of its mean rate over the long step.
            add(shift, 1.0, self._rates.tried(), stride)
            add(shift, -1.0 / row[DT], change, stride)
            due += 1
            with when(due.equals(block) | last.equals(count - 1)):
                self._long_slot()[0] = 1
                failure = self._kernel.steps(records, own_rows, due, True, checked)
                self._long_slot()[0] = 0
                with when(~failure.equals(Status.DONE)):
                    self._tally().fail()
                    give()
                for slot in span(due):
                    self._note(
                        records + slot * length, own_rows + slot * self._width, checked + slot * length, slot, False
                    )
                due.set(0)
