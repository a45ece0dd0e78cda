"""Regions that are `void`: their cells are taken out of the mesh, so that radiation can cross the space."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.base.errors import InputError
from ale_heat.case.entities import materials_of_cells, region_mask
from ale_heat.case.places import check_region, two_regions
from ale_heat.case.schema import CaseFile
from ale_heat.mesh.mesh import Mesh, all_facets, label_rows, unshared


def void_cells(file: CaseFile, mesh: Mesh) -> Ints:
    """A mask. As with any key, a later region takes cells from an earlier one."""
    for name, table in file.region.items():
        check_region(f"region.{name}", mesh, name)
        for word in sorted(table.model_fields_set - {"void", "where"}) if table.void else ():
            raise InputError(f"region.{name}.{word}: the region is void, so it has no material and no motion.")
    is_void = np.array([False, *(each.void for each in file.region.values())])
    if (void := is_void[materials_of_cells(mesh, (None, *file.region))]).all():
        raise InputError("region: the void regions take all cells. Put the smaller regions last.")
    return void


def faces_to_voids(file: CaseFile, mesh: Mesh, void: Ints) -> dict[str, Ints]:
    """The facets of each boundary that is `between` a region and a void one."""
    found = {}
    for name, table in file.boundary.items():
        voids = [each for each in table.between or () if each in file.region and file.region[each].void]
        if voids and table.where is None:
            first, second = two_regions(key := f"boundary.{name}.between", mesh, table.between or ())
            across, solid = mesh.neighbours, region_mask(mesh, second if first == voids[0] else first) & ~void
            found[name] = np.flatnonzero(solid[:, None] & (across >= 0) & (region_mask(mesh, voids[0]) & void)[across])
            if not len(found[name]):
                raise InputError(f"{key}: no solid cell of the one region borders on the other.")
    return found


def without_cells(mesh: Mesh, void: Ints) -> Mesh:
    """A group that has nothing left is dropped. A facet between a void cell and another stays, as that other's."""
    sides, labels = mesh.dimension + 1, label_rows(all_facets(mesh.cells))
    kept = ~np.repeat(void, sides)
    by_label = np.full(labels.max() + 1, -1)
    by_label[labels[kept]] = np.arange(kept.sum())
    facets = np.where(kept, np.cumsum(kept) - 1, by_label[labels])
    vertices, cells = np.unique(mesh.cells[~void], return_inverse=True)
    cells = cells.reshape(-1, sides).astype(mesh.cells.dtype)
    return replace(
        mesh,
        points=mesh.points[vertices],
        cells=cells,
        exterior=unshared(label_rows(all_facets(cells))),
        boundaries=_renumbered(mesh.boundaries, facets),
        regions=_renumbered(mesh.regions, np.where(void, -1, np.cumsum(~void) - 1)),
    )


def _renumbered(groups: Mapping[str, Ints], numbers: Ints) -> dict[str, Ints]:
    found = {name: np.setdiff1d(numbers[members], -1) for name, members in groups.items()}
    return {name: members for name, members in found.items() if len(members)}


def without_voids(file: CaseFile, made: Mapping[str, Ints]) -> CaseFile:
    """Without the tables of void regions. The boundaries that are `made` towards them are groups of the mesh now."""
    regions = {name: table for name, table in file.region.items() if not table.void}
    boundaries = {name: file.boundary[name].model_copy(update={"between": None}) for name in made}
    return file.model_copy(update={"region": regions, "boundary": file.boundary | boundaries})
