"""The cells and arrays of VTK's unstructured grids, which its two formats share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.formats.tags import Tags, add_tags
from ale_heat.mesh.shapes import HEXAHEDRON, QUADRILATERAL, USUAL, Layout
from ale_heat.mesh.source import Source, by_value, rows_at, unsupported

_POLYGON, _LAGRANGE_HEXAHEDRON = 7, 72
_NAMES = {
    1: "vertex", 2: "vertex", 3: "line", 4: "line", 5: "triangle", _POLYGON: "triangle quad", 9: "quad", 10: "tetra",
    12: "hexahedron", 13: "wedge", 14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8", 24: "tetra10",
    25: "hexahedron20", 26: "wedge15", 27: "pyramid13", 28: "quad9", 29: "hexahedron27", 32: "wedge18", 34: "triangle7",
    68: "line line3", 69: "triangle triangle6", 70: "quad quad9", 71: "tetra tetra10",
    _LAGRANGE_HEXAHEDRON: "hexahedron hexahedron27", 73: "wedge wedge18",
}  # fmt: skip
# By type and number of nodes.
_LAYOUTS = {
    **{(code, len(USUAL[name].nodes)): USUAL[name] for code, names in _NAMES.items() for name in names.split()},
    (8, 4): Layout.of(QUADRILATERAL, corners="0 1 3 2"),
    (11, 8): Layout.of(HEXAHEDRON, corners="0 1 3 2 4 5 7 6"),
}
_EARLY_HEXAHEDRON = Layout.of(HEXAHEDRON, "01 12 23 03 45 56 67 47 04 15 37 26 0347 1256 0145 2367 0123 4567 01234567")
_REFUSED = {_POLYGON: "polygons", 6: "triangle strips", 42: "polyhedra"}


@dataclass
class Piece:
    """Cell k has the nodes from `offsets[k]` to `offsets[k + 1]` of `connectivity`."""

    points: Floats
    connectivity: Ints
    offsets: Ints
    types: Ints
    on_cells: dict[str, Floats] = field(default_factory=dict)
    on_points: dict[str, Floats] = field(default_factory=dict)


def source_from_pieces(pieces: list[Piece], names: Mapping[str, Floats], before_vtk_9: bool) -> Source:
    """Pieces are parts of one mesh, each with its own copy of the points that they share."""
    points = np.concatenate([piece.points for piece in pieces], dtype=float)
    numbers = np.arange(len(points))
    if len(pieces) > 1:
        _, first, copy_of = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
        numbers = first[copy_of.ravel()]
    layouts = _LAYOUTS | ({(_LAGRANGE_HEXAHEDRON, 27): _EARLY_HEXAHEDRON} if before_vtk_9 else {})
    source, on_cells, on_points = Source(points), [], []
    for piece, own in zip(pieces, np.split(numbers, np.cumsum([len(p.points) for p in pieces])), strict=False):
        sizes, elements = np.diff(piece.offsets), source.reserve(len(piece.types))
        if len(sizes) != len(elements) or piece.offsets[-1] != len(piece.connectivity):
            raise ValueError("its cells' types, offsets and nodes do not fit together")
        if ((piece.connectivity < 0) | (piece.connectivity >= len(own))).any():
            raise ValueError("a cell refers to a point that the file does not have")
        for code, typed in by_value(piece.types):
            for size, sized in by_value(sizes[typed]):
                if (code, size) not in layouts:
                    raise unsupported(f"{_REFUSED.get(code, 'cells')} with {size} nodes (VTK's type {code})")
                nodes = own[rows_at(piece.connectivity, piece.offsets[typed[sized]], size)]
                source.add(layouts[code, size], nodes, elements[typed[sized]])
        on_cells += [Tags(name, elements, values) for name, values in piece.on_cells.items()]
        on_points += [Tags(name, own, values) for name, values in piece.on_points.items()]
    add_tags(source, _joined(on_cells), _joined(on_points), names)
    return source


def _joined(arrays: list[Tags]) -> list[Tags]:
    alike = ([tags for tags in arrays if tags.name == name] for name in dict.fromkeys(tags.name for tags in arrays))
    return [
        Tags(some[0].name, np.concatenate([t.members for t in some]), np.concatenate([t.values.ravel() for t in some]))
        for some in alike
    ]
