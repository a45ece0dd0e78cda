"""The tables of `entries.py` for chosen entries: the few cells that touch them, the reduced mesh."""

from collections.abc import Hashable, Mapping

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.kinds import Integrand
from ale_heat.case.parts import Term
from ale_heat.discrete.contact_points import SIGNS, SitePieces
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.discrete.nodal import NodalData
from ale_heat.discrete.patch import Patch
from ale_heat.discrete.space import Space
from ale_heat.enclosure.points import points_of_term
from ale_heat.jit.graph import Table
from ale_heat.jit.machine import aligned, padded
from ale_heat.jit.memory import Data
from ale_heat.kernel.entries import Entries, Part, Quantity

# Whether the test function, and the trial function, stand in an integrand with no derivative.
_UNDIFFERENTIATED: dict[Integrand, tuple[bool, bool]] = {
    "product": (True, True),
    "diffusion": (False, False),
    "transport": (True, False),
    "load": (True, False),
}


def _meetings(nodes: Ints, size: int, entries: Ints) -> tuple[Ints, Ints]:
    """All pairs of a row of `nodes`, such as a cell's, and an entry that it adds to."""
    wanted = np.zeros(size, dtype=bool)
    wanted[entries[:, 0]] = True
    near = wanted[nodes].any(axis=1)
    nodes = nodes[near]
    # For each entry, take the cells that have its first node, and keep those that also have its last.
    by_node = np.argsort(nodes, axis=None, kind="stable")
    starts, stops = (np.searchsorted(nodes.ravel()[by_node], entries[:, 0], side) for side in ("left", "right"))
    targets = np.repeat(np.arange(len(entries)), stops - starts)
    which = by_node[starts[targets] + np.arange(len(targets)) - np.searchsorted(targets, targets)] // nodes.shape[1]
    meets = (nodes[which] == entries[targets, -1:]).any(axis=1)
    targets, which = targets[meets], which[meets]
    # Interleave the entries, so that consecutive additions do not wait for each other.
    order = np.argsort(np.arange(len(targets)) - np.searchsorted(targets, targets), kind="stable")
    return np.flatnonzero(near)[which[order]], targets[order]


def column(values: Floats) -> Floats:
    """The last axis is padded with copies, which are as valid as the real rows."""
    values = values[..., np.minimum(np.arange(padded(values.shape[-1])), values.shape[-1] - 1)]
    return np.ascontiguousarray(values, dtype=np.int32) if values.dtype.kind == "i" else aligned(values)


