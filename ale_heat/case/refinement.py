"""A case on a mesh with half the width."""

from dataclasses import replace

from ale_heat.case.case import Case
from ale_heat.case.field_mapping import refined_fields
from ale_heat.case.parts import Grid
from ale_heat.mesh.box import box_mesh
from ale_heat.mesh.refine import refine


def refined(case: Case) -> Case:
    # Groups that a condition made are refined with their cells, so that every level has the same body.
    if case.grid is None or case.mesh.regions or case.fields or len(case.mesh.boundaries) > 2 * case.mesh.dimension:
        return replace(case, mesh=(mesh := refine(case.mesh)), fields=refined_fields(case, mesh))
    grid = Grid(case.grid.bounds, tuple(2 * count for count in case.grid.counts))
    return replace(case, mesh=box_mesh(grid.bounds, grid.counts), grid=grid)
