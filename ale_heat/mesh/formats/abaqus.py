"""Abaqus and CalculiX decks: parts, placed instances, sets and surfaces."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.formats.abaqus_deck import Card, element_layout, read_cards
from ale_heat.mesh.formats.numbers import cylindrical, frame, parse_numbers, spherical
from ale_heat.mesh.shapes import POINT, SIDE_SHAPES, Block, Layout
from ale_heat.mesh.source import Group, Holds, Labels, Origin, Source, node_labels

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION")
# What each kind of set becomes. A SKIN is a surface that names no face, and so means all free ones.
_MEANINGS: dict[str, tuple[Origin, Holds]] = {
    "ELSET": (Origin.NAME, "elements"),
    "MATERIAL": (Origin.ALIAS, "elements"),
    "SURFACE": (Origin.SURFACE, "elements"),
    "SKIN": (Origin.SURFACE, "skin"),
    "NODESURFACE": (Origin.SURFACE, "nodes"),
    "NSET": (Origin.NODES, "nodes"),
}
_NONE = np.zeros(0, dtype=np.int64)


@dataclass
class _Scope:
    """An instance, or the deck's top level. Its numbers and names are its own; names ignore case."""

    name: str
    cards: list[Card]
    placement: list[list[str]] = field(default_factory=list)
    # For NSET and ELSET: the source's numbers of all its nodes or elements, and how to find them by label.
    everything: dict[str, Ints] = field(default_factory=dict)
    labels: dict[str, Labels] = field(default_factory=dict)
    # By the keyword and the name in capitals.
    sets: dict[tuple[str, str], list[Ints]] = field(default_factory=dict)


def read_abaqus(path: Path) -> Source:
    return _Model(_scopes(read_cards(path))).source


def _scopes(cards: list[Card]) -> list[_Scope]:
    """The instances, each with its part's cards before its own, and last the top level."""
    top, parts, instances = _Scope("", []), dict[str, _Scope](), list[_Scope]()
    current = top
    for card in cards:
        with _at(card):
            if card.keyword == "PART":
                current = parts[card.required("NAME").upper()] = _Scope(card.required("NAME"), [])
            elif card.keyword == "INSTANCE":
                if (part := parts.get(card.required("PART").upper())) is None:
                    raise ValueError(f"there is no part {card.required('PART')!r}")
                instances.append(current := _Scope(card.required("NAME"), list(part.cards), card.rows()))
            elif card.keyword in ("ENDPART", "ENDINSTANCE"):
                current = top
            elif card.keyword in _GENERATORS:
                raise ValueError("it generates nodes or elements. Export the deck with all of them written out")
            else:
                current.cards.append(card)
    keywords = {card.keyword for card in cards}
    if current is not top or ("ASSEMBLY" in keywords and "ENDASSEMBLY" not in keywords):
        raise ValueError("it ends inside a part or the assembly, so it is cut short")
    return [*(instances or parts.values()), top]


@contextmanager
def _at(card: Card) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{card.place}: {error}") from None


def _reals(fields: list[str], count: int) -> list[float]:
    return [float(each.upper().replace("D", "E") or 0) for each in fields[:count]] + [0.0] * (count - len(fields))


def _placed(points: Floats, placement: list[list[str]]) -> Floats:
    """Moved by the first line; then turned by the second, about the axis through two points, by degrees."""
    if placement and len([each for each in placement[0] if each]) < 7:
        points, placement = points + _reals(placement[0], 3), placement[1:]
    for fields in placement[:1]:
        *ends, degrees = _reals(fields, 7)
        start, end = np.reshape(ends, (2, 3))
        axis, arms, angle = (end - start) / np.linalg.norm(end - start), points - start, np.radians(degrees)
        along = np.outer(arms @ axis, axis)
        points = start + along + np.cos(angle) * (arms - along) + np.sin(angle) * np.cross(axis, arms)
    return points


def _in_system(points: Floats, rows: list[list[str]]) -> Floats:
    """*SYSTEM gives an origin, a point on the first axis, and one in the plane of the first two."""
    origin, on_axis = np.reshape(_reals(rows[0], 6), (2, 3))
    if len([each for each in rows[0] if each]) <= 3:
        return origin + points
    if len(rows) > 1:
        return origin + points @ frame(on_axis - origin, _reals(rows[1], 3) - origin)
    level = (on_axis - origin) * (1, 1, 0)
    return origin + points @ frame(level, np.cross((0, 0, 1), level))


