"""Pieces of a mesh that touch or overlap without sharing nodes: finding them, and joining those that match."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.words import position
from ale_heat.mesh.covering import covered
from ale_heat.mesh.mesh import Mesh
from ale_heat.mesh.shapes import Block

# A gap below this share of the cells beside it is the rounding of a file's coordinates.
_GAP = 1e-4
_REMESH = "make the bodies share their faces (in Gmsh, BooleanFragments), and mesh again."


def merged_numbers(points: Floats, cells: Sequence[Block]) -> Ints:
    """For each node, the first of those that coincide with it."""
    reach = np.full(len(points), np.inf)
    for block in cells:
        ends = points[block.corners[:, block.shape.edges]]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        shortest = np.broadcast_to(np.where(lengths > 0, lengths, np.inf).min(axis=1)[:, None], block.nodes.shape)
        np.minimum.at(reach, block.nodes[block.nodes >= 0], _GAP * shortest[block.nodes >= 0])
    used = np.flatnonzero(np.isfinite(reach))
    tree = KDTree(points[used])
    crowded = used[tree.query(points[used], k=[2])[0][:, 0] <= reach[used]]
    near = tree.query_ball_point(points[crowded], reach[crowded])
    first, second = np.repeat(crowded, [len(some) for some in near]), used[[each for some in near for each in some]]
    mutual = np.linalg.norm(points[first] - points[second], axis=1) <= reach[second]
    links = coo_array((np.ones(mutual.sum()), (first[mutual], second[mutual])), shape=(len(points),) * 2)
    labels = connected_components(links, directed=False)[1]
    numbers = np.unique(labels, return_index=True)[1][labels]
    # A facet may have nodes of its own, which lie on those of a cell.
    spare = np.flatnonzero(np.isinf(reach) & np.isfinite(points).all(axis=1))
    if len(used):
        distances, nearest = tree.query(points[spare])
        close = distances <= reach[used[nearest]]
        numbers[spare[close]] = numbers[used[nearest[close]]]
    return numbers


def contact_warning(mesh: Mesh, crowded: Ints) -> str | None:
    """`crowded` are the facets that more than two cells share.

    A point just outside an exterior facet is in no cell, and one just inside is in that facet's own cell alone.
    """
    if len(crowded):
        return _overlap(mesh.points[mesh.facet_vertices(crowded[:1])[0]].mean(axis=0))
    owners, sides = mesh.split(mesh.exterior)
    vertices = mesh.facet_vertices(mesh.exterior)
    centres = mesh.points[vertices].mean(axis=1)
    outwards = _GAP * (centres - mesh.points[mesh.cells[owners, sides]])
    touches, overlaps = covered(mesh, np.vstack([centres + outwards, centres - outwards]), np.tile(owners, 2)).reshape(
        2, -1
    )
    if not len(facets := np.flatnonzero(touches | overlaps)):
        return None
    places = mesh.points[np.unique(vertices[facets])]
    middle = centres[facets[np.linalg.norm(centres[facets] - places.mean(axis=0), axis=1).argmin()]]
    start = f"pieces of the mesh touch near {position(middle)} without sharing nodes, so no heat passes between them."
    gap = np.linalg.norm(outwards[facets], axis=1).max()
    twinned = KDTree(places).query(places, k=[2])[0][:, 0] <= gap
    if twinned.mean() > 0.5 and (overlaps & ~touches).sum() <= len(facets) / 2:
        # A node without a twin is either shared already, or hangs on a face of the other piece.
        return f"{start} Set mesh.merge = true to join them" + (
            "." if twinned.all() else f"; if that is not enough, {_REMESH}"
        )
    if overlaps.any():
        return _overlap(centres[overlaps.argmax()])
    return f"{start} Their nodes do not match, so mesh.merge cannot join them: {_REMESH}"


def _overlap(place: Floats) -> str:
    return (
        f"pieces of the mesh overlap near {position(place)} without sharing nodes, so that part counts twice and no "
        f"heat passes between them. Cut one out of the other, {_REMESH}"
    )
