"""A nonlinear reduced solve: u is rebuilt on the reduced mesh only."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import LOADS
from ale_heat.case.formula import Variables
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.patch import with_state
from ale_heat.discrete.stepping import EXTRAPOLATION, rate_weights
from ale_heat.online import loop
from ale_heat.online.entries import SampledTerm
from ale_heat.online.iterate import Iteration
from ale_heat.online.level import BLOCK_STEPS, INDEFINITE, BreakdownError, Level, Trajectory
from ale_heat.online.reduction import Reduction


def _at_step(variables: Mapping[str, Any], step: int) -> Variables:
    def sliced(name: str) -> Any:
        value = variables[name]
        return value[..., step : step + 1] if np.ndim(value) and value.shape[-1] > 1 else value

    return Variables({}, sliced)


class _Term:
    """A sampled term, with all that does not depend on u worked out for a block of steps."""

    def __init__(self, level: Level, term: SampledTerm, mix: Floats, block: Movement) -> None:
        self._case, self._term, self._mix = level.case, term, mix
        self._basis = level.local_basis(term.patch)
        self._flat_basis = self._basis.reshape(-1, self._basis.shape[2])
        geometry = term.patch.place(block)
        self._all_weights = [term.fixed[:, :, None] * factor for factor in term.factors(geometry)]
        self._all_points, self._all_nodes = geometry.variables(block), block.at_nodes(term.patch.ends)

    def go_to(self, step: int) -> None:
        self._weights = [w[:, :, step % w.shape[2], None].copy() for w in self._all_weights]
        self._points, self._nodes = _at_step(self._all_points, step), _at_step(self._all_nodes, step)

    def amplitudes(self, coefficients: Floats) -> Floats:
        self._state = (self._flat_basis @ coefficients).reshape(*self._basis.shape[:2], 1)
        self._contributions = self._integrate(self._state)
        return self._mix @ self._contributions[:, 0]

    def derivative(self) -> Floats:
        """Of the latest amplitudes by the coefficients: each cell's nodes are nudged in turn, all cells at once."""
        nudge = 1e-7 * (np.abs(self._state).max() or 1.0)
        nudged = self._integrate(self._state + nudge * np.eye(len(self._state))[:, None])
        return self._mix @ np.einsum("cn,nck->ck", (nudged - self._contributions) / nudge, self._basis)

    def _integrate(self, state: Floats) -> Floats:
        variables = with_state(self._case, self._term.patch, self._points, self._nodes, state)
        total: Any = 0.0
        for formula, weights in zip(self._term.term.coefficients, self._weights, strict=True):
            total = total + np.add.reduce(weights * formula(variables))
        return total


class _Operator:
    """An operator that depends on u."""

    def __init__(self, level: Level, name: str, block: Movement) -> None:
        self.name, self._modes = name, level.modes
        self.terms = [_Term(level, term, mix, block) for term, mix in level.samplers[name].terms]
        self._pieces = np.ascontiguousarray(level.pieces[name][:, : level.modes])
        self._rows = self._pieces.reshape(len(self._pieces) * level.modes, -1) if len(self._pieces) else self._pieces

    def residual(self, coefficients: Floats, argument: Floats) -> Floats:
        self._amplitudes: Any = sum(term.amplitudes(coefficients) for term in self.terms)
        self._actions = -self._pieces if self.name in LOADS else (self._rows @ argument).reshape(-1, self._modes)
        return self._amplitudes @ self._actions

    def frozen_matrix(self) -> Floats:
        return np.tensordot(self._amplitudes, self._pieces, 1)[:, : self._modes]

    def through_amplitudes(self) -> Floats:
        derivative: Any = sum(term.derivative() for term in self.terms)
        return self._actions.T @ derivative[:, : self._modes]


