"""The quadrature points of a contact's pieces, and the integrals of a term over them."""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.entities import region_mask
from ale_heat.case.parts import Site, Term, Trace
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Geometry, Patch, interpolate
from ale_heat.discrete.space import Rule, Space
from ale_heat.expressions.formula import GAP, U_ACROSS, Formula, Variables
from ale_heat.mesh.facing import Pieces

# For each trace that is a value: its signs on the own side, and across.
SIGNS: dict[Trace, tuple[float, float]] = {"own": (1.0, 0.0), "across": (0.0, 1.0), "jump": (1.0, -1.0)}
# A coefficient's derivative by u is the difference over this share of u.
_NUDGE = 1e-6
# Exact for a product of two linear functions. Sliding triangles have many pieces, and new ones at every step.
_THREE_POINTS = Rule((1 + 3 * np.eye(3)) / 6, np.full(3, 1 / 3))
# An extension crosses a contact this many times as easily as a cell, so that it hardly jumps there.
_STIFFNESS = 1e3


def is_measured_across(site: Site) -> bool:
    """A boundary's condition is per area of its own face, and all else per area of the first."""
    return site.boundary is None and site.contact is not None and site.contact.side == 1


class PiecePatch(Patch):
    """One side's facet of each piece. Its `points` and `shapes` are [point, piece, ...]."""

    def __init__(self, space: Space, pieces: Pieces, side: int, own_rule: Rule) -> None:
        super().__init__(space, pieces.facets[side], True, own_rule)
        corners, rule = pieces.corners[side], own_rule.points
        self.points = np.zeros((len(rule), len(pieces), corners.shape[2] + 1))
        in_facets = rule @ corners.transpose(1, 0, 2).reshape(rule.shape[1], -1)
        self.points[..., 1:] = in_facets.reshape(len(rule), *corners.shape[::2])
        self.shapes, self.shares = space.shapes(self.points), pieces.shares[side]
        self.face_nodes = self.nodes[space.facet_shapes].T
        self.face_shapes = self.shapes.take(space.facet_shapes, axis=2)
        self._latest: tuple[Movement, Geometry] | None = None

    def place(self, movement: Movement) -> Geometry:
        """The sites that share this patch ask for it in turn."""
        if self._latest is None or self._latest[0] is not movement:
            self._latest = movement, super().place(movement)
        return self._latest[1]


_patches: weakref.WeakKeyDictionary[Pieces, tuple[Space, list[PiecePatch]]] = weakref.WeakKeyDictionary()


def _patches_of(space: Space, pieces: Pieces, slides: bool) -> list[PiecePatch]:
    rule = _THREE_POINTS if slides and (space.mesh.dimension, space.degree) == (3, 1) else space.facet_rule
    if pieces not in _patches or _patches[pieces][0] is not space:
        _patches[pieces] = space, [PiecePatch(space, pieces, side, rule) for side in (0, 1)]
    return _patches[pieces][1]


class SitePieces:
    """The pieces of one site. `patches` has the own side's, and then that across."""

    def __init__(self, case: Case, space: Space, site: Site, pieces: Pieces, facets: Ints | None = None) -> None:
        """`facets` are the site's. Without them, all the pieces are taken to be in it."""
        assert site.contact is not None
        self.side, self.size = site.contact.side, space.size
        self.pieces = pieces if facets is None else pieces.only(np.isin(pieces.facets[self.side], facets, kind="table"))
        self.patches = _patches_of(space, self.pieces, case.contacts[site.contact.contact].slides)[:: 1 - 2 * self.side]
        self.measured = int(is_measured_across(site))
        inside = region_mask(case.mesh, site.region, site.without) if site.region or site.without else None
        # [own or across, piece]: whether the test functions count.
        self.tested = [1.0 if inside is None else inside[case.mesh.split(each.entities)[0]] for each in self.patches]

    @property
    def reference_weights(self) -> Floats:
        """[point, piece], per size of the measured facet."""
        return np.outer(self.patches[0].weights, self.patches[self.measured].shares)

    def shape_slopes(self, is_test: bool) -> Floats:
        """The own side's shape functions' derivatives by the barycentric coordinates [point, piece, node, corner]."""
        own = self.patches[0]
        slopes = own.space.slopes(own.points.reshape(-1, corners := own.points.shape[-1]))
        slopes = slopes.reshape(*own.shapes.shape, corners) if own.space.degree == 2 else slopes[None]
        tested = np.reshape(self.tested[0] if is_test else 1.0, (-1, 1, 1))
        return np.broadcast_to(slopes * tested, (*own.shapes.shape, corners))

    def nodes(self, trace: Trace) -> Ints:
        """[piece, node]: those whose shape functions have this trace."""
        if trace not in SIGNS:
            return self.patches[0].nodes.T
        return np.hstack([each.face_nodes for each, sign in zip(self.patches, SIGNS[trace], strict=True) if sign])

    def values(self, trace: Trace, is_test: bool) -> Floats:
        """[point, piece, node] of a trace that is a value."""
        if trace != "jump" and not (is_test and isinstance(self.tested[0], np.ndarray)):
            return self.patches[trace == "across"].face_shapes
        sides = zip(self.patches, SIGNS[trace], self.tested if is_test else (1.0, 1.0), strict=True)
        return np.concatenate(
            [each.face_shapes * np.reshape(sign * own, (-1, 1)) for each, sign, own in sides if sign],
            axis=2,
        )


