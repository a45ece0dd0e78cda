"""Gmsh's formats 2 and 4.1, as text or binary."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.files import unicode_encoding
from ale_heat.mesh.formats.numbers import as_text, parse_numbers, whole
from ale_heat.mesh.shapes import HEXAHEDRON, PRISM, PYRAMID, TETRAHEDRON, USUAL, Layout
from ale_heat.mesh.source import Group, Labels, Origin, Source, by_value, node_labels, rows_at, unsupported

_HEXAHEDRON, _PRISM = "01 03 04 12 15 23 26 37 45 47 56 67", "01 02 03 12 14 25 34 35 45"
_PYRAMID = "01 03 04 12 14 23 24 34"
_LAYOUTS = {
    **dict(enumerate(map(USUAL.__getitem__, ("line", "triangle", "quad", "tetra", "hexahedron")), start=1)),
    **dict(enumerate(map(USUAL.__getitem__, ("wedge", "pyramid", "line3", "triangle6", "quad9")), start=6)),
    11: Layout.of(TETRAHEDRON, "01 12 02 03 23 13"),
    12: Layout.of(HEXAHEDRON, f"{_HEXAHEDRON} 0123 0145 0347 1256 2367 4567 01234567"),
    13: Layout.of(PRISM, f"{_PRISM} 0134 0235 1245"),
    14: Layout.of(PYRAMID, f"{_PYRAMID} 0123"),
    15: USUAL["vertex"],
    16: USUAL["quad8"],
    17: Layout.of(HEXAHEDRON, _HEXAHEDRON),
    18: Layout.of(PRISM, _PRISM),
    19: Layout.of(PYRAMID, _PYRAMID),
}
_SAVE_ALL = (
    "has no elements, as no element of this file has a group: Gmsh's SaveAll wipes them in format 2.2. "
    "Save without Mesh.SaveAll (-save_all), or in format 4.1"
)

# The elements of each physical group, by its dimension and number.
_Members = dict[tuple[int, int], list[Ints]]


class _Section:
    """Hands out a section's numbers in turn. In a binary file each has a type: 'i' int, 'n' count, 'd' double."""

    def __init__(self, body: bytes, types: dict[str, str] | None, text_type: type = float) -> None:
        self._body, self._types, self._at = body, types, 0
        self._numbers = np.zeros(0) if types else parse_numbers(body, text_type)

    def take(self, kind: str, count: int) -> Floats:
        size = np.dtype(self._types[kind]).itemsize if self._types else 1
        start, self._at = self._at, self._at + size * int(count)
        if not start <= self._at <= len(self._body if self._types else self._numbers):
            raise ValueError("a section is shorter than it says")
        if self._types:
            values = np.frombuffer(self._body, self._types[kind], count, start)
        else:
            values = self._numbers[start : self._at]
        return values if kind == "d" else whole(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def rest(self) -> Ints:
        return self.take("i", (len(self._body) - self._at) // 4 if self._types else len(self._numbers) - self._at)

    def finish(self) -> None:
        if len(self.rest()):
            raise ValueError("a section is longer than it says")


class _File:
    def __init__(self, data: bytes) -> None:
        if b"$MeshFormat" not in data[:4096] and unicode_encoding(data):
            data = as_text(data).encode()
        header = re.search(rb"\$MeshFormat\s+(\S+)\s+(\d)\s+(\d+)[ \r]*\n", data)
        if header is None:
            raise ValueError("its $MeshFormat section is damaged")
        if header[1] in (b"4", b"4.0") or header[1][:1] not in b"24":
            raise ValueError(f"it has format {header[1].decode()}; save it as version 4.1 or 2.2")
        if b"$EndElements" not in data:
            raise ValueError("it has no elements, or is cut short")
        if b"$PartitionedEntities" in data:
            raise ValueError("it is partitioned; save it in one piece")
        self._data, self.is_old, self.types = data, header[1].startswith(b"2"), None
        if header[2] == b"1":
            order = "<" if data[header.end()] == 1 else ">"
            self.types = {"i": f"{order}i4", "n": f"{order}u{int(header[3])}", "d": f"{order}f8"}

    def bodies(self, name: str) -> Iterator[bytes]:
        start, end = re.compile(rb"\$%b[ \t\r]*\n" % name.encode()), 0
        while found := start.search(self._data, end):
            if (end := self._data.find(b"$End%b" % name.encode(), found.end())) < 0:
                raise ValueError(f"its ${name} section has no end")
            yield self._data[found.end() : end]

    def sections(self, name: str, text_type: type = float) -> Iterator[_Section]:
        return (_Section(body, self.types, text_type) for body in self.bodies(name))

    def counted(self, name: str, text_type: type = float) -> Iterator[tuple[int, _Section]]:
        """Format 2 starts a section with a count in text, even in a binary file."""
        for body in self.bodies(name):
            count, _, rest = body.lstrip().partition(b"\n")
            yield int(count), _Section(rest, self.types, text_type)


def read_gmsh(path: Path) -> Source:
    file = _File(path.read_bytes())
    parts = [(np.zeros(0, dtype=int), np.zeros((0, 3))), *(_old_nodes(file) if file.is_old else _nodes(file))]
    labels, points = (np.concatenate(column) for column in zip(*parts, strict=True))
    source = Source(points)
    found = (_old_elements if file.is_old else _elements)(file, source, node_labels(labels, points))
    members = {key: np.concatenate(parts) for key, parts in sorted(found.items())}
    wiped = file.is_old and not any(tag for _, tag in members)
    for body in file.bodies("PhysicalNames"):
        for dimension, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', as_text(body)):
            elements = members.get((int(dimension), int(tag)), np.zeros(0, dtype=int))
            source.groups.append(Group(name, elements, number=int(tag)))
            source.unusable |= dict.fromkeys((name, tag) if wiped else (), _SAVE_ALL)
    source.groups += [Group(str(tag), elements, Origin.NUMBER) for (_, tag), elements in members.items()]
    return source


def _layout(code: int) -> Layout:
    if code not in _LAYOUTS:
        raise unsupported(f"elements of Gmsh's type {code}, which are of third or higher order")
    return _LAYOUTS[code]


def _nodes(file: _File) -> Iterator[tuple[Ints, Floats]]:
    for section in file.sections("Nodes"):
        for _ in range(section.take("n", 4)[0]):
            (dimension, _, parametric), count = section.take("i", 3), section.one("n")
            labels, width = section.take("n", count), 3 + dimension * parametric
            yield labels, section.take("d", count * width).reshape(count, width)[:, :3]
        section.finish()


def _elements(file: _File, source: Source, nodes: Labels) -> _Members:
    tags: dict[tuple[int, int], set[int]] = {}
    for section in file.sections("Entities"):
        for dimension, count in enumerate(section.take("n", 4)):
            for _ in range(count):
                entity = section.one("i")
                section.take("d", 6 if dimension else 3)
                tags[dimension, entity] = set(np.abs(section.take("i", section.one("n"))).tolist())
                section.take("i", section.one("n") if dimension else 0)
    members: _Members = {}
    for section in file.sections("Elements", int):
        for _ in range(section.take("n", 4)[0]):
            (dimension, entity, code), count = section.take("i", 3), section.one("n")
            width = 1 + len(_layout(code).nodes)
            elements = source.add(_layout(code), nodes(section.take("n", count * width).reshape(count, width)[:, 1:]))
            for tag in tags.get((dimension, entity), ()):
                members.setdefault((int(dimension), tag), []).append(elements)
        section.finish()
    return members


def _old_nodes(file: _File) -> Iterator[tuple[Ints, Floats]]:
    for count, section in file.counted("Nodes"):
        if file.types:  # a label and three coordinates take the room of seven ints
            rows = section.take("i", 7 * count).astype(file.types["i"]).reshape(count, 7)
            yield rows[:, 0], rows[:, 1:].copy().view(file.types["d"])
        else:
            rows = section.take("d", 4 * count).reshape(count, 4)
            yield whole(rows[:, 0]), rows[:, 1:]
        section.finish()
    for count, section in file.counted("ParametricNodes"):
        for _ in range(count):
            yield section.take("i", 1), section.take("d", 3)[None]
            section.take("d", section.take("i", 2)[0] % 3)


def _old_elements(file: _File, source: Source, nodes: Labels) -> _Members:
    members: _Members = {}
    for count, section in file.counted("Elements", int):
        codes, tag_counts, starts = _old_rows(numbers := section.rest(), count, binary=bool(file.types)).T
        elements = source.reserve(len(codes))
        for code, chosen in by_value(codes):
            layout = _layout(code)
            rows = rows_at(numbers, starts[chosen] + tag_counts[chosen], len(layout.nodes))
            source.add(layout, nodes(rows), elements[chosen])
            for tag, own in by_value(np.where(tag_counts[chosen] > 0, numbers[starts[chosen]], 0)):
                members.setdefault((layout.shape.dimension, abs(tag)), []).append(elements[chosen[own]])
    return members


def _old_rows(numbers: Ints, count: int, binary: bool) -> Ints:
    """Each element's type, its number of tags, and where those start. Its nodes follow them."""
    rows, at, words = list[int](), 0, memoryview(numbers)
    while at + 3 <= len(words):
        if binary:
            (code, alike, tags), at = words[at : at + 3], at + 3
        else:
            (code, tags), alike, at = words[at + 1 : at + 3], 1, at + 2
        width = 1 + tags + len(_layout(code).nodes)
        if tags < 0 or not 0 <= alike * width <= len(words) - at:
            break
        for _ in range(alike):
            rows += (code, tags, at + 1)
            at += width
    if len(rows) != 3 * count or at != len(words):
        raise ValueError(f"its $Elements section does not hold the {count:,} elements that it announces")
    return np.array(rows, dtype=np.int64).reshape(count, 3)
