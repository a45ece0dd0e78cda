"""Solving with a symmetric positive definite matrix: by its Cholesky factors, or else by multigrid."""

import itertools

import numpy as np
from petsc4py import PETSc

from ale_heat.base.arrays import Floats
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.discrete.space import Space
from ale_heat.full.linear import one_thread, petsc_failure, use_cholesky, use_multigrid
from ale_heat.full.row_matrices import RowMatrix, as_dense, as_petsc, destroy

# The most unknowns that are factored, by the mesh's dimension.
_LARGEST_FACTORED = (10**9, 4_000_000, 150_000)
MULTIGRID_ACCURACY, _MOST_ITERATIONS = 1e-12, 1000
_prefixes = itertools.count()


def is_too_large_to_factor(space: Space, share: float = 1.0) -> bool:
    """Factors that serve only a few solves are worth a `share` of the size. The split plays no part in this."""
    return space.size > share * _LARGEST_FACTORED[space.mesh.dimension - 1]


class Cholesky:
    def __init__(self, matrix: RowMatrix) -> None:
        self._matrix = as_petsc(matrix)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._pc = pc = PETSc.PC().create(self._matrix.getComm())
        pc.setOperators(self._matrix)
        use_cholesky(pc)
        if pc.getFactorSolverType() == "mumps":
            # For the inertia: count zero pivots too, and those of the last front, which ScaLAPACK would hide.
            for control in (24, 13):
                pc.getFactorMatrix().setMumpsIcntl(control, 1)
        try:
            pc.setUp()
        except PETSc.Error as error:
            raise petsc_failure(error, has_options=False) from None
        self._solution, self._right = self._matrix.createVecs()

    @property
    def is_positive_definite(self) -> bool:
        is_own = not self._pc.getFailedReason() and self._pc.getFactorMatrix().getInertia()[:2] == (0, 0)
        return all(self._matrix.getComm().tompi4py().allgather(is_own))

    def solve(self, right: Floats) -> Floats:
        self._right.array_w[:] = right
        self._pc.apply(self._right, self._solution)
        return self._solution.array_r.copy()

    def solve_all(self, rights: Floats) -> Floats:
        """For the columns of an array together, which is several times faster than one by one."""
        arrays = np.asfortranarray(rights), np.zeros(rights.shape, order="F")
        given, found = (as_dense(each, self._matrix.getSizes()[0], self._matrix.getComm()) for each in arrays)
        self._pc.matApply(given, found)
        solutions = found.getDenseArray().copy()
        destroy(given, found)
        return solutions

    def close(self) -> None:
        destroy(self._pc, self._matrix, self._solution, self._right)


class Multigrid:
    """Conjugate gradients. A matrix that is not definite raises NoConvergenceError."""

    def __init__(self, matrix: RowMatrix) -> None:
        self._matrix = as_petsc(matrix)
        self._ksp = ksp = PETSc.KSP().create(self._matrix.getComm())
        ksp.setOptionsPrefix(f"ale_heat_multigrid_{next(_prefixes)}_")
        ksp.setOperators(self._matrix)
        ksp.setType("cg")
        ksp.setTolerances(rtol=MULTIGRID_ACCURACY, atol=1e-300, max_it=_MOST_ITERATIONS)
        use_multigrid(ksp.getPC())
        self._solution, self._right = self._matrix.createVecs()

    def solve(self, right: Floats) -> Floats:
        self._right.array_w[:] = right
        try:
            with one_thread():
                self._ksp.solve(self._right, self._solution)
        except PETSc.Error as error:
            raise petsc_failure(error, has_options=False) from None
        if self._ksp.getConvergedReason() < 0:
            raise NoConvergenceError("multigrid did not converge")
        return self._solution.array_r.copy()


SymmetricSolver = Cholesky | Multigrid