class _Steps:
    """The reduced equation of each step in a block."""

    def __init__(self, level: Level, block: Movement) -> None:
        self._level, self._block, self._modes = level, block, level.modes
        self._amplitudes, self._loads = level.linear_part(block)
        self._flat = level.matrix_pieces.reshape(len(level.matrix_pieces), level.modes * len(level.columns))
        names = [name for name in level.case.equation if level.case.operators[name].nonlinear]
        self._operators = [_Operator(level, name, block) for name in names if level.samplers[name].terms]

    def go_to(self, step: int, coefficients: Floats, weight: float, history: Floats) -> None:
        masses, shape = self._level.masses, (self._modes, len(coefficients))
        amplitudes = self._amplitudes[step % len(self._amplitudes)]
        self._mass = (amplitudes[:masses] @ self._flat[:masses]).reshape(shape)
        self._matrix = (amplitudes[masses:] @ self._flat[masses:]).reshape(shape) + weight * self._mass
        self._load = self._loads[step] - self._mass @ history
        self._step, self._coefficients, self._weight, self._history = step, coefficients.copy(), weight, history
        self._lifting_size = float(coefficients[self._modes :] @ coefficients[self._modes :])
        for operator in self._operators:
            for term in operator.terms:
                term.go_to(step)

    def residual(self, state: Floats) -> Floats:
        coefficients = self._coefficients
        coefficients[: self._modes] = state
        residual = self._matrix @ coefficients - self._load
        for operator in self._operators:
            is_mass = operator.name == "mass"
            residual += operator.residual(coefficients, self._weight * coefficients + self._history if is_mass else coefficients)
        return residual

    def matrix(self, newton: bool) -> Floats:
        matrix, mass = self._matrix[:, : self._modes].copy(), self._mass[:, : self._modes]
        for operator in self._operators:
            if operator.name == "mass":
                mass = operator.frozen_matrix()
                matrix += self._weight * mass
            elif operator.name not in LOADS:
                matrix += operator.frozen_matrix()
            if newton:
                matrix += operator.through_amplitudes()
        if self._weight and np.isfinite(mass).all() and not loop.is_definite(np.ascontiguousarray(mass)):
            raise NoConvergenceError(INDEFINITE)
        return matrix

    def norm(self, state: Floats) -> float:
        return math.sqrt(state @ state + self._lifting_size)


def solve(level: Level, movement: Movement, tolerance: float) -> Trajectory:
    """A level's trajectory, by the fast path if the case is linear."""
    case, modes = level.case, level.modes
    if not (case.nonlinear and modes):
        return level.solve_linear(movement)
    coefficients, weights = level.start(movement), rate_weights(case, movement.times)
    if case.time is None:
        coefficients[0, :modes] = nearest_anchor(level.reduction, movement.values)[:modes]
    frozen, iteration = coefficients.copy(), Iteration(case, tolerance)
    for first in range(0 if case.time is None else 1, len(weights), BLOCK_STEPS):
        steps = _Steps(level, movement.during(slice(first, first + BLOCK_STEPS)))
        for now in range(first, min(first + BLOCK_STEPS, len(weights))):
            past = coefficients[max(now - 1, 0) :: -1][: len(EXTRAPOLATION)]
            steps.go_to(now - first, coefficients[now], weights[now, 0], weights[now, 1 : len(past) + 1] @ past[:2])
            guess = EXTRAPOLATION[len(past) - 1, : len(past)] @ past[:, :modes]
            try:
                coefficients[now, :modes] = iteration.solve(steps, guess, past[0, :modes])
            except NoConvergenceError as error:
                cause = INDEFINITE if str(error) == INDEFINITE else "its iteration did not converge"
                raise BreakdownError.at(movement, now, cause) from None
            frozen[now, :modes] = iteration.frozen
    return Trajectory(movement, coefficients, frozen)


def nearest_anchor(reduction: Reduction, values: Mapping[str, float]) -> Floats:
    """The coefficients of the nearest training sample: where a steady iteration starts."""
    anchors, here = reduction.anchors, reduction.case.to_unit(values)
    return anchors[np.linalg.norm(anchors[:, : len(here)] - here, axis=1).argmin(), len(here) :]
