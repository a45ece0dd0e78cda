"""The cells of a table as people save it: delimited text in any encoding, or a workbook."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from ale_heat.base import limits
from ale_heat.base.errors import InputError, unknown, warn
from ale_heat.base.files import PathLike, decode, read_bytes, unicode_encoding
from ale_heat.tables.headers import resembled

_DELIMITERS = ",;\t|"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CODE_PAGES = ("cp1252", "cp1253", "cp1250", "cp1251")
# The header is among so many lines.
_HEAD = 50
PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")

Lines = list[tuple[int, list[str]]]


class StoredNumber(str):
    """A number that a workbook holds as such, so that its decimal mark is in no doubt."""


@dataclass(frozen=True)
class Sheet:
    """The lines that are not empty, from the header on. A workbook has no delimiter."""

    lines: Lines
    delimiter: str | None


@dataclass(frozen=True)
class Columns:
    """The names that a header should have, and what they are names of. `spaces` lets those separate columns too."""

    names: Collection[str]
    kind: str = "parameter"
    # What a header stands for, if it need not be a name exactly.
    meaning: Callable[[str], str | None] | None = None
    spaces: bool = False

    def count(self, headers: list[str]) -> int:
        return len(set(map(self.meaning, headers)) - {None} if self.meaning else set(headers) & set(self.names))


def clean(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "")).strip()


def read_sheet(path: PathLike, columns: Columns) -> Sheet:
    """The header is the line that has the most of the names."""
    data = read_bytes(Path(path), limits.TABLE_BYTES)
    text = None if data.startswith(_WORKBOOKS) else _text(data, path, columns.names)
    try:
        return _from_workbook(data, path, columns) if text is None else _from_text(text, columns)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def read_numbers(path: PathLike) -> Sheet:
    """All lines of a table that has at least two columns of numbers, and needs no header."""
    data = read_bytes(Path(path), limits.TABLE_BYTES)
    text = None if data.startswith(_WORKBOOKS) else _text(data, path, ())
    try:
        if text is None:
            sheets = [Sheet(lines, None) for lines in _worksheets(data).values()]
        else:  # commas last: they may be decimal
            sheets = [Sheet(_lines(text, delimiter, strict=False), delimiter) for delimiter in ";\t| ,"]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not (usable := [sheet for sheet in sheets if _rows_of_numbers(sheet)]):
        raise InputError(f"{path}: it needs two columns of numbers.")
    return usable[0] if text is None else max(usable, key=_rows_of_numbers)


def _rows_of_numbers(sheet: Sheet) -> int:
    numbers = ([PLAIN_NUMBER.fullmatch(clean(cell).replace("−", "-")) for cell in cells] for _, cells in sheet.lines)
    return sum(sum(found is not None and not found[0].endswith(",") for found in row) > 1 for row in numbers)


def header_and_body(sheet: Sheet) -> tuple[list[str], Lines]:
    """The lines below the header, each as wide as it is, and without copies of it."""
    (header_line, header), *body = sheet.lines
    if sheet.delimiter is None:  # in a workbook, a remark beside the table shifts nothing
        header = header + [""] * (max(len(cells) for _, cells in sheet.lines) - len(header))
    header = [clean(cell) for cell in header[sheet.delimiter == " " and header[0] == "#" :]]
    body = [each for each in body if clean(each[1][0]) != header[0] or list(map(clean, each[1])) != header]
    if not body:
        raise InputError(f"there are no rows below the header on line {header_line}.")
    for line, cells in (each for each in body if len(each[1]) != len(header)):
        if any(map(clean, cells[len(header) :])) and not cells[0].startswith("#"):
            hint = " With decimal commas, separate the columns by semicolons." if sheet.delimiter == "," else ""
            raise InputError(f"line {line} has {len(cells)} columns, and the header has {len(header)}.{hint}")
        cells += [""] * (len(header) - len(cells))
    return header, body


def _text(data: bytes, path: PathLike, names: Collection[str]) -> str:
    """A code page is not marked in the file, but only the right one spells the parameters' names."""
    if unicode_encoding(data):
        return decode(data, path)
    found = {page: sum(name in data[:100_000].decode(page, "replace") for name in names) for page in _CODE_PAGES}
    return decode(data, path, max(found, key=lambda page: found[page]))


