"""Numbers as spreadsheets write them, with either decimal mark."""

import math
import re
from collections.abc import Iterable

from ale_heat.base.errors import InputError
from ale_heat.tables.cells import PLAIN_NUMBER, StoredNumber, clean

# 1,234 or 1.234: a decimal fraction, or a whole number with its thousands marked.
_THREE_DIGITS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,' ’])[0-9]{3}(\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009", "--   ")


def number_text(cell: str) -> str:
    if isinstance(cell, StoredNumber):
        return cell
    return cell.strip() if cell.isascii() else clean(cell).translate(_TYPOGRAPHY)


def is_number(text: str) -> bool:
    return bool(PLAIN_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves the table to use."""
    if isinstance(text, StoredNumber) or _THREE_DIGITS.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        return grouped[3] or {".": ",", ",": "."}.get(grouped[1])
    return next((mark for mark in ".," if mark in text), None) if PLAIN_NUMBER.fullmatch(text) else None


class Numbers:
    """Reads the numbers of one table, all of whose `texts` together may show its decimal mark."""

    def __init__(self, texts: Iterable[str], delimiter: str | None) -> None:
        self._texts, self._delimiter = texts, delimiter
        self._marks: set[str | None] | None = None

    def read(self, name: str, text: str) -> float:
        if isinstance(text, StoredNumber):
            return float(text)
        plain = text
        if _THREE_DIGITS.fullmatch(text):
            if not self._is_decimal(mark := text[-4]):
                raise InputError(
                    f"{name} = {text} is ambiguous: it may be {text.replace(mark, '')} or {text.replace(mark, '.')}. "
                    f"Write it without a thousands separator, or as {text}0 if it is a decimal fraction."
                )
        elif grouped := _GROUPED.fullmatch(text):
            plain = text.replace(grouped[1], "")
        if not PLAIN_NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain.replace(",", "."))):
            raise InputError(f"{name} must be a finite number, not {text[:60]!r}.")
        return value

    def _is_decimal(self, mark: str) -> bool:
        """A point is, unless something speaks against it: a decimal comma, or semicolons with no proof."""
        if self._marks is None:
            self._marks = set(map(_decimal_mark, self._texts)) - {None}
        return self._marks == {mark} or (mark == "." and not self._marks and self._delimiter not in (";", None))
