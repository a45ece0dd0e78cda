"""The true residual of a reduced field, summed over time into a bound on its absolute error."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import cg

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.case.kinds import DIFFUSION, MASS, TRANSFER
from ale_heat.checks.stability import Constants, Stability, refusal
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.norms import moments
from ale_heat.full.assembly import Frame
from ale_heat.full.problem import Problem
from ale_heat.full.steady import check_unique
from ale_heat.full.symmetric import Cholesky
from ale_heat.timeline.rows import RATIO
from ale_heat.timeline.timeline import Timeline


class Residuals:
    def __init__(self, problem: Problem, timeline: Timeline) -> None:
        self._problem, self._timeline, self._times = problem, timeline, timeline.times
        self._stability = Stability(problem.case, problem.space)
        # The factors that the flow and the motion have added to the latest bound.
        self.growth: dict[str, float] = {}
        self._free = np.setdiff1d(np.arange(problem.space.size), problem.boundary.nodes)
        frame, _ = next(problem.frames(timeline.during([len(self._times) // 2])))
        self._factor_fixed_matrix(frame)

    def _factor_fixed_matrix(self, frame: Frame) -> None:
        """B = K₀ − Λ M₀ on the free nodes. That it is positive definite proves a Poincaré inequality."""
        problem, free, assembler = self._problem, self._free, self._problem.assembler
        mass, reaction = self._stability.fix(frame.moment)
        assembler.move(frame)
        if problem.case.time is None:
            check_unique(assembler, problem.boundary.nodes, frame.moment)
        entries = assembler.entries(DIFFUSION.name)
        with_transfer = TRANSFER.name in problem.case.operators and (
            problem.case.time is None or assembler.is_steady(TRANSFER.name)
        )
        if with_transfer:
            entries = entries + assembler.entries(TRANSFER.name)
        nodes = problem.domain.nodes
        stiffness = csr_array((entries, (nodes[assembler.pattern.rows], nodes[assembler.pattern.columns])))
        shifts = [-reaction / 2 if problem.case.time is None else -0.5 / (self._times[-1] - self._times[0])]
        if len(free) and (len(problem.boundary.nodes) or with_transfer):
            lowest = _lowest_eigenvalue(stiffness[free][:, free], mass[free][:, free])
            shifts = [*(each * lowest for each in _SHIFTS), *shifts] if lowest > 0 else shifts
        for self._shift in shifts:
            rows = (stiffness - self._shift * mass)[free]
            self._coupling = rows[:, problem.boundary.nodes]
            self._factors = Cholesky(rows[:, free]) if len(free) else None
            if self._factors is None or self._factors.is_positive_definite:
                return
        raise refusal("the diffusion, with the boundaries and the reaction, must be positive definite", frame.moment)

    def _solve(self, right: Floats) -> Floats:
        return self._factors.solve(right) if self._factors and right.any() else np.zeros(len(right))

    def bound(self, fields: Any) -> float:
        """On the space-time L² norm of the difference between these fields and the full solution."""
        problem, times, free = self._problem, self._times, self._free
        assembler, local, prescribed = problem.assembler, problem.domain.nodes, problem.boundary.nodes
        weights, recent = self._timeline.weights(), deque[Floats](maxlen=2)
        constants, forcing, mended, initial = [], [], 0.0, 0.0
        with track("Certifying", len(times)) as advance:
            for index, (frame, _) in enumerate(problem.frames(self._timeline)):
                solved = index > 0 or problem.case.time is None
                constants.append(self._stability(frame.moment, self._shift, solved))
                # The reduced field is mended to have the true boundary values, so that its error has none.
                field, mending = fields(slice(index, index + 1))[:, 0], np.zeros(problem.space.size)
                mending[prescribed] = frame.boundary - field[prescribed]
                mending[free] = self._solve(-(self._coupling @ mending[prescribed]))
                state = (field + mending)[local]
                assembler.move(frame, weights[index], list(recent))
                recent.appendleft(state)
                if solved:
                    residual = problem.domain.gather(assembler.imbalance(state))[free]
                    forcing.append(abs(float(residual @ self._solve(residual))) / (4 * constants[-1].coercivity))
                    mended += _squared_norm(problem, frame.moment, mending)
                else:
                    error = problem.initial_field(frame)[local] - state
                    initial = float(error @ assembler.pattern.multiply(assembler.entries(MASS.name), error))
                advance(1)
        if problem.case.time is None:
            if constants[0].damping <= 0:
                raise refusal("in a steady case, diffusion and reaction must outweigh a converging flow", frame.moment)
            squared = forcing[0] / constants[0].damping
        else:
            second_order = self._timeline.rows[1:, RATIO] > 0
            damped = [replace(each, damping=max(each.damping, 0.0)) for each in constants]
            squared, no_flow, neither = (
                _summed_over_time(own[1:], forcing, initial, times[1] - times[0], second_order)
                for own in (constants, damped, [replace(each, growth=1.0) for each in damped])
            )
            self.growth = (
                {"flow": math.sqrt(squared / no_flow), "motion": math.sqrt(no_flow / neither)} if neither else {}
            )
        return math.sqrt(squared) + math.sqrt(mended) if squared < math.inf else math.inf


# Λ is tried at these shares of the lowest eigenvalue, which so many rough iterations guess.
_SHIFTS, _INVERSE_ITERATIONS, _ROUGH = (0.5, 0.02), 2, 1e-3


def _squared_norm(problem: Problem, moment: Movement, field: Floats) -> float:
    return abs(moments(problem.subdomain, moment, lambda _: field[:, None])[0, 2]) if field.any() else 0.0


def _lowest_eigenvalue(stiffness: Any, mass: Any) -> float:
    """A guess from above, by inverse iteration. Nothing is factored, and nothing proven."""
    vector, jacobi = np.ones(mass.shape[0]), diags_array(1 / stiffness.diagonal())
    for _ in range(_INVERSE_ITERATIONS):
        vector = cg(stiffness, mass @ vector, rtol=_ROUGH, M=jacobi)[0]
    return float(vector @ (stiffness @ vector) / (vector @ (mass @ vector)))


def _summed_over_time(
    steps: Sequence[Constants], forcing: Sequence[float], initial: float, dt: float, second_order: Floats
) -> float:
    """Add up the steps' energy inequalities, each with the least weight that makes the sum bound the error."""
    total = later = owed = 0.0
    for index in reversed(range(len(steps))):
        step, damping = steps[index], dt * steps[index].damping
        need = 1 / step.lowest_capacity + owed
        # BDF-2's energy lies between low·|eⁿ|² and high·|eⁿ|² + back·|eⁿ⁻¹|².
        low, high, back = 0.25, 1.75, 0.75
        if not second_order[index]:
            if damping <= -0.5:
                return math.inf
            weight = (need + high * later) / (damping + 0.5)
            owed = (weight / 2 + back * later) * step.growth
        else:
            factor = high if later * damping > need else low
            if damping <= -factor:
                return math.inf
            weight = (need + factor * later) / (damping + factor)
            owed = back * step.growth * max(later - weight, 0.0)
        total += weight * dt * forcing[index] if forcing[index] else 0.0
        later = weight * step.growth if second_order[index] else 0.0
    return total + (owed * initial if initial else 0.0)
