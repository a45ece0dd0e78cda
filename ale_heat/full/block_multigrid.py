"""Rough solves for many right-hand sides at once, by V-cycles on the levels that PETSc's algebraic multigrid finds."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ale_heat.base.arrays import Floats
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full.block_matrix import BlockMatrix, zero_block
from ale_heat.full.linear import multigrid_levels, one_thread
from ale_heat.full.row_matrices import RowMatrix, SplitMatrix, as_petsc, destroy, own_rows

# A coarsest level up to this size is inverted. A larger one is only smoothed.
_LARGEST_INVERTED = 500


class BlockMultigrid:
    """The lists go from the coarsest level to the finest."""

    def __init__(self, subdomain: Subdomain, matrix: RowMatrix, cycles: int) -> None:
        finest, self._subdomain, self._cycles = as_petsc(matrix), subdomain, cycles
        # Only a first test. Other indefinite matrices make the cycles diverge, or the Galerkin solve fail.
        self.is_positive_definite = subdomain.all((matrix.diagonal() > 0).all())
        self._inverse: Floats | None = None
        if self.is_positive_definite:
            with one_thread(), multigrid_levels(finest) as (operators, interpolations):
                self._take(operators, interpolations)
        finest.destroy()

    def _for_blocks(self, matrix: Any) -> BlockMatrix:
        return BlockMatrix(self._subdomain, SplitMatrix(matrix) if self._subdomain.is_split else own_rows(matrix))

    def _take(self, operators: list[Any], interpolations: list[Any]) -> None:
        transposed = [each.transpose(PETSc.Mat()) for each in interpolations]
        self._operators, self._interpolations, self._restrictions = (
            list(map(self._for_blocks, each)) for each in (operators, interpolations, transposed)
        )
        destroy(*transposed)
        if (coarsest := operators[0]).getSize()[0] <= _LARGEST_INVERTED:
            whole = np.vstack(self._subdomain.allgather(own_rows(coarsest).toarray()))
            self._inverse = np.linalg.pinv(whole, 1e-15, hermitian=True)[slice(*coarsest.getOwnershipRange())]

    def solve_all(self, rights: Floats) -> Floats:
        solutions, rights = zero_block(*rights.shape), np.ascontiguousarray(rights)
        for _ in range(self._cycles):
            self._cycle(len(self._operators) - 1, solutions, rights)
        return solutions

    def _cycle(self, level: int, solutions: Floats, rights: Floats) -> None:
        if not level and self._inverse is not None:
            solutions[:] = self._inverse @ np.concatenate(self._subdomain.allgather(rights))
            return
        (operator := self._operators[level]).relax(solutions, rights, backward=False)
        if level:
            coarse = self._restrictions[level - 1] @ operator.add_product(rights.copy(), solutions, -1.0)
            self._cycle(level - 1, corrections := np.zeros(coarse.shape), coarse)
            self._interpolations[level - 1].add_product(solutions, corrections)
        operator.relax(solutions, rights, backward=True)

    def close(self) -> None:
        self._operators = self._interpolations = self._restrictions = []
