"""Scenarios with fewer steps that stand in for others, so that training does not grow with a case's steps."""

from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import golden_sequence
from ale_heat.case.case import Case
from ale_heat.case.coupling import coupling
from ale_heat.case.time_signals import follows_time
from ale_heat.sampling.scenarios import Scenario

# A stand-in has one in _PART of the case's steps, but at least FEWEST_STEPS and at most MOST_STEPS.
_PART, FEWEST_STEPS, MOST_STEPS = 3, 32, 256


def _lasting(case: Case, scenario: Scenario, steps: int, share: float) -> Scenario:
    start, end = case.interval(scenario.values)
    return replace(scenario, is_long=False, steps=steps, end=start + share * (end - start))


def resolved_first_step(case: Case, scenario: Scenario) -> Scenario:
    """Finely resolved: after a shock, a heat flow grows as Δt shrinks."""
    assert case.time is not None
    return _lasting(case, scenario, FEWEST_STEPS, 1 / case.time.steps)


def capped(case: Case, scenario: Scenario) -> Scenario:
    """The run at the case's own Δt, cut off after MOST_STEPS."""
    assert case.time is not None
    is_short = case.time.steps <= MOST_STEPS
    return scenario if is_short else _lasting(case, scenario, MOST_STEPS, MOST_STEPS / case.time.steps)


def whole_run(case: Case, scenario: Scenario, steps: int, longer: float) -> Scenario:
    """The run in so many steps, over `longer` times the case's duration; over its own, if its data depends on t."""
    assert case.time is not None
    if case.feedback.switches:  # longer steps would only be cut into as many parts
        return _lasting(case, scenario, steps, min(1.0, _PART * steps / case.time.steps))
    return _lasting(case, scenario, steps, 1.0 if follows_time(case) else longer)


def _fewer_steps(case: Case) -> int:
    assert case.time is not None
    return min(max(case.time.steps // _PART, FEWEST_STEPS), MOST_STEPS)


def may_coarsen(case: Case) -> bool:
    """With a fixed number of iterations, longer steps would solve another equation."""
    return case.time is not None and case.time.steps >= 2 * FEWEST_STEPS and not case.solver.iterations


def _is_autonomous(case: Case) -> bool:
    """Whether only its inputs change. Any stretch of a drawn signal is then like any other."""
    return may_coarsen(case) and not (case.periodic or follows_time(case) or coupling(case).learned)


def _may_shorten(case: Case) -> bool:
    return bool(case.inputs) and _is_autonomous(case) and _fewer_steps(case) > FEWEST_STEPS


def usual_steps(case: Case) -> int:
    """Those of most candidates and held-out samples."""
    return 1 if case.time is None else _fewer_steps(case) if _may_shorten(case) else case.time.steps


def is_usual(case: Case, scenario: Scenario) -> bool:
    """Whether its steps are like those of a candidate."""
    return scenario.has_own_dt(case) and scenario.steps in (None, usual_steps(case))


def first_part(case: Case, scenario: Scenario) -> Scenario:
    """The start of the run, at the same Δt. A periodic case is kept whole."""
    assert case.time is not None
    steps, fewer = scenario.steps or case.time.steps, _fewer_steps(case)
    return scenario if steps <= fewer or case.periodic else _lasting(case, scenario, fewer, fewer / steps)


def shortened(case: Case, scenarios: list[Scenario]) -> list[Scenario]:
    """Drawn signals keep their Δt and end early. Long scenarios and held inputs take longer steps.

    Signals that the case or the user gives are kept whole.
    """

    def stand_in(each: Scenario) -> Scenario:
        is_held = not each.seed and each.given and all(isinstance(own, float) for own in each.given.values())
        if each.is_long or (is_held and not each.steps):
            return replace(each, steps=_fewer_steps(case))
        return first_part(case, each) if each.steps or (each.seed and not each.given) else each

    return list(map(stand_in, scenarios)) if _may_shorten(case) else scenarios


def sketches(case: Case, scenarios: list[Scenario]) -> list[Scenario]:
    """Cheap first samples. Most take the whole run in fewer steps, each another number, so they visit many times.

    One in four is the first part of a run, for what only the case's own Δt shows.
    """
    counts = np.ceil(_fewer_steps(case) * (1 - golden_sequence(len(scenarios)) / 2)).astype(int).tolist()
    return [
        replace(each, steps=count, is_long=each.is_long and _is_autonomous(case)) if at % 4 else first_part(case, each)
        for at, (each, count) in enumerate(zip(scenarios, counts, strict=True))
    ]
