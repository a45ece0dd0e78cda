"""The DOLFINx mesh and function space, and how their numbering maps to the one users see."""

import zlib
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
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full.rules import CELL_NAMES


class Domain:
    """One rank's part of the mesh. `nodes` and `vertices` give users' numbers for DOLFINx's local ones."""

    def __init__(
        self, space: Space, comm: MPI.Intracomm, together: Ints, across: MPI.Intracomm = MPI.COMM_SELF
    ) -> None:
        """The first rank gets all the cells that must be `together`. The ranks `across` groups get the same part."""
        self.space, self.comm = space, comm
        source = space.mesh
        given, points = (_own_share(comm, len(each)) for each in (source.cells, source.points))
        element = basix.ufl.element("Lagrange", CELL_NAMES[source.dimension], 1, shape=(source.dimension,))
        partitioner = _partitioner(together[(together >= given.start) & (together < given.stop)] - given.start, across)
        self.mesh = dolfinx_mesh.create_mesh(
            comm, source.cells[given], ufl.Mesh(element), source.points[points], partitioner if comm.size > 1 else None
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
        self.vertices = self.nodes if space.degree == 1 else _numbering(self.linear, source.cells[cells])
        self._geometry_vertices = np.asarray(self.mesh.geometry.input_global_indices)
        self._coordinates = self.mesh.geometry.x
        self._exchange = la.vector(self.index_map)
        self.subdomain = Subdomain(space, comm, self.nodes[: self.owned], cells.astype(np.int32))
        self._rows = self.subdomain.rows_of(self.nodes[: self.owned])
        if comm.size > 1 and len(set(across.allgather(zlib.crc32(self.subdomain.owned)))) > 1:
            raise RuntimeError("DOLFINx gave two groups different owners for the nodes of the same cells")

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

    def rows(self, local: Floats) -> Floats:
        """The subdomain's rows, from a vector that starts with the owned entries."""
        rows = np.empty(self.owned)
        rows[self._rows] = local[: self.owned]
        return rows

    def state(self, rows: Floats) -> Floats:
        """The inverse of `rows`, with the ghosts."""
        return self.with_ghosts(rows[self._rows])

    def field(self, state: Floats) -> Floats:
        """In users' order, with NaN at the nodes that this rank does not have."""
        field = np.full(self.space.size, np.nan) if self.subdomain.is_split else np.empty(self.space.size)
        field[self.nodes] = state
        return field

    def gather(self, local: Floats) -> Floats:
        """The whole field on every rank, from each rank's owned entries. It is not for every step."""
        return self.subdomain.whole(self.rows(local))

    def dot(self, a: Floats, b: Floats) -> float:
        return float(self.total(a[: self.owned] @ b[: self.owned]))

    def total(self, value: Any) -> Any:
        return value if self.comm.size == 1 else self.comm.allreduce(value)


def _own_share(comm: MPI.Intracomm, count: int) -> slice:
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _partitioner(for_first: Ints, across: MPI.Intracomm) -> Callable[..., Any]:
    """`for_first` are positions among the cells that this rank gives."""
    usual = dolfinx_mesh.create_cell_partitioner(dolfinx_mesh.GhostMode.none, 2)

    def partition(*arguments: Any) -> Any:
        ranks = across.bcast(None if across.rank else np.array(usual(*arguments).array, dtype=np.int32))
        ranks[for_first] = 0
        return cpp.graph.AdjacencyList_int32(ranks)

    return partition


def _numbering(functions: Any, cell_nodes: Ints) -> Ints:
    index_map = functions.dofmap.index_map
    numbers = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.intp)
    numbers[functions.dofmap.list] = cell_nodes
    return numbers
