"""The quadrature rules, which the UFL forms and the online integrator share."""

from typing import Any

import basix
import numpy as np

from ale_heat.discrete.space import Rule, Space
from ale_heat.mesh.mesh import Mesh

CELL_NAMES = ("point", "interval", "triangle", "tetrahedron")


def cell_degree(dimension: int, degree: int) -> int:
    """Exact for the mass matrix, with positive weights. In 1D more points cost next to nothing."""
    return 7 if dimension == 1 else 2 * degree


def facet_degree(degree: int) -> int:
    return 2 * degree + 2


def rule(dimension: int, degree: int) -> Rule:
    if dimension == 0:
        return Rule(np.ones((1, 1)), np.ones(1))
    cell: Any = getattr(basix.CellType, CELL_NAMES[dimension])
    points, weights = basix.make_quadrature(cell, degree)
    return Rule(np.column_stack([1 - points.sum(axis=1), points]), weights / basix.cell.volume(cell))


def make_space(mesh: Mesh, degree: int) -> Space:
    cell_rule = rule(mesh.dimension, cell_degree(mesh.dimension, degree))
    return Space.on(mesh, degree, cell_rule, rule(mesh.dimension - 1, facet_degree(degree)))
