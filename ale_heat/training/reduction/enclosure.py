"""Reducing an enclosure: DEIM of its radiosity, and a table over its shapes of what each mode does."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.enclosure.lattice import Position
from ale_heat.enclosure.points import counted_in_flows, facet_shapes, point_weights
from ale_heat.enclosure.surfaces import Traced
from ale_heat.full.problem import Problem
from ale_heat.full.view_factors import Shapes, shapes_of
from ale_heat.modelfile.enclosure import readings_of
from ale_heat.modelfile.reduction import Expansion, Reduction, flow_outputs
from ale_heat.parallel.sharing import Comm, share
from ale_heat.timeline.timeline import Timeline
from ale_heat.training.reduction.projector import Projector
from ale_heat.training.reduction.sliding_grid import reached

# A table reaches this share of its span beyond what training has seen.
_MARGIN = 0.05
_MOST_MODES, _MOST_BYTES = 200, 2**29


def with_uniform_mode(modes: Floats, values: Floats) -> tuple[Floats, Floats]:
    """From the modes and singular values of snapshots without their means."""
    modes = np.linalg.qr(np.column_stack([np.ones(len(modes)), modes[:, : min(_MOST_MODES, len(modes)) - 1]]))[0]
    return modes, np.r_[values[:1].sum() or 1.0, values]


def shape_knots(case: Case, timelines: Iterable[Timeline], comm: Comm) -> tuple[tuple[Floats, ...], ...]:
    """For each enclosure, the knots that cover the timelines. All ranks then have their exchange areas."""
    found = []
    for shapes, spans in zip(shapes_of(case), reached(case.enclosures, timelines), strict=True):
        margins = _MARGIN * np.diff(spans, axis=1)
        found.append(_valid_part(shapes, shapes.lattice(comm).knots(spans + margins * [-1, 1])))
    return tuple(found)


def _valid_part(shapes: Shapes, knots: list[Floats]) -> tuple[Floats, ...]:
    """Without the positions at which the enclosure is invalid, as where it leaks. The model has no answer there."""
    enclosure = shapes.surfaces.enclosure
    while faults := [each for each in _positions(knots) if isinstance(shapes.nodes[each], str)]:
        ends = [
            (sum(each[axis] == own[end] for each in faults) * len(own), way * (own[end] - span[1]), axis, end)
            for axis, (own, span) in enumerate(zip(knots, enclosure.spans, strict=True))
            for end, way in ((0, -1), (-1, 1))
            if len(own) > 2 and any(way * (each[axis] - span[1]) > 0 for each in faults)
        ]
        if not ends:
            raise InputError(str(shapes.nodes[faults[0]]))
        *_, axis, end = max(ends)
        knots[axis] = np.delete(knots[axis], end)
    return tuple(knots)


def _positions(knots: Sequence[Floats]) -> list[Position]:
    return list(itertools.product(*(each.tolist() for each in knots)))


class EnclosureProjector:
    """`modes` [point, mode] are the radiosity's, and `pool` has the points that may be sampled."""

    def __init__(self, problem: Problem, projector: Projector, index: int, modes: Floats, pool: Ints) -> None:
        self._case, self._space, self._shapes = problem.case, problem.space, shapes_of(problem.case)[index]
        surfaces, count = self._shapes.surfaces, len(self._space.facet_rule.weights)
        self._modes, self._pool, self._patches = modes, pool, np.repeat(surfaces.patches, count)
        self._tests = self._tests_at_points(problem, projector, index)

    def _tests_at_points(self, problem: Problem, projector: Projector, index: int) -> Floats:
        """[point, column]: what the net flux is multiplied by, for each test function and each reading."""
        case, facets = self._case, self._shapes.surfaces.facets
        shapes, nodes = facet_shapes(self._space), self._space.facet_nodes(facets)
        tests = shapes @ problem.subdomain.at(projector.tests_of(case.radiation(index)), nodes)
        # The kernel takes a heat flow from the residual, which is minus the load. So this adds the radiation to it.
        for at, (_, counted) in enumerate(counted_in_flows(case, index, facets), start=-len(flow_outputs(case))):
            tests[counted, :, at] -= 1
        readings = np.zeros((*tests.shape[:2], len(readings_of(case))))
        for at, which in enumerate(readings_of(case)):
            if isinstance(which, int):
                readings[np.isin(facets, case.facets[which]), :, at] = 1.0
                continue
            for own, cells in zip(
                projector.interface_tests[which], problem.outputs.interfaces[which][1].cells, strict=True
            ):
                readings[..., at] -= (
                    problem.subdomain.at(own, nodes) @ shapes.T * cells[case.mesh.split(facets)[0], None]
                )
        return np.concatenate([tests, readings], axis=2).reshape(len(self._modes), -1)

    def table(self, knots: Sequence[Floats], comm: Comm) -> Floats:
        """The projected modes."""
        positions = _positions(knots)
        size = 8 * len(positions) * (self._tests.shape[1] + len(self._pool))
        self._modes = self._modes[:, : max(_MOST_BYTES // size, 1)]
        with track("Projecting an enclosure", len(positions)) as advance:
            return np.stack(share(comm, self._projected, positions, advance), axis=1)

    def _projected(self, position: Position) -> Floats:
        """[mode, column]"""
        node = self._shapes.nodes[position]
        assert isinstance(node, Traced)
        facets, patches, exchange = self._shapes.surfaces.facets, self._patches, node.exchange
        weights = point_weights(self._case, self._space, facets, self._shapes.placed(position)).ravel()
        areas = np.bincount(patches, weights)
        averaging = csr_array(
            (weights / np.where(areas > 0, areas, np.inf)[patches], (patches, np.arange(len(patches))))
        )
        irradiation = (exchange.view_factors(areas) @ (averaging @ self._modes))[patches]
        heats = (irradiation - self._modes) * (weights * exchange.exposed[patches])[:, None]
        return np.hstack([heats.T @ self._tests, irradiation[self._pool].T])


def with_used_points(reduction: Reduction, name: str, *used: Ints) -> tuple[Expansion, list[Ints]]:
    """The expansion with these of its entries alone, and their new positions in it."""
    expansion, kept = reduction.expansions[name], np.unique(np.concatenate(used))
    first = expansion.projected_modes.shape[2] - len(expansion.entries)
    modes = expansion.projected_modes[..., np.r_[:first, first + kept]]
    return Expansion(expansion.entries[kept], expansion.samples[kept], modes, expansion.singular_values), [
        np.searchsorted(kept, each) for each in used
    ]
