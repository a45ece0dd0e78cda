"""Column headers that look like a name without being it."""

import re
import unicodedata
from collections.abc import Collection

from ale_heat.base.errors import nearest

# A unit follows in brackets, after a slash or a comma, or after "in".
_UNIT = re.compile(r"(?<=\S)\s*(?:[(\[{/,]|\sin\s).*", re.DOTALL)
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)|(?<=\d)(?=\D)")
_BRACKETED = re.compile(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^][]*)]|{([^{}]*)}")
_BEFORE_A_REMARK = re.compile(r"\s+[(\[{#]|[,;:]")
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


def stem_of(header: str) -> str:
    """Without its unit and remarks, and without the mark that makes the header a comment."""
    return _UNIT.sub("", header[:200].lstrip("#%~ ") or header)


def possible_units(header: str) -> list[str]:
    """The parts after the stem that may be its unit, the likeliest first. The others are remarks."""
    found = _UNIT.search(header[:200])
    return unit_parts(re.sub(r"^(?:in\s|[/,])", "", found[0].strip())) if found else []


def unit_parts(text: str) -> list[str]:
    text = text.strip()
    pieces = [] if text[:1] in "([{" else _BEFORE_A_REMARK.split(text)[:1]
    pieces += ["".join(groups) for groups in _BRACKETED.findall(text[len("".join(pieces)) :])]
    pieces += [part for piece in pieces for part in (*piece.split(","), *piece.split()[:1])]
    # A channel's number is no unit, and neither is a dash.
    return [each for each in dict.fromkeys(map(str.strip, pieces)) if re.search(r"[^\W\d_]|[%℃℉]", each)]


def split_suffix(header: str) -> tuple[str, str]:
    """At its last underscore or space, after which a unit may stand."""
    found = re.fullmatch(r"(.+)[_ ](\S+)", stem := stem_of(header))
    return (found[1], found[2]) if found else (stem, "")


def has_word(text: str, words: Collection[str]) -> bool:
    return any(word.casefold() in words for word in _words(text[:200]))
