"""The true error of a field, as docs/error-control.md defines it."""

import math
from collections.abc import Callable

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.norms import counted_steps, magnitude, moments
from ale_heat.discrete.space import Space
from ale_heat.full.problem import Problem
from ale_heat.online.level import Level, Trajectory
from ale_heat.results.solution import Solution

# From some steps to the nodal values [node, time].
Fields = Callable[[slice], Floats]


def reduced_fields(level: Level, trajectory: Trajectory) -> Fields:
    coefficients = level.widened(trajectory.coefficients)
    return lambda steps: level.reduction.basis @ coefficients[steps].T


def stored_fields(solution: Solution) -> Fields:
    return lambda steps: np.column_stack([solution.values(step) for step in range(len(solution.times))[steps]])


class Truth:
    """A full solution, to measure others against."""

    def __init__(self, space: Space, movement: Movement, fields: Fields, divisor: float | None = None) -> None:
        self.space, self.movement, self.fields = space, movement, fields
        with np.errstate(all="ignore"):
            self.divisor = divisor or magnitude(space, movement, fields).divisor

    @classmethod
    def of(cls, problem: Problem, full: Solution) -> "Truth":
        return cls(problem.space, problem.movement(full.parameters, full.times), stored_fields(full))

    def squares(self, other: Fields) -> Floats:
        """The squared error that each counted step contributes."""
        with np.errstate(all="ignore"):
            squares = moments(self.space, self.movement, lambda steps: self.fields(steps) - other(steps))[:, 2]
        return np.maximum(squares[counted_steps(len(squares))], 0.0) / self.divisor**2

    def error(self, other: Fields) -> float:
        return math.sqrt(self.squares(other).sum())
