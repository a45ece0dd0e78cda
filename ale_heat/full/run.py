"""A full solve that its caller steps."""

from collections.abc import Generator

from petsc4py import PETSc

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import warn
from ale_heat.full.linear import LinearSolver
from ale_heat.full.march import March
from ale_heat.full.problem import Problem
from ale_heat.full.steppers import Methods, full_methods
from ale_heat.full.watch import Watch
from ale_heat.results.run import Run
from ale_heat.timeline.stepping import Stepping


class FullRun(Run):
    def __init__(self, problem: Problem, stepping: Stepping) -> None:
        super().__init__(problem.space, stepping)
        self._problem, self._march, self._said = problem, March(problem, stepping.values), set[str]()
        # A solver of its own, so that runs and solves may take turns.
        self._held = _held_open(problem, problem.new_linear_solver())
        self._methods = next(self._held)
        if stepping.cycle:
            self._march.settle(stepping.cycle, self._methods)
        self._march.watch = self._watch = Watch(problem.space, None, problem.case)
        self.outputs = self._advance(self.time)

    def values(self) -> Floats:
        return self._step.values.copy()

    def _vertices(self) -> Floats:
        return self._step.vertices

    def _advance(self, time: float) -> dict[str, float]:
        try:
            (frame, readings), *_ = self._problem.frames(self._stepping.timeline())
            self._step = self._march.take(self._methods, frame, readings)
        except PETSc.Error as error:  # the solver's context turns it into a message
            self._held.throw(error)
        # The field's range, which the checks measure by, means little at the start.
        if time >= self._stepping.end:
            for kind, message in self._watch.warnings(self._said).items():
                self._said.add(kind)
                warn(message)
        return self._step.outputs


def _held_open(problem: Problem, linear: LinearSolver) -> Generator[Methods, None, None]:
    """Closed when the run is collected."""
    with full_methods(problem.assembler, linear) as methods:
        yield methods
