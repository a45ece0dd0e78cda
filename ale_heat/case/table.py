"""Tables of parameters, as spreadsheets save them."""

import math
import re
from dataclasses import dataclass

from ale_heat.base.errors import InputError, warn
from ale_heat.base.files import PathLike
from ale_heat.case.case import Case
from ale_heat.case.headers import repeated, resembled
from ale_heat.case.sheets import PLAIN_NUMBER, Sheet, StoredNumber, clean, read_sheet, rename_advice

# 1,234 or 1.234: a decimal fraction, or a whole number with its thousands marked.
_THREE_DIGITS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,' ’])[0-9]{3}(\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")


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
    sheet = read_sheet(path, list(case.values(None)))
    try:
        return _table(sheet, case, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(sheet: Sheet, case: Case, path: PathLike) -> Table:
    ((header_line, header), *body), delimiter = sheet.lines, sheet.delimiter
    if delimiter is None:  # in a workbook, a remark beside the table shifts nothing
        header = header + [""] * (max(len(cells) for _, cells in sheet.lines) - len(header))
    header, names = [clean(cell) for cell in header], list(case.values(None))
    body = [(line, cells) for line, cells in body if [clean(cell) for cell in cells] != header]
    if not body:
        raise InputError(f"there are no rows below the header on line {header_line}.")
    for name in names:
        if header.count(name) > 1:
            raise InputError(f"line {header_line}: the column {name!r} is there twice.")
    for line, cells in body:
        if any(map(clean, cells[len(header) :])):
            hint = " With decimal commas, separate the columns by semicolons." if delimiter == "," else ""
            raise InputError(f"line {line} has {len(cells)} columns, and the header has {len(header)}.{hint}")
        cells += [""] * (len(header) - len(cells))
    columns = {name: index for index, name in enumerate(header) if name in names}
    labels = [i for i, name in enumerate(header) if name not in columns and (name or any(clean(c[i]) for _, c in body))]
    for index in labels:
        # A column of words alone cannot have been meant as the values.
        cells = [cells[index] for _, cells in body]
        numeric = any(map(str.isdigit, "".join(cells))) or not any(map(clean, cells))
        if numeric and (meant := resembled(header[index], [name for name in names if name not in columns])):
            warn(f"{path}: the column {header[index]!r} is kept as a label. {rename_advice(header[index], meant)}")
        elif numeric and (meant := repeated(header[index], columns)):
            warn(f"{path}: the column {header[index]!r} is kept as a label, and the values are those under {meant!r}.")

    texts = [{name: _number_text(cells[index]) for name, index in columns.items()} for _, cells in body]
    marks = {mark for row in texts for text in row.values() if (mark := _decimal_mark(text))}
    rows = []
    for (line, cells), row in zip(body, texts, strict=True):
        try:
            parameters = {name: _number(name, text, marks, delimiter) for name, text in row.items()}
            case.trained_values(parameters)
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        rows.append(Row(line, parameters, [cells[index].strip() for index in labels]))
    return Table([header[index] for index in labels], rows)


def _number_text(cell: str) -> str:
    if isinstance(cell, StoredNumber):
        return cell
    return clean(cell).translate(str.maketrans("−–\xa0\u202f\u2009", "--   "))


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves the table to use."""
    if isinstance(text, StoredNumber) or _THREE_DIGITS.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        return grouped[3] or {".": ",", ",": "."}.get(grouped[1])
    return next((mark for mark in ".," if mark in text), None) if PLAIN_NUMBER.fullmatch(text) else None


def _number(name: str, text: str, marks: set[str], delimiter: str | None) -> float:
    if isinstance(text, StoredNumber):
        return float(text)
    if not text:
        hint = "" if delimiter else " A formula counts only once a spreadsheet program has saved its value."
        raise InputError(f"{name} is empty. Fill it in, or leave the column out to use the default.{hint}")
    plain = text
    if _THREE_DIGITS.fullmatch(text):
        mark = text[-4]
        # A point is decimal unless something speaks against it: a decimal comma, or semicolons with no proof.
        if not (marks == {mark} or (mark == "." and not marks and delimiter not in (";", None))):
            raise InputError(
                f"{name} = {text} is ambiguous: it may be {text.replace(mark, '')} or {text.replace(mark, '.')}. "
                f"Write it without a thousands separator, or as {text}0 if it is a decimal fraction."
            )
    elif grouped := _GROUPED.fullmatch(text):
        plain = text.replace(grouped[1], "")
    if not PLAIN_NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain.replace(",", "."))):
        raise InputError(f"{name} must be a finite number, not {text[:60]!r}.")
    return value
