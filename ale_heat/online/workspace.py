"""The kernel's memory for one system, and whole solves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.diagnostics.coefficients import check_coefficients
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.norms import counted_steps
from ale_heat.discrete.volumes import check_whole_mesh
from ale_heat.jit.memory import Memory
from ale_heat.kernel.equation import STATUSES, Status
from ale_heat.kernel.estimate import Sum
from ale_heat.online.estimate import Difference, largest_gaps
from ale_heat.online.system import ReducedSystem
from ale_heat.timeline.cycles import NoPeriodicStateError, search_error
from ale_heat.timeline.rows import DT, STEPS_AT_ONCE, TIME, set_scalars
from ale_heat.timeline.timeline import Timeline

CAUSES = {
    Status.BAD_ENTRIES: "one of its terms is not finite",
    Status.INDEFINITE: "its interpolated mass matrix is not positive definite",
    Status.SINGULAR: "its matrix is singular, or its solution overflows",
    Status.NO_CONVERGENCE: "its iteration did not converge",
    Status.NO_PERIODIC_STATE: "no periodic state was found for these parameters and inputs",
}


class BreakdownError(SolveError):
    """The reduced model failed where the full one need not."""


class Workspace:
    """`u_range` is that of a nonlinear model since its start."""

    def __init__(self, system: ReducedSystem) -> None:
        self._case, self._reduction = system.case, system.reduction
        self.memory = Memory(system.kernel.machine, system.layout)
        self.u_range = self.memory["u range"][:2]
        self.memory.call("prepare")

    def start(self, timeline: Timeline, records: Floats) -> None:
        """Fill so many of the timeline's first records as there is room for."""
        rows, memory = timeline.rows, self.memory
        set_scalars(memory, self._case, timeline.values)
        if self._case.periodic:
            cycle = records if len(records) == len(rows) else np.empty((len(rows), records.shape[1]))
            if failure := memory.call("settle", cycle, rows, len(rows) - 1):
                raise self.explain(failure, timeline)
        if failure := memory.call("start", records, rows, min(len(records) - 1, STEPS_AT_ONCE)):
            raise self.explain(failure, timeline)
        for first in range(1 + STEPS_AT_ONCE, len(records), STEPS_AT_ONCE):
            self.advance(timeline, records, slice(first, first + STEPS_AT_ONCE))

    def advance(self, timeline: Timeline, records: Floats, steps: slice) -> None:
        if failure := self.memory.call("advance", records[steps], rows := timeline.rows[steps], len(rows)):
            raise self.explain(failure, timeline.during(steps))

    def compare(self, records: Floats, poorer: ReducedSystem, others: Floats) -> Floats:
        """This system's ∫1, ∫u and ∫u² over some records, and the squared distance from those of a poorer one."""
        sizes = poorer.record, poorer.state.start, poorer.modes, poorer.width
        self.memory.call("compare", records, len(records), others, *sizes)
        return self.memory["sums"][: len(Sum)].copy()

    def explain(self, failure: int, timeline: Timeline) -> SolveError:
        """The kernel only says that something is wrong. If the case itself is at fault, this raises with its key."""
        (step, status), reduction, rows = divmod(failure, STATUSES), self._reduction, timeline.rows
        if status == Status.NO_PERIODIC_STATE:
            if not isinstance(error := search_error(self.memory["search"], timeline), NoPeriodicStateError):
                raise error
            return BreakdownError(f"By the reduced model: {error}")
        with np.errstate(all="ignore"):
            moment = reduction.movement(timeline.during([step]))
            check_whole_mesh(moment)
            reduction.boundary(moment)
            first = reduction.case.time is not None and rows[step, DT] == 0
            if first:
                reduction.initial(moment)
            check_coefficients(reduction.space, moment, initial=first)
        return BreakdownError(
            f"The reduced model broke down{moment.where()}: {CAUSES[Status(status)]}. Stay within the trained ranges, "
            "or train with a smaller tolerance or more samples."
        )


@dataclass(frozen=True)
class Trajectory:
    system: ReducedSystem
    timeline: Timeline
    records: Floats
    u_range: Floats | None = None

    @cached_property
    def movement(self) -> Movement:
        return self.system.reduction.movement(self.timeline)

    @property
    def outputs(self) -> Floats:
        """[time, output]"""
        return self.records[:, self.system.outputs]

    def difference_from(self, richer: "Trajectory") -> Difference:
        steps = counted_steps(len(self.records))
        sums = idle_workspace(richer.system).compare(richer.records[steps], self.system, self.records[steps])
        return Difference(sums, largest_gaps(self.system.case, self.timeline.times, self.outputs, richer.outputs))

    def error_against(self, richer: ReducedSystem, interval: int) -> Difference:
        """The difference from a richer system, which checks one step in `interval`."""
        if interval == 1:
            return self.difference_from(solve(richer, self.timeline))
        workspace, rows, system = idle_workspace(richer), self.timeline.rows, self.system
        workspace.start(self.timeline, first := np.empty((1, richer.record)))
        sums, peaks = np.zeros(len(Sum)), np.zeros((2, len(system.case.outputs)))
        peaks[0] = largest_gaps(system.case, rows[:1, TIME], self.outputs[:1], first[:, richer.outputs])
        sizes = system.record, system.state.start, system.modes, system.width
        for steps in (slice(start, start + STEPS_AT_ONCE) for start in range(0, len(rows), STEPS_AT_ONCE)):
            if workspace.memory.call(
                "follow", sums, peaks, interval, rows[steps], len(rows[steps]), self.records[steps], *sizes
            ):
                raise BreakdownError("The richer model broke down.")
        return Difference(sums, peaks[0])

    def fields(self, steps: slice) -> Floats:
        """The nodal values [node, time]."""
        return self.system.reduction.basis @ self.system.widened(self.records[steps, self.system.state]).T


def idle_workspace(system: ReducedSystem) -> Workspace:
    """This thread's, for whatever needs one only until it returns."""
    if not hasattr(system.idle, "workspace"):
        system.idle.workspace = Workspace(system)
    return system.idle.workspace


def solve(system: ReducedSystem, timeline: Timeline) -> Trajectory:
    records, workspace = np.empty((len(timeline.rows), system.record)), idle_workspace(system)
    workspace.start(timeline, records)
    return Trajectory(system, timeline, records, workspace.u_range.copy())
