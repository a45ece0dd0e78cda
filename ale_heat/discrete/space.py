"""P1 and P2 Lagrange elements, in the node order that users see: vertices, then edges."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.mesh import EDGES, Mesh, label_rows


class Rule(NamedTuple):
    """A quadrature rule: barycentric points [point, corner], and weights that sum to one."""

    points: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Space:
    mesh: Mesh
    degree: int
    cell_nodes: Ints
    # The two vertices of each node beyond the vertices themselves.
    edges: Ints
    cell_rule: Rule
    facet_rule: Rule

    @classmethod
    def on(cls, mesh: Mesh, degree: int, cell_rule: Rule, facet_rule: Rule) -> "Space":
        if degree == 1:
            return cls(mesh, 1, mesh.cells, np.zeros((0, 2), dtype=np.int32), cell_rule, facet_rule)
        ends = mesh.cells[:, EDGES[mesh.dimension]].reshape(-1, 2)
        labels = label_rows(ends)
        edges = np.empty((labels.max() + 1, 2), dtype=np.int32)
        edges[labels] = np.sort(ends, axis=1)
        nodes = np.hstack([mesh.cells, len(mesh.points) + labels.reshape(len(mesh.cells), -1)])
        return cls(mesh, 2, nodes.astype(np.int32), edges, cell_rule, facet_rule)

    @property
    def size(self) -> int:
        return len(self.mesh.points) + len(self.edges)

    def shapes(self, points: Floats) -> Floats:
        """The shape functions [..., node] at barycentric points [..., corner]."""
        if self.degree == 1:
            return points
        first, second = EDGES[self.mesh.dimension].T
        return np.concatenate([points * (2 * points - 1), 4 * points[..., first] * points[..., second]], axis=-1)

    def slopes(self, points: Floats) -> Floats:
        """Their derivatives by each barycentric coordinate [point, node, corner]; for P1, of one point."""
        identity = np.eye(self.mesh.dimension + 1)
        if self.degree == 1:
            return identity[None]
        first, second = EDGES[self.mesh.dimension].T
        edges = identity[first] * points[:, second, None] + identity[second] * points[:, first, None]
        return np.concatenate([identity * (4 * points - 1)[:, :, None], 4 * edges], axis=1)

    @cached_property
    def linear_factors(self) -> tuple[Floats, Floats]:
        """Each P2 function's quadratic part, as a product of two sums of barycentric coordinates [node, corner]."""
        identity, (first, second) = np.eye(self.mesh.dimension + 1), EDGES[self.mesh.dimension].T
        return np.vstack([identity, identity[first]]), np.vstack([2 * identity, 4 * identity[second]])

    def lumped_shapes(self, shapes: Floats) -> Floats:
        """Functions whose integrals are the lumped mass: its row sums, or for P2, where those are not positive, its
        diagonal.
        """
        return shapes if self.degree == 1 else shapes**2 / np.trace(self.unit_mass)

    def ends(self, nodes: Ints) -> Ints:
        """The two vertices [2, node] that each node lies halfway between; a vertex gives itself twice."""
        ends = np.stack([nodes, nodes])
        on_edge = nodes >= len(self.mesh.points)
        ends[:, on_edge] = self.edges[nodes[on_edge] - len(self.mesh.points)].T
        return ends

    def node_points(self, vertex_points: Floats) -> Floats:
        return np.vstack([vertex_points, vertex_points[self.edges].mean(axis=1)])

    @cached_property
    def side_orders(self) -> Ints:
        """For each side, the local nodes when the corner opposite it is made the first."""
        corners = range(self.mesh.dimension + 1)
        edges = [set(edge) for edge in EDGES[self.mesh.dimension]] if self.degree == 2 else []
        orders = [[side, *(corner for corner in corners if corner != side)] for side in corners]
        return np.array(
            [
                order + [len(corners) + edges.index({order[corner] for corner in edge}) for edge in edges]
                for order in orders
            ]
        )

    @cached_property
    def facet_shapes(self) -> Ints:
        """The local nodes that lie on the facet opposite the first corner."""
        return np.flatnonzero(self.shapes(np.r_[0.0, np.full(self.mesh.dimension, 0.3)]))

    def facet_nodes(self, facets: Ints) -> Ints:
        cells, sides = self.mesh.split(facets)
        return self.cell_nodes[cells[:, None], self.side_orders[:, self.facet_shapes][sides]]

    def nodes_of(self, entities: Ints, on_facets: bool) -> Ints:
        """[cell or facet, node]"""
        return self.facet_nodes(entities) if on_facets else self.cell_nodes[entities]

    def distinct_nodes(self, entities: Ints, on_facets: bool) -> Ints:
        """In rising order."""
        is_used = np.zeros(self.size, dtype=bool)
        is_used[self.nodes_of(entities, on_facets)] = True
        return np.flatnonzero(is_used)

    def cells_at(self, nodes: Ints) -> Ints:
        """For each cell, whether it has one of these nodes."""
        (is_wanted := np.zeros(self.size, dtype=bool))[nodes] = True
        return np.logical_or.reduce([is_wanted.take(each) for each in self.cell_nodes.T])

    @cached_property
    def volumes(self) -> Floats:
        return np.abs(self.mesh.determinants) / math.factorial(self.mesh.dimension)

    @cached_property
    def unit_mass(self) -> Floats:
        """The mass matrix of a cell of volume one."""
        shapes = self.shapes(self.cell_rule.points)
        return (shapes.T * self.cell_rule.weights) @ shapes

    @cached_property
    def node_weights(self) -> Floats:
        """A diagonal stand-in for the reference mass matrix, positive for P2 too, and summing to one."""
        weights = self.at_nodes(self.volumes, np.diag(self.unit_mass))
        return weights / weights.sum()

    def at_nodes(self, by_cell: Floats, shares: Floats) -> Floats:
        """For each node, the sum over its cells of their values, times the share of its place in the cell."""
        return shares @ np.array([np.bincount(nodes, by_cell, self.size) for nodes in self.cell_nodes.T])

    def matrix(self, local: Floats, cells: Ints | None = None) -> Any:
        """The sparse sum of matrices [cell, node, node], by default of all cells."""
        from scipy.sparse import csr_array  # not needed to predict, and slow to import

        nodes = self.cell_nodes if cells is None else self.cell_nodes[cells]
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        return csr_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(self.size, self.size))
