"""The tables that refer to the mesh: [mesh], the names of groups, and [outputs]."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ale_heat.base import limits
from ale_heat.base.errors import InputError, unknown
from ale_heat.case.case import Grid, Output
from ale_heat.case.schema import MeshTable, OutputTable, PlaceTable
from ale_heat.case.scope import Scope
from ale_heat.case.weak_form import check_length
from ale_heat.mesh.box import box_mesh, count_cells
from ale_heat.mesh.locate import containing_cell
from ale_heat.mesh.mesh import Mesh


def build_mesh(table: MeshTable, scope: Scope, folder: Path) -> tuple[Mesh, Grid | None]:
    if table.file is not None:
        if table.bounds is not None or table.cells is not None:
            raise InputError("mesh: `cells` and `bounds` do not apply to a mesh file.")
        from ale_heat.mesh.read import read_mesh  # meshio is slow to import

        return read_mesh(_existing_path(folder, table.file)), None
    if table.bounds is None or table.cells is None:
        raise InputError("mesh: give `bounds` with `cells`, or a `file`.")
    if not 1 <= len(table.bounds) <= 3:
        raise InputError("mesh.bounds: give one [low, high] per axis, for one to three axes.")
    bounds = []
    for axis, ends in enumerate(table.bounds):
        low, high = (scope.constant(f"mesh.bounds[{axis}]", end) for end in ends)
        if not low < high:
            raise InputError(f"mesh.bounds[{axis}]: the low end ({low:g}) must be below the high ({high:g}).")
        bounds.append((low, high))
    counts = table.cells * len(bounds) if len(table.cells) == 1 else table.cells
    check_length("mesh.cells", counts, len(bounds))
    check_cell_count(count_cells(counts))
    return box_mesh(bounds, counts), Grid(tuple(bounds), tuple(counts))


def check_cell_count(count: int) -> None:
    if count > limits.CELLS:
        raise InputError(f"mesh.cells: that makes {count:,} cells, and the limit is {limits.CELLS:,}.")


def _existing_path(folder: Path, name: str) -> Path:
    """The file, whichever way its accents and its folder separators were typed."""
    spellings = [unicodedata.normalize(form, name) for form in ("NFC", "NFD")]
    paths = [folder / each for spelling in spellings for each in (spelling, spelling.replace("\\", "/"))]
    try:
        return next(path for path in paths if path.is_file())
    except (StopIteration, OSError):
        raise InputError(f"mesh.file: there is no file {paths[0]}.") from None


def check_region(key: str, mesh: Mesh, name: str) -> None:
    if name not in mesh.regions:
        raise InputError(f"{key}: {unknown('region', name, mesh.regions)}")


def check_boundary(key: str, mesh: Mesh, name: str, exterior: bool = True) -> None:
    if name == "all":
        return
    if name not in mesh.boundaries:
        raise InputError(f"{key}: {unknown('boundary', name, [*mesh.boundaries, 'all'])}")
    if exterior and not np.isin(mesh.boundaries[name], mesh.exterior).all():
        raise InputError(f"{key}: the group {name!r} lies inside the domain, wholly or in part.")


def build_output(key: str, table: OutputTable, scope: Scope, mesh: Mesh) -> Output:
    kinds = [kind for kind, where in table if where is not None]
    if len(kinds) != 1:
        raise InputError(f"{key}: give exactly one of {', '.join(OutputTable.model_fields)}.")
    kind, where = kinds[0], getattr(table, kinds[0])
    key = f"{key}.{kind}"
    if isinstance(where, PlaceTable):
        place, on_facets = _place(key, where, mesh, flow=kind == "heat_flow")
        return Output(kind, place=place, on_facets=on_facets)  # type: ignore[arg-type]
    return Output(kind, point=_point(key, where, scope, mesh))  # type: ignore[arg-type]


def _point(key: str, texts: Sequence[float | str], scope: Scope, mesh: Mesh) -> tuple[float, ...]:
    check_length(key, texts, mesh.dimension)
    point = tuple(scope.constant(key, text) for text in texts)
    if key.endswith(".material_point") and containing_cell(mesh.axes, mesh.cells, np.array(point))[0] < 0:
        raise InputError(f"{key}: {list(point)} lies outside the reference mesh.")
    return point


def _place(key: str, table: PlaceTable, mesh: Mesh, flow: bool) -> tuple[str | None, bool]:
    given = {kind: name for kind, name in table if name is not None}
    if len(given) != 1:
        raise InputError(f"{key}: give a name, {{ region = NAME }} or {{ boundary = NAME }}.")
    ((kind, name),) = given.items()
    if kind == "name" and name == "domain" and not flow:
        if len(mesh.regions.get(name, mesh.cells)) < len(mesh.cells):
            raise InputError(f'{key}: "domain" is also the name of a smaller region. Rename that group.')
        return None, False
    if kind == "name":
        kind = "boundary" if name == "all" or name in mesh.boundaries else "region"
        if name != "all" and name in mesh.boundaries and name in mesh.regions:
            shown = name if name.isdigit() else f'"{name}"'
            raise InputError(
                f"{key}: {name!r} is both a region and a boundary. "
                f"Write {{ region = {shown} }} or {{ boundary = {shown} }}."
            )
        if kind == "region" and name not in mesh.regions and name != "domain":
            places = [*mesh.boundaries, "all", *(() if flow else ("domain", *mesh.regions))]
            raise InputError(f"{key}: {unknown('boundary' if flow else 'place', name, places)}")
    if kind == "boundary":
        check_boundary(key, mesh, name, exterior=flow)
        return None if name == "all" else name, True
    if flow:
        raise InputError(f"{key}: heat flows through a boundary, and {name!r} is a region.")
    check_region(key, mesh, name)
    return name, False
