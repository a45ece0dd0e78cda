"""The mass of a moving mesh with no assembly, if the capacity is uniform in each material.

A cell's mass matrix is then that of the reference mesh times the cell's stretch.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch
from ale_heat.discrete.simplex import inner
from ale_heat.expressions.formula import Formula, is_timed
from ale_heat.full.domain import Domain
from ale_heat.jit.compiled import compiled
from ale_heat.jit.trace import Value, span


@compiled
def _add_product(
    result: Value, vector: Value, nodes: Value, cells: Value, volumes: Value, stretch: Value, count: Value,
    matrix: tuple[tuple[float, ...], ...],
) -> None:  # fmt: skip
    for cell in span(count):
        own, size = [nodes[cell * len(matrix) + at] for at in range(len(matrix))], volumes[cell] * stretch[cells[cell]]
        values = [vector[node] for node in own]
        for node, row in zip(own, matrix, strict=True):
            result[node] += size * inner(row, values)


class _Material(NamedTuple):
    """This rank's cells of it, with their nodes [cell, node] in the rank's numbers.

    `shares` [node, cell] gives the nodal masses from the stretch of all cells.
    """

    capacity: Formula
    cells: Ints
    nodes: Ints
    volumes: Floats
    shares: Any


class StretchedMass:
    """It leaves out the terms of SUPG."""

    def __init__(self, case: Case, domain: Domain) -> None:
        assert case.mass is not None
        self._is_timed, self._materials, own = case.mass.timed, list[_Material](), domain.owns_cells()
        for term in case.mass.plain_terms:
            cells = (cells := case.entities(term.site))[own[cells]]
            patch, volumes = Patch(domain.space, cells, False), domain.space.volumes[cells]
            shares, nodes = np.outer(patch.weights @ patch.shapes, volumes), domain.local_nodes()[patch.nodes]
            places = np.array([nodes.ravel(), np.tile(cells, len(shares))], np.int32)
            by_stretch = csr_array((shares.ravel(), places), (len(domain.nodes), len(own)))
            indices = (np.ascontiguousarray(each, np.int32) for each in (cells, nodes.T))
            self._materials.append(_Material(term.coefficients[0], next(indices), next(indices), volumes, by_stretch))
        self._matrix = tuple(map(tuple, ((patch.shapes.T * patch.weights) @ patch.shapes).tolist()))

    @staticmethod
    def applies(case: Case) -> bool:
        scalars, terms = {*case.parameters, *case.constants}, case.mass.plain_terms if case.mass else ()
        return (
            bool(terms)
            and not any(each.site.on_facets for each in terms)
            and all(name in scalars or is_timed(name) for each in terms for name in each.coefficients[0].names)
        )

    def _with_capacities(self, moment: Movement) -> Iterator[tuple[_Material, Any]]:
        known = moment.known if self._is_timed else moment.values
        return ((each, each.capacity(known)) for each in self._materials)

    def at_nodes(self, moment: Movement, stretch: Floats) -> Floats:
        first, *others = (capacity * (each.shares @ stretch) for each, capacity in self._with_capacities(moment))
        return sum(others, first)

    def times(self, moment: Movement, stretch: Floats, vector: Floats) -> Floats:
        result = np.zeros(len(vector))
        for each, capacity in self._with_capacities(moment):
            arrays = result, capacity * vector, each.nodes, each.cells, each.volumes, stretch
            _add_product(*arrays, len(each.cells), matrix=self._matrix)
        return result
