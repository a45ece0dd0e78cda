"""Compiled code that makes the mesh velocity of each step agree with how far the mesh has moved.

It fills the columns that `case/mesh_velocity.py` names. docs/method.md has the rule.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from ale_heat.base.arrays import Floats, Ints, golden_sequence
from ale_heat.case.case import Case
from ale_heat.case.mesh_velocity import ABRUPTNESS, BY_POSITIONS, WEIGHTS, earlier
from ale_heat.case.parts import AxisMotion
from ale_heat.case.signals import switches_on
from ale_heat.expressions.formula import INPUT, LOOP, RATE, Formula, in_loop
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.memory import working
from ale_heat.jit.trace import Operand, Value, Variable, apply, greater, lesser, reals, routine, span, when, where
from ale_heat.timeline.rows import DT, RATIO, TIME, columns, lead, recorded_interval, recorded_scalars
from ale_heat.timeline.sources import Sources, is_table

# These compare a step's displacement with the trapezoidal rule on the motion's derivative. If the rule misses more than
# _ABRUPT of the displacement, the step is abrupt; a sine is so with fewer than 18 steps in a period. If it misses more
# than _UNRESOLVED of it, and also _OF_THE_USUAL of the motion's usual displacement, the velocity comes from the
# positions. That catches a stroke early, and a sine only below 3 steps in a period.
_ABRUPT, _UNRESOLVED, _OF_THE_USUAL = 0.01, 0.05, 0.55
# A step of a piecewise motion is also abrupt if the speed changes by this share.
_SPEED_CHANGE = 0.5
# Slopes are finite differences over _DIFFERENCE of the case's Δt. A change below _ROUNDING of a value is rounding.
_DIFFERENCE, _ROUNDING = 1e-5, 1e-9
_PROBE_VERTICES, _TRIAL_TIMES = 4, 16


class _Kept(IntEnum):
    """What is kept of a probe: its value and slope at the latest step, and its mean slope over that step.

    Its range and mean speed over the case's interval follow them.
    """

    VALUE, SLOPE, MEAN_SLOPE, LOW, HIGH, USUAL_SPEED = range(6)


class MotionProgram:
    """It watches probes: the motion's signals and, if the motion is not linear in them, its values at a few vertices.

    Its part of `kept` starts at `first`. That holds whether the velocity comes from the positions, the motion's
    variables at the two latest steps, and each probe's `_Kept`.
    """

    def __init__(self, case: Case, first: int, sources: Sources) -> None:
        self._case, self._first, self._columns, self._sources = case, first, columns(case), sources
        self._probes = list(dict.fromkeys(_probes(case)))
        self.kept = 1 + 2 * len(case.motion_variables) + len(self._probes) * len(_Kept) if case.moving_axes else 0

    def _probe_values(self) -> Value:
        """The probes' values at two times."""
        return working("probes", 2 * len(self._probes))

    def _probe_inputs(self) -> Value:
        return working("probe inputs", len(self._case.inputs))

    def _variable_place(self, index: int) -> int:
        return self._first + 1 + 2 * index

    def _probe(self, index: Operand) -> Value:
        return reals("kept") + self._variable_place(len(self._case.motion_variables)) + index * len(_Kept)

    def fill(self, row: Value) -> None:
        """Call it once the row has its inputs, rates, signals and ratio."""
        if not self._case.moving_axes:
            return
        kept, at, dt = reals("kept"), self._columns, row[DT]
        with when(dt.equals(0.0)):
            self._start(row)
        with when(dt > 0):
            self._judge(row)
        # A steady start is that of the mesh at rest, and the positions give no velocity at the first time.
        row[at[BY_POSITIONS]] = where(dt > 0, kept[self._first], 1.0) if self._case.starts_steady else kept[self._first]
        per_dt, share = where(dt > 0, 1 / dt, 0.0), lead(row[RATIO])
        row[at[WEIGHTS[0]]], row[at[WEIGHTS[1]]] = (1 + share) * per_dt, -share * row[RATIO] * per_dt
        for index, name in enumerate(self._case.motion_variables):
            if in_loop([name]) & self._case.feedback.unknowns.keys():  # the solve fills those
                continue
            own, now = kept + self._variable_place(index), row[at[name]]
            before = where(dt > 0, own[0], now)
            row[at[earlier(name, 1)]], row[at[earlier(name, 2)]] = before, where(dt > 0, own[1], now)
            own[0], own[1] = now, before

    def _interval(self) -> tuple[Value, Value]:
        """The case's start, and its duration."""
        start, end = recorded_interval(self._case)
        return start, end - start

    def _difference(self) -> Value:
        assert self._case.time is not None
        return _DIFFERENCE / self._case.time.steps * self._interval()[1]

    @routine
    def _evaluate(self, time: Value, values: Value) -> None:
        inputs = {INPUT + name: self._probe_inputs()[at] for at, name in enumerate(self._case.inputs)}
        variables = recorded_scalars(self._case) | inputs | {"t": time}
        for index, probe in enumerate(self._probes):
            values[index] = probe(variables, RECORDED)

    def _with_slopes(self, row: Value, direction: float) -> Iterator[tuple[Value, Value, Value]]:
        """Each probe's `_Kept`, its value, and its slope as the formula's derivative would give it."""
        shift = direction * self._difference()
        values = self._probe_values(), self._probe_values() + len(self._probes)
        for offset, own in zip((0.0, shift), values, strict=True):
            for at, name in enumerate(self._case.inputs):
                value, rate = (row[self._columns[kind + name]] for kind in (INPUT, RATE))
                self._probe_inputs()[at] = value + offset * rate if own is values[1] else value
            self._evaluate(row[TIME] + offset, own)
        for index in span(len(self._probes)):
            yield self._probe(index), values[0][index], (values[1][index] - values[0][index]) / shift

    def _start(self, row: Value) -> None:
        case, tabulated = self._case, Variable(False)
        reals("kept")[self._first], row[self._columns[ABRUPTNESS]] = float(_switches(case)), 0.0
        for at in (at for at, name in enumerate(case.inputs) if name in case.moving_inputs):
            tabulated.set(tabulated | is_table(at))
        for own, value, slope in self._with_slopes(row, 1.0):
            own[_Kept.VALUE] = own[_Kept.LOW] = own[_Kept.HIGH] = value
            own[_Kept.SLOPE] = own[_Kept.MEAN_SLOPE] = where(tabulated, math.nan, slope)  # a table has none yet
            own[_Kept.USUAL_SPEED] = 0.0
        (start, duration), shift, count = self._interval(), self._difference(), len(self._probes)
        for trial in span(_TRIAL_TIMES):
            share = apply("sqrt", (trial + 0.9) / _TRIAL_TIMES)  # uneven, so that no period hides between them
            for at, item in enumerate(case.inputs.values()):
                if item.low is not None and item.high is not None:
                    self._probe_inputs()[at] = item.low + share * (item.high - item.low)
            values, before = self._probe_values(), self._probe_values() + count
            for time, own in ((start + share * duration, values), (start + share * duration - shift, before)):
                self._sources.read_defaults(time, self._probe_inputs(), rates=False)
                self._evaluate(time, own)
            for index in span(count):
                _widen(own := self._probe(index), values[index])
                own[_Kept.USUAL_SPEED] += greater(0.0, _size(values[index] - before[index]) / (_TRIAL_TIMES * shift))

    def _judge(self, row: Value) -> None:
        dt, abruptness, per_duration = row[DT], Variable(0.0), 1 / self._interval()[1]
        # The rounding level of all probes together, as one probe may be a difference that is zero but for rounding.
        noise = Variable(0.0)
        for index in span(len(self._probes)):
            noise.set(greater(noise, _ROUNDING * _size(self._probe(index)[_Kept.VALUE])))
        for own, value, slope in self._with_slopes(row, -1.0):
            _widen(own, value)
            change, reach = value - own[_Kept.VALUE], own[_Kept.HIGH] - own[_Kept.LOW]
            missed = _size(change - 0.5 * dt * (slope + own[_Kept.SLOPE]))
            jerk = _size(change - dt * own[_Kept.MEAN_SLOPE])
            speed = _largest([reach * per_duration, *map(_size, (slope, own[_Kept.SLOPE]))])
            scale = greater(_size(change), dt * speed)
            with when(missed > greater(_UNRESOLVED * scale, _OF_THE_USUAL * dt * own[_Kept.USUAL_SPEED]) + noise):
                reals("kept")[self._first] = 1.0
            has_kink = (reals("kept")[self._first] > 0) & (jerk > _SPEED_CHANGE * scale + noise)
            with when(has_kink | (missed > _ABRUPT * scale + noise)):
                abruptness.set(greater(abruptness, lesser(_largest([_size(change), missed, jerk]) / reach, 1.0)))
            own[_Kept.VALUE], own[_Kept.SLOPE], own[_Kept.MEAN_SLOPE] = value, slope, change / dt
        row[self._columns[ABRUPTNESS]] = abruptness


