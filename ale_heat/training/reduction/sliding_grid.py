"""The positions at which a sliding contact is tabulated, and its pieces at each."""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import SolveError
from ale_heat.case.case import Case
from ale_heat.case.pairing import placed_points
from ale_heat.case.parts import Contact, Enclosure, Site
from ale_heat.case.sliding import sliding_plan
from ale_heat.discrete.contact_points import ContactPoints, SitePieces
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.space import Space
from ale_heat.expressions.formula import COORDINATE
from ale_heat.modelfile.sliding import DEGREE
from ale_heat.timeline.timeline import Timeline, plan

# A table reaches this share of its span beyond what training has seen.
_MARGIN = 0.1
# An interval is halved until the faces slide by less than _FACETS of a facet in it, and the integrals in it are
# interpolated to _ACCURACY of the tolerance; but not below _NARROWEST of the span.
_FACETS, _ACCURACY, _NARROWEST = 1.5, 0.1, 2.0**-18
_FEWEST_INTERVALS, _PATH_POINTS, _TINY = 2, 33, 1e-3
# From a cubic's four nodes to the three points midway between them.
_MIDWAY = np.array([[5, 15, -5, 1], [-1, 9, 9, -1], [1, -5, 15, 5]]) / 16


class _Placed(Movement):
    """A mesh that stays at given points."""

    def __init__(self, timeline: Timeline, points: Floats) -> None:
        super().__init__(timeline)
        self._points = points

    def position(self, axis: int, vertices: Ints) -> Floats:
        return self._points[vertices, axis]

    def velocity(self, axis: int, vertices: Ints) -> Floats:
        return np.zeros(vertices.shape)

    def during(self, steps: slice | Ints) -> Movement:
        return self


def reached(items: Sequence[Contact | Enclosure], timelines: Iterable[Timeline]) -> list[Floats]:
    """For each [coordinate, least and largest]."""
    spans = [np.tile([math.inf, -math.inf], (len(each.coordinates), 1)) for each in items]
    for timeline in timelines if any(each.coordinates for each in items) else ():
        for own, item in zip(spans, items, strict=True):
            for span, coordinate in zip(own, item.coordinates, strict=True):
                with np.errstate(all="ignore"):
                    values = np.ravel(coordinate.formula(timeline.known))
                values = values[np.isfinite(values)]
                span[:] = values.min(initial=span[0]), values.max(initial=span[1])
    return spans


class SlidingContact:
    """Vectors and matrices have entries at its `nodes` alone, which are those of the cells behind its faces."""

    def __init__(self, case: Case, space: Space, index: int) -> None:
        self._case, self._space, self.contact, self.pairing = case, space, case.contacts[index], case.pairings[index]
        self.components = {at: each for at, each in enumerate(sliding_plan(case).components) if each.contact == index}
        self._timeline, self._vertices = plan(case, case.values(None)).during(slice(1)), self.pairing.cell_vertices
        self.degree = space.degree
        self._fixed = {name: each[self._vertices] for name, each in case.vertex_values.items()}
        cells = case.mesh.split(np.r_[self.pairing.facets(0), self.pairing.facets(1)])[0]
        self.nodes, self._numbers = np.unique(space.cell_nodes[cells]), np.zeros(space.size, dtype=np.int32)
        self._numbers[self.nodes] = np.arange(len(self.nodes))
        sites = {term.site for each in self.components.values() for term in each.terms}
        sites |= {
            sliding_plan(case).patched[each.patched].site
            for each in self.components.values()
            if each.patched is not None
        }
        self._facets = {site: case.entities(site) for site in sites}

    def points(self, position: Sequence[float]) -> Floats:
        """The mesh's vertices. Those far from the contact stay where they start."""
        known = {f"{COORDINATE}{at}": float(each) for at, each in enumerate(position)}
        points = self.pairing.first_points.copy()
        points[self._vertices] = placed_points(self.contact.position, self._fixed | known, len(self._vertices))
        return points

    def at(self, position: Sequence[float]) -> dict[Site, ContactPoints]:
        """The points of the sites that have any. A mesh that is tangled there has none."""
        pieces, found = self.pairing.facing.pieces(points := self.points(position), self.contact.reach), {}
        moment = _Placed(self._timeline, points)
        try:
            for site, facets in self._facets.items():
                if len((own := SitePieces(self._case, self._space, site, pieces, facets)).pieces):
                    found[site] = ContactPoints(own, moment, self._numbers, len(self.nodes))
        except SolveError:
            return {}
        return found


