"""Finding the cell that holds a point."""

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.mesh import Mesh

# How far outside a cell, as a share of its size, a point still counts as inside.
SLACK = 1e-9
# Facets that meet at less than this angle stand for one curved wall. It bulges beyond each by an eighth of the angle
# times its width, or in 3D by more: twice that is allowed for.
_CURVED, _BULGE = np.radians(50), 0.25


def barycentric(corners: Floats, points: Floats) -> Floats:
    """Coordinates [..., corner] of points [..., axis] in simplices [..., corner, axis]."""
    edges = np.swapaxes(corners[..., 1:, :] - corners[..., :1, :], -1, -2)
    rest = np.linalg.solve(edges, (points - corners[..., 0, :])[..., None])[..., 0]
    return np.concatenate([1 - rest.sum(axis=-1, keepdims=True), rest], axis=-1)


def containing_cell(axes: Floats, cells: Ints, point: Floats) -> tuple[int, Floats]:
    """The cell, or -1, and the barycentric coordinates in it. `axes` is [axis, vertex]."""
    near = np.arange(len(cells))
    for coordinates, target in zip(axes, point, strict=True):
        margin = SLACK * np.ptp(coordinates)
        corners = coordinates[cells[near].T]
        near = near[(corners.min(axis=0) <= target + margin) & (corners.max(axis=0) >= target - margin)]
    if len(near):
        weights = barycentric(axes.T[cells[near]], point)
        best = weights.min(axis=1).argmax()
        if weights[best].min() >= -SLACK:
            return int(near[best]), weights[best]
    return -1, np.full(cells.shape[1], np.nan)


def wall_slack(mesh: Mesh, points: Floats) -> Floats:
    """How far the true wall may lie beyond each exterior facet, in barycentric coordinates, on these `points`."""
    from scipy.sparse import csr_array  # slow to import

    (cells, sides), vertices = mesh.split(mesh.exterior), mesh.facet_vertices(mesh.exterior)
    corners = points[mesh.cells[cells]]
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)[np.arange(len(cells)), :, sides]
    normals = slopes / (steepness := np.linalg.norm(slopes, axis=1))[:, None]
    owners = np.repeat(np.arange(len(cells)), mesh.dimension)
    incidence = csr_array((np.ones(vertices.size), (owners, vertices.ravel())))
    first, second = (incidence @ incidence.T).nonzero()
    angles, turns = np.linalg.norm(normals[first] - normals[second], axis=1), np.zeros(len(cells))
    np.maximum.at(turns, first, np.where(angles < _CURVED, angles, 0.0))
    return _BULGE * turns * np.linalg.norm(np.ptp(points[vertices], axis=1), axis=1) * steepness


def cell_at_wall(mesh: Mesh, points: Floats, point: Floats, slack: Floats) -> tuple[int, Floats]:
    """As `containing_cell`, for a point between a facet and the curved wall. It is drawn onto the facet."""
    cells, sides = mesh.split(mesh.exterior[slack > SLACK])
    weights = barycentric(points[mesh.cells[cells]], point)
    fits = (weights.argmin(axis=1) == sides) & (weights.min(axis=1) >= -slack[slack > SLACK])
    if not fits.any():
        return -1, np.full(mesh.dimension + 1, np.nan)
    best = np.flatnonzero(fits)[weights[fits].min(axis=1).argmax()]
    return int(cells[best]), (inside := np.maximum(weights[best], 0.0)) / inside.sum()


def locate(mesh: Mesh, point: Floats) -> tuple[int, Floats]:
    """In the reference mesh, or on its curved walls."""
    found = containing_cell(mesh.axes, mesh.cells, point)
    return found if found[0] >= 0 else cell_at_wall(mesh, mesh.points, point, wall_slack(mesh, mesh.points))
