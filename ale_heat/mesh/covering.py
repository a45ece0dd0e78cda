"""Which of many points lie in some cell, in a time that does not depend on how stretched the cells are."""

import numpy as np
from scipy.spatial import KDTree

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.compiled import compiled
from ale_heat.mesh.mesh import Mesh

_CELLS_AT_ONCE = 50_000
# A point on the face between two cells is in both, whatever the rounding.
_SLACK = 1e-10


def covered(mesh: Mesh, points: Floats, excluded: Ints) -> Ints:
    """Whether each point lies in a cell other than its `excluded` one."""
    order = KDTree(points, leafsize=1).indices
    # A binary tree of bounding boxes: box k holds the boxes 2k and 2k + 1, and the leaves are the points.
    leaves = 2 ** int(np.ceil(np.log2(max(len(points), 1))))
    low, high = np.full((2 * leaves, mesh.dimension), np.inf), np.full((2 * leaves, mesh.dimension), -np.inf)
    low[leaves : leaves + len(points)] = high[leaves : leaves + len(points)] = points[order]
    for first in (leaves >> level for level in range(1, leaves.bit_length())):
        low[first : 2 * first] = low[2 * first : 4 * first].reshape(first, 2, -1).min(axis=1)
        high[first : 2 * first] = high[2 * first : 4 * first].reshape(first, 2, -1).max(axis=1)
    found, excluded = np.zeros(len(points), dtype=bool), excluded[order].astype(np.int64)
    for start in range(0, len(mesh.cells), _CELLS_AT_ONCE):
        corners = mesh.points[mesh.cells[start : start + _CELLS_AT_ONCE]]
        inverses = np.swapaxes(np.linalg.inv(corners[:, 1:] - corners[:, :1]), 1, 2)
        slopes = np.ascontiguousarray(np.concatenate([-inverses.sum(axis=1, keepdims=True), inverses], axis=1))
        _descend(corners, slopes, low, high, excluded - start, found)
    return found[np.argsort(order)]


@compiled
def _descend(corners: Floats, slopes: Floats, low: Floats, high: Floats, excluded: Ints, found: Ints) -> None:
    """Each cell goes down into the boxes that reach it. `slopes` are those of its barycentric coordinates."""
    count, size, axes = corners.shape
    leaves, stack = len(low) // 2, np.empty(128, dtype=np.int64)
    for cell in range(count):
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            box, reaches = stack[depth], True
            for axis in range(axes):
                below = above = False
                for corner in range(size):
                    below |= corners[cell, corner, axis] <= high[box, axis]
                    above |= corners[cell, corner, axis] >= low[box, axis]
                reaches &= below and above
            for corner in range(size if reaches else 0):
                largest = 1.0 if corner == 0 else 0.0
                for axis in range(axes):
                    slope = slopes[cell, corner, axis]
                    largest += slope * ((high[box, axis] if slope > 0 else low[box, axis]) - corners[cell, 0, axis])
                reaches &= largest >= -_SLACK
            if reaches and box >= leaves:
                found[box - leaves] |= excluded[box - leaves] != cell
            elif reaches:
                stack[depth], stack[depth + 1] = 2 * box, 2 * box + 1
                depth += 2
