"""Assembling a case's operators on the moving mesh, each only when it has changed.

A matrix is the array of its entries in one fixed pattern. On several ranks, each holds the
contributions of its own cells; they are summed where they are used.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.discrete.movement import Movement
from ale_heat.full.compiler import compile_together
from ale_heat.full.domain import Domain
from ale_heat.full.forms import Forms
from ale_heat.timeline.rows import NAMED, RATIO, TIME


@dataclass(frozen=True)
class Frame:
    """The mesh and the prescribed values at one time. `moment` is the movement at that time alone."""

    moment: Movement
    vertices: Floats
    velocity: Mapping[int, Floats]
    stretch: Floats
    boundary: Floats


class Pattern:
    """The nonzeros of every matrix, in local numbers and in PETSc's global ones."""

    def __init__(self, form: Any, size: int) -> None:
        self.sparsity = fem.create_sparsity_pattern(form)
        self.sparsity.finalize()
        matrix = la.matrix_csr(self.sparsity)
        starts, columns = matrix.indptr.astype(np.int32), matrix.indices.copy()
        self.rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(starts))
        self.global_rows = matrix.index_map(0).local_to_global(self.rows)
        self.global_columns = matrix.index_map(1).local_to_global(columns)
        # Columns that only other ranks' cells fill hold zeros here, so any local column will do.
        self.local = columns < size
        self.columns = np.where(self.local, columns, 0)
        self._product = csr_array((np.zeros(len(columns)), self.columns, starts), shape=(size, size))

    def multiply(self, entries: Floats, vectors: Floats) -> Floats:
        self._product.data = entries
        return self._product @ vectors


class _Part:
    """A form, with what it was last assembled into."""

    def __init__(self, form: Any, pattern: Pattern, size: int, fixed_fields: bool) -> None:
        self._form = form
        self._matrix = la.matrix_csr(pattern.sparsity) if form.rank == 2 else None
        self._fields = fem.pack_coefficients(form) if fixed_fields else None
        self.entries: Floats = np.zeros(size) if self._matrix is None else self._matrix.data
        self.stamp: object = None

    @cached_property
    def petsc(self) -> Any:
        """The matrix on one rank, sharing these entries."""
        assert self._matrix is not None
        structure = (each.astype(PETSc.IntType) for each in (self._matrix.indptr, self._matrix.indices))
        size = len(self._matrix.indptr) - 1
        return PETSc.Mat().createAIJWithArrays((size, size), (*structure, self.entries), comm=PETSc.COMM_SELF)

    def assemble(self, scalars: Floats) -> Floats:
        self.entries.fill(0.0)
        if self._matrix is None:
            fem.assemble_vector(self.entries, self._form, scalars, self._fields)
        else:
            fem.assemble_matrix(self._matrix, self._form, constants=scalars, coeffs=self._fields)
        return self.entries


