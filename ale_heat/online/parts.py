"""A whole reduced solve whose steps are cut into parts. The compiled driver runs it."""

import math
import weakref
from typing import NamedTuple

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.jit.machine import Machine
from ale_heat.jit.memory import Data, Layout, Memory
from ale_heat.kernel.driver import CHATTERS, TOO_MANY_PARTS, DriverCode
from ale_heat.kernel.step import Kernel
from ale_heat.online.system import ReducedSystem
from ale_heat.timeline.clock import NO_PROGRESS
from ale_heat.timeline.follower import follower_plan
from ale_heat.timeline.rows import STEPS_AT_ONCE
from ale_heat.timeline.stepping import Stepping
from ale_heat.timeline.timeline import Timeline

MODELS = ("model", "rich", "corrected")
# Training's limits are checked after the solve, and the estimates are worked out when they are asked for.
_UNLIMITED = np.array([-math.inf, math.inf])
_ALONE: Data = {
    "limits": np.array([-math.inf, math.inf, 0.0, math.inf]),
    "calibration": np.zeros(1),
    "has rich": 0,
    "check interval": 1,
}
_machines: weakref.WeakKeyDictionary[Kernel, Machine] = weakref.WeakKeyDictionary()


def driver_machine(system: ReducedSystem) -> Machine:
    if (kernel := system.kernel) not in _machines:
        timeline = follower_plan(system.case).machine.interface
        _machines[kernel] = Machine(DriverCode(system.case, kernel.program.interface, timeline).program())
    return _machines[kernel]


class Parts(NamedTuple):
    """After a `failure` of the kernel, the timeline is that of the part which failed."""

    timeline: Timeline
    records: Floats
    failure: int = 0


def raise_for_clock(failure: int, stepping: Stepping) -> None:
    """If a failure of the driver is not one of the kernel's."""
    if failure == NO_PROGRESS:
        raise stepping.no_progress()
    if failure == TOO_MANY_PARTS:
        raise stepping.too_many_parts()
    if failure == CHATTERS:
        raise stepping.chatters()


def solve_in_parts(system: ReducedSystem, model: Memory, timeline: Timeline) -> Parts:
    stepping, machine, planned = Stepping.for_parts_of(timeline), driver_machine(system), timeline.rows[1:]
    layout = Layout(
        machine.interface,
        _ALONE | {"loop limits": np.tile(_UNLIMITED, len(system.case.feedback.unknowns))},
        dict.fromkeys(MODELS, system.layout),
    )
    memory = Memory(machine, layout, {"timeline": stepping.memory, **dict.fromkeys(MODELS, model)})
    if failure := memory.call("start", np.empty(0), np.empty(0), 0):
        return Parts(stepping.timeline(), np.empty(0), failure)
    rows, records = [stepping.timeline().rows], [memory["record"][None, : system.record].copy()]
    progress = memory["progress"].view(np.int32)
    while progress[0] < len(planned):
        room = min(4 * len(timeline.rows) * len(rows), STEPS_AT_ONCE)
        own = np.empty((room, planned.shape[1])), np.empty((room, system.record))
        if failure := memory.call("solve_in_parts", *own, room, planned, len(planned)):
            raise_for_clock(failure, stepping)
            return Parts(stepping.timeline(tried=True), np.empty(0), failure)
        rows.append(own[0][: progress[1]])
        records.append(own[1][: progress[1]])
        if sum(map(len, rows)) > limits.PARTS:
            raise stepping.too_many_parts()
    return Parts(timeline.as_taken(np.vstack(rows)), np.vstack(records))
