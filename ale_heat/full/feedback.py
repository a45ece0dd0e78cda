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
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.assembly import Frame
from ale_heat.full.problem import Problem, Readings
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.machine import Machine, padded
from ale_heat.jit.memory import Data
from ale_heat.jit.trace import Program, Value
from ale_heat.loop.coupler import Coupler, Outcome
from ale_heat.loop.memory import STATE
from ale_heat.loop.messages import no_solution
from ale_heat.timeline.derived import Derived
from ale_heat.timeline.rows import TIME

# The loop is solved to this share of solver.tolerance, since its errors add up over the steps.
_FINER = 0.1


class Solved(NamedTuple):
    """The field for one set of the loop's variables. `state` has this rank's nodes, and `field` all."""

    frame: Frame
    readings: Readings
    state: Floats
    field: Floats
    measured: Mapping[str, float]


class ClosedLoop(Derived):
    """It also gives the derived outputs, since its equations may read them."""

    _machines: ClassVar[weakref.WeakKeyDictionary[Case, Machine]] = weakref.WeakKeyDictionary()

    def __init__(self, problem: Problem, values: Mapping[str, float]) -> None:
        super().__init__(case := problem.case, values)
        self._outputs, self._count = problem.outputs, len(case.feedback.unknowns)
        self._readings = np.zeros(padded(len(case.outputs) + len(case.feedback.gauges)))

    def _program(self) -> Program:
        program, coupler = super()._program(), Coupler(self._case)

        def advance(row: Value, readings: Value, is_solved: Value, change: Value) -> Value:
            return coupler.advance(row, readings, is_solved > 0, change)

        program.add_entry(
            "open", lambda row, tol, corrects: coupler.open(row, tol, corrects > 0), ("reals", "real", "int")
        )
        program.add_entry("advance", advance, ("reals", "reals", "int", "real"))
        program.add_entry("commit_loop", coupler.memory.commit)
        program.add_entry("reset", coupler.memory.reset)
        program.add_entry("restart", coupler.restart, ("reals",))
        program.add_entry("accounts", functools.partial(_fill_accounts, self._case, coupler), ("reals",))
        if self._case.time:
            program.add_entry("add_local_error", coupler.defects.add_local_error, ("reals",))
        return program

    def _data(self) -> Data:
        return {"loop guesses": np.full(self._count, math.nan)}

    def solve(self, row: Floats, solve_field: Callable[[Solved | None], Solved], corrects: bool = False) -> Solved:
        """`solve_field` solves for the variables in `row`, given the latest solution. `row` ends with the loop's.

        If there is none, this raises the field's latest error, or else one of its own.
        """
        memory, readings, outputs = self._memory, self._readings, self._case.outputs
        latest: Solved | None = None
        failure: Exception | None = None
        memory.call("open", row, _FINER * self._case.solver.tolerance, corrects)
        while True:
            try:
                solved = solve_field(latest)
            except (InputError, SolveError, NoConvergenceError) as error:
                failure, outcome = error, memory.call("advance", row, readings, False, math.inf)
            else:
                readings[: len(outputs)] = [solved.measured.get(name, math.nan) for name in outputs]
                gauges = self._outputs.gauges(solved.state)
                readings[len(outputs) : len(outputs) + len(gauges)] = gauges
                change = (
                    math.inf
                    if latest is None
                    else np.abs(solved.field - latest.field).max() / (np.abs(solved.field).max() or 1.0)
                )
                latest, outcome = solved, memory.call("advance", row, readings, True, change)
            if outcome == Outcome.DONE:
                assert latest is not None
                return latest
            if outcome == Outcome.FAILED:
                raise failure or no_solution(
                    self._case, memory, describe(self._values, row[TIME] if self._case.time else None)
                )

    def commit(self) -> None:
        super().commit()
        self._memory.call("commit_loop")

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
