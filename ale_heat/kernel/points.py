"""The kernel's code for outputs at points that are fixed in space while the mesh moves.

A point is followed from cell to cell. When that walk ends at a wall, the point may be outside, or behind a hole or a
bend, so other walks start from the wall's vertices nearest to it.
"""

import functools
import weakref

import numpy as np

from ale_heat.case.case import Case
from ale_heat.discrete.probes import follows_points, moved_wall_slack
from ale_heat.discrete.simplex import barycentric_slopes, determinant, inner
from ale_heat.discrete.space import Space
from ale_heat.expressions.formula import CURRENT
from ale_heat.jit.graph import Stage
from ale_heat.jit.memory import Data, persistent, working
from ale_heat.jit.schedule import Result
from ale_heat.jit.trace import (
    LANES,
    Operand,
    Value,
    Variable,
    give,
    give_if,
    greater,
    ints,
    leave_if,
    lesser,
    number,
    reals,
    routine,
    span,
    when,
    where,
)  # fmt: skip
from ale_heat.kernel.history import state_vector
from ale_heat.kernel.rows import column
from ale_heat.kernel.sampling import Sampling
from ale_heat.kernel.vertices import at_vertex, vertex_data
from ale_heat.mesh.locate import SLACK, containing_cell
from ale_heat.mesh.mesh import EDGES
from ale_heat.modelfile.reduction import Reduction

_LONGEST_WALK = 10_000
# How many walls a walk from the nearest vertex may go round. That vertex may be a re-entrant corner.
_DETOURS = 4
# A place is a cell's barycentric coordinates, with room for any dimension.
PLACE = 4