class Assembler:
    """With `apart`, each operator can be had by itself. Without, a moving mesh takes one pass per step."""

    def __init__(self, case: Case, domain: Domain, apart: bool) -> None:
        self.case, self.domain = case, domain
        self._forms = forms = Forms(case, domain)
        nonlinear = {name: case.operators[name] for name in case.equation if case.operators[name].nonlinear}
        linear = {name: case.operators[name] for name in case.equation if name not in nonlinear}
        self._linear, self._nonlinear = tuple(linear), tuple(nonlinear)
        self._joined = not apart and bool(case.moving_axes) and "mass" in linear
        symbolic = {n: forms.of(item) for n, item in case.operators.items() if not (self._joined and n in linear)}
        if self._joined:
            symbolic["matrix"], symbolic["load"] = forms.system(linear)
        if nonlinear and case.solver.newton:
            symbolic["residual"] = residual = forms.residual(nonlinear)
            for name, function in {"u": forms.state, **forms.nodal}.items():
                if (derivative := forms.derivative(residual, function)) is not None:
                    symbolic[name] = derivative
        attached = dict(zip(symbolic, map(forms.attach, compile_together(list(symbolic.values()))), strict=True))
        size = len(domain.nodes)
        self.pattern = Pattern(attached["matrix" if self._joined else "diffusion"], size)
        self._parts = {
            name: _Part(form, self.pattern, size, set(symbolic[name].coefficients()) <= set(forms.reference))
            for name, form in attached.items()
        }
        self._varying = {n for n, o in case.operators.items() if o.timed or case.moving_axes}
        self._moved_axes = [axis for axis, axis_motions in enumerate(case.axis_motions) if axis_motions]
        self._node_ends = domain.space.ends(domain.nodes)
        self._scalars: Floats = forms.scalars.value
        self._history: Floats = forms.history.x.array
        self._solves = self._moves = self._states = 0
        self._weight, self.second_order = 0.0, False
        self._linear_system: tuple[Floats, Floats] | None = None
        self._sums: dict[tuple[object, ...], tuple[object, Floats]] = {}

    def is_steady(self, name: str) -> bool:
        """Whether an operator stays the same throughout a solve."""
        return name not in self._varying and not self.case.operators[name].nonlinear

    def start(self, values: Mapping[str, float]) -> None:
        numbers = [values[name] for name in self._forms.scalar_names[1 : len(values) + 1]]
        if numbers != self._scalars[1 : len(values) + 1].tolist():
            self._scalars[1 : len(values) + 1] = numbers
            self._solves += 1

    def move(self, frame: Frame, weight: float, history: Floats | float) -> None:
        """Go to a time, at which ∂u/∂t is weight · u + history."""
        self._moment = frame.moment
        self.domain.move(frame.vertices, self._moved_axes)
        for axis, function in self._forms.mesh_velocity.items():
            function.x.array[:] = frame.velocity[axis].take(self.domain.vertices)
        row = frame.moment.timeline.rows[0]
        self._scalars[0], self._scalars[-2 - len(row[NAMED:]) : -2] = row[TIME], row[NAMED:]
        self.second_order = bool(row[RATIO])
        self._scalars[-2] = self._weight = weight
        self._history[:] = history
        self._moves += 1
        self._linear_system = None

    def freeze(self, state: Floats) -> None:
        """Set the u at which coefficients are evaluated."""
        self._forms.state.x.array[:] = state
        for name, item in self.case.nodal.items():
            self._forms.nodal[name].x.array[:] = item.formula(self._at_nodes(state))[:, 0]
        self._states += 1

    def entries(self, name: str) -> Floats:
        """An operator's entries, before any row is overwritten. The array is reused."""
        part, stamp = self._parts[name], self._stamp(name)
        if part.stamp != stamp:
            part.assemble(self._scalars)
            part.stamp = stamp
        return part.entries

    def matrix(self, name: str, assembled: bool = True) -> Any:
        """An operator as a PETSc matrix, on one rank. It is reused."""
        if assembled:
            self.entries(name)
        return self._parts[name].petsc

    def system(self) -> tuple[Floats, Floats]:
        """The step's matrix and right-hand side at the frozen u. An unchanged matrix is the same array."""
        if not self._nonlinear:
            return self._linear_share()
        (matrix, load), (more, more_load) = self._linear_share(), self._sum(self._nonlinear)
        return matrix + more, load + more_load

    def _sum(self, names: tuple[str, ...]) -> tuple[Floats, Floats]:
        matrices = [name for name in names if self.case.operators[name].integrand != "load"]
        stamp = (self._weight, [self._stamp(name) for name in matrices])
        # A switched load makes the orders take turns, and each keeps its matrix.
        key = names, self.second_order and self.case.switches_order
        if key not in self._sums or self._sums[key][0] != stamp:
            has_mass = "mass" in names
            matrix = self._weight * self.entries("mass") if has_mass else np.zeros(len(self.pattern.rows))
            for name in matrices[has_mass:]:
                matrix += self.entries(name)
            self._sums[key] = stamp, matrix
        load = np.zeros(len(self._history))
        for name in names:
            if name == "mass":
                load -= self.pattern.multiply(self.entries(name), self._history)
            elif name not in matrices:
                load += self.entries(name)
        return self._sums[key][1], load

    def imbalance(self, state: Floats) -> Floats:
        """M ∂u/∂t + A u − F, with the coefficients of the frozen u."""
        matrix, load = self.system()
        return self.pattern.multiply(matrix, state) - load

    def residual(self, state: Floats) -> Floats:
        """M ∂u/∂t + A u − F with the coefficients of this u, for Newton's method."""
        self.freeze(state)
        matrix, load = self._linear_share()
        return self.pattern.multiply(matrix, state) - load + self._parts["residual"].assemble(self._scalars)

    def jacobian(self) -> Floats:
        """The residual's derivative at the frozen u."""
        matrix = self._linear_share()[0].copy()
        if "u" in self._parts:
            matrix += self._parts["u"].assemble(self._scalars)
        for name, item in self.case.nodal.items():
            if name in self._parts:  # the chain rule through a coefficient's nodal values
                assert item.slope is not None
                slopes = item.slope(self._at_nodes(self._forms.state.x.array)) + np.zeros((len(self._history), 1))
                by_value = self._parts[name].assemble(self._scalars)
                matrix += np.where(by_value == 0, 0.0, by_value * slopes[self.pattern.columns, 0])
        return matrix

    def _linear_share(self) -> tuple[Floats, Floats]:
        if self._linear_system is None and self._joined:
            matrix, load = (self._parts[name].assemble(self._scalars).copy() for name in ("matrix", "load"))
            self._linear_system = matrix, load
        if self._linear_system is None:
            self._linear_system = self._sum(self._linear)
        return self._linear_system

    def _stamp(self, name: str) -> tuple[int, int, int]:
        nonlinear = self.case.operators[name].nonlinear
        return self._solves, self._moves * (name in self._varying), self._states * nonlinear

    def _at_nodes(self, state: Floats) -> Mapping[str, Any]:
        variables = self._moment.at_nodes(self._node_ends)
        variables["u"] = state[:, None]
        return variables
