"""A log's dates: the order of their day, month and year, and typical years whose months are from different ones."""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.tables.moments import DAY, EPOCH, HOUR, TYPICAL_YEAR

DATE = re.compile(
    r"(?:[^\W\d]{3,9},? )?(?:\d{1,4}[-./ ] ?(?:\d{1,2}|[^\W\d]{3,9})|[^\W\d]{3,9}\.? \d{1,2})[-./, ] ?\d{1,4}"
)
_ORDERS = ("dmy", "mdy", "ymd")
_STATED_ORDER = re.compile(r"(?<![a-z])(d|m|y)\1{0,3}[-./ ](m|d)\2{0,2}[-./ ](y|d)\3{0,3}(?![a-z])")
# Years of two digits below this are 20xx, and the others 19xx.
_CENTURY_PIVOT = 69


class Reading(NamedTuple):
    """Each row's midnight, in seconds since 1970."""

    midnights: Floats
    is_typical: bool


@functools.lru_cache(maxsize=4096)
def possible_dates(text: str) -> tuple[datetime.date | None, ...]:
    """In each of the `_ORDERS`; None where that makes no date."""
    if not DATE.fullmatch(text):
        return (None,) * 3
    numbers = re.findall(r"\d+", text)
    if len(numbers) < 3:
        return _with_named_month(text, year_first=False), None, _with_named_month(text, year_first=True)
    a, b, c = map(int, numbers)
    if len(numbers[0]) == 4:
        return (_date(a, b, c),) * 3
    # Between points, the month never comes first.
    return _date(c, b, a), None if "." in text else _date(c, a, b), _date(a, b, c) if len(numbers[0]) == 2 else None


def full_year(year: int) -> int:
    """With its century, if it has two digits."""
    return year if year >= 100 else year + (2000 if year < _CENTURY_PIVOT else 1900)


def _date(year: int, month: int, day: int) -> datetime.date | None:
    try:
        return datetime.date(full_year(year), month, day)
    except ValueError:
        return None


def _with_named_month(text: str, year_first: bool) -> datetime.date | None:
    from dateutil import parser

    try:
        return parser.parse(text, yearfirst=year_first).date()
    except (ValueError, OverflowError):
        return None


def readings_of(
    dates: Sequence[str], clocks: Floats, lines: Sequence[int], header: str, is_weather: bool
) -> list[Reading]:
    """Those that are plausible. They all have the same steps from row to row, or else the dates are refused."""
    texts = list(dict.fromkeys(dates))
    which = {text: at for at, text in enumerate(texts)}
    rows = np.fromiter(map(which.__getitem__, dates), int, len(dates))
    by_order = dict(zip(_ORDERS, zip(*map(possible_dates, texts), strict=True), strict=True))
    valid = {order: own for order, own in by_order.items() if None not in own}
    if not valid:
        line = lines[dates.index(texts[max(own.index(None) for own in by_order.values())])]
        raise InputError(f"line {line}: the dates fit no one order of day, month and year throughout.")
    if (stated := _STATED_ORDER.search(header.lower())) and (order := "".join(stated.groups())) in valid:
        valid = {order: valid[order]}
    readings = [_reading(own, rows, clocks, is_weather) for own in dict.fromkeys(valid.values())]
    steps = [np.diff(each.midnights + clocks) for each in readings]
    # A clock change may go back by an hour.
    forward = [at for at, own in enumerate(steps) if (own >= -HOUR).all()] or [0]
    pauses = {at: steps[at].max(initial=0.0) for at in forward}
    best = min(pauses, key=pauses.__getitem__)
    rivals = [at for at in forward if not np.array_equal(steps[at], steps[best])]
    # Another order is ruled out if the best leaves no pause of a day, or if it leaves one of a year itself.
    for at in (at for at in rivals if pauses[best] >= DAY and pauses[at] < max(365 * DAY, 2 * pauses[best])):
        row = 1 + int(np.flatnonzero(steps[at] != steps[best])[0])
        raise InputError(
            f"line {lines[row]}: {dates[row]!r} may have the day or the month first, or the year. "
            "Write dates as year-month-day, or put their form in the header, as in 'Date (DD/MM/YY)'."
        )
    return [readings[at] for at in forward if at not in rivals]


def _reading(dates: Sequence[datetime.date], rows: Floats, clocks: Floats, is_weather: bool) -> Reading:
    """It is a typical year if it runs on evenly without its years, which change only where a month begins."""
    dated = _midnights(dates)[rows]
    years, days = np.array([(each.year, each.day) for each in dates])[rows].T
    changes = np.flatnonzero(np.diff(years))
    if (len(changes) or is_weather) and (days[changes + 1] == 1).all():
        leaps = [each.year for each in dates if (each.month, each.day) == (2, 29)]
        year = leaps[0] if leaps else TYPICAL_YEAR
        typical = _midnights([each.replace(year=year) for each in dates])[rows]
        steps = np.diff(typical + clocks)
        if (steps >= 0).all() and (steps[changes] <= DAY).all():
            return Reading(typical, is_typical=True)
    return Reading(dated, is_typical=False)


def _midnights(dates: Sequence[datetime.date]) -> Floats:
    return DAY * (np.array([each.toordinal() for each in dates], dtype=float) - EPOCH.toordinal())
