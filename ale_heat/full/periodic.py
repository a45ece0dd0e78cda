"""The full model's cycles, for the search for the periodic state."""

import math
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.case.case import Case
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.assembly import Frame
from ale_heat.full.feedback import ClosedLoop
from ale_heat.full.linear import LinearSolver
from ale_heat.full.problem import Problem
from ale_heat.jit.machine import Machine, padded
from ale_heat.jit.memory import Data, Layout, Memory
from ale_heat.jit.trace import Program, number
from ale_heat.timeline.cycles import CycleSearch, Outcome, Search, least_decay, linearised_stride, search_error
from ale_heat.timeline.timeline import Timeline


class CycleState(NamedTuple):
    """At a cycle's start and one step before: the `fields` [2, node], and the loop's `unknowns` [2, unknown]."""

    fields: Floats
    unknowns: Floats


# Takes a cycle's steps from a state, or with None from the initial one. It yields each frame with its field.
Steps = Callable[[CycleState | None], Iterator[tuple[Frame, Floats]]]
# Given a field's change over a cycle, what its slow modes have yet to change by.
SlowPart = Callable[[Floats], Floats]


def periodic_state(
    problem: Problem, timeline: Timeline, steps: Steps, loop: ClosedLoop | None, after_cycle: Callable[[SlowPart], None]
) -> CycleState:
    """That of the cycle which repeats."""
    domain, cycle, nodes = problem.domain, _Cycle(problem, timeline, steps, loop), len(problem.domain.nodes)
    first = cycle.first_guess()
    weights = np.zeros(length := padded(count := first.shape[1]))
    weights[: domain.owned] = problem.space.node_weights[domain.nodes[: domain.owned]]
    means = weights.copy()
    weights[nodes:count] = (domain.comm.rank == 0) / max(count - nodes, 1)  # every rank has all the loop's unknowns
    data: Data = {"length": length, "nodes": nodes, "norm weights": weights, "mean weights": means}
    memory = _search_memory(problem.case, data)
    search, (start, end) = (
        memory["search"],
        (memory[name].reshape(2, -1)[:, :count] for name in ("cycle start", "cycle end")),
    )
    start[:] = first
    memory.call("begin")
    while search[Search.OUTCOME] == Outcome.SEARCHING:
        try:
            end[:], search[Search.SPREAD] = cycle.run(start.copy(), linearise=bool(search[Search.LINEARISE]))
        except SolveError:
            if not memory.call("retreat"):
                raise
            continue
        memory["slow part"][:nodes] = cycle.slow_part((end[0] - start[0])[:nodes])
        after_cycle(cycle.slow_part)
        memory.call("measure")
        memory["inner products"][:] = domain.total(memory["inner products"])
        memory.call("advance")
    if search[Search.OUTCOME] != Outcome.FOUND:
        raise search_error(search, timeline)
    return cycle.state_of(start.copy())


_machines: weakref.WeakKeyDictionary[Case, Machine] = weakref.WeakKeyDictionary()


def _search_memory(case: Case, data: Data) -> Memory:
    if case not in _machines:
        search, program = CycleSearch(case, lambda: number("length"), lambda: number("nodes")), Program()
        for entry in (search.begin, search.retreat, search.measure, search.advance):
            program.add_entry(entry.__name__, entry)
        _machines[case] = Machine(program)
    return Memory(_machines[case], Layout(_machines[case].interface, data))


class _Cycle:
    """For the search, a state is one array [2, node and unknown], with the unknowns scaled like the field."""

    def __init__(self, problem: Problem, timeline: Timeline, steps: Steps, loop: ClosedLoop | None) -> None:
        self._timeline, self._loop, self._factors = timeline, loop, np.ones(len(problem.case.feedback.unknowns))
        self._problem, self._steps, self._period = problem, steps, float(np.ptp(timeline.times))
        self._sampled = range(1, len(timeline.rows), linearised_stride(len(timeline.rows) - 1))
        self._linear = LinearSolver(
            problem.case, problem.domain, problem.assembler.pattern, problem.prescribed, own_options=False
        )

    def first_guess(self) -> Floats:
        """The initial field. A loop takes one cycle first, which shows the sizes of its unknowns."""
        problem = self._problem
        if self._loop is None:
            problem.assembler.move(frame := next(problem.frames(self._timeline.during([0])))[0])
            return np.tile(problem.initial_field(frame)[problem.domain.nodes], (2, 1))
        (state, spread), scales = self.run(None, linearise=False), self._loop.scales
        is_scaled = (scales > 0) & [not each.is_temperature for each in problem.case.feedback.unknowns.values()]
        self._factors[is_scaled] = (spread or 1.0) / scales[is_scaled]
        state[:, len(problem.domain.nodes) :] *= self._factors
        return state

    def state_of(self, state: Floats) -> CycleState:
        fields, unknowns = np.split(state, [len(self._problem.domain.nodes)], axis=1)
        return CycleState(fields, unknowns / self._factors)

    def run(self, state: Floats | None, linearise: bool) -> tuple[Floats, float]:
        """The state a cycle later, and the field's range over the cycle."""
        low, high, matrices, latest = math.inf, -math.inf, np.zeros(1), list[Floats]()
        for index, (frame, own) in enumerate(self._steps(None if state is None else self.state_of(state))):
            latest, low, high = [own, *latest[:1]], own.min(initial=low), own.max(initial=high)
            if linearise and index in self._sampled:
                matrices = matrices + self._matrix(frame, own, 0.0) / len(self._sampled)
        if linearise:
            self._mass = self._matrix(frame, own, 1 / self._period) - self._matrix(frame, own, 0.0)
            self._mean = matrices + least_decay(self._problem.case) * self._mass
        lows, highs = zip(*self._problem.domain.comm.allgather((low, high)), strict=True)
        end = np.hstack([latest, self._factors * self._loop.state]) if self._loop else np.array(latest)
        return end, float(max(highs) - min(lows))

    def _matrix(self, frame: Frame, state: Floats, weight: float) -> Floats:
        """weight · M + A, linearised at this state."""
        self._problem.assembler.move(frame, (weight, -weight), [state])
        return self._problem.assembler.step_matrix(state).copy()

    def slow_part(self, change: Floats) -> Floats:
        """The preconditioner for slow modes: (T A)⁻¹ M times a change, with the mean matrices of the latest linearised
        cycle.
        """
        with self._linear.running(constant=True):
            self._linear.set_matrix(self._mean)
            try:
                return self._linear.solve(self._problem.assembler.pattern.multiply(self._mass, change))
            except NoConvergenceError:
                return 0 * change
