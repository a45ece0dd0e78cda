"""Mapping a field's data onto the mesh, so that its integrals are kept even where the data is finer than the cells."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, tell, warn
from ale_heat.case.case import Case
from ale_heat.case.entities import vertices_of
from ale_heat.case.parts import Field, Place, Site
from ale_heat.case.sizes import simplex_sizes
from ale_heat.expressions.formula import FIELD, Formula
from ale_heat.mesh.field_data import FieldData
from ale_heat.mesh.locate import barycentric
from ale_heat.mesh.mesh import EDGES, Mesh
from ale_heat.mesh.refine import CHILDREN

# Cells are divided until there are _SAMPLES_OF_EACH samples for each value of the data, and at least _FEWEST_SAMPLES;
# but not beyond _MOST_SAMPLES.
_SAMPLES_OF_EACH, _FEWEST_SAMPLES, _MOST_SAMPLES = 16, 20_000, 2_000_000
# As shares of the body's size: a point is outside the data beyond _ROUNDING, and no spacing excuses more than _FAR.
_ROUNDING, _FAR = 1e-6, 0.1
# A warning comes if this share of the places that use a field is further from its data than the data's own spacing.
_NOTABLE = 0.01


def with_fields(case: Case, data: Mapping[str, FieldData]) -> Case:
    mapped = {name: _mapped(case, name, each) for name, each in data.items()}
    return replace(case, fields=mapped | case.fields) if data else case


def _uses(case: Case) -> Iterator[tuple[Formula, Site]]:
    """Each formula that may have a field in it, with the cells or facets where it counts."""
    everywhere = Site(0, place=Place(None, False))
    yield from ((item.formula, item.site) for item in case.coefficients)
    yield from ((each.formula, Site(material)) for each in case.initials for material in each.materials)
    yield from ((each.value, everywhere) for each in case.motion if each)
    for boundary in case.boundaries:
        own = Site(0, place=Place(None if boundary.name == "all" else boundary.name, True))
        yield from (
            (each, own)
            for each in (boundary.value, *(axis and axis.value for axis in boundary.displacement or ()))
            if each
        )
    for output in case.outputs.values():
        own = Site(0, place=Place(output.place, output.on_facets))
        yield from ((each, own) for each in (output.of, output.where) if each)


def _mapped(case: Case, name: str, data: FieldData) -> Field:
    mesh, sites = case.mesh, {site for formula, site in _uses(case) if FIELD + name in formula.names}
    cells, facets = (
        np.unique(
            np.concatenate([np.zeros(0, dtype=int), *(case.entities(s) for s in sites if s.on_facets == on_facets)])
        )
        for on_facets in (False, True)
    )
    at_vertices = data(mesh.points).values
    on_cells, on_facets, outside = at_vertices[mesh.cells], at_vertices.copy(), 0.0
    if len(cells):
        samples = _Samples(mesh, data, cells, on_facets=False)
        on_cells[cells], outside = samples.fitted(at_vertices), samples.report(name)
        if data.is_piecewise_constant:  # a vertex lies in several of its cells
            counts = np.bincount(samples.corners.ravel(), minlength=len(at_vertices))
            sums = np.bincount(samples.corners.ravel(), on_cells[cells].ravel(), len(at_vertices))
            at_vertices = np.where(counts > 0, sums / np.maximum(counts, 1), at_vertices)
    if len(facets):
        samples = _Samples(mesh, data, facets, on_facets=True)
        on_facets, outside = samples.corrected(on_facets), max(outside, samples.report(name))
    return Field(at_vertices, on_cells, on_facets, outside)


class _Samples:
    """The data at the same barycentric `points` of some cells or facets. Arrays are [cell or facet, point]."""

    def __init__(self, mesh: Mesh, data: FieldData, entities: Ints, on_facets: bool) -> None:
        self._data, self._on_facets, self.corners = data, on_facets, vertices_of(mesh, entities, on_facets)
        wanted = min(max(_SAMPLES_OF_EACH * len(data.values), _FEWEST_SAMPLES), _MOST_SAMPLES)
        self.points = _even_points(self.corners.shape[1], wanted / len(entities))
        sampled = data((self.points @ mesh.points[self.corners]).reshape(-1, mesh.dimension))
        self.values, self._distances, self._reaches = (each.reshape(len(entities), -1) for each in sampled)
        self.sizes = simplex_sizes(mesh.axes[:, self.corners.T], None)
        self._extent = float(np.ptp(mesh.points, axis=0).max())

    def fitted(self, at_vertices: Floats) -> Floats:
        """The L² projection on each cell [cell, corner], with its slope limited so that it has no new extreme."""
        fit, means = self.values @ np.linalg.pinv(self.points).T, self.values.mean(axis=1, keepdims=True)
        known = self.values if self._data.is_piecewise_constant else np.hstack([self.values, at_vertices[self.corners]])
        room = np.where(fit > means, known.max(axis=1, keepdims=True), known.min(axis=1, keepdims=True)) - means
        shares = np.divide(room, fit - means, out=np.ones_like(fit), where=np.abs(fit - means) > np.abs(room))
        return means + shares.min(axis=1, keepdims=True).clip(0.0) * (fit - means)

    def corrected(self, at_vertices: Floats) -> Floats:
        """Vertex values whose integral is the data's: each takes its share of what interpolation misses beside it."""
        count, bounds = len(at_vertices), (self._data.values.min(), self._data.values.max())
        misses = (self.values - at_vertices[self.corners] @ self.points.T) @ self.points / len(self.points)
        weights = np.bincount(self.corners.ravel(), np.repeat(self.sizes, misses.shape[1]), count) / misses.shape[1]
        missed = np.bincount(self.corners.ravel(), (self.sizes[:, None] * misses).ravel(), count)
        values = (at_vertices + missed / np.where(weights > 0, weights, 1.0)).clip(*bounds)
        # Clipping has changed the integral. Scaling the distance from the bound behind it restores that.
        wanted = self.sizes @ self.values.mean(axis=1)
        bound = bounds[0] if weights @ values > wanted else bounds[1]
        spread = weights @ (values - bound)
        return bound + (values - bound) * ((wanted - bound * weights.sum()) / spread if spread else 1.0)

    def report(self, name: str) -> float:
        """Say how much lies outside the data, and return that share."""

        def share(beyond: Floats | float) -> float:
            return float(self.sizes @ (self._distances > beyond).mean(axis=1) / (self.sizes.sum() or 1.0))

        # Two meshes of one curved wall never coincide, so facets are judged leniently.
        far = share(self._reaches.clip(_ROUNDING * self._extent, _FAR * self._extent))
        outside = far if self._on_facets else share(_ROUNDING * self._extent)
        place = "the boundary" if self._on_facets else "the body"
        advice = "Check its coordinates, and its `scale`"
        if far > 1 - 1e-9:
            raise InputError(f"fields.{name}: all of {place} that uses it lies outside its data. {advice}.")
        message = f"fields.{name}: {100 * outside:.3g}% of {place} that uses it lies outside its data"
        message += ", and takes the nearest value." if outside else "."
        warn(f"{message} {advice}.") if far > _NOTABLE else tell(message)
        return outside


