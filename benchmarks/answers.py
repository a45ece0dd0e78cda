"""A model's answers where engineers ask, each beside the full model's."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

import ale_heat
from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.full.model import FullSolution, as_reference, steps_taken
from ale_heat.full.problem import Problem
from ale_heat.online.answer import Answer as Solved
from ale_heat.online.core import Request
from ale_heat.online.estimate import largest_gaps, magnitudes
from ale_heat.online.model import ReducedModel, core_of
from ale_heat.online.solution import ReducedSolution
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, at_points

# Over the case's own.
OTHER_STEPS = (0.5, 2.0, 0.3, 1.5, 3.0, 0.75, 5.0, 1.1)
# Below this share of an output's size, an error is the full model's own rounding and iteration.
ROUNDING = 1e-8


@dataclass(frozen=True)
class Answer:
    """Arrays have the field, then each output. A breakdown has infinite errors and estimates."""

    scenario: Scenario
    errors: Floats
    estimates: Floats
    sizes: Floats
    warned: bool


def _round(value: float, low: float, high: float) -> float:
    """With as few digits as keep it in its range, and near."""
    for digits in itertools.count():
        if low <= (short := float(f"{value:.{digits}e}")) <= high and abs(short - value) <= (high - low) / 8:
            return short
    raise AssertionError


def questions(case: Case, count: int, seed: int) -> Iterator[Scenario]:
    """In turn: at or near a corner, at round values, at other steps, and anywhere."""
    random = np.random.default_rng(seed)
    points = random.random((count, len(case.parameters)))
    points[::4] = np.abs(points[::4].round() - 0.05 * random.random(points[::4].shape))
    points[::8] = points[::8].round()
    for index, scenario in enumerate(at_points(case, points, seed, DrawnFor.VALIDATION)):
        if index % 4 == 1:
            short = {name: _round(scenario.values[name], each.low, each.high) for name, each in case.parameters.items()}
            scenario = replace(scenario, values=case.values(short), seed=None)
        elif index % 4 == 2 and case.time:
            scenario = scenario.with_steps(case, OTHER_STEPS[index // 4 % len(OTHER_STEPS)])
        yield scenario


def answers(model: ReducedModel, count: int, seed: int = 7) -> Iterator[Answer]:
    core, problem, width = core_of(model), Problem(model.case), 1 + len(model.case.outputs)
    for scenario in questions(model.case, count, seed):
        timeline = scenario.timeline(model.case)
        taken = steps_taken(full := FullSolution.of(problem, timeline))
        outputs = np.reshape(list(full.outputs.values()), (width - 1, len(full.times))).T
        sizes = np.r_[1.0, magnitudes(outputs)]
        try:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                fast = ReducedSolution(solved := Solved(core, Request(taken, core.steps_beyond(taken))))
                estimates = np.array([fast.error_estimate, *fast.output_estimates.values()])
        except ale_heat.SolveError:
            yield Answer(scenario, np.full(width, math.inf), np.full(width, math.inf), sizes, warned=True)
            continue
        errors = np.r_[
            as_reference(full).error(solved.trajectory.fields),
            largest_gaps(core.case, timeline.times, solved.trajectory.outputs, outputs),
        ]
        # A warning of steps that are too long is about the full model too, so the errors here cannot judge it.
        of_steps = set(core.step_checks.warnings(solved.trajectory, bool(fast.extrapolated)))
        warned = bool({str(each.message) for each in said} - of_steps or fast.extrapolated)
        yield Answer(scenario, errors, estimates, sizes, warned)


@dataclass(frozen=True)
class Verdict:
    """Counts of answers; `seen` and `counted` are of the outputs' estimates at the trained steps."""

    answers: int
    fooled: int
    broken: int
    at_own_steps: int
    within: int
    false_alarms: int
    seen: int
    counted: int

    @classmethod
    def of(cls, model: ReducedModel, found: list[Answer]) -> "Verdict":
        limits = np.array([tol or math.inf for tol in (model.tol, *model.output_tols.values())])
        errors, estimates, sizes = (
            np.array([getattr(a, key) for a in found]) for key in ("errors", "estimates", "sizes")
        )
        own, warned = np.array([[a.scenario.steps is None, a.warned] for a in found]).T
        counted = (errors > ROUNDING * sizes) & np.isfinite(errors) & own[:, None]
        seen = counted & (estimates >= 0.5 * errors) & (estimates <= 5 * errors)
        return cls(
            answers=len(found),
            fooled=int(((errors > limits) & (errors > 3 * estimates)).any(axis=1).sum()),
            broken=int(np.isinf(errors[:, 0]).sum()),
            at_own_steps=int(own.sum()),
            within=int((errors <= limits).all(axis=1)[own].sum()),
            false_alarms=int((warned & (errors <= limits / 2).all(axis=1)).sum()),
            seen=int(seen[:, 1:].sum()),
            counted=int(counted[:, 1:].sum()),
        )
