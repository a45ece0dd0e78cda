"""The syntax of an Abaqus or CalculiX input deck: its keywords with their data, and its element types."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ale_heat.mesh.formats.numbers import read_text
from ale_heat.mesh.shapes import LINE, USUAL, Layout, usual_hexahedron27
from ale_heat.mesh.source import unsupported

_DEEPEST_INCLUDE = 20
# A keyword's line goes on after a comma, unless numbers or another keyword follow.
_KEYWORD = re.compile(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)")
_COMMENT = re.compile(r"(?m)^[ \t]*\*\*.*")

_LINES = {2: USUAL["line"], 3: Layout.of(LINE, corners="0 01 1")}
_PLANES = {len(USUAL[name].nodes): USUAL[name] for name in ("triangle", "quad", "triangle6", "quad8", "quad9")}
_SOLIDS = {
    **{len(USUAL[name].nodes): USUAL[name] for name in ("tetra", "pyramid", "wedge", "hexahedron")},
    **{len(USUAL[name].nodes): USUAL[name] for name in ("tetra10", "pyramid13", "wedge15", "hexahedron20")},
    27: usual_hexahedron27("01234567 0123 4567 0145 1256 2367 0347"),
}
# The start of a type's name, whose group is the number of nodes, and the layouts by that number.
_FAMILIES = [
    (r"(?:(?:D?C|DCC|AC|Q|EMC|FC?|COH|GK)3D|SC|CSS)(\d+)", _SOLIDS),
    (r"(?:CPS|CPEG?|CGAX|(?:D?C|DCC|AC|COH|EMC)(?:2D|AX)|WARP2D|D?S|STRI|M3D|SFM3D|R3D)([34689])", _PLANES),
    (r"(?:T[23]D|DCC?1D|AC1D|RB?[23]D|RAX|DCCAX)([23])", _LINES),
    (r"(?:(?:B|PIPE)[23]|D?SAX|MAX)([123])", {1: _LINES[2], 2: _LINES[3], 3: _LINES[2]}),
]
# Masses, springs and links fill no space.
_DISCRETE = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|D?GAP|JOINT|ITS|D$")


@dataclass(frozen=True)
class Card:
    """The keyword and the options' names are in capitals, without spaces."""

    keyword: str
    options: dict[str, str]
    data: str
    place: str

    def rows(self) -> list[list[str]]:
        return [fields for line in self.data.split("\n") if any(fields := _fields(line))]

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise ValueError(f"it needs {option}=")
        return self.options[option]


def _fields(line: str) -> list[str]:
    fields = next(csv.reader([line], skipinitialspace=True)) if '"' in line else line.split(",")
    return [field.strip().replace('"', "") for field in fields]


def read_cards(path: Path) -> list[Card]:
    """Included files are read in their place, so their first lines may be the data of the keyword before."""
    cards: list[Card] = []
    for card in _parts(path, 0):
        if card.keyword:
            cards.append(card)
        elif cards and card.data.strip():
            last = cards[-1]
            cards[-1] = Card(last.keyword, last.options, f"{last.data}\n{card.data}", last.place)
    return cards


def _parts(path: Path, depth: int) -> Iterator[Card]:
    if depth > _DEEPEST_INCLUDE:
        raise ValueError(f"{path.name} includes itself")
    first, *parts = _KEYWORD.split(_COMMENT.sub("", read_text(path)))
    line = 1 + first.count("\n")
    yield Card("", {}, first, "")
    for heading, data in zip(parts[::2], parts[1::2], strict=True):
        word, *settings = re.findall(r'(?:"[^"]*"|[^,])+', heading.replace("\n", "")) or [""]
        pairs = [setting.partition("=") for setting in settings]
        options = {_plain(name): value.strip().replace('"', "") for name, _, value in pairs}
        place = f"line {line}{f' of {path.name}' * bool(depth)}, *{word.strip()[:40]}"
        if _plain(word) != "INCLUDE":
            yield Card(_plain(word), options, "", place)
        if "INPUT" in options and _plain(word) in ("INCLUDE", "NODE", "ELEMENT"):
            yield from _parts(path.parent / options["INPUT"].replace("\\", "/"), depth + 1)
        yield Card("", {}, data, "")
        line += heading.count("\n") + data.count("\n")


def _plain(word: str) -> str:
    return "".join(word.split()).upper()


def element_layout(name: str) -> Layout | None:
    """None for an element that fills no space."""
    for pattern, layouts in _FAMILIES:
        if (found := re.match(pattern, name)) and int(found[1]) in layouts:
            return layouts[int(found[1])]
    if _DISCRETE.match(name):
        return None
    raise unsupported(f"elements of the type {name[:40]}")
