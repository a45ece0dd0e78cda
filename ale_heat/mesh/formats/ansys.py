"""Ansys's archives, as CDWRITE and Workbench write them: blocks of nodes and elements, and components."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.formats.ansys_elements import by_shape, is_axisymmetric, layout_of
from ale_heat.mesh.formats.numbers import read_text
from ale_heat.mesh.source import Group, Labels, Origin, Source, by_value, node_labels, rows_at

_COMMAND = re.compile(r"(?im)^[ \t]*(NBLOCK|EBLOCK|CMBLOCK|ETBLOCK|ET|KEYOPT?|EN?)[ \t]*,([^!\n]*).*\n?")
_END_OF_BLOCK = re.compile(r"(?m)^[ \t]*(?:-1[ \t]*$|[A-Za-z/*!])")
_WHOLE_FIELDS, _REAL_FIELDS = (
    re.compile(r"\(\s*(\d*)i(\d\d?)\b", re.IGNORECASE),
    re.compile(r"[efg](\d\d?)\.", re.IGNORECASE),
)
# Where a record has its material, its type and its number, and how many numbers come before its nodes.
_SOLID_RECORD, _OTHER_RECORD = (0, 1, 10, 11), (3, 1, 0, 5)
_NODE_COUNT = 8
_NONE = np.zeros(0, dtype=np.int64)


@dataclass
class _Archive:
    nodes: list[tuple[Ints, Floats]] = field(default_factory=list)
    # Of each block of elements: all its numbers, where each record starts and ends among them, and what a record has.
    elements: list[tuple[Ints, Ints, Ints, tuple[int, ...]]] = field(default_factory=list)
    # By a type's number in this file: its number in Ansys's library, and its options.
    types: dict[int, tuple[int, dict[int, int]]] = field(default_factory=dict)
    components: list[tuple[str, bool, Ints]] = field(default_factory=list)


def read_ansys(path: Path) -> Source:
    archive = _parsed(read_text(path))
    if not archive.nodes or not archive.elements:
        raise ValueError("it has no NBLOCK and EBLOCK. Write it with CDWRITE, in the blocked format")
    labels, points = (np.concatenate(each) for each in zip(*archive.nodes, strict=True))
    source, nodes = Source(points), node_labels(labels, points)
    numbers, materials, elements = (
        np.concatenate(each)
        for each in zip(*(_add_block(source, archive, nodes, *each) for each in archive.elements), strict=True)
    )
    for name, of_nodes, ranges in archive.components:
        found = _members(nodes if of_nodes else Labels(numbers, "element"), ranges)
        absent = _count(ranges) - len(found)
        loss = f"has {absent:,} members that the file does not have" if absent > 0 else None
        members = found if of_nodes else elements[found][elements[found] >= 0]
        source.groups.append(
            Group(name, members, *((Origin.NODES, "nodes") if of_nodes else (Origin.NAME, "elements")), loss=loss)
        )
    for material, own in by_value(materials[elements >= 0]):
        source.groups.append(Group(f"mat={material}", elements[elements >= 0][own], Origin.ALIAS))
    return source


def _parsed(text: str) -> _Archive:
    archive, start = _Archive(), 0
    while found := _COMMAND.search(text, start):
        command, words, start = found[1].upper(), [each.strip() for each in f"{found[2]},,".split(",")], found.end()
        if command.endswith("BLOCK"):
            form, _, _ = text[start : start + 200].partition("\n")
            end = _END_OF_BLOCK.search(text, start + len(form))
            if end is None and command != "CMBLOCK":
                raise ValueError(f"it ends inside an {command}, so it is cut short")
            lines, start = (
                text[start : end.start() if end else None].splitlines()[1:],
                end.start() if end else len(text),
            )
            _read_block(archive, command, words, form, [line for line in lines if line.strip()])
        elif command in ("E", "EN") and "-1" not in words:  # that ends a block
            raise ValueError("it has elements outside an EBLOCK. Write it with CDWRITE, in the blocked format")
        elif command == "ET" and words[0].isdigit():
            options = {at: int(each) for at, each in enumerate(words[2:], start=1) if each.isdigit()}
            archive.types[int(words[0])] = int(re.sub(r"\D", "", words[1]) or 0), options
        elif command.startswith("KEY") and all(map(str.isdigit, words[:3])) and int(words[0]) in archive.types:
            archive.types[int(words[0])][1][int(words[1])] = int(words[2])
    return archive


def _read_block(archive: _Archive, command: str, words: list[str], form: str, lines: list[str]) -> None:
    if (whole := _WHOLE_FIELDS.match(form.strip())) is None or not int(whole[2]):
        raise ValueError(f"its {command} has the format {form[:40]!r}, which is not known")
    count, width = int(whole[1] or 1), int(whole[2])
    if command == "NBLOCK":
        if (real := _REAL_FIELDS.search(form)) is None or count > 3:
            raise ValueError(f"its NBLOCK has the format {form[:40]!r}, which is not known")
        points = _fields([line[count * width :] for line in lines], 3, int(real[1])).astype(float)
        archive.nodes.append((_fields(lines, 1, width)[:, 0].astype(np.int64), points))
    elif command == "ETBLOCK":
        for number, kind, *options in map(str.split, lines):
            archive.types[int(number)] = (
                int(kind),
                {at: int(each) for at, each in enumerate(options, 1) if each.isdigit()},
            )
    elif command == "CMBLOCK":
        ranges = _numbers(lines, width)[0]
        if words[2].isdigit() and len(ranges) < int(words[2]):
            raise ValueError(f"the component {words[0][:40]!r} is cut short")
        if words[1].upper().startswith(("NODE", "ELEM")):
            archive.components.append((words[0], words[1].upper().startswith("NODE"), ranges[ranges != 0]))
    elif words[1].upper() == "COMPACT":
        raise ValueError("its EBLOCK is in the compact format. Write it with CDWRITE, in the blocked format")
    else:
        archive.elements.append(_records(*_numbers(lines, width), is_solid=words[1].upper() == "SOLID"))


def _fields(lines: list[str], count: int, width: int) -> Floats:
    """The first ones of each line, as bytes. One that is blank or left out is zero."""
    fields = np.char.strip(np.array(lines, dtype=f"S{count * width}").view(f"S{width}").reshape(-1, count))
    return np.where(fields == b"", b"0", fields)


def _numbers(lines: list[str], width: int) -> tuple[Ints, Ints]:
    """All of them, and how many each line has."""
    counts = [-(-len(line.rstrip()) // width) for line in lines]
    joined = "".join(line.rstrip().ljust(count * width) for line, count in zip(lines, counts, strict=True))
    return _fields([joined], sum(counts), width).ravel().astype(np.int64) if lines else _NONE, np.array(
        counts, dtype=np.int64
    )


def _records(numbers: Ints, counts: Ints, is_solid: bool) -> tuple[Ints, Ints, Ints, tuple[int, ...]]:
    """A solid's record says how many nodes it has, and may go on in the next line. Any other is one line."""
    if not is_solid:
        return numbers, np.cumsum(counts) - counts, np.cumsum(counts), _OTHER_RECORD
    bounds = [0]
    while bounds[-1] < len(numbers):
        bounds.append(bounds[-1] + _SOLID_RECORD[-1] + max(int(numbers[bounds[-1] + _NODE_COUNT]), 0))
    if not np.isin(bounds[1:], np.cumsum(counts)).all():
        raise ValueError("an element has another number of nodes than it says")
    return numbers, np.array(bounds[:-1], dtype=np.int64), np.array(bounds[1:], dtype=np.int64), _SOLID_RECORD


