"""Which of a log's columns hold its time."""

import functools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from ale_heat.tables import units
from ale_heat.tables.clock_times import is_clock_time, is_date, is_time_of_day, spelled_out
from ale_heat.tables.headers import possible_units, split_suffix, stem_of
from ale_heat.tables.numbers import is_number

_TIME = "time|zeit|temps|tiempo|tempo|tid|tijd"
# Headers of a time column, the likeliest first. A battery cycler's plain "time" may start again at each of its steps.
_RANKS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(test|total|prog(ram)?)[ _.-]?time",
        r"time|(?-i:t)|x_value",
        rf"((elapsed|run|rel\w*)[ _.-]?)?({_TIME})|(time[ _.-]?)?elapsed|seconds?|secs?|millis|micros",
        r"time[ _-]?stamp|date[ _/&-]*(and )?time|clock|uhrzeit|zeitstempel|time of day|hours|minutes"
        r"|(unix|epoch)([ _]?time)?",
        r"date|datum",
    )
]
_DATED = 3
_PARTS = {
    "year": r"year|yr|yy(yy)?|jahr",
    "month": r"month|mon?|mm|monat",
    "day": r"day|dy|dd|tag",
    "day of year": r"doy|day[ _]of[ _]year|j(ulian)?[ _]?day",
    "hour": r"hours?|hr|hh|stunde|hhmm|hour[ _]?minute",
    "minute": r"minutes?|min|mi|mn|mm",
    "second": r"seconds?|sec|ss|sekunde",
    "millisecond": r"milliseconds?|ms|msec",
}
# Every header of a time has one of these in it.
TIME_WORDS = rf"{_TIME}|t\b|t_|x_value|test|total|elapsed|sec|millis|dat[eu]|clock|hour|minute|unix|epoch|year"


@dataclass(frozen=True)
class TimeColumns:
    """`texts` hold a number, a date, a clock, or a date and then a clock. `parts` hold a year, an hour and so on."""

    texts: tuple[int, ...]
    parts: dict[str, int] = field(default_factory=dict)

    @property
    def all(self) -> list[int]:
        return sorted([*self.texts, *self.parts.values()])


@functools.lru_cache(maxsize=4096)
def time_rank(header: str) -> int | None:
    """Low for a likely header of times; None for any other."""
    stem, (before, suffix) = stem_of(header), split_suffix(header)
    stems = [header, stem, before] if units.seconds_in(suffix, asks_pint=False) or suffix == "UTC" else [header, stem]
    if stem.lower() == "test" and any(units.seconds_in(each, asks_pint=False) for each in possible_units(header)):
        return 0
    return next((rank for rank, pattern in enumerate(_RANKS) if any(map(pattern.fullmatch, stems))), None)


def date_parts(headers: Sequence[str], taken: Collection[int] = ()) -> dict[str, int]:
    parts: dict[str, int] = {}
    for column, header in enumerate(headers):
        # Of two columns named mm, the first is the month.
        names = (name for name, pattern in _PARTS.items() if re.fullmatch(pattern, stem_of(header), re.IGNORECASE))
        if column not in taken and (name := next((each for each in names if each not in parts), None)):
            parts[name] = column
    if "month" in parts and "day" not in parts and "hour" in parts:
        parts.setdefault("minute", parts.pop("month"))
    return parts


def names_time(headers: Sequence[str]) -> bool:
    return any(time_rank(each) is not None for each in headers) or not {"day", "day of year", "hour"}.isdisjoint(
        date_parts(headers)
    )


def time_columns(headers: Sequence[str], first_row: Sequence[str], taken: Collection[int]) -> list[TimeColumns]:
    """The choices that a log offers, the likeliest first. `taken` columns hold values."""
    free = [column for column in range(len(headers)) if column not in taken]
    ranks = {column: rank for column in free if (rank := time_rank(headers[column])) is not None}
    ranks |= {column: len(_RANKS) for column in free if column not in ranks and is_clock_time(first_row[column])}
    choices = {column: TimeColumns((column,)) for column in ranks}
    if joined := _joined(headers, first_row, ranks, taken):
        ranks[-1] = min(ranks.get(column, _DATED) for column in joined.all)
        choices = {column: own for column, own in choices.items() if column not in joined.all} | {-1: joined}
    return [choices[column] for column in sorted(choices, key=ranks.__getitem__)]


def _joined(
    headers: Sequence[str], row: Sequence[str], ranks: dict[int, int], taken: Collection[int]
) -> TimeColumns | None:
    """A date and a time that are split over several columns."""
    ranked = sorted(ranks, key=lambda column: (ranks[column] == 0, ranks[column]))
    parts = {name: column for name, column in date_parts(headers, taken).items() if is_number(row[column])}
    date = [column for column in ranked if is_date(row[column]) and column not in parts.values()][:1]
    clock = [column for column in ranked if is_time_of_day(row[column])][:1]
    stamp = [column for column in ranked if is_clock_time(spelled_out([row[column]])[0]) and column not in date][:1]
    days = {name: parts[name] for name in ("year", "month", "day", "day of year") if name in parts}
    hours = {name: column for name, column in parts.items() if name not in days}
    fraction = {name: column for name, column in hours.items() if name == "millisecond"}
    has_days = "day of year" in days or {"month", "day"} <= days.keys()
    if date and clock:
        return TimeColumns((*date, *clock), fraction)
    if clock and has_days:
        return TimeColumns(tuple(clock), days | fraction)
    if stamp:
        return TimeColumns(tuple(stamp), fraction) if fraction else None
    if date:
        return TimeColumns(tuple(date), hours) if "hour" in hours else None
    if not has_days:  # a day alone is a count of days
        days = {name: column for name, column in days.items() if name == "day"}
    if has_days or ("hour" in hours and ("day" in days or "minute" in hours)):
        return TimeColumns((), days | (hours if "hour" in hours else {}))
    return TimeColumns((hours["hour"],)) if "hour" in hours and not ranks else None
