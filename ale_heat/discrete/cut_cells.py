"""The share of a cell or a facet in which a condition holds, for a `size` with `where`.

Each comparison is a level set, interpolated linearly between the nodes. The share is then exact for one comparison, and
for two whose level sets are parallel, as in `0 < T < 5`. The code runs on NumPy arrays and on the kernel's graph.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.sizes import mean_weight
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch, chunks, variables_on
from ale_heat.discrete.space import Rule
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.expressions.formula import NUMPY, Formula
from ale_heat.mesh.mesh import EDGES
from ale_heat.mesh.refine import CHILDREN

Operations = Mapping[str, Callable[..., Any]]
# From a formula, its values at each node.
AtNodes = Callable[[Formula], Sequence[Any]]


def cut_outputs(case: Case) -> dict[str, str]:
    """The sizes with a `where`, by the names of their quantities in a reduced model."""
    return {f"outputs.{name}.cells": name for name, output in case.outputs.items() if output.where}


def node_points(corners: int, degree: int) -> Floats:
    """The barycentric coordinates [node, corner] of a simplex's nodes."""
    vertices = np.eye(corners)
    return np.vstack([vertices, vertices[EDGES[corners - 1]].mean(axis=1)]) if degree == 2 and corners > 1 else vertices


class _Share(NamedTuple):
    """`direction` has the level set's deviations from its mean at the corners.

    It is positive where the condition holds.
    """

    size: Any
    direction: list[Any]


def share_where(
    condition: Formula, at_nodes: AtNodes, corners: int, degree: int, table: Operations, magnified: Any = None
) -> Any:
    """A P2 cell is divided at its nodes. One that stands for a cluster of cells is `magnified` about its centre."""
    code = condition.code

    @functools.cache
    def levels(first: int, second: int) -> list[Any]:
        own = [b - a for a, b in zip(at_nodes(condition.part(first)), at_nodes(condition.part(second)), strict=True)]
        if magnified is None:
            return own
        mean = sum(own) / len(own)
        return [each + (magnified - 1.0) * (each - mean) for each in own]

    def share(at: int, nodes: Sequence[int]) -> _Share:
        if not isinstance(item := code[at], tuple):
            return _Share(float(item != 0), [0.0] * corners)
        operation, arguments = item
        if operation == "not":
            return _negated(share(arguments[0], nodes))
        if operation in ("and", "or"):
            first, second = (share(each, nodes) for each in arguments)
            return (
                _both(first, second, table)
                if operation == "and"
                else _negated(_both(_negated(first), _negated(second), table))
            )
        own = [levels(*arguments)[node] for node in nodes]
        mean = sum(own) / corners
        size = _positive(own, table) if operation == "less" else 1.0 - _positive([-each for each in own], table)
        return _Share(size, [each - mean for each in own])

    parts = CHILDREN[corners - 1] if degree == 2 else [tuple(range(corners))]
    return sum(share(len(code) - 1, nodes).size for nodes in parts) / len(parts)


def _negated(share: _Share) -> _Share:
    return _Share(1.0 - share.size, [-each for each in share.direction])


def _both(first: _Share, second: _Share, table: Operations) -> _Share:
    """As independent shares where the level sets cross at right angles, and as nested or opposed ones where
    parallel."""
    (a, along), (b, other) = first, second
    product, lengths = _dot(along, other), table["sqrt"](_dot(along, along)) * table["sqrt"](_dot(other, other))
    limit = table["where"](table["less"](0.0, product), table["min"](a, b), table["max"](a + b - 1.0, 0.0))
    cuts_more = table["less"](b * (1.0 - b), a * (1.0 - a))
    direction = [table["where"](cuts_more, own, others) for own, others in zip(along, other, strict=True)]
    return _Share(a * b + abs(product) / (lengths + 1e-300) * (limit - a * b), direction)


def _dot(first: Sequence[Any], second: Sequence[Any]) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _positive(values: Sequence[Any], table: Operations) -> Any:
    """The share of a simplex in which a linear function with these values at its corners is above zero."""
    rising = list(values)
    for low, high in itertools.combinations(range(len(rising)), 2):
        rising[low], rising[high] = table["min"](rising[low], rising[high]), table["max"](rising[low], rising[high])
    lowest, highest = rising[0], rising[-1]
    # By the number of positive corners. A single one, or a single negative one, cuts off a smaller simplex.
    shares = {len(rising) - 1: 1.0 - math.prod(lowest / (lowest - each) for each in rising[1:])}
    shares[1] = math.prod(highest / (highest - each) for each in rising[:-1])
    if len(rising) == 4:
        p, q, c, d = -rising[0], -rising[1], rising[2], rising[3]
        wedge = c * c * d * d + (p + q) * c * d * (c + d) + p * q * (c * c + c * d + d * d)
        shares[2] = wedge / ((c + p) * (c + q) * (d + p) * (d + q))
    shares[len(rising)] = 1.0
    result = 0.0 * (lowest + highest)  # NaN stays NaN
    for count in range(1, len(rising) + 1):
        result = table["where"](table["less"](0.0, rising[-count]), shares[count], result)
    return result


class CutCells:
    """This rank's cells or facets of one output's place."""

    def __init__(self, case: Case, subdomain: Subdomain, name: str) -> None:
        self._case, self._output, space = case, case.outputs[name], subdomain.space
        self._corners = space.mesh.dimension + 1 - self._output.on_facets
        rule = Rule(points := node_points(self._corners, space.degree), np.full(len(points), 1 / len(points)))
        entities = subdomain.own_entities(case.place(self._output), self._output.on_facets)
        self._patches = [Patch(space, part, self._output.on_facets, rule) for part in chunks(entities)]

    def __call__(self, moment: Movement, field: Floats) -> Floats:
        """[2, cell or facet]: each one's size, and the share of it in which the condition holds."""
        with np.errstate(all="ignore"):
            return np.hstack([np.zeros((2, 0)), *(self._measured(patch, moment, field) for patch in self._patches)])

    def _measured(self, patch: Patch, moment: Movement, field: Floats) -> Floats:
        assert self._output.where is not None
        geometry, variables = variables_on(patch, moment, field[:, None])
        shape, sizes = (len(patch.points), len(patch.cells), 1), geometry.size
        if symmetry := self._case.symmetry:
            sizes = sizes * mean_weight(symmetry, list(geometry.along(symmetry.axis)[-self._corners :]))

        def at_nodes(formula: Formula) -> list[Floats]:
            return list(np.broadcast_to(formula(variables), shape))

        shares = share_where(self._output.where, at_nodes, self._corners, self._case.degree, NUMPY)
        return np.array(np.broadcast_arrays(sizes, shares))[..., 0]
