"""VTK's legacy format, as text or binary."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.formats.numbers import as_text, parse_numbers, whole
from ale_heat.mesh.formats.others import read_with_meshio
from ale_heat.mesh.formats.vtk_cells import Piece, source_from_pieces
from ale_heat.mesh.source import Source

_TYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2", "int": "i4",
    "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "float": "f4", "double": "f8", "vtkidtype": "i4",
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
}  # fmt: skip
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_NEXT_HEADING = re.compile(rb"\n[ \t]*(?![-+]?(?i:nan|inf)\b)[^\s\d.+-]")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")


class _Reader:
    def __init__(self, data: bytes, start: int, binary: bool) -> None:
        self._data, self._at, self._binary = data, start, binary

    def heading(self) -> list[str]:
        """The words of the next line; none at the end."""
        line = _LINE.match(self._data, self._at)
        assert line is not None
        self._at = line.end()
        if line[1].strip() != b"METADATA":
            return line[1].decode("utf-8", "replace").split()
        blank = _BLANK_LINE.search(self._data, self._at)
        self._at = blank.end() if blank else len(self._data)
        return self.heading()

    def heading_if(self, word: str) -> list[str]:
        start, words = self._at, self.heading()
        if words[:1] != [word]:
            self._at, words = start, []
        return words

    def array(self, count: int, kind: str) -> Floats:
        if kind.lower() == "string":
            self._skip_strings(count)
            return np.zeros(0)
        if kind.lower() not in _TYPES:
            raise ValueError(f"it has an array of the unknown type {kind[:40]!r}")
        dtype = np.dtype(f">{_TYPES[kind.lower()]}")
        if self._binary:
            values = np.frombuffer(self._data, dtype, count, self._at)
            self._at += values.nbytes
            return values
        end = _NEXT_HEADING.search(self._data, self._at - 1)
        start, self._at = self._at, end.start() if end else len(self._data)
        if len(values := parse_numbers(self._data[start : self._at])) != count:
            raise ValueError(f"an array has {len(values):,} numbers, and announces {count:,}")
        return values.astype(dtype) if dtype.kind == "f" else values

    def _skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self._binary:  # the first two bits give the width of the length
                width = (8, 4, 2, 1)[self._data[self._at] >> 6]
                self._at += width + int.from_bytes(self._data[self._at : self._at + width]) % 2 ** (8 * width - 2)
            else:
                self._at = self._data.index(b"\n", self._at) + 1


def read_vtk(path: Path) -> Source:
    data = path.read_bytes()
    if not data.startswith(b"#"):
        data = as_text(data).encode()
    header = re.match(rb"(?i)\s*# vtk DataFile Version (\d+)[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", data)
    if header is None:
        raise ValueError("it does not start as a VTK file does")
    if header[3].upper() == b"POLYDATA":
        raise ValueError("it holds VTK's polygonal data, a surface. Mesh the body, and save an unstructured grid")
    if header[3].upper() != b"UNSTRUCTURED_GRID":
        return read_with_meshio(path)
    reader, names = _Reader(data, header.end(), header[2].upper() == b"BINARY"), dict[str, Floats]()
    piece = Piece(np.zeros((0, 3)), np.zeros(0, dtype=int), np.zeros(1, dtype=int), np.zeros(0, dtype=int))
    arrays, count = names, 0
    while words := reader.heading():
        keyword = words[0].upper()
        if keyword == "POINTS":
            piece.points = reader.array(3 * int(words[1]), words[2]).reshape(-1, 3)
        elif keyword == "CELLS":
            piece.offsets, piece.connectivity = _cells(reader, int(words[1]), int(words[2]))
        elif keyword == "CELL_TYPES":
            piece.types = whole(reader.array(int(words[1]), "int"))
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            arrays, count = piece.on_cells if keyword == "CELL_DATA" else piece.on_points, int(words[1])
        else:
            arrays |= _attribute(reader, keyword, words, count)
    return source_from_pieces([piece], names, before_vtk_9=int(header[1]) < 5)


def _cells(reader: _Reader, count: int, size: int) -> tuple[Ints, Ints]:
    if words := reader.heading_if("OFFSETS"):
        return whole(reader.array(count, words[1])), whole(reader.array(size, reader.heading()[1]))
    # Before version 5, each cell's nodes follow their number.
    numbers, starts = whole(reader.array(size, "int")), [0]
    sizes = memoryview(numbers)
    for _ in range(min(count, size)):
        starts.append(starts[-1] + 1 + sizes[starts[-1]])
    return np.array(starts) - np.arange(len(starts)), np.delete(numbers, starts[:-1])


def _attribute(reader: _Reader, keyword: str, words: list[str], count: int) -> dict[str, Floats]:
    if keyword == "FIELD":
        headings = (reader.heading() for _ in range(int(words[2])))
        return {unquote(name): reader.array(int(width) * int(rows), kind) for name, width, rows, kind in headings}
    if keyword == "SCALARS":
        reader.heading_if("LOOKUP_TABLE")
        return {unquote(words[1]): reader.array(count * int((*words, "1")[3]), words[2])}
    if keyword in _COMPONENTS:
        reader.array(count * _COMPONENTS[keyword], words[2])
    elif keyword == "TEXTURE_COORDINATES":
        reader.array(count * int(words[2]), words[3])
    elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        reader.array(int(words[2]) * (count if keyword == "COLOR_SCALARS" else 4), "unsigned_char")
    else:
        raise ValueError(f"it has the unknown section {words[0][:40]!r}")
    return {}
