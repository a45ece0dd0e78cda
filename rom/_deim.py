"""Empirical interpolation: a vector or a matrix from a few of its entries."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ._pattern import Pattern
from ._pod import pod
from ._stream import Stream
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
    singular_values: Array
    # The entries' weights in the POD, which the choice among them follows too.
    _weights: Array | None = None

    @cached_property
    def indices(self) -> Array:
        return self.points(self.modes.shape[1])

    def points(self, count: int) -> Array:
        """The entries to sample if only the first `count` modes are used."""
        modes = self.modes[:, :count]
        return interpolation_points(modes if self._weights is None else modes * self._weights[:, None])

    def coefficients(self, entries: Array) -> Array:
        return np.linalg.solve(self.modes[self.indices], entries)

    def interpolate(self, entries: Array) -> Array:
        return self.modes @ self.coefficients(entries)


@dataclass(frozen=True)
class MatrixInterpolation:
    """A matrix is about the sum of `matrices`, weighted by `coefficients(matrix[rows, columns])`."""

    # The interpolation of the vector of the pattern's entries.
    entries: Interpolation
    pattern: Pattern

    @property
    def rows(self) -> Array:
        return self.pattern.rows[self.entries.indices]

    @property
    def columns(self) -> Array:
        return self.pattern.columns[self.entries.indices]

    @property
    def singular_values(self) -> Array:
        return self.entries.singular_values

    @property
    def matrices(self) -> list[Any]:
        return [matrix.copy() for matrix in self._in_turn(self.entries.modes.T)]

    def coefficients(self, entries: Array) -> Array:
        return self.entries.coefficients(entries)

    def interpolate(self, entries: Array) -> Any:
        return next(self._in_turn([self.entries.interpolate(entries)]))

    def project(self, basis: Array, tests: Array | None = None) -> Array:
        """testsᵀ · matrix · basis for each of `matrices`, along the first axis. The tests default to the basis."""
        touched = np.union1d(self.pattern.rows, self.pattern.columns)
        rows: Array | slice = slice(None) if 2 * len(touched) > len(basis) else touched
        tests = (basis if tests is None else tests)[rows]
        pieces = np.empty((self.entries.modes.shape[1], tests.shape[1], basis.shape[1]))
        for piece, matrix in zip(pieces, self._in_turn(self.entries.modes.T), strict=True):
            piece[:] = tests.T @ (matrix @ basis)[rows]
        return pieces

    def _in_turn(self, vectors: Iterable[Array]) -> Iterator[Any]:
        """The matrix is reused."""
        matrix, order = self.pattern._layout()
        for vector in vectors:
            matrix.data = vector[order]
            yield matrix


def deim(snapshots: Any, tol: float | None = None, modes: int | None = None) -> Interpolation:
    """The interpolation of vectors like the snapshots. The arguments are those of `pod`, or a `Stream` alone."""
    if not isinstance(snapshots, Stream):
        return Interpolation(*pod(snapshots, tol, modes))
    if (tol, modes) != (None, None):
        raise ValueError("A stream has its own tolerance and limit.")
    basis, weights = snapshots.basis(), snapshots.pattern.weights if snapshots.pattern else None
    if weights is not None:
        basis.modes[:] /= weights[:, None]
    return Interpolation(basis.modes, basis.singular_values, weights)


def mdeim(matrices: Iterable[Any] | Stream, tol: float | None = None, modes: int | None = None) -> MatrixInterpolation:
    """The interpolation of PETSc or SciPy matrices that share one sparsity pattern, or of a `Stream` of them."""
    if isinstance(matrices, Stream):
        if matrices.pattern is None:
            raise ValueError("The stream must be one of matrices: make it with a Pattern.")
        return MatrixInterpolation(deim(matrices, tol, modes), matrices.pattern)
    rest = iter(matrices)
    if (first := next(rest, None)) is None:
        raise ValueError("There are no matrices.")
    pattern = Pattern(first)
    return MatrixInterpolation(deim(map(pattern.vector, itertools.chain([first], rest)), tol, modes), pattern)