def _add_block(
    source: Source, archive: _Archive, nodes: Labels, numbers: Ints, starts: Ints, ends: Ints, record: tuple[int, ...]
) -> tuple[Ints, Ints, Ints]:
    """Each record's number in the file, its material, and its element in the source: -1 if it is passed over."""
    materials, types, labels = (numbers[starts + at] for at in record[:3])
    elements, first, padded = (
        np.full(len(starts), -1),
        starts + record[3],
        np.append(numbers, np.zeros(32, dtype=np.int64)),
    )
    for kind, rows in by_value(types):
        if kind not in archive.types:
            if record is _OTHER_RECORD:  # Workbench names the types of contact by variables
                continue
            raise ValueError(f"it has elements of its type {kind}, which no ET command defines")
        if (layout := layout_of(*archive.types[kind])) is None:
            continue
        source.axisymmetric = source.axisymmetric or f"PLANE{archive.types[kind][0]}" * is_axisymmetric(
            *archive.types[kind]
        )
        own = rows_at(padded, first[rows], len(layout.nodes))
        own[np.arange(len(layout.nodes)) >= (ends - first)[rows, None]] = 0  # mid-side nodes that are left out
        for shape, chosen, listed in by_shape(layout, own):
            places = np.full(listed.shape, -1)
            places[listed != 0] = nodes(listed[listed != 0])
            elements[rows[chosen]] = source.add(shape, places)
    return labels, materials, elements


def _count(ranges: Ints) -> int:
    ends = np.flatnonzero(ranges[1:] < 0) + 1
    return int((ranges > 0).sum() + (-ranges[ends] - ranges[ends - 1]).sum())


def _members(labels: Labels, ranges: Ints) -> Ints:
    """A negative number ends a range that starts at the number before it."""
    singles = labels.find(ranges[ranges > 0])
    spans = (labels.between(ranges[at] + 1, -ranges[at + 1]) for at in np.flatnonzero(ranges[1:] < 0))
    return np.concatenate([singles[singles >= 0], *spans])