def _even_points(corners: int, wanted: float) -> Floats:
    """About `wanted` barycentric points of equal weight: a rule of degree two on each part of a divided simplex."""
    if corners == 1:
        return np.ones((1, 1))
    parts, children = np.eye(corners)[None], np.array(CHILDREN[corners - 1])
    while len(parts) * corners * math.sqrt(len(children)) < wanted:
        nodes = np.concatenate([parts, parts[:, EDGES[corners - 1]].mean(axis=2)], axis=1)
        parts = nodes[:, children].reshape(-1, corners, corners)
    pull = 1 / math.sqrt(corners + 1)
    return (pull * parts + (1 - pull) * parts.mean(axis=1, keepdims=True)).reshape(-1, corners)


def refined_fields(case: Case, fine: Mesh) -> dict[str, Field]:
    """The same fields on a uniformly refined mesh."""
    if not case.fields:
        return {}
    parents = np.arange(len(fine.cells)) // 2**fine.dimension
    corners = case.mesh.cells[parents]
    weights = barycentric(case.mesh.points[corners][:, None], fine.points[fine.cells])

    def at_vertices(values: Floats) -> Floats:
        refined = np.zeros(len(fine.points))
        refined[fine.cells] = np.einsum("cvk,ck->cv", weights, values[corners])
        return refined

    return {
        name: Field(
            at_vertices(each.at_vertices),
            np.einsum("cvk,ck->cv", weights, each.on_cells[parents]),
            at_vertices(each.on_facets),
            each.outside,
        )
        for name, each in case.fields.items()
    }
