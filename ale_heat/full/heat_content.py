"""The terms that act on nodal enthalpies h(u): Σ M ∂h/∂t + T h."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.kinds import MASS, TRANSPORT
from ale_heat.case.operators import OnEnthalpy
from ale_heat.discrete.enthalpies import Enthalpies, enthalpy_nodes
from ale_heat.full.domain import Domain
from ale_heat.full.parts import Pattern

# The terms other than a node's enthalpy count for at least this share of its diagonal entry.
_LEAST_REST = 1e-9


class HeatContent:
    """`entries` gives an operator at the present time. `values` and `slopes` are those of the frozen u."""

    def __init__(self, case: Case, domain: Domain, pattern: Pattern, entries: Callable[[str], Floats]) -> None:
        self._domain, self._pattern, self._entries = domain, pattern, entries
        self.operators = [case.operators_for(OnEnthalpy(index)) for index in range(len(case.enthalpies))]
        self.tables = Enthalpies(case, enthalpy_nodes(case, domain.space)[:, domain.nodes])
        self.history = np.zeros((len(self.operators), len(domain.nodes)))
        self._weight, self._step = 0.0, list[tuple[Floats, Floats]]()

    def move(self, weight: float, earlier: Sequence[tuple[float, Floats]]) -> None:
        """∂h/∂t is weight · h, plus the earlier states' enthalpies with their weights."""
        self.history = sum(
            (own * self.tables.at(state)[0] for own, state in earlier if own), np.zeros(self.history.shape)
        )
        self._weight, self._step = weight, []

    def rates(self, state: Floats) -> Floats:
        return self._weight * self.tables.at(state)[0] + self.history

    def shift_rates(self, shifts: Floats | float) -> None:
        self.history, self._step = self.history + shifts, []

    def masses_times(self, rates: Floats) -> Any:
        pairs = zip(self.operators, rates, strict=True)
        return sum(self._pattern.multiply(self._entries(own[MASS].name), rate) for own, rate in pairs if MASS in own)

    def freeze(self, state: Floats) -> None:
        self._state = state.copy()
        self.values, self.slopes = self.tables.at(state)

    def _terms(self) -> list[tuple[Floats, Floats]]:
        """For each enthalpy: weight · M + T, and what the history adds."""
        for own, history in zip(self.operators[len(self._step) :], self.history[len(self._step) :], strict=True):
            mass, transport = (self._entries(own[kind].name) if kind in own else None for kind in (MASS, TRANSPORT))
            matrix: Any = (0.0 if mass is None else self._weight * mass) + (0.0 if transport is None else transport)
            self._step.append((matrix, 0 * history if mass is None else self._pattern.multiply(mass, history)))
        return self._step

    def residual(self, state: Floats) -> Any:
        """At any u other than the frozen one, the enthalpies are taken along their tangents."""
        values = self.values + self.slopes * (state - self._state)
        return sum(self._pattern.multiply(m, own) + past for (m, past), own in zip(self._terms(), values, strict=True))

    def jacobian(self) -> Any:
        columns = self._pattern.columns
        return sum(matrix * own[columns] for (matrix, _), own in zip(self._terms(), self.slopes, strict=True))

    def linearised(self) -> tuple[Floats, Floats]:
        """The matrix and the right-hand side of the tangent at the frozen u."""
        matrix = self.jacobian()
        return matrix, self._pattern.multiply(matrix, self._state) - self.residual(self._state)

    def path(self, whole: Floats) -> Callable[[Floats], Floats]:
        """Limits a Newton step from the frozen u node by node, so that no node jumps over a peak in its capacity.

        `whole` is the matrix that gave the step.
        """
        domain, state, heat = self._domain, self._state, (self.values, self.slopes)

        def diagonal(entries: Floats) -> Floats:
            return domain.with_ghosts(domain.sum_shared(self._pattern.diagonal_of(entries)))

        weights, total = np.maximum([diagonal(matrix) for matrix, _ in self._terms()], 0.0), np.abs(diagonal(whole))
        rest = np.maximum(total - (weights * self.slopes).sum(axis=0), _LEAST_REST * total + 1e-300)
        return lambda step: self.tables.corrected(state, step, heat, weights, rest)
