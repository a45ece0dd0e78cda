"""Some cells of a mesh as a mesh of their own, in the same order."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Submesh:
    """`cells` and `vertices` are in rising order. A vertex may be in none of the cells."""

    whole: Mesh
    cells: Ints
    vertices: Ints

    def numbers(self, entities: Ints, on_facets: bool) -> Ints:
        """The new numbers of those of these cells or facets that it has."""
        cells, sides = self.whole.split(entities) if on_facets else (entities, 0 * entities)
        kept = np.isin(cells, self.cells)
        return np.searchsorted(self.cells, cells[kept]) * (self.whole.dimension + 1 if on_facets else 1) + sides[kept]

    def _groups(self, groups: Mapping[str, Ints], on_facets: bool) -> dict[str, Ints]:
        return {name: self.numbers(members, on_facets) for name, members in groups.items()}

    @cached_property
    def mesh(self) -> Mesh:
        """The facets at which it was cut out are not exterior."""
        whole = self.whole
        return Mesh(
            whole.points[self.vertices],
            np.searchsorted(self.vertices, whole.cells[self.cells]).astype(np.int32),
            self.numbers(whole.exterior, on_facets=True),
            self._groups(whole.boundaries, on_facets=True),
            self._groups(whole.regions, on_facets=False),
        )