class ContactPoints:
    """A site's points at one time. Results may be in other `numbers` of the nodes, of which there are `size`."""

    def __init__(self, site: SitePieces, moment: Movement, numbers: Ints | None = None, size: int = 0) -> None:
        self.site, self._numbers, self.size = site, numbers, size or site.size
        self._geometries = [each.place(moment) for each in site.patches]
        self._of_geometry = self._geometries[0].variables(moment)
        self.weights = (site.reference_weights * self._geometries[site.measured].size[:, 0]).ravel()
        self._traces: dict[tuple[Trace, bool], Any] = {}
        self._tests: dict[tuple[Trace, ...], Any] = {}

    def trace(self, trace: Trace, is_test: bool = False) -> Any:
        """The sparse matrix from nodal values to a trace at the points."""
        from scipy.sparse import csr_array  # not needed to predict, and slow to import

        site, is_test = self.site, is_test and isinstance(self.site.tested[0], np.ndarray)
        if (trace, is_test) not in self._traces:
            if isinstance(trace, int):
                values = np.einsum(
                    "qpnc,cp->qpn", site.shape_slopes(is_test), self._geometries[0].slopes[trace][..., 0]
                )
            else:
                values = site.values(trace, is_test)
            nodes = site.nodes(trace) if self._numbers is None else self._numbers[site.nodes(trace)]
            columns = np.broadcast_to(nodes.astype(np.int32), values.shape).ravel()
            starts = np.arange(len(self.weights) + 1, dtype=np.int32) * values.shape[2]
            self._traces[trace, is_test] = csr_array((values.ravel(), columns, starts), (len(self.weights), self.size))
        return self._traces[trace, is_test]

    @cached_property
    def _gap(self) -> Floats:
        own, across = (
            np.array([interpolate(each.patch.points, each.along(axis)) for axis in range(len(each.axes))])
            for each in self._geometries
        )
        return np.maximum(((across - own) * self._geometries[0].normal[:, None]).sum(axis=0), 0.0)

    def variables(self, scalars: Mapping[str, Any], state: Floats | None = None) -> Variables:
        """Each is a number, or an array [point of a piece]."""
        shape = (len(self.site.patches[0].weights), len(self.site.pieces), 1)

        def compute(name: str) -> Floats:
            if name in ("u", U_ACROSS):
                return self.trace("own" if name == "u" else "across") @ state
            return np.broadcast_to(self._gap if name == GAP else self._of_geometry[name], shape).ravel()

        return Variables(scalars, compute)

    def _weighted(self, term: Term, variables: Mapping[str, Any]) -> Iterator[tuple[Trace, Trace, Floats]]:
        for (test, trial), formula in zip(term.traces, term.coefficients, strict=True):
            yield test, trial, self.weights * formula(variables)

    def load(self, term: Term, variables: Mapping[str, Any], state: Floats | None = None) -> Floats:
        """With a `state`, it is the term's matrix times that."""
        total, by_test = np.zeros(self.size), dict[Trace, Any]()
        trials = {trial for _, trial in term.traces if state is not None}
        read = {trial: self.trace(trial) @ state for trial in trials}
        for test, trial, weights in self._weighted(term, variables):
            by_test[test] = by_test.get(test, 0.0) + weights * read.get(trial, 1.0)
        for test, weights in by_test.items():
            values, nodes = _rows(self.trace(test, True), weights)
            total += np.bincount(nodes.ravel(), values.ravel(), self.size)
        return total

    def matrix(self, term: Term, variables: Mapping[str, Any]) -> Any:
        return self.products(self._weighted(term, variables))

    def derivative(self, term: Term, variables: Variables, state: Floats | None) -> Any:
        """Of `load`, by u."""
        weighted = [] if state is None else list(self._weighted(term, variables))
        sides: dict[str, Trace] = {"u": "own", U_ACROSS: "across"}
        for (test, trial), formula in zip(term.traces, term.coefficients, strict=True):
            factor = self.weights * (1.0 if state is None else self.trace(trial) @ state)
            weighted += [(test, sides[n], factor * _slope(formula, variables, n)) for n in sides if n in formula.names]
        return self.products(weighted)

    def products(self, weighted: Iterable[tuple[Trace, Trace, Floats]]) -> Any:
        """The sum of the matrices of these pairs of traces, with their weights at the points.

        It is one product of two stacks of traces, since each sparse operation has a large overhead.
        """
        by_test: dict[Trace, dict[Trace, Any]] = {}
        for test, trial, weights in weighted:
            own = by_test.setdefault(test, {})
            own[trial] = own.get(trial, 0.0) + weights
        if (tests := tuple(by_test)) not in self._tests:
            self._tests[tests] = self._stacked([[_rows(self.trace(each, True))] for each in tests]).T.tocsr()
        trials = [[_rows(self.trace(trial), weights) for trial, weights in own.items()] for own in by_test.values()]
        return self._tests[tests] @ self._stacked(trials)

    def _stacked(self, blocks: list[list[tuple[Floats, Ints]]]) -> Any:
        """A sparse matrix with a row for each block and point, which is the sum of that block's `_rows`."""
        from scipy.sparse import csr_array

        if not blocks:
            return csr_array((0, self.size))
        values, nodes = ([np.hstack([each[at] for each in block]) for block in blocks] for at in (0, 1))
        lengths = np.repeat([each.shape[1] for each in nodes], len(self.weights))
        starts = np.concatenate([[0], lengths.cumsum()]).astype(np.int32)
        flat = (np.concatenate(each, axis=None) for each in (values, nodes))
        return csr_array((*flat, starts), (len(lengths), self.size))


