"""An enclosure's share of a step's residual and Jacobian. docs/enclosures.md has the equations.

Emission and absorption are at the quadrature points, and the irradiation is uniform on each patch. All three count
from the surroundings' black-body flux. Each rank has its own facets, and all have every patch.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch
from ale_heat.enclosure.exchange import Exchange
from ale_heat.enclosure.points import counted_in_flows, facet_shapes, facets_by_term, point_weights
from ale_heat.enclosure.radiosity import Radiosity
from ale_heat.enclosure.surfaces import Surfaces
from ale_heat.expressions.formula import Variables
from ale_heat.full.coupled import Coupled
from ale_heat.full.domain import Domain
from ale_heat.full.parts import Pattern
from ale_heat.full.view_factors import ViewFactors

# Derivatives by u are differences over this many kelvin.
_NUDGE = 1e-3


class _Shape(NamedTuple):
    """`weights` are [facet, point], and `areas` their sums over each patch. Both leave out what is covered."""

    weights: Floats
    areas: Floats
    radiosity: Radiosity


class Fluxes(NamedTuple):
    """[facet, point]; but for the irradiation, which has one point."""

    u: Floats
    emissivity: Floats
    irradiation: Floats
    # What enters the body.
    net: Floats


class Enclosure:
    """`scalars` gives the step's named numbers. `state` is the array of the u that coefficients are evaluated at."""

    def __init__(
        self,
        case: Case,
        index: int,
        domain: Domain,
        pattern: Pattern,
        scalars: Callable[[], Mapping[str, float]],
        state: Floats,
    ) -> None:
        self._case, self._index, self._domain, self._pattern = case, index, domain, pattern
        self._scalars, self._state, space = scalars, state, domain.space
        by_term = [domain.subdomain.own_entities(each, on_facets=True) for each in facets_by_term(case, index)]
        self.facets, self._shapes = np.concatenate(by_term), facet_shapes(space)
        self._terms = [Patch(space, each, True) for each in by_term]
        self._nodes = domain.local_nodes()[space.facet_nodes(self.facets)]
        self._boundaries = np.repeat([t.site.boundary for t in case.radiation(index).terms], list(map(len, by_term)))
        self.in_flows = dict(counted_in_flows(case, index, self.facets))
        self._mesh_stamp: object = None
        self._shape: _Shape | None = None
        self._kept: tuple[Exchange, Floats, Radiosity] | None = None
        self._latest: tuple[Mapping[str, float], Floats, Fluxes] | None = None

    @functools.cached_property
    def _view_factors(self) -> ViewFactors:
        return ViewFactors(self._case, self._index, self._domain.comm)

    @property
    def surfaces(self) -> Surfaces:
        return self._view_factors.surfaces

    @functools.cached_property
    def _rows(self) -> Ints:
        """This rank's facets among all."""
        return np.flatnonzero(np.isin(self.surfaces.facets, self.facets))

    @functools.cached_property
    def patches(self) -> Ints:
        return self.surfaces.patches[self._rows]

    def restart(self) -> None:
        self._latest = None
        if self._kept:
            self._kept[2].restart()

    def move(self, moment: Movement, vertices: Floats, stamp: object) -> None:
        """The `stamp` changes whenever the mesh may have moved."""
        self._moment, self._vertices = moment, vertices
        if stamp != self._mesh_stamp:
            self._mesh_stamp, self._shape, self._latest = stamp, None, None

    def _sums(self, values: Floats) -> Floats:
        """Over each patch, of values [facet, point]."""
        count = self.surfaces.count
        return self._domain.total(np.bincount(self.patches, values @ np.ones(values.shape[1]), count))

    def placed(self) -> _Shape:
        """It traces rays if need be."""
        if self._shape is None:
            exchange = self._view_factors.at(self._moment, self._vertices)
            weights = point_weights(self._case, self._domain.space, self.facets, self._vertices)
            areas = self._sums(weights)
            # The areas of a part that moves as a whole change only by rounding.
            if not (self._kept and self._kept[0] is exchange and np.allclose(self._kept[1], areas, 1e-13, 0)):
                self._kept = exchange, areas, Radiosity(exchange.view_factors(areas))
            exposed = exchange.exposed
            self._shape = _Shape(weights * exposed[self.patches, None], areas * exposed, self._kept[2])
        return self._shape

    def _means(self, values: Floats) -> Floats:
        weights, areas, _ = self.placed()
        return self._sums(weights * values) / np.where(areas > 0, areas, np.inf)

    def _coefficients(self, u: Floats) -> tuple[Floats, Floats]:
        """The emissivity and the emission at these temperatures [facet, point]."""
        found, first, scalars = np.empty((2, *u.shape)), 0, self._scalars()
        terms = (self._case.emissivity(self._index).terms, self._case.radiation(self._index).terms)
        for patch, emissivity, radiation in zip(self._terms, *terms, strict=True):
            own = slice(first, first := first + len(patch.entities))
            if len(patch.entities):
                variables = Variables({**scalars, "u": u[own]}, functools.partial(self._at_points, patch))
                found[0, own], found[1, own] = (
                    emissivity.coefficients[0](variables),
                    -radiation.coefficients[0](variables),
                )
        return found[0], found[1]

    def _at_points(self, patch: Patch, name: str) -> Floats:
        return patch.place(self._moment).variables(self._moment)[name][..., 0].T

    def fluxes(self, state: Floats) -> Fluxes:
        scalars, latest = self._scalars(), self._latest
        is_known = latest is not None and latest[0] == scalars and np.array_equal(latest[1], state)
        if latest is None or self._domain.total(int(not is_known)):
            radiosity, u = self.placed().radiosity, state[self._nodes] @ self._shapes.T
            with np.errstate(all="ignore"):
                emissivity, emission = self._coefficients(u)
                irradiation = radiosity.irradiation(self._means(emission), self._means(emissivity))[self.patches, None]
                found = Fluxes(u, emissivity, irradiation, emissivity * irradiation - emission)
            self._latest = latest = scalars, state.copy(), found
        return latest[2]

    def radiosities(self) -> Floats:
        """At the points, for the frozen u."""
        fluxes = self.fluxes(self._state)
        return (fluxes.irradiation - fluxes.net).ravel()

    def load(self, state: Floats, among: Ints | None = None) -> Floats:
        """The heat that enters at each node. With a mask, only that through some facets."""
        net = self.fluxes(state).net
        return self._at_nodes(net if among is None else net * among[:, None])

    def _at_nodes(self, fluxes: Floats) -> Floats:
        heats = (fluxes * self.placed().weights) @ self._shapes
        return np.bincount(self._nodes.ravel(), heats.ravel(), self._pattern.size).astype(float)

    def missed_load(self, state: Floats) -> Floats:
        """About what the load would gain if the irradiation could vary within each patch."""
        _, emissivity, irradiation, _ = self.fluxes(state)
        departures = self.surfaces.departures(self._vertices, self._means(irradiation))
        return self._at_nodes(emissivity * (departures[self._rows] @ self._domain.space.facet_rule.points.T))

    def heat(self, state: Floats, boundary: int) -> float:
        """What enters through this rank's facets of a boundary."""
        return float((self.fluxes(state).net * self.placed().weights)[self._boundaries == boundary].sum())

    @functools.cached_property
    def _places(self) -> Ints:
        """In the pattern, of each facet's pairs of nodes."""
        pattern, nodes = self._pattern, self._nodes.astype(np.int64)
        keys = np.where(pattern.local, pattern.rows.astype(np.int64) * pattern.size + pattern.columns, -1)
        order = np.argsort(keys, kind="stable")
        return order[np.searchsorted(keys[order], nodes[:, :, None] * pattern.size + nodes[:, None]).ravel()]

    def jacobian(self) -> Coupled:
        """Of minus the load, at the frozen u. What a point loses is sparse, and what others get of it is dense."""
        (u, emissivity, irradiation, _), (weights, areas, radiosity) = self.fluxes(self._state), self.placed()
        with np.errstate(all="ignore"):
            low, high = (b - a * irradiation for a, b in (self._coefficients(u + each) for each in (-_NUDGE, _NUDGE)))
            slopes = weights * np.nan_to_num((high - low) / (2 * _NUDGE), posinf=0.0, neginf=0.0)
        products = (self._shapes[:, :, None] * self._shapes[:, None]).reshape(len(self._shapes), -1)
        entries = np.bincount(self._places, (slopes @ products).ravel(), len(self._pattern.rows))
        emitting = self._by_patch(slopes / np.where(areas > 0, areas, np.inf)[self.patches, None])
        absorbing, response, total = self._by_patch(-weights * emissivity).T, radiosity.response, self._domain.total

        def product(vectors: Floats) -> Floats:
            return absorbing @ (response @ total(emitting @ vectors))

        shape = (self._pattern.size,) * 2
        return Coupled(entries, csr_array(shape), LinearOperator(shape, product, matmat=product, dtype=float))

    @functools.cached_property
    def _structure(self) -> tuple[Ints, Ints, Ints]:
        """Of a matrix [patch, node]: the entry of each facet's nodes, each entry's column, and where rows start."""
        size = self._pattern.size
        keys, entries = np.unique(self.patches[:, None] * size + self._nodes, return_inverse=True)
        return entries.ravel(), keys % size, np.searchsorted(keys, size * np.arange(self.surfaces.count + 1))

    def _by_patch(self, weights: Floats) -> Any:
        """[patch, node]: the sums of the shape functions with these weights."""
        entries, columns, starts = self._structure
        sums = np.bincount(entries, (weights @ self._shapes).ravel()).astype(float)
        return csr_array((sums, columns, starts), (self.surfaces.count, self._pattern.size))
