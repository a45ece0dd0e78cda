"""Which of many points lie in some cell, in a time that does not depend on how stretched the cells are."""

import functools
from collections.abc import Callable

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.jit.compiled import compiled
from ale_heat.jit.trace import Value, greater, lesser, span, when, where
from ale_heat.mesh.boxes import box_tree, reached_leaves, spatial_order
from ale_heat.mesh.mesh import Mesh

_CELLS_AT_ONCE = 50_000
# A point on the face between two cells is in both, whatever the rounding.
_SLACK = 1e-10
_Rows = list[list[Value]]


def covered(mesh: Mesh, points: Floats, excluded: Ints) -> Ints:
    """Whether each point lies in a cell other than its `excluded` one."""
    order = spatial_order(points)
    tree = box_tree(points[order], points[order])
    found, excluded = np.zeros(len(points), dtype=np.int32), excluded[order].astype(np.int32)
    for start in range(0, len(mesh.cells), _CELLS_AT_ONCE):
        corners = mesh.points[mesh.cells[start : start + _CELLS_AT_ONCE]]
        inverses = np.swapaxes(np.linalg.inv(corners[:, 1:] - corners[:, :1]), 1, 2)
        slopes = np.ascontiguousarray(np.concatenate([-inverses.sum(axis=1, keepdims=True), inverses], axis=1))
        _descend(corners, slopes, len(corners), *tree, excluded - start, found, axes=mesh.dimension)
    return found[np.argsort(order)] > 0


@compiled
def _descend(
    corners: Value,
    slopes: Value,
    count: Value,
    low: Value,
    high: Value,
    leaves: Value,
    excluded: Value,
    found: Value,
    axes: int,
) -> None:
    """Each cell goes down into the boxes that reach it. `slopes` are those of its barycentric coordinates."""
    for cell in span(count):
        own, gradients = (
            [[array[(cell * (axes + 1) + corner) * axes + axis] for axis in range(axes)] for corner in range(axes + 1)]
            for array in (corners, slopes)
        )
        for point in reached_leaves(leaves, _box_test(own, gradients, low, high)):
            with when(~excluded[point].equals(cell)):
                found[point] = 1


def _box_test(corners: _Rows, gradients: _Rows, low: Value, high: Value) -> Callable[[Value], Value]:
    axes = len(corners[0])
    least, most = ([functools.reduce(pick, each) for each in zip(*corners, strict=True)] for pick in (lesser, greater))

    def reaches(box: Value) -> Value:
        ends = [(low[box * axes + axis], high[box * axes + axis]) for axis in range(axes)]
        tests = [(a <= upper) & (b >= lower) for (lower, upper), a, b in zip(ends, least, most, strict=True)]
        for corner, gradient in enumerate(gradients):
            along = zip(gradient, ends, corners[0], strict=True)
            rises = [g * (where(g > 0, e[1], e[0]) - start) for g, e, start in along]
            tests.append(sum(rises, float(corner == 0)) >= -_SLACK)
        return functools.reduce(Value.__and__, tests)

    return reaches
