"""XDMF: as meshio writes it, and as DOLFINx does, with a grid for the mesh and one for each set of tags."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.formats.hdf5 import open_hdf5
from ale_heat.mesh.formats.numbers import parse_numbers, whole
from ale_heat.mesh.formats.tags import Tags, add_tags, has_length
from ale_heat.mesh.shapes import USUAL, Layout
from ale_heat.mesh.source import Source, by_value, rows_at, unsupported

# Each layout's number in a mixed topology, and its names.
_TOPOLOGIES = {
    "vertex": (1, "polyvertex"), "line": (2, "polyline"), "triangle": (4, "triangle"), "quad": (5, "quadrilateral"),
    "tetra": (6, "tetrahedron"), "pyramid": (7, "pyramid"), "wedge": (8, "wedge"), "hexahedron": (9, "hexahedron"),
    "line3": (34, "edge_3"), "quad9": (35, "quadrilateral_9 quad_9"), "triangle6": (36, "triangle_6 tri_6"),
    "quad8": (37, "quadrilateral_8 quad_8"), "tetra10": (38, "tetrahedron_10 tet_10"), "pyramid13": (39, "pyramid_13"),
    "wedge15": (40, "wedge_15"), "wedge18": (41, "wedge_18"), "hexahedron20": (48, "hexahedron_20 hex_20"),
    "hexahedron27": (50, "hexahedron_27 hex_27"),
}  # fmt: skip
_BY_NUMBER = {number: USUAL[layout] for layout, (number, _) in _TOPOLOGIES.items()}
_BY_NAME = {name: USUAL[layout] for layout, (_, names) in _TOPOLOGIES.items() for name in names.split()}
_INCLUDE = "{*}include"


class _File:
    def __init__(self, path: Path) -> None:
        self._folder, self.root = path.parent, ElementTree.fromstring(path.read_bytes())

    def grids(self, parent: Element) -> Iterator[Element]:
        """Of a series in time, only the first."""
        for grid in parent.findall("Grid")[: 1 if parent.get("CollectionType") == "Temporal" else None]:
            yield from self.grids(grid) if grid.find("Grid") is not None else [grid]

    def part(self, grid: Element, tag: str) -> Element | None:
        """A grid's own topology or geometry, or the one that it points to."""
        if (own := grid.find(tag)) is not None:
            return own
        pointers = [each.get("xpointer", "") for each in grid.findall(_INCLUDE)]
        name = re.search(r"@Name=['\"](.*?)['\"]", next((each for each in pointers if tag in each), ""))
        named = [each for each in self.root.iter("Grid") if name and each.get("Name") == name[1]]
        return (named[0] if named else self.root).find(f".//{tag}")

    def values(self, parent: Element) -> Floats:
        items = parent.findall("DataItem")
        if len(items) != 1 or items[0].get("ItemType", "Uniform") != "Uniform":
            raise ValueError(f"its {parent.tag} is not one plain array")
        item = items[0]
        while reference := item.get("Reference"):
            target = self.root.find(
                re.sub(r"^/?Xdmf", ".", (item.text or "").strip() if reference == "XML" else reference)
            )
            if target is None or target.get("Reference"):
                raise ValueError("it refers to an array that it does not have")
            item = target
        form, text = item.get("Format", "XML"), (item.text or "").strip()
        if form == "HDF":
            return self._dataset(*text.rpartition(":")[::2])
        kind = item.get("DataType") or item.get("NumberType") or "Float"
        if form == "XML":
            values = parse_numbers(text)
            return values.astype("f4") if (kind, item.get("Precision")) == ("Float", "4") else values
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{ {'Float': 'f', 'UInt': 'u'}.get(kind, 'i') }{item.get('Precision', '4')}"
        path = self._folder / text
        return np.fromfile(path if path.exists() else self._folder / path.name, dtype, offset=int(item.get("Seek", 0)))

    def _dataset(self, name: str, key: str) -> Floats:
        if not (self._folder / name).is_file():
            raise ValueError(f"its arrays are in {name}, which is not beside it. Copy that file too")
        with open_hdf5(self._folder / name) as file:
            return file[key][()]


