"""What the loop's compiled code keeps from one step to the next.

A try works on a copy, which `commit` makes the run's own. So tries leave no trace.
"""

import itertools
from enum import IntEnum

from ale_heat.case.case import Case
from ale_heat.case.coupling import coupling
from ale_heat.jit.dense import clear, copy
from ale_heat.jit.machine import padded
from ale_heat.jit.memory import persistent, working
from ale_heat.jit.trace import Value

STATE, TRIED_STATE, MEMORY = "loop state", "tried loop state", "loop memory"


class Kept(IntEnum):
    """The `numbers`. SENSED and INVERTED are the BDF weights of the sensitivities and of the inverse, plus one.

    Zero stands for none. IS_GIVEN is 1 if the first time takes the state as it is, as a periodic cycle does.
    """

    SENSED, INVERTED, IS_GIVEN, STEPS = range(4)


class LoopMemory:
    """`count` unknowns, of which the field depends on those at the indices `ports`.

    `readings` is the number of outputs and gauges. Vectors over the unknowns are `stride` long.
    """

    def __init__(self, case: Case) -> None:
        names = list(case.feedback.unknowns)
        self.ports = [at for at, name in enumerate(names) if name in coupling(case).ports]
        self.count, self.stride = len(names), padded(len(names))
        self.readings = padded(len(case.outputs) + len(case.feedback.gauges))
        sizes = {
            "numbers": len(Kept),
            "scales": self.stride,
            "rates": 2 * self.stride,
            "errors": 2 * self.stride,
            "readings": self.readings,
            "sensitivities": len(self.ports) * self.readings,
            "inverse": self.stride * self.count,
        }
        starts = [0, *itertools.accumulate(map(padded, sizes.values()))]
        self._starts, self._size = dict(zip(sizes, starts, strict=False)), starts[-1]

    def state(self, tried: bool = False) -> Value:
        """The unknowns at the latest step, and then at the one before."""
        return working(TRIED_STATE, 2 * self.stride) if tried else persistent(STATE, 2 * self.stride)

    def committed(self, part: str) -> Value:
        return persistent(MEMORY, self._size) + self._starts[part]

    def __getitem__(self, part: str) -> Value:
        """A part of the try's copy.

        `scales` are the unknowns' largest sizes. `rates` are those of the two latest steps, and `errors` the same
        for a corrected run's distance from the model. `sensitivities` [port, reading] are the field's response.
        """
        return working("tried loop memory", self._size) + self._starts[part]

    def reset(self) -> None:
        clear(self.committed("numbers"), self._size)
        clear(self.state(), 2 * self.stride)

    def open(self) -> None:
        copy(self["numbers"], self.committed("numbers"), self._size)

    def commit(self) -> None:
        copy(self.committed("numbers"), self["numbers"], self._size)
        copy(self.state(), self.state(tried=True), 2 * self.stride)
