"""A full solve that its caller steps."""

from collections.abc import Generator

import numpy as np
from petsc4py import PETSc

from ale_heat.base.arrays import Floats
from ale_heat.full.linear import LinearSolver
from ale_heat.full.march import March
from ale_heat.full.problem import Problem
from ale_heat.full.steppers import Stepper, full_stepper
from ale_heat.results.run import Run
from ale_heat.timeline.stepping import Stepping

# Each check of the Péclet number comes after this many times as many steps as the one before.
_PECLET_SPACING = 1.3


class FullRun(Run):
    def __init__(self, problem: Problem, stepping: Stepping) -> None:
        super().__init__(problem.space, stepping)
        self._problem, self._march, self._next_check = problem, March(problem, stepping.values), 1.0
        # A solver of its own, so that runs and solves may take turns.
        self._linear = problem.new_linear_solver()
        self._held = _held_open(problem, self._linear)
        self._solve = next(self._held)
        self.outputs = self._advance(self.time)

    def values(self) -> Floats:
        return self._step.values.copy()

    def _vertices(self) -> Floats:
        return self._step.vertices

    def _advance(self, time: float) -> dict[str, float]:
        check, timeline = self._march.count >= self._next_check, self._stepping.timeline()
        (weights,) = timeline.weights()
        try:
            (frame, readings), *_ = self._problem.frames(timeline)
            self._step = self._march.take(self._solve, self._linear, frame, readings, weights, check)
        except PETSc.Error as error:  # the solver's context turns it into a message
            self._held.throw(error)
        if check:
            self._next_check = np.inf if self._march.warn_of_oscillation() else _PECLET_SPACING * self._march.count
        return self._step.outputs


def _held_open(problem: Problem, linear: LinearSolver) -> Generator[Stepper, None, None]:
    """Closed when the run is collected."""
    with full_stepper(problem.assembler, linear) as solve:
        yield solve
