"""The discrete harmonic extension on the reference mesh: the lifting, and motion from the boundary."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.discrete.contact_points import first_links
from ale_heat.discrete.movement import ModalMovement, Movement
from ale_heat.discrete.nodal import displacements
from ale_heat.discrete.patch import Patch, chunks
from ale_heat.discrete.space import Space
from ale_heat.full.linear import petsc_failure, use_cholesky
from ale_heat.full.rules import make_space

_ROUNDING = 2e-15


class Cholesky:
    """The factors of a symmetric sparse matrix, on one rank."""

    def __init__(self, matrix: Any) -> None:
        matrix = matrix.tocsr()
        matrix.sort_indices()
        csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
        self._matrix = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._pc = pc = PETSc.PC().create(PETSc.COMM_SELF)
        pc.setOperators(self._matrix)
        use_cholesky(pc)
        if pc.getFactorSolverType() == "mumps":
            pc.getFactorMatrix().setMumpsIcntl(24, 1)  # count zero pivots too, for the inertia
        try:
            pc.setUp()
        except PETSc.Error as error:
            raise petsc_failure(error, has_options=False) from None
        self._solution, self._right = self._matrix.createVecs()

    @property
    def is_positive_definite(self) -> bool:
        return not self._pc.getFailedReason() and self._pc.getFactorMatrix().getInertia()[:2] == (0, 0)

    def solve(self, right: Floats) -> Floats:
        self._right.array_w[:] = right
        self._pc.apply(self._right, self._solution)
        return self._solution.array_r.copy()

    def solve_all(self, rights: Floats) -> Floats:
        """For the columns of an array together, which is several times faster than one by one."""
        solutions = np.zeros(rights.shape, order="F")
        given, found = (
            PETSc.Mat().createDense(rights.shape, array=each, comm=PETSc.COMM_SELF)
            for each in (np.asfortranarray(rights), solutions)
        )
        self._pc.matApply(given, found)
        solutions = found.getDenseArray().copy()
        given.destroy()
        found.destroy()
        return solutions


def laplacian(space: Space) -> Any:
    slopes = space.slopes(space.cell_rule.points)
    weights = space.cell_rule.weights if len(slopes) > 1 else np.ones(1)
    table = np.einsum("q,qia,qjb->abij", weights, slopes, slopes)
    local = []
    for cells in chunks(np.arange(len(space.mesh.cells))):
        geometry = Patch(space, cells, False).reference
        metric = np.einsum("dac,dbc,c->cab", geometry.slopes[..., 0], geometry.slopes[..., 0], geometry.size[:, 0])
        local.append(np.tensordot(metric, table))
    return space.matrix(np.concatenate(local))


def components(space: Space, links: Any = None) -> Ints:
    """For each node, the number of the connected piece of the mesh that it is in. A matrix of `links` joins pieces."""
    count = space.cell_nodes.shape[1]
    graph = space.matrix(np.ones((len(space.cell_nodes), count, count)))
    return connected_components(graph if links is None else graph + abs(links), directed=False)[1]


class Extension:
    """Extends values at the `held` nodes to all nodes. A connected piece of the mesh with no such node gets zero.

    With a `case`, they are extended across its contacts.
    """

    def __init__(self, space: Space, held: Ints, case: Case | None = None) -> None:
        self._space, self._held, self._case = space, held, case

    @cached_property
    def _system(self) -> tuple[Ints, Any, Cholesky | None]:
        links = first_links(self._case, self._space) if self._case and self._case.contacts else None
        piece = components(self._space, links)
        free = np.setdiff1d(np.flatnonzero(np.isin(piece, piece[self._held])), self._held)
        rows = (laplacian(self._space) if links is None else laplacian(self._space) + links)[free]
        return free, rows[:, self._held], Cholesky(rows[:, free]) if len(free) else None

    def __call__(self, values: Floats) -> Floats:
        """Fields [node, column] from values [held node, column]."""
        fields = np.zeros((self._space.size, values.shape[1]))
        fields[self._held] = values
        for column in np.flatnonzero(values.any(axis=0)):
            free, coupling, factors = self._system
            if factors is not None:
                fields[free, column] = factors.solve(-(coupling @ values[:, column]))
        return fields

    def factored(self, values: Floats) -> tuple[Floats, Floats]:
        """The same as shapes [node, mode] times amplitudes [mode, column], with one solve per mode."""
        if not values.any():
            return np.zeros((self._space.size, 0)), np.zeros((0, values.shape[1]))
        left, singular, _ = np.linalg.svd(values, full_matrices=False)
        modes = left[:, singular > _ROUNDING * singular[0]]
        return self(modes), modes.T @ values


class HarmonicMotion:
    """The interior follows the boundaries' displacements, and its velocity their rates."""

    def __init__(self, case: Case) -> None:
        space = make_space(case.mesh, 1)
        self.data = [displacements(case, space, axis) for axis in range(case.mesh.dimension)]
        shared: dict[bytes, Extension] = {}
        self.extensions = [
            shared.setdefault(value.nodes.tobytes(), Extension(space, value.nodes)) for value, _ in self.data
        ]

    def __call__(self, still: Movement) -> Movement:
        """The movement for the parameters and times of `still`."""
        axes = []
        for (value, rate), extension in zip(self.data, self.extensions, strict=True):
            # Scaled to the same units, so that neither is lost in the other's rounding.
            positions, rates = value(still), rate(still)
            scale = np.abs(positions).max() / np.abs(rates).max() if positions.any() and rates.any() else 1.0
            shapes, amplitudes = extension.factored(np.hstack([positions, scale * rates]))
            count = len(still.times)
            axes.append((shapes, amplitudes[:, :count], amplitudes[:, count:] / scale))
        return ModalMovement(still.timeline, axes)
