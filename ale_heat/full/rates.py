"""The rates of the full model's steps and their defect; and the error that one part of a step adds.

An array of rates is [1 + enthalpy, node].
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.assembly import Frame
from ale_heat.full.feedback import ClosedLoop
from ale_heat.full.linear import Corrector
from ale_heat.full.problem import Moment, Problem, Readings
from ale_heat.results.solution import Step
from ale_heat.timeline.defects import LARGEST_DEFECT_RATIO, RATE_OF_ROUNDING, defect_weights
from ale_heat.timeline.parts import Verdict
from ale_heat.timeline.rows import DT, RATIO, bdf_weights
from ale_heat.timeline.stepping import Stepping

# In place of an error that is not finite, for a part that does have a solution.
_HUGE = 1e100


class SolvedStep(NamedTuple):
    """`row` has the ratio that was really used, and the loop's solution. `earlier` are the states before `state`, the
    latest first.

    The `solver` holds the step's matrix, unless that `is_stale`. `measured` are the outputs before any is derived.
    """

    moment: Moment
    frame: Frame
    readings: Readings
    row: Floats
    state: Floats
    earlier: list[Floats]
    solver: Corrector
    is_stale: bool
    measured: Mapping[str, float]


class RateHistory:
    """The rates of the two latest steps. Before the first step they are zero."""

    def __init__(self, problem: Problem, values: Mapping[str, float]) -> None:
        self._assembler, case = problem.assembler, problem.case
        assert case.time is not None
        self._least_dt = RATE_OF_ROUNDING * float(np.ptp(case.interval(values))) / case.time.steps
        self.latest = self._earlier = np.zeros((1 + len(case.enthalpies), len(problem.domain.nodes)))

    def rates_of(self, step: SolvedStep) -> Floats:
        """It also brings the assembler and the solver to the whole step, if that was solved in another way."""
        if step.is_stale:
            self._assembler.move(step.frame, bdf_weights(step.row[DT], step.row[RATIO]), step.earlier)
            step.solver.set_matrix(self._assembler.step_matrix(step.state))
        return self.latest if step.row[DT] < self._least_dt else self._assembler.rates(step.state)

    def defect(self, rates: Floats, row: Floats) -> Floats:
        weights = defect_weights(min(row[RATIO], LARGEST_DEFECT_RATIO), row[RATIO] > 0)
        return weights[0] * rates + weights[1] * self.latest + weights[2] * self._earlier

    def push(self, rates: Floats) -> None:
        self.latest, self._earlier = rates, self.latest


class LocalErrors:
    """Those of the parts of one run, by which `time.tol` chooses them."""

    def __init__(self, problem: Problem, values: Mapping[str, float], loop: ClosedLoop | None) -> None:
        self._problem, self._history, self._loop = problem, RateHistory(problem, values), loop

    def accepts(self, part: SolvedStep, step: Step, stepping: Stepping) -> bool:
        """Has the clock judge the part that was just solved. One that is accepted must then be committed."""
        rates = self._history.rates_of(part)
        measures = self._measures(part, rates) if stepping.tol else np.zeros(4)
        if stepping.judge(*measures) == Verdict.REJECTED or not stepping.accepts(part.row, step.outputs):
            return False
        self._history.push(rates)
        return True

    def _measures(self, part: SolvedStep, rates: Floats) -> Floats:
        problem, (now, before), error = self._problem, (part.state, part.earlier[0]), _HUGE
        with np.errstate(all="ignore"), suppress(NoConvergenceError):
            load = problem.assembler.masses_times(self._history.defect(rates, part.row))
            error = np.fmin(np.abs(part.solver.solve_roughly(load)).max(initial=0.0), _HUGE)
        low, high = problem.subdomain.extremes(np.r_[now, before])
        measures = np.r_[problem.subdomain.largest((error, np.abs(now - before).max(initial=0.0))), low, high]
        if self._loop:
            self._loop.add_local_error(measures)
        return measures
