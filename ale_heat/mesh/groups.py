"""A file's groups as regions and boundaries of the simplex mesh, and what could not be carried over."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.words import position
from ale_heat.mesh.mesh import Mesh, label_rows, unshared
from ale_heat.mesh.shapes import SIDE_SHAPES, Block, Layout
from ale_heat.mesh.source import Group, Origin, Source

Kind = Literal["region", "boundary"]


@dataclass(frozen=True)
class Provenance:
    """Of one region or boundary. `loss` is the end of a sentence on members that it had to leave out."""

    origin: Origin
    number: int | None
    loss: str | None


@dataclass(frozen=True, eq=False)
class FileMesh(Mesh):
    """A mesh that still knows what its file said about the groups."""

    provenance: Mapping[tuple[Kind, str], Provenance]
    unusable: Mapping[str, str]

    def keeping(self, used: Collection[tuple[Kind, str]]) -> Mesh:
        """Without the groups that are only offered, unless they are used: checkpoints are named by the rest."""

        def kept(kind: Kind, groups: Mapping[str, Ints]) -> dict[str, Ints]:
            return {
                name: members
                for name, members in groups.items()
                if (kind, name) in used or self.provenance[kind, name].origin < Origin.ALIAS
            }

        boundaries, regions = kept("boundary", self.boundaries), kept("region", self.regions)
        return Mesh(self.points, self.cells, self.exterior, boundaries, regions)


def outer_faces(cells: Sequence[Block], source: Source) -> list[Block]:
    """The sides that no two cells share, as new elements, for node sets to choose from."""
    faces = []
    for size, shape in SIDE_SHAPES.items():
        sides = [(block, side) for block in cells for side in block.shape.sides if len(side) == size]
        rows = [block.corners[:, side] for block, side in sides]
        if not rows:
            continue
        alone = np.zeros(sum(map(len, rows)), dtype=bool)
        alone[unshared(label_rows(np.concatenate(rows)))] = True
        for (block, side), chosen in zip(sides, np.split(alone, np.cumsum(list(map(len, rows)))), strict=False):
            columns = [index for index, part in enumerate(block.layout.nodes) if set(part) <= set(side)]
            parts = tuple(tuple(sorted(map(side.index, block.layout.nodes[index]))) for index in columns)
            faces.append(Block(Layout(shape, parts), block.nodes[chosen][:, columns], source.reserve(chosen.sum())))
    return faces


def _distinct(numbers: Ints) -> Ints:
    """As np.unique, whose hashing is thirty times slower on numbers that are nearly sorted."""
    numbers = np.sort(numbers)
    return numbers[np.diff(numbers, prepend=-2) > 0]


def _children(parents: Ints, chosen: Ints) -> Ints:
    """The positions in the rising `parents` that hold one of the chosen."""
    starts = np.searchsorted(parents, chosen)
    counts = np.searchsorted(parents, chosen, side="right") - starts
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


@dataclass(frozen=True)
class Pieces:
    """What became of the elements. `facets` has the facet of each piece of a facet element, or -1."""

    # For each element, itself, or the earlier one that it repeats.
    original: Ints
    cell_elements: Ints
    facets: Ints
    facet_elements: Ints
    outer_faces: Sequence[Block]


class Grouping:
    def __init__(self, mesh: Mesh, source: Source, points: Floats, pieces: Pieces) -> None:
        self._mesh, self._source, self._points, self._pieces = mesh, source, points, pieces
        self._dimensions = source.dimensions()
        self._is_exterior = np.zeros(mesh.cells.size, dtype=bool)
        self._is_exterior[mesh.exterior] = True
        self._members: dict[tuple[Kind, str], list[Ints]] = {}
        self._provenance: dict[tuple[Kind, str], Provenance] = {}
        self._unusable = dict(source.unusable)

    def mesh(self) -> FileMesh:
        # Node sets come last: they look at the cells of the same name.
        for group in sorted(self._source.groups, key=lambda group: group.holds == "nodes"):
            name = unicodedata.normalize("NFC", group.name)
            {"elements": self._add_elements, "nodes": self._add_nodes, "skin": self._add_skin}[group.holds](name, group)
        boundaries, regions = (
            {name: _distinct(np.concatenate(parts)) for (own, name), parts in self._members.items() if own == kind}
            for kind in ("boundary", "region")
        )
        mesh = self._mesh
        return FileMesh(mesh.points, mesh.cells, mesh.exterior, boundaries, regions, self._provenance, self._unusable)

    def _add(self, kind: Kind, name: str, group: Group, members: Ints, loss: str | None = None) -> None:
        earlier, loss = self._provenance.get((kind, name)), loss or group.loss
        if not len(members) or (earlier and earlier.origin < group.origin):
            return
        if earlier and earlier.origin == group.origin:
            self._members[kind, name].append(members)
            loss = loss or earlier.loss
        else:
            self._members[kind, name] = [members]
        self._provenance[kind, name] = Provenance(group.origin, group.number, loss)

    def _cells(self, elements: Ints) -> Ints:
        return _children(self._pieces.cell_elements, self._pieces.original[elements])

    def _add_elements(self, name: str, group: Group) -> None:
        pieces, members, dimension = self._pieces, _distinct(group.members), self._mesh.dimension
        own = _children(pieces.facet_elements, members)
        facets = pieces.facets[own]
        loss = None
        if len(loose := np.unique(pieces.facet_elements[own[facets < 0]])):
            block = next(block for block in self._source.blocks if loose[0] in block.elements)
            place = position(self._points[block.corners[block.elements == loose[0]][0]].mean(axis=0))
            loss = (
                f"has {len(loose):,} of its {len(members):,} elements on no cell, the first at {place}. "
                "Make that face a part of the body (in Gmsh, with BooleanFragments), and mesh again"
            )
        cells = self._cells(members)
        self._add("region", name, group, cells, loss)
        self._add("boundary", name, group, facets[facets >= 0], loss)
        if not len(cells) and not (facets >= 0).any():
            kinds = _listed_kinds(self._dimensions[members])
            cause = f"has only {kinds}, and the mesh is {dimension}D" if kinds else "has no elements"
            self._unusable.setdefault(name, loss or group.loss or cause)
            if loss and (earlier := self._provenance.get(("boundary", name))) and earlier.origin == group.origin:
                self._provenance["boundary", name] = Provenance(earlier.origin, earlier.number, loss)

    def _add_skin(self, name: str, group: Group) -> None:
        sides = self._mesh.dimension + 1
        facets = (self._cells(group.members)[:, None] * sides + np.arange(sides)).ravel()
        self._add("boundary", name, group, facets[self._is_exterior[facets]])

    def _add_nodes(self, name: str, group: Group) -> None:
        """The exterior faces whose nodes are all in the set. A set of corners alone need not have the others."""
        pieces, members = self._pieces, _distinct(group.members)
        inside = np.zeros(len(self._points) + 1, dtype=bool)
        inside[members] = True
        if self._is_a_body(name, inside):
            return
        has_middles = any(inside[face.nodes].sum() > inside[face.corners].sum() for face in pieces.outer_faces)
        inside[-1] = True  # a mid-side node that the file leaves out
        faces = [f.only(inside[f.nodes if has_middles else f.corners].all(axis=1)) for f in pieces.outer_faces]
        facets = pieces.facets[_children(pieces.facet_elements, np.concatenate([face.elements for face in faces]))]
        facets = facets[(facets >= 0) & self._is_exterior[facets]]
        loss = None
        if len(rest := np.setdiff1d(members, np.concatenate([face.nodes.ravel() for face in faces]))):
            loss = (
                f"has {len(rest):,} of its {len(members):,} nodes on no whole face of the exterior, the first at "
                f"{position(self._points[rest[0]])}. A boundary is made of faces: make a set or a surface of those"
            )
        self._add("boundary", name, group, facets, loss)
        if not len(facets):
            self._unusable.setdefault(name, loss or group.loss or "has no nodes")

    def _is_a_body(self, name: str, inside: Ints) -> bool:
        """Preprocessors write a body's nodes beside its elements, under the same name."""
        for cells in self._members.get(("region", name), ()):
            chosen = np.zeros(self._source.count, dtype=bool)
            chosen[self._pieces.cell_elements[cells]] = True
            if all(inside[block.corners[chosen[block.elements]]].all() for block in self._source.blocks):
                return True
        return False


def _listed_kinds(dimensions: Ints) -> str:
    return " and ".join(("points", "lines", "faces", "cells")[each] for each in np.unique(dimensions))
