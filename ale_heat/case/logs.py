"""Logs: tables of values over time, as loggers and spreadsheets save them."""

import functools
import gc
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, unknown, warn
from ale_heat.base.files import PathLike
from ale_heat.case.inputs import Series
from ale_heat.tables.clock_times import elapsed, is_clock_time
from ale_heat.tables.headers import resembled, same_unit, split_unit
from ale_heat.tables.numbers import Numbers, is_number, number_text
from ale_heat.tables.sheets import Columns, Sheet, header_and_body, read_sheet
from ale_heat.tables.time_units import SECONDS

# Headers of a time column, the likeliest first.
_TIME_HEADERS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"time|(?-i:t)",
        r"((test|total|elapsed|run|rel\w*)[ _.-]?)?(time|zeit|temps|tiempo|tempo|tid|tijd)|elapsed|seconds?|secs?",
        r"time[ _-]?stamp|date[ _/&-]*time|clock|uhrzeit|zeitstempel|time of day|hours|minutes",
        r"date|datum",
    )
]
# Not a spreadsheet's error, such as #DIV/0! or #N/A.
_COMMENT = re.compile(r"//|#(?![A-Z/0]+[!?]?$)")
_GAPS = frozenset(("", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--"))


@contextmanager
def _without_collection() -> Iterator[None]:
    """A million rows make no cycles, and searching them for some takes longer than reading them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_collection()
def read_log(
    path: PathLike, units: Mapping[str, str], time_unit: str, kind: str = "input", others: Mapping[str, str] = {}
) -> dict[str, Series]:
    """Those of the columns in `units` that it has, each without its gaps; and of the `others`, if it has any.

    A unit that is not known is empty.
    """
    with _opened(path, units, time_unit, kind, others) as log:
        return log.series()


def read_columns(
    path: PathLike, units: Mapping[str, str], kind: str, others: Mapping[str, str]
) -> tuple[dict[str, Floats], list[int]]:
    """The same of a table with no times, with NaN in the gaps; and each row's line."""
    with _opened(path, units, "", kind, others) as log:
        return log.columns(), log.lines


@contextmanager
def _opened(
    path: PathLike, units: Mapping[str, str], time_unit: str, kind: str, others: Mapping[str, str]
) -> Iterator["_Log"]:
    every = {**others, **units}
    sheet = read_sheet(path, Columns(list(every), kind, functools.partial(_meaning, units=every), spaces=True))
    try:
        yield _Log(sheet, str(path), every, time_unit, kind, list(units))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _stem_and_unit(header: str, known: Mapping[str, object]) -> tuple[str, str]:
    """A unit may also follow an underscore or a space, if it is a known one."""
    stem, unit = split_unit(header.lstrip("#% "))
    tail = re.fullmatch(r"(.+)[_ ](\S+)", stem)
    return (tail[1], tail[2]) if tail and not unit and tail[2] in known else (stem, unit)


def _time_rank(header: str) -> int | None:
    stems = header, _stem_and_unit(header, SECONDS)[0]
    return next((rank for rank, pattern in enumerate(_TIME_HEADERS) if any(map(pattern.fullmatch, stems))), None)


def _fit(header: str, name: str, unit: str) -> int:
    """How well a header names a column: not at all, but for its case, but for a unit, or exactly."""
    stems = split_unit(header)[0], _stem_and_unit(header, {unit: None})[0]
    if header == name or name in stems:
        return 2 + (header == name)
    return int(name.casefold() in map(str.casefold, stems) and header != "t")


def _meaning(header: str, units: Mapping[str, str]) -> str | None:
    fits = {name: _fit(header, name, unit) for name, unit in units.items()}
    return max(fits, key=fits.__getitem__) if any(fits.values()) else None if _time_rank(header) is None else "t"


class _Log:
    def __init__(
        self, sheet: Sheet, source: str, units: Mapping[str, str], time_unit: str, kind: str, needed: list[str]
    ) -> None:
        """It must have one of the `needed` columns."""
        self._source, self._units, self._time_unit, self._kind = source, units, time_unit, kind
        self._header, body = header_and_body(sheet)
        self._columns = self._find_columns(needed)
        body = [(line, cells) for line, cells in body if not _COMMENT.match(cells[0])]
        self._unit_row = [""] * len(self._header)
        texts = [number_text(body[0][1][index]) for index in self._columns.values()] if body else []
        if not any(map(is_number, texts)) and not _GAPS.issuperset(map(str.casefold, texts)):
            self._unit_row = [cell.strip(" []()") for cell in body.pop(0)[1]]
        if not body:
            raise InputError("there are no rows below the header.")
        self.lines, self._rows = [line for line, _ in body], [cells for _, cells in body]
        texts = (number_text(cell) for cells in self._rows for cell in cells)  # type: ignore[assignment]
        self._numbers = Numbers(texts, sheet.delimiter)

    def _find_columns(self, needed: list[str]) -> dict[str, int]:
        columns: dict[str, int] = {}
        meanings = [_meaning(header, self._units) for header in self._header]
        for name, unit in self._units.items():
            fits = [
                _fit(header, name, unit) * (own == name) for header, own in zip(self._header, meanings, strict=True)
            ]
            if max(fits) and fits.count(max(fits)) > 1:
                raise InputError(f"the column {name!r} is there twice.")
            columns |= {name: fits.index(max(fits))} if max(fits) else {}
        missing = [name for name in needed if name not in columns]
        for header in (header for header, own in zip(self._header, meanings, strict=True) if own is None):
            if meant := resembled(header, missing):
                advice = f"Did you mean the {self._kind} {meant!r}? Then rename {header!r} to that."
                if missing == needed:
                    raise InputError(f"no column is named {meant!r}. {advice}")
                warn(f"{self._source}: the column {header!r} is ignored. {advice}")
        if missing == needed:
            raise InputError(f"no column is named {' or '.join(map(repr, missing))}. It has {', '.join(self._header)}.")
        return columns

    def _texts(self, column: int) -> list[str]:
        return [number_text(cells[column]) for cells in self._rows]

    def _unit(self, column: int, known: Mapping[str, object]) -> str:
        return _stem_and_unit(self._header[column], known)[1] or self._unit_row[column]

    def columns(self) -> dict[str, Floats]:
        values = {name: self._values(name, self._texts(column)) for name, column in self._columns.items()}
        for name, column in self._columns.items():
            given, wanted = self._unit(column, {self._units[name]: None}), self._units[name]
            if given and wanted and not same_unit(given, wanted):
                warn(f"{self._source}: {name} is in {given}, and the case has it in {wanted}. Nothing is converted.")
        return values

    def series(self) -> dict[str, Series]:
        values = self.columns()
        times = self._times(np.flatnonzero(~np.isnan(list(values.values())).all(axis=0)))
        series = {}
        for name, own in values.items():
            if not (kept := ~np.isnan(own)).any():
                raise InputError(f"the column {name!r} has no values.")
            series[name] = Series(times[kept], own[kept], self._source)
        return series

    def _values(self, name: str, texts: list[str]) -> Floats:
        """NaN where a cell is empty."""
        values, read = np.full(len(texts), np.nan), self._numbers.read
        for row, text in enumerate(texts):
            try:
                if text.casefold() not in _GAPS:
                    values[row] = read(name, text)
            except InputError as error:
                raise InputError(f"line {self.lines[row]}: {error}") from None
        return values

    def _time_columns(self, row: int) -> list[int]:
        """One column; or those of the date and of the clock."""
        others = [index for index in range(len(self._header)) if index not in self._columns.values()]
        ranks = {index: rank for index in others if (rank := _time_rank(self._header[index])) is not None}
        clocks = [index for index in others if is_clock_time(number_text(self._rows[row][index]))]
        if not (found := sorted(ranks, key=ranks.__getitem__) or clocks):
            raise InputError(f"it needs a column of times: {unknown('column', 'time', self._header)}")
        parts = [[index for index in clocks if (":" in self._rows[row][index]) == each] for each in (False, True)]
        if found[0] in clocks and all(parts) and re.match(r"\s*\d+:", self._rows[row][parts[1][0]]):
            return [parts[0][0], parts[1][0]]
        return found[:1]

    def _times(self, used: Floats) -> Floats:
        """Only the rows that are `used` need one."""
        if not len(used):
            return np.zeros(len(self._rows))
        columns, lines = self._time_columns(used[0]), [self.lines[row] for row in used]
        texts = self._texts(columns[0])
        if len(columns) > 1:
            texts = [f"{date} {clock}" for date, clock in zip(texts, self._texts(columns[1]), strict=True)]
        given = self._unit(columns[-1], SECONDS) or self._header[columns[-1]]
        if is_clock_time(texts[used[0]]):
            times = np.zeros(len(texts))
            times[used] = elapsed([texts[row] for row in used], lines, given)
            times /= SECONDS.get(self._time_unit.lower(), 1.0)
        else:
            wanted = set(used.tolist())
            times = self._values("the time", [text if row in wanted else "" for row, text in enumerate(texts)])
            self._check_time_unit(given)
        for at in np.flatnonzero(np.isnan(times[used]))[:1]:
            raise InputError(f"line {lines[at]} has a value but no time.")
        for at in np.flatnonzero(np.diff(times[used]) < 0)[:1]:
            raise InputError(
                f"line {lines[at + 1]}: the time runs backwards, from {texts[used[at]]} to {texts[used[at + 1]]}."
            )
        return times

    def _check_time_unit(self, given: str) -> None:
        own, wanted = SECONDS.get(given.lower()), SECONDS.get(self._time_unit.lower() or "s")
        if own and wanted and own != wanted:
            state = f"is in {self._time_unit}" if self._time_unit else "may be in seconds, as it has no units.time"
            warn(f"{self._source}: the time is in {given}, and the case's {state}. Nothing is converted.")