class FixedPoints:
    def __init__(self, case: Case, space: Space) -> None:
        self._case, self._space, self._corners = case, space, range(case.mesh.dimension + 1)
        self.points = {name: each.point for name, each in follows_points(case).items()}
        self._data: weakref.WeakKeyDictionary[Reduction, Data] = weakref.WeakKeyDictionary()
        self.walls = walls = Sampling(case, space, ())
        for index, point in enumerate(self.points.values()):
            offsets = [position - target for position, target in zip(walls.positions, point, strict=True)]
            walls.results.append(
                Result(inner(offsets, offsets), walls.vertices, walls.motion_stage, ("distance", index))
            )

    def data(self, reduction: Reduction) -> Data:
        """The arrays that do not depend on a model's size.

        They are computed once for all the sizes that training tries.
        """
        if reduction not in self._data:
            self._data[reduction] = self._worked_out(reduction)
        return self._data[reduction]

    def _worked_out(self, reduction: Reduction) -> Data:
        mesh, slack = self._case.mesh, np.full(self._case.mesh.cells.size, SLACK)
        slack[mesh.exterior] += moved_wall_slack(self._case, reduction.movement)
        corners = mesh.facet_vertices(mesh.exterior)
        vertices, first, copies = np.unique(corners, return_index=True, return_inverse=True)
        reach = np.zeros(len(vertices))
        np.maximum.at(reach, copies, np.square(np.ptp(mesh.points[corners], axis=1)).sum(axis=1, keepdims=True))
        starts = [max(containing_cell(mesh.axes, mesh.cells, np.array(point))[0], 0) for point in self.points.values()]
        indices = {"cell nodes": self._space.cell_nodes, "neighbours": mesh.neighbours, "start cells": starts}
        return {
            **{name: np.ascontiguousarray(each, dtype=np.int32) for name, each in indices.items()},
            **vertex_data(reduction),
            "slack": slack,
            "wall vertices": vertices,
            "wall cells": column(mesh.split(mesh.exterior[first // mesh.dimension])[0]),
            "wall reach": column(reach),
        }

    def reset(self) -> None:
        for index in range(len(self.points)):
            persistent("cells", len(self.points), integers=True)[index] = ints("start cells")[index]

    def apply_parameters(self) -> None:
        if self.points:
            self.walls.run(Stage.RUN)

    def locate(self, slot: Operand, slots: int) -> None:
        """Store each point's cell and barycentric coordinates at this time, in one of the slots.

        Outside the body they are NaN.
        """
        count = slots * len(self.points)
        places, found = working("places", count * PLACE), working("found", count, integers=True)
        for index in range(len(self.points)):
            at = slot * len(self.points) + index
            with when(~self._search(places + at * PLACE, index=index)):
                for corner in self._corners:
                    places[at * PLACE + corner] = np.nan
            found[at] = ints("cells")[index]

    def value(self, name: str, slot: Operand) -> Value:
        at = slot * len(self.points) + list(self.points).index(name)
        shapes = place = [reals("places")[at * PLACE + corner] for corner in self._corners]
        if self._case.degree == 2:
            edges = EDGES[self._case.mesh.dimension].tolist()
            shapes = [each * (2 * each - 1) for each in place] + [4 * place[a] * place[b] for a, b in edges]
        nodes = ints("cell nodes") + ints("found")[at] * len(shapes)
        rows = [reals("basis") + nodes[node] * number("basis columns") for node in range(len(shapes))]
        total = Variable(0 * place[0])
        for own in span(number("width")):
            total += state_vector("state")[own] * inner(shapes, [row[ints("columns")[own]] for row in rows])
        return total

    @routine
    def _search(self, place: Value, index: int) -> Value | bool:
        give_if(self._walk(ints("cells")[index], 0, place, index=index), True)
        self.walls.run(Stage.STEP)
        distances, count = reals(("distance", index)), number(self.walls.vertices)
        least = Variable(np.inf, "lanes")
        for row in span(count, step=LANES):
            least.set(lesser(least, distances.lanes[row]))
        working("scratch", LANES).lanes[0] = least
        nearest, detours = (
            functools.reduce(lesser, (reals("scratch")[lane] for lane in range(LANES))),
            Variable(_DETOURS),
        )
        for row in span(count, step=LANES):
            near = distances.lanes[row] <= greater(reals("wall reach").lanes[row], nearest)
            with when(where(near, 1.0, 0.0).sum() > 0):
                for vertex in span(row + LANES, start=row):
                    is_nearest = distances[vertex] <= nearest
                    with when(is_nearest | (distances[vertex] <= reals("wall reach")[vertex])):
                        allowed = where(is_nearest, detours, 0)
                        detours -= allowed
                        give_if(self._walk(ints("wall cells")[vertex], allowed, place, index=index), True)
        return False

    @routine
    def _walk(self, first: Value, detours: Value, place: Value, index: int) -> Value | bool:
        """Walk from cell to cell, always across the side that the point is furthest beyond.

        The last cell is left in `cells`.
        """
        cell, spare, point = Variable(first), Variable(detours), list(self.points.values())[index]
        for _ in span(_LONGEST_WALK):
            ints("cells")[index] = cell
            nodes = ints("cell nodes") + cell * self._space.cell_nodes.shape[1]
            corners = [self._position(nodes[corner]) for corner in self._corners]
            offsets = [target - start for target, start in zip(point, corners[0], strict=True)]
            slopes = barycentric_slopes(corners, determinant(corners))
            lowest, open_lowest, onward, slack = Variable(0.0), Variable(-SLACK), Variable(-1), Variable(SLACK)
            for corner in self._corners:
                place[corner] = share = inner(slopes[corner], offsets) + float(corner == 0)
                slack.set(where(share >= lowest, slack, reals("slack")[cell * len(self._corners) + corner]))
                lowest.set(where(share >= lowest, lowest, share))
                across = ints("neighbours")[cell * len(self._corners) + corner]
                with when((share < open_lowest) & (across >= 0)):
                    open_lowest.set(share)
                    onward.set(across)
            give_if(lowest >= -SLACK, True)
            with when(lowest >= -slack):  # between a facet and the curved wall
                inside = [greater(place[corner], 0.0) for corner in self._corners]
                for corner, share in zip(self._corners, inside, strict=True):
                    place[corner] = share / sum(inside)
                give(True)
            spare -= where(lowest < open_lowest, 1, 0)
            leave_if((onward < 0) | (spare < 0))
            cell.set(onward)
        return False

    def _position(self, vertex: Value) -> list[Operand]:
        variables = at_vertex(self._case, vertex)
        return [variables[name] for name in CURRENT[: self._case.mesh.dimension]]
