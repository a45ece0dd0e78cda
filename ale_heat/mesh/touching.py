"""Pieces of a mesh that touch or overlap without sharing nodes: finding them, and joining those that match."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.words import position
from ale_heat.mesh.covering import covered
from ale_heat.mesh.faces import ROUNDING_GAP
from ale_heat.mesh.mesh import Mesh
from ale_heat.mesh.shapes import Block

_REMESH = "make the bodies share their faces (in Gmsh, BooleanFragments), and mesh again."


def merged_numbers(points: Floats, cells: Sequence[Block]) -> Ints:
    """For each node, the first of those that coincide with it."""
    reach = np.full(len(points), np.inf)
    for block in cells:
        ends = points[block.corners[:, block.shape.edges]]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        shortest = np.broadcast_to(np.where(lengths > 0, lengths, np.inf).min(axis=1)[:, None], block.nodes.shape)
        np.minimum.at(reach, block.nodes[block.nodes >= 0], ROUNDING_GAP * shortest[block.nodes >= 0])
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


def touching(mesh: Mesh, facets: Ints) -> tuple[Floats, Floats, Floats]:
    """For exterior facets: whether each touches another cell, whether it lies in one, and the gap that counts as none.

    A point just outside an exterior facet is in no cell, and one just inside is in that facet's own cell alone.
    """
    (owners, sides), centres = mesh.split(facets), mesh.points[mesh.facet_vertices(facets)].mean(axis=1)
    outwards = ROUNDING_GAP * (centres - mesh.points[mesh.cells[owners, sides]])
    found = covered(mesh, np.vstack([centres + outwards, centres - outwards]), np.tile(owners, 2))
    return found[: len(facets)], found[len(facets) :], np.linalg.norm(outwards, axis=1)


def touch_warning(mesh: Mesh, among: Ints) -> str | None:
    """For pieces that touch or overlap at some of these exterior facets."""
    touches, overlaps, gaps = touching(mesh, among)
    centres = mesh.points[vertices := mesh.facet_vertices(among)].mean(axis=1)
    if not len(facets := np.flatnonzero(touches | overlaps)):
        return None
    places = mesh.points[np.unique(vertices[facets])]
    middle = centres[facets[np.linalg.norm(centres[facets] - places.mean(axis=0), axis=1).argmin()]]
    start = f"pieces of the mesh touch near {position(middle)} without sharing nodes, so no heat passes between them."
    twinned = KDTree(places).query(places, k=[2])[0][:, 0] <= gaps[facets].max()
    if twinned.mean() > 0.5 and (overlaps & ~touches).sum() <= len(facets) / 2:
        # A node without a twin is either shared already, or hangs on a face of the other piece.
        return f"{start} Add a [contact] between them, or set mesh.merge = true to join them" + (
            "." if twinned.all() else f"; if that is not enough, {_REMESH}"
        )
    if overlaps.any():
        return overlap_warning(centres[overlaps.argmax()])
    return f"{start} Their nodes do not match, so mesh.merge cannot join them. Add a [contact], or {_REMESH}"


def overlap_warning(place: Floats) -> str:
    return (
        f"pieces of the mesh overlap near {position(place)} without sharing nodes, so that part counts twice and no "
        f"heat passes between them. Cut one out of the other, {_REMESH}"
    )
