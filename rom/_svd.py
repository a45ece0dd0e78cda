"""The singular value decomposition of a small matrix, by SLEPc, and where to cut it."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ._rows import Array

# Singular values below this share of the largest are rounding.
NOISE = 1e-13


class _Pair(NamedTuple):
    modes: Array
    singular_values: Array


class Basis(_Pair):
    """Orthonormal `modes`, as columns, and their `singular_values`; it unpacks as that pair.

    The snapshots are about `modes @ coefficients`, where they were kept.
    """

    coefficients: Any = None

    def __new__(cls, modes: Array, singular_values: Array, coefficients: Array | None = None) -> "Basis":
        basis = super().__new__(cls, modes, singular_values)
        basis.coefficients = coefficients
        return basis


def left_singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors, as columns, and the singular values, largest first."""
    if not matrix.any():
        return np.zeros((len(matrix), 0)), np.zeros(0)
    if matrix.shape[1] > len(matrix):
        matrix = np.linalg.qr(matrix.T, mode="r").T
    # SLEPc's default solver squares the matrix and loses everything below 1e-8. LAPACK's does not,
    # and it is fast once a QR factorisation has made the matrix small.
    operator = PETSc.Mat().createDense(matrix.shape, comm=PETSc.COMM_SELF)
    operator.setUp()
    operator.getDenseArray()[:] = matrix
    operator.assemble()
    solver = SLEPc.SVD().create(PETSc.COMM_SELF)
    solver.setOperators(operator)
    solver.setType(SLEPc.SVD.Type.LAPACK)
    solver.solve()
    left = operator.createVecLeft()
    count = solver.getConverged()
    vectors, values = np.empty((len(matrix), count)), np.empty(count)
    for index in range(count):
        values[index] = solver.getSingularTriplet(index, left)
        vectors[:, index] = left.array_r
    for each in (solver, operator, left):
        each.destroy()
    return vectors, values


def count_modes(singular_values: Array, allowed: float) -> int:
    """The fewest values to keep, so that the 2-norm of the rest is at most `allowed`. Never noise."""
    tails = np.sqrt(np.cumsum(singular_values[::-1] ** 2))[::-1]
    return int(np.count_nonzero((tails > allowed) & (singular_values > NOISE * singular_values[:1].sum())))
