"""Whether a load travels further than its own width in one step. Both models use this.

At some points of its path, its true mean over each step is compared with what the steps' ends show.
"""

import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints, golden_sequence
from ale_heat.base.errors import describe
from ale_heat.case.case import Case
from ale_heat.case.parts import Site
from ale_heat.case.signals import key_of
from ale_heat.diagnostics.diffusivity import centre_rule, diffusivity
from ale_heat.diagnostics.lines import bounds_of, line_means
from ale_heat.diagnostics.passing import may_pass, passings
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import Patch, chunks
from ale_heat.discrete.space import Space
from ale_heat.expressions.formula import CURRENT, INPUT, Formula, is_timed
from ale_heat.jit.intervals import Interval
from ale_heat.timeline.rows import DT
from ale_heat.timeline.timeline import Timeline

# A load's path is searched for among _MOST_CELLS cells, at _TRIAL_STEPS steps.
_MOST_CELLS, _TRIAL_STEPS, _LINES_AT_ONCE = 20_000, 16, 20_000
_CELLS_AT_ONCE = 2500
# Means are found to this share of the load's range.
_ACCURACY = 1e-3
# A point is on the path if it gets _ON_THE_PATH of the largest heat. Its misplaced heat counts from _NOISE of its own.
_ON_THE_PATH, _NOISE = 0.1, 0.03
# A load that moves one width in each step has _MISPLACED of its heat put in the wrong place. One that is fast for only
# a part of the run is caught by _BADLY_MISPLACED on the share _OF_THE_PATH of its path.
_MISPLACED, _BADLY_MISPLACED, _OF_THE_PATH = 0.48, 0.9, 0.2
# One point is enough for a warning if the steps give it this many times its true heat.
_ASTRAY = 2.0
# A load's passing time is about this many times the longest part of a step over which it is nearly constant.
_PASSING = 2.0
# A step's travel does no harm below _OF_THE_SPREAD of the diffusion length, or _OF_THE_BODY of the body's size.
_OF_THE_SPREAD, _OF_THE_BODY = 0.5, 0.1
_MOST_HALVINGS = 30
# Each variable at the two ends of some lines in time [end, ...].
_Ends = dict[str, Floats]


@dataclass(frozen=True)
class TravellingLoad:
    """In `formula`, the signals that place the load are written out in t and the inputs.

    Those that scale it stay signals.
    """

    key: str
    site: Site
    formula: Formula


@dataclass(frozen=True)
class TooFast:
    """A warning, and a `dt` that is short enough for the load."""

    key: str
    dt: float
    message: str


_loads: weakref.WeakKeyDictionary[Case, list[TravellingLoad]] = weakref.WeakKeyDictionary()


def travelling_loads(case: Case) -> list[TravellingLoad]:
    """The loads that move: those that are no sum of fixed shapes on the mesh, each times a factor in time."""
    if case not in _loads:
        _loads[case] = list(_travelling(case)) if case.time else []
    return _loads[case]


def may_travel(case: Case) -> bool:
    """Whether a load moves, or a surface that radiates to others."""
    return bool(travelling_loads(case)) or may_pass(case)


def _travelling(case: Case) -> Iterator[TravellingLoad]:
    nodal = {name: item.formula for name, item in case.nodal.items()}
    for operator in case.heat_exchange:
        for term in (term for term in operator.plain_terms if not term.carries):
            if placing := _placing_names(case, formula := term.coefficients[0].written_out(nodal)):
                key = key_of(case, operator.kind, term.site, lambda each: bool(_placing_names(case, each)))
                signals = {name: each for name, each in case.signal_formulas.items() if name in placing}
                yield TravellingLoad(key, term.site, formula.written_out(signals))


def _placing_names(case: Case, formula: Formula) -> frozenset[str]:
    """The names inside those functions and comparisons that have both the position and the time in them."""
    moving, found = {CURRENT[axis] for axis in case.moving_axes}, frozenset[str]()
    for item, names in zip(formula.code, formula.names_by_part, strict=True):
        is_function = isinstance(item, tuple) and item[0] not in ("add", "multiply", "where", "and", "or", "not")
        if is_function and (names & moving or (names & {*CURRENT, *case.vertex_values} and any(map(is_timed, names)))):
            found |= names
    return found


def too_fast(space: Space, movement: Callable[[Timeline], Movement], timeline: Timeline) -> list[TooFast]:
    if not may_travel(timeline.case) or len(timeline.rows) < 2:
        return []
    with np.errstate(all="ignore"):
        moved = movement(timeline)
        found = [each for load in travelling_loads(timeline.case) if (each := _Path(load, space, moved).verdict())]
        return found + [TooFast(*each) for each in passings(moved)] if may_pass(timeline.case) else found


