"""The kernel's code that solves the field together with the feedback loop."""

from collections.abc import Callable

from ale_heat.case.case import Case
from ale_heat.case.coupling import is_linear_reading, responds_linearly
from ale_heat.jit.dense import add, copy, copy_exactly, length, scale
from ale_heat.jit.memory import working
from ale_heat.jit.trace import Operand, Value, Variable, greater, leave_if, number, repeat, span, when, where
from ale_heat.kernel.equation import Status
from ale_heat.kernel.history import state_vector
from ale_heat.kernel.records import OUTPUTS, Records
from ale_heat.kernel.sampling import all_entries
from ale_heat.loop.coupler import Coupler, Outcome
from ale_heat.timeline.rows import row_width

FAILED_ROW = "failed row"


class KernelLoop:
    def __init__(self, case: Case, records: Records) -> None:
        self._case, self._records, self._width = case, records, row_width(case)
        self.coupler = Coupler(case, keeps_responses=True)
        # A linear loop reads no `max` or `min`, so those are measured only once, after it has converged.
        self.is_linear = responds_linearly(case) and bool(self.coupler.memory.ports)

    def solve(
        self, record: Value, row: Value, solve_field: Callable[[], Operand], tolerance: Value, mode: Operand
    ) -> Value:
        """`solve_field` solves for the variables in `row`, measures the record, and returns a `Status`, as this does.

        It starts from `first iterate`. After a failure, the array `failed row` has the row at fault.
        """
        outputs, readings = len(self._case.outputs), working("measured", self.coupler.memory.readings)
        state, first, change = (state_vector(name) for name in ("state", "first iterate", "field change"))
        outcome, failure, failed = Variable(0), Variable(int(Status.NO_LOOP_SOLUTION)), working(FAILED_ROW, self._width)
        self.coupler.open(row, tolerance, mode)
        with repeat():
            status, size = Variable(solve_field()), Variable(0.0)
            with when(is_solved := status.equals(Status.DONE)):
                copy_exactly(readings, record + OUTPUTS, outputs)
                self._records.measure_gauges(readings + outputs)
                copy(change, state, number("stride"))
                add(change, -1.0, first, number("stride"))
                size.set(length(change, number("width")) / greater(length(state, number("width")), 1e-300))
                copy(first, state, number("width"))
                if self.is_linear:
                    self._note_response(state)
            with when(~is_solved):
                failure.set(status)
                copy_exactly(failed, row, self._width)
            outcome.set(self.coupler.advance(row, readings, is_solved, size))
            leave_if(~outcome.equals(Outcome.AGAIN))
        with when(outcome.equals(Outcome.FAILED) & failure.equals(Status.NO_LOOP_SOLUTION)):
            copy_exactly(failed, row, self._width)
        if self.is_linear:
            with when(outcome.equals(Outcome.SHIFT)):
                self._shift(record, state)
            with when(~outcome.equals(Outcome.FAILED)):
                self._records.measure_extremes(record)
        return where(outcome.equals(Outcome.FAILED), failure, int(Status.DONE))

    def _note_response(self, state: Value) -> None:
        (probed, nudge), base, stride = self.coupler.probe(), state_vector("base state"), number("stride")
        with when(probed.equals(0.0)):
            copy(base, state, stride)
        for port in span(len(self.coupler.memory.ports)):
            with when(probed.equals(port + 1)):
                scale(response := self.coupler.memory.response(port), 1 / nudge, state, stride)
                add(response, -1 / nudge, base, stride)

    def _shift(self, record: Value, state: Value) -> None:
        """The state and the outputs follow from those of the base, with no further solve."""
        copy(state, state_vector("base state"), number("stride"))
        for port in span(len(self.coupler.memory.ports)):
            add(state, self.coupler.shift(port), self.coupler.memory.response(port), number("stride"))
        outputs = self._case.outputs.values()
        if any(each.of or each.where for each in outputs):
            self._records.measure(record, all_entries(), working("no weights", 3), 0, solved=True, extremes=False)
        for index in (index for index, each in enumerate(outputs) if is_linear_reading(each)):
            record[OUTPUTS + index] = self.coupler.equations.readings()[index]
