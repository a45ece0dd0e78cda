"""Where two regions meet: the facets between them, and the terms of the heat flow from one into the other."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.base.errors import InputError
from ale_heat.case.entities import region_mask
from ale_heat.case.operators import ForInterface, InEquation, OnEnthalpy, Operator
from ale_heat.case.parts import Site
from ale_heat.mesh.mesh import Mesh, all_facets, label_rows


class Interface:
    """Between two regions; None is the domain. If one holds the other, it stands for what the other leaves of it.

    Each attribute has one item for each side: `parts` has the region and the one that it is without, `cells` is a mask,
    and `facets` has those that the side shares with the other.
    """

    def __init__(self, mesh: Mesh, names: Sequence[str | None]) -> None:
        self.mesh, (first, second) = mesh, (region_mask(mesh, name) for name in names)
        shown = " and ".join(repr(name or "domain") for name in names)
        holds = [bool((own >= other).all()) for own, other in ((first, second), (second, first))]
        if all(holds) or ((first & second).any() and not any(holds)):
            raise InputError(f"the regions {shown} have cells in common, so no facets divide them.")
        self.parts = [(names[side], names[1 - side] if holds[side] else None) for side in (0, 1)]
        self.cells = [region_mask(mesh, *part) for part in self.parts]
        self.facets = [self._facing(side, self.cells[1 - side]) for side in (0, 1)]
        if not len(self.facets[0]):
            raise InputError(
                f"the regions {shown} share no facet. Parts that were meshed apart are joined by mesh.merge, or by a "
                "[contact]."
            )

    def _facing(self, side: int, others: Ints) -> Ints:
        """A side's facets with one of these cells across them."""
        across = self.mesh.neighbours
        return np.flatnonzero(self.cells[side][:, None] & (across >= 0) & others[across])

    def outlets(self, side: int, prescribed: Ints) -> Ints:
        """A side's other facets whose heat flow no term gives: those towards a third region, and the Dirichlet ones."""
        held = both_sides(self.mesh, prescribed)
        own = held[self.cells[side][self.mesh.split(held)[0]]]
        return np.union1d(self._facing(side, ~(self.cells[0] | self.cells[1])), own)

    def measured_sides(self, prescribed: Ints) -> list[int]:
        """The sides whose residuals give the flow. The first is the more enclosed; the other is needed at junctions."""
        outlets = [self.outlets(side, prescribed) for side in (0, 1)]
        first = min((0, 1), key=lambda at: (len(outlets[at]), self.cells[at].sum(), self.cells[at].argmax()))
        touching = np.intersect1d(self.mesh.facet_vertices(self.facets[0]), self.mesh.facet_vertices(outlets[first]))
        return [first, 1 - first] if len(touching) else [first]


def both_sides(mesh: Mesh, facets: Ints) -> Ints:
    """With each interior facet, the same one as a side of the other cell."""
    if np.isin(facets, mesh.exterior).all():
        return facets
    labels = label_rows(all_facets(mesh.cells))
    return np.flatnonzero(np.isin(labels, labels[facets]))


def interface_operators(
    output: str,
    interface: Interface,
    operators: Mapping[str, Operator],
    is_occupied: Callable[[Site], bool],
    prescribed: Ints,
) -> Iterator[Operator]:
    """The equation's operators, each with only the cells and facets of one side."""
    for side in interface.measured_sides(prescribed):
        region, without = interface.parts[side]
        for operator in (each for each in operators.values() if isinstance(each.purpose, InEquation | OnEnthalpy)):
            terms = [replace(term, site=replace(term.site, region=region, without=without)) for term in operator.terms]
            if kept := [each for each in terms if is_occupied(each.site)]:
                yield Operator(operator.kind, ForInterface(output, side, operator.enthalpy), tuple(kept))
