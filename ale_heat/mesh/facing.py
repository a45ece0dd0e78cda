"""The pieces that two faces have in common: the segments of a mortar method."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.boxes import box_tree
from ale_heat.mesh.clipping import MOST_CORNERS, find_pieces
from ale_heat.mesh.faces import Face, PlacedFace
from ale_heat.mesh.mesh import Mesh

# A piece below this share of both its facets is rounding.
_SLIVER = 1e-12
# Faces are still in contact while they overlap by up to this share of their cells. Beyond it, they are back to back.
_DEEPEST = 0.45
# A ray is longer than the gap that it crosses, as facets that face each other need not be parallel.
_SLANT = 1.5
# On a curved face, the pieces of a covered facet miss its size by up to this multiple of the squared angles.
_CURVED_MISFIT = 4.0


@dataclass(frozen=True, eq=False)
class Pieces:
    """Simplices that each lie on one facet of both faces. Arrays start with [side, piece].

    `corners` [side, piece, corner of the piece, corner of the facet] are barycentric. `shares` are the pieces' sizes
    over their facets'. `gaps` [piece, corner] are negative where the faces overlap, and count as none within `slack`.
    """

    facets: Ints
    corners: Floats
    shares: Floats
    gaps: Floats
    slack: Floats

    def __len__(self) -> int:
        return len(self.slack)

    def only(self, chosen: Ints) -> "Pieces":
        if chosen.dtype == bool and chosen.all():
            return self
        both = (each[:, chosen] for each in (self.facets, self.corners, self.shares))
        return Pieces(*both, self.gaps[chosen], self.slack[chosen])  # type: ignore[call-arg]

    def cover(self, side: int) -> tuple[Ints, Floats]:
        """The facets of a side that have pieces, and the share of each that those cover."""
        facets, owners = np.unique(self.facets[side], return_inverse=True)
        return facets, np.bincount(owners, self.shares[side])

    def positions(self, mesh: Mesh, points: Floats) -> Floats:
        """The corners [side, piece, corner, axis], with the vertices at these points."""
        return np.array([self.corners[side] @ points[mesh.facet_vertices(self.facets[side])] for side in (0, 1)])


class Facing:
    """Two faces of a mesh. The first is tiled exactly by its pieces; so is the second where the faces are flat."""

    def __init__(self, mesh: Mesh, first: Ints, second: Ints) -> None:
        self.mesh, self.faces = mesh, (Face(mesh, first), Face(mesh, second))
        self.vertices = np.union1d(*(each.vertices for each in self.faces))
        self._room = 1024

    def pieces(self, points: Floats, reach: float) -> Pieces:
        """Where the faces are within `reach` of each other, with the vertices at these points."""
        with np.errstate(all="ignore"):
            placed = first, second = [each.placed(points) for each in self.faces]
            (own, other), corners = self._search(first, second, reach)
        shares = _simplex_shares(corners)
        is_real = shares.max(axis=0, initial=0.0) > _SLIVER
        own, other, corners, shares = own[is_real], other[is_real], corners[:, is_real], shares[:, is_real]
        offsets = corners[1] @ second.corners[other] - first.corners[own, :1]
        gaps = np.einsum("pcd,pd->pc", offsets, first.normals[own])
        facets = np.array([self.faces[0].facets[own], self.faces[1].facets[other]])
        pieces = Pieces(facets, corners, shares, gaps, first.slack[own] + second.slack[other])
        return _with_whole_cover(pieces, other, placed[0].turns[own] + placed[1].turns[other])

    def _search(self, first: PlacedFace, second: PlacedFace, reach: float) -> tuple[Ints, Floats]:
        axes = self.mesh.dimension
        limits = [np.column_stack([each.slack, each.slack + _DEEPEST * each.heights]) for each in (first, second)]
        limits[1][:, 0] += reach
        tree = box_tree(*_swept(first.corners, first.normals[:, None], limits[0]))
        planes = np.stack([first.corners[:, 0], first.normals], axis=1)
        boxes = np.stack(_swept(second.corners, second.corner_normals, limits[1]), axis=1)
        given = (*tree, planes, _slopes(first), limits[0], second.corners, second.corner_normals, second.normals)
        while True:
            pairs, places = np.empty((self._room, 2), dtype=np.int32), np.empty((self._room, 2, axes, axes))
            results = self._room, pairs, places, np.empty(12 * MOST_CORNERS)
            if (count := find_pieces(*given, limits[1], boxes, len(boxes), *results, axes=axes)) <= self._room:
                return pairs[:count].T, np.moveaxis(places[:count], 1, 0)
            self._room = count + count // 4

    def nearest_pieces(self, points: Floats, reach: float) -> Pieces:
        """Those within reach; or if there are none, those within about that reach of the least gap."""
        wider, extent = reach, float(np.linalg.norm(np.ptp(points[self.vertices], axis=0)))
        first_try = max(reach, float(np.median(self.faces[0].placed(points).heights)))
        while not len(found := self.pieces(points, wider)) and wider < extent:
            wider = max(2 * wider, first_try)
        return found if wider == reach or not len(found) else self.pieces(points, found.gaps.min() + reach)

    def least_distance(self, points: Floats) -> tuple[float, bool]:
        """The least gap between facets that face each other, and True; or else that between vertices, and False."""
        from scipy.spatial import KDTree  # slow to import

        if len(found := self.nearest_pieces(points, 0.0)):
            return float(found.gaps.min()), True
        first, second = (points[np.unique(each.vertices)] for each in self.faces)
        return float(KDTree(first).query(second)[0].min(initial=math.inf)), False


def _swept(corners: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """The boxes of facets that move outwards and inwards by their limits."""
    outer, inner = (corners + (sign * _SLANT * limits[:, k, None, None]) * normals for k, sign in enumerate((1, -1)))
    lows, highs = (pick(outer, inner).transpose(1, 0, 2).copy() for pick in (np.minimum, np.maximum))
    return lows.min(axis=0), highs.max(axis=0)


def _slopes(face: PlacedFace) -> Floats:
    """The gradients [facet, corner, axis] of the barycentric coordinates, within the facet's plane."""
    corners = face.corners
    if corners.shape[1] == 3:
        opposite = np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)
        slopes = np.cross(face.normals[:, None], opposite)
    else:
        slopes = corners - corners[:, ::-1]
    rises = np.einsum("fcd,fcd->fc", slopes, corners - np.roll(corners, 1, axis=1))
    return slopes / np.where(rises == 0, 1.0, rises)[..., None]


def _simplex_shares(corners: Floats) -> Floats:
    edges = corners[..., 1:, 1:] - corners[..., :1, 1:]
    if edges.shape[-1] == 2:
        return np.abs(edges[..., 0, 0] * edges[..., 1, 1] - edges[..., 0, 1] * edges[..., 1, 0])
    return np.abs(edges[..., 0, 0]) if edges.shape[-1] else np.ones(corners.shape[:2])


def _with_whole_cover(pieces: Pieces, owners: Ints, angles: Floats) -> Pieces:
    """A second facet that is covered but for the misfit of curved faces counts as covered exactly."""
    cover, shares = np.bincount(owners, pieces.shares[1])[owners], pieces.shares.copy()
    worst = np.zeros(owners.max(initial=0) + 1)
    np.maximum.at(worst, owners, angles)
    is_whole = np.abs(cover - 1) < _CURVED_MISFIT * worst[owners] ** 2
    shares[1, is_whole] /= cover[is_whole]
    return replace(pieces, shares=shares)
