"""The Galerkin model's nonlinear iterations, on a small dense system whose residual DOLFINx assembles.

A state has the unknown coefficients first, and after them those of the lifting, which are given.
"""

import math
from typing import Protocol

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.discrete.iteration import (
    DISTRUST,
    GOOD_RATE,
    LEAST_RATE,
    MOST_HALVINGS,
    NEWTON_ITERATIONS,
    PICARD_ITERATIONS,
    NoConvergenceError,
    least_gain,
    stalled,
)

_DAMPINGS = [0.5**count for count in range(MOST_HALVINGS)]


class System(Protocol):
    def residual(self, state: Floats) -> Floats: ...

    def matrix(self, newton: bool) -> Floats:
        """The Jacobian, or Picard's matrix, at the state of the latest residual, with a column for all of it."""

    def norm(self, state: Floats) -> float: ...


class Iteration:
    """Solves the steps of one run. `frozen` is the state at which the last operators were evaluated."""

    def __init__(self, case: Case, tolerance: float) -> None:
        self._solver, self._tolerance = case.solver, tolerance
        self._inverse: Floats | None = None
        self._rate = 1.0
        self.frozen = np.zeros(0)

    def solve(self, system: System, guess: Floats, last: Floats, unknowns: int) -> Floats:
        """`guess` has this step's lifting, and `last` is the step before."""
        solver, lifting = self._solver, guess[unknowns:]
        if solver.iterations:
            return self._plain(system, last, lifting, solver.newton, solver.iterations)
        # Both methods end at the same solution, so the faster goes first, whichever the case names.
        try:
            self.frozen = self._newton(system, guess)
        except NoConvergenceError:
            self._inverse, start = None, np.r_[last[:unknowns], lifting]
            self.frozen = (
                self._newton(system, start) if solver.newton else self._plain(system, start, lifting, False, None)
            )
        return self.frozen

    def _plain(self, system: System, state: Floats, lifting: Floats, newton: bool, count: int | None) -> Floats:
        sizes = []
        for _ in range(count or PICARD_ITERATIONS):
            residual, matrix = system.residual(state), system.matrix(newton)
            sizes.append(_length(residual))
            change = np.r_[np.zeros(len(residual)), state[len(residual) :] - lifting]
            change += _inverse(matrix) @ (residual - matrix @ change)
            if not math.isfinite(_length(change)):
                break
            state, self.frozen = state - change, state - change if newton else state
            if len(sizes) == count or (not count and _length(change) <= self._tolerance * system.norm(state)):
                return state
        raise stalled(sizes)

    def _newton(self, system: System, state: Floats) -> Floats:
        """With an old Jacobian while that converges fast, and with damping while the changes do not shrink."""
        residual, goal = system.residual(state), self._tolerance * system.norm(state)
        sizes = [_length(residual)]
        for _ in range(2 * NEWTON_ITERATIONS):
            fresh = self._inverse is None
            inverse = self._inverse = _inverse(system.matrix(True)) if self._inverse is None else self._inverse
            change = inverse @ residual
            # A step that trusts the rate of an earlier one does not measure it, so it must assume worse.
            self._rate = 1.0 if fresh else min(1.0, DISTRUST * self._rate)
            if self._rate * (size := _length(change)) <= goal:
                return state - change
            for damping in _DAMPINGS if fresh else _DAMPINGS[:1]:
                trial = state - damping * change
                residual = system.residual(trial)
                following = inverse @ residual
                if (rate := _length(following) / size) <= least_gain(damping):
                    break
            else:
                if fresh:
                    break
                residual, self._inverse = system.residual(state), None
                continue
            state, goal = trial, self._tolerance * system.norm(trial)
            self._rate = max(rate, LEAST_RATE)
            if rate > GOOD_RATE:
                self._inverse = None
            if damping == 1 and rate * rate * size <= goal:
                return state - following
            sizes.append(_length(residual))
        raise stalled(sizes)


def _length(vector: Floats) -> float:
    return math.sqrt(vector @ vector)


def _inverse(matrix: Floats) -> Floats:
    """From a residual to a change of the state, which leaves the lifting alone."""
    inverse = np.zeros(matrix.shape[::-1])
    inverse[: len(matrix)] = solve_or_nan(matrix[:, : len(matrix)], np.eye(len(matrix)))
    return inverse


def solve_or_nan(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)
