"""Cutting a trained model down to the excerpt of the mesh that it needs."""

from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.case.case import Case
from ale_heat.case.parts import Place
from ale_heat.discrete.nodal import boundary_values, displacements
from ale_heat.discrete.space import Space
from ale_heat.enclosure.points import facets_by_term
from ale_heat.mesh.submesh import Submesh
from ale_heat.modelfile.excerpt import Excerpt
from ale_heat.modelfile.reduction import Reduction, Sizes, TrainedModel
from ale_heat.timeline.motion import probed_vertices
from ale_heat.training.outputs_only.needs import needs_of, sums_facets


def without_field(trained: TrainedModel, reduced_mesh: Ints) -> TrainedModel:
    """`reduced_mesh` has the cells of the model's step."""
    trained = _with_sampled_entries(trained)
    whole, mesh = trained.reduction, trained.reduction.case.mesh
    needs = needs_of(whole, reduced_mesh)
    cut = _Cut(whole, Submesh(mesh, needs.cells, needs.nodes[needs.nodes < len(mesh.points)]), needs.nodes)
    read, rows = cut.nodes(needs.read), whole.basis_at(needs.read)
    (basis := np.tile(rows[:1], (len(needs.nodes), 1)))[read] = rows
    strokes = cut.submesh.numbers(needs.stroke_cells, on_facets=False)
    reduction = replace(
        whole,
        case=cut.case,
        space=cut.space,
        basis=basis,
        expansions={name: replace(each, entries=cut.entries(name)) for name, each in whole.expansions.items()},
        motion=tuple(
            replace(each, entries=cut.held(axis), projected_modes=each.projected_modes[:, cut.submesh.vertices])
            for axis, each in enumerate(whole.motion)
        ),
        extremes={name: each.among(needs.nodes, each.climbed) for name, each in whole.extremes.items()},
        cubatures={
            name: replace(each, cells=cut.submesh.numbers(each.cells, sums_facets(whole.case, name)))
            for name, each in whole.cubatures.items()
        },
        range_nodes=cut.nodes(whole.range_nodes),
        split=None,
        excerpt=Excerpt(len(mesh.points), len(mesh.cells), whole.means, read, strokes),
    )
    return replace(trained, reduction=reduction)


def _with_sampled_entries(trained: TrainedModel) -> TrainedModel:
    """Without the entries that neither model samples. An enclosure has none such."""
    reduction, every = trained.reduction, (trained.sizes, trained.rich_sizes)
    expansions, points = dict(reduction.expansions), [dict(each.points) for each in every]
    for name in expansions.keys() - reduction.case.enclosure_operators.keys():
        used, own = np.union1d(*(each[name] for each in points)), expansions[name]
        expansions[name] = replace(own, entries=own.entries[used], samples=own.samples[used])
        for each in points:
            each[name] = np.searchsorted(used, each[name])
    sizes, rich_sizes = (Sizes(each.modes, own) for each, own in zip(every, points, strict=True))
    return replace(trained, reduction=replace(reduction, expansions=expansions), sizes=sizes, rich_sizes=rich_sizes)


class _Cut:
    """The case and the space on a submesh, and the new numbers of what a reduction samples."""

    def __init__(self, whole: Reduction, submesh: Submesh, nodes: Ints) -> None:
        self._whole, self.submesh, self._nodes, space = whole, submesh, nodes, whole.space
        self.case = self._case(whole.case)
        edges = space.edges[nodes[len(submesh.vertices) :] - len(space.mesh.points)]
        arrays = (self.nodes(each).astype(np.int32) for each in (space.cell_nodes[submesh.cells], edges))
        self.space = Space(self.case.mesh, space.degree, next(arrays), next(arrays), space.cell_rule, space.facet_rule)

    def nodes(self, nodes: Ints) -> Ints:
        return np.searchsorted(self._nodes, nodes)

    def _case(self, case: Case) -> Case:
        """The faces of contacts become boundaries, or the facets that were cut open would count among them."""
        submesh, boundaries, contacts = self.submesh, dict(self.submesh.mesh.boundaries), []
        for contact, pairing in zip(case.contacts, case.pairings, strict=True):
            places = []
            for face in pairing.facing.faces:
                name = f"face of {contact.name}"
                while name in boundaries:
                    name += "'"
                boundaries[name] = submesh.numbers(face.facets, on_facets=True)
                places.append(Place(name, True))
            contacts.append(replace(contact, between=tuple(places)))
        fields = {
            name: replace(
                each,
                at_vertices=each.at_vertices[submesh.vertices],
                on_cells=each.on_cells[submesh.cells],
                on_facets=each.on_facets[submesh.vertices],
            )
            for name, each in case.fields.items()
        }
        return replace(
            case,
            mesh=replace(submesh.mesh, boundaries=boundaries),
            grid=None,
            fields=fields,
            contacts=tuple(contacts),
            probed_vertices=tuple(tuple(self.nodes(np.array(each)).tolist()) for each in probed_vertices(case)),
        )

    def entries(self, name: str) -> Ints:
        whole, entries = self._whole, self._whole.expansions[name].entries
        if name in ("volume", "surface"):
            return self.submesh.numbers(entries[:, 0], on_facets=name == "surface")[:, None]
        if name == "boundary":
            prescribed = boundary_values(self.case, self.space).nodes
            return np.searchsorted(prescribed, self.nodes(whole.boundary.nodes[entries]))
        if name not in whole.case.enclosure_operators:
            return self.nodes(entries)
        index = whole.case.operators[name].enclosure or 0
        rows, places = np.divmod(entries, count := len(self.space.facet_rule.weights))
        is_kept = np.isin(
            whole.case.mesh.split(np.concatenate(facets_by_term(whole.case, index)))[0], self.submesh.cells
        )
        return (np.cumsum(is_kept) - 1)[rows] * count + places

    def held(self, axis: int) -> Ints:
        """The sampled entries of a displacement."""
        whole = self._whole
        before, now = (displacements(each.case, each.space, axis)[0].nodes for each in (whole, self))
        return np.searchsorted(now, self.nodes(before[whole.motion[axis].entries]))
