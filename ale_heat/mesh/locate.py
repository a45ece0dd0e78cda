"""Finding the cell that holds a point."""

import numpy as np

from ale_heat.base.arrays import Floats, Ints

# How far outside a cell, as a share of its size, a point still counts as inside.
SLACK = 1e-9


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
