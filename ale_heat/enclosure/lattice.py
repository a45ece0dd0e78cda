"""Exchange areas over the one or two numbers that a shape follows, interpolated between positions that are traced.

An interval is halved until its middle lies on the line between its ends, and only where it is needed. The intervals
depend on the enclosure alone, so a position gets the same exchange areas in every run, and they change continuously.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.base.progress import track
from ale_heat.enclosure.exchange import Exchange
from ale_heat.enclosure.surfaces import Surfaces, Traced
from ale_heat.parallel.sharing import Comm

Position = tuple[float, ...]
# What was traced at a position; or why the enclosure is invalid there.
Node = Traced | str

# An interval's middle may be off the line by these shares of what two surfaces exchange: in all, and patch by patch.
# The two halves are then used, which leaves a quarter of that. With two coordinates it is _IF_TWO times as much.
_IN_ALL, _BY_PATCH, _IF_TWO = 2e-3, 2e-2, 3.0
# It may also be off by _NOISE times the rays' own error. Surfaces count as exchanging at least _FAINT of the smaller.
_NOISE, _FAINT = 1.6, 1e-2
# In an interval the shape changes by at most _WIDEST of its extent, and an area by at most _STRETCH of itself. It is
# not halved below _NARROWEST of a patch's width, or more than _DEEPEST times.
_WIDEST, _STRETCH, _NARROWEST, _DEEPEST = 0.25, 0.1, 1 / 16, 14
# Beyond the expected span, the first interval is this share of it. Each further one is twice as wide.
_FIRST_BEYOND = 1 / 16
_PATH_POINTS = 4


class Lattice:
    """`placed` gives the mesh's vertices at a position. `known` has the nodes of this process, and gets new ones.

    The ranks of `comm` must all make the same calls.
    """

    def __init__(
        self, surfaces: Surfaces, placed: Callable[[Position], Floats], known: dict[Position, Node], comm: Comm = None
    ) -> None:
        self._surfaces, self._placed, self._known, self._comm = surfaces, placed, known, comm
        self._enclosure, self._nodes = surfaces.enclosure, dict[Position, Node]()
        self._roots = [self._first_knots(axis) for axis in range(len(self._enclosure.coordinates))]
        # By an axis and an interval: how often it must be halved, which is none, once, or perhaps more.
        self._verdicts: dict[tuple[int, float, float], int] = {}

    def _first_knots(self, axis: int) -> list[float]:
        low, start, high = self._enclosure.spans[axis]
        if self._enclosure.coordinates[axis].is_angle:
            return [start + turns * math.pi / 2 for turns in range(5)]
        return sorted({low, start, high})

    def _wrapped(self, axis: int, value: float) -> float:
        first = self._roots[axis][0]
        return first + (value - first) % math.tau if self._enclosure.coordinates[axis].is_angle else value

    def at(self, position: Sequence[float]) -> Exchange:
        if not all(map(math.isfinite, position)):
            raise InputError(f"{self._enclosure.key}: its position is NaN or infinite.")
        along = [self._weights(axis, self._wrapped(axis, value)) for axis, value in enumerate(position)]
        corners = [
            (math.prod(weight for _, weight in each), self._node(tuple(knot for knot, _ in each)))
            for each in itertools.product(*along)
        ]
        if not (valid := [(weight, each.exchange) for weight, each in corners if not isinstance(each, str)]):
            raise InputError(str(corners[0][1]))
        total = sum(weight for weight, _ in valid)
        return valid[0][1] if len(valid) == 1 else Exchange.blended([(weight / total, each) for weight, each in valid])

    def knots(self, spans: Floats) -> list[Floats]:
        """For each coordinate, all that cover its span [least, largest]. It traces all their combinations."""
        found: list[Floats] = []
        with track("Tracing rays", 0):
            for axis, (low, high) in enumerate(spans.tolist()):
                is_angle = self._enclosure.coordinates[axis].is_angle
                low, high = self._roots[axis][::4] if is_angle else (low, high)
                own = [self._interval(axis, low)[0]]
                while own[-1] < high or len(own) < 2:
                    own.append(self._interval(axis, own[-1])[1])
                    self._check_count(len(own) * int(np.prod([len(each) for each in found])))
                found.append(np.array(own))
        with track("Tracing rays", math.prod(map(len, found))) as advance:
            for position in itertools.product(*(each.tolist() for each in found)):
                self._node(position)
                advance(1)
        return found

    def _check_count(self, count: int) -> None:
        if count > (most := min(limits.SHAPE_POSITIONS, limits.SHAPE_BYTES // (4 * self._surfaces.count**2))):
            raise InputError(
                f"{self._enclosure.key}: its shape changes so much that its view factors need more positions than the "
                f"limit of {most:,}. Use narrower ranges, or fewer `patches`."
            )

    def _node(self, position: Position) -> Node:
        if position not in self._nodes:
            comm, has = self._comm, position in self._known
            holders = comm.allgather(has) if comm else [has]
            if not any(holders):
                self._known[position] = self._traced(position)
            elif not all(holders):
                self._known[position] = comm.bcast(self._known.get(position), holders.index(True))
            self._nodes[position] = self._known[position]
        return self._nodes[position]

    def _traced(self, position: Position) -> Node:
        try:
            exchange, noise = self._surfaces.trace(self._placed(position), self._comm)
        except InputError as error:
            return str(error)
        # Hundreds of these may be kept.
        return Traced(exchange._replace(shared=exchange.shared.astype("f4")) if position else exchange, noise)

    def _weights(self, axis: int, value: float) -> list[tuple[float, float]]:
        if value in self._roots[axis]:
            return [(value, 1.0)]
        low, high = self._interval(axis, value)
        share = (value - low) / (high - low)
        return [(knot, weight) for knot, weight in ((low, 1 - share), (high, share)) if weight > 0]

    def _interval(self, axis: int, value: float) -> tuple[float, float]:
        """The last one that starts at or below this value."""
        low, high = self._root_interval(axis, value)
        for _ in range(_DEEPEST):
            if (axis, low, high) not in self._verdicts:
                self._verdicts[axis, low, high] = self._halvings(axis, low, high)
            verdict, middle = self._verdicts[axis, low, high], (low + high) / 2
            if verdict:
                low, high = (low, middle) if value < middle else (middle, high)
            if verdict < 2:
                break
        return low, high

    def _root_interval(self, axis: int, value: float) -> tuple[float, float]:
        roots = self._roots[axis]
        if roots[0] <= value < roots[-1]:
            return roots[(at := bisect.bisect_right(roots, value)) - 1], roots[at]
        width = _FIRST_BEYOND * (roots[-1] - roots[0] or self._scale(axis))
        low, high = (roots[0] - width, roots[0]) if value < roots[0] else (roots[-1], roots[-1] + width)
        while not low <= value < high:
            width *= 2
            low, high = (low - width, low) if value < low else (high, high + width)
        return low, high

    def _scale(self, axis: int) -> float:
        """About the change in a coordinate that moves the surfaces by their extent."""
        start = [each[1] for each in self._enclosure.spans]
        nudge = 1e-6 * (abs(start[axis]) or 1.0)
        before, after = (self._corners((*start[:axis], start[axis] + each, *start[axis + 1 :])) for each in (0, nudge))
        speed = float(np.nan_to_num(np.abs(after - before).max())) / nudge
        return float(np.ptp(before, axis=0).max()) / speed if speed > 0 else abs(start[axis]) or 1.0

    def _corners(self, position: Position) -> Floats:
        return self._surfaces.shaping_points(self._placed(position))

    def _halvings(self, axis: int, low: float, high: float) -> int:
        """It is judged along each line on which the other coordinate is at one of its first knots."""
        others = list(itertools.product(*([0.0] if at == axis else own[:4] for at, own in enumerate(self._roots))))

        def line(other: Position, count: int) -> list[Position]:
            values = [low, (low + high) / 2, high] if count == 2 else np.linspace(low, high, count + 1).tolist()
            return [(*other[:axis], value, *other[axis + 1 :]) for value in values]

        travel, stretch, extent, width = np.max([self._change(line(each, _PATH_POINTS)) for each in others], axis=0)
        is_stretched = stretch > _STRETCH
        if travel < _NARROWEST * width and not is_stretched and not any(self._has_fault(line(e, 1)) for e in others):
            return 0
        if travel > _WIDEST * extent:
            return 2
        return 2 if any(self._is_rough(line(each, 2), is_stretched) for each in others) else 1

    def _has_fault(self, ends: Sequence[Position]) -> bool:
        """At one end only."""
        return len({isinstance(self._node(each), str) for each in ends}) > 1

    def _change(self, path: Sequence[Position]) -> Floats:
        """How far any point travels, the largest relative change of an area, the extent, and a patch's usual width."""
        points = list(map(self._placed, path))
        corners, surfaces = list(map(self._surfaces.shaping_points, points)), self._surfaces
        travel = np.sum([np.linalg.norm(b - a, axis=1) for a, b in itertools.pairwise(corners)], axis=0)
        areas = np.array([np.bincount(surfaces.patch_owners, surfaces.areas(each)) for each in points])
        with np.errstate(all="ignore"):
            stretch = np.ptp(areas, axis=0) / areas.max(axis=0)
        extent = min(np.linalg.norm(np.ptp(each, axis=0)) for each in corners)
        return np.nan_to_num([travel.max(), stretch.max(), extent, surfaces.patch_width(points[len(points) // 2])])

    def _is_rough(self, line: Sequence[Position], is_stretched: bool) -> bool:
        nodes = [each for each in map(self._node, line) if not isinstance(each, str)]
        if len(nodes) < len(line) or is_stretched:
            return bool(nodes)
        clusters, summing = (
            np.eye(each.max() + 1)[each] for each in (self._surfaces.clusters, self._surfaces.patch_owners)
        )
        of_clusters = clusters.T @ summing > 0
        first, middle, last = (each.exchange.shared @ clusters for each in nodes)

        def by_surfaces(values: Floats) -> Floats:
            return summing.T @ values @ of_clusters

        error, areas = middle - (first + last) / 2, summing.T @ (middle.sum(axis=1) + nodes[1].exchange.escaped)
        size = np.maximum(by_surfaces(first + middle + last) / 3, _FAINT * np.minimum.outer(areas, areas))
        size *= _IF_TWO if len(self._roots) > 1 else 1.0
        noise = _NOISE * np.mean([each.noise for each in nodes], axis=0)
        is_off = np.abs(by_surfaces(error)) > _IN_ALL * size + 2 * np.sqrt(by_surfaces(noise**2))
        return bool((is_off | (by_surfaces(np.abs(error)) > _BY_PATCH * size + by_surfaces(noise))).any())
