"""Logs: tables of values over time, as loggers and spreadsheets save them."""

import gc
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, tell, unknown, warn
from ale_heat.base.files import PathLike
from ale_heat.base.words import line_ranges, listed
from ale_heat.tables import units
from ale_heat.tables.clock_times import is_clock_time
from ale_heat.tables.dialects import Dialect, recognised
from ale_heat.tables.grid import COMMENT, GAPS, Grid
from ale_heat.tables.headers import possible_units, resembled, stem_of
from ale_heat.tables.layout import RowKind, find_layout
from ale_heat.tables.numbers import is_number, number_text
from ale_heat.tables.quantities import Quantity, converted, fitting_unit, match, suffix_unit, unit_mismatch
from ale_heat.tables.sheets import Columns, Content, NoHeaderError, Sheet, any_of, find_sheet, read_content
from ale_heat.tables.summaries import STATISTIC, labelled_rows, summary_rows
from ale_heat.tables.time_headers import TIME_WORDS, TimeColumns, date_parts, names_time, time_columns, time_rank
from ale_heat.tables.times import TimeAxis, Times, read_times

# Two time columns agree if their spans do: to so many seconds, plus this share.
_SAME_SPAN, _DRIFT = 61.0, 0.01


@contextmanager
def opened(
    path: PathLike, quantities: Sequence[Quantity], kind: str, time_names: Collection[str] | None = ()
) -> Iterator["Log"]:
    """Errors within name the file. `kind` says what the quantities are. With `time_names` of None, it has no times."""
    # The rows hold no reference cycles, and on a million of them garbage collection takes longer than reading.
    collects = gc.isenabled()
    gc.disable()
    try:
        # A wrong code page can garble only a name or a unit here, and neither goes unnoticed.
        content = read_content(path, [name for each in quantities for name in each.headers], warns_of_code_page=False)
        try:
            yield Log(content, str(path), quantities, kind, time_names)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    finally:
        if collects:
            gc.enable()


