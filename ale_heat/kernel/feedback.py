"""The kernel's code that solves the field together with the feedback loop."""

from collections.abc import Callable

from ale_heat.case.case import Case
from ale_heat.jit.dense import add, copy, copy_exactly, length
from ale_heat.jit.memory import working
from ale_heat.jit.trace import Operand, Value, Variable, greater, leave_if, number, repeat, when, where
from ale_heat.kernel.equation import Status
from ale_heat.kernel.history import corrects, state_vector
from ale_heat.kernel.records import OUTPUTS, Records
from ale_heat.loop.coupler import Coupler, Outcome
from ale_heat.timeline.rows import row_width

FAILED_ROW = "failed row"


class KernelLoop:
    def __init__(self, case: Case, records: Records) -> None:
        self._case, self._records, self._width = case, records, row_width(case)
        self.coupler = Coupler(case)

    def own_row(self, row: Value, other: Value | None = None) -> Value:
        """A copy, since solves share their rows. If this memory `corrects`, it has the unknowns of the `other`
        record."""
        copy_exactly(own := working("closed row", self._width), row, self._width)
        if other is not None:
            with when(corrects()):
                self._records.load_loop(own, other)
        return own

    def solve(self, record: Value, row: Value, solve_field: Callable[[], Operand], tolerance: Value) -> Value:
        """`solve_field` solves for the variables in `row`, measures the record, and returns a `Status`, as this does.

        It starts from `first iterate`. After a failure, the array `failed row` has the row at fault.
        """
        outputs, readings = len(self._case.outputs), working("measured", self.coupler.memory.readings)
        state, first, change = (state_vector(name) for name in ("state", "first iterate", "field change"))
        outcome, failure, failed = Variable(0), Variable(int(Status.NO_LOOP_SOLUTION)), working(FAILED_ROW, self._width)
        self.coupler.open(row, tolerance, corrects())
        copy_exactly(failed, row, self._width)
        with repeat():
            status, size = Variable(solve_field()), Variable(0.0)
            with when(is_solved := status.equals(Status.DONE)):
                copy_exactly(readings, record + OUTPUTS, outputs)
                self._records.measure_gauges(readings + outputs)
                copy(change, state, number("stride"))
                add(change, -1.0, first, number("stride"))
                size.set(length(change, number("width")) / greater(length(state, number("width")), 1e-300))
                copy(first, state, number("width"))
            with when(~is_solved):
                failure.set(status)
                copy_exactly(failed, row, self._width)
            outcome.set(self.coupler.advance(row, readings, is_solved, size))
            leave_if(~outcome.equals(Outcome.AGAIN))
        return where(outcome.equals(Outcome.DONE), int(Status.DONE), failure)
