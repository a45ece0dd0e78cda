"""A mesh from cells and from groups that list their elements by vertices."""

from collections.abc import Mapping

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.mesh import Mesh, all_facets, label_rows


def match_facets(cells: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The facet with each row's vertices, or -1; and for every facet, how many cells share it."""
    facets = all_facets(cells)
    labels = label_rows(np.concatenate([facets, rows]))
    own = labels[: len(facets)]
    facet_with = np.full(labels.max() + 1, -1)
    facet_with[own] = np.arange(len(facets))
    return facet_with[labels[len(facets) :]], np.bincount(own)[own]


def mesh_from_groups(
    points: Floats, cells: Ints, facet_groups: Mapping[str, Ints], regions: Mapping[str, Ints]
) -> Mesh:
    """Every row of a facet group is a side of some cell."""
    rows = list(facet_groups.values())
    found, sharing = match_facets(cells, np.concatenate([cells[:0, 1:], *rows]))
    parts = np.split(found, np.cumsum([len(each) for each in rows], dtype=int))
    boundaries = {name: np.unique(part) for name, part in zip(facet_groups, parts, strict=False)}
    return Mesh(np.ascontiguousarray(points), cells.astype(np.int32), np.flatnonzero(sharing == 1), boundaries, regions)
