"""Logs that keep their names, units or clock outside the header: LabVIEW's, and typical years of weather."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

from ale_heat.base.errors import InputError
from ale_heat.tables.clock_times import parse_moment
from ale_heat.tables.moments import HOUR, Moment

# After the date and its flags: each field's name, unit and code for no value. Radiation is given as the energy of the
# hour before, which is its mean in W/m².
_EPW_FIELDS = (
    ("Dry Bulb Temperature", "°C", 99.9),
    ("Dew Point Temperature", "°C", 99.9),
    ("Relative Humidity", "%", 999),
    ("Atmospheric Station Pressure", "Pa", 999_999),
    ("Extraterrestrial Horizontal Radiation", "W/m²", 9999),
    ("Extraterrestrial Direct Normal Radiation", "W/m²", 9999),
    ("Horizontal Infrared Radiation Intensity", "W/m²", 9999),
    ("Global Horizontal Radiation", "W/m²", 9999),
    ("Direct Normal Radiation", "W/m²", 9999),
    ("Diffuse Horizontal Radiation", "W/m²", 9999),
    ("Global Horizontal Illuminance", "lux", 999_999),
    ("Direct Normal Illuminance", "lux", 999_999),
    ("Diffuse Horizontal Illuminance", "lux", 999_999),
    ("Zenith Luminance", "cd/m²", 9999),
    ("Wind Direction", "degree", 999),
    ("Wind Speed", "m/s", 999),
    ("Total Sky Cover", "", 99),
    ("Opaque Sky Cover", "", 99),
)
_EPW_WIDTH, _TMY3_MISSING = 40, -9900.0
_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Dialect:
    """`units` and `missing` are by header; the codes under "" are for all columns.

    `offset` is the clock's lead on UTC, and `lag` what must be taken off it. `start` is the moment of time zero.
    """

    name: str = ""
    units: dict[str, str] = field(default_factory=dict)
    missing: dict[str, float] = field(default_factory=dict)
    offset: float | None = None
    lag: float = 0.0
    start: Moment | None = None
    is_weather: bool = False


def recognised(text: str) -> tuple[str, Dialect]:
    """The text with an ordinary header, on the same lines."""
    if text.startswith("LOCATION,") and (periods := re.search(r"(?m)^DATA PERIODS,[^,\n]*, *(\d*).*", text)):
        return _epw(text, periods)
    if "***End_of_Header***" in text and (header := re.search(r"(?m)^X_Value([\t,]).*", text)):
        return _labview(text, header)
    if "PVGIS" in text[-200:]:
        return text, Dialect("PVGIS", dict(re.findall(r"(?m)^(\S+): .*\(([^()\n]+)\)$", text[-5000:])))
    if station := re.match(r"\d+,.*,([-+]?[\d.]+)(?:,[-+\d.]+){3},*\nDate \(MM/DD/YYYY\),Time \(HH:MM\)", text):
        return text, Dialect("TMY3", missing={"": _TMY3_MISSING}, offset=_hours(station[1]), is_weather=True)
    return text, Dialect()


def _hours(text: str) -> float | None:
    with suppress(ValueError):
        return HOUR * hours if abs(hours := float(text)) < 24 else None
    return None


def _without_preamble(text: str, header: re.Match[str], new: str, body: str) -> str:
    return "\n" * text.count("\n", 0, header.start()) + new + body


def _epw(text: str, periods: re.Match[str]) -> tuple[str, Dialect]:
    """Hour 1 ends at 01:00. The minute counts only if there are several rows in an hour."""
    is_hourly, location = periods[1] in ("", "1"), text[: text.index("\n")].split(",")
    names = ["Year", "Month", "Day", "Hour", "" if is_hourly else "Minute", "", *(each[0] for each in _EPW_FIELDS)]
    header = ",".join(names + [""] * (_EPW_WIDTH - len(names)))
    return _without_preamble(text, periods, header, text[periods.end() :]), Dialect(
        "EPW",
        {name: unit for name, unit, _ in _EPW_FIELDS},
        {name: code for name, _, code in _EPW_FIELDS},
        _hours("".join(location[-2:-1])),
        0.0 if is_hourly else HOUR,
        is_weather=True,
    )


def _labview(text: str, header: re.Match[str]) -> tuple[str, Dialect]:
    delimiter, body, start = header[1], text[header.end() :], None
    settings = {key: cells for key, *cells in (line.split(delimiter) for line in text[: header.start()].split("\n"))}

    def setting(key: str) -> str:
        return "".join(settings.get(key, [])[:1]).strip()

    if "X_Value" not in body and all(re.fullmatch(_NUMBER, setting(key)) for key in ("X0", "Delta_X")):
        first, step = (float(setting(key).replace(",", ".")) for key in ("X0", "Delta_X"))
        if setting("X_Columns") == "No":
            times = (f"{first + row * step:.12e}" for row in range(len(body)))
            body = re.sub(rf"(?m)^(?={delimiter}.*\d)", lambda _: next(times), body)
    with suppress(InputError):
        start = parse_moment(f"{setting('Date')} {setting('Time')}") if setting("Date") else None
    units = dict(zip(map(str.strip, header[0].split(delimiter)[1:]), settings.get("Y_Unit_Label", ()), strict=False))
    return _without_preamble(text, header, header[0], body), Dialect("LabVIEW", units | {"X_Value": "s"}, start=start)
