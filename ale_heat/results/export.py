"""Writing a solution step by step: .pvd for ParaView, .csv of the outputs, .npz of everything."""

import json
import os
import re
import shutil
import uuid
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ale_heat.base.errors import tell
from ale_heat.base.files import check_writable, move, partial_name, writing
from ale_heat.base.scratch import Scratch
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
        self._times: list[float] = []
        with writing(path):
            self._scratch = Scratch(path.resolve().parent, f".{path.resolve().stem[:40]}")
        self._staging = self._scratch.path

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
                    self._publish(path)
        finally:
            self._scratch.remove()
        return path if self._times else None

    @abstractmethod
    def _write(self, step: Step) -> None: ...

    @abstractmethod
    def _publish(self, path: Path) -> None:
        """Puts the result in place. Whenever it is killed, the path has the old result or the new."""


class _Csv(Export):
    def _write(self, step: Step) -> None:
        with (self._staging / "table").open("a", encoding="utf-8", newline="") as file:
            if not self._times:
                write_row(file, [*distinct(["time"], step.outputs), *step.outputs])
            write_row(file, [step.time, *step.outputs.values()])

    def _publish(self, path: Path) -> None:
        move(self._staging / "table", path)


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

    def _publish(self, path: Path) -> None:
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
        move(self._staging / "archive", path)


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

    def _publish(self, path: Path) -> None:
        """The steps cannot all take their names at once. Meanwhile the index points to them in a folder within."""
        folder, names = _steps_folder(path), [f"step_{index:06d}.vtu" for index in range(len(self._times))]
        (interim := folder / f"new_{uuid.uuid4().hex[:12]}").mkdir(parents=True)
        for name in names:
            move(self._staging / name, interim / name)
        self._write_index(path, [f"{folder.name}/{interim.name}/{name}" for name in names])
        for old in folder.glob(f"step_{'[0-9]' * 6}.vtu"):
            old.unlink()
        for name in names:
            try:
                os.link(interim / name, folder / name)
            except OSError:  # the file system has no links
                shutil.copyfile(interim / name, folder / name)
        self._write_index(path, [f"{folder.name}/{name}" for name in names])
        for each in folder.glob(f"new_{'[0-9a-f]' * 12}"):
            shutil.rmtree(each, ignore_errors=True)

    def _write_index(self, path: Path, files: list[str]) -> None:
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        for file, time in zip(files, self._times, strict=True):
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(self._staging / "index", encoding="utf-8", xml_declaration=True)
        move(self._staging / "index", path)


EXPORTS: dict[str, type[Export]] = {".pvd": _Pvd, ".csv": _Csv, ".npz": _Npz}
