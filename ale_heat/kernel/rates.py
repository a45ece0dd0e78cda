"""The kernel's code for a step's rates and their defect, from which the error of the time steps follows.

A vector of rates has those of the state, and then those of each enthalpy's vector.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ale_heat.jit.dense import add, clear, copy, in_panels, multiply, scale
from ale_heat.jit.machine import padded
from ale_heat.jit.memory import Data, persistent, working
from ale_heat.jit.trace import Operand, Value, Variable, greater, lesser, number, reals, routine, span, when, where
from ale_heat.kernel.enthalpy import Enthalpy
from ale_heat.kernel.history import rate_shift, state_vector
from ale_heat.modelfile.reduction import Reduction
from ale_heat.timeline.defects import LARGEST_DEFECT_RATIO, RATE_OF_ROUNDING, defect_weights
from ale_heat.timeline.rows import DT, RATIO

# An enthalpy's slope along a change in the state is the secant over this share of the change.
_SECANT = 1e-4


def rate_data(reduction: Reduction, columns: np.ndarray, values: Sequence[int]) -> Data:
    """`values` has each enthalpy's number of sampled values."""
    starts = [0, *itertools.accumulate(padded(len(columns) + each) for each in (0, *values))]
    nodes = np.union1d(reduction.peak_nodes[columns], reduction.range_nodes).astype(int)
    data: Data = {("first rate", index): start for index, start in enumerate(starts[1:-1])}
    return data | {
        "rates": starts[-1],
        "watched": len(nodes),
        "watched basis": in_panels(reduction.basis_at(nodes, columns)),
    }


@routine
def watched_range(result: Value, state: Value, count: Value) -> None:
    """The least and the largest value of a state's first `count` columns, at the nodes where the modes peak."""
    values, low, high = working("watched u", number("watched")), Variable(float("inf")), Variable(-float("inf"))
    multiply(values, reals("watched basis"), state, number("watched"), count, stored=number("width"))
    for node in span(number("watched")):
        low.set(lesser(low, values[node]))
        high.set(greater(high, values[node]))
    result[0], result[1] = low, high


class Rates:
    def __init__(self, enthalpies: Sequence[Enthalpy]) -> None:
        self._enthalpies = enthalpies

    @staticmethod
    def tried() -> Value:
        return working("tried rates", number("rates"))

    @staticmethod
    def _history() -> tuple[Value, Value, Value]:
        """The rates of the two latest steps, and how many of them are known."""
        length = number("rates")
        return persistent("latest rates", length), persistent("earlier rates", length), persistent("known rates", 1)

    def reset(self) -> None:
        """Before the first step the rates are zero."""
        latest, earlier, known = self._history()
        clear(latest, number("rates"))
        clear(earlier, number("rates"))
        known[0] = 2.0

    def _heats(self, state: Value) -> Iterator[tuple[Value, Value, Value]]:
        """For each enthalpy: its place in a vector of rates, its vector at a state, and the length of that."""
        for index, enthalpy in enumerate(self._enthalpies):
            yield number(("first rate", index)), *enthalpy.at(state)

    @routine
    def _add(self, rates: Value, weight: Value, state: Value) -> None:
        add(rates, weight, state, number("stride"))
        for first, heat, length in self._heats(state):
            add(rates + first, weight, heat, length)

    @routine
    def measure(self, state: Value, latest: Value, earlier: Value, weights: Value, row: Value) -> None:
        """Fills `tried`."""
        clear(self.tried(), number("rates"))
        for order, each in enumerate((state, latest, earlier)):
            with when(~weights[order].equals(0.0)):
                self._add(self.tried(), weights[order], each)
        with when(row[DT] < RATE_OF_ROUNDING * reals("usual dt")[0]):
            copy(self.tried(), self._history()[0], number("rates"))

    def add_change(self, rates: Value, factor: Operand, state: Value, change: Value) -> None:
        """Adds a multiple of a change in the state, and of the changes in the enthalpies that follow from it."""
        copy(near := state_vector("near state"), state, number("stride"))
        add(near, _SECANT, change, number("stride"))
        add(rates, factor, change, number("stride"))
        for sign, each in ((1 / _SECANT, near), (-1 / _SECANT, state)):
            for first, heat, length in self._heats(each):
                add(rates + first, sign * factor, heat, length)

    @routine
    def set_shift(self, weights: Value, row: Value) -> None:
        """Makes the rates' shift the one that removes the defect of those `tried`."""
        (latest, earlier, known), length, is_second_order = self._history(), number("rates"), weights[2] > 0
        ratio = where(is_second_order, lesser(row[RATIO], LARGEST_DEFECT_RATIO), 0.0)
        own, sign = defect_weights(ratio, where(is_second_order, 1.0, 0.0)), where(known[0] < 2, 0.0, -1.0)
        scale(rate_shift(), sign * own[0], self.tried(), length)
        add(rate_shift(), sign * own[1], latest, length)
        add(rate_shift(), sign * own[2], earlier, length)

    @routine
    def push(self, rates: Value) -> None:
        latest, earlier, known = self._history()
        copy(earlier, latest, number("rates"))
        copy(latest, rates, number("rates"))
        known[0] = lesser(known[0] + 1, 2.0)
