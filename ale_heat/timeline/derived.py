"""Outputs that follow from others: expressions, rates, crossing times, and running peaks, means and integrals.

Both models run this code.
"""

import functools
import graphlib
import math
import weakref
from collections.abc import Hashable, Mapping
from enum import IntEnum
from functools import cached_property
from typing import ClassVar

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.parts import Output
from ale_heat.expressions.formula import OUTPUT, OUTPUT_RATE, Formula, outputs_in
from ale_heat.jit.dense import clear, copy
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.machine import Machine
from ale_heat.jit.memory import Data, Layout, Memory, persistent, working
from ale_heat.jit.trace import (
    Operand,
    Program,
    Value,
    Variable,
    greater,
    is_finite,
    lesser,
    when,
    where,
)
from ale_heat.timeline.crossing import first_true
from ale_heat.timeline.derived_defects import Corrections, flow_defect, rate_defect, with_hidden_peak
from ale_heat.timeline.rows import DT, RATIO, TIME, TINY_STEP, lead, recorded_interval, recorded_scalars, set_scalars
from ale_heat.timeline.switch_delays import SwitchDelays

# A step is at `since` if it is within this share of Δt.
_SNAP = 1e-9


class _Kept(IntEnum):
    """What is kept of the previous step: the output as measured and as reported, and a heat flow's mean.

    The run's sum or peak follows them.
    """

    MEASURED, REPORTED, FLOW, TOTAL, DURATION = range(5)


def has_memory(case: Case) -> bool:
    """Whether some output depends on earlier steps."""
    return bool(_further(case)) or any(
        each.over_time or each.since or each.kind == "when" for each in case.outputs.values()
    )


def _history_size(case: Case) -> int:
    """It is zero if the case has no derived outputs."""
    needed = any(each.formula or each.over_time or each.since for each in case.outputs.values())
    return len(_Kept) * len(case.outputs) * needed + len(_further(case))


def _further(case: Case) -> dict[Hashable, int]:
    """The places of what follows the outputs' `_Kept`.

    Those are the mean slope of each output that has a rate, and the last value of each variable of a `when`.
    """
    formulas = [(output.kind, output.formula) for output in case.outputs.values() if output.formula]
    names: list[Hashable] = sorted({n for _, each in formulas for n in each.names if n.startswith(OUTPUT_RATE)})  # type: ignore[assignment]
    names += [
        (name, variable)
        for name, output in case.outputs.items()
        if output.kind == "when" and output.formula
        for variable in _changing(case, output.formula)
    ]
    return {name: len(_Kept) * len(case.outputs) + at for at, name in enumerate(names)}


def _changing(case: Case, condition: Formula) -> list[str]:
    return sorted(condition.names - {*case.parameters, *case.constants})


def _histories(case: Case) -> tuple[Value, Value]:
    """The history of the committed steps, and the history that includes the tried step."""
    return persistent("derived", _history_size(case)), working("tried derived", _history_size(case))


def reset_derived(case: Case) -> None:
    clear(_histories(case)[0], _history_size(case))


def commit_derived(case: Case) -> None:
    committed, tried = _histories(case)
    if _history_size(case):
        copy(committed, tried, _history_size(case))


