"""Empirical interpolation: a vector or a matrix from a few of its entries."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ._pod import as_sparse, pod
from ._svd import Array


def interpolation_points(modes: Array) -> Array:
    """One row of modes [entry, mode] per mode, by QR with column pivoting of the transpose.

    Only the pivots are wanted, so each takes one pass over the modes, and nothing is overwritten.
    """
    count = modes.shape[1]
    remaining = np.einsum("ij,ij->i", modes, modes)
    directions, points = np.zeros((count, count)), np.zeros(count, dtype=np.intp)
    for index in range(count):
        # The first of those that tie up to rounding, as mirror images on a regular mesh do.
        points[index] = point = np.argmax(remaining >= (1 - 1e-8) * remaining.max())
        direction = modes[point].copy()
        for _ in range(2):
            direction -= (directions @ direction) @ directions
        directions[index] = direction / np.linalg.norm(direction)
        remaining -= (modes @ directions[index]) ** 2
        remaining[point] = -np.inf
    return points


@dataclass(frozen=True)
class Interpolation:
    """A vector is about `modes @ coefficients(vector[indices])`."""

    modes: Array
    indices: Array
    singular_values: Array

    def coefficients(self, entries: Array) -> Array:
        return np.linalg.solve(self.modes[self.indices], entries)

    def interpolate(self, entries: Array) -> Array:
        return self.modes @ self.coefficients(entries)


@dataclass(frozen=True)
class MatrixInterpolation:
    """A matrix is about the sum of `matrices`, weighted by `coefficients(matrix[rows, columns])`."""

    rows: Array
    columns: Array
    _vectors: Interpolation
    _pattern: Any

    @property
    def singular_values(self) -> Array:
        return self._vectors.singular_values

    @property
    def matrices(self) -> list[Any]:
        return [self._matrix(mode) for mode in self._vectors.modes.T]

    def coefficients(self, entries: Array) -> Array:
        return self._vectors.coefficients(entries)

    def interpolate(self, entries: Array) -> Any:
        return self._matrix(self._vectors.interpolate(entries))

    def project(self, basis: Array) -> Array:
        """basisᵀ · matrix · basis for each of `matrices`, stacked along the first axis."""
        size = basis.shape[1]
        return np.array([basis.T @ (matrix @ basis) for matrix in self.matrices]).reshape(-1, size, size)

    def _matrix(self, entries: Array) -> Any:
        return csr_array((entries, self._pattern.indices, self._pattern.indptr), shape=self._pattern.shape)


def deim(snapshots: Any, tol: float | None = None, modes: int | None = None) -> Interpolation:
    """The interpolation of vectors like the snapshots. The arguments are those of `pod`."""
    basis = pod(snapshots, tol, modes)
    return Interpolation(basis.modes, interpolation_points(basis.modes), basis.singular_values)


def mdeim(matrices: Iterable[Any], tol: float | None = None, modes: int | None = None) -> MatrixInterpolation:
    """The interpolation of PETSc or SciPy matrices that share one sparsity pattern."""
    first: list[Any] = []

    def entries() -> Iterator[Array]:
        for matrix in map(as_sparse, matrices):
            matrix = matrix.sorted_indices()
            first[:] = first or [matrix]
            same = np.array_equal(matrix.indptr, first[0].indptr) and np.array_equal(matrix.indices, first[0].indices)
            if not same:
                raise ValueError("The matrices must all have the same sparsity pattern.")
            yield matrix.data

    vectors = deim(entries(), tol, modes)
    rows = np.searchsorted(first[0].indptr, vectors.indices, side="right") - 1
    return MatrixInterpolation(rows, first[0].indices[vectors.indices], vectors, first[0])
