"""Choosing the nodes from which a reduced `max` or `min` starts its hill climb."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, SolveError
from ale_heat.modelfile.extreme import Extreme
from ale_heat.modelfile.reduction import Reduction, leading_extremes
from ale_heat.online.heights import heights
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import solve
from ale_heat.parallel.groups import Groups
from ale_heat.parallel.sharing import share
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


def find_extremes(
    system: ReducedSystem, scenarios: Sequence[Scenario], tol: float, groups: Groups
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
            name: _extreme(system.reduction, name, *heights(system, each, visited), tol)
            for name, each in wanted.items()
        }

    found = share(groups.world, some_states, list(range(len(scenarios))))
    return groups.on_first(choose)


def _extreme(reduction: Reduction, name: str, basis: Floats, states: Floats, tol: float) -> Extreme:
    subdomain, space, output = reduction.subdomain, reduction.space, reduction.case.outputs[name]
    nodes = space.distinct_nodes(entities := reduction.case.place(output), output.on_facets)
    first, lows = leading_extremes(subdomain, basis, nodes), np.full(len(states), np.inf)
    if known := reduction.extremes.get(name):
        extreme = replace(known, start_nodes=first)
    else:
        extreme = Extreme(first, *_links(space.nodes_of(entities, output.on_facets), space.size))

    def fields(rows: Ints) -> Floats:
        np.minimum(lows, (own := states @ basis[rows].T).min(axis=1, initial=np.inf), out=lows)
        return own

    tops, summits = subdomain.peaks_in_blocks(fields, subdomain.rows_of(nodes))
    allowed = _MISSED * tol * (tops + subdomain.largest(-lows)) + 1e-12 * np.abs(tops) + 1e-300
    while len(states) and len(start_nodes := extreme.start_nodes) < _MOST:
        if len(start_nodes) < _NEAR_ENOUGH:
            reached = (states @ subdomain.at(basis, start_nodes).T).max(axis=1)
        else:
            reached = extreme.climb(subdomain, basis, states)[0]
        gaps = (tops - reached) / allowed
        failed = np.argsort(-gaps, kind="stable")[: (gaps > 1).sum()]
        # Take the worst miss, and others from all through the list, which probably lie elsewhere in the mesh.
        if not len(more := np.setdiff1d(summits[failed[:: 1 + len(failed) // _AT_ONCE]], start_nodes)):
            break
        extreme = replace(extreme, start_nodes=np.union1d(start_nodes, more))
    return replace(extreme, climbed=extreme.near(extreme.climb(subdomain, basis, states)[1]))


def _links(groups: Ints, size: int) -> tuple[Ints, Ints]:
    """For each node, the others that share a cell or a facet of the place with it."""
    links = coo_array((size, size), dtype=bool).tocsr()
    for pair in itertools.combinations(groups.T, 2):
        links += coo_array((np.ones(len(groups), dtype=bool), pair), links.shape)
    (links := links + links.T).sort_indices()
    return links.indptr.astype(np.int32), links.indices.astype(np.int32)
