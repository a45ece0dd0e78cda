"""The table [mesh]."""

import unicodedata
from pathlib import Path

import numpy as np

from ale_heat.base import limits
from ale_heat.base.errors import InputError
from ale_heat.case.layers import Stack
from ale_heat.case.parts import Grid
from ale_heat.case.schema import MeshTable
from ale_heat.case.terms import check_length
from ale_heat.expressions.scope import Scope
from ale_heat.mesh.box import box_mesh, count_cells
from ale_heat.mesh.mesh import Mesh


def build_mesh(
    table: MeshTable, scope: Scope, folder: Path, stack: Stack | None, has_contacts: bool
) -> tuple[Mesh, Grid | None]:
    if "start" in table.model_fields_set and stack is None:
        raise InputError("mesh.start: it applies only to `layers`.")
    if table.file is not None:
        if table.bounds is not None or table.cells is not None or stack:
            raise InputError("mesh: `cells`, `bounds` and `layers` do not apply to a mesh file.")
        from ale_heat.mesh.read import read_mesh  # SciPy's trees are slow to import

        if not (scale := scope.constant("mesh.scale", table.scale)) > 0:
            raise InputError(f"mesh.scale: it must be positive, such as 0.001 for millimetres, not {scale:g}.")
        path = existing_path("mesh.file", folder, table.file)
        facets = None if table.facets is None else existing_path("mesh.facets", folder, table.facets)
        return read_mesh(path, scale, table.merge, facets, table.symmetry is not None, has_contacts), None
    for key in sorted(table.model_fields_set & {"facets", "scale", "merge"}):
        raise InputError(f"mesh.{key}: it applies only to a mesh `file`.")
    if stack:
        return _layered(table, scope, stack), None
    if table.bounds is None or table.cells is None:
        raise InputError("mesh: give `bounds` with `cells`, or `layers`, or a `file`.")
    if not 1 <= len(table.bounds) <= 3:
        raise InputError("mesh.bounds: give one [low, high] per axis, for one to three axes.")
    grid = _grid(table, scope)
    check_cell_count(count_cells(grid.counts))
    return box_mesh(grid.bounds, grid.counts), grid


def _layered(table: MeshTable, scope: Scope, stack: Stack) -> Mesh:
    if not table.bounds and table.cells is not None:
        raise InputError("mesh.cells: each layer has its own `cells`, and this mesh has no other axis.")
    if table.bounds and (len(table.bounds) > 2 or table.cells is None):
        raise InputError(
            "mesh: beside `layers`, `bounds` and `cells` give the other axes, of which there are at most two."
        )
    grid = _grid(table, scope)
    if len(grid.counts) != len(grid.bounds):
        raise InputError("mesh.cells: beside `layers`, give one count for each of the `bounds`.")
    check_cell_count(count_cells([*grid.counts, stack.cells]))
    return stack.mesh([np.linspace(*ends, count + 1) for ends, count in zip(grid.bounds, grid.counts, strict=True)])


def _grid(table: MeshTable, scope: Scope) -> Grid:
    bounds = []
    for axis, ends in enumerate(table.bounds or ()):
        low, high = (scope.constant(f"mesh.bounds[{axis}]", end) for end in ends)
        if not low < high:
            raise InputError(f"mesh.bounds[{axis}]: the low end ({low:g}) must be below the high ({high:g}).")
        bounds.append((low, high))
    counts = table.cells or []
    counts = counts * len(bounds) if len(counts) == 1 else counts
    if table.layers is None:
        check_length("mesh.cells", counts, len(bounds))
    return Grid(tuple(bounds), tuple(counts))


def check_cell_count(count: int) -> None:
    if count > limits.CELLS:
        raise InputError(f"mesh.cells: that makes {count:,} cells, and the limit is {limits.CELLS:,}.")


def existing_path(key: str, folder: Path, name: str) -> Path:
    """The file, whichever way its accents and its folder separators were typed."""
    spellings = [unicodedata.normalize(form, name) for form in ("NFC", "NFD")]
    paths = [folder / each for spelling in spellings for each in (spelling, spelling.replace("\\", "/"))]
    try:
        return next(path for path in paths if path.is_file())
    except (StopIteration, OSError):
        raise InputError(f"{key}: there is no file {paths[0]}.") from None
