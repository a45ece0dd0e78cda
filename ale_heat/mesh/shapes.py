"""The shapes of a file's elements, and where their nodes lie."""

from dataclasses import dataclass
from functools import cached_property

from ale_heat.base.arrays import Ints

# Some corners of a shape. A node lies at the middle of its corners: one, an edge's two, a face's four.
Corners = tuple[int, ...]


def corner_sets(text: str) -> tuple[Corners, ...]:
    """'01 12' is the corners 0 and 1, then 1 and 2."""
    return tuple(tuple(map(int, word)) for word in text.split())


@dataclass(frozen=True, eq=False)
class Shape:
    """`sides` face outwards if the element is right-handed, and come in the order of Abaqus's S1, S2, ..."""

    plural: str
    dimension: int
    corners: int
    sides: tuple[Corners, ...]

    @property
    def is_simplex(self) -> bool:
        return self.corners == self.dimension + 1

    @cached_property
    def edges(self) -> list[Corners]:
        loops = self.sides if self.dimension == 3 else [tuple(range(self.corners))] * (self.dimension > 0)
        return sorted({tuple(sorted((loop[k - 1], loop[k]))) for loop in loops for k in range(len(loop))})


POINT = Shape("points", 0, 1, ())
LINE = Shape("lines", 1, 2, corner_sets("0 1"))
TRIANGLE = Shape("triangles", 2, 3, corner_sets("01 12 20"))
QUADRILATERAL = Shape("quadrilaterals", 2, 4, corner_sets("01 12 23 30"))
TETRAHEDRON = Shape("tetrahedra", 3, 4, corner_sets("021 013 123 203"))
PYRAMID = Shape("pyramids", 3, 5, corner_sets("0321 014 124 234 304"))
PRISM = Shape("prisms", 3, 6, corner_sets("021 345 0143 1254 2035"))
HEXAHEDRON = Shape("hexahedra", 3, 8, corner_sets("0321 4567 0154 1265 2376 3047"))
# By the number of corners.
SIDE_SHAPES = {1: POINT, 2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}


@dataclass(frozen=True)
class Layout:
    """An element's nodes in the order of a file: for each, the corners that it lies between."""

    shape: Shape
    nodes: tuple[Corners, ...]

    @classmethod
    def of(cls, shape: Shape, others: str = "", corners: str = "") -> "Layout":
        """The corners, in their own order unless given, then the `others`."""
        first = corner_sets(corners or " ".join(map(str, range(shape.corners))))
        return cls(shape, tuple(tuple(sorted(each)) for each in (*first, *corner_sets(others))))

    @property
    def second_order(self) -> bool:
        return len(self.nodes) > self.shape.corners

    def corners(self, nodes: Ints) -> Ints:
        return nodes[:, [self.nodes.index((corner,)) for corner in range(self.shape.corners)]]


# The order of VTK, which most formats share. They are named as meshio names them.
_HEXAHEDRON_EDGES, _PRISM_EDGES = "01 12 23 03 45 56 67 47 04 15 26 37", "01 12 02 34 45 35 03 14 25"
USUAL = {
    "vertex": Layout.of(POINT),
    "line": Layout.of(LINE),
    "line3": Layout.of(LINE, "01"),
    "triangle": Layout.of(TRIANGLE),
    "triangle6": Layout.of(TRIANGLE, "01 12 02"),
    "triangle7": Layout.of(TRIANGLE, "01 12 02 012"),
    "quad": Layout.of(QUADRILATERAL),
    "quad8": Layout.of(QUADRILATERAL, "01 12 23 03"),
    "quad9": Layout.of(QUADRILATERAL, "01 12 23 03 0123"),
    "tetra": Layout.of(TETRAHEDRON),
    "tetra10": Layout.of(TETRAHEDRON, "01 12 02 03 13 23"),
    "pyramid": Layout.of(PYRAMID),
    "pyramid13": Layout.of(PYRAMID, "01 12 23 03 04 14 24 34"),
    "pyramid14": Layout.of(PYRAMID, "01 12 23 03 04 14 24 34 0123"),
    "wedge": Layout.of(PRISM),
    "wedge15": Layout.of(PRISM, _PRISM_EDGES),
    "wedge18": Layout.of(PRISM, f"{_PRISM_EDGES} 0134 1245 0235"),
    "hexahedron": Layout.of(HEXAHEDRON),
    "hexahedron20": Layout.of(HEXAHEDRON, _HEXAHEDRON_EDGES),
    "hexahedron27": Layout.of(HEXAHEDRON, f"{_HEXAHEDRON_EDGES} 0347 1256 0145 2367 0123 4567 01234567"),
}


def usual_hexahedron27(rest: str) -> Layout:
    """With the usual edges, and the centres of the faces and of the body in a format's own order."""
    return Layout.of(HEXAHEDRON, f"{_HEXAHEDRON_EDGES} {rest}")


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one layout: their nodes [element, node], with -1 for one left out, and their numbers."""

    layout: Layout
    nodes: Ints
    elements: Ints

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    @cached_property
    def corners(self) -> Ints:
        return self.layout.corners(self.nodes)

    def only(self, chosen: Ints) -> "Block":
        return Block(self.layout, self.nodes[chosen], self.elements[chosen])
