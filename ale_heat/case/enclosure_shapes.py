"""The numbers that each enclosure's shape follows. One that only moves as a whole follows none."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.base.words import listed
from ale_heat.case.case import Case
from ale_heat.case.parts import Coordinate, Enclosure
from ale_heat.case.ranges import Ranges
from ale_heat.expressions.drivers import Drivers, is_angle
from ale_heat.expressions.formula import COORDINATE, Formula, Instruction

# Each driver is changed by the _TRIALS, with all others changed by each of the _BASES. Both are shares of its span.
_TRIALS, _BASES = (0.013, 0.97, -0.97, 2.3), (0.0, 0.29)
# A change below this share of the enclosure's extent is rounding.
_ROUNDING = 1e-10
_DRAWS, _ANCHORS = 1024, 6


def shaping_facets(case: Case, enclosure: Enclosure) -> Ints:
    """Those whose positions decide the view factors. In an open enclosure, any facet may cast a shadow."""
    if enclosure.is_open:
        return case.mesh.exterior
    mirrors = (case.mesh.boundaries[name] for name in enclosure.mirrors)
    return np.concatenate([*(case.facets[each] for each in enclosure.surfaces), *mirrors])


def with_shapes(case: Case, ranges: Ranges) -> Case:
    motions = [each.value for axis in case.axis_motions for each in axis]
    if not (case.enclosures and motions):
        unmoved = ((),) * case.mesh.dimension
        return replace(case, enclosures=tuple(replace(each, position=unmoved) for each in case.enclosures))
    drivers = Drivers(motions, case.vertex_values, ranges.start.keys() - ranges.constants)
    enclosures = tuple(_Shape(case, each, drivers, ranges).classified() for each in case.enclosures)
    # The rays are traced once, for these constants.
    used = case.motion_names & ranges.constants
    return replace(case, enclosures=enclosures, built_in=tuple(sorted({*case.built_in, *used})))


class _Shape:
    def __init__(self, case: Case, enclosure: Enclosure, drivers: Drivers, ranges: Ranges) -> None:
        self._case, self._enclosure, self._drivers, self._ranges = case, enclosure, drivers, ranges
        self._vertices = np.unique(case.mesh.facet_vertices(shaping_facets(case, enclosure)))
        self._fixed = {name: each[self._vertices] for name, each in case.vertex_values.items()}
        # For each formula of the motion: its axis, and which of the vertices it places.
        self._placed: list[tuple[int, Floats | bool]] = []
        self._slides, self._spans = False, functools.cache(self._span)
        for axis, mapped in enumerate(case.motion):
            self._placed += [(axis, True)] * bool(mapped)
            for boundary, facets in zip(case.boundaries, case.named_facets, strict=True):
                own = np.isin(self._vertices, case.mesh.facet_vertices(facets))
                if boundary.displacement and boundary.displacement[axis]:
                    self._placed.append((axis, own))
                elif boundary.displacement:
                    self._slides |= bool(own.any())
        # Vertices that slide, as those on the axis do, follow any displacement.
        self._slides |= case.displaced and bool(np.isin(case.mesh.facet_vertices(case.axis), self._vertices).any())

    def classified(self) -> Enclosure:
        drivers, ranges = self._drivers, self._ranges
        is_slab = self._case.mesh.dimension == 1 and self._case.symmetry is None
        moving = [] if is_slab else self._acting(drivers.outermost, {}, as_a_whole=True)
        still = {node: self._start(node) for node in drivers.outermost if node not in moving}
        nodes = self._acting(candidates := drivers.fewest(moving), still, as_a_whole=False)
        meanings: dict[int, Instruction] = {**still, **{node: self._start(node) for node in candidates}}
        meanings |= {node: f"{COORDINATE}{at}" for at, node in enumerate(nodes)}
        numbers = {name: Formula((float(value),)) for name, value in ranges.start.items()}
        position = [each.written_out(numbers) for each in drivers.replaced(meanings)]
        axes = [axis for axis, _ in self._placed]
        return replace(
            self._enclosure,
            coordinates=tuple(
                Coordinate(drivers.formula(node), is_angle(f"{COORDINATE}{at}", position) and self._may_go_round(node))
                for at, node in enumerate(nodes)
            ),
            spans=tuple(map(self._spans, nodes)),
            position=tuple(
                tuple(each for each, own in zip(position, axes, strict=True) if own == axis)
                for axis in range(self._case.mesh.dimension)
            ),
        )

    def _may_go_round(self, node: int) -> bool:
        """A part that only tilts is not tabulated over a whole turn, in which it might hit others."""
        low, _, high = self._spans(node)
        return high - low > np.pi or not self._ranges.are_known(self._drivers.formula(node).names)

    def _start(self, node: int) -> float:
        return self._drivers.formula(node).number(self._ranges.start)

    def _span(self, node: int) -> tuple[float, ...]:
        formula, start = self._drivers.formula(node), self._start(node)
        with np.errstate(all="ignore"):
            values = np.ravel(formula(self._ranges.draws(_DRAWS))).astype(float)
        values = values[np.isfinite(values)]
        return float(values.min(initial=start)), start, float(values.max(initial=start))

    def _acting(self, nodes: Sequence[int], still: Mapping[int, float], as_a_whole: bool) -> list[int]:
        """Those that change the shape; or if moving `as_a_whole` counts, that move it at all."""
        look = self._points if as_a_whole else self._distances
        bases = [{**still, **{node: self._tried(node, share) for node in nodes}} for share in _BASES]

        def acts(node: int) -> bool:
            for base in bases:
                before = look(base)
                for value in (self._tried(node, share) for share in _TRIALS):
                    if (np.abs(look(base | {node: value}) - before) > _ROUNDING * np.ptp(before)).any():
                        return True
            return False

        with np.errstate(all="ignore"):
            return [node for node in nodes if self._slides or acts(node)]

    def _tried(self, node: int, share: float) -> float:
        low, start, high = self._spans(node)
        if self._drivers.is_condition(node):
            return 1 - start if share else start
        return start + share * (high - low or abs(start) or float(np.ptp(self._case.mesh.points)))

    def _points(self, values: Mapping[int, float]) -> Floats:
        """Displacements are added where boundaries meet. That is enough to tell whether the shape changes."""
        case, points = self._case, self._case.mesh.points[self._vertices]
        for (axis, own), formula in zip(self._placed, self._drivers.replaced(values), strict=True):
            value = formula({**self._ranges.start, **self._fixed})
            points[:, axis] = points[:, axis] + np.where(own, value, 0.0) if case.displaced else value
        return points

    def _distances(self, values: Mapping[int, float]) -> Floats:
        """Of each vertex from some others, and from the axis."""
        points, reference = self._points(values), self._case.mesh.points[self._vertices]
        directions = np.random.default_rng(0).normal(size=(reference.shape[1], _ANCHORS))
        anchors = points[np.r_[(along := reference @ directions).argmin(axis=0), along.argmax(axis=0)]]
        found = [np.linalg.norm(points - each, axis=1) for each in anchors]
        return np.array([*found, *([points[:, symmetry.axis]] if (symmetry := self._case.symmetry) else ())])


def is_tabulated(enclosure: Enclosure) -> bool:
    """Whether its view factors are interpolated in a table. Otherwise they are traced for each new shape."""
    return len(enclosure.coordinates) <= limits.SHAPE_COORDINATES


def check_shapes_reducible(case: Case) -> None:
    for enclosure in (each for each in case.enclosures if not is_tabulated(each)):
        formulas = (each.formula.written_out(case.signal_formulas) for each in enclosure.coordinates)
        names = sorted({name for each in formulas for name in each.names} - case.constants.keys())
        raise InputError(
            f"{enclosure.key}: its shape follows {len(enclosure.coordinates)} numbers, made of "
            f"{listed([name.rpartition(':')[2] for name in names])}. A reduced model tabulates its view factors over "
            f"at most {limits.SHAPE_COORDINATES}. Make some of them constants."
        )
