"""Compiled code for the errors that time steps leave in derived outputs themselves: in rates, sums and peaks."""

import math
from typing import NamedTuple

from ale_heat.case.case import Case
from ale_heat.jit.memory import persistent
from ale_heat.jit.trace import (
    Operand,
    Value,
    Variable,
    is_finite,
    lesser,
    when,
    where,
)
from ale_heat.timeline.defects import LARGEST_DEFECT_RATIO, defect_weights
from ale_heat.timeline.rows import DT, RATIO


def integrates_flows(case: Case) -> bool:
    """Whether the mean of some heat flow over a step is used."""
    outputs = case.outputs.values()
    return any(each.kind == "heat_flow" for each in outputs) and any(
        each.over_time in ("integral", "mean") for each in outputs
    )


class Corrections(NamedTuple):
    """For outputs that are corrected for the steps' error, if `applies` holds.

    `flows` has three rows with a place for each output: the heat flows of the solution that is corrected, their slow
    shifts, and for a first step the flows just after the start.
    """

    applies: Value
    flows: Value


def _earlier_values(case: Case, index: int) -> Value:
    """Two numbers for each output's heat flow, then two for its rate, then four for its peak.

    Corrected outputs are committed at once, so these have no tried copy.
    """
    return persistent("earlier values", 8 * len(case.outputs)) + 2 * index


def _defect(earlier: Value, now: Operand, row: Value) -> Value:
    """That of a series, which then moves on by a step. It is NaN while the series has too few values."""
    ratio = row[RATIO]
    weights = defect_weights(lesser(ratio, LARGEST_DEFECT_RATIO), where(ratio > 0, 1.0, 0.0))
    defect = weights[0] * now + weights[1] * earlier[0] + where(ratio > 0, weights[2] * earlier[1], 0.0)
    earlier[0], earlier[1] = now, earlier[0]
    return defect


def flow_defect(case: Case, index: int, corrections: Corrections | None, row: Value) -> Operand:
    """What a corrected heat flow lacks of the value whose `_mean_flow` is the true one."""
    if corrections is None or not integrates_flows(case):
        return 0.0
    defect, count, earlier = Variable(0.0), len(case.outputs), _earlier_values(case, index)
    flow, slow, opening = (corrections.flows[index + count * part] for part in range(3))
    with when(row[DT].equals(0.0) & (not case.periodic)):
        earlier[0] = earlier[1] = math.nan
    with when(corrections.applies & (row[DT] > 0)):
        earlier[0] = where(is_finite(opening), opening, earlier[0])
        known = _defect(earlier, flow, row)
        defect.set(where(is_finite(known), known, 0.0) + slow)
    return defect.get()


def rate_defect(case: Case, index: int, corrections: Corrections | None, rate: Operand, row: Value) -> Operand:
    if corrections is None:
        return 0.0
    defect, earlier = Variable(0.0), _earlier_values(case, len(case.outputs) + index)
    with when(corrections.applies & ((row[DT] > 0) | (not case.periodic))):
        # The first step's rate is of first order, so it says nothing of the defect of those after it.
        is_first = row[RATIO].equals(0.0) & ~is_finite(earlier[0]) & bool(case.time and case.time.scheme == "bdf2")
        defect.set(_defect(earlier, where(is_first, math.nan, rate), row))
    return defect.get()


def with_hidden_peak(
    case: Case, index: int, corrections: Corrections | None, pair: tuple[Operand, Operand], row: Value
) -> Operand:
    """A corrected value for a running `max` or `min`: that of the parabola's peak, if the series has just turned."""
    before, now = pair
    if corrections is None:
        return now
    sign, earlier = (
        1.0 if list(case.outputs.values())[index].over_time == "max" else -1.0,
        _earlier_values(case, 2 * (len(case.outputs) + index)),
    )
    result, dt = Variable(now, "real"), row[DT]
    with when(corrections.applies):
        rise, last_dt, slope = earlier[0], earlier[1], sign * (now - before) / dt
        middle, bend = (rise * dt + slope * last_dt) / (dt + last_dt), 2 * (rise - slope) / (dt + last_dt)
        with when((rise > 0) & (slope <= 0) & (earlier[2] > 0)):
            # A series that jumps and then stays has no such peak. It did not bend in the step before.
            result.set(before + sign * lesser(earlier[2] / bend, 1.0) * middle * middle / (2 * bend))
        earlier[0], earlier[1], earlier[2] = where(dt > 0, slope, 0.0), dt, where(dt > 0, bend, 0.0)
    return result.get()
