"""The kernel's code for the rates just after the start or a switching, with the feedback loop closed.

Two steps of backward Euler give them, which have the data of that moment. docs/feedback.md has the method.
"""

from collections.abc import Callable

from ale_heat.case.case import Case
from ale_heat.jit.dense import add, clear, copy, copy_exactly
from ale_heat.jit.memory import working
from ale_heat.jit.trace import Value, give_if, number, routine, span
from ale_heat.kernel.equation import Status
from ale_heat.kernel.history import past_state, rate_shift, state_vector
from ale_heat.kernel.rates import Rates
from ale_heat.kernel.records import OUTPUTS
from ale_heat.loop.coupler import Coupler
from ale_heat.timeline.rows import DT, RATIO, defect_columns, loop_columns, row_width


class ClosedOpening:
    """`solve` takes a record and a row, and returns a `Status`."""

    def __init__(self, case: Case, coupler: Coupler, rates: Rates, solve: Callable[[Value, Value], Value]) -> None:
        self._case, self._coupler, self._rates, self._solve = case, coupler, rates, solve

    @routine
    def respond(self, record: Value, row: Value, dt: Value, change: Value, outputs: Value) -> None:
        """Adds to `change` what these rates have beyond those tried, and fills that moment's `outputs`.

        The record is room to work in.
        """
        count, measured = len(self._case.feedback.unknowns), len(self._case.outputs)
        own, shifts, first = row + loop_columns(self._case).rates, self._coupler.opening_shifts(), record + OUTPUTS
        row[DT], row[RATIO] = dt, 0.0
        for column in span(row_width(self._case), start=defect_columns(self._case).is_rough):
            row[column] = 0.0
        self._coupler.defects.set_opening_rates(own)
        clear(shifts, self._coupler.memory.stride)
        copy_exactly(shifts, own, count)
        copy(rate_shift(), self._rates.tried(), number("rates"))
        give_if(~self._solve(record, row).equals(Status.DONE))

        copy_exactly(kept := working("first opening", count + measured), own, count)
        copy_exactly(kept + count, first, measured)
        for index in span(count):
            shifts[index] = 2 * shifts[index] - own[index]
        self._rates.add_change(rate_shift(), -1 / dt, past_state("latest"), once := self._moved("solved once"))
        give_if(~self._solve(record, row).equals(Status.DONE))

        add(twice := self._moved("solved twice"), -2.5, once, number("stride"))
        self._rates.add_change(change, -2 / dt, past_state("latest"), twice)
        for index in span(count):
            own[index] = 3 * kept[index] - 2 * own[index]
        self._coupler.defects.set_opening_rates(own)
        for index in span(measured):
            outputs[index] = 3 * kept[count + index] - 2 * first[index]

    @staticmethod
    def _moved(name: str) -> Value:
        """How far the latest solve has moved the state."""
        copy(vector := state_vector(name), state_vector("state"), number("stride"))
        add(vector, -1.0, past_state("latest"), number("stride"))
        return vector