def _rows(trace: Any, weights: Floats | None = None) -> tuple[Floats, Ints]:
    """Its values times the weights, and their nodes. Each is [point, node]."""
    shape = trace.shape[0], len(trace.data) // max(trace.shape[0], 1)
    values = trace.data.reshape(shape)
    return values if weights is None else values * weights[:, None], trace.indices.reshape(shape)


def _slope(formula: Formula, variables: Variables, name: str) -> Floats:
    """It is zero where there is none."""
    step = _NUDGE * np.maximum(np.abs(variables[name]), _NUDGE)
    high, low = (formula(Variables({name: variables[name] + each}, variables.__getitem__)) for each in (step, -step))
    return np.nan_to_num((high - low) / (2 * step), posinf=0.0, neginf=0.0)


def first_site_pieces(case: Case, space: Space, site: Site) -> SitePieces:
    """Those that a contact that does not slide always has."""
    assert site.contact is not None
    return SitePieces(case, space, site, case.pairings[site.contact.contact].first_pieces, case.entities(site))


def first_links(case: Case, space: Space) -> Any:
    """A matrix that ties the faces of all contacts together as they are at the start, for a harmonic extension."""
    from scipy.sparse import csr_array

    total = csr_array((space.size, space.size))
    for pairing in case.pairings:
        own, across = _patches_of(space, pairing.first_pieces, pairing.contact.slides)
        values = np.concatenate([own.shapes, -across.shapes], axis=2)
        # The gradient of the first barycentric coordinate is the inverse of the cell's height.
        weights = own.shares * own.reference.size[:, 0] * np.linalg.norm(own.reference.slopes[:, 0, :, 0], axis=0)
        local = np.einsum("q,p,qpi,qpj->pij", own.weights, _STIFFNESS * weights, values, values, optimize=True)
        nodes = np.vstack([own.nodes, across.nodes]).T
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        total += csr_array((local.ravel(), (rows.ravel(), columns.ravel())), total.shape)
    return total
