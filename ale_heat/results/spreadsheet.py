"""CSV that a spreadsheet opens as data."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from ale_heat.base.files import PathLike, replacing

_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")


def _cell(value: str | float | None) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return repr(float(value))
    # A spreadsheet would run such text as a formula; the apostrophe marks it as text.
    runs = value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(value)
    return f"'{value}" if runs else value


def write_row(file: TextIO, row: Iterable[Any]) -> None:
    csv.writer(file, lineterminator="\n").writerow(map(_cell, row))


def distinct(names: Sequence[str], taken: Iterable[str]) -> list[str]:
    """The names, with a number added to those that another column has."""
    seen, result = set(taken), []
    for name in names:
        choices = (name if number == 1 else f"{name}_{number}" for number in range(1, len(seen) + 2))
        result.append(next(choice for choice in choices if choice not in seen))
        seen.add(result[-1])
    return result


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for row in (header, *rows):
            write_row(file, row)
