"""The data of a log as columns: their texts, their numbers and their units."""

import itertools
import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.tables import units
from ale_heat.tables.cells import clean
from ale_heat.tables.dialects import Dialect
from ale_heat.tables.headers import possible_units, unit_parts
from ale_heat.tables.layout import Layout, Skipped
from ale_heat.tables.numbers import Numbers, is_number, number_text

GAPS = frozenset(("", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--"))
# Not a spreadsheet's error, such as #DIV/0! or #N/A.
COMMENT = re.compile(r"//|#(?![A-Z/0]+[!?]?$)")


class Grid:
    """`lines` has the number of each of the `rows`. Comments are left out."""

    def __init__(self, layout: Layout, delimiter: str | None, dialect: Dialect) -> None:
        self.header, self.dialect, self.skipped, self._further = layout.header, dialect, layout.skipped, layout.further
        self.lines, self.rows = list[int](), list[list[str]]()
        for line, cells in layout.rows:
            if cells[0][:1] in ("#", "/") and COMMENT.match(cells[0]):
                self.skipped.append(Skipped(line, line, "comment"))
            else:
                self.lines.append(line)
                self.rows.append(cells)
        if not self.rows:
            raise InputError("there are no rows below the header.")
        self._numbers = Numbers(map(number_text, itertools.chain.from_iterable(self.rows)), delimiter)

    def drop_last(self, count: int, reason: str) -> None:
        self.skipped.append(Skipped(self.lines[-count], self.lines[-1], reason, has_values=True))
        del self.lines[-count:], self.rows[-count:]

    def texts(self, column: int) -> list[str]:
        return [number_text(cells[column]) for cells in self.rows]

    def units(self, column: int) -> list[str]:
        """What may be its unit, the likeliest first. A row below the header counts if some cell of it is a unit."""
        if unit := self.dialect.units.get(self.header[column], "").strip():
            return [unit, *possible_units(self.header[column])] if self.dialect.name == "LabVIEW" else [unit]
        rows = (row for row in self._further if clean(row[column]))
        below = [each for row in rows if _has_units(row) for each in unit_parts(clean(row[column]))]
        return possible_units(self.header[column]) + below

    def values(
        self, column: int, name: str, missing: Collection[float | str] = (), only_in: Floats | None = None
    ) -> Floats:
        """NaN in the gaps. A cell that is no number is refused; if `only_in` is given, only in those rows."""
        codes = [
            *missing,
            *(self.dialect.missing[key] for key in ("", self.header[column]) if key in self.dialect.missing),
        ]
        gaps = GAPS | {number_text(each).casefold() for each in codes if isinstance(each, str)}
        values, read = np.full(len(self.rows), np.nan), self._numbers.read
        required = None if only_in is None else np.isin(np.arange(len(values)), only_in)
        for row, text in enumerate(self.texts(column)):
            try:
                if text.casefold() not in gaps:
                    values[row] = read(name, text)
            except InputError as error:
                if required is None or required[row]:
                    advice = " If that stands for no value, name it in `missing`, or with --missing."
                    raise InputError(
                        f"line {self.lines[row]}: {error}{advice * (required is None and not is_number(text))}"
                    ) from None
        for code in codes:
            with suppress(ValueError):
                values[values == float(number_text(code) if isinstance(code, str) else code)] = np.nan
        return values


def _has_units(row: list[str]) -> bool:
    """A row that names each column's statistic, as "Min" and "Avg", has none."""
    cells = [each for cell in row for each in unit_parts(clean(cell))[:1] if each not in ("Min", "Max", "Std", "Smp")]
    # The first test spares loading Pint for the usual rows.
    return any(units.temperature_scale(each) or units.seconds_in(each, asks_pint=False) for each in cells) or any(
        map(units.is_unit, cells)
    )
