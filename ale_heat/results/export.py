"""Writing a solution step by step: .pvd for ParaView, .csv of the outputs, .npz of everything."""

import json
import re
import shutil
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ale_heat.base.errors import tell
from ale_heat.base.files import check_writable, move, partial_name, temporary_name, writing
from ale_heat.case.case import Case
from ale_heat.discrete.space import Space
from ale_heat.results.solution import Step
from ale_heat.results.spreadsheet import distinct, write_row
from ale_heat.results.units import all_units, has_units

# meshio's name of each cell, and our local nodes in VTK's order, by (dimension, degree).
_VTK_CELLS = {
    (1, 1): ("line", [0, 1]),
    (2, 1): ("triangle", [0, 1, 2]),
    (3, 1): ("tetra", [0, 1, 2, 3]),
    (1, 2): ("line3", [0, 1, 2]),
    (2, 2): ("triangle6", [0, 1, 2, 5, 3, 4]),
    (3, 2): ("tetra10", [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]),
}


def _vtk_cells(space: Space) -> tuple[str, np.ndarray]:
    kind, order = _VTK_CELLS[space.mesh.dimension, space.degree]
    mirrored = space.cell_nodes[:, space.side_orders[1]]  # ParaView gives a left-handed cell a negative volume
    return kind, np.where(space.mesh.determinants[:, None] > 0, space.cell_nodes, mirrored)[:, order]


class Export(ABC):
    """Steps go to a hidden folder beside the target, and take their real names in `finish`."""

    def __init__(self, path: Path, case: Case, space: Space, parameters: Mapping[str, float]) -> None:
        self._path, self._case, self._space, self._parameters = path, case, space, parameters
        self._staging = temporary_name(path.resolve())
        self._times: list[float] = []
        with writing(path):
            self._staging.mkdir()

    def add(self, step: Step) -> None:
        with writing(self._path):
            self._write(step)
        self._times.append(step.time)

    def finish(self, complete: bool) -> Path | None:
        """Returns where the steps are. Those of a failed run never replace an earlier result."""
        path = self._path if complete else partial_name(self._path)
        try:
            with writing(path):
                if self._times:
                    move(self._assemble(path), path)
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)
        return path if self._times else None

    @abstractmethod
    def _write(self, step: Step) -> None: ...

    @abstractmethod
    def _assemble(self, path: Path) -> Path:
        """The finished file, still under its temporary name."""


class _Csv(Export):
    def _write(self, step: Step) -> None:
        with (self._staging / "table").open("a", encoding="utf-8", newline="") as file:
            if not self._times:
                write_row(file, [*distinct(["time"], step.outputs), *step.outputs])
            write_row(file, [step.time, *step.outputs.values()])

    def _assemble(self, path: Path) -> Path:
        return self._staging / "table"


class _Npz(Export):
    def _write(self, step: Step) -> None:
        arrays = {
            "values": step.values,
            "points": self._space.node_points(step.vertices),
            "outputs": np.array(list(step.outputs.values())),
        }
        for name, array in arrays.items():
            with (self._staging / name).open("ab") as file:
                file.write(array.astype("<f8").tobytes())

    def _assemble(self, path: Path) -> Path:
        count, space, names = len(self._times), self._space, self._case.outputs
        series = np.fromfile(self._staging / "outputs", "<f8", count * len(names)).reshape(count, len(names))
        small = {
            "times": np.array(self._times),
            "cells": _vtk_cells(space)[1],
            "parameters": np.array(json.dumps(dict(self._parameters))),
            **({"units": np.array(json.dumps(all_units(self._case)))} if has_units(self._case) else {}),
            **{f"output_{key}": column for key, column in zip(_archive_keys(list(names)), series.T, strict=True)},
        }
        with zipfile.ZipFile(self._staging / "archive", "w") as archive:
            for name, array in small.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
            for name, shape in (("values", (space.size,)), ("points", (space.size, space.mesh.dimension))):
                with (
                    archive.open(f"{name}.npy", "w", force_zip64=True) as member,
                    (self._staging / name).open("rb") as raw,
                ):
                    header = {"descr": "<f8", "fortran_order": False, "shape": (count, *shape)}
                    np.lib.format.write_array_header_1_0(member, header)
                    shutil.copyfileobj(raw, member)
        return self._staging / "archive"


def _archive_keys(names: list[str]) -> list[str]:
    """A name must not become a folder inside the archive, nor take the key of another."""
    plain = {name: re.sub(r"[/\\\0]", "_", name) for name in names}
    changed = [name for name in names if plain[name] != name]
    keys = dict(zip(changed, distinct([plain[name] for name in changed], set(names) - set(changed)), strict=True))
    for name in changed:
        if keys[name] != plain[name]:
            tell(f"The output {name!r} is saved as output_{keys[name]}, since another has output_{plain[name]}.")
    return [keys.get(name, name) for name in names]


def _steps_folder(path: Path) -> Path:
    return path.resolve().with_name(f"{path.stem}_steps")


class _Pvd(Export):
    def __init__(self, path: Path, case: Case, space: Space, parameters: Mapping[str, float]) -> None:
        if _steps_folder(path).exists():
            check_writable(_steps_folder(path) / "step_000000.vtu")
        super().__init__(path, case, space, parameters)
        self._cells = [_vtk_cells(space)]

    def _write(self, step: Step) -> None:
        import meshio  # slow to import

        points = np.pad(self._space.node_points(step.vertices), ((0, 0), (0, 3 - self._space.mesh.dimension)))
        materials = {"material": [self._case.material_of]} if len(self._case.materials) > 1 else {}
        mesh = meshio.Mesh(points, self._cells, point_data={"u": step.values}, cell_data=materials)
        meshio.vtu.write(self._staging / f"step_{len(self._times):06d}.vtu", mesh, compression=None)

    def _assemble(self, path: Path) -> Path:
        folder = _steps_folder(path)
        folder.mkdir(exist_ok=True)
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        names = [f"step_{index:06d}.vtu" for index in range(len(self._times))]
        for name, time in zip(names, self._times, strict=True):
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=f"{folder.name}/{name}")
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(self._staging / "index", encoding="utf-8", xml_declaration=True)
        for name in names:
            move(self._staging / name, folder / name)
        for stale in {file.name for file in folder.glob(f"step_{'[0-9]' * 6}.vtu")} - set(names):
            (folder / stale).unlink()
        return self._staging / "index"


EXPORTS: dict[str, type[Export]] = {".pvd": _Pvd, ".csv": _Csv, ".npz": _Npz}
