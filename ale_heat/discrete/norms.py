"""L² norms over the whole moving mesh, and "the error" that is made of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.compiled import compiled
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.space import Space
from ale_heat.discrete.volumes import whole_mesh

# The error's divisor is at least this share of the solution's own norm.
SMALLEST_SPREAD = 1e-8


@compiled
def _moments(fields: Floats, nodes: Ints, volumes: Floats, mass: Floats) -> Floats:
    """∫1, ∫u and ∫u² [time, 3] from fields [node, time] and volumes [cell, time or 1]."""
    steps = fields.shape[1]
    result = np.zeros((3, steps))
    size, first, second = np.empty(steps), np.empty(steps), np.empty(steps)
    shares = mass.sum(axis=1)
    for cell in range(len(nodes)):
        for step in range(steps):
            size[step] = volumes[cell, min(step, volumes.shape[1] - 1)]
            first[step] = second[step] = 0.0
        for i in range(len(mass)):
            a = nodes[cell, i]
            for step in range(steps):
                first[step] += shares[i] * fields[a, step]
            for j in range(i + 1):
                b, weight = nodes[cell, j], mass[i, j] if i == j else 2 * mass[i, j]
                for step in range(steps):
                    second[step] += weight * fields[a, step] * fields[b, step]
        for step in range(steps):
            result[0, step] += size[step]
            result[1, step] += size[step] * first[step]
            result[2, step] += size[step] * second[step]
    return result.T


def moments(space: Space, movement: Movement, field: Callable[[slice], Floats]) -> Floats:
    """∫1, ∫u and ∫u² [time, 3] of a field, which is a function from steps to values [node, time]."""
    result = np.empty((len(movement.times), 3))
    for steps, block in movement.blocks(max(4, min(256, 2**21 // len(space.mesh.cells)))):
        volumes = whole_mesh(block)[1]
        volumes *= space.volumes[:, None]
        result[steps] = _moments(np.ascontiguousarray(field(steps)), space.cell_nodes, volumes, space.unit_mass)
    return result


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


def magnitude(space: Space, movement: Movement, field: Callable[[slice], Floats]) -> Magnitude:
    count = len(movement.times)
    offset = float(space.node_weights @ field(slice(count - 1, count))[:, 0])
    totals = moments(space, movement, lambda steps: field(steps) - offset)[counted_steps(count)].sum(axis=0)
    return Magnitude.of(totals, offset)