class _Path:
    def __init__(self, load: TravellingLoad, space: Space, movement: Movement) -> None:
        self._load, self._space, self._movement, case = load, space, movement, movement.case
        entities, count = case.entities(load.site), len(movement.times) - 1
        entities = entities[:: 1 + len(entities) // _MOST_CELLS]
        first = movement.during(slice(1)).at_nodes(space.ends(np.arange(space.size)[:: 1 + space.size // 16]))
        self._u = float(np.nan_to_num(np.mean(case.initials[0].formula(first)))) if case.initials else 0.0
        steps = np.unique(np.linspace(1, count, _TRIAL_STEPS).round().astype(int))
        parts = [self._survey(part, steps) for part in chunks(entities, _CELLS_AT_ONCE)]
        heights, at_steps, ranges = map(np.concatenate, zip(*parts, strict=True))
        reached = np.flatnonzero(ranges >= _ON_THE_PATH * ranges.max())
        chosen = np.union1d(
            np.c_[heights, at_steps].argmax(axis=0), reached[(golden_sequence(_TRIAL_STEPS) * len(reached)).astype(int)]
        )
        self._entities, self._range = entities[chosen], float(heights.max() or ranges.max())
        places = space.mesh.points[space.mesh.cells[self._cells(entities)]]
        self._share_of_body = _share_covered(places, heights)

    def _survey(self, entities: Ints, steps: Ints) -> tuple[Floats, Floats, Floats]:
        """The load's heights [entity, step] within these steps and at their ends, and its range at each entity."""
        ends = self._ends(self._patch(entities), steps)
        samples = self._between(ends, golden_sequence(len(steps)))
        heights = np.abs(samples - np.median(samples, axis=1, keepdims=True))
        # A load may be on the body only between two steps. Interval bounds over the whole run show where.
        whole = {name: Interval(own.min(axis=(0, 2)), own.max(axis=(0, 2))) for name, own in ends.items()}
        bounds = bounds_of(self._load.formula, {**self._movement.values, **whole}, entities.shape)
        at_steps = np.abs(self._between(ends, 1.0) - np.median(samples, axis=1, keepdims=True))
        return heights, at_steps, np.nan_to_num(bounds.high - bounds.low, posinf=0.0)

    def _cells(self, entities: Ints) -> Ints:
        return self._space.mesh.split(entities)[0] if self._load.site.on_facets else entities

    def _patch(self, entities: Ints) -> Patch:
        on_facets = self._load.site.on_facets
        return Patch(self._space, entities, on_facets, centre_rule(self._space.mesh.dimension + 1 - on_facets))

    def _ends(self, patch: Patch, steps: Ints) -> _Ends:
        """The variables [end, entity, step] at the ends of the steps.

        Factors and held inputs have one value for both ends.
        """
        case, movement = self._movement.case, self._movement.during(np.r_[steps - 1, steps])
        variables, ends = patch.place(movement).variables(movement), {}
        variables["u"] = self._u
        running = {"t", *CURRENT, *(INPUT + name for name, item in case.inputs.items() if not item.hold)}
        for name in self._load.formula.names - movement.values.keys():
            values = np.array(variables[name], ndmin=3)[0]
            both = np.array(np.split(values, 2, axis=1) if values.shape[1] > 1 else [values, values])
            ends[name] = both if name in running else both[[1, 1]]
        self._shape = (len(patch.cells), len(steps))
        return ends

    def _between(self, ends: _Ends, shares: Floats | float) -> Floats:
        variables = {name: own[0] + shares * (own[1] - own[0]) for name, own in ends.items()}
        return np.nan_to_num(self._load.formula({**self._movement.values, **variables})) + np.zeros(self._shape)

    def _means(self, ends: _Ends) -> Floats:
        lines = {name: np.broadcast_to(own, (2, *self._shape)).reshape(2, -1) for name, own in ends.items()}
        accuracy = np.full(math.prod(self._shape), _ACCURACY * self._range)
        return np.nan_to_num(line_means(self._load.formula, self._movement.values, lines, accuracy)[0]).reshape(
            self._shape
        )

    def verdict(self) -> TooFast | None:
        if not self._range > 0:
            return None
        patch, dts, parts = self._patch(self._entities), self._movement.timeline.rows[1:, DT], []
        for steps in chunks(np.arange(1, len(dts) + 1), _LINES_AT_ONCE // len(self._entities)):
            ends = self._ends(patch, steps)
            seen = (self._between(ends, 0.0) + self._between(ends, 1.0)) / 2
            parts.append([self._means(ends), seen, self._between(ends, golden_sequence(len(steps)))])
        means, seen, samples = np.concatenate(parts, axis=2)
        levels, errors = np.median(samples, axis=1, keepdims=True), np.abs(means - seen) * dts
        passing, misplaced = np.abs(means - levels) @ dts, errors.sum(axis=1)
        on_path = np.maximum(passing, misplaced) > _ON_THE_PATH * passing.max()
        is_visible = misplaced > _NOISE * np.abs(means) @ dts
        astray = is_visible & (misplaced > np.maximum(_ASTRAY * passing, _NOISE * passing.max()))
        matters = astray | (on_path & is_visible)
        everywhere = misplaced[matters].sum() > _MISPLACED * passing[on_path].sum()
        in_places = (matters & (misplaced > _BADLY_MISPLACED * passing)).sum() > _OF_THE_PATH * on_path.sum()
        if not (everywhere or in_places or astray.any()):
            return None
        bad = matters & (misplaced > _MISPLACED * passing)
        steps = 1 + errors.argmax(axis=1)
        dt = float(np.median(dts[steps[bad] - 1]))
        duration = self._passing_time(np.flatnonzero(bad), steps[bad], levels[bad])
        return None if self._is_harmless(int(steps[bad][0]), dt, duration) else self._too_fast(dt, duration)

    def _passing_time(self, points: Ints, steps: Ints, levels: Floats) -> float:
        """How long the load takes to pass a point. Each step is halved towards the load, until that fills the part."""
        both = self._ends(self._patch(self._entities[points]), steps)
        ends = {n: np.broadcast_to(own, (2, *self._shape)).diagonal(0, 1, 2)[..., None] for n, own in both.items()}
        lengths, open_ = self._movement.timeline.rows[steps, DT].copy(), np.ones(len(points), dtype=bool)
        self._shape, which = (len(points), 2), np.arange(len(points))
        for _ in range(_MOST_HALVINGS):
            cuts = {name: np.concatenate([own[0], own.mean(axis=0), own[1]], axis=1) for name, own in ends.items()}
            halves = {name: np.array([own[:, :2], own[:, 1:]]) for name, own in cuts.items()}
            means = self._means(halves)
            uneven = sum(np.abs(self._between(halves, share) - means) for share in (0.0, 1.0))
            heavier = np.abs(means - levels).argmax(axis=1)
            lengths[open_] /= 2
            open_ &= (uneven > np.abs(means - levels) / 2)[which, heavier]
            if not open_.any():
                break
            ends = {name: own[:, which, heavier, None] for name, own in halves.items()}
        return float(np.median(lengths))

    def _is_harmless(self, step: int, dt: float, duration: float) -> bool:
        """Where heat spreads further in a step than the load travels, the gaps between its places do not show."""
        moment, cells = self._movement.during(slice(step, step + 1)), self._cells(self._entities)
        share = self._share_of_body * dt / (_PASSING * duration)
        spread = math.sqrt(dt * diffusivity(self._space, cells, moment, np.full(len(cells), self._u)).min())
        return share < _OF_THE_BODY and share * np.ptp(moment.points(), axis=0).max() < _OF_THE_SPREAD * spread

    def _too_fast(self, dt: float, duration: float) -> TooFast:
        needed, span = duration / 2, float(np.ptp(self._movement.times))
        count = f"{span / needed:,.0f} steps" if span / needed <= limits.STEPS else "more steps than the limit"
        return TooFast(
            self._load.key,
            needed,
            f"{self._load.key} travels further than its own width in a step of {dt:g}"
            f"{describe(self._movement.values)}. It is read at the steps only, so its heat lands in the wrong places. "
            f"Use steps of {needed:.2g} or less ({count} for a time of {span:g}), or let the mesh follow it.",
        )


def _share_covered(cells: Floats, heights: Floats) -> float:
    """The load's width over the body's, along the axis where that is largest. `cells` is [cell, corner, axis]."""
    own = heights[:, heights.max(axis=0).argmax()]
    covered = cells[own >= own.max() / 2]
    return float(np.ptp(covered, axis=(0, 1)).max() / np.ptp(cells, axis=(0, 1)).max())


class TravelWatch:
    """The same check for a run that its caller steps. It judges the latest steps, at ever longer intervals."""

    _FIRST, _KEPT = 16, 256

    def __init__(self, space: Space, movement: Callable[[Timeline], Movement], first: Timeline, end: float) -> None:
        self._space, self._movement, self._first, self._end = space, movement, first, end
        self._rows, self._count, self._due, self._said = [first.rows[0]], 0, self._FIRST, set[str]()

    def add(self, row: Floats, time: float, may_outrun: Callable[[float], bool] = lambda dt: True) -> list[str]:
        """The warnings that are new after this step. Steps that no load `may_outrun` are not judged."""
        self._rows.append(row.copy())
        self._count += 1
        if self._count < self._due and time < self._end:
            return []
        self._due, self._end = self._count + min(self._count, self._KEPT), self._end if time < self._end else math.inf
        self._rows = self._rows[-self._KEPT - 1 :]
        latest = Timeline(self._first.case, self._first.values, np.array(self._rows))
        found = too_fast(self._space, self._movement, latest) if may_outrun(latest.rows[:, DT].max()) else []
        new = [each for each in found if each.key not in self._said]
        self._said.update(each.key for each in new)
        return [each.message for each in new]
