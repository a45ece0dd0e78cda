"""Geometry and variables at the quadrature points of some cells or facets, for many times at once.

Arrays are [point, cell, time], with length one along an axis on which they do not depend.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.parts import Field
from ale_heat.discrete.movement import Movement, spread
from ale_heat.discrete.simplex import barycentric_slopes
from ale_heat.discrete.space import Rule, Space
from ale_heat.discrete.volumes import check_volumes, determinants, stack
from ale_heat.expressions import formula
from ale_heat.expressions.formula import Variables


class Patch:
    """Facets are held as their cells, turned so that the facet is opposite the first corner."""

    def __init__(self, space: Space, entities: Ints, on_facets: bool, rule: Rule | None = None) -> None:
        mesh = space.mesh
        self.space, self.entities, self.on_facets = space, entities, on_facets
        self.points, self.weights = rule or (space.facet_rule if on_facets else space.cell_rule)
        if on_facets:
            cells, sides = mesh.split(entities)
            self.nodes = np.ascontiguousarray(space.cell_nodes[cells[:, None], space.side_orders[sides]].T)
            self.points = np.hstack([np.zeros((len(self.points), 1)), self.points])
        else:
            self.nodes = np.ascontiguousarray(space.cell_nodes[entities].T)
        self.corners = self.nodes[: mesh.dimension + 1, :, None]
        # The distinct vertices, and the corners [cell, corner] as positions among them.
        self._vertices, copies = np.unique(self.corners, return_inverse=True)
        self.cells = np.ascontiguousarray(copies.reshape(self.corners.shape[:2]).T, dtype=np.int32)
        self.shapes = space.shapes(self.points)
        self.reference = Geometry(self, [axis[self._vertices, None] for axis in mesh.axes])

    def place(self, movement: Movement) -> "Geometry":
        """The patch where the movement puts it. A tangled cell raises SolveError."""
        if not any(movement.case.axis_motions):
            return self.reference
        axes = [
            movement.position(axis, self._vertices[:, None]) if axis_motions else self.reference.axes[axis]
            for axis, axis_motions in enumerate(movement.case.axis_motions)
        ]
        geometry = Geometry(self, axes)
        check_volumes(geometry.stretch, movement)
        return geometry

    def field(self, field: Field) -> Floats:
        """Its values [corner, cell, 1]."""
        return field.on_facets[self.corners] if self.on_facets else field.on_cells[self.entities].T[..., None]

    @cached_property
    def ends(self) -> Ints:
        return self.space.ends(self.nodes.ravel()).reshape(2, *self.nodes.shape)


def interpolate(shapes: Floats, nodal: Floats) -> Floats:
    """Values [point, cell, time] from nodal values [node, cell, time].

    The shapes are [point, node], or [point, cell, node] if each cell has its own points.
    """
    if shapes.ndim == 3:
        return np.einsum("qcn,nct->qct", shapes, nodal)
    return (shapes @ nodal.reshape(len(nodal), -1)).reshape(len(shapes), *nodal.shape[1:])


class Geometry:
    """A patch with the positions of its vertices, one array [vertex, time] per axis."""

    def __init__(self, patch: Patch, axes: list[Floats]) -> None:
        self.patch, self.axes = patch, axes
        self.stacked = stack(axes)

    def along(self, axis: int) -> Floats:
        """The corners' coordinates [corner, cell, time]."""
        return self.axes[axis].take(self.patch.cells.T, axis=0)

    @cached_property
    def determinant(self) -> Floats:
        return determinants(self.stacked, self.patch.cells)

    @cached_property
    def stretch(self) -> Floats:
        return self.determinant * self.patch.reference.inverse_determinant

    @cached_property
    def inverse_determinant(self) -> Floats:
        return 1 / self.determinant

    @cached_property
    def slopes(self) -> Floats:
        """The gradients of the barycentric coordinates [axis, corner, cell, time]."""
        corners = [list(self.stacked[:, corner]) for corner in self.patch.cells.T]
        return np.array(list(zip(*barycentric_slopes(corners, self.determinant), strict=True)))

    @cached_property
    def _inverse_height(self) -> Floats:
        return np.sqrt(np.square(self.slopes[:, 0]).sum(axis=0))

    @cached_property
    def normal(self) -> Floats:
        """The facets' outward normals [axis, cell, time]."""
        return -self.slopes[:, 0] / self._inverse_height

    @cached_property
    def size(self) -> Floats:
        """The volume of each cell, or the area of each facet [cell, time]."""
        dimension = len(self.axes)
        if self.patch.on_facets:
            return np.abs(self.determinant) * self._inverse_height / math.factorial(dimension - 1)
        if self is not self.patch.reference:
            return self.stretch * self.patch.reference.size
        return np.abs(self.determinant) / math.factorial(dimension)

    def gradient(self, nodal: Floats) -> Floats:
        """The gradient [axis, point, cell, time] of a field with nodal values [node, cell, time]."""
        by_corner = np.einsum("qna,nct->qact", self.patch.space.slopes(self.patch.points), nodal)
        return np.einsum("qact,dact->dqct", by_corner, self.slopes)

    def variables(self, movement: Movement) -> Variables:
        patch, axes = self.patch, range(len(self.axes))

        def compute(name: str) -> Floats:
            if name in movement.case.sizes:
                return movement.size(name)[None, None]
            if found := formula.field_and_axis(name):
                corners, axis = patch.field(movement.case.fields[found[0]]), found[1]
                return (
                    interpolate(patch.points, corners)
                    if axis is None
                    else (corners * self.slopes[axis]).sum(axis=0)[None]
                )
            if name in formula.CURRENT:
                return interpolate(patch.points, self.along(formula.CURRENT.index(name)))
            if name in formula.REFERENCE:
                return interpolate(patch.points, patch.reference.along(formula.REFERENCE.index(name)))
            if name in formula.MESH_VELOCITY:
                return interpolate(patch.points, movement.velocity(int(name[-1]), patch.corners))
            if name in formula.NORMAL:
                return self.normal[int(name[-1])][None]
            if name == formula.MESH_DIVERGENCE:
                parts = [movement.velocity(axis, patch.corners) * self.slopes[axis] for axis in axes]
                return np.sum(parts, axis=(0, 1))[None]
            of, by = int(name[-3]), int(name[-1])
            if name in formula.CELL_SLOPES[of]:
                return self.slopes[by][of][None]
            # formula.REFERENCE_GRADIENT
            return (patch.reference.along(of) * self.slopes[by]).sum(axis=0)[None]

        return Variables(movement.known, compute)


