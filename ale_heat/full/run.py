"""A full solve that its caller steps."""

import math
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from petsc4py import PETSc

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import warn
from ale_heat.diagnostics.travel import TravelWatch, may_travel
from ale_heat.full.assembly import Frame
from ale_heat.full.linear import petsc_failure
from ale_heat.full.march import March
from ale_heat.full.problem import Problem
from ale_heat.full.solve_checks import SolveChecks
from ale_heat.full.steppers import full_methods
from ale_heat.results.run import Run
from ale_heat.results.solution import Step
from ale_heat.timeline.derived import tiny_step
from ale_heat.timeline.rows import DT
from ale_heat.timeline.step_estimates import StepEstimate
from ale_heat.timeline.stepping import Stepping
from ale_heat.timeline.timeline import Timeline


class FullRun(Run):
    def __init__(self, problem: Problem, stepping: Stepping) -> None:
        super().__init__(problem.space, stepping)
        self._problem, self._march, self._said = problem, March(problem, stepping.values), set[str]()
        # Each run has its own solver, so that runs and solves can be interleaved. It is closed when the run is
        # collected, or at exit before PETSc is finalised.
        weakref.finalize(self, (solvers := ExitStack()).close)
        equal = not (stepping.cuts_steps or problem.case.has_uneven_steps)
        self._methods = solvers.enter_context(full_methods(problem.assembler, problem.new_linear_solver(), equal))
        self._march.estimate_errors()
        if stepping.cycle:
            self._march.settle(stepping.cycle, self._methods)
        self._march.watch = self._watch = SolveChecks(problem, None, in_parts=bool(stepping.tol))
        self._travel: TravelWatch | None = None
        self._tiny_step = tiny_step(problem.case, stepping.values)
        self._try_at(stepping.timeline())
        stepping.take_solution(self._trial.solved.row, self._trial.step.outputs)
        self._take(self._march.commit(self._trial), self._trial.solved.frame)
        self.outputs = self._step.outputs
        if may_travel(problem.case) and not stepping.tol:
            self._travel = TravelWatch(problem.space, problem.movement, stepping.timeline(), stepping.end)

    def _take(self, step: Step, frame: Frame) -> None:
        """Any rank may ask for the field by itself, so a split one is gathered."""
        subdomain = self._problem.subdomain
        self._step, self._moment, self._field = step, frame.moment, subdomain.completed(step.values)

    def values(self) -> Floats:
        return self._field.copy()

    def _vertices(self) -> Floats:
        return self._moment.points()

    def _try_step(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        self._stepping.try_step(inputs, dt)
        self._try_at(self._stepping.timeline(tried=True))
        self._stepping.accepts(self._trial.solved.row, self._trial.step.outputs)

    def _try_at(self, timeline: Timeline) -> None:
        with self._readable_errors():
            self._trial = self._march.try_step(self._methods, next(self._problem.moments(timeline)))

    def _step_in_parts(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        with self._readable_errors():
            for step, frame in self._march.in_parts(self._methods, self._stepping, inputs, dt):
                self._take(step, frame)
                self.outputs = self._outputs()

    def _step_estimate(self) -> StepEstimate:
        return self._march.step_estimate(self._stepping.tol, self.time >= self._stepping.end)

    @contextmanager
    def _readable_errors(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            raise petsc_failure(error, bool(self._problem.case.solver.petsc)) from None

    def _commit(self) -> dict[str, float]:
        self._take(self._march.commit(self._trial), self._trial.solved.frame)
        self._stepping.commit()
        return self._outputs()

    def _outputs(self) -> dict[str, float]:
        if self._stepping.row[DT] < self._tiny_step:  # it is too short to measure a heat flow, which stays as it was
            return {name: self.outputs[name] if math.isnan(new) else new for name, new in self._step.outputs.items()}
        return self._step.outputs

    def _warn_of_step(self) -> None:
        # Most checks are relative to the field's range, which means little at the start.
        at_end = self.time >= self._stepping.end
        for kind, message in (self._watch.warnings(self._said) if at_end else self._watch.step_warnings()).items():
            if kind not in self._said:
                self._said.add(kind)
                warn(message)
        for message in self._travel.add(self._stepping.row, self.time) if self._travel else ():
            warn(message)
