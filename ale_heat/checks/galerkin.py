"""The Galerkin model: the same basis, with the full operators projected at every step."""

import math
from collections.abc import Mapping

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.limits import whole_number
from ale_heat.checks.iteration import Iteration, solve_or_nan
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.march import March
from ale_heat.full.model import FullSolution
from ale_heat.full.problem import Problem
from ale_heat.full.steppers import Methods
from ale_heat.modelfile.reduction import Reduction
from ale_heat.online.model import ModelLike, as_model
from ale_heat.timeline.given import Inputs, parted
from ale_heat.timeline.timeline import Timeline, plan


class GalerkinModel:
    """A reduced model without hyper-reduction: slow, but it isolates the error of the basis."""

    def __init__(self, model: ModelLike, modes: int | None = None) -> None:
        model = as_model(model)
        self._reduction = model._trained.reduction
        self.case = model.case
        self.modes = model.modes if modes is None else whole_number("modes", modes, 0, self._reduction.modes)
        self._problem = Problem(self.case)

    def solve(
        self,
        parameters: Mapping[str, float] | None = None,
        steps: int | None = None,
        end: float | None = None,
        inputs: Inputs | None = None,
    ) -> FullSolution:
        parameters, given = parted(self.case, parameters, inputs)
        timeline = plan(self.case, self.case.trained_values(parameters), steps, end, given).warn()
        return solve_galerkin(self._problem, self._reduction, self.modes, timeline)


def solve_galerkin(problem: Problem, reduction: Reduction, modes: int, timeline: Timeline) -> FullSolution:
    stepper = _Stepper(problem, reduction, modes, timeline.values)
    steps = March(problem, timeline.values, stepper.admissible).through(timeline, Methods((stepper,)))
    return FullSolution(problem, timeline, (step for step, _ in steps))


class _Stepper:
    """Solves a step in the span of the basis and two liftings, this step's and the last, in DOLFINx's numbering."""

    def __init__(self, problem: Problem, reduction: Reduction, modes: int, values: Mapping[str, float]) -> None:
        self._problem, self._assembler, self._modes = problem, problem.assembler, modes
        self._fields = np.zeros((problem.space.size, modes + 2))
        self._fields[:, :modes] = reduction.basis[problem.domain.nodes, :modes]
        self._basis, self._weights = self._fields[:, :modes], problem.space.node_weights[problem.domain.nodes]
        self._iteration = Iteration(problem.case, problem.case.solver.tolerance)
        self._start = reduction.nearest_anchor(values)[:modes] if len(reduction.anchors) else None

    def _state(self, field: Floats, slot: int) -> Floats:
        """The field's projection, with its lifting in one of the two slots."""
        problem = self._problem
        boundary = problem.domain.gather(field)[problem.boundary.nodes, None]
        self._fields[:, self._modes + slot] = lifting = problem.lifting(boundary)[problem.domain.nodes, 0]
        return np.r_[(self._weights * (field - lifting)) @ self._basis, np.eye(2)[slot]]

    def admissible(self, field: Floats) -> Floats:
        """The nearest field of the reduced space that has the same boundary values."""
        state = self._state(field, 0)
        return self._fields @ state

    def __call__(self, guess: Floats, last: Floats) -> Floats:
        state, modes = self._state(guess, 0), self._modes
        if self._problem.case.nonlinear:
            before = self._state(last, 1)
            if self._start is not None:
                state[:modes] = before[:modes] = self._start
            state = self._iteration.solve(self, state, before, modes)
            self._assembler.freeze(self._fields @ self._iteration.frozen)
        else:
            residual = self.residual(state)
            state[:modes] -= solve_or_nan(self.matrix(newton=False)[:, :modes], residual)
        if not np.isfinite(state).all():
            raise NoConvergenceError("the projected matrix is singular")
        return self._fields @ state

    def residual(self, state: Floats) -> Floats:
        self._assembler.freeze(field := self._fields @ state)
        return self._assembler.imbalance(field) @ self._basis

    def matrix(self, newton: bool) -> Floats:
        exact = newton and self._problem.case.solver.newton
        entries = self._assembler.jacobian() if exact else self._assembler.system()[0]
        return self._basis.T @ self._assembler.pattern.multiply(entries, self._fields)

    def norm(self, state: Floats) -> float:
        return math.sqrt(self._weights @ (self._fields @ state) ** 2)