def with_state(
    case: Case, geometry: Geometry, at_points: Mapping[str, Any], at_nodes: Mapping[str, Any], state: Floats
) -> Variables:
    """The variables at the points, with those that follow from u's nodal values [node, cell, time]."""
    patch = geometry.patch

    def compute(name: str) -> Any:
        if name in formula.STATE_GRADIENT:
            return geometry.gradient(state)[int(name[-1])]
        if name == "u":
            return interpolate(patch.shapes, state)
        if name not in case.nodal:
            return at_points[name]
        nodal = case.nodal[name].formula(Variables({"u": state}, at_nodes.__getitem__))
        return interpolate(patch.shapes, spread(nodal, state.shape))

    return Variables({}, compute)


def variables_on(patch: Patch, movement: Movement, field: Floats | None) -> tuple[Geometry, Variables]:
    """The placed patch and its variables, with u from `field` [node, time] if there is one."""
    geometry = patch.place(movement)
    variables = geometry.variables(movement)
    if field is not None:
        at_nodes = movement.at_nodes(patch.ends)
        variables = with_state(movement.case, geometry, variables, at_nodes, field[patch.nodes])
    return geometry, variables


def chunks(entities: Ints, size: int = 20_000) -> list[Ints]:
    """Parts of a large set of cells, so that arrays over them stay small."""
    return [entities[start : start + size] for start in range(0, len(entities), size)]
