"""The kernel's code for a sliding contact's matrix, as a sum of terms of rank one at each position around the present.

A product with it takes far less than forming it does, so it is formed only to be inverted.
"""

from collections.abc import Iterator

import numpy as np

from ale_heat.jit.dense import add, add_outer_products, clear, in_panels, multiply, position
from ale_heat.jit.machine import padded
from ale_heat.jit.memory import Data, working
from ale_heat.jit.trace import LANES, Operand, Value, ints, number, reals, span, when
from ale_heat.kernel.tables import Stencil
from ale_heat.modelfile.reduction import Reduction, Sizes
from ale_heat.modelfile.sliding import LowRank


def low_rank_data(index: int, table: LowRank, reduction: Reduction, sizes: Sizes, rows: int) -> Data:
    vectors, count = table.vectors, table.vectors.shape[1]
    tests = vectors[..., np.r_[: sizes.modes, reduction.basis.shape[1] : vectors.shape[2]]]
    assert padded(tests.shape[2]) == rows
    return {
        ("terms", index): count,
        ("padded terms", index): padded(count),
        ("term trials", index): in_panels(vectors[..., reduction.columns(sizes)]),
        ("term tests", index): in_panels(tests.transpose(0, 2, 1)),
        ("term weights", index): np.ascontiguousarray(table.weights),
        ("term owners", index): np.ascontiguousarray(table.owners, dtype=np.int32),
    }


class LowRankMatrix:
    """Each term is multiplied by the factor of one of its `owners`."""

    def __init__(self, index: int, stencil: Stencil, owners: Operand) -> None:
        self._index, self._stencil, self.owners = index, stencil, owners
        self._count, self._padded = number(("terms", index)), number(("padded terms", index))

    def factors(self) -> Value:
        return working(("term factors", self._index), self.owners)

    def gradients(self) -> Value:
        """[owner, column]: the factors' derivatives by the state."""
        return working(("term gradients", self._index), self.owners * number("stride"))

    def _coefficients(self, slot: Value) -> Value:
        return working(("term coefficients", self._index), self._stencil.size * self._count) + slot * self._count

    def _around(self) -> Iterator[tuple[Value, Value]]:
        """A loop over the stencil, with each position."""
        for slot in span(self._stencil.size):
            with when(~self._stencil.weights[slot].equals(0.0)):
                yield slot, self._stencil.places[slot]

    def _weight(self, slot: Value, place: Value, term: Value) -> tuple[Value, Value]:
        """With the term's owner."""
        at = place * self._count + term
        weights, owners = reals(("term weights", self._index)), ints(("term owners", self._index))
        return self._stencil.weights[slot] * weights[at], owners[at]

    def _trials(self, place: Value) -> Value:
        return reals(("term trials", self._index)) + place * self._padded * number("width")

    def _tests(self, place: Value) -> Value:
        return reals(("term tests", self._index)) + place * number("rows") * self._count

    def _read(self, place: Value, state: Value) -> Value:
        read = working(("term readings", self._index), self._count)
        multiply(read, self._trials(place), state, self._count, number("width"))
        return read

    def weigh(self) -> None:
        """After the stencil or the factors have changed."""
        for slot, place in self._around():
            for term in span(self._count):
                weight, owner = self._weight(slot, place, term)
                self._coefficients(slot)[term] = weight * self.factors()[owner]

    def add_product(self, residual: Value, state: Value) -> None:
        for slot, place in self._around():
            read = self._read(place, state)
            for term in span(self._count):
                read[term] = read[term] * self._coefficients(slot)[term]
            multiply(residual, self._tests(place), read, number("rows"), self._count, adding=True)

    def add_to(self, jacobian: Value, state: Value | None) -> None:
        """With a `state`, the factors' `gradients` count too."""
        stride, width, count = number("stride"), number("width"), self._count
        rows = working(("term rows", self._index), count * stride)
        for slot, place in self._around():
            clear(rows, count * stride)
            read = None if state is None else self._read(place, state)
            for term in span(count):
                for column in span(width):
                    entry = self._trials(place)[position(term, column, width)]
                    rows[term * stride + column] = self._coefficients(slot)[term] * entry
                if read is not None:
                    weight, owner = self._weight(slot, place, term)
                    add(rows + term * stride, weight * read[term], self.gradients() + owner * stride, stride)
            add_outer_products(jacobian, self._tests(place), count, LANES, rows, count, number("rows"), width)
