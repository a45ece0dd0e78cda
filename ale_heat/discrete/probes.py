"""Outputs at a point: which nodes they read at each time, and with what weights."""

import functools
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, SolveError, describe
from ale_heat.base.words import position
from ale_heat.case.case import Case
from ale_heat.case.parts import Output
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.space import Space
from ale_heat.mesh.locate import SLACK, barycentric, cell_at_wall, containing_cell, locate, wall_slack
from ale_heat.timeline.timeline import Timeline, plan

_LONGEST_WALK = 1000
# For a single time, a search of so many cells is quicker than a walk.
_SEARCHED_CELLS = 5000
# The times at which the walls' curvature is measured, as shares of the run.
_TIMES_OF_SLACK = (0, 0.38, 1)


def moved_wall_slack(case: Case, movement: Callable[[Timeline], Movement]) -> Floats:
    """How far a point may lie outside each wall facet, for its curvature.

    It uses the default parameters, so all runs agree.
    """
    slack = np.zeros(len(case.mesh.exterior))
    with suppress(InputError, SolveError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        timeline = plan(case, case.values(None))
        for step in {round(share * (len(timeline.rows) - 1)) for share in _TIMES_OF_SLACK}:
            slack = np.fmax(slack, wall_slack(case.mesh, movement(timeline.during([step])).points()))
    return slack


class Probe:
    def __init__(self, case: Case, space: Space, output: Output, slack: Callable[[], Floats]) -> None:
        self._slack = slack
        self._space, self._point = space, np.array(output.point)
        self._moves_in_mesh = output.kind == "point" and any(case.axis_motions)
        cell, coordinates = locate(case.mesh, self._point)
        self._cell, self.in_reference = cell, (space.cell_nodes[[cell]], space.shapes(coordinates[None]))

    def __call__(self, movement: Movement) -> tuple[Ints, Floats]:
        """Nodes and weights, each [time or 1, node]. The weights are NaN while the point is outside."""
        if not self._moves_in_mesh:
            return self.in_reference
        cells, coordinates = self._follow(movement)
        return self._space.cell_nodes[cells], self._space.shapes(coordinates)

    def _follow(self, movement: Movement) -> tuple[Ints, Floats]:
        """Walk from cell to cell, at all times together; search the whole mesh where a walk ends at a wall."""
        mesh = self._space.mesh
        if not movement.case.moving_axes:
            movement = movement.during(slice(1))
        cells = np.full(len(movement.times), max(self._cell, 0))
        coordinates = np.full((len(cells), mesh.dimension + 1), -np.inf)
        walking, is_quick = np.arange(len(cells)), len(cells) == 1 and len(mesh.cells) <= _SEARCHED_CELLS
        for _ in range(0 if is_quick else _LONGEST_WALK):
            now, vertices = movement.during(walking), mesh.cells[cells[walking]].T
            corners = np.array([now.position(axis, vertices) for axis in range(mesh.dimension)]).T
            try:
                coordinates[walking] = found = barycentric(corners, self._point)
            except np.linalg.LinAlgError:  # a collapsed cell: the check of the mesh reports it
                return cells, coordinates * np.nan
            onward = mesh.neighbours[cells[walking], found.argmin(axis=1)]
            going = (found.min(axis=1) < -SLACK) & (onward >= 0)
            walking = walking[going]
            cells[walking] = onward[going]
            if not len(walking):
                break
        for step in np.flatnonzero(coordinates.min(axis=1) < -SLACK):
            points = movement.during(slice(step, step + 1)).points()
            cells[step], coordinates[step] = containing_cell(points.T, mesh.cells, self._point)
            if cells[step] < 0:
                cells[step], coordinates[step] = cell_at_wall(mesh, points, self._point, self._slack())
        return cells, coordinates


def follows_points(case: Case) -> dict[str, Output]:
    """The outputs at points that are fixed in space while the mesh moves."""
    return {name: each for name, each in case.outputs.items() if each.kind == "point" and any(case.axis_motions)}


def probes(case: Case, space: Space, movement: Callable[[Timeline], Movement]) -> dict[str, Probe]:
    slack = functools.cache(functools.partial(moved_wall_slack, case, movement))
    return {name: Probe(case, space, output, slack) for name, output in case.outputs.items() if output.point}


def outside_warnings(timeline: Timeline, names: Collection[str]) -> Iterator[str]:
    """A warning for each of these outputs, whose points were never inside the body."""
    for name, output in timeline.case.outputs.items():
        late = output.since is not None and output.since.number(timeline.values) > timeline.times[-1]
        if name in names and not late:
            yield (
                f"outputs.{name}: the point {position(output.point)} is never inside the domain"
                f"{describe(timeline.values)}, so the output is NaN. To follow a wall, use a material_point."
            )
