"""The true error of a field, as docs/error-control.md defines it."""

import math
from collections.abc import Callable

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.norms import counted_steps, magnitude, moments
from ale_heat.discrete.subdomain import Subdomain

# From some steps to the nodal values [row, time].
Fields = Callable[[slice], Floats]


class FullReference:
    """A full solution, to measure others against."""

    def __init__(self, subdomain: Subdomain, movement: Movement, fields: Fields, divisor: float | None = None) -> None:
        self.subdomain, self.movement, self.fields = subdomain, movement, fields
        with np.errstate(all="ignore"):
            self.divisor = divisor or magnitude(subdomain, movement, fields).divisor

    def squares(self, other: Fields) -> Floats:
        """The squared error that each counted step contributes."""
        with np.errstate(all="ignore"):
            squares = moments(self.subdomain, self.movement, lambda steps: self.fields(steps) - other(steps))[:, 2]
        squares *= self.movement.timeline.error_weights()
        return np.maximum(squares[counted_steps(len(squares))], 0.0) / self.divisor**2

    def error(self, other: Fields) -> float:
        return math.sqrt(self.squares(other).sum())
