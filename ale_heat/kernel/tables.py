"""The kernel's code that interpolates in a table over some coordinates, by polynomials between its knots."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from ale_heat.base.arrays import Floats
from ale_heat.case.parts import Coordinate
from ale_heat.jit.dense import add, clear
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.lookup import passed
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import Operand, Value, apply, greater, lesser, number, reals, routine, span, where


class Stencil(NamedTuple):
    """The table's positions around the present one, and their weights."""

    places: Value
    weights: Value
    size: int


def knot_data(key: Hashable, knots: Sequence[Floats]) -> Data:
    data = Data()
    for axis, own in enumerate(knots):
        data |= {("knots", key, axis): own.copy(), ("intervals", key, axis): len(own) - 1}
    return data


@routine
def interpolate(result: Value, table: Value, length: Value, places: Value, weights: Value, count: Value) -> None:
    clear(result, length)
    for at in span(count):
        add(result, weights[at], table + places[at] * length, length)


class Grid(NamedTuple):
    """The positions of the tables whose knots have this `key`. Between two knots there are `degree` intervals."""

    key: Hashable
    coordinates: tuple[Coordinate, ...]
    degree: int

    def stencil(self) -> Stencil:
        count = (self.degree + 1) ** len(self.coordinates)
        return Stencil(
            working(("stencil", self.key), count, integers=True), working(("weights", self.key), count), count
        )

    def locate(self, scalars: Mapping[str, Operand]) -> None:
        """Fills the stencil. Outside the table, its weights are NaN."""
        along, degree, (places, weights, _) = [], self.degree, self.stencil()
        for axis, coordinate in enumerate(self.coordinates):
            knots, intervals = reals(("knots", self.key, axis)), number(("intervals", self.key, axis))
            value = apply("add", coordinate.formula(scalars, RECORDED), 0.0)
            if coordinate.is_angle:
                value = greater(knots[0], value - math.tau * apply("floor", (value - knots[0]) / math.tau))
            interval = passed(knots + 1, intervals - 1, value)
            share = (value - knots[interval]) / (knots[interval + 1] - knots[interval])
            share = where((share >= 0) & (share <= 1 + 1e-9), degree * lesser(share, 1.0), math.nan)
            first, length = degree * interval, degree * intervals + 1
            along.append([(first + at, length, self._lagrange(at, share)) for at in range(degree + 1)])
        for at, corner in enumerate(itertools.product(*along)):
            place: Operand = 0
            for index, length, _ in corner:
                place = length * place + index
            places[at], weights[at] = place, math.prod((each for *_, each in corner), start=1.0)

    def _lagrange(self, node: int, place: Value) -> Value:
        """The polynomial that is one at this whole number and zero at the others."""
        first, *others = ((place - other) * (1 / (node - other)) for other in range(self.degree + 1) if other != node)
        return math.prod(others, start=first)
