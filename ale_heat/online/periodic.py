"""A cycle of the reduced model, for the search for the periodic state."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.norms import Magnitude
from ale_heat.online.system import ReducedSystem
from ale_heat.timeline.cycles import Cycle, least_decay, linearised_steps
from ale_heat.timeline.timeline import Timeline

if TYPE_CHECKING:
    from ale_heat.online.workspace import Workspace


class ReducedCycle(Cycle):
    def __init__(self, system: ReducedSystem, workspace: "Workspace", timeline: Timeline) -> None:
        self._system, self._workspace, self._timeline = system, workspace, timeline
        self._records, self.weights = np.empty((len(timeline.rows), system.record)), np.ones(system.width)

    def first_state(self) -> Floats:
        """A nonlinear model knows only states like the periodic ones, so it starts from the nearest sample's."""
        system, timeline = self._system, self._timeline
        self._workspace.start(timeline.values, self._records[:1], timeline.rows[:1])
        state = self._records[0, system.state].copy()
        if len(system.reduction.anchors):
            state[: system.modes] = system.reduction.nearest_anchor(timeline.values)[: system.modes]
        return np.array([state, state])

    def run(self, state: Floats, linearise: bool) -> tuple[Floats, float]:
        system, workspace, records, rows = self._system, self._workspace, self._records, self._timeline.rows
        workspace.start(self._timeline.values, records, rows, state)
        sums = workspace.compare(records[1:], system, records[1:])
        if linearise:
            steps, modes = linearised_steps(self._timeline), system.modes
            matrices = [workspace.matrix(records[step], rows[step], 0.0)[:modes, :modes] for step in steps]
            weight = 1 / float(np.ptp(self._timeline.times))
            mass = workspace.matrix(records[steps[-1]], rows[steps[-1]], weight)[:modes, :modes] - matrices[-1]
            self._slow = np.zeros((system.width, system.width))
            self._slow[:modes, :modes] = (
                np.linalg.pinv(np.mean(matrices, axis=0) + least_decay(system.case) * mass) @ mass
            )
        return records[[-1, -2], system.state], Magnitude.of(sums[:3]).spread / math.sqrt(sums[0])

    def slow_part(self, change: Floats) -> Floats:
        return self._slow @ change

    def mean(self, change: Floats) -> float:
        reduction = self._system.reduction
        return float(reduction.space.node_weights @ (reduction.basis @ self._system.widened(change)))