def read_xdmf(path: Path) -> Source:
    file, source = _File(path), Source(np.zeros((0, 3)))
    # Grids share geometries and topologies: where each one's nodes and elements are.
    nodes: dict[Element | None, Ints] = {}
    elements: dict[Element, Ints] = {}
    on_cells, on_nodes = [], []
    for grid in (grid for domain in file.root.iter("Domain") for grid in file.grids(domain)):
        topology, geometry = file.part(grid, "Topology"), file.part(grid, "Geometry")
        if topology is None:
            continue
        if geometry is not None and geometry not in nodes:
            nodes[geometry] = _add_points(source, geometry, file.values(geometry))
        if topology not in elements:
            elements[topology] = _add_elements(
                source, topology, whole(file.values(topology)).ravel(), nodes.get(geometry)
            )
        # A grid that only points to a topology holds a solution, not tags.
        for attribute in grid.findall("Attribute") if grid.find("Topology") is not None else ():
            name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
            if centre == "Cell":
                on_cells += _tags(name, elements[topology], attribute, file.values(attribute), "cells")
            elif centre == "Node" and geometry is not None:
                on_nodes += _tags(name, nodes[geometry], attribute, file.values(attribute), "points")
    add_tags(source, on_cells, on_nodes, _names(file.root))
    return source


def _tags(name: str, members: Ints, attribute: Element, values: Floats, of: str) -> list[Tags]:
    is_scalar = (attribute.get("AttributeType") or attribute.get("Type") or "Scalar") == "Scalar"
    width = values.shape[1] if values.ndim == 2 else 1
    return [Tags(name, members, values)] if is_scalar and has_length(name, values, len(members), width, of) else []


def _add_points(source: Source, geometry: Element, values: Floats) -> Ints:
    kind = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    if kind not in ("X", "XY", "XYZ"):
        raise ValueError(f"its geometry is of the type {kind}, and only a list of points can be read")
    points = np.pad(values.reshape(-1, len(kind)), ((0, 0), (0, 3 - len(kind))))
    start = 0 if np.array_equal(points, source.points[: len(points)]) else len(source.points)
    source.points = np.vstack([source.points, points]) if start or not len(source.points) else source.points
    return start + np.arange(len(points))


def _add_elements(source: Source, topology: Element, numbers: Ints, nodes: Ints | None) -> Ints:
    kind, base = (
        (topology.get("TopologyType") or topology.get("Type") or "").lower(),
        int(topology.get("BaseOffset", 0)),
    )
    parts: list[tuple[Layout, Ints, Ints | slice]]
    if kind == "mixed":
        codes, starts = _mixed_rows(numbers).T
        parts = [
            (_BY_NUMBER[c], rows_at(numbers, starts[own], len(_BY_NUMBER[c].nodes)), own) for c, own in by_value(codes)
        ]
    elif kind in _BY_NAME and int(topology.get("NodesPerElement", 0)) in (0, len(_BY_NAME[kind].nodes)):
        parts = [(_BY_NAME[kind], numbers.reshape(-1, len(_BY_NAME[kind].nodes)), slice(None))]
    else:
        raise unsupported(f"the topology {kind[:40]!r}")
    elements = source.reserve(sum(len(rows) for _, rows, _ in parts))
    if int(topology.get("NumberOfElements", len(elements))) != len(elements):
        raise ValueError(f"a topology has {len(elements):,} elements, and announces {topology.get('NumberOfElements')}")
    for layout, rows, own in parts:
        if rows.size and (rows.min() < base or (nodes is not None and rows.max() - base >= len(nodes))):
            raise ValueError("an element refers to a node that the file does not have")
        source.add(layout, rows - base if nodes is None else nodes[rows - base], elements[own])
    return elements


def _mixed_rows(numbers: Ints) -> Ints:
    """Each element's type, and where its nodes start. Points and lines give their number of nodes first."""
    rows, at, words = list[int](), 0, memoryview(numbers)
    while at < len(words):
        code = words[at]
        if code not in _BY_NUMBER or (code <= 2 and words[at + 1] != code):
            raise unsupported(f"elements of XDMF's type {code}")
        rows += (code, at := at + 1 + (code <= 2))
        at += len(_BY_NUMBER[code].nodes)
    return np.array(rows, dtype=np.int64).reshape(-1, 2)


def _names(root: Element) -> dict[str, Floats]:
    """Groups' numbers and dimensions, as converters from Gmsh note them."""
    notes = [each.text for each in root.iter("Information") if "<map" in (each.text or "")]
    maps = [entry for note in notes for entry in ElementTree.fromstring(str(note).strip()).iter("map")]
    return {entry.attrib["key"]: np.array([int(entry.text or 0), int(entry.attrib["dim"])]) for entry in maps}
