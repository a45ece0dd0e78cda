"""Daylight saving time in a log whose clock has no time zone."""

from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.tables.moments import DAY, HOUR, ZONES, utc_offset

# A step may differ from the usual one by up to this much beside the hour. Clocks change between these times of day.
_LEEWAY, _EVENING, _MORNING = 900.0, 21 * HOUR, 4 * HOUR


class ClockChange(NamedTuple):
    """The clock went on by `seconds`, or back, just before this row."""

    row: int
    seconds: float
    zone: str


def clock_changes(seconds: Floats) -> list[ClockChange]:
    """Where a step is an hour longer or shorter than usual, at just the hour when some zone's clocks change so."""
    steps = np.diff(seconds)
    if not (steps > 0).any():
        return []
    usual, before = float(np.quantile(steps[steps > 0], 0.5, method="lower")), seconds[:-1] % DAY
    by_an_hour = np.abs(np.abs(steps - usual) - HOUR) <= min(usual, _LEEWAY)
    changes = []
    for at in np.flatnonzero(by_an_hour & ((before <= _MORNING) | (before >= _EVENING - usual))).tolist():
        change, ends = float(np.sign(steps[at] - usual)) * HOUR, seconds[at : at + 2].tolist()
        if steps[at] >= change and (zone := next((each for each in ZONES if _changes_by(each, *ends) == change), "")):
            changes.append(ClockChange(at + 1, change, zone))
    return changes


def _changes_by(zone: str, before: float, after: float) -> float:
    """Zero if either time is one that the zone's clocks skip."""
    if any(utc_offset(zone, each, 1) > utc_offset(zone, each) for each in (before, after)):
        return 0.0
    return utc_offset(zone, after, 1) - utc_offset(zone, before)
