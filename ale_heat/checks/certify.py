"""A proven bound on the error, from the true residual. docs/error-control.md has the derivation."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import cg

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.base.record import Record
from ale_heat.case.case import Case
from ale_heat.checks.stability import Constants, Stability, refusal
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.norms import SMALLEST_SPREAD, magnitude, moments
from ale_heat.full.assembly import Frame
from ale_heat.full.extension import Cholesky
from ale_heat.full.problem import Problem
from ale_heat.full.steady import check_unique
from ale_heat.online.model import ModelLike, ReducedSolution, as_model
from ale_heat.online.workspace import BreakdownError
from ale_heat.timeline.given import Inputs
from ale_heat.timeline.rows import RATIO
from ale_heat.timeline.timeline import Timeline

# The bound is on the exact discrete solution. The computed one is off by up to this share of its
# spread, from the Krylov solver, and of its norm, from rounding.
_SOLVER_ALLOWANCE, _ROUNDING_ALLOWANCE = 1e-8, 1e-12
# Without a bound, the model is at fault if its estimate is above the first; else what adds the second as a factor.
_POOR, _GROWS = 0.03, 10.0
_GROWTHS = {
    "flow": "the flow, taken as linear within each cell, converges or departs from the true one by more than the "
    "diffusion makes up for. A finer mesh across the flow, or a shorter --end, lessens that; or use `validate`",
    "motion": "the mesh stretches unevenly, again and again. A shorter --end lessens that; or use `validate`",
}


@dataclass(frozen=True)
class Certificate(Record):
    """If there is no `error_bound`, `cause` says why."""

    parameters: dict[str, float]
    error_bound: float | None
    error_estimate: float
    cause: str | None = None


def certify(
    model: ModelLike,
    parameters: Mapping[str, float] | None = None,
    end: float | None = None,
    inputs: Inputs | None = None,
) -> Certificate:
    """An upper bound on the error, with no full solve. A case that it does not cover raises InputError."""
    model = as_model(model)
    case = model.case
    for item in case.coefficients:
        if item.formula.nonlinear:
            raise refusal(f"the equation must be linear, and {item.key} makes it nonlinear")
    for assumption in _not_covered(case):
        raise refusal(assumption)
    timeline, beyond = model._plan_and_warn(parameters, None, end, inputs)
    problem, values = Problem(case, apart=True), dict(timeline.values)
    with np.errstate(all="ignore"):
        residuals = _Residuals(problem, timeline)
        try:
            fast = ReducedSolution(model, timeline, beyond)
        except BreakdownError:
            return Certificate(values, None, math.inf, "the model broke down at these parameters")
        fields = fast._trajectory.fields
        absolute = residuals.bound(fields)
        size = magnitude(problem.space, problem.movement(timeline), fields)
    absolute += _SOLVER_ALLOWANCE * size.spread + _ROUNDING_ALLOWANCE * size.norm
    # The divisor belongs to the full solution, which may be smaller than the reduced one by the error.
    divisor = size.spread - absolute
    if size.spread < SMALLEST_SPREAD * size.norm:
        divisor = SMALLEST_SPREAD * (size.norm - absolute)
    bound = 0.0 if absolute == 0 else absolute / divisor if divisor > 0 else None
    if bound is None and case.switches_order and not timeline.rows[2:, RATIO].all():
        raise refusal('its load switches, and the bound grows tenfold each time that BDF-2 restarts. Use "bdf1"')
    cause = None if bound is not None else _why_none(residuals.growth, fast.error_estimate)
    return Certificate(values, bound, fast.error_estimate, cause)


def _why_none(growth: Mapping[str, float], estimate: float) -> str:
    if estimate > _POOR:
        return "the model is too poor at these parameters to be bounded"
    worst = max(growth, key=growth.__getitem__, default="")
    if not worst or growth[worst] < _GROWS:
        return (
            "the proof, not the model, is too weak here. It measures the error's gradient, which is large beside so "
            "little diffusion; a model trained with a smaller tolerance may have a bound"
        )
    factor = f"{growth[worst]:.0e} times" if math.isfinite(growth[worst]) else "without limit"
    return f"the proof, not the model, is too weak here. It must allow an error to grow {factor}, as {_GROWTHS[worst]}"


def _not_covered(case: Case) -> Iterator[str]:
    yield from (f"the equation must be linear, and {item.key} makes it nonlinear" for item in case.enthalpies)
    if case.operators["diffusion"].plain_terms != case.operators["diffusion"].terms:
        yield "the diffusion must be the same in every direction"
    if case.solver.stabilize and "transport" in case.operators:
        yield "the proof is for a case without solver.stabilize"
    if case.solver.lumped and case.time:
        yield "the proof is for a case without solver.lumped"
    if case.periodic:
        yield "the proof starts from a known initial error, which time.periodic does not have"


class _Residuals:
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
        entries = assembler.entries("diffusion")
        with_transfer = "transfer" in problem.case.operators and (
            problem.case.time is None or assembler.is_steady("transfer")
        )
        if with_transfer:
            entries = entries + assembler.entries("transfer")
        nodes = problem.domain.nodes
        stiffness = csr_array((entries, (nodes[assembler.pattern.rows], nodes[assembler.pattern.columns])))
        shifts = [-reaction / 2 if problem.case.time is None else -0.5 / (self._times[-1] - self._times[0])]
        if len(free) and (len(problem.boundary.nodes) or with_transfer):
            lowest = _lowest_eigenvalue(stiffness[free][:, free], mass[free][:, free])
            shifts = [lowest / 2, lowest / 50, *shifts] if lowest > 0 else shifts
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
                    initial = float(error @ assembler.pattern.multiply(assembler.entries("mass"), error))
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


def _squared_norm(problem: Problem, moment: Movement, field: Floats) -> float:
    return abs(moments(problem.space, moment, lambda _: field[:, None])[0, 2]) if field.any() else 0.0


def _lowest_eigenvalue(stiffness: Any, mass: Any) -> float:
    """A guess from above, by two steps of inverse iteration. Nothing is factored, and nothing proven."""
    vector, jacobi = np.ones(mass.shape[0]), diags_array(1 / stiffness.diagonal())
    for _ in range(2):
        vector = cg(stiffness, mass @ vector, rtol=1e-3, M=jacobi)[0]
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
