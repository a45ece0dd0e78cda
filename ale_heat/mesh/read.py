"""Mesh files, through meshio."""

import io
import unicodedata
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.mesh.assemble import mesh_from_groups
from ale_heat.mesh.gmsh import Groups, read_gmsh
from ale_heat.mesh.mesh import Mesh, label_rows

_SIMPLEX = ("vertex", "line", "triangle", "tetra")
# Where other formats keep a group number for each element.
_TAG_ARRAYS = (
    "gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds", "nastran:ref", "su2:tag", "netgen:index",
    "avsucd:material", "ugrid:ref", "tetgen:ref", "name_to_read",
)  # fmt: skip


def read_mesh(path: Path) -> Mesh:
    try:
        return _simplex_mesh(*_read(path))
    except InputError as error:
        raise InputError(f"mesh.file: {path}: {error}") from None


def _read(path: Path) -> tuple[meshio.Mesh, Groups]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    chatter = io.StringIO()
    try:
        # meshio prints its complaints, and exits on some.
        with redirect_stdout(chatter), redirect_stderr(chatter), warnings.catch_warnings(action="ignore"):
            if b"$MeshFormat" in data[:4096]:
                return read_gmsh(data)
            mesh = meshio.read(path)
            return mesh, _groups(mesh)
    except (Exception, SystemExit) as error:
        cause = " ".join((chatter.getvalue() if isinstance(error, SystemExit) else str(error)).split())
        raise InputError(f"cannot be read as a mesh: {cause[:300].rstrip('.') or 'it is damaged'}.") from None


def _groups(mesh: meshio.Mesh) -> Groups:
    groups: Groups = [
        (name, {index: np.asarray(part, dtype=int) for index, part in enumerate(parts) if part is not None})
        for name, parts in mesh.cell_sets.items()
        if not name.startswith("gmsh:")
    ]
    arrays: list[Ints] = next((mesh.cell_data[name] for name in _TAG_ARRAYS if name in mesh.cell_data), [])
    for index, values in enumerate(arrays):
        for tag in np.unique(values):
            members = {index: np.flatnonzero(values == tag)}
            key = [int(tag), mesh.cells[index].dim]
            names = [name for name, value in mesh.field_data.items() if np.array_equal(value, key)]
            groups += [(name, members) for name in [*names, str(int(tag))]]
    return groups


def _simplex_mesh(source: meshio.Mesh, groups: Groups) -> Mesh:
    dimension = max((block.dim for block in source.cells if len(block)), default=0)
    _check_cell_types(source, dimension)
    blocks = {i: block.data for i, block in enumerate(source.cells) if block.type == _SIMPLEX[dimension]}
    listed = np.concatenate(list(blocks.values()))
    if len(listed) > limits.CELLS:
        raise InputError(f"it has {len(listed):,} cells, and the limit is {limits.CELLS:,}.")
    if listed.min() < 0 or listed.max() >= len(source.points):
        raise InputError("a cell refers to a node that the file does not have.")
    starts = dict(zip(blocks, np.cumsum([0, *map(len, blocks.values())]), strict=False))

    # Format 2.2 repeats a cell for each group that it is in.
    _, first, copy_of = np.unique(label_rows(listed), return_index=True, return_inverse=True)
    kept = np.sort(first)
    cell_number = np.searchsorted(kept, first)[copy_of]
    used = np.unique(listed)
    # Nodes that no cell uses all get one number beyond the last, which matches no facet.
    vertex_number = np.full(len(source.points), len(used))
    vertex_number[used] = np.arange(len(used))

    regions: dict[str, list[Ints]] = {}
    facets: dict[str, list[Ints]] = {}
    for spelling, members in groups:
        name = unicodedata.normalize("NFC", spelling)
        for index, elements in members.items():
            if len(elements) and index in blocks:
                regions.setdefault(name, []).append(cell_number[starts[index] + elements])
            elif len(elements) and source.cells[index].type == _SIMPLEX[dimension - 1]:
                facets.setdefault(name, []).append(vertex_number[source.cells[index].data[elements]])

    mesh = mesh_from_groups(
        _flattened(np.asarray(source.points[used], dtype=float), dimension),
        vertex_number[listed[kept]],
        {name: np.concatenate(parts) for name, parts in facets.items()},
        {name: np.unique(np.concatenate(parts)) for name, parts in regions.items()},
    )
    _check_volumes(mesh)
    return mesh


def _check_cell_types(source: meshio.Mesh, dimension: int) -> None:
    if dimension == 0:
        raise InputError("it has no cells.")
    others = {block.type for block in source.cells if block.dim == dimension} - {_SIMPLEX[dimension]}
    if any(kind.startswith(_SIMPLEX[dimension]) for kind in others):
        raise InputError(
            f"it has curved (second-order or higher) cells of type {', '.join(sorted(others))}, and only "
            "straight cells are supported. Mesh with element order 1, and set mesh.degree = 2 for P2."
        )
    if others:
        listed = ", ".join(sorted(others)).replace("quad", "quadrilateral")
        raise InputError(f"it has {listed} cells; only intervals, triangles and tetrahedra are supported.")


def _flattened(points: Floats, dimension: int) -> Floats:
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite.")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-9 * extent.max()).any():
        place = "along the x axis" if dimension == 1 else "in the xy plane"
        raise InputError(
            f"its cells are {dimension}D but do not lie {place}. "
            "Gmsh saves only what is in a physical group: is the domain itself in one?"
        )
    return points[:, :dimension]


def _check_volumes(mesh: Mesh) -> None:
    corners = mesh.points[mesh.cells]
    diameters = np.ptp(corners, axis=1).max(axis=1)
    flat = np.flatnonzero(np.abs(mesh.determinants) <= 1e-13 * diameters**mesh.dimension)
    if len(flat):
        raise InputError(f"the cell at {corners[flat[0]].mean(axis=0).round(6).tolist()} has no volume.")