def derive(case: Case, outputs: Value, row: Value, corrections: Corrections | None = None) -> None:
    """Compiled code that turns the measured outputs of a step that is tried into those reported."""
    committed, tried = _histories(case)
    if not _history_size(case):
        for index in (index for index, output in enumerate(case.outputs.values()) if output.kind == "heat_flow"):
            outputs[index] = _unless_tiny(case, outputs[index], row)
        return
    copy(tried, committed, _history_size(case))
    variables, names = recorded_scalars(case, row), list(case.outputs)
    # Each output's values at the two ends of the step, as an integral over the step should use them.
    ends: list[dict[str, Operand]] = [{}, {}]
    for name in graphlib.TopologicalSorter({name: _used(case.outputs[name]) for name in names}).static_order():
        output, index = case.outputs[name], names.index(name)
        kept = tried + index * len(_Kept)
        before = kept[_Kept.REPORTED]
        if output.kind == "when":
            now = _crossing(case, name, variables, row, tried, before)
        else:
            now = outputs[index] if output.formula is None else output.formula(variables, RECORDED)
        pair = kept[_Kept.MEASURED], now
        if output.kind == "heat_flow":
            mean = _mean_flow(kept, now + flow_defect(case, index, corrections, row), row)
            pair, now = (mean, mean), _unless_tiny(case, now, row)
        elif output.over_step is not None:
            pair = output.over_step(variables | ends[0], RECORDED), output.over_step(variables | ends[1], RECORDED)
        last, kept[_Kept.MEASURED] = kept[_Kept.MEASURED], now
        if output.over_time in ("max", "min"):
            now = with_hidden_peak(case, index, corrections, (last, now), row)
        if output.kind != "when" and (output.over_time or output.since):
            now = _over_time(output, kept, now, pair, row, output.since(variables, RECORDED) if output.since else None)
            pair = where(is_finite(kept[_Kept.REPORTED]), kept[_Kept.REPORTED], now), now
        ends[0][OUTPUT + name], ends[1][OUTPUT + name] = pair
        outputs[index] = kept[_Kept.REPORTED] = variables[OUTPUT + name] = now
        if (rate := OUTPUT_RATE + name) in (further := _further(case)):
            by_formula, mean = _rate(case, tried + further[rate], now - before, row)
            variables[rate] = by_formula - rate_defect(case, index, corrections, by_formula, row)
            ends[0][rate] = ends[1][rate] = mean


def _rate(case: Case, last_mean: Value, change: Value, row: Value) -> tuple[Operand, Value]:
    """An output's rate by the BDF formula of the step, and its mean slope over the step."""
    mean, share = change / row[DT], lead(row[RATIO])
    rate = mean + where((share > 0) & is_finite(last_mean[0]), share * (mean - last_mean[0]), 0.0)
    # A cycle's first step follows the last of the cycle before.
    last_mean[0] = where(row[DT] > 0, mean, last_mean[0])
    return where(_is_tiny(case, row), math.nan, rate), mean


def _crossing(case: Case, name: str, variables: Mapping[str, Operand], row: Value, tried: Value, known: Value) -> Value:
    """The first time at which a `when` holds, with its variables linear within the step; or NaN."""
    output, places, dt = case.outputs[name], _further(case), row[DT]
    assert output.formula is not None
    condition, starts, ends = output.formula, {}, {}
    for variable in _changing(case, condition):
        ends[variable], last = variables[variable], tried[places[name, variable]]
        # What had no value at the step's start, such as a heat flow at the first time, keeps that of its end.
        starts[variable] = where((dt > 0) & is_finite(last), last, ends[variable])
        tried[places[name, variable]] = ends[variable]
    since = output.since(variables, RECORDED) if output.since else -math.inf

    first = where(dt > 0, greater((since - row[TIME]) / dt + 1.0, 0.0), where(row[TIME] >= since, 0.0, math.inf))
    time = Variable(where(dt > 0, known, math.nan))
    with when(~is_finite(time) & (first <= 1.0) & is_finite(sum(ends.values(), dt))):
        share = first_true(condition, variables, starts, first, 1.0)
        time.set(where(share <= 1.0, row[TIME] - (1.0 - share) * dt, math.nan))
    return time.get()


def _unless_tiny(case: Case, flow: Operand, row: Value) -> Operand:
    """NaN in a tiny step: the heat flow through a Dirichlet boundary or an interface includes Δu/Δt, which is
    then mostly rounding."""
    if case.time is None or not (
        any(each.value for each in case.boundaries) or any(each.between for each in case.outputs.values())
    ):
        return flow
    is_first = row[DT].equals(0.0)
    return where(_is_tiny(case, row) & ~is_first if case.starts_steady else _is_tiny(case, row), math.nan, flow)


def _is_tiny(case: Case, row: Value) -> Value:
    """The first time counts as a tiny step."""
    assert case.time is not None
    start, end = recorded_interval(case)
    return row[DT] < TINY_STEP / case.time.steps * (end - start)


def _used(output: Output) -> list[str]:
    formulas = [each for each in (output.formula, output.over_step) if each]
    return [name for each in formulas for name in outputs_in(each.names)]


def _mean_flow(kept: Value, flow: Operand, row: Value) -> Value:
    """The mean flow that the BDF scheme takes in over the step, so that its integral is the heat that the body has
    gained.
    """
    share = lead(row[RATIO])
    mean = (flow + where(share > 0, share * kept[_Kept.FLOW], 0.0)) / (1 + share)
    # A cycle's first step follows the last of the cycle before.
    kept[_Kept.FLOW] = where(row[DT] > 0, mean, kept[_Kept.FLOW])
    return mean


