"""The cells of a table as people save it: delimited text in any encoding, or a workbook."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from ale_heat.base import limits
from ale_heat.base.errors import InputError, unknown, warn
from ale_heat.base.files import PathLike, decode, read_bytes, unicode_encoding
from ale_heat.case.headers import resembled

_DELIMITERS = ",;\t|"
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


def clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "")).strip()


def read_sheet(path: PathLike, names: Collection[str]) -> Sheet:
    """The header is the line that has the most of the `names`."""
    data = read_bytes(Path(path), limits.TABLE_BYTES)
    text = None if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) else _text(data, path, names)
    try:
        return _from_workbook(data, path, names) if text is None else _from_text(text, names)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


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


def _header(lines: Lines, names: Collection[str]) -> tuple[int, int, int]:
    """How many of the names it has, its number of cells, and its line. Zeros if there is none."""
    best = (0, 0, 0)
    for line, cells in lines[:_HEAD]:
        named = [clean(cell) for cell in cells if clean(cell)]
        score = (len(set(named) & set(names)), len(named), line)
        # Of equals the later wins, since a title stands above the header.
        if score[0] and score > best and not (best[0] and any(map(PLAIN_NUMBER.fullmatch, named))):
            best = score
    return best


def _no_header(cells: list[str], names: Collection[str], where: str) -> InputError:
    if not cells:
        return InputError("it is empty.")
    for cell in cells:
        if len(cell) < 40 and (name := resembled(cell, names)):
            return InputError(f"no header line names a parameter{where}. {rename_advice(cell, name)}")
    words = re.findall(r"\w+", " ".join(cells))
    suspect = next((word for word in words if resembled(word, names)), words[0] if words else "")
    return InputError(f"no header line names a parameter{where}: {unknown('parameter', suspect, names)}")


def rename_advice(header: str, name: str) -> str:
    return f"Did you mean the parameter {name!r}? Then rename {header!r} to that, with values in the case's own unit."


def _from_text(text: str, names: Collection[str]) -> Sheet:
    head = "\n".join(text.split("\n", _HEAD)[:_HEAD])
    declared = re.match(r'"?sep=(.)', head, re.IGNORECASE)
    delimiters = declared[1] if declared else _DELIMITERS
    headers = {delimiter: _header(_lines(head, delimiter, strict=False), names) for delimiter in delimiters}
    delimiter = max(headers, key=lambda each: headers[each])
    count, width, header_line = headers[delimiter]
    if not count:
        cells = [clean(cell) for cell in re.split(f"[{_DELIMITERS}\n]", head) if clean(cell)]
        raise _no_header(cells, names, ", between commas, semicolons or tabs")
    if width == 1 and not declared and delimiter not in head.split("\n")[header_line - 1]:
        delimiter = ";"  # a single column, whose commas can only be decimal
    return Sheet([each for each in _lines(text, delimiter, strict=True) if each[0] >= header_line], delimiter)


def _from_workbook(data: bytes, path: PathLike, names: Collection[str]) -> Sheet:
    sheets = _worksheets(data)
    headers = {title: _header(lines, names) for title, lines in sheets.items()}
    if not (usable := [title for title, header in headers.items() if header[0]]):
        cells = [clean(cell) for lines in sheets.values() for _, row in lines[:_HEAD] for cell in row if clean(cell)]
        raise _no_header(cells, names, " on any sheet")
    if len(usable) > 1:
        warn(
            f"{path}: the sheets {', '.join(map(repr, usable))} all name parameters, and only {usable[0]!r} was read. "
            "Keep one such sheet in the workbook, or hide the others."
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
