"""The geometry of some exterior facets, with the vertices at given points."""

from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.sizes import simplex_sizes
from ale_heat.expressions.symmetry import Symmetry
from ale_heat.mesh.mesh import Mesh


class Facets(NamedTuple):
    """`corners` are [facet, corner, axis]. The `normals` point out of the body. The `areas` are of the whole body."""

    corners: Floats
    normals: Floats
    areas: Floats

    @classmethod
    def of(cls, mesh: Mesh, facets: Ints, points: Floats, symmetry: Symmetry | None = None) -> "Facets":
        corners = points[mesh.facet_vertices(facets)]
        outward, edges = corners[:, 0] - points[mesh.cells.ravel()[facets]], corners[:, 1:] - corners[:, :1]
        if mesh.dimension == 3:
            normals = np.cross(edges[:, 0], edges[:, 1])
        else:
            normals = edges[:, 0, ::-1] * [1, -1] if mesh.dimension == 2 else outward
        with np.errstate(all="ignore"):
            normals = normals * (np.sign((normals * outward).sum(axis=1)) / np.linalg.norm(normals, axis=1))[:, None]
        return cls(corners, normals, np.abs(simplex_sizes(corners.T, symmetry)))

    def only(self, chosen: Ints | slice) -> "Facets":
        return Facets(*(each[chosen] for each in self))

    @property
    def centres(self) -> Floats:
        return self.corners.mean(axis=1)
