"""The kernel's memory for one system, and whole solves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.diagnostics.coefficients import check_coefficients
from ale_heat.discrete.movement import MappedMovement, Movement
from ale_heat.discrete.norms import counted_steps
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.discrete.volumes import check_whole_mesh
from ale_heat.jit.memory import Memory
from ale_heat.kernel.equation import STATUSES, Status
from ale_heat.kernel.estimate import Sum
from ale_heat.kernel.feedback import FAILED_ROW
from ale_heat.loop.messages import no_solution
from ale_heat.online.estimate import Difference, iteration_leeway, largest_gaps
from ale_heat.online.parts import solve_in_parts
from ale_heat.online.system import ReducedSystem
from ale_heat.timeline.cycles import NoPeriodicStateError, search_error
from ale_heat.timeline.rows import DT, STEPS_AT_ONCE, TIME, defect_columns, set_scalars, solved_columns
from ale_heat.timeline.step_estimates import StepEstimate, has_step_errors
from ale_heat.timeline.timeline import Timeline

CAUSES = {
    Status.BAD_ENTRIES: "one of its terms is not finite",
    Status.INDEFINITE: "its interpolated mass matrix is not positive definite",
    Status.SINGULAR: "its matrix is singular, or its solution overflows",
    Status.NO_CONVERGENCE: "its iteration did not converge",
    Status.NO_PERIODIC_STATE: "no periodic state was found for these parameters and inputs",
    Status.NO_LOOP_SOLUTION: "its feedback loop has no solution",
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
        self._tolerance = system.data["tolerance"]

    def start(self, timeline: Timeline, records: Floats) -> None:
        """Fill so many of the timeline's first records as there is room for."""
        rows, memory = timeline.rows, self.memory
        set_scalars(memory, self._case, timeline.values)
        if self._case.periodic:
            cycle = records if len(records) == len(rows) else np.empty((len(rows), records.shape[1]))
            if failure := memory.call("settle", cycle, rows, len(rows) - 1, cycle):
                raise self.explain(failure, timeline)
        if failure := memory.call("start", records, rows, min(len(records) - 1, STEPS_AT_ONCE)):
            raise self.explain(failure, timeline)
        for first in range(1 + STEPS_AT_ONCE, len(records), STEPS_AT_ONCE):
            self.advance(timeline, records, slice(first, first + STEPS_AT_ONCE))

    def advance(self, timeline: Timeline, records: Floats, steps: slice) -> None:
        if failure := self.memory.call("advance", records[steps], rows := timeline.rows[steps], len(rows)):
            raise self.explain(failure, timeline.during(steps))

    def step_estimate(self, timeline: Timeline, others: Floats, step_tol: float | None, interval: int) -> StepEstimate:
        """Of a model's records. From then on, this memory serves for nothing else.

        After the first few steps, it may take only one in `interval`.
        """
        rows, memory, case = timeline.rows, self.memory, self._case
        records = np.empty_like(others if case.periodic else others[:STEPS_AT_ONCE])
        set_scalars(memory, case, timeline.values)
        memory["corrects"][0] = 1.0
        # Where steps are skipped, the estimate is rough anyway.
        memory.bind("tolerance", self._tolerance * (iteration_leeway(case, 1) if interval > 1 else 1.0))
        failure = memory.call("settle", records, rows, len(rows) - 1, others) if case.periodic else 0
        memory.call("begin_correction", failure or memory.call("start", records, rows, 0), records, rows, others)
        # The error changes fastest at first, and where a signal is rough.
        last_rough = int(np.flatnonzero(rows[:, defect_columns(case).is_rough] > 0).max(initial=0))
        early = len(rows) if interval == 1 or timeline.has_parts else min(1 + max(interval, last_rough), len(rows))
        for steps in (slice(first, min(first + STEPS_AT_ONCE, early)) for first in range(1, early, STEPS_AT_ONCE)):
            memory.call("correct", records, rows[steps], len(rows[steps]), others[steps])
        for steps in (slice(first, first + STEPS_AT_ONCE) for first in range(early, len(rows), STEPS_AT_ONCE)):
            memory.call("correct_in_long_steps", rows[steps], len(rows[steps]), others[steps], interval)
        memory.call("conclude", result := np.empty(2 * len(case.outputs)), step_tol or 0.0, True)
        return StepEstimate.read(result, case, step_tol)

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
        if FAILED_ROW in self.memory:
            timeline = replace(timeline, rows=(rows := self.memory[FAILED_ROW][None, : rows.shape[1]].copy()))
            step = 0
        if status == Status.NO_LOOP_SOLUTION:
            return BreakdownError(
                f"By the reduced model: {no_solution(self._case, self.memory, MappedMovement(timeline).where())}"
            )
        for cause in reduction.beyond_tables(timeline.during([step])):
            where = MappedMovement(timeline).where(step)
            return BreakdownError(
                f"The reduced model has no answer{where}: {cause}. Train with wider ranges, or a later time.end."
            )
        with np.errstate(all="ignore"):
            moment = reduction.movement(timeline.during([step]))
            check_whole_mesh(moment)
            reduction.boundary(moment)
            first = reduction.case.time is not None and rows[step, DT] == 0
            if first:
                reduction.initial(moment)
            check_coefficients(Subdomain(reduction.space), moment, initial=first)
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
        """[time, output]. A part of a step has NaN, since users do not see it."""
        outputs = self.records[:, self.system.outputs]
        return self.timeline.at_whole_steps(outputs) if self.timeline.has_parts else outputs

    def without_parts(self) -> "Trajectory":
        if not self.timeline.has_parts:
            return self
        return replace(self, timeline=self.timeline.without_parts(), records=self.records[self.timeline.whole_steps])

    def step_estimate(self, step_tol: float | None, interval: int) -> StepEstimate:
        if not has_step_errors(self.system.case):
            return StepEstimate.none(self.system.case)
        return idle_workspace(self.system, "corrected").step_estimate(self.timeline, self.records, step_tol, interval)

    def difference_from(self, richer: "Trajectory") -> Difference:
        steps = counted_steps(len(self.records))
        sums = idle_workspace(richer.system).compare(richer.records[steps], self.system, self.records[steps])
        return Difference(sums, largest_gaps(self.system.case, self.timeline.times, self.outputs, richer.outputs))

    def error_against(self, richer: ReducedSystem, interval: int) -> Difference:
        """The difference from a richer system, which checks one step in `interval`."""
        if interval == 1 or self.timeline.has_parts:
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

    def coefficients(self, steps: slice) -> Floats:
        """[column of the basis, time]"""
        return self.system.widened(self.records[steps, self.system.state]).T

    def fields(self, steps: slice) -> Floats:
        """The nodal values [row, time]."""
        return self.system.reduction.basis @ self.coefficients(steps)


def idle_workspace(system: ReducedSystem, use: str = "model") -> Workspace:
    """This thread's, for whatever needs one only until it returns."""
    if not hasattr(system.idle, use):
        setattr(system.idle, use, Workspace(system))
    return getattr(system.idle, use)


def solve(system: ReducedSystem, timeline: Timeline) -> Trajectory:
    """The trajectory has a timeline of its own if steps are cut into parts, or if there is a feedback loop."""
    workspace = idle_workspace(system)
    if timeline.adaptation:
        timeline, records, failure = solve_in_parts(system, workspace.memory, timeline)
        if failure:
            raise workspace.explain(failure, timeline)
    else:
        workspace.start(timeline, records := np.empty((len(timeline.rows), system.record)))
        if solved := solved_columns(system.case):
            timeline = timeline.as_taken(timeline.rows.copy())
            timeline.rows[:, solved] = records[:, -len(solved) :]
    return Trajectory(system, timeline, records, workspace.u_range.copy())
