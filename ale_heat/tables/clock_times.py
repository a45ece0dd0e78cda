"""Clock times and dates in a log, as seconds since its first row."""

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, tell

_DAY = 86_400
_CLOCK = re.compile(
    r"(?P<date>.*?)[ T_,]*(?<![\d:])(?P<first>\d{1,4}):(?P<second>[0-5]?\d)(?::(?P<third>[0-6]?\d))?(?P<part>[.,:]\d+)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:Z|UTC|GMT)? ?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"(?:[^\W\d]{3,9},? )?(?:\d{1,4}[-./ ] ?(?:\d{1,2}|[^\W\d]{3,9})|[^\W\d]{3,9}\.? \d{1,2})[-./, ] ?\d{1,4}"
)
_DAYS = re.compile(r"(\d+) ?d(?:ays?)?")


def is_clock_time(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text) or _DATE.fullmatch(text))


def elapsed(texts: Sequence[str], lines: Sequence[int], header: str) -> Floats:
    """`lines` are those of the texts. A clock without a date may pass midnight."""
    dates, clocks, short = [], np.zeros(len(texts)), "mm:ss" in header.lower().replace("hh:mm:ss", "")
    for index, text in enumerate(texts):
        found = _CLOCK.fullmatch(text)
        dates.append(found["date"] if found else text)
        if found:
            clocks[index] = _seconds(found, short)
        # A count of days may be left out while it is zero.
        alike = bool(dates[-1]) == bool(dates[0]) or _DAYS.fullmatch(dates[-1])
        if not text or not alike or _days(dates[-1]) == (None, None):
            raise InputError(f"line {lines[index]}: {text[:60]!r} is not a time like those above it.")
    if any(dates):
        return _with_dates(dates, clocks, lines)
    first = _CLOCK.fullmatch(texts[0])
    assert first is not None
    if not (first["third"] or first["part"] or first["half"] or short):
        tell(f"Times such as {texts[0]} are read as hours and minutes. If they are not, put mm:ss in the header.")
    turn = 3600 if not first["third"] and (first["part"] or short) else _DAY
    return clocks - clocks[0] + turn * np.cumsum(np.diff(clocks, prepend=clocks[0]) < -0.75 * turn)


def _seconds(found: re.Match[str], short: bool) -> float:
    first, second, part = int(found["first"]), int(found["second"]), float(f"0.{(found['part'] or '.0')[1:]}")
    if found["third"] is None and (found["part"] or short) and not found["date"]:
        return 60 * first + second + part
    if found["half"]:
        first = first % 12 + 12 * (found["half"] in "pP")
    ahead = 60 * int(found["hours"] or 0) + int(found["minutes"] or 0)
    minutes = 60 * first + second - (-ahead if found["sign"] == "-" else ahead)
    return 60 * minutes + int(found["third"] or 0) + part


@functools.lru_cache(maxsize=4096)
def _days(text: str) -> tuple[int | None, ...]:
    """The day's number if the day is written before the month, and if after; None where that makes no date."""
    from dateutil import parser

    if not text or _DAYS.fullmatch(text):
        return (int(re.sub(r"\D", "", text) or 0),) * 2
    if not _DATE.fullmatch(text):
        return None, None
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 3 and len(numbers[0]) < 4:
        a, b, year = map(int, numbers)
        year += 2000 * (year < 100)
        # Between points, the day always comes first.
        return _ordinal(year, b, a), None if "." in text else _ordinal(year, a, b)
    try:
        return (parser.parse(text).toordinal(),) * 2
    except (ValueError, OverflowError):
        return None, None


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return datetime.date(year, month, day).toordinal()
    except ValueError:
        return None


def _with_dates(dates: list[str], clocks: Floats, lines: Sequence[int]) -> Floats:
    days = np.array(list(map(_days, dates)), dtype=float).T
    readings = [(own - own[0]) * _DAY + (clocks - clocks[0]) for own in days if not np.isnan(own).any()]
    if not readings:
        line = lines[int(np.isnan(days).argmax(axis=1).max())]
        raise InputError(f"line {line}: the dates fit neither day/month/year nor month/day/year throughout.")
    readings = [own for own in readings if (np.diff(own) >= 0).all()] or readings[:1]
    if len(differing := np.flatnonzero(readings[0] != readings[-1])):
        # A month's pause in a log whose rows are closer than a day is no reading of it.
        pauses = [np.diff(own).max() for own in readings]
        if min(pauses) < _DAY:
            return readings[int(np.argmin(pauses))]
        raise InputError(
            f"line {lines[differing[0]]}: {dates[differing[0]]!r} may have the day or the month first. "
            "Write dates as year-month-day."
        )
    return readings[0]
