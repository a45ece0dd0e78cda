"""L² norms over the whole moving mesh, and the norm that errors are relative to."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.simplex import determinant, inner
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.discrete.volumes import all_positions
from ale_heat.expressions.symmetry import Symmetry
from ale_heat.jit.compiled import compiled
from ale_heat.jit.trace import Value, apply, span
from ale_heat.mesh.mesh import Mesh

# The error's divisor is at least this share of the solution's own norm.
SMALLEST_SPREAD = 1e-8
# Steps are integrated in multiples of _VECTOR: as many as keep a value for each cell in the processor's cache.
_VECTOR, _CACHED_NUMBERS = 4, 2**19 + 2**17
# With fewer, forming the fields from a large basis would wait for memory. A moving mesh has no room for more.
_FEWEST_AT_REST, _MOST_STEPS = 24, 256


@compiled
def _add_moments(
    result: Value,
    fields: Value,
    nodes: Value,
    positions: Value,
    cells: Value,
    vertices: Value,
    steps: Value,
    rule: tuple[tuple[float, tuple[float, ...], tuple[float, ...]], ...],
    symmetry: Symmetry | None,
    moving: bool,
) -> None:
    """∫1, ∫u and ∫u² [3, time] from fields [node, time] and positions [axis, vertex, time], or one unless `moving`.

    `rule` has each point's weight, barycentric coordinates and shape functions.
    """
    corners, size = map(len, rule[0][1:])
    for cell in span(cells):
        own = [nodes[cell * size + node] for node in range(size)]
        places = [[axis * vertices + vertex for axis in range(corners - 1)] for vertex in own[:corners]]
        for step in span(steps):
            points = [[positions[at * steps + step if moving else at] for at in corner] for corner in places]
            volume = apply("abs", determinant(points)) * (1 / math.factorial(corners - 1))
            weights = [
                weight * symmetry.weight(inner(point, [each[symmetry.axis] for each in points])) if symmetry else weight
                for weight, point, _ in rule
            ]
            values = [fields[node * steps + step] for node in own]
            at_points = [inner(shapes, values) for *_, shapes in rule]
            for order, factors in enumerate(([1.0] * len(rule), at_points, [each * each for each in at_points])):
                result[order * steps + step] += volume * inner(weights, factors)


def _steps_at_once(mesh: Mesh, is_moving: bool) -> int:
    fitting = _CACHED_NUMBERS // len(mesh.cells) // _VECTOR * _VECTOR
    return min(max(fitting, _VECTOR if is_moving else _FEWEST_AT_REST), _MOST_STEPS)


def moments(subdomain: Subdomain, movement: Movement, field: Callable[[slice], Floats]) -> Floats:
    """∫1, ∫u and ∫u² [time, 3] of a field, which is a function from steps to values [row, time]."""
    space, result, nodes = subdomain.space, np.empty((len(movement.times), 3)), subdomain.cell_nodes
    points, weights = space.cell_rule
    rule = tuple(zip(weights.tolist(), *(map(tuple, a.tolist()) for a in (points, space.shapes(points))), strict=True))
    for steps, block in movement.blocks(_steps_at_once(space.mesh, bool(movement.case.moving_axes))):
        placed = block if movement.case.moving_axes else block.during(slice(1))
        positions, sums = all_positions(placed, subdomain.vertices), np.zeros((3, len(block.times)))
        arrays = (sums, np.ascontiguousarray(subdomain.with_ghosts(field(steps))), nodes, positions)
        counts = (len(nodes), positions.shape[1], len(block.times))
        _add_moments(*arrays, *counts, rule=rule, symmetry=movement.case.symmetry, moving=positions.shape[2] > 1)
        result[steps] = sums.T
    return subdomain.total(result)


def counted_steps(count: int) -> slice:
    """The steps that the error sums over: those after the first time, or a steady case's only one."""
    return slice(min(1, count - 1), count)


@dataclass(frozen=True)
class Magnitude:
    """Space-time norms of a solution: of its difference from its mean, and of itself."""

    spread: float
    norm: float

    @classmethod
    def of(cls, totals: Floats, offset: float = 0.0) -> "Magnitude":
        """From the summed ∫1, ∫v and ∫v² of v = u − offset. An offset near the mean saves digits."""
        size, first, second = map(float, totals)
        squared = max(second - first**2 / size, 0.0)
        return cls(math.sqrt(squared), math.sqrt(squared + size * (first / size + offset) ** 2))

    @property
    def divisor(self) -> float:
        return max(self.spread, SMALLEST_SPREAD * self.norm) or 1.0


def magnitude(subdomain: Subdomain, movement: Movement, field: Callable[[slice], Floats]) -> Magnitude:
    count = len(movement.times)
    offset = float(subdomain.total(subdomain.weights @ field(slice(count - 1, count))[:, 0]))
    each_step = (
        moments(subdomain, movement, lambda steps: field(steps) - offset) * movement.timeline.error_weights()[:, None]
    )
    return Magnitude.of(each_step[counted_steps(count)].sum(axis=0), offset)
