"""The integrals of a sliding contact at each position of its table. They do not depend on the basis."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.parts import Site
from ale_heat.case.sliding import Component, Patched, sliding_plan
from ale_heat.discrete.contact_points import ContactPoints
from ale_heat.training.reduction.grouping import groups
from ale_heat.training.reduction.sliding_grid import SlidingContact

# The patches of a face, by the mesh's dimension.
_PATCHES = (4, 24, 48)


class Snapshot(NamedTuple):
    """At one position. For each component, `integrals` is a sparse [patch, entry]. A matrix's entry is its row times
    the number of nodes, plus its column.

    For each patched site that has pieces here, `means` are [patch, variable], and `readings` has a sparse [patch, node]
    for each temperature.
    """

    integrals: dict[int, Any]
    means: dict[int, Floats]
    readings: dict[int, list[Any]]


class Snapshots:
    def __init__(self, case: Case, contact: SlidingContact) -> None:
        self._case, self._contact, self._size = case, contact, len(contact.nodes)
        used = {each.patched for each in contact.components.values()}
        self.patched = {at: each for at, each in enumerate(sliding_plan(case).patched) if at in used}
        # The smaller face has the patches, since more of it is covered at any time.
        faces = contact.pairing.facing.faces
        placed = [each.placed(contact.pairing.first_points) for each in faces]
        self._side = int(placed[1].sizes.sum() < placed[0].sizes.sum())
        self._patch_of, own = np.zeros(case.mesh.cells.size, dtype=int), placed[self._side]
        self._face, self._centres, self._sizes = faces[self._side].facets, own.corners.mean(axis=1), own.sizes
        self.patches = 1

    def choose_patches(self, positions: Sequence[Sequence[float]]) -> None:
        """Among the facets that are covered at any of these positions."""
        if not self.patched:
            return
        facing, reach = self._contact.pairing.facing, self._contact.contact.reach
        covered = [facing.pieces(self._contact.points(each), reach).facets[self._side] for each in positions]
        weights = self._sizes * np.where(np.isin(self._face, np.concatenate(covered)), 1.0, 1e-9)
        self._patch_of[self._face] = groups(self._centres, weights, _PATCHES[self._case.mesh.dimension - 1])[0]
        self.patches = int(self._patch_of.max()) + 1

    def _owners(self, points: ContactPoints) -> Ints:
        """Each point's patch."""
        own = self._patch_of[points.site.pieces.facets[self._side]]
        return np.tile(own, len(points.weights) // len(own))

    def __call__(self, position: Sequence[float]) -> Snapshot:
        sites, found = self._contact.at(position), Snapshot({}, {}, {})
        with np.errstate(all="ignore"):
            found.integrals.update((at, self._integrals(each, sites)) for at, each in self._contact.components.items())
            for at, each in (pair for pair in self.patched.items() if pair[1].site in sites):
                found.means[at], found.readings[at] = self._means(each, sites[each.site])
        return found

    def _integrals(self, component: Component, sites: Mapping[Site, ContactPoints]) -> Any:
        size, is_load = self._size, self._case.operators[component.operator].is_load
        count, parts = 1 if component.patched is None else self.patches, [np.zeros((3, 0))]
        for term in (term for term in component.terms if term.site in sites):
            points, ((test, trial),) = sites[term.site], term.traces
            weights = points.weights * term.coefficients[0](points.variables(self._case.constants))
            tests = points.trace(test, is_test=True)
            # Each patch gets its own copy of the test functions.
            owners = np.repeat(self._owners(points), np.diff(tests.indptr)) if count > 1 else 0
            tests = csr_array((tests.data, tests.indices + size * owners, tests.indptr), (len(weights), count * size))
            trials = csr_array(weights[:, None]) if is_load else points.trace(trial).multiply(weights[:, None])
            product = (tests.T.tocsr() @ trials).tocoo()
            patches, rows = np.divmod(product.row.astype(np.int64), size)
            entries = rows if is_load else rows * size + product.col
            parts.append(np.array([np.nan_to_num(product.data, posinf=0.0), patches, entries]))
        values, *places = np.hstack(parts)
        return csr_array(
            (values, tuple(each.astype(np.int64) for each in places)), (count, size if is_load else size**2)
        )

    def _means(self, patched: Patched, points: ContactPoints) -> tuple[Floats, Any]:
        """A patch with no pieces has the means of the whole contact."""
        owners, weights = self._owners(points), points.weights
        sums = csr_array((weights, (owners, np.arange(len(weights)))), (self.patches, len(weights)))
        areas = np.bincount(owners, weights, self.patches)
        mixing = csr_array(np.where(areas[:, None] > 0, np.diag(1 / np.maximum(areas, 1e-300)), 1 / areas.sum()))
        variables = points.variables(self._case.constants)
        means = np.reshape([mixing @ (sums @ variables[name]) for name in patched.variables], (-1, self.patches)).T
        return means, [
            mixing @ (sums @ points.trace("own" if name == "u" else "across")) for name in patched.temperatures
        ]
