"""Tables of parameters, as spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ale_heat.base import limits
from ale_heat.base.errors import InputError, nearest, unknown, warn
from ale_heat.base.files import PathLike, decode, read_bytes, unicode_encoding
from ale_heat.case.case import Case

_DELIMITERS = ",;\t|"
_CODE_PAGES = ("cp1252", "cp1253", "cp1250", "cp1251")
_PLAIN = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
# 1,234 or 1.234: a decimal fraction, or a whole number with its thousands marked.
_THREE_DIGITS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,' ’])[0-9]{3}(\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")

Lines = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Row:
    line: int
    parameters: dict[str, float]
    labels: list[str]


@dataclass(frozen=True)
class Table:
    labels: list[str]
    rows: list[Row]


def read_table(path: PathLike, case: Case) -> Table:
    """Columns that are named after parameters give their values; the others are kept as labels."""
    names = list(case.values(None))
    data = read_bytes(Path(path), limits.TABLE_BYTES)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook. Save the sheet as CSV.")
    text = _text(data, path, names)
    try:
        delimiter, lines = _split(text, names)
        return _table(lines, delimiter, case, path)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _text(data: bytes, path: PathLike, names: list[str]) -> str:
    """A code page is not marked in the file, but only the right one spells the parameters' names."""
    if unicode_encoding(data):
        return decode(data, path)
    found = {page: sum(name in data[:100_000].decode(page, "replace") for name in names) for page in _CODE_PAGES}
    return decode(data, path, max(found, key=lambda page: found[page]))


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "")).strip()


def _lines(text: str, delimiter: str, strict: bool) -> Lines:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        lines = [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Check its quotation marks.") from None
    return [(line, cells) for line, cells in lines if any(map(_clean, cells))]


def _split(text: str, names: list[str]) -> tuple[str, Lines]:
    """The delimiter, and the lines from the header on. The header is the line that names the most parameters."""
    head, best = "\n".join(text.split("\n", 50)[:50]), (0, 0, 0, ",")
    declared = re.match(r'"?sep=(.)', head, re.IGNORECASE)
    for delimiter in declared[1] if declared else _DELIMITERS:
        for line, cells in _lines(head, delimiter, strict=False):
            named = [_clean(cell) for cell in cells if _clean(cell)]
            score = (len(set(named) & set(names)), len(named), line, delimiter)
            # Of equals the later wins, since a title stands above the header; of delimiters, the first.
            if score[0] and score[:3] > best[:3] and not (best[0] and any(map(_PLAIN.fullmatch, named))):
                best = score
    count, width, header_line, delimiter = best
    if not head.strip():
        raise InputError("it is empty.")
    if not count:
        words = re.findall(r"\w+", head)
        suspect = next((word for word in words if nearest(word, names)), words[0] if words else "")
        advice = unknown("parameter", suspect, names)
        raise InputError(f"no header line names a parameter, between commas, semicolons or tabs: {advice}")
    if width == 1 and not declared and delimiter not in head.split("\n")[header_line - 1]:
        delimiter = ";"  # a single column, whose commas can only be decimal
    return delimiter, [(line, cells) for line, cells in _lines(text, delimiter, strict=True) if line >= header_line]


def _table(lines: Lines, delimiter: str, case: Case, path: PathLike) -> Table:
    (header_line, header), *body = lines
    header, names = [_clean(cell) for cell in header], list(case.values(None))
    body = [(line, cells) for line, cells in body if [_clean(cell) for cell in cells] != header]
    if not body:
        raise InputError(f"there are no rows below the header on line {header_line}.")
    for name in names:
        if header.count(name) > 1:
            raise InputError(f"line {header_line}: the column {name!r} is there twice.")
    for line, cells in body:
        if any(map(_clean, cells[len(header) :])):
            hint = " With decimal commas, separate the columns by semicolons." if delimiter == "," else ""
            raise InputError(f"line {line} has {len(cells)} columns, and the header has {len(header)}.{hint}")
        cells += [""] * (len(header) - len(cells))
    columns = {name: index for index, name in enumerate(header) if name in names}
    labels = [
        i for i, name in enumerate(header) if name not in columns and (name or any(_clean(c[i]) for _, c in body))
    ]
    for index in labels:
        stem = re.sub(r"\s*[(\[].*", "", header[index])
        if close := nearest(stem, set(names) - set(columns), cutoff=0.7):
            warn(f"{path}: the column {header[index]!r} is kept as a label. Did you mean the parameter {close[0]!r}?")

    texts = [{name: _number_text(cells[index]) for name, index in columns.items()} for _, cells in body]
    marks = {mark for row in texts for text in row.values() if (mark := _decimal_mark(text))}
    rows = []
    for (line, cells), row in zip(body, texts, strict=True):
        try:
            parameters = {name: _number(name, text, marks, delimiter) for name, text in row.items()}
            case.values(parameters, frozen=tuple(case.constants))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        rows.append(Row(line, parameters, [cells[index].strip() for index in labels]))
    return Table([header[index] for index in labels], rows)


def _number_text(cell: str) -> str:
    return _clean(cell).translate(str.maketrans("−–\xa0\u202f\u2009", "--   "))


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves the table to use."""
    if _THREE_DIGITS.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        return grouped[3] or {".": ",", ",": "."}.get(grouped[1])
    return next((mark for mark in ".," if mark in text), None) if _PLAIN.fullmatch(text) else None


def _number(name: str, text: str, marks: set[str], delimiter: str) -> float:
    if not text:
        raise InputError(f"{name} is empty. Fill it in, or leave the column out to use the default.")
    plain = text
    if _THREE_DIGITS.fullmatch(text):
        mark = text[-4]
        # A point is decimal unless something speaks against it: a decimal comma, or semicolons with no proof.
        if not (marks == {mark} or (mark == "." and not marks and delimiter != ";")):
            raise InputError(
                f"{name} = {text} is ambiguous: it may be {text.replace(mark, '')} or {text.replace(mark, '.')}. "
                f"Write it without a thousands separator, or as {text}0 if it is a decimal fraction."
            )
    elif grouped := _GROUPED.fullmatch(text):
        plain = text.replace(grouped[1], "")
    if not _PLAIN.fullmatch(plain) or not math.isfinite(value := float(plain.replace(",", "."))):
        raise InputError(f"{name} must be a finite number, not {text[:60]!r}.")
    return value
