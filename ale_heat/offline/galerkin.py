"""The Galerkin model: the same basis, with the full operators projected at every step."""

import math
from collections.abc import Mapping
from contextlib import nullcontext

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.limits import whole_number
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.model import FullSolution
from ale_heat.full.problem import Problem
from ale_heat.online.iterate import Iteration
from ale_heat.online.level import solve_or_nan
from ale_heat.online.model import ModelLike, as_model
from ale_heat.online.nonlinear import nearest_anchor
from ale_heat.online.reduction import Reduction


class GalerkinModel:
    """A reduced model without hyper-reduction: slow, but it isolates the error of the basis."""

    def __init__(self, model: ModelLike, modes: int | None = None) -> None:
        model = as_model(model)
        self._reduction = model._contents.reduction
        self.case = model.case
        self.modes = model.modes if modes is None else whole_number("modes", modes, 0, self._reduction.modes)
        self._problem = Problem(self.case)

    def solve(self, parameters: Mapping[str, float] | None = None, steps: int | None = None) -> FullSolution:
        values = self.case.values(parameters, frozen=tuple(self.case.constants))
        return solve_galerkin(self._problem, self._reduction, self.modes, values, self.case.times(values, steps))


def solve_galerkin(
    problem: Problem, reduction: Reduction, modes: int, values: dict[str, float], times: Floats
) -> FullSolution:
    stepper = _Stepper(problem, reduction, modes, values)
    steps = problem.march(values, times, nullcontext(stepper), stepper.admissible)
    return FullSolution(problem, values, times, (step for step, _ in steps))


class _Stepper:
    """Solves a step for the coefficients of u = lifting + basis · coefficients, in DOLFINx's numbering."""

    def __init__(self, problem: Problem, reduction: Reduction, modes: int, values: dict[str, float]) -> None:
        self._problem, self._assembler, case = problem, problem.assembler, problem.case
        self._basis = np.ascontiguousarray(reduction.basis[problem.domain.nodes, :modes])
        self._weights = problem.space.node_weights[problem.domain.nodes]
        self._iteration = Iteration(case, case.solver.tolerance)
        self._start = nearest_anchor(reduction, values)[:modes] if len(reduction.anchors) else None

    def _split(self, state: Floats) -> Floats:
        problem = self._problem
        boundary = problem.domain.gather(state)[problem.boundary.nodes, None]
        self._lifting = problem.lifting(boundary)[problem.domain.nodes, 0]
        return (self._weights * (state - self._lifting)) @ self._basis

    def admissible(self, state: Floats) -> Floats:
        """The nearest field of the reduced space that has the same boundary values."""
        return self._field(self._split(state))

    def _field(self, coefficients: Floats) -> Floats:
        return self._lifting + self._basis @ coefficients

    def __call__(self, guess: Floats) -> Floats:
        coefficients = self._split(guess)
        if self._problem.case.nonlinear:
            coefficients = coefficients if self._start is None else self._start
            coefficients = self._iteration.solve(self, coefficients, coefficients)
            self._assembler.freeze(self._field(self._iteration.frozen))
        else:
            residual = self.residual(coefficients)
            coefficients -= solve_or_nan(self.matrix(newton=False), residual)
        if not np.isfinite(coefficients).all():
            raise NoConvergenceError("the projected matrix is singular")
        return self._field(coefficients)

    def residual(self, state: Floats) -> Floats:
        self._assembler.freeze(field := self._field(state))
        return self._assembler.imbalance(field) @ self._basis

    def matrix(self, newton: bool) -> Floats:
        exact = newton and self._problem.case.solver.newton
        entries = self._assembler.jacobian() if exact else self._assembler.system()[0]
        return self._basis.T @ self._assembler.pattern.multiply(entries, self._basis)

    def norm(self, state: Floats) -> float:
        return math.sqrt(self._weights @ self._field(state) ** 2)
