"""Exodus II, in netCDF's classic format or in HDF5: element blocks, side sets and node sets."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.formats.hdf5 import open_hdf5
from ale_heat.mesh.formats.numbers import as_text
from ale_heat.mesh.mesh import label_rows
from ale_heat.mesh.shapes import (
    HEXAHEDRON,
    LINE,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    SIDE_SHAPES,
    TETRAHEDRON,
    TRIANGLE,
    USUAL,
    Block,
    Layout,
    corner_sets,
)
from ale_heat.mesh.source import Group, Holds, Origin, Source, by_value, unsupported

# Exodus lists the upright edges before the top ones.
_HEXAHEDRON_EDGES, _PRISM_EDGES = "01 12 23 03 04 15 26 37 45 56 67 47", "01 12 02 03 14 25 34 45 35"
# By the first letters of a type's name. The number of nodes chooses among them.
_LAYOUTS = {
    **dict.fromkeys(("SPH", "CIR", "POI", "NOD"), (USUAL["vertex"],)),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), (USUAL["line"], USUAL["line3"])),
    "TRI": tuple(USUAL[name] for name in ("triangle", "triangle6", "triangle7")),
    "QUA": tuple(USUAL[name] for name in ("quad", "quad8", "quad9")),
    "SHE": tuple(USUAL[name] for name in ("line", "triangle", "quad", "triangle6", "quad8", "quad9")),
    "TET": (USUAL["tetra"], USUAL["tetra10"]),
    "PYR": tuple(USUAL[name] for name in ("pyramid", "pyramid13", "pyramid14")),
    "WED": (USUAL["wedge"], Layout.of(PRISM, _PRISM_EDGES), Layout.of(PRISM, f"{_PRISM_EDGES} 0134 1245 0235")),
    "HEX": (
        USUAL["hexahedron"],
        Layout.of(HEXAHEDRON, _HEXAHEDRON_EDGES),
        Layout.of(HEXAHEDRON, f"{_HEXAHEDRON_EDGES} 01234567 0123 4567 0347 1256 0145 2367"),
    ),
}
_SIDES = {
    LINE: LINE.sides,
    TRIANGLE: TRIANGLE.sides,
    QUADRILATERAL: QUADRILATERAL.sides,
    TETRAHEDRON: corner_sets("013 123 032 021"),
    PYRAMID: corner_sets("014 124 234 304 0321"),
    PRISM: corner_sets("0143 1254 0352 021 345"),
    HEXAHEDRON: corner_sets("0154 1265 2376 0473 0321 4567"),
}
_NONE = np.zeros(0, dtype=np.int64)


class _File:
    """The variables of either format."""

    def __init__(self, variables: Any) -> None:
        self._variables = variables

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def __getitem__(self, name: str) -> Floats:
        return np.array(self._variables[name][:])

    def whole(self, name: str) -> Ints:
        """An empty block or set has no variable."""
        return self[name].astype(np.int64) if name in self else _NONE

    def element_type(self, name: str) -> str:
        variable = self._variables[name]
        text = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
        return (text if isinstance(text, str) else as_text(bytes(text).partition(b"\0")[0])).strip().upper()

    def labels(self, kind: str) -> Iterator[tuple[int, int, str]]:
        """Of each block or set: its position from one, its number, and its name, which may be empty."""
        rows = self._variables.get(f"{kind}_names", _NONE)[:]
        names = [as_text(row.tobytes().partition(b"\0")[0]).strip() for row in rows]
        for at, number in enumerate(self.whole(f"{kind}_prop1").tolist()):
            yield at + 1, number, "".join(names[at : at + 1])


@contextmanager
def _opened(path: Path) -> Iterator[_File]:
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == b"CDF\x05":
        raise ValueError("it is in netCDF's format CDF-5. Convert it, as with `nccopy -k nc4`")
    if signature.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False) as classic:
            yield _File(classic.variables)
    else:
        with open_hdf5(path) as hdf5:
            yield _File(hdf5)


def read_exodus(path: Path) -> Source:
    with _opened(path) as file:
        axes = file["coord"] if "coord" in file else [file[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in file]
        if not len(axes):
            raise ValueError("it has no nodes")
        source, types = Source(np.transpose(axes).astype(float)), []
        for at, number, name in file.labels("eb"):
            if (nodes := file.whole(f"connect{at}")).size:
                types.append(file.element_type(f"connect{at}"))
                source.groups += _groups(name, number, source.add(_layout(types[-1], nodes.shape[1]), nodes - 1))
        blocks, count = list(zip(source.blocks, types, strict=True)), source.count
        _demote_numbers_of_faces(source)
        for at, number, name in file.labels("ss"):
            elements, sides = file.whole(f"elem_ss{at}") - 1, file.whole(f"side_ss{at}") - 1
            if elements.shape != sides.shape or ((elements < 0) | (elements >= count)).any():
                raise ValueError(f"side set {number} refers to an element that the file does not have")
            faces = [each for block, kind in blocks for each in _faces(source, block, kind, elements, sides, len(axes))]
            source.groups += _groups(name, number, np.concatenate([_NONE, *faces]))
        for at, number, name in file.labels("ns"):
            if (((nodes := file.whole(f"node_ns{at}") - 1) < 0) | (nodes >= len(source.points))).any():
                raise ValueError(f"node set {number} refers to a node that the file does not have")
            source.groups += _groups(name, number, nodes, "nodes")
    return source


def _layout(kind: str, count: int) -> Layout:
    for layout in (each for each in _LAYOUTS.get(kind[:3], ()) if len(each.nodes) == count):
        return layout
    raise unsupported(f"elements of the type {kind[:40]} with {count} nodes")


def _groups(name: str, number: int, members: Ints, holds: Holds = "elements") -> list[Group]:
    by_name, by_number = (Origin.NODES, Origin.NODES) if holds == "nodes" else (Origin.NAME, Origin.NUMBER)
    named = [Group(name, members, by_name, holds, number)] if name else []
    return [*named, Group(str(number), members, by_number, holds)]


def _demote_numbers_of_faces(source: Source) -> None:
    """Blocks and side sets are numbered apart, so a block of shells must not join the side set of its number."""
    dimensions = source.dimensions()
    for at, group in enumerate(source.groups):
        if group.origin == Origin.NUMBER and dimensions[group.members[0]] < dimensions.max():
            source.groups[at] = Group(group.name, group.members, Origin.ALIAS)


def _faces(source: Source, block: Block, kind: str, elements: Ints, sides: Ints, axes: int) -> Iterator[Ints]:
    """New elements for the sides that are of this block. A shell's first two sides are the shell itself."""
    own = (elements >= block.elements[0]) & (elements <= block.elements[-1])
    rows, sides, table = elements[own] - block.elements[0], sides[own], _SIDES.get(block.shape, ())
    is_shell = "SHELL" in kind or (block.shape is TRIANGLE and axes == 3 and _are_shells(source, block, rows, sides))
    for side, chosen in by_value(sides):
        if is_shell and side in (0, 1):
            yield block.elements[rows[chosen]]
            continue
        if not 0 <= side - 2 * is_shell < len(table):
            raise ValueError(f"{block.shape.plural} have no side {side + 1}")
        corners = table[side - 2 * is_shell]
        yield source.add(Layout.of(SIDE_SHAPES[len(corners)]), block.corners[rows[chosen]][:, corners])


def _are_shells(source: Source, block: Block, rows: Ints, sides: Ints) -> bool:
    """Triangles with three coordinates should count their edges from 3, but some programs count from 1."""
    if not len(sides) or sides.max() > 2 or any(each.shape.dimension == 3 for each in source.blocks):
        return True
    if sides.min() < 2:
        return False
    # Side 3 is an edge either way. A side set is more likely on the exterior, where an edge has one triangle.
    labels = label_rows(np.concatenate([block.corners[:, edge] for edge in TRIANGLE.sides]))
    is_exterior = (np.bincount(labels)[labels] == 1).reshape(3, -1)[:, rows]
    return bool(is_exterior[0].sum() >= is_exterior[2].sum())