def _size(value: Value) -> Value:
    return apply("abs", value)


def _largest(values: Sequence[Value]) -> Value:
    """The maximum. NaN is ignored, unless it comes first."""
    return functools.reduce(greater, values)


def _widen(own: Value, value: Value) -> None:
    own[_Kept.LOW], own[_Kept.HIGH] = lesser(value, own[_Kept.LOW]), greater(own[_Kept.HIGH], value)


def _motions(case: Case) -> Iterator[tuple[AxisMotion, Ints]]:
    """The motions that depend on time, each with the vertices that it moves."""
    mesh = case.mesh
    yield from ((each, np.arange(len(mesh.points))) for each in case.motion if each and each.value.timed)
    for boundary, facets in zip(case.boundaries, case.named_facets, strict=True):
        for each in (each for each in boundary.displacement or () if each and each.value.timed and len(facets)):
            yield each, np.unique(mesh.facet_vertices(facets))


def probed_vertices(case: Case) -> tuple[tuple[int, ...], ...]:
    """For each motion that depends on time, a few vertices whose paths show how abrupt it is."""
    shares = golden_sequence(_PROBE_VERTICES)
    spread = (vertices[(shares * len(vertices)).astype(int)] for _, vertices in _motions(case))
    return case.probed_vertices or tuple(tuple(each.tolist()) for each in spread)


