"""A reading of a clock or a calendar, and the time between two."""

import datetime
import zoneinfo
from dataclasses import dataclass, replace
from typing import Literal

from ale_heat.base.errors import InputError

DAY, HOUR = 86_400, 3600
# A typical year of weather is laid out in this one, which has no 29 February.
TYPICAL_YEAR = 2001
EPOCH = datetime.datetime(1970, 1, 1)
_YEAR_1, _YEAR_9999 = -6.2e10, 2.5e11
# One zone for each rule by which clocks change.
ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney", "Pacific/Auckland"),
    *("America/Santiago", "America/Havana", "Asia/Jerusalem", "Asia/Beirut", "Africa/Cairo", "America/Mexico_City"),
    *("America/Sao_Paulo", "Atlantic/Azores"),
)

Calendar = Literal["date", "time of day", "typical year"]


@dataclass(frozen=True)
class Moment:
    """`readings` are seconds since 1970 on its own clock: several, if its date could be read in several orders.

    `offset` is that clock's lead on UTC, where it is known. `zone` is one whose clock changes its log has shown.
    """

    readings: tuple[float, ...]
    calendar: Calendar = "date"
    offset: float | None = None
    zone: str = ""

    def __post_init__(self) -> None:
        if (
            not self.readings
            or not all(_YEAR_1 < each < _YEAR_9999 for each in self.readings)
            or abs(self.offset or 0) >= DAY
        ):
            raise InputError("a date or a time zone is outside the calendar.")

    def __str__(self) -> str:
        form = {"date": "%Y-%m-%d %H:%M:%S", "time of day": "%H:%M:%S", "typical year": "%m-%d %H:%M of a typical year"}
        return f"{as_datetime(self.readings[0]):{form[self.calendar]}} {self.zone_name}".strip()

    @property
    def zone_name(self) -> str:
        return "" if self.offset is None else str(datetime.timezone(datetime.timedelta(seconds=self.offset)))

    def earlier_by(self, seconds: float) -> "Moment":
        return replace(self, readings=tuple(each - seconds for each in self.readings))

    def since(self, origin: "Moment") -> float:
        """In seconds. Of several readings the nearest count, and a clock with no time zone has that of the other."""
        return min((self._between(a, b, origin) for a in self.readings for b in origin.readings), key=abs)

    def _between(self, own: float, other: float, origin: "Moment") -> float:
        calendars, lead = (self.calendar, origin.calendar), 0.0
        if self.offset is not None and origin.offset is not None:
            lead = self.offset - origin.offset
        elif (zone := self.zone or origin.zone) and calendars == ("date", "date"):
            lead = utc_offset(zone, own) - utc_offset(zone, other)
        if "time of day" in calendars:
            return (own - other - lead + DAY / 2) % DAY - DAY / 2
        if "typical year" in calendars:
            own, other = _in_typical_year(own), _in_typical_year(other)
        return own - other - lead


def as_datetime(seconds: float) -> datetime.datetime:
    return EPOCH + datetime.timedelta(seconds=seconds)


def utc_offset(zone: str, seconds: float, fold: int = 0) -> float:
    """At a local time. In an hour that is skipped or repeated, `fold` 0 gives that before the change, and 1 after."""
    offset = as_datetime(seconds).replace(tzinfo=zoneinfo.ZoneInfo(zone), fold=fold).utcoffset()
    return offset.total_seconds() if offset else 0.0


def _in_typical_year(seconds: float) -> float:
    moment = as_datetime(seconds)
    month = datetime.datetime(TYPICAL_YEAR, moment.month, 1) - EPOCH
    return month.total_seconds() + (moment.day - 1) * DAY + seconds % DAY
