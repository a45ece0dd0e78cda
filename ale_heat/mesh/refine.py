"""Uniform refinement: every edge is halved, and groups follow."""

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.assemble import mesh_from_groups
from ale_heat.mesh.mesh import EDGES, Mesh

# Children in a simplex's local nodes: its vertices, then the midpoints of its edges.
CHILDREN: dict[int, list[tuple[int, ...]]] = {
    0: [(0,)],
    1: [(0, 2), (2, 1)],
    2: [(0, 5, 4), (5, 1, 3), (4, 3, 2), (3, 4, 5)],
    3: [(0, 9, 8, 7), (9, 1, 6, 5), (8, 6, 2, 4), (7, 5, 4, 3), (4, 9, 5, 6), (4, 9, 6, 8), (4, 9, 8, 7),
        (4, 9, 7, 5)],
}  # fmt: skip


def refine(mesh: Mesh) -> Mesh:
    count = len(mesh.points)
    cells = shortest_diagonal_first(mesh.points, mesh.cells) if mesh.dimension == 3 else mesh.cells

    def edge_keys(simplices: Ints) -> Ints:
        ends = np.sort(simplices[:, EDGES[simplices.shape[1] - 1]], axis=2).astype(np.int64)
        return ends[..., 0] * count + ends[..., 1]

    edges = np.unique(edge_keys(cells))

    def children(simplices: Ints) -> Ints:
        corners = simplices.shape[1]
        if corners > 1:
            simplices = np.hstack([simplices, count + np.searchsorted(edges, edge_keys(simplices))])
        return simplices[:, CHILDREN[corners - 1]].reshape(-1, corners)

    family = np.arange(2**mesh.dimension)
    return mesh_from_groups(
        np.vstack([mesh.points, (mesh.points[edges // count] + mesh.points[edges % count]) / 2]),
        children(cells),
        {name: children(mesh.facet_vertices(facets)) for name, facets in mesh.boundaries.items()},
        {name: (members[:, None] * len(family) + family).ravel() for name, members in mesh.regions.items()},
    )


def shortest_diagonal_first(points: Floats, cells: Ints) -> Ints:
    """Order each tetrahedron so that its inner octahedron is cut where children keep their shape."""
    orders = cells[:, [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)]]
    diagonals = np.einsum("coki,k->coi", points[orders], [1, 1, -1, -1])
    return orders[np.arange(len(cells)), np.linalg.norm(diagonals, axis=2).argmin(axis=1)]
