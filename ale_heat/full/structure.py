"""Putting a matrix's entries into PETSc, with the rows and columns of prescribed nodes made those of the identity."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ale_heat.base.arrays import Floats, Ints
from ale_heat.full.coupled import Coupled, Matrix
from ale_heat.full.domain import Domain
from ale_heat.full.parts import Pattern


class Structure:
    """If it `has_links`, a PETSc matrix is allocated anew whenever a contact links nodes that it had not."""

    def __init__(self, domain: Domain, pattern: Pattern, prescribed: Floats, has_links: bool) -> None:
        self._domain, self._pattern, self._prescribed, self._has_links = domain, pattern, prescribed, has_links
        on_diagonal = (pattern.rows == pattern.columns) & pattern.local & (pattern.rows < domain.owned)
        self._ones = np.flatnonzero(on_diagonal & prescribed[pattern.rows])
        self._zeros = np.flatnonzero(prescribed[pattern.rows] | prescribed[pattern.columns])
        # By a PETSc matrix's handle: the links that it has room for, each as row times size plus column.
        self._links: dict[int, Ints] = {}

    def fill(self, target: Any, matrix: Matrix) -> None:
        entries = matrix.entries if isinstance(matrix, Coupled) else matrix
        if self._has_links:
            entries = np.concatenate([entries, self._link_values(target, matrix)])
        elif target.handle not in self._links:
            self._allocate(target, np.zeros(0, dtype=int))
        kept = entries[self._zeros]
        entries[self._zeros] = 0.0
        entries[self._ones] = 1.0
        target.setValuesCOO(entries)
        entries[self._zeros] = kept

    def _link_values(self, target: Any, matrix: Matrix) -> Floats:
        keys, values = np.zeros(0, dtype=np.int64), np.zeros(0)
        if isinstance(matrix, Coupled):
            rows, columns = (links := matrix.links.tocoo()).coords
            is_free = ~(self._prescribed[rows] | self._prescribed[columns])
            keys, values = rows[is_free].astype(np.int64) * self._pattern.size + columns[is_free], links.data[is_free]
        known = self._links.get(target.handle)
        fits = known is not None and np.array_equal(np.append(known, -1)[np.searchsorted(known, keys)], keys)
        if self._domain.total(int(not fits)):
            self._allocate(target, np.sort(keys))
        known = self._links[target.handle]
        return np.bincount(np.searchsorted(known, keys), values, len(known)).astype(float)

    def _allocate(self, target: Any, links: Ints) -> None:
        pattern, self._links[target.handle] = self._pattern, links
        linked = (
            self._domain.index_map.local_to_global(each.astype(np.int32)) for each in np.divmod(links, pattern.size)
        )
        places = zip(pattern.global_places(), linked, strict=True)
        target.setPreallocationCOO(*(np.concatenate(each, dtype=PETSc.IntType) for each in places))


class WithDensePart:
    """A PETSc matrix plus the `dense` part of a `Coupled` one, in the rows and columns that are not `prescribed`."""

    def __init__(self, sparse: Any, domain: Domain, prescribed: Floats) -> None:
        self._sparse, self._domain, self._prescribed = sparse, domain, prescribed
        self.dense: Any = None

    def as_matrix(self) -> Any:
        matrix = PETSc.Mat().createPython(self._sparse.getSizes(), self, self._domain.comm)
        matrix.setUp()
        return matrix

    def mult(self, _matrix: Any, vector: Any, result: Any) -> None:
        self._sparse.mult(vector, result)
        if self.dense:
            free = self._domain.with_ghosts(np.where(self._prescribed, 0.0, vector.array_r))
            result.array_w[:] += np.where(self._prescribed, 0.0, self._domain.sum_shared(self.dense @ free))
