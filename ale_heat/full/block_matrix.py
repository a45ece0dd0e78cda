"""A sparse matrix that acts on a block of vectors at once, and so is read from memory once for all of them.

A block is an array [row, vector] in C's order, whose width is a multiple of LANES. PETSc would take one vector after
the other, which is about ten times slower for 24 of them.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full.row_matrices import RowMatrix, SplitMatrix, own_rows
from ale_heat.jit.compiled import compiled
from ale_heat.jit.machine import padded
from ale_heat.jit.trace import LANES, Value, Variable, span, where


def zero_block(rows: int, vectors: int) -> Floats:
    """With further vectors, up to a multiple of LANES."""
    return np.zeros((rows, padded(vectors)))


def _row_times(starts: Value, columns: Value, entries: Value, row: Value, block: Value, width: Value) -> Value:
    total = Variable(0.0, "lanes")
    for at in span(starts[row + 1], starts[row]):
        total += entries[at] * block.lanes[columns[at] * width]
    return total


@compiled
def _add_product(
    starts: Value, columns: Value, entries: Value, total: Value, block: Value, factors: Value, rows: Value, width: Value
) -> None:
    for row in span(rows):
        for first in span(width, step=LANES):
            product = _row_times(starts, columns, entries, row, block + first, width)
            total.lanes[row * width + first] += factors.lanes[first] * product


@compiled
def _sweep(
    starts: Value,
    columns: Value,
    entries: Value,
    solution: Value,
    right: Value,
    inverse_diagonal: Value,
    rows: Value,
    width: Value,
    backward: Value,
) -> None:
    for count in span(rows):
        row = where(backward > 0, rows - 1 - count, count)
        for first in span(width, step=LANES):
            at, product = row * width + first, _row_times(starts, columns, entries, row, solution + first, width)
            solution.lanes[at] += inverse_diagonal[row] * (right.lanes[at] - product)


class _Coupling:
    """The entries of a distributed matrix whose columns other ranks own. Only some `rows` have any."""

    def __init__(self, entries: Any, ranges: Ints, comm: Any) -> None:
        self._comm, self.rows, ghosts = comm, np.flatnonzero(np.diff(entries.indptr)), np.unique(entries.indices)
        self.matrix = entries[self.rows][:, ghosts]
        wanted = np.split(ghosts, np.searchsorted(ghosts, ranges[1:-1]))
        self._lent = [each - ranges[comm.rank] for each in comm.alltoall(wanted)]

    def times(self, block: Floats) -> Floats:
        return self.matrix @ np.concatenate(self._comm.alltoall([block[each] for each in self._lent]))


class BlockMatrix:
    """This rank's rows of a matrix, which need not be square. All its ranks must make the same calls."""

    def __init__(self, subdomain: Subdomain, matrix: RowMatrix) -> None:
        self._coupling: _Coupling | None = None
        if isinstance(matrix, SplitMatrix):
            petsc, (first, end) = matrix.petsc, matrix.petsc.getOwnershipRangeColumn()
            rows = own_rows(petsc)
            own = rows[:, first:end]
            rows.data[(rows.indices >= first) & (rows.indices < end)] = 0.0
            rows.eliminate_zeros()
            self._coupling = _Coupling(rows, petsc.getOwnershipRangesColumn(), subdomain.comm)
        else:
            own = csr_array(matrix, copy=True)
        own.eliminate_zeros()
        self.rows, self._diagonal = own.shape[0], own.diagonal()
        self._arrays = *(each.astype(np.int32, copy=False) for each in (own.indptr, own.indices)), own.data

    def add_product(self, total: Floats, block: Floats, factors: Floats | float = 1.0) -> Floats:
        """Adds to `total` in place, and returns it. Each vector may have its own factor."""
        factors = np.full(block.shape[1], factors, dtype=float)
        _add_product(*self._arrays, total, block, factors, self.rows, block.shape[1])
        if self._coupling:
            total[self._coupling.rows] += factors * self._coupling.times(block)
        return total

    def __matmul__(self, block: Floats) -> Floats:
        return self.add_product(zero_block(self.rows, block.shape[1]), block)

    @cached_property
    def _inverse_diagonal(self) -> Floats:
        diagonal = self._diagonal.copy()
        if self._coupling:  # as in the l1 smoother, this keeps the sweeps convergent on any partition
            diagonal[self._coupling.rows] += abs(self._coupling.matrix).sum(axis=1) / 2
        return 1 / diagonal

    def relax(self, solution: Floats, right: Floats, backward: bool) -> None:
        """One Gauss-Seidel sweep, in place. Between ranks it is a Jacobi step."""
        if coupling := self._coupling:
            saved = right[coupling.rows]
            right[coupling.rows] -= coupling.times(solution)
        _sweep(*self._arrays, solution, right, self._inverse_diagonal, *solution.shape, int(backward))
        if coupling:
            right[coupling.rows] = saved
