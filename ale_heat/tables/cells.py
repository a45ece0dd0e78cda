"""The cells of a table, and the lines that hold them."""

import csv
import io
import re
import unicodedata

from ale_heat.base.errors import InputError

PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")

# Each line's number and its cells. Empty lines are left out.
Lines = list[tuple[int, list[str]]]


class StoredNumber(str):
    """A number that a workbook holds as such, so that its decimal mark is in no doubt."""


def clean(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "")).strip()


def split_lines(text: str, delimiter: str, strict: bool = False, first: int = 1) -> Lines:
    """`first` is the number of the text's first line."""
    reader, lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict), []
    line = first
    try:
        for cells in reader:
            if any(map(clean, cells)):
                lines.append((line, cells))
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line}: {error}. Check its quotation marks.") from None
    return lines
