"""MED, as Salome, Code_Aster and Gmsh write it. An element is in one family, and a family in several groups."""

from pathlib import Path
from typing import Any

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.mesh.formats.hdf5 import open_hdf5
from ale_heat.mesh.formats.numbers import as_text
from ale_heat.mesh.shapes import USUAL, usual_hexahedron27
from ale_heat.mesh.source import Group, Origin, Source, by_value, unsupported

_NAMES = {
    "PO1": "vertex", "SE2": "line", "SE3": "line3", "TR3": "triangle", "TR6": "triangle6", "TR7": "triangle7",
    "QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10", "PY5": "pyramid",
    "P13": "pyramid13", "PE6": "wedge", "P15": "wedge15", "P18": "wedge18", "HE8": "hexahedron", "H20": "hexahedron20",
}  # fmt: skip
_LAYOUTS = {code: USUAL[name] for code, name in _NAMES.items()}
_LAYOUTS["H27"] = usual_hexahedron27("0123 0145 1256 2367 0347 4567 01234567")
_NAME_BYTES = 80


def read_med(path: Path) -> Source:
    with open_hdf5(path) as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise ValueError(f"it holds {len(names)} meshes ({', '.join(names)}). Export the one that you mean alone")
        mesh = file["ENS_MAA"][names[0]]
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        if "MAI" not in step or "COO" not in step["NOE"]:
            raise ValueError("it has no cells, or is a structured grid")
        # Arrays go column by column.
        source = Source(step["NOE/COO"][()].reshape(mesh.attrs.get("ESP", mesh.attrs["DIM"]), -1).T)
        families: dict[int, list[Ints]] = {}
        for code, block in step["MAI"].items():
            if code not in _LAYOUTS:
                raise unsupported(f"elements of MED's type {code}")
            elements = source.add(_LAYOUTS[code], block["NOD"][()].reshape(len(_LAYOUTS[code].nodes), -1).T - 1)
            for number, own in by_value(block["FAM"][()]) if "FAM" in block else ():
                families.setdefault(number, []).append(elements[own])
        node_families = {n: [own] for n, own in by_value(step["NOE/FAM"][()])} if "FAM" in step["NOE"] else {}
        tables = mesh.get("FAS") or file.get(f"FAS/{names[0]}", {})
        for name, members in _groups(tables.get("ELEME", {}), families).items():
            source.groups.append(Group(name, members, Origin.ALIAS))
        for name, members in _groups(tables.get("NOEUD", {}), node_families).items():
            source.groups.append(Group(name, members, Origin.NODES, "nodes"))
    source.groups += [Group(str(number), np.concatenate(parts), Origin.NUMBER) for number, parts in families.items()]
    return source


def _groups(table: Any, families: dict[int, list[Ints]]) -> dict[str, Ints]:
    groups: dict[str, list[Ints]] = {}
    for family in table.values():
        text = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for start in range(0, len(text), _NAME_BYTES):
            name = as_text(text[start : start + _NAME_BYTES].partition(b"\0")[0]).strip()
            groups.setdefault(name, [np.zeros(0, dtype=int)]).extend(families.get(int(family.attrs["NUM"]), ()))
    return {name: np.concatenate(parts) for name, parts in groups.items() if name}
