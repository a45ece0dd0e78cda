"""Galerkin projection of each quantity's modes onto the reduced basis."""

from collections.abc import Iterator, Mapping, Sequence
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
from ale_heat.discrete.cell_matrices import summed_over_cells
from ale_heat.discrete.patch import chunks
from ale_heat.full.problem import Problem
from ale_heat.full.row_matrices import RowMatrix, as_row_matrix
from ale_heat.modelfile.reduction import measured_outputs
from ale_heat.training.compression import rom
from ale_heat.training.reduction.quantities import Quantity

_NORM_ACCURACY, _MOST_NORM_MODES = 3e-3, 8
_COLUMNS_AT_ONCE = 16


class Projector:
    """`projected_axes` says what the axes of the results are. The basis and the tests have this rank's rows."""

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
        self._subdomain = problem.subdomain
        # Copies of the basis are most of training's memory.
        self._tests = np.hstack([basis[:, :modes], flow_tests]) if flow_tests.size else basis[:, :modes]

    def projected_modes(self, quantity: Quantity, modes: Floats) -> Floats:
        problem, subdomain, name, entries = self._problem, self._subdomain, quantity.name, quantity.indices
        if name in ("boundary", "initial"):
            fields = self._basis[:, self._modes :].T if name == "boundary" else modes
            return subdomain.total((fields * subdomain.weights) @ self._basis[:, : self._modes])
        if name in ("volume", "surface"):
            keys = measured_outputs(problem.case, name)
            projected_modes = np.empty((len(modes), len(keys), self._basis.shape[1] + 1))
            for place, integral in enumerate(problem.outputs.integrals[key] for key in keys):
                own = np.searchsorted(entries, integral.entities)
                weights = [integral.weights(each[own])[subdomain.nodes] for each in modes]
                projected_modes[:, place] = self._measured(np.reshape(weights, (len(modes), len(subdomain.nodes))))
            return projected_modes
        assert quantity.operator is not None
        tests = self.tests_of(quantity.operator)
        tests = tests if len(entries) == len(tests) else tests[subdomain.rows_of(entries)]
        return subdomain.total(_tested(quantity.operator, modes, tests))

    def projected_on_nodes(self, operator: Operator, nodes: Ints, vectors: Floats) -> Floats:
        """For vectors [mode, node] at these nodes alone. For a matrix, they are its products with its test function."""
        if not operator.is_load:
            return (vectors @ self._subdomain.at(self._basis, nodes))[:, None]
        return _tested(operator, vectors, self._subdomain.at(self.tests_of(operator), nodes))

    def projected_matrices(self, name: str, matrices: Any) -> Floats:
        operator = self._problem.case.operators[name]
        if operator.purpose == FOR_PROJECTION:
            return matrices.project(self._initial)
        projected_modes = matrices.project(self._basis, tests := self.tests_of(operator))
        if operator.enthalpy is None:
            return projected_modes
        shapes = self._shapes[operator.enthalpy]
        more = self._subdomain.total(np.array([(shapes.T @ (each @ tests)).T for each in _transposed(matrices)]))
        return np.concatenate([projected_modes, more.reshape(*projected_modes.shape[:2], shapes.shape[1])], axis=2)

    def tests_of(self, operator: Operator) -> Floats:
        """The test functions [row, function] of the reduced model."""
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
        subdomain, basis, space = self._subdomain, self._basis, self._subdomain.space
        volumes = stretch * subdomain.of_cells(space.volumes)
        matrix = summed_over_cells(subdomain, lambda cells: volumes[cells, None, None] * space.unit_mass)
        parts = chunks(np.arange(basis.shape[1]), _COLUMNS_AT_ONCE)
        rows = [self._measured((matrix @ subdomain.with_ghosts(basis[:, columns])).T) for columns in parts]
        return np.vstack([*rows, self._measured(matrix.sum(axis=1)[None])])

    def _measured(self, weights: Floats) -> Floats:
        """As `_with_the_constant`, for each rank's share of weights [vector, node of its cells]."""
        subdomain = self._subdomain
        return np.column_stack([subdomain.products(weights, self._basis), subdomain.total(weights.sum(axis=1))])


def _tested(operator: Operator, loads: Floats, tests: Floats) -> Floats:
    return _with_the_constant(loads, tests) if isinstance(operator.purpose, ForOutput | ForSize) else loads @ tests


def _transposed(matrices: Any) -> Iterator[RowMatrix]:
    for mode in matrices.entries.modes.T:
        yield as_row_matrix(matrices.pattern.matrices([mode])[0].transpose())


def _with_the_constant(weights: Floats, basis: Floats) -> Floats:
    """The products of weights [row, node] with each column of the basis, and then with the constant 1."""
    return np.column_stack([weights @ basis, weights.sum(axis=1)])
