"""Cutting first-order elements into simplices, so that neighbours cut their common face alike."""

from collections.abc import Iterator, Sequence

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.mesh import determinants_of
from ale_heat.mesh.shapes import QUADRILATERAL, TETRAHEDRON, Block

# A cut that leaves a piece with less than this share of an even one is avoided, if there is another.
_SLIVER = 0.1
# Diagonals that differ by less than this are equally long.
_TIE = 1e-6

# Simplices [simplex, corner], and the number of the element that each came from.
Pieces = tuple[Ints, Ints]


class Cutter:
    """`points` grows by the centre of each cell that cannot be cut well from a corner."""

    def __init__(self, points: Floats, cells: Sequence[Block]) -> None:
        self.points, self._span = points, len(points)
        self._tetrahedron_edges = np.zeros(0, dtype=np.int64)
        if not all(block.shape.is_simplex for block in cells):
            ends = [block.corners[:, TETRAHEDRON.edges] for block in cells if block.shape is TETRAHEDRON]
            self._tetrahedron_edges = np.unique(self._keys(np.concatenate([np.zeros((0, 6, 2), dtype=int), *ends])))

    def __call__(self, blocks: Sequence[Block], corners: int) -> Pieces:
        """In the order of the elements. Pieces have their element's handedness, unless it is twisted."""
        pieces = [(np.zeros((0, corners), dtype=np.int64), np.zeros(0, dtype=np.int64))]
        pieces += [each for block in blocks for each in self._cut(block)]
        simplices, elements = (np.concatenate(column) for column in zip(*pieces, strict=True))
        order = np.argsort(elements, kind="stable")
        return simplices[order], elements[order]

    def _cut(self, block: Block) -> Iterator[Pieces]:
        if block.shape.is_simplex:
            yield block.corners, block.elements
        elif block.shape is QUADRILATERAL:
            yield _proper(self._halves(block.corners), block.elements)
        else:
            yield from self._cones(block)

    def _cones(self, block: Block) -> Iterator[Pieces]:
        """Tetrahedra from one point to the sides' triangles: from a corner that its sides' diagonals all meet."""
        corners, sides = block.corners, block.shape.sides
        parts = [self._halves(corners[:, side]) if len(side) == 4 else corners[:, None, side] for side in sides]
        triangles, side_of = np.hstack(parts), [side for side in sides for _ in side[2:]]
        centres = self.points[corners].mean(axis=1)
        volumes = np.linalg.det(self.points[triangles] - centres[:, None, None]).sum(axis=1)
        uncut = np.ones(len(corners), dtype=bool)
        for corner in range(block.shape.corners):
            near = np.array([corner in side for side in side_of])
            meets = (triangles[:, near] == corners[:, corner, None, None]).any(axis=2).all(axis=1)
            chosen = np.flatnonzero(uncut & meets)
            cones = _cone(corners[chosen, corner], triangles[chosen][:, ~near])
            with np.errstate(all="ignore"):
                shares = determinants_of(self.points[cones]) / volumes[chosen, None] * cones.shape[1]
            good = ((shares > _SLIVER) | _collapsed(cones)).all(axis=1)
            uncut[chosen[good]] = False
            yield _proper(cones[good], block.elements[chosen[good]])
        apexes = len(self.points) + np.arange(uncut.sum())
        self.points = np.vstack([self.points, centres[uncut]])
        yield _proper(_cone(apexes, triangles[uncut]), block.elements[uncut])

    def _halves(self, quads: Ints) -> Ints:
        """Triangles [quadrilateral, 2, corner]. The diagonal does not depend on how a face's corners are listed."""
        first = quads.argmin(axis=1)
        turned = np.take_along_axis(quads, (first[:, None] + np.arange(4)) % 4, axis=1)
        turned[:, 1::2] = np.sort(turned[:, 1::2], axis=1)
        across = (first + self._avoids_first_corner(turned)) % 2 == 1
        return np.where(across[:, None, None], quads[:, [(0, 1, 3), (1, 2, 3)]], quads[:, [(0, 1, 2), (0, 2, 3)]])

    def _avoids_first_corner(self, quads: Ints) -> Ints:
        """Through each face's lowest node, every solid can be cut from its own lowest: that is the rule."""
        plane = self.points.shape[1] == 2
        a, b, c, d = (np.pad(self.points[column], ((0, 0), (0, int(plane)))) for column in quads.T)
        normal = np.cross(c - a, d - b)

        def evenness(p: Floats, q: Floats, r: Floats) -> Floats:
            with np.errstate(all="ignore"):
                share = (np.cross(q - p, r - p) * normal).sum(axis=1) / np.square(normal).sum(axis=1)
            return 2 * np.minimum(share, 1 - share)

        usual, other = evenness(a, b, c), evenness(b, c, d)
        avoid = (usual < _SLIVER) & (other > usual)
        if plane:  # no neighbour shares the diagonal, and the shorter one gives better angles
            shorter = np.square(d - b).sum(axis=1) < (1 - _TIE) * np.square(c - a).sum(axis=1)
            return avoid | (shorter & (other >= _SLIVER))
        taken = np.isin(self._keys(quads[:, [(0, 2), (1, 3)]]), self._tetrahedron_edges)
        return np.where(taken[:, 0] != taken[:, 1], taken[:, 1], avoid)

    def _keys(self, ends: Ints) -> Ints:
        return ends.min(axis=-1).astype(np.int64) * self._span + ends.max(axis=-1)


def _cone(apexes: Ints, triangles: Ints) -> Ints:
    return np.concatenate([np.broadcast_to(apexes[:, None, None], (*triangles.shape[:2], 1)), triangles], axis=2)


def _collapsed(simplices: Ints) -> Ints:
    return (np.diff(np.sort(simplices, axis=-1), axis=-1) == 0).any(axis=-1)


def _proper(simplices: Ints, elements: Ints) -> Pieces:
    """Without the pieces [element, piece, corner] that vanish where an element lists a node twice."""
    kept = ~_collapsed(simplices)
    return simplices[kept], np.repeat(elements, kept.sum(axis=1))
