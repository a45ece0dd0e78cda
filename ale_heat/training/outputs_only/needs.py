"""The cells and nodes that a reduced model reads, and those that its checks need."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.case.case import Case
from ale_heat.case.pairing import Pairing
from ale_heat.diagnostics.strokes import StrokeCheck, stroke_cells
from ale_heat.diagnostics.travel import travelling_loads
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.discrete.nodal import displacements
from ale_heat.discrete.space import Space
from ale_heat.enclosure.points import facets_by_term
from ale_heat.modelfile.reduction import Reduction
from ale_heat.timeline.motion import probed_vertices

# So many cells or facets are kept from all over the place of each term; more of an enclosure's, and of a load that
# travels.
_OF_A_TERM, _OF_AN_ENCLOSURE, _OF_A_PATH = 8, 200, 15_000


class Needs(NamedTuple):
    """The `nodes` include those of the `cells`. The basis is `read` at some of them."""

    cells: Ints
    nodes: Ints
    read: Ints
    stroke_cells: Ints


def needs_of(reduction: Reduction, reduced_mesh: Ints) -> Needs:
    """The reduction has only the entries that are sampled. `reduced_mesh` has the cells of a step."""
    case, space = reduction.case, reduction.space
    sampled = _union(*_sampled_nodes(reduction))
    around = _union(np.flatnonzero(space.cells_at(sampled)), *_sampled_cells(reduction))
    faces = [_face_rings(space, each, sampled) for each in case.pairings]
    strokes = stroke_cells(case, reduced_mesh) if StrokeCheck.applies(case) else around[:0]
    read = _union(
        space.cell_nodes[_union(around, strokes, *(near for near, _ in faces))],
        *(each.climbed for each in reduction.extremes.values()),
        reduction.range_nodes,
        reduction.peak_nodes,
        reduction.leading_extremes,
    )
    # The conditions at those nodes depend on the facets that meet there.
    grouped = _union(case.mesh.exterior, *case.mesh.boundaries.values())
    walls = case.mesh.split(grouped[np.isin(space.facet_nodes(grouped), read).any(axis=1)])[0]
    cells = _union(around, strokes, walls, *(far for _, far in faces), *_spread_cells(case))
    nodes = _union(space.cell_nodes[cells], read, space.ends(read), *map(np.array, probed_vertices(case)))
    return Needs(cells, nodes, read, strokes)


def _union(*arrays: Ints) -> Ints:
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *(np.ravel(each).astype(int) for each in arrays)]))


def _sampled_nodes(reduction: Reduction) -> Iterator[Ints]:
    """Those whose values depend on all the cells around them."""
    case = reduction.case
    for name, expansion in reduction.expansions.items():
        if name == "boundary":
            yield reduction.boundary.nodes[expansion.entries]
        elif name not in ("volume", "surface", *case.enclosure_operators):
            yield expansion.entries
    for axis, expansion in enumerate(reduction.motion):
        yield displacements(case, reduction.space, axis)[0].nodes[expansion.entries]
    yield from (nodes for nodes, _ in reduction.readings.values())


def _sampled_cells(reduction: Reduction) -> Iterator[Ints]:
    case, split, expansions = reduction.case, reduction.case.mesh.split, reduction.expansions
    yield expansions["volume"].entries
    if "surface" in expansions:
        yield split(expansions["surface"].entries)[0]
    for index in range(len(case.enclosures)):
        rows = expansions[case.radiation(index).name].entries // len(reduction.space.facet_rule.weights)
        yield split(np.concatenate(facets_by_term(case, index))[rows])[0]
    for name, cubature in reduction.cubatures.items():
        yield split(cubature.cells)[0] if sums_facets(case, name) else cubature.cells


def sums_facets(case: Case, cubature: str) -> bool:
    return cubature in (cut := cut_outputs(case)) and case.outputs[cut[cubature]].on_facets


def _face_rings(space: Space, pairing: Pairing, nodes: Ints) -> tuple[Ints, Ints]:
    """The cells of a contact's pieces at these nodes; and with those, the cells that give the pieces their shape."""
    mesh, faces = space.mesh, [each.facets for each in pairing.facing.faces]
    if pairing.contact.slides:  # it is tabulated
        return nodes[:0], mesh.split(np.array([each[0] for each in faces]))[0]
    pairs, every = pairing.first_pieces.facets, np.concatenate(faces)
    is_near = np.isin(space.cell_nodes[mesh.split(pairs)[0]], nodes).any(axis=(0, 2))
    is_near[:1] = True
    # A facet's pieces share it out among them, and its neighbours give it its normals.
    sharing = pairs[:, np.isin(pairs, pairs[:, is_near]).any(axis=0)]
    sharing = pairs[:, np.isin(pairs, sharing).any(axis=0)]
    neighbours = every[np.isin(mesh.facet_vertices(every), mesh.facet_vertices(sharing.ravel())).any(axis=1)]
    return mesh.split(pairs[:, is_near])[0], mesh.split(np.r_[neighbours, [each[0] for each in faces]])[0]


def _spread_cells(case: Case) -> Iterator[Ints]:
    counts = {term.site: _OF_A_TERM for each in case.operators.values() for term in each.terms}
    counts |= {term.site: _OF_AN_ENCLOSURE for each in case.enclosure_operators.values() for term in each.terms}
    counts |= {each.site: _OF_A_PATH for each in travelling_loads(case)}
    for site, count in counts.items():
        entities = (entities := case.entities(site))[:: 1 + len(entities) // count]
        yield case.mesh.split(entities)[0] if site.on_facets else entities
    yield from (case.mesh.split(each[:1])[0] for each in (case.mesh.exterior, *case.named_facets))
