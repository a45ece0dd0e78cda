"""A contact on a mesh: its two faces, and the pieces in which they meet."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.entities import region_mask
from ale_heat.case.parts import Contact, Place
from ale_heat.case.sizes import simplex_sizes
from ale_heat.expressions.formula import Formula
from ale_heat.expressions.symmetry import Symmetry
from ale_heat.mesh.facing import Facing, Pieces
from ale_heat.mesh.mesh import Mesh

# A facet is wholly covered if less than this share of it is not.
_UNCOVERED = 1e-6


def side_cells(mesh: Mesh, between: Sequence[Place]) -> list[Ints]:
    """A mask for each side; none for a boundary. A region that holds the other stands for the rest of itself."""
    masks = [region_mask(mesh, None if each.on_facets else each.name) & (not each.on_facets) for each in between]
    return [own & ~other if (own >= other).all() else own for own, other in (masks, masks[::-1])]


def faces_of(mesh: Mesh, between: Sequence[Place]) -> list[Ints]:
    """A boundary's facets; or all of a region's that are exterior or border on the other."""
    cells, across = side_cells(mesh, between), mesh.neighbours
    return [
        mesh.boundaries[place.name or ""]
        if place.on_facets
        else np.flatnonzero(cells[side][:, None] & ((across < 0) | cells[1 - side][across]))
        for side, place in enumerate(between)
    ]


def placed_points(placement: Sequence[Formula], variables: Mapping[str, Floats | float], count: int) -> Floats:
    with np.errstate(all="ignore"):
        return np.column_stack([np.broadcast_to(each(variables), count) for each in placement])


def pieces_area(mesh: Mesh, pieces: Pieces, points: Floats, symmetry: Symmetry | None, side: int = 0) -> float:
    if symmetry is None:
        return float(simplex_sizes(points.T[:, mesh.facet_vertices(pieces.facets[side]).T], None) @ pieces.shares[side])
    return float(simplex_sizes(pieces.positions(mesh, points)[side].T, symmetry).sum())


class Offsets(NamedTuple):
    """From each piece's centre on the first face to that on the second.

    `gaps` are the `vectors`' parts along the first face's `normals`, and `slips` the lengths of the rest.
    """

    vectors: Floats
    normals: Floats
    gaps: Floats
    slips: Floats


class Pairing:
    def __init__(self, contact: Contact, mesh: Mesh, vertex_values: Mapping[str, Floats]) -> None:
        self.contact, self.mesh, self._vertex_values = contact, mesh, vertex_values
        self._latest: tuple[Floats, Pieces] | None = None

    @cached_property
    def facing(self) -> Facing:
        return Facing(self.mesh, *faces_of(self.mesh, self.contact.between))

    @cached_property
    def first_points(self) -> Floats:
        return placed_points(self.contact.placement, self._vertex_values, len(self.mesh.points))

    @cached_property
    def first_pieces(self) -> Pieces:
        return self.facing.pieces(self.first_points, self.contact.first_reach)

    def pieces(self, points: Floats) -> Pieces:
        """With the vertices at these points. They are the same object while the faces stay where they are."""
        if not self.contact.slides:
            return self.first_pieces
        own, latest = points[self.facing.vertices], self._latest
        if latest is None or not np.array_equal(latest[0], own):
            self._latest = latest = own, self.facing.pieces(points, self.contact.reach)
        return latest[1]

    @cached_property
    def cell_vertices(self) -> Ints:
        """Those of the cells behind both faces."""
        return np.unique(
            self.mesh.cells[self.mesh.split(np.concatenate([each.facets for each in self.facing.faces]))[0]]
        )

    @cached_property
    def extent(self) -> float:
        """The size of the smaller face, with its cells."""
        cells = (self.mesh.cells[self.mesh.split(each.facets)[0]].ravel() for each in self.facing.faces)
        return min(float(np.linalg.norm(np.ptp(self.first_points[each], axis=0))) for each in cells)

    def offsets(self, pieces: Pieces, points: Floats) -> Offsets:
        """Of some pieces' material points, with the vertices at these points."""
        (first, second), face = pieces.positions(self.mesh, points).mean(axis=2), self.facing.faces[0]
        order = np.argsort(face.facets)
        with np.errstate(all="ignore"):
            normals = face.placed(points).normals[order[np.searchsorted(face.facets, pieces.facets[0], sorter=order)]]
        gaps = ((vectors := second - first) * normals).sum(axis=1)
        return Offsets(vectors, normals, gaps, np.linalg.norm(vectors - gaps[:, None] * normals, axis=1))

    def facets(self, side: int) -> Ints:
        """Those of a side that the other may cover."""
        return self._facets[side]

    @cached_property
    def _facets(self) -> list[Ints]:
        slides = self.contact.slides
        return list(map(np.unique, [each.facets for each in self.facing.faces] if slides else self.first_pieces.facets))

    @cached_property
    def covered(self) -> Ints:
        """The facets that are wholly covered at all times."""
        if self.contact.slides or self.contact.opens:
            return np.zeros(0, dtype=int)
        return np.concatenate([own[cover > 1 - _UNCOVERED] for own, cover in map(self.first_pieces.cover, (0, 1))])


_known: weakref.WeakKeyDictionary[Mesh, dict[Contact, Pairing]] = weakref.WeakKeyDictionary()


def pairings_of(contacts: Sequence[Contact], mesh: Mesh, vertex_values: Mapping[str, Floats]) -> list[Pairing]:
    """Every case on a mesh shares them."""
    known = _known.setdefault(mesh, {})
    contacts = [replace(each, coordinates=(), position=(), biot=0.0) for each in contacts]
    if missing := [each for each in contacts if each not in known]:
        copy = replace(mesh)  # the mesh itself would keep its own entry alive
        known |= {each: Pairing(each, copy, vertex_values) for each in missing}
    return [known[each] for each in contacts]


def always_covered(pairings: Sequence[Pairing]) -> Ints:
    return np.concatenate([np.zeros(0, dtype=int), *(each.covered for each in pairings)])
