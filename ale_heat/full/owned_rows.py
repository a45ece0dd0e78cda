"""An assembled matrix's entries in the rows that this rank owns, with the contributions of all ranks."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.full.domain import Domain
from ale_heat.full.parts import Pattern
from ale_heat.full.row_matrices import petsc_rows


class OwnedRows:
    def __init__(self, domain: Domain, pattern: Pattern) -> None:
        self._domain, self._pattern, self._subdomain = domain, pattern, domain.subdomain

    def structure(self) -> tuple[Any, Ints]:
        """A matrix with those entries, and users' numbers for its rows. Call it before `entries`."""
        domain, pattern, subdomain = self._domain, self._pattern, self._subdomain
        if not subdomain.is_split:
            return csr_array((pattern.local, pattern.columns, pattern.starts), (pattern.size,) * 2), domain.nodes
        # From DOLFINx's global numbers to those of the subdomains' rows.
        numbers = np.concatenate(subdomain.allgather(subdomain.global_rows[domain.nodes[: domain.owned]]))
        rows, columns = (numbers[each[: pattern.starts[domain.owned]]] for each in pattern.global_places())
        rows -= domain.index_map.local_range[0]
        places = csr_array((np.arange(1.0, len(rows) + 1), (rows, columns)), (domain.owned, len(numbers)))
        matrix = petsc_rows(places, domain.comm)
        self._order = places.data.astype(np.int32) - 1
        return matrix, np.argsort(subdomain.global_rows)

    def entries(self, assembled: Floats) -> Floats:
        """In the order of the `structure`."""
        if not self._subdomain.is_split:
            return assembled
        matrix = self._pattern.scratch
        matrix.data[:] = assembled
        matrix.scatter_reverse()
        return matrix.data.take(self._order)
