"""One face of a contact: some facets, with their normals and sizes wherever the mesh is."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.boxes import spatial_order
from ale_heat.mesh.mesh import Mesh

# Facets that meet at less than this angle stand for one curved face.
_CREASE = np.radians(35)
# A gap below this share of the cells beside it is the rounding of a file's coordinates.
ROUNDING_GAP = 1e-4


class PlacedFace(NamedTuple):
    """Arrays over the facets. `corners` and `corner_normals` are [facet, corner, axis].

    `heights` are those of the cells behind the facets. A facet touches what is within its `slack`, which allows for
    rounding and for the true face's bulge. `turns` is the angle between its normal and its corners'.
    """

    corners: Floats
    normals: Floats
    corner_normals: Floats
    sizes: Floats
    heights: Floats
    slack: Floats
    turns: Floats


class Face:
    def __init__(self, mesh: Mesh, facets: Ints) -> None:
        centres = mesh.points[mesh.facet_vertices(facets)].mean(axis=1)
        self.mesh, self.facets = mesh, facets[spatial_order(centres)]
        self.vertices, self._opposite = mesh.facet_vertices(self.facets), mesh.cells.ravel()[self.facets]
        self._cell_vertices = np.union1d(self.vertices, self._opposite)
        self._latest: tuple[Floats, PlacedFace] | None = None

    def _flat(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The corners, the outward normals, the sizes and the heights."""
        corners = points[self.vertices]
        edges = corners[:, 1:] - corners[:, :1]
        if self.mesh.dimension == 3:
            normals = np.cross(edges[:, 0], edges[:, 1]) / 2
        else:
            normals = edges[:, 0, ::-1] * [1.0, -1.0] if self.mesh.dimension == 2 else np.ones((len(corners), 1))
        sizes = _lengths(normals)
        heights = np.einsum("fd,fd->f", normals, corners[:, 0] - points[self._opposite]) / sizes
        return corners, normals * (np.sign(heights) / sizes)[:, None], sizes, np.abs(heights)

    @cached_property
    def _averaging(self) -> Any:
        """The sparse matrix from the facets' normals to those at their corners. It does not average over a crease."""
        from scipy.sparse import csr_array  # slow to import

        (corners, normals, *_), dimension = self._flat(self.mesh.points), self.mesh.dimension
        incidence = csr_array((np.ones(self.vertices.size), (np.arange(self.vertices.size), self.vertices.ravel())))
        own, other = (incidence @ incidence.T).nonzero()
        is_smooth = np.einsum("fd,fd->f", normals[own // dimension], normals[other // dimension]) > np.cos(_CREASE)
        own, other, angles = own[is_smooth], other[is_smooth], np.ones(self.vertices.size)
        if dimension == 3:
            a, b = (np.roll(corners, shift, axis=1) - corners for shift in (1, 2))
            angles = np.arctan2(_lengths(np.cross(a, b)), (a * b).sum(axis=2)).ravel()
        return csr_array((angles[other], (own, other // dimension)), shape=(self.vertices.size, len(self.facets)))

    def placed(self, points: Floats) -> PlacedFace:
        """It is worked out again only if the face has moved."""
        own, latest = points[self._cell_vertices], self._latest
        if latest is None or not np.array_equal(latest[0], own):
            self._latest = latest = own, self._placed(points)
        return latest[1]

    def _placed(self, points: Floats) -> PlacedFace:
        corners, normals, sizes, heights = self._flat(points)
        at_corners = (self._averaging @ normals).reshape(corners.shape)
        at_corners /= _lengths(at_corners)[..., None]
        widths = _lengths(corners - np.roll(corners, 1, axis=1)).max(axis=1)
        turns = _lengths(at_corners - normals[:, None]).max(axis=1)
        slack = (ROUNDING_GAP * np.maximum(widths, heights) + widths * turns) / 2
        return PlacedFace(corners, normals, at_corners, sizes, heights, slack, turns)


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...d,...d->...", vectors, vectors))
