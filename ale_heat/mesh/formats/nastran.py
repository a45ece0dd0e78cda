"""Nastran's bulk data, in small, large and free fields. A group is a property, by its number or its name."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.formats.numbers import cylindrical, frame, read_text, spherical
from ale_heat.mesh.shapes import HEXAHEDRON, PRISM, USUAL, Layout
from ale_heat.mesh.source import Group, Labels, Origin, Source, by_value, node_labels, unsupported

# Each card's layouts, from the fewest nodes to the most. Mid-side nodes may be left blank.
_LAYOUTS = {
    "CROD CBAR CBEAM CTUBE": [USUAL["line"]],
    "CTRIA3 CTRIAR CPLSTS3 CPLSTN3": [USUAL["triangle"]],
    "CTRIA6 CPLSTS6 CPLSTN6": [USUAL["triangle6"]],
    "CQUAD4 CQUADR CSHEAR CPLSTS4 CPLSTN4": [USUAL["quad"]],
    "CQUAD8 CPLSTS8 CPLSTN8": [USUAL["quad8"]],
    "CQUAD CQUAD9": [USUAL["quad"], USUAL["quad9"]],
    "CTETRA": [USUAL["tetra"], USUAL["tetra10"]],
    "CPYRAM CPYRA": [USUAL["pyramid"], USUAL["pyramid13"]],
    "CPENTA": [USUAL["wedge"], Layout.of(PRISM, "01 12 02 03 14 25 34 45 35")],
    "CHEXA": [USUAL["hexahedron"], Layout.of(HEXAHEDRON, "01 12 23 03 04 15 26 37 45 56 67 47")],
}
_ELEMENTS = {name: layouts for names, layouts in _LAYOUTS.items() for name in names.split()}
_OTHER_CELLS = re.compile(r"C(HEX|PEN|TET|PYR|QU|TRI|TRAX|IF|IHEX|WEDGE)")
# How HyperMesh, Femap and ANSA name a property in a comment; Patran names that of the next card.
_NAMED = re.compile(
    r'\$HMNAME PROP\s+(\d+)\s*"(.*?)"|\$ Femap.* Property (\d+) : (.*)|\$ANSA_NAME_COMMENT;(\d+);P\w+;(.*?);'
)
_NEXT_NAMED = re.compile(r"\$ Elements and Element Properties for region : (.*)")
_DEEPEST_INCLUDE = 20


def read_nastran(path: Path) -> Source:
    text = _text(path, 0)
    starts = list(re.finditer(r"(?im)^[ \t]*BEGIN\b.*", text))
    if len(starts) > 1:
        raise ValueError("it has superelements or modules, each with its own numbers. Export one mesh")
    deck = _Deck()
    for card in _cards(text[starts[0].end() :] if starts else text):
        try:
            deck.add(card)
        except (ValueError, IndexError) as error:
            cause = "a field is missing" if isinstance(error, IndexError) else error
            raise ValueError(f"the card {' '.join(card[:2])[:40]!r}: {cause}") from None
    if starts and deck.elements and not re.search(r"(?im)^ENDDATA", text):
        raise ValueError("it has no ENDDATA, so it may be cut short")
    return deck.source()


def _text(path: Path, depth: int) -> str:
    if depth > _DEEPEST_INCLUDE:
        raise ValueError(f"{path.name} includes itself")

    def included(found: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", found[1] or found[2] or found[3]).replace("\\", "/")
        return _text(path.parent / name, depth + 1)

    return re.sub(r"""(?im)^INCLUDE\s+(?:'([^']*)'|"([^"]*)"|(\S+))""", included, read_text(path))


