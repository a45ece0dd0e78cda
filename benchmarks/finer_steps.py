"""The true error of a solution's time steps, from a solve with far finer ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ale_heat.case.case import Case
from ale_heat.full.model import FullModel, FullSolution, Solve, problem_of
from ale_heat.full.problem import Problem
from ale_heat.online.estimate import largest_gaps
from ale_heat.results.solution import Solution
from ale_heat.timeline.given import parameters_and_inputs
from ale_heat.timeline.timeline import plan


def finer_solution(case: Case, parameters: Mapping[str, float] | None, inputs: Any, refinement: int) -> FullSolution:
    parameters, given = parameters_and_inputs(case, parameters, inputs)
    return FullSolution.of(Problem(case), plan(case, case.values(parameters), given=given, refinement=refinement))


def step_errors(case: Case, solution: Solution, finer: Solution) -> dict[str, tuple[float, float]]:
    """Each output's largest error, and its range: for a `when`, that is the duration."""
    own, true = (np.transpose(list(each.outputs.values())) for each in (solution, finer))
    true = true[:: (len(true) - 1) // (len(own) - 1)]
    ranges = np.nan_to_num(np.fmax.reduce(true, axis=0) - np.fmin.reduce(true, axis=0))
    ranges[[each.kind == "when" for each in case.outputs.values()]] = np.ptp(solution.times)
    errors = largest_gaps(case, solution.times, own, true)
    return dict(zip(case.outputs, zip(errors.tolist(), ranges.tolist(), strict=True), strict=True))


def solve_without_estimates(model: FullModel) -> None:
    """With the checks and the balance, as `solve` has them."""
    for _ in Solve(problem_of(model), plan(model.case, model.case.values(None)), estimates=False):
        pass
