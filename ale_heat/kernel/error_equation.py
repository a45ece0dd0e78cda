"""The kernel's code with which the richer model solves the error equation on longer steps.

It checks only every few steps of the poorer model, whose states are u. Its own state x = u + e then has the rate of u,
plus a backward Euler difference of the error e over the whole time H since the last check. That is a backward Euler
step of x from x_before + (u − u_before − H u̇), so the poorer model's error in time drops out.
"""

from collections.abc import Callable
from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.discrete.radiation import Radiation
from ale_heat.jit.dense import add, clear, copy, copy_exactly
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import (
    LANES,
    Operand,
    Value,
    Variable,
    apply,
    give_if,
    greater,
    lesser,
    number,
    reals,
    span,
    when,
    where,
)
from ale_heat.kernel.equation import Status
from ale_heat.kernel.history import Remembered, past_state, solver_memory, state_vector
from ale_heat.kernel.norms import add_up, own_column
from ale_heat.kernel.radiation import fell_fast
from ale_heat.kernel.records import OUTPUTS
from ale_heat.kernel.solver import accepted_rate
from ale_heat.timeline.derived import has_memory
from ale_heat.timeline.rows import DT, RATIO, TIME, bdf_weights, row_width

# The time between checks is at most this share of the time since the start, when the error changes fastest.
_EARLY = 1 / 3
# The error is needed to one digit, so a Jacobian is kept while each iteration leaves this share of the change.
_ACCEPTED_RATE = 0.3
_SNAP = 1 - 1e-6


class _Past(IntEnum):
    """The poorer model's states: at its last two steps, and at the last check. The times follow them."""

    LATEST, EARLIER, CHECKED, TIMES = range(4)


class _Time(IntEnum):
    START, CHECKED, HAS_SKIPPED = range(3)


def may_skip_steps(case: Case) -> bool:
    """False if the data may jump between two checks, or if the richer model needs each of its steps."""
    if (
        case.time is None
        or case.periodic
        or case.feedback
        or case.inputs
        or case.switches_order
        or case.has_uneven_steps
    ):
        return False
    return not (case.enthalpies or case.solver.iterations or has_memory(case))


def solve_loosely() -> None:
    """Before a long step of an error. Newton's earlier rate of convergence says little after so long."""
    solver_memory()[Remembered.RATE], accepted_rate()[0] = 1.0, _ACCEPTED_RATE


class ErrorEquation:
    """`advance` takes records, rows and their count. It takes so many steps at once, at most `block`."""

    def __init__(
        self, case: Case, radiation: Radiation | None, block: int, advance: Callable[[Value, Value, Operand], Value]
    ) -> None:
        self._case, self._radiation = case, radiation
        self._outputs, self._width, self._block, self._advance = len(case.outputs), row_width(case), block, advance

    @staticmethod
    def _past(which: _Past) -> Value:
        return persistent("followed", int(_Past.TIMES) * number("stride") + LANES) + int(which) * number("stride")

    def _of_check(self, name: str, slot: Operand) -> Value:
        return working(name, self._block * number("stride")) + slot * number("stride")

    def spans(self) -> Value:
        """H, for each check of a block."""
        return working("check spans", self._block)

    def is_long(self) -> Value:
        """For each check of a block. Until one skips a step, they are ordinary steps."""
        return working("long checks", self._block, integers=True)

    def before_solving(self, slot: Operand) -> None:
        solve_loosely()
        with when(self.is_long()[slot] > 0):
            for guess in (past_state("guess"), state_vector("first iterate")):
                copy(guess, past_state("latest"), number("stride"))
                add(guess, 1.0, self._of_check("check changes", slot), number("stride"))
            add(past_state("latest"), 1.0, self._of_check("check defects", slot), number("stride"))

    def follow(
        self,
        sums: Value,
        peaks: Value,
        interval: Value,
        rows: Value,
        count: Value,
        others: Value,
        length: Value,
        first: Value,
        modes: Value,
        width: Value,
    ) -> Operand:
        """Follow more of a poorer model's steps, and check one in `interval`. Returns zero, or a failure.

        Its records are given as to `compare`. They start with that of the first time. This adds to the `sums`, and
        raises the `peaks`.
        """
        latest, earlier, checked, times = map(self._past, _Past)
        picked, due, u = working("checked steps", self._block, integers=True), Variable(0), state_vector("followed u")
        own_rows = working("checked rows", self._block * self._width)
        for step in span(count):
            row, record = rows + step * self._width, others + step * length
            clear(u, number("stride"))
            for column in span(width):
                u[own_column(column, modes)] = record[first + column]
            with when(row[DT].equals(0.0)):
                for state in (latest, earlier, checked):
                    copy(state, u, number("stride"))
                times[_Time.START], times[_Time.CHECKED], times[_Time.HAS_SKIPPED] = row[TIME], row[TIME], 0.0
            since = row[TIME] - times[_Time.CHECKED]
            wait = lesser(
                interval * lesser(row[DT], reals("usual dt")[0]), _EARLY * (times[_Time.CHECKED] - times[_Time.START])
            )
            with when((row[DT] > 0) & (since >= _SNAP * wait)):
                self._prepare_check(due, u, row, since)
                copy_exactly(own_rows + due * self._width, row, self._width)
                times[_Time.HAS_SKIPPED] = where(_SNAP * since > row[DT], 1.0, times[_Time.HAS_SKIPPED])
                self.is_long()[due] = where(times[_Time.HAS_SKIPPED] > 0, 1, 0)
                picked[due], times[_Time.CHECKED] = step, row[TIME]
                due += 1
            copy(earlier, latest, number("stride"))
            copy(latest, u, number("stride"))
            for index in span(self._outputs):
                peaks[self._outputs + index] = greater(
                    peaks[self._outputs + index], apply("abs", record[OUTPUTS + index])
                )
            with when(due.equals(self._block) | (step.equals(count - 1) & (due > 0))):
                records = working("checked records", self._block * number("record"))
                failure = self._advance(records, own_rows, due)
                give_if(~failure.equals(Status.DONE), failure)
                for slot in span(due):
                    own, other = records + slot * number("record"), others + picked[slot] * length
                    add_up(sums, own + OUTPUTS + self._outputs, self.spans()[slot], other + first, modes, width)
                    for index in span(self._outputs):  # in this order, NaN is passed over
                        peaks[index] = greater(
                            peaks[index], apply("abs", own[OUTPUTS + index] - other[OUTPUTS + index])
                        )
                due.set(0)
        return Status.DONE

    def _prepare_check(self, slot: Operand, u: Value, row: Value, since: Value) -> None:
        change, defect, stride = (
            self._of_check("check changes", slot),
            self._of_check("check defects", slot),
            number("stride"),
        )
        copy(change, u, stride)
        add(change, -1.0, self._past(_Past.CHECKED), stride)
        copy(defect, change, stride)
        states = u, self._past(_Past.LATEST), self._past(_Past.EARLIER)
        ratio = row[RATIO]
        if self._radiation:
            ratio = where(fell_fast(self._case, self._radiation, *states[1:]), 0.0, ratio)
        for weight, state in zip(bdf_weights(row[DT], ratio), states, strict=True):
            add(defect, -since * weight, state, stride)
        copy(self._past(_Past.CHECKED), u, stride)
        self.spans()[slot] = since