class Log:
    """`columns` has the place of each quantity that it holds. Its times are under one of the `time_names`, if any."""

    def __init__(
        self,
        content: Content,
        source: str,
        quantities: Sequence[Quantity],
        kind: str,
        time_names: Collection[str] | None,
    ) -> None:
        self._source, self._quantities, self._kind = source, {each.name: each for each in quantities}, kind
        self._is_timed, self._time_names = time_names is not None, list(time_names or ())
        content, dialect = recognised(content) if isinstance(content, str) else (content, Dialect())
        sheet = self._find_sheet(content)
        self.grid = Grid(find_layout(sheet, self._classifier, source, may_lack_columns=True), sheet.delimiter, dialect)
        self.columns = self._find_columns(self.grid.header)
        self._times: dict[tuple[int, ...], Times] = {}
        self._pass_over_summary()

    def _find_sheet(self, content: Content) -> Sheet:
        """By the quantities' names. Failing that by a time column, so that an error can list the others."""
        names = [name for each in self._quantities.values() for name in each.headers]

        def has_time(cells: list[str]) -> bool:
            return self._is_timed and (names_time(cells) or bool(self._named_times(cells)))

        def score(cells: list[str]) -> int:
            count = sum(any(match(cell, each) for cell in cells) for each in self._quantities.values())
            return count and 2 * count + has_time(cells)

        words = any_of([re.split("[ _-]", name)[0] or name for name in names])
        by_time = Columns(
            names, has_time, any_of([*self._time_names, "time"]) + f"|{TIME_WORDS}", self._kind, spaces=True
        )
        searches = (
            [replace(by_time, score=score, words=words), by_time]
            if names
            else [by_time, replace(by_time, score=_has_words)]
        )
        try:
            return find_sheet(content, searches[0], self._source)
        except NoHeaderError:
            with suppress(NoHeaderError):
                return find_sheet(content, searches[1], self._source)
            raise

    def _named_times(self, headers: Sequence[str]) -> list[int]:
        exact = [at for name in self._time_names for at, header in enumerate(headers) if header == name]
        folded = [name.casefold() for name in self._time_names]
        return exact or [at for at, header in enumerate(headers) if stem_of(header).casefold() in folded]

    def _find_columns(self, headers: Sequence[str]) -> dict[str, int]:
        """A header that names several quantities goes to those that it names best."""
        fits = {
            name: [match(each, own) if each else None for each in headers] for name, own in self._quantities.items()
        }
        closest = [max((own[at] or (0, -1))[1] for own in fits.values()) if fits else 0 for at in range(len(headers))]
        columns, times = dict[str, int](), self._named_times(headers)
        for name, own in fits.items():
            usable = {at: fit for at, fit in enumerate(own) if fit and fit[1] == closest[at] and at not in times}
            if len(best := [at for at, fit in usable.items() if fit == max(usable.values())]) > 1:
                shown = listed([repr(headers[at]) for at in best])
                raise InputError(f"the column {name!r} is there twice, as {shown}. Name one in full, as its `column`.")
            if best:
                columns[name] = best[0]
        return columns

    def _classifier(self, headers: list[str]) -> Callable[[list[str]], RowKind]:
        taken = [at for at, each in enumerate(headers) if any(match(each, own) for own in self._quantities.values())]
        named = [at for at, each in enumerate(headers) if time_rank(each) is not None and at not in taken]
        parts = list(own.values()) if len(own := date_parts(headers, taken)) > 1 else []
        times = (self._named_times(headers) or named or parts) if self._is_timed else []

        def kind_of(cells: list[str]) -> RowKind:
            texts = list(map(number_text, cells))
            has_values = any(is_number(texts[at]) for at in taken or range(len(texts)))
            if COMMENT.match(texts[0]):
                return RowKind.TEXT
            if (
                self._is_timed
                and has_values
                and any(STATISTIC.fullmatch(text) for text in texts[:1] + [texts[at] for at in times])
            ):
                return RowKind.LABELLED
            if any(is_number(texts[at]) or is_clock_time(texts[at]) for at in times or range(len(texts))):
                return RowKind.DATA
            if not has_values:
                return RowKind.TEXT
            has_label = any(
                re.match(r"[^\W\d]", text) and text.casefold() not in GAPS for text in texts[: max(times) + 1]
            )
            return RowKind.LABELLED if has_label else RowKind.UNTIMED

        return kind_of

    def _pass_over_summary(self) -> None:
        grid = self.grid
        if self._is_timed:
            choices = self.time_choices()
            count = summary_rows(grid, choices[0].all[-1]) if choices else 0
        else:
            count = labelled_rows(grid)
        if count:
            grid.drop_last(count, "summary")
        for each in (each for each in grid.skipped if each.has_values and self._quantities):
            tell(f"{self._source}: passed over {line_ranges(range(each.first, each.last + 1))} ({each.reason}).")

    def require(self, needed: Collection[str]) -> None:
        """It must have one of these quantities. A header that resembles one of the others draws a warning."""
        headers, absent = self.grid.header, [name for name in needed if name not in self.columns]
        spellings = {header: name for name in absent for header in self._quantities[name].headers}
        unused = (
            each for at, each in enumerate(headers) if at not in self.columns.values() and time_rank(each) is None
        )
        for header in unused:
            if meant := resembled(header, spellings):
                advice = f"Did you mean the {self._kind} {spellings[meant]!r}? Then rename {header!r} to {meant!r}"
                if len(absent) == len(needed):
                    raise InputError(f"no column is named {meant!r}. {advice}, or give its name as `column`.")
                warn(f"{self._source}: the column {header!r} is ignored. {advice}.")
        if len(absent) == len(needed):
            shown = ", ".join(each[:60] for each in headers[:80] if each)
            raise InputError(f"no column is named {' or '.join(map(repr, spellings))}. It has {shown}.")

    def values(self, name: str) -> Floats:
        """In the quantity's unit, with NaN in the gaps."""
        quantity, column = self._quantities[name], self.columns[name]
        values, header = self.grid.values(column, name, quantity.missing), self.grid.header[column]
        if not quantity.unit or not (given := suffix_unit(header, quantity) + self.grid.units(column)):
            return values
        if found := fitting_unit(given, quantity.unit):
            return converted(values, quantity, header, found[0], self._source)
        # Brackets that are a part of the name that the case gives, as in G(h), need hold no unit.
        if header not in quantity.headers or given != possible_units(header) or re.search(r"\s[(\[]", header):
            warn(f"{self._source}: {name}: {unit_mismatch(given, quantity.unit)}. Nothing is converted.")
        return values

    def time_choices(self, row: int = 0) -> list[TimeColumns]:
        first = list(map(number_text, self.grid.rows[row]))
        choices = time_columns(self.grid.header, first, self.columns.values())
        if named := self._named_times(self.grid.header):
            return [next((each for each in choices if at in each.all), TimeColumns((at,))) for at in named]
        return choices

    def has_time_named(self) -> bool:
        return bool(self._named_times(self.grid.header))

    def times(self, column: int, used: Floats, axis: TimeAxis) -> Times:
        """Of the values in a column. Only the rows that are `used` need one."""
        if not (choices := self.time_choices(used[0])):
            advice = "Or name it as `time_column`, or with --time-column."
            raise InputError(f"it needs a column of times: {unknown('column', 'time', self.grid.header)} {advice}")
        # Where each channel has a time column of its own, that is the nearest on its left.
        headers = [[self.grid.header[at] for at in each.all] for each in choices]
        alike = [each for each, own in zip(choices, headers, strict=True) if own == headers[0]]
        first = next((each for each in alike[::-1] if each.all[0] < column), alike[0])
        if (key := tuple(first.all)) not in self._times:
            self._times[key] = times = self._chosen(first, [each for each in choices if each not in alike], used, axis)
            for note in times.notes:
                tell(f"{self._source}: {note}")
            for warning in times.warnings:
                warn(f"{self._source}: {warning}")
        return self._times[key]

    def has_own_times(self) -> bool:
        """Whether its channels each have a time column."""
        headers = [[self.grid.header[at] for at in each.all] for each in self.time_choices()]
        return bool(headers) and headers.count(headers[0]) > 1

    def _chosen(self, first: TimeColumns, others: list[TimeColumns], used: Floats, axis: TimeAxis) -> Times:
        times = read_times(self.grid, first, used, axis)
        if self.has_time_named():
            times.start = times.start if times.start != self.grid.dialect.start else None
        rivals = [] if self.has_time_named() or (times.start and not times.fault) else self._sound(others, used, axis)
        if times.fault and not rivals:
            restarts = any(each.reason == "repeated header" for each in self.grid.skipped)
            raise InputError(
                times.fault + " If the logger was restarted, its times must be dates, or run on." * restarts
            )
        if times.fault:
            rivals[0].notes.append(f"its times are those under {rivals[0].name!r}, as {times.name!r} runs backwards.")
            return rivals[0]
        if others and not times.has_unit and _are_hours_and_minutes(times.values[used]):
            raise InputError(
                f"the column {times.name!r} seems to hold times of day such as 1430. Name it 'hour' if it does; if "
                "not, give it its unit, as in 'time [s]'."
            )
        seconds = units.seconds_in(axis.unit) or 1.0
        span = np.ptp(times.values[used])
        for rival in rivals:
            if abs(np.ptp(rival.values[used]) - span) > _SAME_SPAN / seconds + _DRIFT * span:
                times.notes.append(f"its times are those under {times.name!r}. For {rival.name!r}, give a time column.")
            elif rival.start and not times.start and np.ptp(rival.values[used]):
                times.start = rival.start.earlier_by(seconds * (times.values[used[0]] - rival.values[used[0]]))
        return times

    def _sound(self, choices: list[TimeColumns], used: Floats, axis: TimeAxis) -> list[Times]:
        """Those that can be read, run forwards, and are not too coarse to tell most rows apart."""
        found = []
        for each in choices:
            with suppress(InputError):
                times = read_times(self.grid, each, used, axis)
                is_fine = times.start or 2 * np.count_nonzero(np.diff(times.values[used])) >= len(used) - 1
                found += [times] * bool(is_fine and not times.fault)
        return found


def _are_hours_and_minutes(times: Floats) -> bool:
    """Whether they are evenly spaced if read so, and not otherwise."""
    hours, minutes = np.divmod(times, 100)
    is_possible = len(times) > 2 and times.max() <= 2400 and minutes.max() < 60
    return bool(is_possible and np.ptp(np.diff(times)) and not np.ptp(np.diff(60 * hours + minutes)))


def _has_words(cells: list[str]) -> bool:
    return len(cells) > 1 and not any(is_number(each) or is_clock_time(each) for each in cells)
