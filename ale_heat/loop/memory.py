"""What the loop's compiled code keeps from one step to the next.

A try works on a copy, which `commit` makes the run's own. So tries leave no trace. The matrices are large, and are
copied only before they change.
"""

import itertools
from collections.abc import Mapping
from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.case.coupling import coupling, responds_linearly
from ale_heat.jit.dense import clear, copy
from ale_heat.jit.machine import padded
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import Operand, Value, number, routine, when, where

STATE, TRIED_STATE, VECTORS, MATRICES = "loop state", "tried loop state", "loop vectors", "loop matrices"
# The highest order of extrapolation, plus one.
DIFFERENCES = 8


class Kept(IntEnum):
    """The `numbers`. INVERTED is the BDF weight of the inverse, plus one; zero stands for none.

    IS_GIVEN is 1 if the first time takes the state as it is, as a periodic cycle does. RATIO is the latest
    step's Δt over the one before, and REGULAR counts the steps since that has changed.
    """

    INVERTED, IS_GIVEN, STEPS, DT, RATIO, REGULAR = range(6)


class Sensed(IntEnum):
    """Of the sensitivities: the BDF weights that they were measured with, and that the latest step had, plus one.

    IS_EXACT is 1 if they are the whole truth for the first of those.
    """

    WEIGHT, LATEST_WEIGHT, IS_EXACT = range(3)


def _starts(sizes: Mapping[str, int]) -> tuple[dict[str, int], int]:
    starts = [0, *itertools.accumulate(map(padded, sizes.values()))]
    return dict(zip(sizes, starts, strict=False)), starts[-1]


class LoopMemory:
    """`count` unknowns, of which the field depends on those at the indices `ports`.

    `readings` is the number of outputs and gauges. Vectors over the unknowns are `stride` long. Where backward Euler
    steps come between those of BDF-2, each order has its own sensitivities.
    """

    def __init__(self, case: Case, keeps_responses: bool) -> None:
        names = list(case.feedback.unknowns)
        self.ports = [at for at, name in enumerate(names) if name in coupling(case).ports]
        self.count, self.stride, self._orders = len(names), padded(len(names)), 1 + case.switches_order
        self.readings = padded(len(case.outputs) + len(case.feedback.gauges))
        self._responses = self._orders * len(self.ports) * (keeps_responses and responds_linearly(case))
        both = 2 * self.stride
        self._vectors, self._vectors_size = _starts(
            {
                "numbers": len(Kept),
                "sensed": 2 * len(Sensed),
                "scales": self.stride,
                "rates": both,
                "errors": both,
                "differences": DIFFERENCES * self.stride,
                "readings": self.readings,
            }
        )
        self._matrices, self._first_response = _starts(
            {"inverse": self.stride * self.count, "sensitivities": self._orders * len(self.ports) * self.readings}
        )

    def state(self, tried: bool = False) -> Value:
        """The unknowns at the latest step, and then at the one before."""
        return working(TRIED_STATE, 2 * self.stride) if tried else persistent(STATE, 2 * self.stride)

    def committed(self, part: str) -> Value:
        return persistent(VECTORS, self._vectors_size) + self._vectors[part]

    def __getitem__(self, part: str) -> Value:
        """One of the try's vectors.

        `scales` are the unknowns' largest sizes. `rates` are those of the two latest steps, and `errors` the same
        for a corrected run's distance from the model. `differences` are the unknowns' backward differences.
        """
        return working("tried loop vectors", self._vectors_size) + self._vectors[part]

    @staticmethod
    def _flags() -> Value:
        """Whether the try has its own matrices, and which order's sensitivities it uses."""
        return working("loop flags", 2, integers=True)

    def _matrices_size(self) -> Operand:
        return self._first_response + self._responses * number("stride") if self._responses else self._first_response

    def _both_matrices(self) -> tuple[Value, Value]:
        return persistent(MATRICES, self._matrices_size()), working("tried loop matrices", self._matrices_size())

    def _matrix(self, start: Operand) -> Value:
        committed, tried = self._both_matrices()
        return where(self._flags()[0] > 0, tried, committed) + start

    def inverse(self) -> Value:
        return self._matrix(self._matrices["inverse"])

    def _of_port(self, port: Operand) -> Value:
        return self._flags()[1] * len(self.ports) + port

    def sensitivities(self, port: Operand) -> Value:
        """The derivatives of the readings by a port."""
        return self._matrix(self._matrices["sensitivities"] + self._of_port(port) * self.readings)

    def response(self, port: Operand) -> Value:
        """The derivative of a reduced model's state."""
        return self._matrix(self._first_response + self._of_port(port) * number("stride"))

    def sensed(self) -> Value:
        return self["sensed"] + self._flags()[1] * len(Sensed)

    @routine
    def before_changing_matrices(self) -> None:
        with when(self._flags()[0].equals(0)):
            copy(*self._both_matrices()[::-1], self._matrices_size())
            self._flags()[0] = 1

    def reset(self) -> None:
        clear(self.committed("numbers"), self._vectors_size)
        clear(self.state(), 2 * self.stride)
        clear(self._both_matrices()[0], self._matrices_size())

    def retune(self) -> None:
        """With other parameters, the sensitivities are only a guess."""
        for first in (0, len(Sensed)):
            self.committed("sensed")[first + Sensed.IS_EXACT] = self.committed("sensed")[
                first + Sensed.LATEST_WEIGHT
            ] = 0.0

    def open(self, is_first_order: Value) -> None:
        copy(self["numbers"], self.committed("numbers"), self._vectors_size)
        self._flags()[0], self._flags()[1] = 0, where(is_first_order, self._orders - 1, 0)

    def commit(self) -> None:
        copy(self.committed("numbers"), self["numbers"], self._vectors_size)
        copy(self.state(), self.state(tried=True), 2 * self.stride)
        with when(self._flags()[0] > 0):
            copy(*self._both_matrices(), self._matrices_size())
