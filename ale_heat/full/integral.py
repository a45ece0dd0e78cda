"""The integral of a field over a place, with no assembly."""

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.parts import Output
from ale_heat.discrete.patch import Patch
from ale_heat.discrete.simplex import inner
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.enclosure.points import facet_shapes
from ale_heat.full.assembly import Frame
from ale_heat.jit.compiled import compiled
from ale_heat.jit.trace import Value, span


@compiled
def _add_integrals(
    result: Value, field: Value, nodes: Value, sizes: Value, stretch: Value, count: Value, shares: tuple[float, ...]
) -> None:
    for entity in span(count):
        size = sizes[entity] * stretch[entity]
        result[0] += size * inner(shares, [field[nodes[entity * len(shares) + at]] for at in range(len(shares))])
        result[1] += size


class Integral:
    """Over this rank's cells or facets of an output's place. Those are its `entities`, with these reference `sizes`."""

    def __init__(self, case: Case, subdomain: Subdomain, output: Output) -> None:
        space, on_facets = subdomain.space, output.on_facets
        entities = subdomain.own_entities(case.place(output), on_facets).astype(np.int32)
        self._space, self._facets = space, Patch(space, entities, True) if on_facets else None
        # A large mesh is spared copies of its arrays.
        is_all = not on_facets and np.array_equal(entities, subdomain.cells)
        if self._facets:
            self.sizes, shares = self._facets.reference.size[:, 0], self._facets.weights @ facet_shapes(space)
        else:
            self.sizes = subdomain.of_cells(space.volumes) if is_all else space.volumes[entities]
            shares, self._places = (
                space.unit_mass.sum(axis=1),
                slice(None) if is_all else subdomain.cell_places(entities),
            )
        nodes = subdomain.of_cells(space.cell_nodes) if is_all else space.nodes_of(entities, on_facets)
        self.entities, self._shares = subdomain.cells if is_all else entities, tuple(shares.tolist())
        self._nodes, self.sizes = np.ascontiguousarray(nodes, np.int32), np.ascontiguousarray(self.sizes)
        # The facets' latest stretch, with the parameters that it is for.
        self._placed: tuple[object, Floats] = None, self.sizes

    def stretch(self, frame: Frame) -> Floats:
        if self._facets is None:
            return frame.stretch[self._places]
        if frame.moment.case.moving_axes or self._placed[0] != frame.moment.values:
            self._placed = dict(frame.moment.values), self._facets.place(frame.moment).size[:, 0] / self.sizes
        return self._placed[1]

    def __call__(self, frame: Frame, field: Floats) -> Floats:
        """This rank's share of ∫u and ∫1."""
        arrays = (result := np.zeros(2)), np.ascontiguousarray(field), self._nodes, self.sizes, self.stretch(frame)
        _add_integrals(*arrays, len(self.sizes), shares=self._shares)
        return result

    def weights(self, stretch: Floats) -> Floats:
        """This rank's share of each node's weight in ∫u, for this stretch of its entities."""
        sums = [np.bincount(each, stretch * self.sizes, self._space.size) for each in self._nodes.T]
        return np.dot(self._shares, sums)