def _over_time(
    output: Output, kept: Value, now: Operand, pair: tuple[Operand, Operand], row: Value, since: Operand
) -> Value:
    dt, first = row[DT], row[DT].equals(0.0)
    counted = dt if since is None else lesser(row[TIME] - since, dt)
    started = counted >= -_SNAP * dt
    if output.over_time in ("max", "min"):
        before, choose = where(first, math.nan, kept[_Kept.TOTAL]), greater if output.over_time == "max" else lesser
        # A time at which the output has no value is passed over.
        known = where(before.equals(before), where(is_finite(now + 0.0 * dt), choose(before, now), before), now)
        now = kept[_Kept.TOTAL] = where(started, known, math.nan)
    elif output.over_time is not None:
        counts, (left, right) = counted > _SNAP * dt, pair
        middle = right + (left - right) * (counted / dt / 2)
        kept[_Kept.TOTAL] = total = where(first, 0.0, kept[_Kept.TOTAL]) + where(counts, counted * middle, 0.0)
        kept[_Kept.DURATION] = length = where(first, 0.0, kept[_Kept.DURATION]) + where(counts, counted, 0.0)
        now = total if output.over_time == "integral" else where(length > 0, total / length, now)
    return where(started, now, math.nan)


def tiny_step(case: Case, values: Mapping[str, float]) -> float:
    """The Δt below which a heat flow has no value."""
    return TINY_STEP * float(np.ptp(case.interval(values))) / case.time.steps if case.time else 0.0


def _try_step(case: Case, outputs: Value, row: Value, corrects: Value, flows: Value) -> None:
    derive(case, outputs, row, Corrections(corrects > 0, flows))


class Derived:
    """The derived outputs of one run of the full model. Nothing is compiled until a step needs it."""

    _machines: ClassVar[weakref.WeakKeyDictionary[Case, Machine]] = weakref.WeakKeyDictionary()

    def __init__(self, case: Case, values: Mapping[str, float]) -> None:
        self._case, self._values, self._tiny = case, values, tiny_step(case, values)
        self._has_history, self._no_flows = bool(_history_size(case)), np.zeros(3 * len(case.outputs))

    def _program(self) -> Program:
        program = Program()
        program.add_entry("try_step", functools.partial(_try_step, self._case), ("reals", "reals", "int", "reals"))
        program.add_entry("commit", functools.partial(commit_derived, self._case))
        if self._case.feedback.switches:
            delays = SwitchDelays(self._case)
            program.add_entry("adjust_switches", delays.adjust, ("reals",))
            program.add_entry("take_switch_means", delays.take_means, ("reals",))
            program.add_entry("note_switches", delays.note, ("reals",) * 4)
        return program

    def _data(self) -> Data:
        return {}

    @cached_property
    def _memory(self) -> Memory:
        if (case := self._case) not in self._machines:
            self._machines[case] = Machine(self._program())
        memory = Memory(self._machines[case], Layout(self._machines[case].interface, self._data()))
        set_scalars(memory, case, self._values)
        return memory

    def try_step(self, measured: Mapping[str, float], row: Floats, flows: Floats | None = None) -> dict[str, float]:
        """With `flows`, as `Corrections` has them, the outputs are corrected ones."""
        outputs = np.array([measured.get(name, math.nan) for name in self._case.outputs])
        if self._has_history or 0 < row[DT] < self._tiny:
            self._memory.call("try_step", outputs, row, flows is not None, self._no_flows if flows is None else flows)
        return dict(zip(self._case.outputs, outputs.tolist(), strict=True))

    def adjust_switches(self, row: Floats) -> None:
        """In a corrected run, as in `SwitchDelays`."""
        if self._case.feedback.switches:
            self._memory.call("adjust_switches", row)

    def take_switch_means(self, row: Floats) -> None:
        if self._case.feedback.switches:
            self._memory.call("take_switch_means", row)

    def note_switches(self, row: Floats, outputs: Floats, model_row: Floats, model_outputs: Floats) -> None:
        if self._case.feedback.switches:
            self._memory.call("note_switches", row, outputs, model_row, model_outputs)

    def commit(self) -> None:
        if self._has_history:
            self._memory.call("commit")
