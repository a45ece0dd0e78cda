"""Galerkin projection of each quantity's modes onto the reduced basis."""

from collections.abc import Mapping, Sequence
from typing import Any, assert_never

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.operators import (
    FOR_PROJECTION,
    ForBalance,
    ForInterface,
    ForOutput,
    ForProjection,
    ForSize,
    InEnclosure,
    InEquation,
    OnEnthalpy,
    Operator,
)
from ale_heat.discrete.patch import chunks
from ale_heat.full.problem import Problem
from ale_heat.modelfile.reduction import measured_outputs
from ale_heat.training.compression import rom
from ale_heat.training.reduction.quantities import Quantity

_NORM_ACCURACY, _MOST_NORM_MODES = 3e-3, 8
_CELLS_AT_ONCE = 2**16


class Projector:
    """`projected_axes` says what the axes of the results are."""

    def __init__(
        self,
        problem: Problem,
        basis: Floats,
        modes: int,
        initial: Floats,
        flow_tests: Floats,
        shapes: Sequence[Any],
        interface_tests: Mapping[str, Floats],
    ) -> None:
        self._shapes, self.interface_tests, self.flow_tests = shapes, interface_tests, flow_tests
        self._problem, self._basis, self._modes, self._initial = problem, basis, modes, initial
        # Copies of the basis are most of training's memory.
        self._tests = np.hstack([basis[:, :modes], flow_tests]) if flow_tests.size else basis[:, :modes]

    def projected_modes(self, quantity: Quantity, modes: Floats) -> Floats:
        problem, name, nodes = self._problem, quantity.name, quantity.entries[:, 0]
        if name in ("boundary", "initial"):
            fields = self._basis[:, self._modes :].T if name == "boundary" else modes
            return (fields * problem.space.node_weights) @ self._basis[:, : self._modes]
        if name in ("volume", "surface"):
            keys = measured_outputs(problem.case, name)
            projected_modes = np.empty((len(modes), len(keys), self._basis.shape[1] + 1))
            for place, integral in enumerate(problem.outputs.integrals[key] for key in keys):
                weights = modes[:, np.searchsorted(nodes, integral.entities)] @ integral.matrix
                projected_modes[:, place] = _with_the_constant(weights, self._basis)
            return projected_modes
        assert quantity.operator is not None
        tests = self.tests_of(quantity.operator)
        tests = tests if len(nodes) == len(tests) else tests[nodes]
        return (
            _with_the_constant(modes, tests)
            if isinstance(quantity.operator.purpose, ForOutput | ForSize)
            else modes @ tests
        )

    def projected_on_nodes(self, operator: Operator, nodes: Ints, vectors: Floats) -> Floats:
        """For vectors [mode, node] at these nodes alone. For a matrix, they are its products with its test function."""
        if not operator.is_load:
            return (vectors @ self._basis[nodes])[:, None]
        tests = self.tests_of(operator)[nodes]
        return (
            _with_the_constant(vectors, tests) if isinstance(operator.purpose, ForOutput | ForSize) else vectors @ tests
        )

    def projected_matrices(self, name: str, matrices: Any) -> Floats:
        operator = self._problem.case.operators[name]
        if operator.purpose == FOR_PROJECTION:
            return matrices.project(self._initial)
        projected_modes = matrices.project(self._basis, tests := self.tests_of(operator))
        if operator.enthalpy is None:
            return projected_modes
        shapes = self._shapes[operator.enthalpy]
        more = np.array([(shapes.T @ (matrix.T @ tests)).T for matrix in matrices.matrices])
        return np.concatenate([projected_modes, more.reshape(*projected_modes.shape[:2], shapes.shape[1])], axis=2)

    def tests_of(self, operator: Operator) -> Floats:
        """The test functions [node, function] of the reduced model."""
        match operator.purpose:
            case InEquation() | OnEnthalpy() | InEnclosure():
                return self._tests
            case ForInterface(name, side):
                return self.interface_tests[name][side][:, None]
            case ForOutput() | ForBalance() | ForSize():
                return self._basis
            case ForProjection():
                return self._initial
            case _:
                assert_never(operator.purpose)

    def masses(self, stretches: Floats, singular_values: Floats) -> Floats:
        """Projected mass matrices without the capacity, for the norm.

        The leading modes of the cells' stretch are enough.
        """
        count = rom.count_modes(singular_values, _NORM_ACCURACY * float(np.linalg.norm(singular_values)))
        return np.array([self._mass(stretch) for stretch in stretches[: min(count, _MOST_NORM_MODES)]])

    def _mass(self, stretch: Floats) -> Floats:
        space, basis = self._problem.space, self._basis
        volumes = (stretch * space.volumes)[:, None, None]
        parts = chunks(np.arange(len(volumes)), _CELLS_AT_ONCE)
        matrix: Any = sum(space.matrix(volumes[cells] * space.unit_mass, cells) for cells in parts)
        return np.vstack([_with_the_constant(rows, basis) for rows in ((matrix @ basis).T, matrix.sum(axis=1)[None])])


def _with_the_constant(weights: Floats, basis: Floats) -> Floats:
    """The products of weights [row, node] with each column of the basis, and then with the constant 1."""
    return np.column_stack([weights @ basis, weights.sum(axis=1)])
