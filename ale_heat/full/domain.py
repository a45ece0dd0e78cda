"""The DOLFINx mesh and function space, and how their numbering maps to the one users see."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx import mesh as dolfinx_mesh

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.space import Space
from ale_heat.full.rules import CELL_NAMES


class Domain:
    """One rank's part of the mesh. `nodes` and `vertices` give users' numbers for DOLFINx's local ones."""

    def __init__(self, space: Space, comm: MPI.Intracomm, together: Ints | None = None) -> None:
        """The first rank gets all the cells that must be `together`."""
        self.space, self.comm = space, comm
        source = space.mesh
        share = slice(None if comm.rank == 0 else 0)
        element = basix.ufl.element("Lagrange", CELL_NAMES[source.dimension], 1, shape=(source.dimension,))
        partitioner = _keeping(together) if comm.size > 1 and together is not None and len(together) else None
        self.mesh = dolfinx_mesh.create_mesh(
            comm, source.cells[share], ufl.Mesh(element), source.points[share], partitioner
        )
        self.functions = fem.functionspace(self.mesh, ("Lagrange", space.degree))
        self.linear = self.functions if space.degree == 1 else fem.functionspace(self.mesh, ("Lagrange", 1))
        self.index_map = self.functions.dofmap.index_map
        self.owned: int = self.index_map.size_local

        cells = self.mesh.topology.original_cell_index
        self._local_cell = np.full(len(source.cells), -1, dtype=np.int32)
        self._local_cell[cells] = np.arange(len(cells))
        # DOLFINx reorders cells and nodes, but keeps the order within each cell.
        self.nodes = _numbering(self.functions, space.cell_nodes[cells])
        self.vertices = _numbering(self.linear, source.cells[cells])
        self._geometry_vertices = np.asarray(self.mesh.geometry.input_global_indices)
        self._coordinates = self.mesh.geometry.x
        self._exchange = la.vector(self.index_map)
        self._owned_by_rank = comm.allgather(self.nodes[: self.owned])
        self._gathered_nodes = np.concatenate(self._owned_by_rank)

    @cached_property
    def discontinuous(self) -> Any:
        return fem.functionspace(self.mesh, ("DG", 1))

    def move(self, points: Floats, axes: list[int]) -> None:
        for axis in axes:
            self._coordinates[:, axis] = points[:, axis].take(self._geometry_vertices)

    def local_entities(self, entities: Ints, on_facets: bool) -> Ints:
        """This rank's cells, or its (cell, side) pairs, as DOLFINx's assembler takes them."""
        cells, sides = self.space.mesh.split(entities) if on_facets else (entities, entities)
        if self.space.mesh.dimension == 1:  # Basix numbers an interval's ends by the vertex, not its opposite
            sides = 1 - sides
        local = self._local_cell[cells]
        order = np.argsort(local, kind="stable")[np.count_nonzero(local < 0) :]
        chosen = np.column_stack([local[order], sides[order]]).ravel() if on_facets else local[order]
        return chosen.astype(np.int32)

    def owns_cells(self) -> Floats:
        """For each cell in users' order, whether it is this rank's."""
        return self._local_cell >= 0

    def local_nodes(self) -> Ints:
        """The inverse of `nodes`, for this rank's."""
        places = np.zeros(self.space.size, dtype=np.int32)
        places[self.nodes] = np.arange(len(self.nodes))
        return places

    def sum_shared(self, local: Floats) -> Floats:
        """A vector with the contributions of all ranks in its owned entries."""
        if self.comm.size > 1:
            self._exchange.array[:] = local
            self._exchange.scatter_reverse(la.InsertMode.add)
            return self._exchange.array[: self.owned].copy()
        return local

    def with_ghosts(self, owned: Floats) -> Floats:
        if self.comm.size > 1:
            self._exchange.array[: self.owned] = owned
            self._exchange.scatter_forward()
            return self._exchange.array.copy()
        return owned

    def gather(self, local: Floats) -> Floats:
        """The whole field on every rank, in users' order, from each rank's owned entries."""
        whole = np.empty(self.space.size)
        if self.comm.size > 1:
            pieces = np.empty(self.space.size)
            self.comm.Allgatherv(local[: self.owned], (pieces, [len(own) for own in self._owned_by_rank]))
            local = pieces
        whole[self._gathered_nodes] = local
        return whole

    def dot(self, a: Floats, b: Floats) -> float:
        return float(self.total(a[: self.owned] @ b[: self.owned]))

    def total(self, value: Any) -> Any:
        return value if self.comm.size == 1 else self.comm.allreduce(value)


def _keeping(together: Ints) -> Callable[..., Any]:
    usual = dolfinx_mesh.create_cell_partitioner(dolfinx_mesh.GhostMode.none, 2)

    def partition(comm: MPI.Intracomm, *arguments: Any) -> Any:
        ranks = np.array(usual(comm, *arguments).array, dtype=np.int32)
        if comm.rank == 0:  # it has been given all cells, in their order
            ranks[together] = 0
        return cpp.graph.AdjacencyList_int32(ranks)

    return partition


def _numbering(functions: Any, cell_nodes: Ints) -> Ints:
    index_map = functions.dofmap.index_map
    numbers = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.intp)
    numbers[functions.dofmap.list] = cell_nodes
    return numbers
