"""A mesh from cells and from groups that list their elements by vertices."""

from collections.abc import Mapping

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.mesh.mesh import Mesh, all_facets, label_rows, unshared


def mesh_from_groups(
    points: Floats, cells: Ints, facet_groups: Mapping[str, Ints], regions: Mapping[str, Ints]
) -> Mesh:
    """Elements of a facet group that are no side of any cell are left out."""
    facets = all_facets(cells)
    labels = label_rows(np.concatenate([facets, *facet_groups.values()]))
    own, start = labels[: len(facets)], len(facets)
    facet_with = np.full(labels.max() + 1, -1)
    facet_with[own] = np.arange(len(facets))
    boundaries = {}
    for name, members in facet_groups.items():
        found = facet_with[labels[start : start + len(members)]]
        start += len(members)
        if (found >= 0).any():
            boundaries[name] = np.unique(found[found >= 0])
    return Mesh(np.ascontiguousarray(points), cells.astype(np.int32), unshared(own), boundaries, regions)
