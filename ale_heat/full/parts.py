"""Matrices as arrays of their entries in one fixed pattern, and the forms that are assembled into them.

On several ranks, each holds the contributions of its own cells; they are summed where they are used.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, la
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints, forget
from ale_heat.discrete.space import Space
from ale_heat.full.coupled import Coupled, Matrix


class Pattern:
    """The nonzeros of every matrix, in local numbers and in PETSc's global ones."""

    def __init__(self, form: Any, size: int) -> None:
        (sparsity := fem.create_sparsity_pattern(form)).finalize()
        # Creating a matrix is collective, and a rank may assemble alone. So every form is assembled into this one.
        self.scratch = matrix = la.matrix_csr(sparsity)
        starts, columns = matrix.indptr.astype(np.int32), matrix.indices.copy()
        self.size, self.rows = size, np.repeat(np.arange(size, dtype=np.int32), np.diff(starts))
        self.starts, self._maps, self._all_columns = starts, (matrix.index_map(0), matrix.index_map(1)), columns
        # Columns that only other ranks' cells fill hold zeros here, so any local column will do.
        self.local = columns < size
        self.columns = columns if self.local.all() else np.where(self.local, columns, 0)
        self._product = csr_array((np.zeros(len(columns)), self.columns, starts), shape=(size, size))

    def release(self) -> None:
        """Lets go of the entries that it multiplied last."""
        self._product.data = np.zeros(len(self.columns))

    def global_places(self) -> tuple[Ints, Ints]:
        """Each entry's row and column in PETSc's numbers."""
        rows, columns = (
            own.local_to_global(np.arange(own.size_local + own.num_ghosts, dtype=np.int32)).astype(np.int32)[each]
            for own, each in zip(self._maps, (self.rows, self._all_columns), strict=True)
        )
        return rows, columns

    @cached_property
    def diagonal(self) -> Ints:
        """The position of each row's diagonal entry."""
        return np.flatnonzero((self.rows == self.columns) & self.local)

    def diagonal_of(self, matrix: Matrix) -> Floats:
        if isinstance(matrix, Coupled):
            return matrix.entries[self.diagonal] + matrix.links.diagonal()
        return matrix[self.diagonal]

    def multiply(self, entries: Matrix, vectors: Floats) -> Floats:
        if isinstance(entries, Coupled):
            product = entries.links @ vectors + (entries.dense @ vectors if entries.dense else 0.0)
            return product + self.multiply(entries.entries, vectors) if np.ndim(entries.entries) else product
        self._product.data = entries
        return self._product @ vectors

    def multiply_differences(self, entries: Matrix, vector: Floats) -> Floats:
        """The product as if each row's sum were exactly zero."""
        if isinstance(entries, Coupled):
            rows, columns = (links := entries.links.tocoo()).coords
            own = np.bincount(rows, links.data * (vector[columns] - vector[rows]), self.size)
            return own + self.multiply_differences(entries.entries, vector)
        return self.row_sums(entries * (vector[self.columns] - vector[self.rows]))

    def row_sums(self, entries: Matrix) -> Floats:
        if isinstance(entries, Coupled):
            return self.multiply(entries, np.ones(self.size))
        return np.bincount(self.rows, entries, self.size)

    def column_sums(self, entries: Floats) -> Floats:
        return np.bincount(self.columns, entries, self.size)


class BoundForm:
    """A form with the `functions` that it reads. Their values in each cell are packed once if they are `fixed`."""

    def __init__(self, form: Any, functions: Sequence[Any], fixed: bool) -> None:
        self.form, self._arrays = form, [] if fixed else [function.x.array for function in functions]

    @cached_property
    def _packed(self) -> dict[Any, Floats]:
        return {key: np.array(each) for key, each in fem.pack_coefficients(self.form).items()}

    @cached_property
    def _sources(self) -> dict[Any, Ints]:
        return self._numbered() if self._arrays else {}

    def release(self) -> None:
        forget(self, "_packed", "_sources")

    def _numbered(self) -> dict[Any, Ints]:
        """For each packed value, its index in the functions' concatenated arrays.

        Gathering by these is faster than packing.
        """
        kept, start = [array.copy() for array in self._arrays], 1
        for array in self._arrays:
            array[:], start = np.arange(start, start + len(array)), start + len(array)
        sources = {key: each.astype(np.intp) for key, each in fem.pack_coefficients(self.form).items()}
        for array, values in zip(self._arrays, kept, strict=True):
            array[:] = values
        return sources

    def packed(self) -> dict[Any, Floats]:
        values = np.concatenate([np.zeros(1), *self._arrays])
        for key, sources in self._sources.items():
            values.take(sources, out=self._packed[key], mode="wrap")  # the default mode copies once more
        return self._packed


class Part:
    """The sum of a consistent form and a lumped one, either of which may be None, with its latest assembled entries."""

    def __init__(self, plain: BoundForm | None, lumped: BoundForm | None, pattern: Pattern, space: Space) -> None:
        self._plain, self._lumped, either = plain, lumped, plain or lumped
        assert either is not None
        self._pattern, self._space = pattern, space
        self._is_matrix = either.form.rank == 2
        self.stamp: object = None

    @cached_property
    def entries(self) -> Floats:
        return np.zeros(len(self._pattern.rows) if self._is_matrix else self._pattern.size)

    def release(self) -> None:
        """Frees its arrays until it is assembled again."""
        self.stamp = None
        forget(self, "entries")
        for form in filter(None, (self._plain, self._lumped)):
            form.release()

    def assemble(self, scalars: Floats) -> Floats:
        entries = self._pattern.scratch.data if self._is_matrix else self.entries
        entries.fill(0.0)
        if self._lumped:
            self._add(self._lumped, scalars)
            self._lump(entries)
        if self._plain:
            self._add(self._plain, scalars)
        if self._is_matrix:
            self.entries[:] = entries
        return self.entries

    def _add(self, bound: BoundForm, scalars: Floats) -> None:
        if self._is_matrix:
            fem.assemble_matrix(self._pattern.scratch, bound.form, constants=scalars, coeffs=bound.packed())
        else:
            fem.assemble_vector(self.entries, bound.form, scalars, bound.packed())

    def _lump(self, entries: Floats) -> None:
        """Lumps the matrix in the same way as `Space.lumped_shapes`."""
        places, space = self._pattern.diagonal, self._space
        masses = self._pattern.row_sums(entries) if space.degree == 1 else entries[places] / np.trace(space.unit_mass)
        entries.fill(0.0)
        entries[places] = masses
