"""Whether a reduced answer's time steps follow its motion and its loads, by the full model's own checks."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.mesh_velocity import ABRUPTNESS, BY_POSITIONS
from ale_heat.case.signals import switches_on
from ale_heat.diagnostics.strokes import StrokeCheck, stroke_cells
from ale_heat.diagnostics.travel import may_travel, too_fast
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import Trajectory
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, at_points
from ale_heat.timeline.rows import DT, columns
from ale_heat.timeline.timeline import Timeline

# A load needs no further check if it passes at _CORNERS corners of the ranges, with steps _LONGER times the case's own.
_CORNERS, _LONGER = 8, 3
# A model from before version 4 is not trained for a step that covers this share of the motion's range.
UNLEARNED = 0.25


class StepChecks:
    """Their cost does not depend on the mesh, unless a load travels fast or an answer is outside the trained ranges."""

    def __init__(self, trained: TrainedModel, system: ReducedSystem) -> None:
        self._trained, self._system, self._case = trained, system, system.case
        self.has_strokes, self.has_travel = StrokeCheck.applies(self._case), may_travel(self._case)

    def stroke_check(self) -> StrokeCheck:
        return StrokeCheck(self._case, self._system.reduction.space, self._system.reduction.movement, self._cells)

    @cached_property
    def _cells(self) -> Floats:
        excerpt = self._system.reduction.excerpt
        return excerpt.stroke_cells if excerpt else stroke_cells(self._case, self._system.cells)

    @cached_property
    def _extreme_rows(self) -> Floats:
        return self._system.reduction.basis_at(self._system.reduction.leading_extremes, self._system.columns)

    def add_stroke(self, check: StrokeCheck, step: Timeline, states: Floats) -> None:
        """`states` are the coefficients after the step, before it, and one step earlier."""
        basis, wide = self._system.reduction.basis, self._system.widened(states).T
        check.add(step, lambda nodes: basis[nodes] @ wide)

    def field_range(self, states: Floats) -> float:
        return float(np.ptp(states @ self._extreme_rows.T))

    def strokes(self, trajectory: Trajectory) -> StrokeCheck | None:
        """Call it after a whole solve. Returns None if no step was abrupt."""
        timeline, states = trajectory.timeline, trajectory.records[:, self._system.state]
        if not self.has_strokes or not len(steps := StrokeCheck.abrupt_steps(timeline)):
            return None
        check = self.stroke_check()
        for step in (step for step in steps.tolist() if step and check.is_due(step, timeline.rows[step])):
            before = step - 2 if step > 1 else -2 if self._case.periodic else 0
            self.add_stroke(check, timeline.during([step]), states[[step, step - 1, before]])
        return check

    def scenarios(self) -> list[Scenario]:
        """The defaults, and some corners of the ranges."""
        case = self._case
        # An orthogonal array: for up to seven parameters, every pair has all four combinations of its ends. Sobol
        # points would need SciPy's slow import.
        masks = np.resize([1, 2, 4, 7, 3, 5, 6], len(case.parameters))
        points = np.bitwise_count(np.arange(min(_CORNERS, 2 ** len(masks)))[:, None] & masks) % 2.0
        return [Scenario(case.values(None)), *at_points(case, points, 0, DrawnFor.CORNERS)]

    @cached_property
    def _loads_are_slow(self) -> bool:
        reduction = self._system.reduction
        for scenario in self.scenarios():
            with suppress(InputError, SolveError):
                longer = scenario.with_steps(self._case, 1 / _LONGER).timeline(self._case)
                if too_fast(reduction.space, reduction.movement, longer):
                    return False
        return True

    def may_outrun(self, values: Mapping[str, float], dt: float, extrapolates: bool) -> bool:
        """Whether a load may travel too far in steps of this length."""
        if not self.has_travel or self._case.time is None:
            return False
        start, end = self._case.interval(values)
        is_usual = dt <= math.sqrt(_LONGER) * (end - start) / self._case.time.steps and not extrapolates
        return not (is_usual and self._loads_are_slow)

    def warnings(self, trajectory: Trajectory, extrapolates: bool) -> Iterator[str]:
        timeline, reduction = trajectory.timeline, self._system.reduction
        if (check := self.strokes(trajectory)) and check.warning():
            yield from filter(None, [check.warning(self.field_range(trajectory.records[:, self._system.state]))])
        if self.has_travel and self.may_outrun(timeline.values, float(timeline.rows[-1, DT]), extrapolates):
            yield from (each.message for each in too_fast(reduction.space, reduction.movement, timeline))

    @cached_property
    def predates_strokes(self) -> bool:
        """Whether it was trained with the derivative of a motion that may be abrupt, which misses strokes."""
        case = self._case
        if self._trained.training.follows_strokes or not case.moving_axes:
            return False
        formulas = [each.value.written_out(case.signal_formulas) for axis in case.axis_motions for each in axis]
        defaults = [each for name in case.moving_inputs if (each := case.inputs[name].default)]
        return any("t" in each.names or switches_on(each) & set(case.timed_names) for each in (*formulas, *defaults))

    def unlearned_strokes(self, rows: Floats) -> Iterator[str]:
        if not self.predates_strokes:
            return
        if (rows[:, columns(self._case)[ABRUPTNESS]] * rows[:, columns(self._case)[BY_POSITIONS]]).max() > UNLEARNED:
            yield (
                "The mesh moves abruptly between two steps, and this model is from a release that did not see such "
                "strokes; the result and its error estimate may be poor. Train it again."
            )
