"""Choosing the nodes from which a reduced `max` or `min` starts its hill climb."""

from collections.abc import Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.parts import Output
from ale_heat.discrete.patch import chunks
from ale_heat.modelfile.reduction import Extreme, Reduction, leading_extremes
from ale_heat.online.heights import heights
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import solve
from ale_heat.parallel.sharing import on_first_rank, share
from ale_heat.sampling.scenarios import Scenario
from ale_heat.timeline.rows import row_width
from ale_heat.timeline.timeline import Timeline

# About _FIELDS fields are looked at in all, and at least _STEPS_OF_EACH of each scenario.
_FIELDS, _STEPS_OF_EACH = 4000, 24
# An extreme may be missed by this share of the tolerance, times the field's range.
_MISSED = 0.05
# Up to _NEAR_ENOUGH start nodes are added so that the best of them is near the extreme; more only where the climb
# fails.
_NEAR_ENOUGH, _MOST, _AT_ONCE = 48, 1024, 8
_BLOCK_NUMBERS = 2**22


def find_extremes(
    system: ReducedSystem, scenarios: Sequence[Scenario], tol: float, comm: MPI.Intracomm
) -> dict[str, Extreme]:
    """The start nodes of each `max` and `min`, fitted to the fields that a system gives in these scenarios."""
    case = system.case
    if not (wanted := {name: each for name, each in case.outputs.items() if each.kind in ("max", "min")}):
        return {}

    def some_states(index: int) -> tuple[Floats, Floats]:
        """The rows of some steps, and their states."""
        with suppress(InputError, SolveError):
            trajectory = solve(system, scenarios[index].timeline(case))
            states, timeline = trajectory.records[:, system.state], trajectory.timeline
            # The first steps are always among them: their fields are unlike the later ones.
            stride = 1 + len(states) // max(_STEPS_OF_EACH, _FIELDS // len(scenarios))
            steps = np.union1d(np.arange(len(states))[:2], np.arange(len(states))[index % stride :: stride])
            return timeline.rows[steps], states[steps]
        return np.zeros((0, row_width(case))), np.zeros((0, system.width))

    def choose() -> dict[str, Extreme]:
        visited = [
            (Timeline(case, each.values, rows), states) for each, (rows, states) in zip(scenarios, found, strict=True)
        ]
        return {
            name: _extreme(system.reduction, each, *heights(system, each, visited), tol)
            for name, each in wanted.items()
        }

    found = share(comm, some_states, list(range(len(scenarios))))
    return on_first_rank(comm, choose)


def _extreme(reduction: Reduction, output: Output, basis: Floats, states: Floats, tol: float) -> Extreme:
    space, entities = reduction.space, reduction.case.place(output)
    groups = space.nodes_of(entities, output.on_facets)
    nodes, (starts, neighbours) = np.unique(groups), _links(groups, space.size)
    summits, tops, allowed = np.zeros(len(states), dtype=int), np.zeros(len(states)), np.zeros(len(states))
    rows = basis[nodes]
    for part in chunks(np.arange(len(states)), 1 + _BLOCK_NUMBERS // len(nodes)):
        fields = states[part] @ rows.T
        summits[part], tops[part] = nodes[fields.argmax(axis=1)], fields.max(axis=1)
        allowed[part] = _MISSED * tol * np.ptp(fields, axis=1) + 1e-12 * np.abs(tops[part]) + 1e-300
    start_nodes = nodes[leading_extremes(rows)]
    while len(states) and len(start_nodes) < _MOST:
        values = states @ basis[start_nodes].T
        reached = values.max(axis=1)
        if len(start_nodes) >= _NEAR_ENOUGH:
            best = start_nodes[values.argmax(axis=1)]
            reached, _ = Extreme(start_nodes, starts, neighbours).climb(basis, states, best, reached)
        gaps = (tops - reached) / allowed
        failed = np.argsort(-gaps, kind="stable")[: (gaps > 1).sum()]
        # Take the worst miss, and others from all through the list, which probably lie elsewhere in the mesh.
        more = np.setdiff1d(summits[failed[:: 1 + len(failed) // _AT_ONCE]], start_nodes)
        start_nodes = np.union1d(start_nodes, more)
        if not len(more):
            break
    return Extreme(start_nodes, starts, neighbours)


def _links(groups: Ints, size: int) -> tuple[Ints, Ints]:
    """For each node, the others that share a cell or a facet of the place with it."""
    from scipy.sparse import csr_array

    owners = np.repeat(np.arange(len(groups)), groups.shape[1])
    incidence = csr_array((np.ones(groups.size, dtype=np.float32), (groups.ravel(), owners)), (size, len(groups)))
    links = (incidence @ incidence.T).tocoo()
    others = links.row != links.col
    links = csr_array((links.data[others], (links.row[others], links.col[others])), (size, size))
    links.sort_indices()
    return links.indptr.astype(np.int32), links.indices.astype(np.int32)
