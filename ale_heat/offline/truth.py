"""The true error of a reduced field, as docs/interface.md defines it."""

import math
from collections.abc import Callable

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.norms import counted_steps, moments
from ale_heat.discrete.space import Space
from ale_heat.online.level import Level, Trajectory

# From some steps to the nodal values [node, time].
Fields = Callable[[slice], Floats]


def reduced_fields(level: Level, trajectory: Trajectory) -> Fields:
    coefficients = level.widened(trajectory.coefficients)
    return lambda steps: level.reduction.basis @ coefficients[steps].T


def squared_differences(space: Space, movement: Movement, truth: Fields, other: Fields) -> Floats:
    """The squared L² norm of the difference at each time."""
    with np.errstate(all="ignore"):
        return moments(space, movement, lambda steps: truth(steps) - other(steps))[0, :, 2]


def relative_error(squares: Floats, divisor: float) -> float:
    return math.sqrt(max(squares[counted_steps(len(squares))].sum(), 0.0)) / divisor
