"""How far a trajectory is from that of a richer system, in the norm of "the error", without the full mesh."""

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.norms import Magnitude
from ale_heat.online.system import ReducedSystem


class Reference:
    """Some records of a richer system. `totals` has their summed ∫1, ∫u and ∫u²."""

    def __init__(self, system: ReducedSystem, records: Floats, weights: Floats | float = 1.0) -> None:
        self._masses, self._fields = system.reduction.norm, system.widened(records[:, system.state])
        self._amplitudes = weights * (system.mixes["volume"][: len(self._masses)] @ records[:, system.volumes].T)
        size = self._amplitudes.sum(axis=1) @ self._masses[:, -1, -1]
        first = np.vdot(self._amplitudes @ self._fields, self._masses[:, -1, :-1])
        self.totals = np.array([size, first, self._squared_norm(self._fields)])

    def squared_distance(self, system: ReducedSystem, records: Floats) -> float:
        return max(self._squared_norm(system.widened(records[:, system.state]) - self._fields), 0.0)

    def distance(self, system: ReducedSystem, records: Floats) -> float:
        return relative(self.squared_distance(system, records), self.totals)

    def _squared_norm(self, fields: Floats) -> float:
        by_mode = np.einsum("qtk,tk->qt", fields @ self._masses[:, :-1, :-1], fields)
        return float(np.vdot(self._amplitudes, by_mode))


def relative(squared_distance: float, totals: Floats) -> float:
    return squared_distance**0.5 / Magnitude.of(totals).divisor
