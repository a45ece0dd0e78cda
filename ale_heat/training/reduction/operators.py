"""Snapshots of the operators and the data, for DEIM and MDEIM. What does not depend on u needs no solve."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.kinds import INTEGRAND, WEIGHT
from ale_heat.case.operators import FOR_PROJECTION
from ale_heat.expressions.formula import CURRENT, MESH_DIVERGENCE, MESH_VELOCITY, in_loop
from ale_heat.full.assembly import Frame
from ale_heat.full.problem import Problem
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, at_points
from ale_heat.sampling.unit_cube import corners, sobol
from ale_heat.timeline.rows import columns
from ale_heat.timeline.timeline import Timeline
from ale_heat.training.compression import rom
from ale_heat.training.reduction.loop_ranges import LoopRanges
from ale_heat.training.reduction.margin import MARGIN_WEIGHT, beyond, u_range
from ale_heat.training.reduction.quantities import Quantities
from ale_heat.training.reduction.saved_streams import StreamJournal
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots.samples import Solved
from ale_heat.training.snapshots.store import Store

# Scenarios are drawn in batches, until a batch's projection error is below _NOTHING_NEW times the POD's tolerance.
_CORNERS, _BATCH, _MOST_SCENARIOS, _NOTHING_NEW = 32, 16, 4096, 10.0
# A quantity that may be localised gets at least _WARY_SCENARIOS, and up to _WARY_STEPS steps of the default one.
_WARY_SCENARIOS, _WARY_STEPS = 64, 512
# Once a quantity has had this many snapshots for each mode that it may keep, more would not help.
_SNAPSHOTS_PER_MODE = 10
_TIMES_OF_EACH, _MOST_SIGNALS = 3, 3
# Snapshots are normalised in groups of _GROUP. A group below _FAINT of the largest is not scaled up fully.
_GROUP, _FAINT = 8, 1e-4
# A nonlinear operator is assembled at _FEWEST_STATES to _MOST_STATES steps of each sample: as many as fit in
# _NUMBERS_OF_EACH entries.
_FEWEST_STATES, _MOST_STATES, _NUMBERS_OF_EACH = 24, 96, 2**20
_FIRST_STEPS = 3
# The step of the finite difference that gives the tangent of an unconverged Newton step.
_NUDGE = 1e-4


class Sampled(NamedTuple):
    """A quantity's `modes` [mode, entry].

    A matrix also has its `factors` [scenario, mode], which are NaN where the case is invalid.
    """

    modes: Floats
    singular_values: Floats
    factors: Floats


class OperatorLearner:
    """One group learns each quantity, with random numbers of its own, so the result does not depend on the ranks."""

    def __init__(
        self,
        problem: Problem,
        quantities: Quantities,
        settings: Settings,
        store: Store,
        contrast: float,
        journal: StreamJournal,
    ) -> None:
        """`contrast` is the least ratio, over the samples, of a field's variation to its norm."""
        self._problem, self._quantities, self._settings, self._store = problem, quantities, settings, store
        self._case, self._contrast, self._journal = problem.case, contrast, journal
        self._subdomain = problem.subdomain
        self._streams: dict[str, rom.Stream] = {}
        self._largest: dict[str, float] = {}
        self._seen: dict[str, int] = {}
        # The loop's variables are drawn from these. They must be set before anything is learned.
        self.loop_ranges = LoopRanges(np.zeros((0, 2)), np.zeros((0, 2)))

    def follows_u(self, name: str) -> bool:
        return name in self._case.operators and self._case.operators[name].nonlinear

    def follows_loop(self, name: str) -> bool:
        names = self._case.motion_names.union(*(each.names for each in self._quantities.formulas(name)))
        return bool(in_loop(names) & self._case.feedback.unknowns.keys())

    def tol(self, name: str) -> float:
        contrast = self._contrast if self._quantities.all[name].is_sensitive_to_offset(self._case) else 1.0
        return self._settings.operator_tol(self._case, name) * contrast

    def stream(self, name: str, samples: Sequence[Solved]) -> rom.Stream:
        """The incremental POD of a quantity's snapshots. `samples` must extend those of the last call."""
        stream = self._streams.get(name) or self._quantities.all[name].stream(self.tol(name), self._settings)
        samples = samples if self.follows_u(name) else []
        if self.follows_loop(name) and not self.follows_u(name):  # its ranges change, so it is not kept
            self._draw(name, stream)
            return stream
        if name not in self._seen and (saved := self._journal.restore(name, stream, samples)):
            self._seen[name], self._largest[name] = saved.taken, float(saved.arrays["largest"])
        if self._seen.get(name) != len(samples):
            if not self.follows_u(name):
                self._draw(name, stream)
            for index in range(self._seen.get(name, 0), len(samples)):
                for group in self._at_states(name, samples[index], index, u_range(samples)):
                    self._add(name, stream, group)
            self._journal.save(name, stream, samples, largest=np.array(self._largest.get(name, 0.0)))
        if self.follows_u(name):
            self._streams[name], self._seen[name] = stream, len(samples)
        return stream

    def factors(self, name: str, interpolation: Any, scenarios: Sequence[Scenario]) -> Floats:
        """The coefficients [scenario, mode] of a matrix that does not change within a run."""
        pattern = self._quantities.all[name].pattern
        weights = 1.0 if pattern is None or pattern.weights is None else pattern.weights
        found = np.full((len(scenarios), interpolation.modes.shape[1]), np.nan)
        varies = self._varies(name)
        for index, scenario in enumerate(scenarios):
            if (first := scenarios.index(scenario) if varies else 0) < index:
                found[index] = found[first]
                continue
            with suppress(InputError):
                for frame in self._frames(self._timeline(scenario, index), np.array([1])):
                    if self._subdomain.all(np.isfinite(snapshot := self._snapshot(name, frame)).all()):
                        found[index] = interpolation.coefficients(interpolation.sample(snapshot / weights))
        return found

    def _varies(self, name: str) -> bool:
        case, quantities = self._case, self._quantities
        names = case.motion_names.union(*(each.names for each in quantities.formulas(name)))
        return quantities.changes(name) or bool(names - {*case.constants, *CURRENT, *case.vertex_values})

    @cached_property
    def _scenarios(self) -> tuple[list[Scenario], Floats]:
        """The scenarios at the corners of the ranges, and points in the unit cube for further ones."""
        case, seed = self._case, self._settings.seed
        points = sobol(_MOST_SCENARIOS, len(case.parameters), [seed, DrawnFor.OPERATORS])
        outer = at_points(case, corners(_CORNERS, len(case.parameters), [seed]), seed, DrawnFor.CORNERS)
        return outer, points

    def _timeline(self, scenario: Scenario, index: int) -> Timeline:
        return self.loop_ranges.drawn(scenario.timeline(self._case), index)

    def _random_timeline(self, index: int) -> Timeline:
        """A random scenario's timeline. Two in three have another Δt than the case's own."""
        case, points, random = self._case, self._scenarios[1], np.random.default_rng([self._settings.seed, index])
        scenario = at_points(case, points[[index % len(points)]], self._settings.seed, DrawnFor.OPERATORS)[0]
        if scenario.seed:
            scenario = replace(scenario, seed=(*scenario.seed, index), is_long=index % 6 == 3 and not case.periodic)
        if case.time and index % 3:
            scenario = scenario.with_steps(case, 2 ** random.uniform(-1, 2))
        return self._timeline(scenario, index)

    def timelines(self) -> Iterator[Timeline]:
        """Those that operators are learned from: the case's own, those at the corners, and some random ones."""
        for index, scenario in enumerate([Scenario(self._case.values(None)), *self._scenarios[0]]):
            with suppress(InputError):
                yield self._timeline(scenario, index)
        for index in range(_WARY_SCENARIOS):
            with suppress(InputError):
                yield self._random_timeline(index)

    def _draw(self, name: str, stream: rom.Stream) -> None:
        case, quantities = self._case, self._quantities
        own, wary = self._timeline(Scenario(case.values(None)), 0), quantities.may_be_localised(name)
        count = self._add_times(name, stream, own, 0, _WARY_STEPS if wary else _TIMES_OF_EACH)
        if count and not self._varies(name):
            return
        for index, scenario in enumerate(self._scenarios[0]):
            count += self._add_times(
                name, stream, self._timeline(scenario, index), index, _TIMES_OF_EACH if wary else 1
            )
        most = _SNAPSHOTS_PER_MODE * self._settings.most_modes(name, bool(quantities.all[name].pattern))
        drawn = 0
        while drawn < _MOST_SCENARIOS and count < most:
            before, batch = (stream.unforeseen, stream.size), range(drawn, drawn := drawn + max(_BATCH, drawn // 2))
            for index in batch:
                with suppress(InputError):
                    count += self._add_times(name, stream, self._random_timeline(index), index, _TIMES_OF_EACH)
            unforeseen, size = np.square((stream.unforeseen, stream.size)) - np.square(before)
            allowed = max(_NOTHING_NEW * self.tol(name), 1e-12)
            if unforeseen <= allowed**2 * size and drawn >= _WARY_SCENARIOS * wary:
                return

    def _add_times(self, name: str, stream: rom.Stream, timeline: Timeline, index: int, count: int) -> int:
        """Add snapshots at about `count` steps, and at the extremes of the quantity's signals. Returns how many."""
        steps = np.union1d(self._spread(name, len(timeline.rows), count, index), self._strokes(name, timeline))
        names = frozenset().union(*(each.names for each in self._quantities.formulas(name)))
        used = [at for key, at in columns(self._case).items() if key in names and key != "t"]
        if self._quantities.changes(name) and (signals := timeline.rows[1:, used]).size:
            some = signals[:, (index * _MOST_SIGNALS + np.arange(_MOST_SIGNALS)) % signals.shape[1]]
            steps = np.union1d(steps, 1 + (some.argmax(axis=0) if index % 2 else some.argmin(axis=0)))
        added = 0
        for part in _groups(steps):
            added += self._add(name, stream, [self._snapshot(name, frame) for frame in self._frames(timeline, part)])
        return added

    def _strokes(self, name: str, timeline: Timeline) -> Ints:
        """The steps of abrupt motion, if the quantity has the mesh velocity in it.

        Random steps would miss a short stroke.
        """
        names = frozenset().union(*(each.names for each in self._quantities.formulas(name)))
        return timeline.most_abrupt_steps() if names & {*MESH_VELOCITY, MESH_DIVERGENCE} else np.zeros(0, dtype=int)

    def _spread(self, name: str, length: int, count: int, index: int) -> Ints:
        """About `count` steps, spread over a timeline. Each `index` gives others."""
        # No equation is solved at the first time of a transient case, unless it starts from its steady state.
        operator = self._case.operators.get(name)
        solved = (
            operator is not None and operator.purpose != FOR_PROJECTION and operator.kind not in (WEIGHT, INTEGRAND)
        )
        first = int(self._case.time is not None and solved and not self._case.starts_steady)
        if not self._quantities.changes(name):
            return np.array([first])
        shares = (np.arange(count) + index * (math.sqrt(5) - 1) / 2 % 1) / count
        ends = [first, length - 1] * (index % 8 == 0)
        return np.unique(np.r_[first + shares * (length - first), ends].astype(int))

    def _frames(self, timeline: Timeline, steps: Ints) -> Iterator[Frame]:
        """Move the assembler to each step in turn, and yield its frame.

        It stops at a step where the case is invalid.
        """
        with suppress(InputError, SolveError):
            for frame, _ in self._problem.frames(timeline.during(steps)):
                self._problem.assembler.move(frame)
                yield frame

    def _snapshot(self, name: str, frame: Frame, rows: Floats | None = None) -> Floats:
        """It is NaN where the quantity has no value."""
        with np.errstate(all="ignore"), suppress(InputError, SolveError):
            if rows is not None:
                self._problem.assembler.freeze(self._problem.domain.state(rows))
            return self._quantities.snapshot(name, frame).copy()
        return np.full(1, np.nan)

    def _add(self, name: str, stream: rom.Stream, group: Sequence[Floats]) -> int:
        """It overwrites the snapshots."""
        norms = self._norms(group)
        kept = [each for each, norm in zip(group, norms, strict=True) if np.isfinite(norm)]
        if norm := float(np.linalg.norm(norms[np.isfinite(norms)])):
            self._largest[name] = largest = max(self._largest.get(name, 0.0), norm)
            for each in kept:
                each /= max(norm, _FAINT * largest)
            stream.add_group(kept, 1.0)
        return len(kept)

    def _norms(self, group: Sequence[Floats]) -> Floats:
        with np.errstate(all="ignore"):
            return np.sqrt(self._subdomain.total(np.array([each @ each for each in group])))

    def _at_states(self, name: str, solved: Solved, index: int, whole: tuple[float, float]) -> Iterator[list[Floats]]:
        """Groups of snapshots: at a sample's fields, at fields a little beyond them, and with other parameters and
        time.
        """
        case, timeline = self._case, solved.timeline(self._case)
        modes, history = self._store.read(solved.sample, "fields", "history")
        count = int(np.clip(_NUMBERS_OF_EACH // self._quantities.all[name].size, _FEWEST_STATES, _MOST_STATES))
        steps = self._spread(name, len(timeline.rows), count, index)
        at_start = case.starts_steady or case.operators[name].kind == INTEGRAND
        steps = np.union1d(steps, np.arange(len(timeline.rows))[not at_start : 1 + _FIRST_STEPS]).astype(int)
        steps = np.union1d(steps, self._strokes(name, timeline))
        for number, part in enumerate(_groups(steps)):
            fields, group = history[:, part].T @ modes, []
            further = beyond(self._subdomain, fields, solved.u_range, whole)
            for at, frame in enumerate(self._frames(timeline, part)):
                group.append(self._snapshot(name, frame, fields[at]))
                group += [MARGIN_WEIGHT * self._snapshot(name, frame, each) for own, each in further if own == at]
                if case.solver.iterations and not case.operators[name].follows_solution:
                    group += self._unconverged(name, frame, history[:, part[at] - 1] @ modes, fields[at])
            with suppress(InputError):
                other = self._random_timeline(draw := index * _MOST_STATES + number)
                for frame in self._frames(other, self._spread(name, len(other.rows), 1, 2 * draw + 1)):
                    group.append(MARGIN_WEIGHT * self._snapshot(name, frame, fields[draw % len(fields)]))
            yield _without_runaways(group, self._norms(group))

    def _unconverged(self, name: str, frame: Frame, start: Floats, end: Floats) -> list[Floats]:
        """The snapshots that a fixed number of iterations sees: the value at `start`, and with Newton's method its
        tangent.
        """
        here = self._snapshot(name, frame, start)
        if not self._case.unconverged_newton:
            return [here]
        return [here, here + (self._snapshot(name, frame, start + _NUDGE * (end - start)) - here) / _NUDGE]


def _groups(steps: Ints) -> list[Ints]:
    """Split steps into groups that each span the whole run."""
    count = math.ceil(len(steps) / _GROUP)
    return [steps[first::count] for first in range(count)]


def _without_runaways(group: list[Floats], norms: Floats) -> list[Floats]:
    """Scale down snapshots that are far larger than the others, as a term may grow very fast with u."""
    most = np.nanmedian(norms) / MARGIN_WEIGHT if np.isfinite(norms).any() else 0.0
    return [each * (most / norm if norm > most > 0 else 1.0) for each, norm in zip(group, norms, strict=True)]
