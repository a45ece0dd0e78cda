"""The full model's cycles, for the search for the periodic state."""

import math
import weakref
from collections.abc import Callable, Iterator

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.case.case import Case
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.assembly import Frame
from ale_heat.full.linear import LinearSolver
from ale_heat.full.problem import Problem
from ale_heat.jit.machine import Machine, padded
from ale_heat.jit.memory import Data, Layout, Memory
from ale_heat.jit.trace import Program, number
from ale_heat.timeline.cycles import CycleSearch, Outcome, Search, least_decay, linearised_stride, search_error
from ale_heat.timeline.timeline import Timeline

# Takes a cycle's steps from a state [2, node], and yields each frame with its field.
Steps = Callable[[Floats], Iterator[tuple[Frame, Floats]]]
# Given a field's change over a cycle, what its slow modes have yet to change by.
SlowPart = Callable[[Floats], Floats]


def periodic_state(
    problem: Problem, timeline: Timeline, steps: Steps, first: Floats, after_cycle: Callable[[SlowPart], None]
) -> Floats:
    """The fields [2, node] at the start of the cycle that repeats, and one step before. `first` is a guess."""
    domain, cycle, count = problem.domain, _Cycle(problem, timeline, steps), len(first)
    weights = np.zeros(length := padded(count))
    weights[: domain.owned] = problem.space.node_weights[domain.nodes[: domain.owned]]
    memory = _search_memory(problem.case, {"length": length, "norm weights": weights, "mean weights": weights})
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
        memory["slow part"][:count] = cycle.slow_part(end[0] - start[0])
        after_cycle(cycle.slow_part)
        memory.call("measure")
        memory["inner products"][:] = domain.total(memory["inner products"])
        memory.call("advance")
    if search[Search.OUTCOME] != Outcome.FOUND:
        raise search_error(search, timeline)
    return start.copy()


_machines: weakref.WeakKeyDictionary[Case, Machine] = weakref.WeakKeyDictionary()


def _search_memory(case: Case, data: Data) -> Memory:
    if case not in _machines:
        search, program = CycleSearch(case, lambda: number("length")), Program()
        for entry in (search.begin, search.retreat, search.measure, search.advance):
            program.add_entry(entry.__name__, entry)
        _machines[case] = Machine(program)
    return Memory(_machines[case], Layout(_machines[case].interface, data))


class _Cycle:
    def __init__(self, problem: Problem, timeline: Timeline, steps: Steps) -> None:
        self._problem, self._steps, self._period = problem, steps, float(np.ptp(timeline.times))
        self._sampled = range(1, len(timeline.rows), linearised_stride(len(timeline.rows) - 1))
        self._linear = LinearSolver(
            problem.case, problem.domain, problem.assembler.pattern, problem.prescribed, own_options=False
        )

    def run(self, state: Floats, linearise: bool) -> tuple[Floats, float]:
        """The state a cycle later, and the field's range over the cycle."""
        low, high, matrices, before = math.inf, -math.inf, np.zeros(1), state
        for index, (frame, own) in enumerate(self._steps(state)):
            before, low, high = np.array([own, before[0]]), min(low, own.min()), max(high, own.max())
            if linearise and index in self._sampled:
                matrices = matrices + self._matrix(frame, own, 0.0) / len(self._sampled)
        if linearise:
            self._mass = self._matrix(frame, own, 1 / self._period) - self._matrix(frame, own, 0.0)
            self._mean = matrices + least_decay(self._problem.case) * self._mass
        lows, highs = zip(*self._problem.domain.comm.allgather((low, high)), strict=True)
        return before, float(max(highs) - min(lows))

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
