"""Reducing a `size` with `where`. Its place is divided into clusters of cells, and one cell stands for each.

Clusters are bisected where the samples' fronts pass. That gives rules of rising size, which end with single cells
wherever a front has been, unless that takes more than `_MOST_CLUSTERS`.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints, golden_sequence
from ale_heat.case.entities import vertices_of
from ale_heat.discrete.cut_cells import CutCells, cut_outputs
from ale_heat.full.problem import Problem
from ale_heat.modelfile.cubature import Cubature
from ale_heat.training.snapshots.samples import Solved
from ale_heat.training.snapshots.store import Store

_FEWEST_CLUSTERS, _MOST_CLUSTERS, _GROWTH = 8, 4096, 1.25
# The samples are looked at in about _STATES states, or in as many as fit in _NUMBERS values.
_STATES, _NUMBERS = 400, 2**23
# A cluster that no sample cuts counts as if this share of them did, since another answer may.
_UNSEEN = 2e-3


def cut_cell_rules(problem: Problem, store: Store, samples: Sequence[Solved]) -> dict[str, Cubature]:
    rules = {}
    for quantity, name in cut_outputs(problem.case).items():
        output, mesh = problem.case.outputs[name], problem.case.mesh
        entities = problem.case.place(output)
        sizes, shares = _snapshots(problem, store, samples, name, entities)
        centres = mesh.points[vertices_of(mesh, entities, output.on_facets)].mean(axis=1)
        weights = np.array(list(_rules(centres, sizes, shares)))
        used = weights.any(axis=0)
        rules[quantity] = Cubature(entities[used], weights[:, used], np.zeros((used.sum(), 0, 0)))
    return rules


def _snapshots(
    problem: Problem, store: Store, samples: Sequence[Solved], name: str, entities: Ints
) -> tuple[Floats, Floats]:
    """Each cell's mean size, and the shares [cell, state] in which the condition holds."""
    subdomain, found = problem.subdomain, []
    cut, is_own = CutCells(problem.case, subdomain, name), subdomain.has(entities, problem.case.outputs[name].on_facets)
    of_each = math.ceil(min(_STATES, _NUMBERS / len(entities)) / len(samples))
    offsets = golden_sequence(len(samples))
    for solved, offset in zip(samples, offsets.tolist(), strict=True):
        (fields, history), timeline = (
            store.read(solved.sample, "fields", "history"),
            solved.timeline(problem.case),
        )
        # More of them early, when a front moves fastest.
        for step in np.unique((((np.arange(of_each) + offset) / of_each) ** 1.5 * history.shape[1]).astype(int)):
            found.append(cut(problem.movement(timeline.during([step])), subdomain.field(history[:, step] @ fields)))
    sizes, shares = np.nan_to_num(np.transpose(found, (1, 2, 0)))
    return np.maximum(subdomain.joined(sizes.mean(axis=1), is_own), 1e-300), subdomain.joined(shares, is_own)


def _rules(centres: Floats, sizes: Floats, shares: Floats) -> Iterator[Floats]:
    """Each has a weight for every cell: its cluster's size over its own if it stands for the cluster, and else zero."""
    owners, count = np.zeros(len(sizes), dtype=int), 1
    while True:
        members = csr_array((sizes, (owners, np.arange(len(sizes)))), (count, len(sizes)))
        totals = members.sum(axis=1)
        offsets = centres - ((members @ centres) / totals[:, None])[owners]
        divisible = np.bincount(owners) > 1
        is_last = count >= _MOST_CLUSTERS or not divisible.any()
        if is_last or count >= _FEWEST_CLUSTERS:
            yield _weights(owners, offsets, sizes, totals)
        if is_last:
            return
        filled = (members @ shares) / totals[:, None]
        cut = ((filled > 1e-9) & (filled < 1 - 1e-9)).mean(axis=1)
        priorities = np.where(divisible, (totals / totals.sum()) ** 2 * (cut + _UNSEEN), -1.0)
        more = min(math.ceil((_GROWTH - 1) * count), int(divisible.sum()), _MOST_CLUSTERS - count)
        owners = _bisected(owners, np.argsort(-priorities, kind="stable")[:more], offsets, members)
        count += more


def _weights(owners: Ints, offsets: Floats, sizes: Floats, totals: Floats) -> Floats:
    """The cell that is nearest to its cluster's centre stands for it."""
    order = np.lexsort((np.linalg.norm(offsets, axis=1), owners))
    chosen, weights = order[np.searchsorted(owners[order], np.arange(len(totals)))], np.zeros(len(sizes))
    weights[chosen] = totals / sizes[chosen]
    return weights


def _bisected(owners: Ints, chosen: Ints, offsets: Floats, members: csr_array) -> Ints:
    """The owners, with the far half of each chosen cluster along its longest axis as a new one."""
    count = members.shape[0]
    axes = (members @ np.square(offsets)).argmax(axis=1)
    order = np.lexsort((offsets[np.arange(len(owners)), axes[owners]], owners))
    ranks, new = np.empty(len(owners), dtype=int), np.full(count, -1)
    ranks[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    new[chosen] = count + np.arange(len(chosen))
    return np.where((new[owners] >= 0) & (2 * ranks >= np.bincount(owners)[owners]), new[owners], owners)
