"""The Galerkin model: the same basis, with the full operators projected at every step."""

import functools
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.limits import whole_number
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.march import March
from ale_heat.full.model import FullSolution
from ale_heat.full.problem import Problem
from ale_heat.full.steppers import Methods, Stepper, subspace_steppers
from ale_heat.modelfile.reduction import Reduction
from ale_heat.online.model import ModelLike, as_model, core_of
from ale_heat.timeline.given import Inputs, parameters_and_inputs
from ale_heat.timeline.timeline import Timeline, plan


class GalerkinModel:
    """A reduced model without hyper-reduction: slow, but it isolates the error of the basis."""

    def __init__(self, model: ModelLike, modes: int | None = None) -> None:
        model = as_model(model)
        self._reduction = core_of(model).reduction
        self._reduction.require_field("The Galerkin model")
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
        parameters, given = parameters_and_inputs(self.case, parameters, inputs)
        timeline = plan(self.case, self.case.trained_values(parameters), steps, end, given).warn()
        return solve_galerkin(self._problem, self._reduction, self.modes, timeline)


def solve_galerkin(problem: Problem, reduction: Reduction, modes: int, timeline: Timeline) -> FullSolution:
    subspace = _Subspace(problem, reduction.basis[problem.domain.nodes, :modes])
    # With no step before it, a steady iteration starts from the nearest sample, as the reduced model's does.
    first = (
        reduction.nearest_sample_state(timeline.values)[:modes]
        if len(reduction.sample_states) and not problem.case.time
        else None
    )

    def from_within(stepper: Stepper, guess: Floats, last: Floats) -> Floats:
        return stepper(subspace.admissible(guess, first), last)

    steppers = tuple(functools.partial(from_within, each) for each in subspace_steppers(problem.assembler, subspace))
    march = March(problem, timeline.values, subspace.admissible)
    march.estimate_errors()
    return FullSolution.of(problem, timeline, march, Methods(steppers, lambda: subspace))


class _Subspace:
    """The span of a basis [node, mode], in DOLFINx's numbering.

    It is the `Corrector` of the full model's iterations.
    """

    spans_all_fields = iterates = False
    entries: Floats | None = None

    def __init__(self, problem: Problem, basis: Floats) -> None:
        self._problem, self._basis, self._weights = problem, basis, problem.space.node_weights[problem.domain.nodes]
        self._orthonormal = np.linalg.qr(basis)[0]

    def admissible(self, field: Floats, coefficients: Floats | None = None) -> Floats:
        """The lifting of a field's boundary values plus some modes: by default, those that come nearest to the
        field."""
        problem = self._problem
        boundary = problem.domain.gather(field)[problem.boundary.nodes, None]
        lifting = problem.lifting(boundary)[problem.domain.nodes, 0]
        if coefficients is None:
            coefficients = (self._weights * (field - lifting)) @ self._basis
        return lifting + self._basis @ coefficients

    def set_matrix(self, entries: Floats) -> None:
        self.entries = entries
        self._matrix = self._basis.T @ self._problem.assembler.pattern.multiply(entries, self._basis)

    def aim_at(self, field: Floats) -> None:
        """A dense solve has no accuracy to choose."""

    def solve(self, residual: Floats) -> Floats:
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(coefficients := np.linalg.solve(self._matrix, residual @ self._basis)).all():
                return self._basis @ coefficients
        raise NoConvergenceError("the projected matrix is singular")

    solve_roughly = solve

    def free_part(self, residual: Floats) -> Floats:
        return self._orthonormal @ (residual @ self._orthonormal)
