"""Where a case's tables apply, while the case is being built."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.case.entities import axis_facets, boundary_facets, materials_of_cells, place_entities, site_entities
from ale_heat.case.pairing import Pairing, always_covered
from ale_heat.case.parts import Boundary, ContactSide, Site
from ale_heat.case.schema import CaseFile
from ale_heat.case.shorthands import has_heat_condition
from ale_heat.case.sizes import group_size
from ale_heat.case.spellings import given
from ale_heat.expressions.formula import Formula
from ale_heat.expressions.symmetry import Symmetry
from ale_heat.mesh.mesh import Mesh

_ANY_VALUE = Formula((0.0,))


class Layout:
    """`facets` are those on which each boundary's heat condition holds."""

    def __init__(self, file: CaseFile, mesh: Mesh, symmetry: Symmetry | None, pairings: Sequence[Pairing]) -> None:
        self.pairings, self.covered = pairings, always_covered(pairings)
        self.mesh, self.symmetry, self.axis = mesh, symmetry, axis_facets(mesh, symmetry)
        self.materials, self._boundaries = (None, *file.region), list(file.boundary)
        self.material_of = materials_of_cells(mesh, self.materials)
        bare = tuple(
            Boundary(
                name,
                has_heat_condition(file, name),
                _ANY_VALUE if given(f"boundary.{name}", table, "value") else None,
                None,
            )
            for name, table in file.boundary.items()
        )
        self.facets = boundary_facets(mesh, bare, self.axis, self.covered)
        heated = [facets for each, facets in zip(bare, self.facets, strict=True) if each.thermal]
        self.with_condition = np.concatenate([np.zeros(0, dtype=int), *heated])

    def entities(self, site: Site) -> Ints:
        if site.place:
            return place_entities(self.mesh, site.place, np.r_[self.axis, self.covered])
        face = self.pairings[site.contact.contact].facets(site.contact.side) if site.contact else None
        return site_entities(self.mesh, self.material_of, self.facets, site, face)

    def covered_parts(self, site: Site) -> list[Site]:
        """What each contact may cover of a boundary's site."""
        sides = (ContactSide(index, side) for index in range(len(self.pairings)) for side in (0, 1))
        return list(filter(self.is_occupied, (replace(site, contact=each) for each in sides)))

    def starts_covered(self, site: Site) -> bool:
        """In part. A contact that opens counts as closed."""
        return any(np.isin(self.entities(site), each.first_pieces.facets).any() for each in self.pairings)

    def is_occupied(self, site: Site) -> bool:
        return len(self.entities(site)) > 0

    def size(self, site: Site) -> float:
        """In the reference mesh."""
        return group_size(self.mesh, self.entities(site), site.on_facets, self.symmetry)

    def sites_of(self, boundary: str | None, regions: Collection[str | None]) -> list[Site]:
        """The occupied sites of a boundary's condition, or else of some regions' materials."""
        if boundary is None:
            sites = [Site(self.materials.index(region)) for region in regions]
        else:
            sites = [Site(material, self._boundaries.index(boundary)) for material in range(len(self.materials))]
        return list(filter(self.is_occupied, sites))
