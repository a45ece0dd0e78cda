"""What was understood of a log, for a user to check."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ale_heat.base.errors import InputError
from ale_heat.base.files import PathLike
from ale_heat.tables import units
from ale_heat.tables.grid import GAPS, Grid
from ale_heat.tables.headers import stem_of
from ale_heat.tables.layout import Skipped
from ale_heat.tables.logs import opened
from ale_heat.tables.moments import Moment
from ale_heat.tables.numbers import is_number
from ale_heat.tables.times import TimeAxis


@dataclass(frozen=True)
class ColumnOverview:
    """Of `count` numbers. `unread` are the lines of cells that are neither numbers nor gaps."""

    unit: str
    count: int
    low: float | None
    high: float | None
    mean: float | None
    unread: list[int]


@dataclass(frozen=True)
class Overview:
    """The `span` is `in_seconds`, unless the times are numbers with no unit. `origin` is the moment of time zero."""

    format: str
    rows: int
    time_column: str | None
    span: tuple[float, float] | None
    origin: Moment | None
    columns: dict[str, ColumnOverview]
    skipped: list[Skipped]
    in_seconds: bool = False


def overview(path: PathLike, time_names: Collection[str], missing: Collection[float | str]) -> Overview:
    """A table with no time column has one too. Columns of text are left out."""
    with opened(path, (), "column", time_names) as log:
        grid, choices = log.grid, log.time_choices()
        if time_names and not log.has_time_named():
            raise InputError(f"no column is named {' or '.join(map(repr, time_names))}.")
        timed = {column for each in choices[:1] for column in each.all}
        stems, columns = list(map(stem_of, grid.header)), {}
        has_values = np.zeros(len(grid.rows), dtype=bool)
        for column, header in enumerate(grid.header):
            if header and column not in timed and any(map(is_number, grid.texts(column))):
                values = grid.values(column, header, missing, only_in=np.zeros(0))
                unit = next(filter(units.is_unit, given := grid.units(column)), "".join(given[:1]))
                is_whole = stems.count(stems[column]) > 1 or (unit and unit not in header)
                columns[header if is_whole else stems[column]] = _column(grid, column, unit, values, missing)
                has_values |= ~np.isnan(values)
        if not has_values.any():
            raise InputError("it has no column of numbers.")
        if not choices:
            return Overview(grid.dialect.name, len(grid.rows), None, None, None, columns, sorted(grid.skipped))
        if log.has_own_times():
            has_values &= np.array(grid.texts(choices[0].all[0])) != ""
        times = log.times(0, used := np.flatnonzero(has_values), TimeAxis("s"))
        span = float(times.values[used[0]]), float(times.values[used[-1]])
        return Overview(
            grid.dialect.name, len(used), times.name, span, times.start, columns, sorted(grid.skipped), times.has_unit
        )


def _column(grid: Grid, column: int, unit: str, values: np.ndarray, missing: Collection[float | str]) -> ColumnOverview:
    gaps, texts = GAPS | {str(each).casefold() for each in missing}, grid.texts(column)
    empty = np.flatnonzero(np.isnan(values)).tolist()
    unread = [grid.lines[row] for row in empty if texts[row].casefold() not in gaps and not is_number(texts[row])]
    if not len(known := values[~np.isnan(values)]):
        return ColumnOverview(unit, 0, None, None, None, unread)
    return ColumnOverview(unit, len(known), float(known.min()), float(known.max()), float(known.mean()), unread)
