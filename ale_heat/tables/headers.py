"""Column headers that look like a name without being it."""

import re
import unicodedata
from collections.abc import Collection

from ale_heat.base.errors import nearest

# A unit follows in brackets, after a slash or a comma, or after "in".
_UNIT = re.compile(r"(?<=\S)\s*(?:[(\[{/,]|\sin\s).*", re.DOTALL)
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)|(?<=\d)(?=\D)")
_UNIT_NAMES = {
    "watt": "W",
    "kelvin": "K",
    "celsiu": "C",
    "amp": "A",
    "ampere": "A",
    "volt": "V",
    "meter": "m",
    "metre": "m",
}
_GREEK = re.compile(r"GREEK (?:SMALL|CAPITAL) LETTER (\w+)$")


def _words(text: str) -> list[str]:
    """With Greek letters spelled out."""
    letters = ((letter, _GREEK.match(unicodedata.name(letter, ""))) for letter in unicodedata.normalize("NFKC", text))
    spelled = "".join(f" {found[1].lower().replace('lamda', 'lambda')} " if found else own for own, found in letters)
    return [word for word in _WORD_BREAK.split(spelled) if word]


def resembled(header: str, names: Collection[str]) -> str | None:
    """The name that the header misspells, or has among its words."""
    stem, whole = _UNIT.sub("", header[:200]), _words(header[:200])
    for name in sorted(names, key=len, reverse=True):
        own = _words(name)
        # A short name could also be a unit or a chance letter: it counts before the unit, and first or in its own case.
        short = len("".join(own)) <= 2
        words = _words(stem) if short else whole
        for start in range(len(words)):
            found = words[start : start + len(own)]
            if own and (found == own or ((start == 0 or not short) and _folded(found) == _folded(own))):
                return name
    return next(iter(nearest(stem, names, cutoff=0.7)), None)


def _folded(words: list[str]) -> list[str]:
    return [word.casefold() for word in words]


def repeated(header: str, names: Collection[str]) -> str | None:
    """The name that the header is, but for a unit or its case."""
    stem = _UNIT.sub("", header[:200]).casefold()
    return next((name for name in names if name.casefold() == stem), None)


def split_unit(header: str) -> tuple[str, str]:
    found = _UNIT.search(header := header[:200])
    if found is None:
        return header, ""
    unit = re.sub(r"^(?:in\s|[/,])", "", found[0].strip()).strip()
    return header[: found.start()], unit[1:-1].strip() if unit[:1] + unit[-1:] in ("()", "[]", "{}") else unit


def same_unit(a: str, b: str) -> bool:
    """But for the usual ways to spell one. Only case tells mW from MW."""
    return len({_plain_unit(a), _plain_unit(b)}) == 1 or (a.casefold() == b.casefold() and a[0] not in "mM")


def _plain_unit(unit: str) -> str:
    plain = re.sub(r"[\s^*·()°º]|deg(?:rees?)?", "", unicodedata.normalize("NFKC", unit.replace("º", "")))
    return _UNIT_NAMES.get(plain.casefold().removesuffix("s"), plain)
