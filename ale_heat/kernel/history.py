"""The kernel's code for what one step hands to the next.

A step that is tried only reads `latest`, `earlier` and `guess`; `take` brings them up to date. The solver's inverse
and the fixed points' cells do change in a try, so that the next try gains from them. `undo` restores those.
"""

import math
from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.discrete.stepping import SHRINKS
from ale_heat.jit.dense import clear, copy, dot
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import LANES, Value, Variable, number, routine, span, when, where

# The highest order of extrapolation, plus one.
_DIFFERENCES = 8


class Remembered(IntEnum):
    """The numbers in `memory`. Saved runs fix their places.

    STEPS counts the steps. INVERTED is the BDF weight that `inverse` was made for, or NaN if there is none; WASTED
    counts the iterations that its age has cost; RATE is Newton's latest rate of convergence.

    Where backward Euler steps come between those of BDF-2, each order has its own inverse. SIDE is 1 while the second
    is in use. The last two belong to the one that is not in use, with zero for NaN.
    """

    STEPS, INVERTED, WASTED, RATE, SIDE, OTHER_INVERTED, OTHER_WASTED = 0, 2, 3, 4, 5, 6, 7


class _Saved(IntEnum):
    """How much has been copied for `undo`. The inverses are large, so they are copied only before they change."""

    NOTHING, MEMORY, INVERSES = range(3)


def state_vector(name: str) -> Value:
    """A working array with a coefficient for each mode, and then for each mode of the lifting."""
    return working(name, number("stride"))


def past_state(name: str) -> Value:
    """`latest`, `earlier`, or the next step's `guess`."""
    return persistent(name, number("stride"))


def rate_shift() -> Value:
    """While the kernel `corrects`, this is added to the step's rates. `rates.py` has its layout."""
    return working("rate shift", number("rates"))


def corrects() -> Value:
    """Whether this memory solves a model's steps again, without their defect."""
    return working("corrects", 1)[0] > 0


def solver_memory() -> Value:
    return persistent("memory", LANES)


class History:
    """`points` is the number of fixed points."""

    def __init__(self, case: Case, points: int) -> None:
        self._points, self._has_two_inverses = points, case.switches_order

    def inverses(self) -> tuple[Value, Value]:
        return persistent("inverse", self._area()), persistent(
            "second inverse", self._area() * int(self._has_two_inverses)
        )

    @staticmethod
    def _area() -> Value:
        return (number("modes") + LANES - 1) // LANES * LANES * number("modes")

    def cells(self) -> Value:
        return persistent("cells", self._points, integers=True)

    @staticmethod
    def _differences() -> Value:
        return persistent("differences", _DIFFERENCES * number("stride"))

    @staticmethod
    def _saved() -> Value:
        return persistent("saved for undo", 1, integers=True)

    def reset(self) -> None:
        clear(solver_memory(), LANES)
        solver_memory()[Remembered.INVERTED], self._saved()[0] = math.nan, _Saved.NOTHING
        clear(self._differences(), _DIFFERENCES * number("stride"))

    def forget_inverses(self) -> None:
        solver_memory()[Remembered.INVERTED], solver_memory()[Remembered.OTHER_INVERTED] = math.nan, 0.0

    def before_a_try(self) -> None:
        with when(self._saved()[0].equals(_Saved.NOTHING)):
            self._copy_memory(restoring=False)
            self._saved()[0] = _Saved.MEMORY

    def before_inverting(self) -> None:
        with when(self._saved()[0].equals(_Saved.MEMORY)):
            self._copy_inverses(restoring=False)
            self._saved()[0] = _Saved.INVERSES

    def undo(self) -> None:
        """Go back to before the first try since the latest commit."""
        with when(self._saved()[0] >= _Saved.MEMORY):
            self._copy_memory(restoring=True)
        with when(self._saved()[0] >= _Saved.INVERSES):
            self._copy_inverses(restoring=True)
        self._saved()[0] = _Saved.NOTHING

    def _copy_memory(self, restoring: bool) -> None:
        order = -1 if restoring else 1
        target, source = (working("saved memory", LANES), solver_memory())[::order]
        copy(target, source, LANES)
        target, source = (working("saved cells", self._points, integers=True), self.cells())[::order]
        for point in range(self._points):
            target[point] = source[point]

    def _copy_inverses(self, restoring: bool) -> None:
        for index, inverse in enumerate(self.inverses()[: 1 + self._has_two_inverses]):
            saved = working(("saved inverse", index), self._area())
            copy(*((inverse, saved) if restoring else (saved, inverse)), self._area())

    def take(self, state: Value, solved: bool, extrapolates: bool) -> None:
        """Make a state the latest. The initial one was not `solved`."""
        width, self._saved()[0] = number("width"), _Saved.NOTHING
        copy(past_state("earlier"), past_state("latest"), width)
        copy(past_state("latest"), state, width)
        if solved:
            solver_memory()[Remembered.STEPS] += 1.0
        if extrapolates:
            with when(~corrects()):  # that has a better guess
                self._extrapolate(state)
        else:
            copy(past_state("guess"), state, width)

    @routine
    def _extrapolate(self, state: Value) -> None:
        """Take the state into the table of backward differences. The next guess adds up those that still shrink."""
        stride, carried, guess, size = number("stride"), state_vector("trial"), past_state("guess"), Variable(math.inf)
        copy(carried, state, stride)
        clear(guess, stride)
        for order in span(_DIFFERENCES):
            square, row = dot(carried, carried, stride), self._differences() + order * stride
            shrinks = (square <= SHRINKS * size) & (order <= solver_memory()[Remembered.STEPS])
            size.set(where(shrinks, where(order.equals(0), math.inf, square), -1.0))
            for at in span(stride, step=LANES):
                value = carried.lanes[at]
                guess.lanes[at] += where(shrinks, value, 0.0)
                carried.lanes[at], row.lanes[at] = value - row.lanes[at], value