def _cards(text: str) -> Iterator[list[str]]:
    """Each card's name and fields, with its continuations. A comment is a card of its own."""
    card: list[str] = []
    comments: list[list[str]] = []
    for whole_line in text.split("\n"):
        line = whole_line.partition("$")[0].rstrip().expandtabs(8).upper()
        if not line or line.startswith(("#", "//")):
            comments += [["$", whole_line.strip()]] * whole_line.startswith("$")
            continue
        name = (line.partition(",")[0] if "," in line else line[:8]).strip()
        if name == "ENDDATA":
            break
        count = 4 if "*" in name else 8
        if "," in line:
            fields = [field.strip() for field in line.split(",")[1:]]
            # The field after the last marks a continuation, unless the line simply goes on.
            is_marked = len(fields) == count + 1 and not fields[-1].isdigit()
            fields = fields[:count] if is_marked else fields + [""] * (count - len(fields))
        else:
            fields = [line[at : at + 64 // count].strip() for at in range(8, 72, 64 // count)]
        if name[:1] in ("", "+", "*"):
            card += fields
            continue
        yield from [card] * bool(card) + comments
        card, comments = [name.rstrip("*_ "), *fields], []
    yield from [card] * bool(card) + comments


def _real(field: str) -> float:
    """1.5-3 and 1.5D-3 are 1.5e-3."""
    try:
        return float(field or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])D?(?=[-+])|D", "E", field.replace(" ", "")))


class _Deck:
    def __init__(self) -> None:
        self._grids: list[tuple[int, int, float, float, float]] = []
        self._default_system = 0
        self._systems: dict[int, list[str]] = {}
        # Rows of (position in the file, number, property, nodes...).
        self.elements: dict[Layout, list[list[int]]] = {}
        self._count = 0
        self._names: dict[int, str] = {}
        self._next_name: str | None = None
        self._sets: list[list[str]] = []

    def add(self, card: list[str]) -> None:
        name = card[0]
        if name == "GRID":
            x, y, z = map(_real, (*card[3:6], "", "")[:3])
            self._grids.append((int(card[1]), int(card[2] or -1), x, y, z))
        elif name in _ELEMENTS:
            fields = card[3 : 3 + len(_ELEMENTS[name][-1].nodes)]
            nodes = [int(field or 0) for field in fields] + [0] * (len(_ELEMENTS[name][-1].nodes) - len(fields))
            layout = next(each for each in _ELEMENTS[name] if not any(nodes[len(each.nodes) :]))
            row = [self._count, int(card[1]), int(card[2] or card[1]), *nodes[: len(layout.nodes)]]
            self.elements.setdefault(layout, []).append(row)
            self._count += 1
        elif name == "$":
            if found := _NAMED.match(card[1]):
                number, text = (group for group in found.groups() if group is not None)
                self._names[int(number)] = text.strip()
            elif found := _NEXT_NAMED.match(card[1]):
                self._next_name = found[1].strip()
        elif name.startswith("P") and self._next_name and card[1].isdigit():
            self._names[int(card[1])], self._next_name = self._next_name, None
        elif name == "GRDSET":
            self._default_system = int(card[2] or 0)
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            self._systems[int(card[1])] = card
        elif name == "SET3":
            self._sets.append(card)
        elif name.startswith("=") or name in ("EGRID", "GRIDG", "CGEN"):
            raise ValueError("it generates other cards. Export the mesh with every card written out")
        elif _OTHER_CELLS.match(name):
            raise unsupported("an element that is not known")

    def source(self) -> Source:
        grids = np.array(self._grids).reshape(-1, 5)
        points = grids[:, 2:]
        for system, own in by_value(grids[:, 1].astype(int)):
            points[own] = self._placed(points[own], self._default_system if system < 0 else system, 0)
        source, nodes = Source(points), node_labels(grids[:, 0].astype(np.int64), points)
        numbers, properties = np.zeros((2, len(source.reserve(self._count))), dtype=np.int64)
        for layout, listed in self.elements.items():
            rows = np.array(listed)
            positions, listed_nodes = rows[:, 0], rows[:, 3:]
            numbers[positions], properties[positions] = rows[:, 1], rows[:, 2]
            found = np.full(listed_nodes.shape, -1)
            found[listed_nodes > 0] = nodes(listed_nodes[listed_nodes > 0])
            source.add(layout, found, positions)
        dimensions = source.dimensions()
        runs = np.cumsum(np.diff(dimensions, prepend=-1) != 0)
        # By runs of like elements, and by number within each: checkpoints are named by the groups' order.
        for number, members in sorted(by_value(properties), key=lambda pair: runs[pair[1][0]]):
            for _, own in by_value(dimensions[members]):
                source.groups.append(Group(str(number), members[own], Origin.NUMBER))
                if number in self._names:
                    source.groups.append(Group(self._names[number], members[own], Origin.ALIAS, number=number))
        for _, label, kind, *fields in self._sets:
            if kind == "GRID":
                source.groups.append(Group(f"set{label}", _members(fields, nodes), Origin.NODES, "nodes"))
            elif kind == "ELEM":
                source.groups.append(Group(f"set{label}", _members(fields, Labels(numbers, "element")), Origin.ALIAS))
        return source

    def _placed(self, points: Floats, system: int, depth: int) -> Floats:
        """In the basic coordinate system."""
        if system == 0:
            return points
        if system not in self._systems or depth > len(self._systems):
            raise ValueError(f"its coordinate system {system} is not defined by a CORD2R, CORD2C or CORD2S card")
        name, _, parent, *fields = self._systems[system]
        defining = np.array([_real(field) for field in (*fields, *[""] * 9)[:9]]).reshape(3, 3)
        origin, on_z, in_xz = self._placed(defining, int(parent or 0), depth + 1)
        if name == "CORD2C":
            points = cylindrical(points)
        elif name == "CORD2S":
            points = spherical(np.column_stack([points[:, 0], points[:, 2], 90 - points[:, 1]]))
        return origin + points @ frame(on_z - origin, in_xz - origin)[[1, 2, 0]]


def _members(fields: list[str], labels: Labels) -> Ints:
    ranges = re.findall(r"(\d+)(?: +THRU +(\d+))?", " ".join(fields))
    return np.concatenate([np.zeros(0, dtype=int), *(labels.between(int(a), int(b or a)) for a, b in ranges)])
