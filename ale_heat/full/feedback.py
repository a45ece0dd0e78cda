"""The feedback loop of one run of the full model."""

import functools
import math
import weakref
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, describe
from ale_heat.case.case import Case
from ale_heat.case.coupling import responds_linearly
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.assembly import Frame
from ale_heat.full.problem import Problem, Readings
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.machine import Machine, padded
from ale_heat.jit.memory import Data
from ale_heat.jit.trace import Program, Value
from ale_heat.loop.coupler import Coupler, Mode, Outcome, Round
from ale_heat.loop.memory import STATE, LoopMemory
from ale_heat.loop.messages import no_solution
from ale_heat.timeline.derived import Derived
from ale_heat.timeline.rows import RATIO, TIME


class Solved(NamedTuple):
    """The field for one set of the loop's variables. `state` is in DOLFINx's order, and `field` in users'."""

    frame: Frame
    readings: Readings
    state: Floats
    field: Floats
    measured: Mapping[str, float]


# Solves the field for the variables that the row has now. It is given a state near the solution, or None; and whether
# that is the solution itself.
SolveField = Callable[[Floats | None, bool], Solved]


class ClosedLoop(Derived):
    """It also gives the derived outputs, since its equations may read them."""

    _machines: ClassVar[weakref.WeakKeyDictionary[Case, Machine]] = weakref.WeakKeyDictionary()

    def __init__(self, problem: Problem, values: Mapping[str, float]) -> None:
        super().__init__(case := problem.case, values)
        self._outputs, self._count = problem.outputs, len(case.feedback.unknowns)
        self._subdomain = problem.subdomain
        self._readings = np.zeros(padded(len(case.outputs) + len(case.feedback.gauges)))
        self._ports, self._is_linear = LoopMemory(case, keeps_responses=False).ports, responds_linearly(case)
        # By the step's order: the field's derivatives [port, node], if it is linear in the ports.
        self._responses, self._tried_responses = dict[bool, Floats](), dict[bool, Floats]()

    def _program(self) -> Program:
        program, coupler = super()._program(), Coupler(self._case)

        def advance(row: Value, readings: Value, is_solved: Value, change: Value) -> Value:
            return coupler.advance(row, readings, is_solved > 0, change)

        program.add_entry("open", coupler.open, ("reals", "real", "int"))
        program.add_entry("advance", advance, ("reals", "reals", "int", "real"))
        program.add_entry("commit_loop", coupler.memory.commit)
        program.add_entry("reset", coupler.memory.reset)
        program.add_entry("restart", coupler.restart, ("reals",))
        program.add_entry("accounts", functools.partial(_fill_accounts, self._case, coupler), ("reals",))
        if self._case.time:
            program.add_entry("add_local_error", coupler.defects.add_local_error, ("reals",))
            program.add_entry("set_opening_rates", coupler.defects.set_opening_rates, ("reals",))
        return program

    def _data(self) -> Data:
        return {"loop guesses": np.full(self._count, math.nan)}

    def solve(self, row: Floats, solve_field: SolveField, mode: Mode = Mode.PLAIN) -> Solved:
        """`row` ends with the loop's solution. If there is none, this raises the field's latest error, or its own."""
        memory, self._tried_responses = self._memory, dict(self._responses)
        latest: Solved | None = None
        failure: Exception | None = None
        memory.call("open", row, self._case.solver.tolerance, mode)
        while True:
            try:
                solved = solve_field(latest.state if latest else None, False)
            except (InputError, SolveError, NoConvergenceError) as error:
                failure, outcome = error, memory.call("advance", row, self._readings, False, math.inf)
            else:
                change = self._relative_change(solved.state, latest.state) if latest else math.inf
                self._read(latest := solved, row)
                outcome = memory.call("advance", row, self._readings, True, change)
            if outcome == Outcome.FAILED:
                where = describe(self._values, row[TIME] if self._case.time else None)
                raise failure or no_solution(self._case, memory, where)
            if outcome != Outcome.AGAIN:
                assert latest is not None
                return latest if outcome == Outcome.DONE else solve_field(self._shifted(row), True)

    def _relative_change(self, state: Floats, before: Floats) -> float:
        change, size = self._subdomain.largest([np.abs(each).max(initial=0.0) for each in (state - before, state)])
        return float(change / (size or 1.0))

    def solve_opening(self, row: Floats, solve_field: SolveField, shifts: Floats) -> Solved:
        self._memory["loop", "opening shifts"][: self._count] = shifts
        return self.solve(row, solve_field, Mode.OPENING)

    def set_opening_rates(self, rates: Floats) -> None:
        self._memory.call("set_opening_rates", rates)

    def _read(self, solved: Solved, row: Floats) -> None:
        outputs, gauges = self._case.outputs, self._outputs.gauges(solved.state)
        self._readings[: len(outputs)] = [solved.measured.get(name, math.nan) for name in outputs]
        self._readings[len(outputs) : len(outputs) + len(gauges)] = gauges
        if not self._is_linear:
            return
        probed, nudge = self._memory["loop round"][[Round.PROBED, Round.NUDGE]].tolist()
        if not probed:
            self._base = solved.state
            return
        if probed == 1:
            self._tried_responses[self._order(row)] = np.empty((len(self._ports), len(solved.state)))
        self._tried_responses[self._order(row)][int(probed) - 1] = (solved.state - self._base) / nudge

    def _order(self, row: Floats) -> bool:
        return self._case.switches_order and not row[RATIO]

    def _shifted(self, row: Floats) -> Floats:
        shifts = (self._memory["loop", "tried"] - self._memory["loop", "base"])[self._ports]
        return self._base + shifts @ self._tried_responses[self._order(row)]

    def commit(self) -> None:
        super().commit()
        self._memory.call("commit_loop")
        self._responses = self._tried_responses

    def accounts(self) -> Floats:
        """The rate of each of the feedback's `accounts`, in the step that was tried."""
        self._memory.call("accounts", rates := np.zeros(len(self._case.feedback.accounts)))
        return rates

    def add_local_error(self, measures: Floats) -> None:
        self._memory.call("add_local_error", measures)

    @property
    def state(self) -> Floats:
        """[2, unknown]: at the latest step, and at the one before."""
        return self._memory[STATE].reshape(2, -1)[:, : self._count].copy()

    @property
    def scales(self) -> Floats:
        return self._memory["loop", "scales"][: self._count].copy()

    def reset(self) -> None:
        self._memory.call("reset")

    def restart(self, state: Floats) -> None:
        """The next first time takes this `state` as it is."""
        self._memory.call("restart", np.pad(state, ((0, 0), (0, padded(self._count) - self._count))))


def _fill_accounts(case: Case, coupler: Coupler, rates: Value) -> None:
    variables = coupler.equations.variables(coupler.equations.row(), coupler.memory["readings"])
    for index, account in enumerate(case.feedback.accounts):
        rates[index] = account.formula(variables, RECORDED)
