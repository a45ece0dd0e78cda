"""Cutting a mesh along interior facets, by doubling their vertices."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ale_heat.base.arrays import Ints
from ale_heat.mesh.mesh import Mesh, all_facets, label_rows, side_corners, unshared


def split_along(mesh: Mesh, facets: Ints) -> Mesh:
    """`facets` has both sides of the cut. Cells and facets keep their numbers, and so do the groups.

    A vertex stays single where the cells around it are still joined: at the end of a cut inside the body.
    """
    corners, is_on_cut = mesh.dimension + 1, np.zeros(len(mesh.points), dtype=bool)
    is_on_cut[mesh.facet_vertices(facets)] = True
    is_joined = mesh.neighbours.ravel() >= 0
    is_joined[facets] = False
    cells, sides = mesh.split(np.flatnonzero(is_joined))
    # A corner of a cell is linked to the same vertex's corner in each cell that it is still joined to.
    own = cells[:, None] * corners + side_corners(mesh.dimension)[sides]
    others = np.broadcast_to(mesh.neighbours[cells, sides][:, None], own.shape)
    kept = is_on_cut[mesh.cells.ravel()[own]]
    own, others = own[kept], others[kept]
    across = others * corners + (mesh.cells[others] == mesh.cells.ravel()[own][:, None]).argmax(axis=1)
    labels = connected_components(coo_array((np.ones(len(own)), (own, across)), (mesh.cells.size,) * 2), False)[1]

    vertices, chosen = mesh.cells.ravel().copy(), np.flatnonzero(is_on_cut[mesh.cells.ravel()])
    _, first, group = np.unique(labels[chosen], return_index=True, return_inverse=True)
    numbers, is_copy = vertices[chosen[first]], np.ones(len(first), dtype=bool)
    is_copy[np.unique(numbers, return_index=True)[1]] = False
    points = np.vstack([mesh.points, mesh.points[numbers[is_copy]]])
    numbers[is_copy] = np.arange(len(mesh.points), len(points))
    vertices[chosen] = numbers[group]
    cut = vertices.reshape(mesh.cells.shape)
    return replace(mesh, points=points, cells=cut, exterior=unshared(label_rows(all_facets(cut))))


def part_numbers(mesh: Mesh) -> Ints:
    """For each vertex, the number of the connected part of the mesh that it is in."""
    first, rest = np.repeat(mesh.cells[:, 0], mesh.dimension), mesh.cells[:, 1:].ravel()
    return connected_components(coo_array((np.ones(len(rest)), (first, rest)), (len(mesh.points),) * 2), False)[1]
