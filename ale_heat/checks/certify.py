"""A proven bound on the error, from the true residual. docs/error-control.md has the derivation."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ale_heat.base.record import Record
from ale_heat.case.case import Case
from ale_heat.case.kinds import DIFFUSION, FLUX, MASS, REACTION, SKIN, SOURCE, TRANSFER, TRANSPORT, Role
from ale_heat.checks.residuals import Residuals
from ale_heat.checks.stability import refusal
from ale_heat.discrete.norms import SMALLEST_SPREAD, magnitude
from ale_heat.full.problem import Problem
from ale_heat.online.answer import Answer
from ale_heat.online.model import ModelLike, as_model, core_of
from ale_heat.online.workspace import BreakdownError
from ale_heat.timeline.given import Inputs
from ale_heat.timeline.rows import RATIO

# The bound is on the exact discrete solution. The computed one is off by up to this share of its
# spread, from the Krylov solver, and of its norm, from rounding.
_SOLVER_ALLOWANCE, _ROUNDING_ALLOWANCE = 1e-8, 1e-12
# Without a bound, the model is at fault if its estimate is above the first; else what adds the second as a factor.
_POOR, _GROWS = 0.03, 10.0
_IN_THE_PROOF = (MASS, DIFFUSION, TRANSPORT, REACTION, TRANSFER, SOURCE, FLUX)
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
    core_of(model).reduction.require_field("A bound on the error")
    case = model.case
    for item in case.coefficients:
        if item.formula.nonlinear and item.role is not Role.OF:
            raise refusal(f"the equation must be linear, and {item.key} makes it nonlinear")
    for assumption in _not_covered(case):
        raise refusal(assumption)
    request = core_of(model).request_and_warn(parameters, None, end, inputs)
    timeline = request.timeline
    problem, values = Problem(case, each_operator=True), dict(timeline.values)
    with np.errstate(all="ignore"):
        residuals = Residuals(problem, timeline)
        try:
            fast = Answer(core_of(model), request)
        except BreakdownError:
            return Certificate(values, None, math.inf, "the model broke down at these parameters")
        fields = fast.trajectory.fields
        absolute = residuals.bound(fields)
        size = magnitude(problem.subdomain, problem.movement(timeline), fields)
    absolute += _SOLVER_ALLOWANCE * size.spread + _ROUNDING_ALLOWANCE * size.norm
    # The divisor belongs to the full solution, which may be smaller than the reduced one by the error.
    divisor = size.spread - absolute
    if size.spread < SMALLEST_SPREAD * size.norm:
        divisor = SMALLEST_SPREAD * (size.norm - absolute)
    bound = 0.0 if absolute == 0 else absolute / divisor if divisor > 0 else None
    if bound is None and case.switches_order and not timeline.rows[2:, RATIO].all():
        raise refusal('its load switches, and the bound grows tenfold each time that BDF-2 restarts. Use "bdf1"')
    cause = None if bound is not None else _why_none(residuals.growth, fast.estimate().field)
    return Certificate(values, bound, fast.estimate().field, cause)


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
    if any(term.site.on_facets for each in (case.mass, case.operators.get(SKIN.name)) if each for term in each.terms):
        yield "the proof has no skin"
    yield from (f"the proof has no contact, as contact.{each.name} is" for each in case.contacts)
    if case.diffusion.plain_terms != case.diffusion.terms:
        yield "the diffusion must be the same in every direction"
    for operator in (each for each in case.equation.values() if each.kind not in _IN_THE_PROOF):
        yield f"the proof has no {operator.name} term"
    if case.solver.stabilize and TRANSPORT.name in case.operators:
        yield "the proof is for a case without solver.stabilize"
    if case.solver.lumped and case.time:
        yield "the proof is for a case without solver.lumped"
    for name in case.feedback.variables[:1]:
        yield f"the proof has no feedback loop, as {case.feedback.key(name)} makes"
    if case.has_uneven_steps:
        yield "the proof is for equal steps, without time.first or time.tol"
    if case.starts_steady:
        yield 'the proof starts from a known initial error, which initial = "steady" does not have'
    if case.periodic:
        yield "the proof starts from a known initial error, which time.periodic does not have"
