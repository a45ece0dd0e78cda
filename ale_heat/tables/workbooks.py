"""The cells of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from itertools import pairwise

from ale_heat.base import limits
from ale_heat.base.errors import InputError
from ale_heat.tables.cells import Lines, StoredNumber, clean

_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ROW_NUMBER = re.compile(rb"""<(?:\w+:)?row\s[^>]*?(?<![\w:])r\s*=\s*["']([^"']*)""")
_MOST_ROWS = 2**20


def is_workbook(data: bytes) -> bool:
    return data.startswith(_SIGNATURES)


def worksheets(data: bytes) -> dict[str, Lines]:
    """The visible sheets, the one that was open first. A formula counts by its saved value, and is never run."""
    import openpyxl  # slow to import

    try:
        _check_parts(data)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            sheets = {}
            for sheet in sorted(book.worksheets, key=lambda sheet: sheet is not book.active):
                sheet.reset_dimensions()  # some programs record too few rows
                sheets[sheet.title] = _lines(
                    sheet.iter_rows(values_only=True) if sheet.sheet_state == "visible" else ()
                )
            return sheets
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl raises whatever its parts do
        raise InputError(
            "it is not an .xlsx workbook, or is damaged, or has a password. Save the sheet as .xlsx or CSV."
        ) from None


def _check_parts(data: bytes) -> None:
    """openpyxl drops rows that are out of order without a word, and makes up all rows below a huge number."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 * limits.TABLE_BYTES:
            raise InputError(f"it unpacks to more than the limit of {4 * limits.TABLE_BYTES // 2**20} MiB.")
        for name in (name for name in archive.namelist() if name.endswith(".xml")):
            for before, number in pairwise([0.0, *map(float, _ROW_NUMBER.findall(archive.read(name)))]):
                if not before < number <= _MOST_ROWS:
                    raise InputError(
                        f"it is damaged: row {number:.10g} follows row {before:.10g}. "
                        "Open it in a spreadsheet program, and save it again."
                    )


def _lines(rows: Iterable[tuple[object, ...]]) -> Lines:
    lines, count = [], 0
    for line, row in enumerate(rows, start=1):
        if (count := count + len(row) + 1) > limits.TABLE_CELLS:
            raise InputError(f"it has more than the limit of {limits.TABLE_CELLS:,} cells.")
        if any(map(clean, cells := list(map(_cell, row)))):
            lines.append((line, cells))
    return lines


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if value is None else str(value).removesuffix(" 00:00:00")
