"""Ansys's element types, and the shapes that its bricks and quadrilaterals collapse to by repeating a node."""

from collections.abc import Iterator

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.mesh.shapes import HEXAHEDRON, QUADRILATERAL, USUAL, Layout
from ale_heat.mesh.source import unsupported

_PLANES = {
    "quad": (13, 25, 42, 55, 67, 75, 162, 182, 222, 292),
    "quad8": (53, 77, 78, 82, 83, 121, 183, 223, 230, 233, 293),
}
_TYPES = {
    "hexahedron": (5, 45, 62, 64, 65, 69, 70, 96, 97, 164, 185, 190, 225, 278),
    "hexahedron20": (90, 95, 117, 120, 122, 186, 226, 231, 236, 279),
    "tetra": (72, 285),
    "tetra10": (87, 92, 98, 119, 123, 168, 187, 227, 232, 237, 291),
    "triangle6": (2, 35),
    # With shells, and elements for surface effects, whose further nodes are left out.
    "quad": (*_PLANES["quad"], 41, 43, 57, 63, 131, 157, 181, 152, 154, 252),
    "quad8": (*_PLANES["quad8"], 93, 132, 281),
    "line": (32, 33, 68, 180, 188, 151, 153, 251),
}
_LAYOUTS = {number: USUAL[name] for name, numbers in _TYPES.items() for number in numbers}
# MESH200 has its shape in its first option.
_MESH_ONLY = 200
_MESH_SHAPES = (
    *("line", "line3", "line", "line3", "triangle", "triangle6", "quad", "quad8"),
    *("tetra", "tetra10", "hexahedron", "hexahedron20"),
)
# Masses, springs, links between two nodes, and contact.
_PASSED_OVER = (14, 21, 31, 34, 37, 39, 40, 71, 184, 201, *range(169, 180))
# For each shape that another collapses to: the corner of it that each of the other's corners becomes.
_COLLAPSED = {
    HEXAHEDRON: {
        ("wedge", "wedge15"): "01223455",
        ("pyramid", "pyramid13"): "01234444",
        ("tetra", "tetra10"): "01223333",
    },
    QUADRILATERAL: {("triangle", "triangle6"): "0122"},
}


def layout_of(number: int, options: dict[int, int]) -> Layout | None:
    """None for a type that is no part of a body."""
    if number in _PASSED_OVER:
        return None
    if number == _MESH_ONLY and 0 <= options.get(1, 0) < len(_MESH_SHAPES):
        return USUAL[_MESH_SHAPES[options.get(1, 0)]]
    if number in (183, 293) and options.get(1) == 1:
        return USUAL["triangle6"]
    if number not in _LAYOUTS:
        raise unsupported(f"elements of Ansys's type {number}")
    return _LAYOUTS[number]


def is_axisymmetric(number: int, options: dict[int, int]) -> bool:
    return options.get(3) == 1 and number in (2, 35, *_PLANES["quad"], *_PLANES["quad8"])


def by_shape(layout: Layout, nodes: Ints) -> Iterator[tuple[Layout, Ints, Ints]]:
    """Each true shape among these elements, with their rows and their nodes in it."""
    corners, rest = nodes[:, : layout.shape.corners], np.ones(len(nodes), dtype=bool)
    distinct = 1 + np.count_nonzero(np.diff(np.sort(corners, axis=1), axis=1), axis=1)
    whole = ("", ""), "".join(map(str, range(layout.shape.corners)))
    for names, pattern in (whole, *_COLLAPSED.get(layout.shape, {}).items()):
        own, becomes = USUAL.get(names[layout.second_order], layout), list(map(int, pattern))
        fits = (corners == corners[:, [becomes.index(each) for each in becomes]]).all(axis=1) & (
            distinct == max(becomes) + 1
        )
        places = [tuple(sorted({becomes[corner] for corner in node})) for node in layout.nodes]
        rest &= ~fits
        yield own, np.flatnonzero(fits), nodes[fits][:, [places.index(node) for node in own.nodes]]
    if rest.any():
        raise unsupported(f"{layout.shape.plural} that repeat their nodes in a way that gives no known shape")
