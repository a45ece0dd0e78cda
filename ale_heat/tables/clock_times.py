"""Clock times and dates in a log, as seconds since its first row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.tables.clock_changes import clock_changes
from ale_heat.tables.dates import DATE, possible_dates, readings_of
from ale_heat.tables.moments import DAY, HOUR, Calendar, Moment

_ZONE = r"(?P<zone>Z|UTC|GMT)? ?(?:(?P<sign>[-+])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?)?"
_CLOCK = re.compile(
    r"(?P<date>.*?)[ T_,]*(?<![\d:])(?P<first>\d{1,4}):(?P<second>[0-5]?\d)(?::(?P<third>[0-6]?\d))?(?P<part>[.,:]\d+)?"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?{_ZONE}",
    re.IGNORECASE,
)
_ZONE_IN_HEADER = re.compile(rf"(?<![A-Z])(?=UTC|GMT){_ZONE}", re.IGNORECASE)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:[ T_:]?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?(Z)?)?"
)
_DAYS = re.compile(r"(\d+) ?d(?:ays?)?")
_LONGEST = 60
_STOPWATCH = re.compile(r"total|test|elapsed|run|rel|step|prog|duration", re.IGNORECASE)


class Stamps(NamedTuple):
    """Each row's date as it is written, its time of day, and its lead on UTC. NaN where it has no time, or no lead.

    A clock without a date starts again after `turn` seconds.
    """

    dates: list[str]
    clocks: Floats
    offsets: Floats
    turn: float = DAY


@dataclass
class Elapsed:
    """The seconds since the first row with a time, whose moment is `start` unless they are a stopwatch's."""

    seconds: Floats
    start: Moment | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def is_clock_time(text: str) -> bool:
    return len(text) <= _LONGEST and bool(_CLOCK.fullmatch(text) or DATE.fullmatch(text) or _is_compact(text))


def is_date(text: str) -> bool:
    """With no time of day."""
    return bool(DATE.fullmatch(text) or (len(text) == 8 and _COMPACT.fullmatch(text)))


def is_time_of_day(text: str) -> bool:
    """With no date."""
    return len(text) <= _LONGEST and bool((found := _CLOCK.fullmatch(text)) and not found["date"])


def _is_compact(text: str) -> bool:
    return not text.isdigit() and bool(_COMPACT.fullmatch(text))


def spelled_out(texts: list[str]) -> list[str]:
    """With separators, if all are written like 20260714:0600."""
    if not all(_COMPACT.fullmatch(text) for text in texts if text[:1].isdigit()):
        return texts
    found = [_COMPACT.fullmatch(text) for text in texts]
    return [
        text
        if not own
        else "{}-{}-{} {}:{}:{}".format(*own.groups("00")).removesuffix(" 00:00:00" * (not own[4])) + (own[7] or "")
        for text, own in zip(texts, found, strict=True)
    ]


def zone_in(header: str) -> float | None:
    found = _ZONE_IN_HEADER.search(header)
    return None if found is None else _offset(found)


def _offset(found: re.Match[str]) -> float:
    return (-60 if found["sign"] == "-" else 60) * (60 * int(found["hours"] or 0) + int(found["minutes"] or 0))


def read_stamps(texts: Sequence[str], header: str) -> Stamps:
    """A row has a time if it is written like the first that has one."""
    dates, short = [""] * len(texts), "mm:ss" in header.lower().replace("hh:mm:ss", "")
    clocks, offsets = np.full((2, len(texts)), np.nan)
    has_dates, turn = None, DAY
    for row, text in enumerate(texts):
        found = _CLOCK.fullmatch(text) if len(text) <= _LONGEST else None
        date = found["date"] if found else text
        if not (is_dated := bool(date) and any(possible_dates(date))) and not (
            _DAYS.fullmatch(date) if date else found
        ):
            continue
        if has_dates is None:
            has_dates, turn = is_dated, HOUR if found and _is_minutes(found, short) else DAY
        if is_dated == has_dates:
            dates[row], clocks[row] = date, _seconds(found, short) if found else 0.0
            if found and (found["zone"] or found["sign"]):
                offsets[row] = _offset(found)
    return Stamps(dates, clocks, offsets, turn)


