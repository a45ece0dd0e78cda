"""The quadrature points of an enclosure's surfaces. They are numbered by its terms, then by facets."""

from collections.abc import Iterator

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.sizes import simplex_sizes
from ale_heat.discrete.space import Space
from ale_heat.discrete.subdomain import Subdomain


def facets_by_term(case: Case, enclosure: int) -> list[Ints]:
    return [case.entities(term.site) for term in case.radiation(enclosure).terms]


def point_count(case: Case, space: Space, enclosure: int) -> int:
    return sum(map(len, facets_by_term(case, enclosure))) * len(space.facet_rule.weights)


def own_points(case: Case, subdomain: Subdomain, enclosure: int) -> Ints:
    """For each point, whether it is on one of this rank's facets."""
    facets = np.concatenate(facets_by_term(case, enclosure))
    return np.repeat(subdomain.has(facets, on_facets=True), len(subdomain.space.facet_rule.weights))


def points_of_term(case: Case, space: Space, enclosure: int, term: int, points: Ints) -> tuple[Ints, Ints, Ints]:
    """Which of these points are in a term; and their facets, and their places in the quadrature rule."""
    facets, (rows, places) = facets_by_term(case, enclosure), np.divmod(points, len(space.facet_rule.weights))
    rows = rows - sum(map(len, facets[:term]))
    chosen = np.flatnonzero((rows >= 0) & (rows < len(facets[term])))
    return chosen, facets[term][rows[chosen]], places[chosen]


def facet_shapes(space: Space) -> Floats:
    """[point, node of the facet]"""
    return space.shapes(np.pad(space.facet_rule.points, ((0, 0), (1, 0))))[:, space.facet_shapes]


def point_weights(case: Case, space: Space, facets: Ints, points: Floats) -> Floats:
    """[facet, point]: the area that each stands for, with the mesh's vertices at these points."""
    corners = points[case.mesh.facet_vertices(facets)]
    weights = np.outer(simplex_sizes(corners.T, None), space.facet_rule.weights)
    if case.symmetry:
        weights *= np.abs(case.symmetry.weight(corners[..., case.symmetry.axis] @ space.facet_rule.points.T))
    return weights


def counted_in_flows(case: Case, enclosure: int, facets: Ints) -> Iterator[tuple[str, Ints]]:
    """Each heat flow through a boundary, with a mask of the facets whose radiation it counts."""
    own = case.enclosures[enclosure]
    names = [each.name for each in case.boundaries]
    for name, output in ((name, each) for name, each in case.outputs.items() if each.is_boundary_flow):
        place = case.place(output)
        if output.enclosure == own.name:
            place = facets if output.place is None else case.facets[names.index(output.place)]
        yield name, np.isin(facets, place)
