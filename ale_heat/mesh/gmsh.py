"""Physical groups of Gmsh files.

meshio reads the nodes and elements. It keeps one group per entity and one per name, and it
fails on a file where some entities have no group, so the two sections on groups are read here.
"""

import re
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.base.files import decode

# For each group, the elements that it has in each block of cells.
Groups = list[tuple[str, dict[int, Ints]]]


def read_gmsh(data: bytes) -> tuple[meshio.Mesh, Groups]:
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+(\d)\s+(\d+)", data)
    if header is None:
        raise ValueError("it has no $MeshFormat section")
    if header[1] in (b"4", b"4.0") or header[1][:1] not in b"24":
        raise ValueError(f"it has format {header[1].decode()}; save it as version 4.1 or 2.2")
    if b"$EndElements" not in data:
        raise ValueError("it has no elements, or is cut short")
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned; save it in one piece")
    data, names = _cut(data[header.start() :], b"PhysicalNames")
    data, entities = _cut(data, b"Entities")
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.msh")
        plain.write_bytes(data)
        mesh = meshio.gmsh.read(plain)

    members: dict[tuple[int, int], dict[int, Ints]] = {}
    if entities:
        tags = _entity_tags(_numbers(entities, binary=header[2] == b"1", size=int(header[3])))
        for index, block in enumerate(mesh.cells):
            for entity in mesh.cell_data["gmsh:geometrical"][index][:1]:
                for tag in tags.get((block.dim, int(entity)), []):
                    members.setdefault((block.dim, tag), {})[index] = np.arange(len(block))
    for index, values in enumerate(mesh.cell_data.get("gmsh:physical", [])):
        for tag in np.unique(values):
            members.setdefault((mesh.cells[index].dim, int(tag)), {})[index] = np.flatnonzero(values == tag)

    named = [
        (name, members.get((int(dimension), int(tag)), {}))
        for dimension, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', decode(names, "a group's name"))
    ]
    return mesh, named + [(str(tag), blocks) for (_, tag), blocks in sorted(members.items())]


def _cut(data: bytes, section: bytes) -> tuple[bytes, bytes]:
    """The file without a section, and that section's body."""
    found = re.search(rb"\$%b\r?\n(.*?)\$End%b\r?\n" % (section, section), data, re.DOTALL)
    return (data, b"") if found is None else (data[: found.start()] + data[found.end() :], found[1])


def _numbers(body: bytes, binary: bool, size: int) -> Callable[[str, int], list[int]]:
    """A reader of the next numbers of a type: 'i' for int, 'd' for double, 'n' for a count."""
    words, position = body.split(), 0

    def take(kind: str, count: int) -> list[int]:
        nonlocal position
        if binary:
            layout = f"={count}{kind.replace('n', 'Q' if size == 8 else 'I')}"
            values = struct.unpack_from(layout, body, position)
            position += struct.calcsize(layout)
        else:
            values = tuple(words[position : position + count])
            position += count
        return [] if kind == "d" else [int(value) for value in values]

    return take


def _entity_tags(take: Callable[[str, int], list[int]]) -> dict[tuple[int, int], list[int]]:
    tags = {}
    for dimension, count in enumerate(take("n", 4)):
        for _ in range(count):
            (entity,) = take("i", 1)
            take("d", 6 if dimension else 3)
            tags[dimension, entity] = [abs(tag) for tag in take("i", take("n", 1)[0])]
            if dimension:
                take("i", take("n", 1)[0])
    return tags
