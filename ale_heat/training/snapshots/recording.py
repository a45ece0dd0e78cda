"""One full solve, compressed in time while it runs."""

import math
import time
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats, return_freed_memory
from ale_heat.case.case import Case
from ale_heat.discrete.norms import Magnitude, magnitude
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.full.march import March
from ale_heat.full.problem import Problem
from ale_heat.full.solve_checks import SolveChecks
from ale_heat.timeline.derived import Derived
from ale_heat.timeline.rows import part_column
from ale_heat.timeline.timeline import Timeline
from ale_heat.training.compression import rom
from ale_heat.training.settings import Settings

# The parts of steps may add so many modes in time to those of the steps themselves.
_MODES_OF_PARTS = 500
# From so many unknowns, the gaps in the heap are worth the time that giving them back takes.
_LARGE = 100_000
_CUT = "The full model had to cut a step into parts. A reduced model does not, so the two differ there: use more steps."


@dataclass(frozen=True)
class SampleSummary:
    """What is known of a sample without reading its arrays."""

    seconds: float
    # The norm that errors are relative to, and its ratio to the solution's own norm.
    divisor: float
    contrast: float
    # What the full model warned of, by kind.
    warnings: dict[str, str]


class RunningSize:
    """The solution's spread and norm so far, in the weights of the POD."""

    def __init__(self, subdomain: Subdomain) -> None:
        self._total, self._weights, self._totals, self._offset = subdomain.total, subdomain.weights, np.zeros(3), 0.0
        self.spread, self.contrast = 0.0, 1.0

    def add(self, rows: Floats) -> float:
        """Returns what the field adds to the spread, in the sense of a 2-norm."""
        if not self._totals[0]:
            self._offset = float(self._total(self._weights @ rows))
        shifted = rows - self._offset
        weighted = self._weights * shifted
        self._totals += np.array([1.0, *self._total((weighted.sum(), weighted @ shifted))])
        size, before = Magnitude.of(self._totals, self._offset), self.spread
        if size.norm:
            self.spread, self.contrast = size.divisor, size.divisor / size.norm
        return math.sqrt(max(self.spread**2 - before**2, 0.0))


def keeps_rows(case: Case) -> bool:
    """Whether a sample's rows differ from the planned ones, so that it must keep them as `parts`."""
    return case.cuts_steps or bool(case.feedback)


def record(problem: Problem, settings: Settings, timeline: Timeline) -> tuple[SampleSummary, dict[str, Floats]]:
    """The trajectory as `fields` [mode, row] times `history` [mode, time]; and its `outputs` [time, output].

    If the steps are cut, each part counts as a time, with NaN for its outputs.
    """
    case, subdomain, most = (
        problem.case,
        problem.subdomain,
        len(timeline.rows) + _MODES_OF_PARTS * bool(timeline.adaptation),
    )
    roots, size = np.sqrt(subdomain.weights), RunningSize(subdomain)
    solution = rom.Stream(len(roots), settings.kept_accuracy, most, remember=True, comm=subdomain.comm)
    outputs, seconds, clock = [], 0.0, time.perf_counter()
    march = March(problem, timeline.values)
    march.watch = watch = SolveChecks(problem, timeline)
    for step, _ in march.through(timeline):
        seconds += time.perf_counter() - clock
        solution.add(roots * (rows := subdomain.own(step.values)), size.add(rows))
        outputs.append([math.nan if step.is_part else step.outputs[name] for name in case.outputs])
        if subdomain.space.size > _LARGE:
            return_freed_memory()
        clock = time.perf_counter()
    return_freed_memory()
    basis, timeline = solution.basis(), march.taken(timeline)
    fields, history = basis.modes.T, basis.coefficients
    del solution
    fields /= roots
    with np.errstate(all="ignore"):
        divisor = magnitude(subdomain, problem.movement(timeline), lambda steps: fields.T @ history[:, steps]).divisor
    arrays = {"fields": fields, "history": history, "outputs": np.array(outputs)}
    arrays |= {"parts": timeline.rows[:, : part_column(case) + 1]} if keeps_rows(case) else {}
    warnings = watch.warnings() | ({"cut": _CUT} if march.has_cut else {})
    return SampleSummary(subdomain.allgather(seconds)[0], divisor, size.contrast, warnings), arrays


def replayed_outputs(problem: Problem, timeline: Timeline, fields: Floats, history: Floats) -> Floats:
    """The outputs [time, output] of a sample that was saved without them."""
    case, assembler, weights = problem.case, problem.assembler, timeline.weights()
    derived, outputs = Derived(case, timeline.values), []
    # A periodic solve's first step has the cycle's last steps before it.
    recent = [problem.domain.state(fields.T @ history[:, -2])] if case.periodic else []
    for index, (frame, readings) in enumerate(problem.frames(timeline)):
        state = problem.domain.state(fields.T @ history[:, index])
        with np.errstate(all="ignore"):
            assembler.move(frame, weights[index], recent if weights[index, 0] else ())
            assembler.freeze(state)
            measured = problem.outputs(frame, problem.domain.field(state), readings, first=not index)
        outputs.append(list(derived.try_step(measured, timeline.rows[index]).values()))
        derived.commit()
        recent = [state, *recent[:1]]
    return np.array(outputs)
