"""Which lines of a sheet are data: between further header rows, repeated headers and a footer."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from ale_heat.base.errors import InputError, warn
from ale_heat.base.files import PathLike
from ale_heat.tables.cells import Lines, clean
from ale_heat.tables.numbers import is_number, number_text
from ale_heat.tables.sheets import Header, Sheet

# A header or a footer has at most so many rows with values. More of them are taken for faulty data.
_MOST_LABELLED = 10


class RowKind(Enum):
    DATA = auto()
    # It has no values.
    TEXT = auto()
    # It has values, and a word in place of its time, such as "Mean".
    LABELLED = auto()
    # It has values, and nothing in place of its time.
    UNTIMED = auto()


# For a header, the function that tells the kind of a row below it.
Classifier = Callable[[list[str]], Callable[[list[str]], RowKind]]


class Skipped(NamedTuple):
    first: int
    last: int
    reason: str
    has_values: bool = False


@dataclass
class Layout:
    """`further` are the rows between the header and the data, such as one of units. All rows are as wide as it."""

    header_line: int
    header: list[str]
    further: list[list[str]]
    rows: Lines
    skipped: list[Skipped] = field(default_factory=list)


def find_layout(sheet: Sheet, classify: Classifier, path: PathLike, may_lack_columns: bool = False) -> Layout:
    """The rows below each copy of the header are joined, also if its columns are in another order.

    With `may_lack_columns`, a copy may also have more or fewer of them.
    """
    starts = [bisect_left(sheet.lines, each.line, key=lambda line: line[0]) for each in sheet.headers]
    parts = {
        header: _part(sheet.lines[start:stop], sheet.delimiter, classify)
        for header, start, stop in zip(sheet.headers, starts, [*starts[1:], len(sheet.lines)], strict=True)
        if start < stop
    }
    main = parts[max(parts, key=lambda each: _merit(each, parts[each]))]
    whole = Layout(main.header_line, main.header, main.further, [])
    if (first := sheet.headers[0].line) > 1:
        whole.skipped.append(Skipped(1, first - 1, "preamble"))
    for part in parts.values():
        own, usual = set(part.header) - {""}, set(main.header) - {""}
        if part.rows and (own == usual or (may_lack_columns and (own < usual or own > usual))):
            _append(whole, part, sheet.delimiter)
            continue
        last = max([part.header_line, *(each.last for each in part.skipped), *(line for line, _ in part.rows[-1:])])
        whole.skipped.append(Skipped(part.header_line, last, "preamble" if not whole.rows else "footer"))
        if len(own) > 1 and any(map(_looks_like_data, (cells for _, cells in part.rows))):
            warn(
                f"{path}: lines {part.header_line} to {last} are a table with other columns than those on line "
                f"{main.header_line}, and are passed over. Give each table a file of its own."
            )
    if not whole.rows:
        raise InputError(f"there are no rows below the header on line {main.header_line}.")
    return whole


def _merit(header: Header, part: Layout) -> tuple[int, ...]:
    """Of equals the later wins, since a title stands above the header."""
    return header.score, header.has_no_value, len(part.rows), header.width, header.line


def _looks_like_data(cells: list[str]) -> bool:
    """It has two numbers, or a time and a number. A line of settings has a name and one number."""
    numbers = [is_number(text) for text in map(number_text, cells) if text]
    return (any(numbers[1:]) and any(map(str.isdigit, cells[0]))) or sum(numbers) > 1


def _part(lines: Lines, delimiter: str | None, classify: Classifier) -> Layout:
    (header_line, header), *body = lines
    body = [each for each in body if each[1] != header]  # copies that the search for headers has not reached
    if delimiter is None:  # in a workbook, a remark beside the table shifts nothing
        header = header + [""] * (max(len(cells) for _, cells in lines) - len(header))
    header = [clean(cell) for cell in header[delimiter == " " and header[0] in "#%" :]]
    for _, cells in body:
        if len(cells) < len(header):
            cells += [""] * (len(header) - len(cells))
    kind_of = classify(header)
    start = _count_outside(body, kind_of, may_be_untimed=False)
    stop = len(body) - _count_outside(body[start:][::-1], kind_of, may_be_untimed=True)
    part = Layout(header_line, header, [cells for _, cells in body[:start]], body[start:stop])
    for reason, own in (("further header rows", body[:start]), ("footer", body[stop:])):
        if own:
            has_values = any(kind_of(cells) != RowKind.TEXT for _, cells in own)
            part.skipped.append(Skipped(own[0][0], own[-1][0], reason, has_values))
    return part


def _count_outside(body: Lines, kind_of: Callable[[list[str]], RowKind], may_be_untimed: bool) -> int:
    """How many of the first rows are no data. One without a time is data unless an empty line sets it apart."""
    kinds: list[RowKind] = []
    for _, cells in body:
        if (kind := kind_of(cells)) == RowKind.DATA:
            break
        kinds.append(kind)
    with_values = [at for at, kind in enumerate(kinds) if kind != RowKind.TEXT]
    if with_values and (len(with_values) > _MOST_LABELLED or len(kinds) == len(body)):
        return with_values[0]
    for at in (at for at, kind in enumerate(kinds) if kind == RowKind.UNTIMED):
        if not may_be_untimed or abs(body[at][0] - body[len(kinds)][0]) == len(kinds) - at:
            return at
    return len(kinds)


def _append(whole: Layout, part: Layout, delimiter: str | None) -> None:
    width = len(part.header)
    for line, cells in (each for each in part.rows if len(each[1]) > width):
        if any(map(clean, cells[width:])) and not cells[0].startswith("#"):
            hint = " With decimal commas, separate the columns by semicolons." if delimiter == "," else ""
            raise InputError(f"line {line} has {len(cells)} columns, and the header has {width}.{hint}")
    rows, further = part.rows, part.further
    if part.header != whole.header:
        places = [part.header.index(name) if name in part.header else None for name in whole.header]
        rows = [(line, ["" if at is None else cells[at] for at in places]) for line, cells in rows]
        further = [["" if at is None else cells[at] for at in places] for cells in further]
    for own, usual in zip(further, whole.further, strict=False):
        if any(a and b and a != b for a, b in zip(map(clean, own[1:]), map(clean, usual[1:]), strict=False)):
            raise InputError(
                f"the headers on lines {part.header_line} and {whole.header_line} have different rows below them, so "
                "their units may differ. Give each part a file of its own."
            )
    if whole.rows:
        whole.skipped.append(Skipped(part.header_line, part.header_line, "repeated header"))
    whole.rows += rows
    whole.skipped += part.skipped
