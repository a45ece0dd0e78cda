"""Matrices that act on a subdomain's rows: SciPy's on a whole mesh, and PETSc's on one that is split."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.subdomain import Subdomain

# A SciPy matrix, or a `SplitMatrix`.
RowMatrix = Any


class SplitMatrix:
    """A distributed PETSc matrix, which multiplies each rank's rows of an array."""

    def __init__(self, petsc: Any) -> None:
        self.petsc = petsc

    def __matmul__(self, rows: Floats) -> Floats:
        columns = np.asfortranarray(rows[:, None] if rows.ndim == 1 else rows)
        given = as_dense(columns, self.petsc.getSizes()[1], self.petsc.getComm())
        result = (product := self.petsc.matMult(given)).getDenseArray(readonly=True).copy()
        destroy(product, given)
        return result[:, 0] if rows.ndim == 1 else result

    def diagonal(self) -> Floats:
        values = (vector := self.petsc.getDiagonal()).array_r.copy()
        vector.destroy()
        return values


def as_dense(columns: Floats, row_sizes: tuple[int, int], comm: Any) -> Any:
    """A PETSc matrix that shares the memory of an array in Fortran's order."""
    return PETSc.Mat().createDense((row_sizes, (PETSc.DECIDE, columns.shape[1])), array=columns, comm=comm)


def destroy(*objects: Any) -> None:
    for each in objects:
        each.destroy()


def collect_garbage(subdomain: Subdomain) -> None:
    """Python does not free a distributed PETSc object, as its ranks must do that together."""
    if subdomain.is_split:
        PETSc.garbage_cleanup(subdomain.comm)


def as_row_matrix(matrix: Any) -> RowMatrix:
    return SplitMatrix(matrix) if isinstance(matrix, PETSc.Mat) else matrix


def as_petsc(matrix: RowMatrix) -> Any:
    if isinstance(matrix, SplitMatrix):
        return matrix.petsc
    return petsc_rows(matrix.tocsr(), PETSc.COMM_SELF)


def petsc_rows(rows: Any, comm: Any) -> Any:
    """A square PETSc matrix, from each rank's rows of it in SciPy's."""
    rows.sort_indices()
    csr = (*(each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices)), rows.data)
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)


def own_rows(matrix: Any) -> Any:
    """This rank's rows of a PETSc matrix, in SciPy's."""
    return csr_array(matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1]))


def assembled(subdomain: Subdomain, local: Any, links: Any = None) -> RowMatrix:
    """The sum of the ranks' matrices on their `nodes`, and of `links` in users' numbers, which all ranks give."""
    if not subdomain.is_split:
        return local if links is None else local + links
    numbers, parts = subdomain.global_rows, [(local.tocoo(), subdomain.nodes)]
    parts += [(links.tocoo(), np.arange(subdomain.space.size))] if links is not None and subdomain.is_first else []
    rows, columns = (np.concatenate([numbers[nodes][own.coords[axis]] for own, nodes in parts]) for axis in (0, 1))
    values, size = np.concatenate([own.data for own, _ in parts]), len(numbers)
    # Few entries are in other ranks' rows. PETSc's own assembly would keep a large map of them all.
    starts = np.cumsum([0, *subdomain.allgather(len(subdomain.owned))])
    owners, rank = np.searchsorted(starts, rows, "right") - 1, subdomain.rank
    sent = [[each[owners == other] for each in (values, rows, columns)] for other in range(subdomain.ranks)]
    values, rows, columns = map(np.concatenate, zip(*subdomain.comm.alltoall(sent), strict=True))
    own = csr_array((values, (rows - starts[rank], columns)), (len(subdomain.owned), size))
    return SplitMatrix(petsc_rows(own, subdomain.comm))


def combination(factors: Floats, matrices: Sequence[RowMatrix]) -> RowMatrix:
    terms = [(factor, matrix) for factor, matrix in zip(factors.tolist(), matrices, strict=True) if factor]
    if not isinstance(matrices[0], SplitMatrix):
        return sum(factor * matrix for factor, matrix in terms)
    (total := terms[0][1].petsc.copy()).scale(terms[0][0])
    for factor, matrix in terms[1:]:
        total.axpy(factor, matrix.petsc, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return SplitMatrix(total)


def submatrix(matrix: RowMatrix, rows: Ints, columns: Ints) -> RowMatrix:
    """Both are positions among this rank's rows."""
    if not isinstance(matrix, SplitMatrix):
        return matrix[rows][:, columns]
    petsc, first = matrix.petsc, matrix.petsc.getOwnershipRange()[0]
    sets = [PETSc.IS().createGeneral((first + each).astype(PETSc.IntType), petsc.getComm()) for each in (rows, columns)]
    part = petsc.createSubMatrix(*sets)
    destroy(*sets)
    return SplitMatrix(part)
