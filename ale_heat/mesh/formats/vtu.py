"""VTK's XML format for unstructured grids, in one file or in the several of a .pvtu."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.mesh.formats.numbers import parse_numbers, whole
from ale_heat.mesh.formats.tags import has_length
from ale_heat.mesh.formats.vtk_cells import Piece, source_from_pieces
from ale_heat.mesh.source import Source

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_NUMBER_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


class _File:
    def __init__(self, path: Path) -> None:
        data, self._appended, self._raw = path.read_bytes(), b"", False
        # Raw bytes are not XML, so they are cut off first.
        if tail := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            self._appended, self._raw = data[tail.end() :], b"raw" in tail[1]
            data = data[: tail.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(data)
        if self.root.get("type") not in ("UnstructuredGrid", "PUnstructuredGrid"):
            raise ValueError(f"it holds {self.root.get('type', 'something else')}, not an unstructured grid")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")

    def pieces(self) -> list[Piece]:
        return [self._piece(each) for each in self.root.iter("Piece") if int(each.get("NumberOfCells", 1))]

    def arrays(self, parent: ElementTree.Element, tag: str) -> dict[str, Floats]:
        found = parent.findall(f".//{tag}/DataArray")
        return {a.get("Name", ""): self._array(a) for a in found if _NUMBER_TYPE.fullmatch(a.get("type", ""))}

    def _piece(self, piece: ElementTree.Element) -> Piece:
        (points,), cells = self.arrays(piece, "Points").values(), self.arrays(piece, "Cells")
        connectivity, ends, types = (whole(cells[name]) for name in ("connectivity", "offsets", "types"))
        if len(types) != int(piece.attrib["NumberOfCells"]):
            raise ValueError(f"a piece has {len(types):,} cells, and announces {piece.attrib['NumberOfCells']}")
        points = points.reshape(int(piece.attrib["NumberOfPoints"]), -1)
        on_cells = self._data(piece, "CellData", len(types), "cells")
        on_points = self._data(piece, "PointData", len(points), "points")
        return Piece(points, connectivity, np.r_[0, ends], types, on_cells, on_points)

    def _data(self, piece: ElementTree.Element, tag: str, count: int, of: str) -> dict[str, Floats]:
        widths = {each.get("Name", ""): each.get("NumberOfComponents") for each in piece.findall(f".//{tag}/DataArray")}
        arrays = self.arrays(piece, tag).items()
        return {name: own for name, own in arrays if has_length(name, own, count, int(widths[name] or 1), of)}

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)  # type: ignore[arg-type]

    def _array(self, array: ElementTree.Element) -> Floats:
        dtype, form = self._dtype(array.attrib["type"]), array.get("format", "ascii")
        text = " ".join([array.text or "", *(child.tail or "" for child in array)])
        if form == "ascii":
            values = parse_numbers(text)
            return values.astype(dtype) if dtype.kind == "f" else values
        if form == "appended":
            return np.frombuffer(self._unpack(self._appended, int(array.attrib["offset"]), self._raw), dtype)
        return np.frombuffer(self._unpack("".join(text.split()).encode(), 0, raw=False), dtype)

    def _unpack(self, data: bytes, start: int, raw: bool) -> bytes:
        """Sizes come first: of the data; or, if it is compressed, the number of blocks, two more, and the blocks'."""

        def room(count: int) -> int:
            return count if raw else -(-count // 3) * 4

        def read(at: int, count: int) -> bytes:
            part = data[at : at + room(count)]
            return (part if raw else base64.b64decode(part))[:count]

        width = self._size.itemsize
        first = int(np.frombuffer(read(start, width), self._size)[0])
        if not self._compressor:
            # Writers encode the size with the data, or apart from it and then with padding.
            apart = raw or data[start : start + room(width)].endswith(b"=")
            return read(start + room(width), first) if apart else read(start, width + first)[width:]
        if self._compressor not in _DECOMPRESSORS:
            raise ValueError(f"it is compressed by {self._compressor}. Save it with zlib, or uncompressed")
        sizes = np.frombuffer(read(start, (3 + first) * width), self._size)[3:]
        ends = np.cumsum([0, *sizes.tolist()])
        blocks = read(start + room((3 + first) * width), ends[-1])
        return b"".join(_DECOMPRESSORS[self._compressor](blocks[ends[k] : ends[k + 1]]) for k in range(first))


def read_vtu(path: Path) -> Source:
    files = [_File(path)]
    if files[0].root.get("type") == "PUnstructuredGrid":
        files = [_File(path.parent / piece.attrib["Source"]) for piece in files[0].root.iter("Piece")]
    if not (pieces := [piece for file in files for piece in file.pieces()]):
        raise ValueError("it has no cells")
    names = files[0].arrays(files[0].root, "FieldData")
    return source_from_pieces(pieces, names, before_vtk_9=float(files[0].root.get("version", 0)) < 2.1)
