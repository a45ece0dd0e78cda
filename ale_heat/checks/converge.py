"""Convergence studies in space and in time."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, warn
from ale_heat.base.record import Record
from ale_heat.case.case import Case
from ale_heat.case.geometry import check_cell_count
from ale_heat.case.load import CaseLike, as_case
from ale_heat.case.refinement import refined
from ale_heat.discrete.norms import magnitude
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full.errors import Norms, distance, exact_errors
from ale_heat.full.model import Solve
from ale_heat.full.problem import Problem
from ale_heat.full.solve_checks import STROKE
from ale_heat.mesh.mesh import EDGES
from ale_heat.timeline.timeline import plan

_NORMS = ("l2", "h1")
# Below this share of the solution's norm, an error is that of the solvers and of rounding.
_ROUNDING = 1e-10
# An order is hidden if it is this far from that of the differences, and their error is outside these shares of it.
_ORDER_OFF, _LEAST_SHARE, _MOST_SHARE, _LEAST_ORDER = 0.15, 0.85, 2, 0.25


@dataclass(frozen=True)
class ConvergenceLevel(Record):
    """Errors at the last time. Without `exact` they are differences from the level before; the first has None.

    `outputs` are at the last time too.
    """

    h: float
    dt: float | None
    dofs: int
    l2: float | None
    h1: float | None
    outputs: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Convergence(Record):
    """`orders` is between each level and the one before, `order` the last of them, `expected` the theory's.

    `output_changes` has each output's largest difference between the last two levels, at the times that both have.
    """

    levels: list[ConvergenceLevel]
    order: dict[str, float | None]
    orders: list[dict[str, float | None]]
    expected: dict[str, int]
    refined: str
    against: str
    notes: list[str]
    output_changes: dict[str, float] = field(default_factory=dict)


def converge(
    case: CaseLike, refine: str = "space", levels: int = 4, parameters: dict[str, float] | None = None
) -> Convergence:
    """Halve h ("space") or Δt ("time") from the case's own, and measure the order."""
    case = as_case(case)
    values = case.values(parameters, frozen=case.built_in)
    _check(case, refine, limits.whole_number("levels", levels, 2, 30))
    problem, before, rows = Problem(case), None, []
    differences: list[Norms | None] = []
    series: list[Floats] = []
    for level in range(levels):
        if level and refine == "space":
            problem = Problem(refined(problem.case))
        timeline = plan(problem.case, values, refinement=2**level if refine == "time" else 1)
        times = timeline.times
        series = [*series[-1:], np.empty((len(times), len(case.outputs)))]
        # Long steps are meant in all but the last level of a study in time.
        muted = () if refine == "time" and level == levels - 1 else (STROKE,)
        for step in (solve := Solve(problem, timeline, f"Level {level + 1} of {levels}", muted, estimates=False)):
            series[-1][step.index] = [step.outputs[name] for name in case.outputs]
        space, moment = problem.space, problem.movement(solve.taken.during([-1]))
        differences.append(None if before is None else distance(space, moment, step.values, *before))
        before = space, step.vertices, step.values
        errors: Any = exact_errors(space, moment, step.values) or differences[-1] or dict.fromkeys(_NORMS)
        ends = space.mesh.points[space.mesh.cells[:, EDGES[space.mesh.dimension]]]
        h = float(np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).max())
        dt = float(times[-1] - times[-2] if case.has_uneven_steps else times[1] - times[0]) if case.time else None
        rows.append(ConvergenceLevel(h, dt, space.size, **errors, outputs=dict(step.outputs)))

    orders = [{n: _order(a[n], b[n]) for n in _NORMS} for a, b in zip([rows[0], *rows], rows, strict=False)]
    orders[0] = dict.fromkeys(_NORMS)
    in_time = 1 + (case.time is not None and case.time.scheme == "bdf2")
    expected = {"l2": case.degree + 1, "h1": case.degree} if refine == "space" else dict.fromkeys(_NORMS, in_time)
    size = magnitude(Subdomain(space), moment, lambda _: step.values[:, None]).norm
    notes = _notes(case, refine, rows[-1], orders[-1], [each for each in differences if each], expected, size)
    for note in notes:
        warn(note)
    gaps = np.abs(series[1][:: 2 if refine == "time" else 1] - series[0])
    changes = dict(zip(case.outputs, np.fmax.reduce(gaps).tolist(), strict=True))
    against = "exact" if case.exact else "previous"
    return Convergence(rows, orders[-1], orders, expected, refine, against, notes, changes)


def _check(case: Case, direction: str, levels: int) -> None:
    if direction == "space":
        check_cell_count(len(case.mesh.cells) * 2 ** (case.mesh.dimension * (levels - 1)))
    elif direction != "time":
        raise InputError(f"A study refines in 'space' or in 'time', not {direction!r}.")
    elif case.time is None:
        raise InputError("This case is steady, so it cannot be refined in time.")
    elif case.time.tol:
        raise InputError("A study in time cannot be combined with time.tol, which chooses the steps itself.")
    else:
        limits.whole_number("The last level's time.steps", case.time.steps * 2 ** (levels - 1), 1, limits.STEPS)


def _order(coarse: float | None, fine: float | None) -> float | None:
    return math.log2(coarse / fine) if coarse and fine else None


def _notes(
    case: Case,
    direction: str,
    last: ConvergenceLevel,
    order: dict[str, float | None],
    differences: list[Norms],
    expected: dict[str, int],
    size: float,
) -> list[str]:
    if last.l2 is not None and last.l2 <= _ROUNDING * size:
        return ["The error is at the level of rounding, so the observed order means nothing."]
    if not case.exact:
        return [] if len(differences) > 1 else ["Without equation.exact, an order takes at least 3 levels."]
    # Differences between levels hold only the error that is being refined, so they show its share.
    hidden = []
    for norm in _NORMS if case.time else ():
        measured = _order(differences[-2][norm], differences[-1][norm]) if len(differences) > 1 else None
        if measured is not None and abs((order[norm] or 0.0) - measured) <= _ORDER_OFF:
            continue  # it may be above the theory's, as where the exact solution is in the finite element space
        own_order = min(max(measured or expected[norm], _LEAST_ORDER), expected[norm])
        own = differences[-1][norm] / (2**own_order - 1)
        if (
            abs((order[norm] or 0.0) - own_order) > _ORDER_OFF
            and not _LEAST_SHARE < own / (last[norm] or math.inf) < _MOST_SHARE
        ):
            hidden.append(norm.upper())
    if not hidden:
        return []
    other, remedy = ("time", "more steps") if direction == "space" else ("space", "more cells, or degree 2")
    return [f"The error in {other} hides the {' and '.join(hidden)} order in {direction}. Use {remedy}."]