def _probes(case: Case) -> Iterator[Formula]:
    meanings = case.signal_formulas
    yield from (meanings[name] for name in case.motion_variables if name in meanings)
    # The loop's variables are not known yet. Their rates are the BDF formula of their values anyway.
    meanings = meanings | {LOOP + name: case.feedback.initial(name) for name in case.feedback.variables}
    for (motion, _), vertices in zip(_motions(case), probed_vertices(case), strict=True):
        if motion.value.degree(set(case.motion_variables) - set(case.feedback.column_names)) > 1:
            for vertex in vertices:
                place = {name: Formula((float(own[vertex]),)) for name, own in case.vertex_values.items()}
                yield motion.value.written_out(meanings | place)


def _switches(case: Case) -> bool:
    """Whether the motion may have a kink or a jump in time."""
    switching = (switches_on(each.value.written_out(case.signal_formulas)) for each, _ in _motions(case))
    defaults = (case.inputs[name].default for name in case.moving_inputs)
    if in_loop(case.motion_names) & case.feedback.switches.keys():
        return True
    return any(name == "t" or name.startswith((INPUT, LOOP)) for names in switching for name in names) or any(
        each and "t" in switches_on(each) for each in defaults
    )


def completed_motion(case: Case, row: Floats, at_start: Floats) -> Floats:
    """The state of `MotionProgram`, for a run that was saved without it.

    The motion is then known at the latest step only.
    """
    kept, first_probe = at_start.copy(), 1 + 2 * len(case.motion_variables)
    kept[1:first_probe] = np.repeat([row[columns(case)[name]] for name in case.motion_variables], 2)
    kept[first_probe:].reshape(-1, len(_Kept))[:, : _Kept.LOW] = np.nan
    return kept
