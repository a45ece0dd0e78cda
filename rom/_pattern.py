"""Matrices of one sparsity pattern, as vectors of their entries."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ._svd import Array


def _arrays(matrix: Any) -> tuple[Array, Array, Array]:
    """Where each row starts, the columns in rising order, and the values."""
    if not hasattr(matrix, "getValuesCSR"):
        matrix = csr_array(matrix).sorted_indices()
        return matrix.indptr, matrix.indices, matrix.data
    if matrix.getComm().size > 1:
        raise ValueError("The matrix must be on one rank: build its mesh on MPI.COMM_SELF.")
    return matrix.getValuesCSR()


def as_sparse(matrix: Any) -> Any:
    return csr_array(_arrays(matrix)[::-1], shape=matrix.getSize()) if hasattr(matrix, "getSize") else csr_array(matrix)


class Pattern:
    """The entries of a PETSc or SciPy matrix that count, sorted by their `rows` and `columns`.

    `numbers` renames the unknowns, so that vectors do not depend on how a library orders them. Only the unknowns that
    `used` marks are kept, by their new names, and of a `symmetric` matrix only the upper triangle. An entry is weighed
    as in diag(`scales`) · matrix · diag(`scales`).
    """

    def __init__(
        self,
        matrix: Any,
        *,
        numbers: Array | None = None,
        used: Array | None = None,
        symmetric: bool = False,
        scales: Array | None = None,
    ) -> None:
        starts, columns, _ = _arrays(matrix)
        self.shape = matrix.getSize() if hasattr(matrix, "getSize") else matrix.shape
        self._symmetric, self._structure = symmetric, (starts, columns)
        rows = np.repeat(np.arange(self.shape[0]), np.diff(starts))
        if numbers is not None:
            rows, columns = numbers[rows], numbers[columns]
        kept = (rows <= columns) | (not symmetric)
        positions = np.flatnonzero(kept if used is None else kept & used[rows] & used[columns])
        self._positions = positions[np.lexsort((columns[positions], rows[positions]))]
        self.rows, self.columns = rows[self._positions], columns[self._positions]
        self.weights = None if scales is None else scales[self.rows] * scales[self.columns]

    def vector(self, matrix: Any) -> Array:
        """The weighted entries. A matrix's values alone will do, in their order: PETSc is slow to copy them out."""
        if isinstance(matrix, np.ndarray) and matrix.ndim == 1:
            values, fits = matrix, len(matrix) == len(self._structure[1])
        else:
            *structure, values = _arrays(matrix)
            fits = all(map(np.array_equal, structure, self._structure))
        if not fits:
            raise ValueError("The matrices must all have the same sparsity pattern.")
        entries = values.take(self._positions)
        return entries if self.weights is None else entries * self.weights

    def _layout(self) -> tuple[Any, Array]:
        """A matrix of the whole pattern, and the entry that each of its values is."""
        rows, columns, source = self.rows, self.columns, np.arange(len(self.rows))
        if self._symmetric:
            above = source[rows != columns]
            rows, columns, source = np.r_[rows, columns[above]], np.r_[columns, rows[above]], np.r_[source, above]
        matrix = csr_array((source + 1.0, (rows, columns)), shape=self.shape)
        return matrix, matrix.data.astype(np.intp) - 1
