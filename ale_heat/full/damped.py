"""A damped Newton iteration, for steps that plain Newton cannot solve: a phase change, or a poor first guess."""

import math
from collections.abc import Callable

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.iteration import (
    BEFORE_REVERSING,
    DAMPED_ITERATIONS,
    FIRST_CUT,
    FLAT,
    LAST_CUT,
    NARROW,
    TRIALS,
    WITH_DERIVATIVES,
    WITH_UPDATES,
    may_hold_diffusion,
    may_reverse,
    stalled,
)
from ale_heat.full.assembly import Assembler
from ale_heat.full.linear import Corrector

# A residual is rounding within this many units in the last place of the terms that it is made of.
_ROUNDING = 16 * np.finfo(float).eps


def is_rounding(assembler: Assembler, linear: Corrector, matrix: Floats, state: Floats, residual: Floats) -> bool:
    terms = linear.free_part(assembler.pattern.multiply(abs(matrix), np.abs(state)))
    free, dot = linear.free_part(residual), assembler.domain.dot
    return bool(dot(free, free) <= _ROUNDING**2 * dot(terms, terms) < math.inf)


class DampedNewton:
    """Its line search makes the residual orthogonal to the step.

    If the problem has a convex energy, that minimises it.
    """

    def __init__(self, assembler: Assembler, linear: Corrector) -> None:
        self._assembler, self._linear, self._dot = assembler, linear, assembler.domain.dot
        self._may_hold, self._may_reverse = may_hold_diffusion(assembler.case), may_reverse(assembler.case)
        # Subtracted from the residual, so that a load can be applied in stages.
        self.relief: Floats | float = 0.0

    def __call__(self, state: Floats, _last: Floats) -> Floats:
        assembler, linear, solver = self._assembler, self._linear, self._assembler.case.solver
        sizes, before, residual = [], math.inf, None
        guess, with_derivatives = state, WITH_DERIVATIVES if self._may_hold else DAMPED_ITERATIONS
        linear.aim_at(state)
        for iteration in range(DAMPED_ITERATIONS):
            exact = solver.newton and iteration < with_derivatives
            if not exact and (iteration < WITH_UPDATES or not self._may_hold):
                assembler.freeze(state)
                residual = None
            residual = self._residual(state, exact) if residual is None else residual
            matrix, free = (
                assembler.jacobian() if exact else assembler.system()[0],
                linear.free_part(residual),
            )
            sizes.append(math.sqrt(self._dot(free, free)))
            if not math.isfinite(sizes[-1]):
                break
            linear.set_matrix(matrix)
            step = linear.solve(-residual)
            bend = assembler.heat.path(matrix) if assembler.heat and linear.spans_all_fields else np.copy
            length = math.sqrt(max(self._dot(step, step), self._dot(bent := bend(step), bent)))
            if length <= solver.tolerance * math.sqrt(self._dot(state, state)):
                self._residual(state := state + bent, exact)
                return state
            if length > before / 2 and is_rounding(assembler, linear, matrix, state, residual):
                return state
            if self._may_reverse and iteration >= BEFORE_REVERSING and self._dot(step, free) > 0:
                step = -step
            if (found := self._search(state, step, bend, free, exact)) is not None:
                (state, residual), before = found, length
            elif exact and self._may_hold:  # a conductivity's derivative may make the Jacobian all but singular
                state, with_derivatives, before = guess, 0, math.inf
            else:
                break
        raise stalled(sizes)

    def _residual(self, state: Floats, exact: bool) -> Floats:
        """Without `exact`, the conductivity stays as it was at the iteration's start."""
        assembler = self._assembler
        if exact:
            return assembler.residual(state) - self.relief
        assembler.freeze(state, holding=self._may_hold)
        return assembler.imbalance(state) - self.relief

    def _search(
        self, state: Floats, step: Floats, bend: Callable[[Floats], Floats], free: Floats, exact: bool
    ) -> tuple[Floats, Floats] | None:
        """The line search.

        Returns the state and its residual. If the step is no descent direction, the residual's norm must fall instead.
        """
        first, size = self._dot(step, free), self._dot(free, free)
        low, high, share = (0.0, first), (1.0, math.nan), 1.0
        for _ in range(TRIALS):
            residual = self._residual(trial := state + bend(share * step), exact)
            own = self._linear.free_part(residual)
            slope, shrinks = self._dot(step, own), self._dot(own, own) <= (1 - share / 2) * size
            if first >= 0 or not math.isfinite(slope):
                high = share, math.nan
                done = shrinks
            else:
                low, high = ((share, slope), high) if slope < 0 else (low, (share, slope))
                done = abs(slope) <= -FLAT * first or (slope < 0 and (share == 1 or high[0] < NARROW * share))
            if done:
                return trial, residual
            # The secant's root, kept well inside the bracket.
            place = low[1] / (low[1] - high[1]) if math.isfinite(high[1]) else 0.5
            share = low[0] + (high[0] - low[0]) * min(max(place, FIRST_CUT), LAST_CUT)
        return None