class Knots:
    """Chooses a contact's knots, by halving the worst interval of any coordinate."""

    def __init__(self, contact: SlidingContact, spans: Floats, constants: dict[str, float], tol: float) -> None:
        self._contact, self._pairing, self._constants, self._tol = contact, contact.pairing, constants, _ACCURACY * tol
        self._spans = [
            _widened(own, each.is_angle) for own, each in zip(spans, contact.contact.coordinates, strict=True)
        ]
        # A cubic has negative weights, so the matrix of a stiff contact is indefinite between positions far apart.
        self._most_slip = _FACETS / max(contact.contact.biot * contact.degree**2, 1.0) ** (1 / 3)
        # Each coordinate is tried along the lines on which the others are at their ends or their middle.
        self._others = [(low, (low + high) / 2, high) for low, high in spans.tolist()]
        self._terms = [(at, term) for at, each in contact.components.items() for term in each.terms]
        # By the position: [term, the area in contact and the integral of the size of its local factor].
        self._known: dict[tuple[float, ...], Floats] = {}
        self._largest, self._widths = np.zeros((len(self._terms), 2)), np.zeros(self._pairing.mesh.cells.size)
        for face in self._pairing.facing.faces:
            corners = face.placed(self._pairing.first_points).corners
            self._widths[face.facets] = np.linalg.norm(np.ptp(corners, axis=1), axis=1)

    def chosen(self) -> tuple[Floats, ...]:
        knots = [self._first_knots(axis) for axis in range(len(self._spans))]
        intervals = [(axis, *ends) for axis, own in enumerate(knots) for ends in itertools.pairwise(own)]
        for axis, low, high in intervals:  # the integrals' sizes are needed first
            for position in self._lines(axis, (low + high) / 2):
                self._integrals(position)
        heapq.heapify(waiting := [(-self._excess(*each), *each) for each in intervals])
        while waiting and -waiting[0][0] > 1:
            _, axis, low, high = heapq.heappop(waiting)
            counts = (DEGREE * (len(own) - (at != axis)) + 1 for at, own in enumerate(knots))
            if math.prod(counts) <= limits.SLIDING_POSITIONS and high - low > _NARROWEST * np.ptp(self._spans[axis]):
                knots[axis].append(middle := (low + high) / 2)
                for ends in ((low, middle), (middle, high)):
                    heapq.heappush(waiting, (-self._excess(axis, *ends), axis, *ends))
        return tuple(np.sort(each) for each in knots)

    def _first_knots(self, axis: int) -> list[float]:
        """Faces are often flush at the ends of their travel, and the integrals then have a kink there."""
        (low, high), (least, _, largest), count = self._spans[axis], self._others[axis], self._first_intervals(axis)
        if low < least and largest < high and largest - least > (high - low) * (1 - 2 * _MARGIN):
            return [low, *np.linspace(least, largest, count + 1).tolist(), high]
        return np.linspace(low, high, count + 1).tolist()

    def _lines(self, axis: int, value: float) -> list[tuple[float, ...]]:
        return list(itertools.product(*((value,) if at == axis else own for at, own in enumerate(self._others))))

    def _first_intervals(self, axis: int) -> int:
        """So many that the faces cannot meet and part within one."""
        (first, second), (low, high) = (
            (np.unique(each.vertices) for each in self._pairing.facing.faces),
            self._spans[axis],
        )
        placed = (self._contact.points(self._lines(axis, x)[0]) for x in np.linspace(low, high, _PATH_POINTS).tolist())
        relative = (each[np.r_[first, second]] - each[first].mean(axis=0) for each in placed)
        path = sum(np.nan_to_num(np.linalg.norm(b - a, axis=1)).max() for a, b in itertools.pairwise(relative))
        most = int(limits.SLIDING_POSITIONS ** (1 / len(self._spans)) / (2 * DEGREE))
        return int(np.clip(2 * path / self._pairing.extent, _FEWEST_INTERVALS, most))

    def _integrals(self, position: tuple[float, ...]) -> Floats:
        if position not in self._known:
            sites, found = self._contact.at(position), np.zeros(self._largest.shape)
            for own, (_, term) in zip(found, self._terms, strict=True):
                if points := sites.get(term.site):
                    with np.errstate(all="ignore"):
                        values = np.abs(points.weights * term.coefficients[0](points.variables(self._constants)))
                    own[:] = points.weights.sum(), np.nan_to_num(values.sum(), posinf=0.0)
            self._known[position], self._largest = found, np.maximum(self._largest, found)
        return self._known[position]

    def _excess(self, axis: int, low: float, high: float) -> float:
        """Above one if an interval is too wide. Those that slide too far come first, and then the wider ones."""
        values = np.linspace(low, high, 2 * DEGREE + 1).tolist()
        lines = list(zip(*(self._lines(axis, each) for each in values), strict=True))
        if (slip := max(self._slip(*line[::DEGREE]) for line in lines) / self._most_slip) > 1:
            return 1 + slip
        is_rough = any(map(self._is_rough, lines))
        return is_rough * (1 + (high - low) / float(np.ptp(self._spans[axis])))

    def _slip(self, start: Sequence[float], middle: Sequence[float], end: Sequence[float]) -> float:
        """By how many facets the faces move against each other, where they meet in the middle."""
        pairing, placed = self._pairing, self._contact.points
        pieces = pairing.facing.pieces(placed(middle), pairing.contact.reach)
        if pairing.mesh.dimension == 1 or not len(pieces):
            return 0.0
        before, after = (pairing.offsets(pieces, placed(each)).vectors for each in (start, end))
        return float(np.mean(np.linalg.norm(after - before, axis=1) / self._widths[pieces.facets].max(axis=0)))

    def _is_rough(self, line: Sequence[tuple[float, ...]]) -> bool:
        """Every other position of the `line` is a node of the table."""
        integrals = np.array([self._integrals(each) for each in line])
        error = np.tensordot(_MIDWAY, integrals[::2], 1) - integrals[1::2]
        owners = np.array([at for at, _ in self._terms])
        # A term that is tiny beside another of its component may be only rounding.
        floors = [_TINY * self._largest[owners == each].max(axis=0) for each in owners]
        return bool((np.abs(error) > self._tol * np.maximum(self._largest, np.reshape(floors, (-1, 2)))).any())


def _widened(span: Floats, is_angle: bool) -> tuple[float, float]:
    low, high = span.tolist()
    if is_angle and high - low > math.pi:
        return 0.0, math.tau
    margin = _MARGIN * (high - low) + 1e-6 * max(abs(low), abs(high)) or 1e-9
    return low - margin, high + margin


def positions(knots: Sequence[Floats]) -> list[tuple[float, ...]]:
    """All that a table has, with the last coordinate changing fastest."""
    shares = np.arange(DEGREE) / DEGREE
    along = [np.r_[(own[:-1, None] + np.diff(own)[:, None] * shares).ravel(), own[-1]].tolist() for own in knots]
    return list(itertools.product(*along))
