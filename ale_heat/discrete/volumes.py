"""The cells' signed volumes, and the check that the mesh is not tangled."""

import math
from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.coupling import coupling
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.simplex import COLLAPSED, determinant
from ale_heat.expressions.formula import LOOP
from ale_heat.expressions.symmetry import ON_AXIS
from ale_heat.jit.compiled import compiled
from ale_heat.jit.trace import Value, span


def stack(axes: Sequence[Floats]) -> Floats:
    """Positions [axis, vertex, time], from arrays that may each have one time or all."""
    stacked = np.empty((len(axes), len(axes[0]), max(axis.shape[1] for axis in axes)))
    for row, axis in zip(stacked, axes, strict=True):
        row[:] = axis
    return stacked


def determinants(positions: Floats, cells: Ints) -> Floats:
    """[cell, time], of the edges from each cell's first corner, for positions [axis, vertex, time]."""
    axes, vertices, steps = positions.shape
    result = np.empty((len(cells), steps))
    _determinants(result, positions, np.ascontiguousarray(cells, np.int32), len(cells), vertices, steps, axes=axes)
    return result


@compiled
def _determinants(
    result: Value, positions: Value, cells: Value, count: Value, vertices: Value, steps: Value, axes: int
) -> None:
    for cell in span(count):
        corners = [cells[cell * (axes + 1) + corner] for corner in range(axes + 1)]
        rows = [[positions + (axis * vertices + corner) * steps for axis in range(axes)] for corner in corners]
        for step in span(steps):
            result[cell * steps + step] = determinant([[row[step] for row in corner] for corner in rows])


def check_volumes(stretch: Floats, movement: Movement) -> None:
    """`stretch` is [cell, time]: each cell's signed volume over its reference volume."""
    if stretch.size == 0 or (stretch.min() > COLLAPSED and stretch.max() < math.inf):
        return
    step = int(np.argmin(((stretch > COLLAPSED) & (stretch < math.inf)).all(axis=0)))
    key = "a boundary's displacement" if movement.case.displaced else "[motion]"
    where = movement.where(step)
    if not np.isfinite(stretch[:, step]).all():
        raise SolveError(f"The mesh has no position{where}: {key} gives NaN or infinity.")
    reached = [f"{name} = {movement.known[LOOP + name][step]:.6g}" for name in coupling(movement.case).moving]
    cause = f" It follows {', '.join(reached)}: a front may have reached the end of its body." * bool(reached)
    raise SolveError(f"The mesh is tangled{where}: {key} makes a cell's volume reach zero or change sign.{cause}")


def all_positions(movement: Movement, vertices: Ints | None = None) -> Floats:
    """[axis, vertex, time], by default of every vertex."""
    vertices = np.arange(len(movement.case.mesh.points)) if vertices is None else vertices
    return stack([movement.position(axis, vertices[:, None]) for axis in range(movement.case.mesh.dimension)])


def checked_stretch(movement: Movement, positions: Floats, cells: Ints, reference: Floats) -> Floats:
    """Of cells [cell, corner] with these `reference` determinants, as [cell, time]. A tangled one raises SolveError."""
    stretch = determinants(positions, cells)
    stretch /= reference[:, None]
    check_volumes(stretch, movement)
    if (symmetry := movement.case.symmetry) and len(cells):
        lowest = positions[symmetry.axis].min(axis=0)
        for step in np.flatnonzero(lowest < -ON_AXIS * positions[symmetry.axis].max(axis=0))[:1]:
            raise InputError(
                f"mesh.symmetry: {symmetry.radius} is the radius, and the motion makes it negative "
                f"({lowest[step]:g}){movement.where(step)}."
            )
    return stretch


def check_whole_mesh(movement: Movement) -> None:
    mesh = movement.case.mesh
    if any(movement.case.axis_motions):
        with np.errstate(all="ignore"):
            for _, block in (movement if movement.case.moving_axes else movement.during(slice(1))).blocks():
                checked_stretch(block, all_positions(block), mesh.cells, mesh.determinants)
