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
    """The positions of this rank's cells of it, with their nodes [cell, node] in the rank's numbers.

    `shares` [node, cell] gives the nodal masses from the stretch of all its cells.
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
        space, subdomain = domain.space, domain.subdomain
        self._is_timed, self._materials = case.mass.timed, list[_Material]()
        for term in case.mass.plain_terms:
            cells = subdomain.own_entities(case.entities(term.site), on_facets=False)
            nodes, volumes = domain.local_nodes()[space.cell_nodes[cells]], space.volumes[cells]
            places = subdomain.cell_places(cells).astype(np.int32)
            shares = np.outer(volumes, space.unit_mass.sum(axis=1)).ravel()
            by_stretch = csr_array(
                (shares, (nodes.ravel(), np.repeat(places, nodes.shape[1]))), (len(domain.nodes), len(subdomain.cells))
            )
            self._materials.append(_Material(term.coefficients[0], places, nodes, volumes, by_stretch))
        self._matrix = tuple(map(tuple, space.unit_mass.tolist()))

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