class Rows:
    """`chosen` has each quantity's entries [entry, index], or its data at the chosen nodes.

    `first` has the position of each quantity's first entry. A cubature, and a `size` with `where`, also have `weights`
    for the cells or facets.
    """

    def __init__(
        self,
        case: Case,
        space: Space,
        entries: Entries,
        chosen: Mapping[Quantity, Ints | NodalData],
        first: Mapping[Quantity, int],
        vertices: Ints | None = None,
        weights: Mapping[str, Floats] | None = None,
        near: Ints | None = None,
    ) -> None:
        """`near` is a mask that spares it a search of all cells. It marks at least those at the chosen entries."""
        self._near = near
        self._case, self._space, self._weights, self._operators = case, space, weights or {}, entries.operators
        self.data: Data = {}
        self.cells = [np.zeros(0, dtype=int)]
        # The vertices and the nodes that rows refer to, until they are numbered.
        self._vertices: dict[Hashable, Ints] = {} if vertices is None else {"given": vertices}
        self._nodes: dict[Hashable, Ints] = {}
        for part in entries.parts:
            targets = self._fill(part, chosen[part.quantity])
            self.data |= {part.rows: padded(len(targets)), (part, "count"): len(targets)}
            self.data[part, "targets"] = column(first[part.quantity] + targets)
        self.nodes = self._numbered(entries.nodes, self._nodes)
        self._add_ends(entries.nodes, self.nodes)
        self.vertices = self._numbered(entries.vertices, self._vertices)
        self.data |= {
            (entries.vertices, name): column(each[self.vertices]) for name, each in case.vertex_values.items()
        }

    def _numbered(self, table: Table, references: Mapping[Hashable, Ints]) -> Ints:
        distinct = np.unique(np.concatenate([np.zeros(0, dtype=int), *references.values()]))
        self.data |= {name: column(np.searchsorted(distinct, each)) for name, each in references.items()}
        self.data[table] = padded(len(distinct))
        return column(distinct)

    def _add_ends(self, table: Table, nodes: Ints) -> None:
        self._vertices |= {(table, "end", index): ends for index, ends in enumerate(self._space.ends(nodes))}

    def _fill(self, part: Part, chosen: Ints | NodalData) -> Ints:
        """Returns the entry that each row adds to."""
        if isinstance(chosen, NodalData):
            targets = np.flatnonzero(chosen.owners == part.index)
            self._add_ends(part.rows, chosen.nodes[targets])
            return targets
        if part.quantity in (cut := cut_outputs(self._case)):
            return self._fill_cut_cells(part, self._case.outputs[cut[str(part.quantity)]].on_facets)
        if part.points is None:
            patch = self._patch(part.rows, chosen[:, 0], on_facets=part.quantity == "surface")
            self.data[part.rows, "inverse size"] = column(1 / patch.reference.size[:, 0])
            return np.arange(len(chosen))
        operator, rows = self._operators[str(part.quantity)], part.rows
        if (term := operator.terms[part.index]).traces:
            return self._fill_pieces(part, term, chosen)
        if operator.enclosure is not None:
            return self._fill_points(part, operator.enclosure, chosen[:, 0])
        entities, weights = self._case.entities(term.site), self._weights.get(str(part.quantity))
        if weights is not None:
            entities = entities[weights[entities] > 0]
        elif self._near is not None and not term.site.on_facets:
            entities = entities[self._near[entities]]
        which, targets = _meetings(self._space.nodes_of(entities, term.site.on_facets), self._space.size, chosen)
        patch = self._patch(rows, entities := entities[which], term.site.on_facets)
        test, trial = ((patch.nodes == chosen[targets, index]).argmax(axis=0) for index in (0, -1))
        weight = patch.weights[:, None] * (np.ones(len(targets)) if weights is None else weights[entities])
        if term.lumped:
            weight *= self._space.lumped_shapes(patch.shapes)[:, test] * (test == trial)
        elif not term.derivatives:
            has_test, has_trial = _UNDIFFERENTIATED[operator.integrand]
            weight *= (patch.shapes[:, test] if has_test else 1.0) * (patch.shapes[:, trial] if has_trial else 1.0)
        self.data[rows, "weight"] = column(weight)
        if term.derivatives:
            self._add_derivatives(part, patch, test, trial)
        for function, local in (("test", test), ("trial", trial)):
            slopes = np.moveaxis(self._space.slopes(patch.points)[:, local], 2, 0)
            self.data |= {(rows, function, corner): column(each) for corner, each in enumerate(slopes)}
        for kind, weights in (("corner", patch.points), ("node", patch.shapes)):
            self.data |= {(part.points, kind, index): each.copy() for index, each in enumerate(weights.T)}
        if part.fields:
            self._nodes |= {(rows, "node", index): nodes for index, nodes in enumerate(patch.nodes)}
        return targets

    def _fill_pieces(self, part: Part, term: Term, chosen: Ints) -> Ints:
        case, space, rows, contact = self._case, self._space, part.rows, term.site.contact
        assert contact is not None
        pieces = case.pairings[contact.contact].first_pieces
        pieces = pieces.only(np.isin(pieces.facets[contact.side], case.entities(term.site)))
        traces, (own, across) = {each for pair in term.traces for each in pair}, pieces.facets[:: 1 - 2 * contact.side]
        has_slopes = any(isinstance(each, int) for each in traces)
        nodes = space.cell_nodes[case.mesh.split(own)[0]] if has_slopes else space.facet_nodes(own)
        which, targets = _meetings(np.hstack([nodes, space.facet_nodes(across)]), space.size, chosen)
        site = SitePieces(case, space, term.site, pieces.only(which))
        self._patch(rows, site.patches[0].entities, on_facets=True)
        self._vertices |= {(rows, "corner across", at): each for at, each in enumerate(site.patches[1].corners[..., 0])}
        self.data[rows, "weight"] = column(site.reference_weights)
        for function, node in (("test", chosen[targets, :1]), ("trial", chosen[targets, -1:])):
            for trace in traces & SIGNS.keys():
                values = site.values(trace, function == "test") * (site.nodes(trace) == node)
                self.data[rows, function, trace] = column(values.sum(axis=2))
            slopes = np.einsum("qpnc,pn->cqp", site.shape_slopes(function == "test"), site.nodes(0) == node)
            self.data |= {(rows, function, "slope", at): column(each) for at, each in enumerate(slopes)}
        shapes = np.concatenate([site.values("own", False), site.values("across", False)], axis=2)
        for kind, weights in (
            ("corner", site.patches[0].points),
            ("corner across", site.patches[1].points),
            ("node", shapes),
        ):
            self.data |= {(part.points, kind, at): column(each) for at, each in enumerate(np.moveaxis(weights, 2, 0))}
        if part.fields:
            self._nodes |= {(rows, "node", at): each for at, each in enumerate(site.nodes("jump").T)}
        return targets

    def _fill_points(self, part: Part, enclosure: int, chosen: Ints) -> Ints:
        targets, facets, places = points_of_term(self._case, self._space, enclosure, part.index, chosen)
        patch = self._patch(part.rows, facets, on_facets=True)
        self.data[part.rows, "weight"] = column(np.ones((1, len(targets))))
        for kind, weights in (("corner", patch.points), ("node", patch.shapes)):
            self.data |= {(part.points, kind, at): column(each[None]) for at, each in enumerate(weights[places].T)}
        if part.fields:
            self._nodes |= {(part.rows, "node", at): each for at, each in enumerate(patch.nodes)}
        return targets

    def _fill_cut_cells(self, part: Part, on_facets: bool) -> Ints:
        weights, rows = self._weights[str(part.quantity)], part.rows
        self._patch(rows, entities := np.flatnonzero(weights), on_facets)
        self.data[rows, "weight"] = column(weights[entities])
        self.data[rows, "magnified"] = column(weights[entities] ** (1 / max(self._case.mesh.dimension - on_facets, 1)))
        self._nodes |= {(rows, "node", at): each for at, each in enumerate(self._space.nodes_of(entities, on_facets).T)}
        return np.zeros(len(entities), dtype=int)

    def _add_derivatives(self, part: Part, patch: Patch, test: Ints, trial: Ints) -> None:
        space, rows = self._space, part.rows
        self.data |= {(rows, "test"): column(patch.shapes[:, test]), (rows, "trial"): column(patch.shapes[:, trial])}
        slopes = np.broadcast_to(space.slopes(patch.points), (*patch.shapes.shape, patch.points.shape[1]))
        for node, corner in np.ndindex(slopes.shape[1:]):
            self.data[part.points, ("node slope", node), corner] = slopes[:, node, corner].copy()
        for name, factors in zip(("first factor", "second factor"), space.linear_factors, strict=True):
            self.data |= {(rows, name, corner): column(each) for corner, each in enumerate(factors[trial].T)}

    def _patch(self, rows: Table, entities: Ints, on_facets: bool) -> Patch:
        patch = Patch(self._space, entities, on_facets)
        self._vertices |= {(rows, "corner", index): each for index, each in enumerate(patch.corners[..., 0])}
        for name, field in self._case.fields.items():
            self.data |= {(rows, "field", name, at): column(each) for at, each in enumerate(patch.field(field)[..., 0])}
        self.cells.append(self._case.mesh.split(entities)[0] if on_facets else entities)
        return patch
