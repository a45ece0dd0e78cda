"""A cycle of the full model, for the search for the periodic state."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.assembly import Frame
from ale_heat.full.linear import LinearSolver
from ale_heat.full.problem import Problem
from ale_heat.timeline.cycles import Cycle, least_decay, linearised_steps
from ale_heat.timeline.timeline import Timeline


class FullCycle(Cycle):
    """`steps` takes a cycle's steps from a state, and gives each frame with its state."""

    def __init__(
        self, problem: Problem, timeline: Timeline, steps: Callable[[Floats], Iterator[tuple[Frame, Floats]]]
    ) -> None:
        self._problem, self._steps, domain = problem, steps, problem.domain
        self._period, self._sampled = float(np.ptp(timeline.times)), set(linearised_steps(timeline).tolist())
        self.weights = problem.space.node_weights[domain.nodes] * (np.arange(len(domain.nodes)) < domain.owned)
        self._linear = LinearSolver(
            problem.case, domain, problem.assembler.pattern, problem.prescribed, own_options=False
        )

    def total(self, value: Floats) -> Floats:
        return self._problem.domain.total(value)

    def run(self, state: Floats, linearise: bool) -> tuple[Floats, float]:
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
        assembler, case = self._problem.assembler, self._problem.case
        assembler.move(frame, (weight, -weight), [state])
        assembler.freeze(state)
        return assembler.jacobian() if case.nonlinear and case.solver.newton else assembler.system()[0].copy()

    def slow_part(self, change: Floats) -> Floats:
        with self._linear.running(constant=True):
            self._linear.set_matrix(self._mean)
            try:
                return self._linear.solve(self._problem.assembler.pattern.multiply(self._mass, change))
            except NoConvergenceError:
                return 0 * change
