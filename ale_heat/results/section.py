"""A field as linear triangles in a plane: a 2D mesh itself, or a slice through a 3D one."""

from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.discrete.space import Space
from ale_heat.mesh.refine import CHILDREN

# By the number of corners below the plane: the triangles of the cut, as edges of the sorted tetrahedron.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Section(NamedTuple):
    points: Floats
    triangles: Ints
    values: Floats
    axes: str
    # Where the slice is; empty in 2D.
    place: str = ""


def slice_axis(case: Case) -> int:
    """An axis along which nothing moves, so that the slice shows the motion."""
    return next(
        (axis for axis in reversed(range(case.mesh.dimension)) if not case.axis_motions[axis]), case.mesh.dimension - 1
    )


def section(space: Space, vertices: Floats, values: Floats, axis: int) -> Section:
    dimension, points, cells = space.mesh.dimension, space.node_points(vertices), space.cell_nodes
    if space.degree == 2:
        cells = cells[:, CHILDREN[dimension]].reshape(-1, dimension + 1)
    if dimension == 2:
        return Section(points, cells, values, "xy")
    middle = (points[:, axis].min() + points[:, axis].max()) / 2
    if not _crosses(points[cells, axis], middle):
        middle = points[cells[0], axis].mean()  # the middle lies between two separate pieces
    # A hair off the middle, where a regular mesh has a whole plane of nodes.
    heights = points[:, axis] - middle - 1e-9 * np.ptp(points[:, axis])
    cells = np.take_along_axis(cells, heights[cells].argsort(axis=1), axis=1)
    below = (heights[cells] < 0).sum(axis=1)
    edges = np.concatenate([cells[below == count][:, cuts].reshape(-1, 2) for count, cuts in _CUTS.items()])
    low, high = edges.T
    share = (heights[low] / (heights[low] - heights[high]))[:, None]
    others = [other for other in range(3) if other != axis]
    data = np.column_stack([points[:, others], values])
    cut = (1 - share) * data[low] + share * data[high]
    triangles = np.arange(len(cut)).reshape(-1, 3)
    return Section(cut[:, :2], triangles, cut[:, 2], "".join("xyz"[k] for k in others), f"{'xyz'[axis]} = {middle:.3g}")


def _crosses(heights: Floats, level: float) -> bool:
    return bool(((heights.min(axis=1) <= level) & (heights.max(axis=1) > level)).any())
