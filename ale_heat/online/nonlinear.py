"""A nonlinear reduced solve: u is rebuilt on the reduced mesh only."""

import math
import weakref
from collections.abc import Mapping

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import LOADS
from ale_heat.discrete.checks import check_inputs
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.stepping import rate_weights
from ale_heat.online import loop
from ale_heat.online.entries import BLOCK_STEPS
from ale_heat.online.iterate import Iteration
from ale_heat.online.level import INDEFINITE, BreakdownError, Level, Trajectory
from ale_heat.online.reduction import Reduction
from ale_heat.online.tape import LoadedTape, Tape


class _Operators:
    """A level's operators that depend on u, as one piece for each sampled entry: mass, other matrices, loads."""

    def __init__(self, level: Level) -> None:
        case, modes, width = level.case, level.modes, len(level.columns)
        terms, count = [], 0
        matrices, loads = [np.zeros((0, modes, width))], [np.zeros((0, modes))]
        self.masses = 0
        for name in case.equation:
            if case.operators[name].nonlinear:
                sampler = level.samplers[name]
                terms += [(term, count) for term in sampler.terms]
                (loads if name in LOADS else matrices).append(
                    np.tensordot(sampler.mix.T, level.pieces[name][:, :modes], 1)
                )
                count += len(sampler.mix)
                self.masses = count if name == "mass" else self.masses
        self.matrices, self.loads = np.concatenate(matrices), np.concatenate(loads)
        self.tape = Tape(case, terms, count) if terms else None
        self.basis = np.ascontiguousarray(level.reduction.basis[self.tape.nodes if self.tape else []][:, level.columns])


_prepared: weakref.WeakKeyDictionary[Level, _Operators] = weakref.WeakKeyDictionary()


class _Steps:
    """The reduced equation of each step in a block."""

    def __init__(self, level: Level, operators: _Operators, block: Movement) -> None:
        assert operators.tape is not None
        self._level, self._operators, self._tape = level, operators, LoadedTape(operators.tape, block)
        self._amplitudes, self._loads = level.linear_part(block)
        self._shape = modes, width = level.modes, len(level.columns)
        self._linear = level.matrix_pieces.reshape(-1, modes * width)
        self._flat = operators.matrices.reshape(-1, modes * width)
        # What each entry's piece does to the latest state [entry, mode]. Those of the loads never change.
        self._actions = np.concatenate([np.empty((len(self._flat), modes)), -operators.loads])
        split, end = operators.masses, len(self._flat)
        self._on_rate = operators.matrices[:split].reshape(-1, width), self._actions[:split].reshape(-1)
        self._on_state = operators.matrices[split:].reshape(-1, width), self._actions[split:end].reshape(-1)

    def go_to(self, step: int, weight: float, history: Floats) -> None:
        masses, amplitudes = self._level.masses, self._amplitudes[step % len(self._amplitudes)]
        self._mass = (amplitudes[:masses] @ self._linear[:masses]).reshape(self._shape)
        self._matrix = (amplitudes[masses:] @ self._linear[masses:]).reshape(self._shape) + weight * self._mass
        self._load, self._weight, self._history = self._loads[step] - self._mass @ history, weight, history
        self._tape.go_to(step)

    def residual(self, state: Floats) -> Floats:
        self._entries = self._tape.entries(self._operators.basis @ state)
        np.dot(self._on_state[0], state, out=self._on_state[1])
        if self._operators.masses:
            np.dot(self._on_rate[0], self._weight * state + self._history, out=self._on_rate[1])
        return self._matrix @ state - self._load + self._entries @ self._actions

    def matrix(self, newton: bool) -> Floats:
        split, end = self._operators.masses, len(self._flat)
        mass = (self._entries[:split] @ self._flat[:split]).reshape(self._shape)
        matrix = (
            self._matrix + self._weight * mass + (self._entries[split:end] @ self._flat[split:]).reshape(self._shape)
        )
        mass = np.ascontiguousarray((mass + self._mass)[:, : len(mass)])
        if self._weight and np.isfinite(mass).all() and not loop.is_definite(mass):
            raise NoConvergenceError(INDEFINITE)
        return matrix + self._actions.T @ self._tape.derivatives(self._operators.basis) if newton else matrix

    def norm(self, state: Floats) -> float:
        return math.sqrt(state @ state)


def solve(level: Level, movement: Movement, tolerance: float) -> Trajectory:
    """A level's trajectory, by the fast path if the case is linear. `tolerance` is that of a linear step."""
    case, modes = level.case, level.modes
    if not (case.nonlinear and modes):
        return level.solve_linear(movement, tolerance)
    operators = _prepared.get(level) or _prepared.setdefault(level, _Operators(level))
    if operators.tape is None:  # they were zero in every sample
        return level.solve_linear(movement, tolerance)
    coefficients, weights = level.start(movement), rate_weights(case, movement.times)
    if case.time is None:
        coefficients[0, :modes] = nearest_anchor(level.reduction, movement.values)[:modes]
    frozen, iteration = coefficients.copy(), Iteration(case, max(10 * tolerance, case.solver.tolerance))
    differences = np.zeros((loop.DIFFERENCES, modes))
    for first in range(0 if case.time is None else 1, len(weights), BLOCK_STEPS):
        steps = _Steps(level, operators, movement.during(slice(first, first + BLOCK_STEPS)))
        for now in range(first, min(first + BLOCK_STEPS, len(weights))):
            past = coefficients[max(now - 1, 0) :: -1][:2]
            steps.go_to(now - first, weights[now, 0], weights[now, 1 : len(past) + 1] @ past)
            guess = coefficients[now].copy()
            loop.extrapolate(differences, max(now, 1), past[0, :modes], guess[:modes])
            try:
                coefficients[now] = iteration.solve(steps, guess, past[0], modes)
            except NoConvergenceError as error:
                check_inputs(level.reduction.space, movement.during(slice(now, now + 1)))
                cause = INDEFINITE if str(error) == INDEFINITE else "its iteration did not converge"
                raise BreakdownError.at(movement, now, cause) from None
            frozen[now] = iteration.frozen
    return Trajectory(movement, coefficients, frozen)


def nearest_anchor(reduction: Reduction, values: Mapping[str, float]) -> Floats:
    """The coefficients of the nearest training sample: where a steady iteration starts."""
    anchors, here = reduction.anchors, reduction.case.to_unit(values)
    return anchors[np.linalg.norm(anchors[:, : len(here)] - here, axis=1).argmin(), len(here) :]