class _Model:
    def __init__(self, scopes: list[_Scope]) -> None:
        self.source, self._top = Source(np.zeros((0, 3))), scopes[-1]
        self._instances = {scope.name.upper(): scope for scope in scopes[:-1]}
        self._points: list[Floats] = []
        # The blocks of each scope that surfaces can lie on, and whether they are shells.
        self._blocks: list[tuple[Block, bool]] = []
        self._spellings: dict[tuple[str, str], str] = {}
        self._elset_order: dict[str, int] = {}
        for scope in scopes:
            self._add_nodes(scope)
            self._add_elements(scope)
        self.source.points = np.concatenate(self._points)
        self._block_of = np.zeros(self.source.count, dtype=int)
        for index, (block, _) in enumerate(self._blocks):
            self._block_of[block.elements] = index
        # Sets first, whatever their place: a surface or a section may name one that comes after it.
        for keywords in (("ELSET",), ("NSET",), ("SURFACE", "SOLIDSECTION", "SHELLSECTION")):
            for scope, card in ((s, card) for s in scopes for card in s.cards if card.keyword in keywords):
                with _at(card):
                    self._add_set(scope, card)
        self._add_groups(scopes)

    def _add_nodes(self, scope: _Scope) -> None:
        labels, points, system = [_NONE], [np.zeros((0, 3))], []
        start = first = sum(map(len, self._points))
        for card in scope.cards:
            with _at(card):
                if card.keyword == "SYSTEM":
                    system = card.rows()
                elif card.keyword == "NODE":
                    rows = card.rows()
                    own = np.array([_reals(row[1:], 3) for row in rows]).reshape(-1, 3)
                    convert = {"C": cylindrical, "S": spherical}.get(card.options.get("SYSTEM", "").upper())
                    own = convert(own) if convert else own
                    points.append(_in_system(own, system) if system else own)
                    labels.append(np.array([int(row[0]) for row in rows], dtype=np.int64))
                    self._extend(scope, "NSET", card.options.get("NSET"), start + np.arange(len(rows)))
                    start += len(rows)
        self._points.append(_placed(np.concatenate(points), scope.placement))
        scope.everything["NSET"] = np.arange(first, start)
        scope.labels["NSET"] = node_labels(np.concatenate(labels), self._points[-1])

    def _add_elements(self, scope: _Scope) -> None:
        source, labels, first = self.source, [_NONE], self.source.count
        for card in (card for card in scope.cards if card.keyword == "ELEMENT"):
            with _at(card):
                kind = card.required("TYPE").upper()
                if layout := element_layout(kind):
                    numbers, width = parse_numbers(card.data.replace(",", " "), int), 1 + len(layout.nodes)
                    if len(numbers) % width:
                        raise ValueError(f"an element of the type {kind[:40]} needs its number and {width - 1} nodes")
                    rows = numbers.reshape(-1, width)
                    nodes = scope.everything["NSET"][scope.labels["NSET"](rows[:, 1:])]
                else:
                    layout, rows = Layout.of(POINT), np.array([[int(row[0])] for row in card.rows()]).reshape(-1, 1)
                    nodes = np.zeros(rows.shape, dtype=np.int64)
                block = Block(layout, nodes, source.add(layout, nodes))
                self._blocks.append((block, bool(re.match(r"D?S\d|STRI|M3D", kind))))
                labels.append(rows[:, 0].astype(np.int64))
                self._extend(scope, "ELSET", card.options.get("ELSET"), block.elements)
                if "AX" in kind and layout.shape.dimension == 2:
                    source.axisymmetric = kind
        scope.everything["ELSET"] = np.arange(first, source.count)
        scope.labels["ELSET"] = Labels(numbers := np.concatenate(labels), "element")
        if len(twice := scope.labels["ELSET"].repeated()):
            raise ValueError(f"element {numbers[twice[0, 0]]} is there twice")

    def _extend(self, scope: _Scope, kind: str, name: str | None, members: Ints) -> None:
        if name:
            self._spellings.setdefault((kind, name.upper()), name)
            scope.sets.setdefault((kind, name.upper()), []).append(members)

    def _members(self, scope: _Scope, kind: str, words: list[str]) -> Ints:
        """Of labels and of sets' names, which at the top level may start with an instance's. An unknown label is -1."""
        parts, labels = [_NONE], []
        for word in filter(None, words):
            if word.isdigit():
                labels.append(int(word))
            elif (kind, word.upper()) in scope.sets:
                parts += scope.sets[kind, word.upper()]
            elif "." in word and (instance := self._instances.get(word.partition(".")[0].upper())):
                parts.append(self._members(instance, kind, [word.partition(".")[2]]))
            else:
                raise ValueError(f"there is no set {word[:80]!r} before it")
        if kind in scope.labels:
            found = scope.labels[kind].find(np.array(labels, dtype=np.int64))
            parts += [scope.everything[kind][found[found >= 0]], found[found < 0]]
        return np.concatenate(parts)

    def _add_set(self, scope: _Scope, card: Card) -> None:
        kind, options, owner = card.keyword, card.options, scope
        if kind.endswith("SECTION"):
            if "ELSET" in options:
                self._extend(
                    self._top, "MATERIAL", options.get("MATERIAL"), self._members(scope, "ELSET", [options["ELSET"]])
                )
            return
        if kind == "SURFACE":
            self._add_surface(scope, card)
            return
        if "INSTANCE" in options and (owner := self._instances.get(options["INSTANCE"].upper(), scope)) is scope:
            raise ValueError(f"there is no instance {options['INSTANCE']!r}")
        if kind == "NSET" and "ELSET" in options:
            elements = self._members(owner, "ELSET", [options["ELSET"]])
            members = np.concatenate([_NONE, *(block.nodes.ravel() for block, _ in self._split(elements))])
        elif "GENERATE" in options:
            spans = [[int(each) for each in row if each] for row in card.rows()]
            if not all(len(span) in (2, 3) and min(span) > 0 for span in spans):
                raise ValueError("each line needs the first number, the last, and perhaps a step")
            members = owner.everything[kind][np.concatenate([_NONE, *(owner.labels[kind].between(*s) for s in spans)])]
        else:
            members = self._members(owner, kind, [word for row in card.rows() for word in row])
        self._extend(scope, kind, card.required(kind), members)
        if kind == "ELSET":
            self._elset_order.setdefault(card.required(kind).upper(), len(self._elset_order))

    def _split(self, elements: Ints) -> Iterator[tuple[Block, bool]]:
        elements = elements[elements >= 0]
        for index in np.unique(self._block_of[elements]):
            block, is_shell = self._blocks[index]
            yield block.only(elements[self._block_of[elements] == index] - block.elements[0]), is_shell

    def _add_surface(self, scope: _Scope, card: Card) -> None:
        name, kind, rows = card.required("NAME"), card.options.get("TYPE", "ELEMENT").upper(), card.rows()
        combine = card.options.get("COMBINE", "").upper()
        if combine == "UNION":
            for word in (word.upper() for row in rows for word in row if word):
                instance, _, rest = word.partition(".")
                owner, word = (
                    (self._instances[instance], rest) if rest and instance in self._instances else (scope, word)
                )
                for part in ("SURFACE", "SKIN", "NODESURFACE"):
                    for members in list(owner.sets.get((part, word), ())):
                        self._extend(scope, part, name, members)
        elif combine or "CROP" in card.options or kind not in ("ELEMENT", "NODE"):
            self.source.unusable[name] = f"is a surface that is not a list of faces ({card.place})"
        elif kind == "NODE":
            self._extend(scope, "NODESURFACE", name, self._members(scope, "NSET", [row[0] for row in rows]))
        else:
            by_face: dict[str, list[str]] = {}
            for row in rows:
                by_face.setdefault((*row, "")[1].upper(), []).append(row[0])
            for face, words in by_face.items():
                elements = self._members(scope, "ELSET", words)
                for block, is_shell in self._split(elements):
                    self._extend(scope, "SURFACE" if face else "SKIN", name, self._faces(block, is_shell, face))
                self._extend(scope, "SURFACE" if face else "SKIN", name, elements[elements < 0])

    def _faces(self, block: Block, is_shell: bool, face: str) -> Ints:
        """New elements for one side of these. A shell's own face is the shell itself."""
        if face in ("", "SPOS", "SNEG", "SP", "SN") or (is_shell and face in ("S1", "S2")):
            return block.elements
        found = re.fullmatch(r"([SE])(\d)", face)
        # CalculiX counts a shell's edges from S3.
        index = int(found[2]) - (3 if is_shell and found[1] == "S" else 1) if found else -1
        if not 0 <= index < len(block.shape.sides):
            raise ValueError(f"{block.shape.plural} have no face {face[:20]!r}")
        side = block.shape.sides[index]
        return self.source.add(Layout.of(SIDE_SHAPES[len(side)]), block.corners[:, side])

    def _add_groups(self, scopes: list[_Scope]) -> None:
        """An instance's set is INSTANCE.NAME. The plain name is the top level's set, or else that of all instances."""
        # Sets that only *ELEMENT names come last: checkpoints are named by the groups' order.
        keys = [(scope, key) for scope in scopes for key in scope.sets]
        for scope, key in sorted(keys, key=lambda pair: self._elset_order.get(pair[1][1], len(keys))):
            (origin, holds), members, name = _MEANINGS[key[0]], np.concatenate(scope.sets[key]), self._spellings[key]
            absent = np.count_nonzero(members < 0)
            loss = f"lists {absent:,} numbers that the deck does not have. Export the whole deck" if absent else None
            group = Group(name, members[members >= 0], origin, holds, loss=loss)
            if scope is self._top or key not in self._top.sets:
                self.source.groups.append(group)
            if scope is not self._top:
                self.source.groups.append(replace(group, name=f"{scope.name}.{name}", origin=max(origin, Origin.ALIAS)))
        self.source.groups += [Group(scope.name, scope.everything["ELSET"], Origin.ALIAS) for scope in scopes[:-1]]
