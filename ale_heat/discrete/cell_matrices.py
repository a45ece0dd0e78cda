"""Sparse matrices that NumPy assembles on the reference mesh, and the mesh's connected pieces."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.patch import Patch, chunks
from ale_heat.discrete.space import Space
from ale_heat.discrete.subdomain import Subdomain

_CELLS_AT_ONCE = 2**16


def summed_over_cells(subdomain: Subdomain, local: Callable[[Ints], Floats]) -> Any:
    """Over this rank's cells, in the numbering of its `nodes`.

    `local` gives the matrices [cell, node, node] of some of those cells, by their positions among them.
    """
    shape, parts = (len(subdomain.nodes),) * 2, [(np.zeros(0), *np.zeros((2, 0), dtype=np.int32))]
    for places in chunks(np.arange(len(subdomain.cells)), _CELLS_AT_ONCE):
        nodes = subdomain.cell_nodes[places]
        pairs = [each.ravel() for each in np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])]
        part = coo_array((local(places).ravel(), pairs), shape).tocsr().tocoo()
        parts.append((part.data, *part.coords))
    values, *pairs = map(np.concatenate, zip(*parts, strict=True))
    del parts
    return coo_array((values, pairs), shape).tocsr()


def laplacian(subdomain: Subdomain) -> Any:
    space = subdomain.space
    slopes = space.slopes(space.cell_rule.points)
    weights = space.cell_rule.weights if len(slopes) > 1 else np.ones(1)
    table = np.einsum("q,qia,qjb->abij", weights, slopes, slopes)

    def local(places: Ints) -> Floats:
        geometry = Patch(space, subdomain.cells[places], False).reference
        metric = np.einsum("dac,dbc,c->cab", geometry.slopes[..., 0], geometry.slopes[..., 0], geometry.size[:, 0])
        return np.tensordot(metric, table)

    return summed_over_cells(subdomain, local)


def components(space: Space, links: Any = None) -> Ints:
    """For each node, the number of the connected piece of the mesh that it is in. A matrix of `links` joins pieces."""
    graph = coo_array((space.size,) * 2, dtype=bool).tocsr() if links is None else links != 0
    for others in space.cell_nodes.T[1:]:
        graph += coo_array((np.ones(len(others), dtype=bool), (space.cell_nodes[:, 0], others)), graph.shape)
    return connected_components(graph, directed=False)[1]
