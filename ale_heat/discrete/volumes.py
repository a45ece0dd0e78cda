"""The cells' signed volumes and slopes, and the check that the mesh is not tangled."""

import math
from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.compiled import compiled
from ale_heat.base.errors import SolveError
from ale_heat.discrete.movement import Movement

# A cell this much smaller than in the reference mesh has collapsed, up to rounding.
COLLAPSED = 1e-12


def stack(axes: Sequence[Floats]) -> Floats:
    """Positions [axis, vertex, time], from arrays that may each have one time or all."""
    stacked = np.empty((len(axes), len(axes[0]), max(axis.shape[1] for axis in axes)))
    for row, axis in zip(stacked, axes, strict=True):
        row[:] = axis
    return stacked


@compiled
def determinants(p: Floats, cells: Ints) -> Floats:
    """[cell, time], of the edges from each cell's first corner, for positions p [axis, vertex, time]."""
    result = np.empty((len(cells), p.shape[2]))
    for cell in range(len(cells)):
        # Unsigned, so that no index needs a test for being negative.
        a, b = np.uintp(cells[cell, 0]), np.uintp(cells[cell, 1])
        c, d = np.uintp(cells[cell, min(2, len(p))]), np.uintp(cells[cell, len(p)])
        if len(p) == 1:
            for t in range(p.shape[2]):
                result[cell, t] = p[0, b, t] - p[0, a, t]
        elif len(p) == 2:
            for t in range(p.shape[2]):
                x, y = p[0, a, t], p[1, a, t]
                result[cell, t] = (p[0, b, t] - x) * (p[1, c, t] - y) - (p[1, b, t] - y) * (p[0, c, t] - x)
        else:
            for t in range(p.shape[2]):
                x, y, z = p[0, a, t], p[1, a, t], p[2, a, t]
                bx, by, bz = p[0, b, t] - x, p[1, b, t] - y, p[2, b, t] - z
                cx, cy, cz = p[0, c, t] - x, p[1, c, t] - y, p[2, c, t] - z
                dx, dy, dz = p[0, d, t] - x, p[1, d, t] - y, p[2, d, t] - z
                result[cell, t] = (by * cz - bz * cy) * dx + (bz * cx - bx * cz) * dy + (bx * cy - by * cx) * dz
    return result


@compiled
def barycentric_slopes(p: Floats, cells: Ints, determinant: Floats) -> Floats:
    """[axis, corner, cell, time]: the cofactors of the same edges, over their determinant."""
    size, steps = len(p), p.shape[2]
    result = np.empty((size, size + 1, len(cells), steps))
    edges, inverse = np.empty((size, size, steps)), np.empty(steps)
    for cell in range(len(cells)):
        for t in range(steps):
            inverse[t] = 1 / determinant[cell, t]
        for axis in range(size):
            for edge in range(size):
                a, b = np.uintp(cells[cell, 0]), np.uintp(cells[cell, edge + 1])
                for t in range(steps):
                    edges[axis, edge, t] = p[axis, b, t] - p[axis, a, t]
        for axis in range(size):
            for t in range(steps):
                result[axis, 0, cell, t] = 0.0
            for edge in range(size):
                i, j, k, m = (axis + 1) % size, (axis + 2) % size, (edge + 1) % size, (edge + 2) % size
                if size == 3:
                    for t in range(steps):
                        cofactor = edges[i, k, t] * edges[j, m, t] - edges[i, m, t] * edges[j, k, t]
                        result[axis, edge + 1, cell, t] = cofactor * inverse[t]
                else:
                    sign = 1.0 if axis == edge else -1.0
                    for t in range(steps):
                        result[axis, edge + 1, cell, t] = (sign * edges[i, k, t] if size == 2 else 1.0) * inverse[t]
                for t in range(steps):
                    result[axis, 0, cell, t] -= result[axis, edge + 1, cell, t]
    return result


def check_volumes(stretch: Floats, movement: Movement) -> None:
    """`stretch` is [cell, time]: each cell's signed volume over its reference volume."""
    if stretch.size == 0 or (stretch.min() > COLLAPSED and stretch.max() < math.inf):
        return
    step = int(np.argmin(((stretch > COLLAPSED) & (stretch < math.inf)).all(axis=0)))
    key = "a boundary's displacement" if movement.case.displaced else "[motion]"
    where = movement.where(step)
    if not np.isfinite(stretch[:, step]).all():
        raise SolveError(f"The mesh has no position{where}: {key} gives NaN or infinity.")
    raise SolveError(f"The mesh is tangled{where}: {key} makes a cell's volume reach zero or change sign.")


def whole_mesh(movement: Movement) -> tuple[Floats, Floats]:
    """The positions [axis, vertex, time], and each cell's stretch [cell, time]. A tangled mesh raises SolveError."""
    mesh = movement.case.mesh
    everywhere = np.arange(len(mesh.points))[:, None]
    positions = stack([movement.position(axis, everywhere) for axis in range(mesh.dimension)])
    stretch = determinants(positions, mesh.cells)
    stretch /= mesh.determinants[:, None]
    check_volumes(stretch, movement)
    return positions, stretch
