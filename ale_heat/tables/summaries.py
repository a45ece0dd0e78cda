"""Rows at the end of a log that are no readings, but their maxima, minima, means or sums."""

import re

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.tables.cells import PLAIN_NUMBER
from ale_heat.tables.grid import Grid
from ale_heat.tables.numbers import number_text

_EXTREME = re.compile(r"(min|max)(imum)?:?", re.IGNORECASE)
STATISTIC = re.compile(
    rf"{_EXTREME.pattern}|(mean|average|avg|median|sum(me)?|total|std\.? ?(dev\.?)?|mittel(wert)?):?", re.I
)
# So many rows are needed above, and so many columns are compared. A summary has at most the third number of rows.
_FEWEST_ABOVE, _MOST_COLUMNS, _MOST_ROWS = 10, 8, 5
# A mean or a sum is printed to about this share of the column's range.
_ROUNDING = 0.005


def summary_rows(grid: Grid, time_column: int) -> int:
    """How many there are. They stand below an empty line, or else the last row's time does not run on as before."""
    lines, count = grid.lines, len(grid.lines)
    apart = [size for size in range(1, min(_MOST_ROWS + 1, count - 1)) if lines[-size] - lines[-size - 1] > 1]
    size = apart[-1] if apart and lines[-apart[-1] - 1] - lines[0] == count - apart[-1] - 1 else 1
    if count - size < _FEWEST_ABOVE:
        return 0
    before, last = (number_text(cells[time_column]) for cells in grid.rows[-2:])
    runs_on = before != last and not (_number(last) < _number(before) or _number(last) > 2 * _number(before) > 0)
    if not apart and runs_on:
        return 0
    columns = [at for at, cell in enumerate(grid.rows[-size - 1][: len(grid.header)]) if np.isfinite(_number(cell))]
    # A jump in the last row of one signal may well go to its maximum.
    if len(set(columns) - {time_column}) < (1 if apart else 2):
        return 0
    table = np.array([[_number(cells[at]) for at in columns[:_MOST_COLUMNS]] for cells in grid.rows])
    is_dated_on = time_column not in columns and grid.rows[-size][time_column] > grid.rows[-size - 1][time_column]
    repeats = np.array_equal(table[-1], table[-size - 1])
    return 0 if is_dated_on or repeats else size * all(_sums_up(row, table[:-size]) for row in table[-size:])


def labelled_rows(grid: Grid) -> int:
    """The same of a table with no times, by its labels. There, "min" and "max" alone may be names of load cases."""
    labels = [cells[0].strip() for cells in grid.rows]
    count = next((at for at, label in enumerate(labels[::-1]) if not STATISTIC.fullmatch(label)), 0)
    is_apart = count and grid.lines[-count] - grid.lines[-count - 1] > 1
    return count if is_apart or not all(map(_EXTREME.fullmatch, labels[len(labels) - count :])) else 0


def _number(cell: str) -> float:
    return float(text.replace(",", ".")) if PLAIN_NUMBER.fullmatch(text := number_text(cell)) else np.nan


def _sums_up(row: Floats, above: Floats) -> bool:
    low, high, total = np.nanmin(above, axis=0), np.nanmax(above, axis=0), np.nansum(above, axis=0)
    rounded = (total, np.nanmean(above, axis=0))
    return any(np.allclose(row, each, rtol=1e-9, atol=0) for each in (low, high)) or any(
        (np.abs(row - each) <= _ROUNDING * (high - low + np.abs(each))).all() for each in rounded
    )