def _is_minutes(found: re.Match[str], short: bool) -> bool:
    return found["third"] is None and bool(found["part"] or short) and not found["date"]


def _seconds(found: re.Match[str], short: bool) -> float:
    first, second, part = int(found["first"]), int(found["second"]), float(f"0.{(found['part'] or '.0')[1:]}")
    if _is_minutes(found, short):
        return 60 * first + second + part
    if found["half"]:
        first = first % 12 + 12 * (found["half"] in "pP")
    return HOUR * first + 60 * second + int(found["third"] or 0) + part


def elapsed(
    stamps: Stamps, lines: Sequence[int], header: str, offset: float | None, is_weather: bool = False
) -> Elapsed:
    """`offset` is the lead on UTC of rows that state none, if it is known."""
    rows, seconds = np.flatnonzero(~np.isnan(stamps.clocks)), np.full(len(lines), np.nan)
    if not len(rows):
        return Elapsed(seconds, None)
    dates, clocks, offsets = [stamps.dates[row] for row in rows], stamps.clocks[rows], stamps.offsets[rows]
    if len(stated := offsets[~np.isnan(offsets)]):
        offset = float(stated[0])
        clocks = clocks - np.nan_to_num(offsets - offset)
    own_lines = [lines[row] for row in rows.tolist()]
    if any(possible_dates(dates[0])):
        readings = readings_of(dates, clocks, own_lines, header, is_weather)
        calendar: Calendar = "typical year" if readings[0].is_typical else "date"
        start = Moment(tuple(float(each.midnights[0] + clocks[0]) for each in readings), calendar, offset)
        found = from_calendar(readings[0].midnights - readings[0].midnights[0] + (clocks - clocks[0]), start, own_lines)
    else:
        found = _without_dates(dates, clocks, stamps.turn, header, offset)
    seconds[rows] = found.seconds
    found.seconds = seconds
    return found


def from_calendar(seconds: Floats, start: Moment, lines: Sequence[int]) -> Elapsed:
    """Takes the changes of daylight saving time out of the seconds since `start`."""
    found = Elapsed(seconds, start)
    if start.calendar == "typical year":
        found.notes.append("it is read as a typical year, whatever years its months are from.")
    elif start.offset is None:
        changes = next(filter(None, (clock_changes(first + seconds) for first in start.readings)), [])
        for row, change, zone in changes:
            found.seconds, found.start = (
                found.seconds - change * (np.arange(len(seconds)) >= row),
                replace(start, zone=zone),
            )
            found.warnings.append(
                f"line {lines[row]}: the clock goes {'forward' if change > 0 else 'back'} by an hour, on a night when "
                "clocks change. That hour is taken out as a change of daylight saving time. To be sure, write the "
                "times with their offsets from UTC, or name a fixed one in the header, as in 'time (UTC+01:00)'."
            )
    return found


def _without_dates(days: list[str], clocks: Floats, turn: float, header: str, offset: float | None) -> Elapsed:
    """A clock may pass midnight, or come with a count of days that is left out while it is zero."""
    if any(days):
        seconds = clocks + DAY * np.array([float(re.sub(r"\D", "", each) or 0) for each in days])
        return Elapsed(seconds - seconds[0], None)
    seconds = clocks - clocks[0] + turn * np.cumsum(np.diff(clocks, prepend=clocks[0]) < -0.75 * turn)
    from_zero = clocks[0] <= 2 * seconds[-1] / max(len(seconds) - 1, 1)
    is_stopwatch = turn != DAY or from_zero or clocks.max() > DAY or _STOPWATCH.search(header)
    return Elapsed(seconds, None if is_stopwatch else Moment((float(clocks[0]),), "time of day", offset))


def parse_moment(text: str) -> Moment:
    """A date, a time of day, or both."""
    stamps = read_stamps(spelled_out([text.strip()]), "")
    if is_time_of_day(text.strip()) and stamps.clocks[0] <= DAY:
        return Moment(
            (float(stamps.clocks[0]),), "time of day", None if np.isnan(own := stamps.offsets[0]) else float(own)
        )
    start = elapsed(stamps, [1], "", None).start
    if start is None or len(start.readings) > 1:
        raise InputError(
            f"expected a date and a time such as 2026-07-14 06:00 or 2026-07-14T06:00+02:00, not {text[:60]!r}."
        )
    return start