def _lines(text: str, delimiter: str, strict: bool) -> Lines:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        lines = [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Check its quotation marks.") from None
    return [(line, cells) for line, cells in lines if any(map(clean, cells))]


def _header(lines: Lines, columns: Columns) -> tuple[int, int, int]:
    """How many of the names it has, its number of cells, and its line. Zeros if there is none."""
    best = (0, 0, 0)
    for line, cells in lines[:_HEAD]:
        named = [clean(cell) for cell in cells if clean(cell)]
        score = (columns.count(named), len(named), line)
        # Of equals the later wins, since a title stands above the header.
        if score[0] and score > best and not (best[0] and any(map(PLAIN_NUMBER.fullmatch, named))):
            best = score
    return best


def _no_header(cells: list[str], columns: Columns, where: str) -> InputError:
    names, kind = columns.names, columns.kind
    start = f"no header line names {'an' if kind[0] in 'io' else 'a'} {kind}{where}"
    if not cells:
        return InputError("it is empty.")
    for cell in cells:
        if len(cell) < 40 and (name := resembled(cell, names)):
            return InputError(f"{start}. {rename_advice(cell, name, kind)}")
    words = re.findall(r"\w+", " ".join(cells))
    suspect = next((word for word in words if resembled(word, names)), words[0] if words else "")
    return InputError(f"{start}: {unknown(kind, suspect, names)}")


def rename_advice(header: str, name: str, kind: str = "parameter") -> str:
    return f"Did you mean the {kind} {name!r}? Then rename {header!r} to that, with values in the case's own unit."


def _from_text(text: str, columns: Columns) -> Sheet:
    head = "\n".join(text.split("\n", _HEAD)[:_HEAD])
    declared = re.match(r'"?sep=(.)', head, re.IGNORECASE)
    delimiters = declared[1] if declared else _DELIMITERS
    headers = {delimiter: _header(_lines(head, delimiter, strict=False), columns) for delimiter in delimiters}
    delimiter = max(headers, key=lambda each: headers[each])
    if columns.spaces and headers[delimiter][1] < 2 and " " in head:
        headers[" "] = _header(_lines(head, " ", strict=False), columns)
        delimiter = " " if headers[" "][0] > max(headers[delimiter][0], 1) else delimiter
    count, width, header_line = headers[delimiter]
    if not count:
        cells = [clean(cell) for cell in re.split(f"[{_DELIMITERS}\n]", head) if clean(cell)]
        raise _no_header(cells, columns, ", between commas, semicolons or tabs")
    if width == 1 and not declared and delimiter not in head.split("\n")[header_line - 1]:
        delimiter = ";"  # a single column, whose commas can only be decimal
    return Sheet([each for each in _lines(text, delimiter, strict=True) if each[0] >= header_line], delimiter)


def _from_workbook(data: bytes, path: PathLike, columns: Columns) -> Sheet:
    sheets = _worksheets(data)
    headers = {title: _header(lines, columns) for title, lines in sheets.items()}
    if not (usable := [title for title, header in headers.items() if header[0]]):
        cells = [clean(cell) for lines in sheets.values() for _, row in lines[:_HEAD] for cell in row if clean(cell)]
        raise _no_header(cells, columns, " on any sheet")
    if len(usable) > 1:
        warn(
            f"{path}: the sheets {', '.join(map(repr, usable))} all name {columns.kind}s, and only {usable[0]!r} "
            "was read. Keep one such sheet in the workbook, or hide the others."
        )
    return Sheet([each for each in sheets[usable[0]] if each[0] >= headers[usable[0]][2]], None)


def _worksheets(data: bytes) -> dict[str, Lines]:
    """The visible sheets, the one that was open first. A formula counts by its saved value, and is never run."""
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * limits.TABLE_BYTES:
                raise InputError(f"it unpacks to more than the limit of {4 * limits.TABLE_BYTES // 2**20} MiB.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            sheets = {}
            for sheet in sorted(book.worksheets, key=lambda sheet: sheet is not book.active):
                sheet.reset_dimensions()  # some programs record too few rows
                rows = sheet.iter_rows(values_only=True) if sheet.sheet_state == "visible" else ()
                lines = [(line, list(map(_cell, row))) for line, row in enumerate(rows, start=1)]
                sheets[sheet.title] = [(line, cells) for line, cells in lines if any(map(clean, cells))]
            return sheets
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl raises whatever its parts do
        raise InputError(
            "it is not an .xlsx workbook, or is damaged, or has a password. Save the sheet as .xlsx or CSV."
        ) from None


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if value is None else str(value).removesuffix(" 00:00:00")
