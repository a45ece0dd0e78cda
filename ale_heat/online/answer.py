"""One reduced solve, with its checks. Its estimates are worked out when they are asked for."""

from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.coupling import coupling
from ale_heat.discrete.probes import outside_warnings
from ale_heat.discrete.volumes import check_whole_mesh
from ale_heat.online.core import ModelCore, Request
from ale_heat.online.estimate import Difference, Estimate, magnitudes
from ale_heat.online.workspace import BreakdownError, Trajectory, idle_workspace, solve
from ale_heat.timeline.step_estimates import StepEstimate


class Answer:
    """It gives no warning itself. `extrapolated` names what of it training did not cover."""

    def __init__(self, core: ModelCore, request: Request) -> None:
        self.core, self.timeline, self.extrapolated = core, request.timeline, list(request.beyond)
        self.step_tol = request.timeline.step_tol
        is_checked = bool(self.extrapolated) and not coupling(core.case).moving
        if is_checked:
            check_whole_mesh(core.reduction.movement(self.timeline))
        self._sound_steps = len(self.timeline.rows) * is_checked
        trajectory = solve(core.system, self.timeline)
        self._records, self._rows_solved, whole = trajectory.records, trajectory.timeline, trajectory.without_parts()
        self.timeline = whole.timeline
        self.outputs: dict[str, Floats] = dict(zip(core.case.outputs, whole.outputs.T.copy(), strict=True))
        self.range_warnings = list(core.coverage.beyond_u(trajectory.u_range))
        self.extrapolated += ["u"] * len(self.range_warnings)
        beyond = dict(core.coverage.beyond_loop(trajectory.timeline.rows))
        beyond |= core.steps_beyond(trajectory.timeline) if request.timeline.adaptation else {}
        self.extrapolated += beyond
        self.range_warnings += beyond.values()
        if self.extrapolated and coupling(core.case).moving:
            self._check_mesh(len(self.timeline.rows))
        self._step_warnings = []
        if self.step_tol is None:
            self._step_warnings = list(core.step_checks.warnings(trajectory, extrapolates=bool(request.beyond)))
        self._estimate: Estimate | None = None
        self._step_estimate: StepEstimate | None = None

    def __getstate__(self) -> dict[str, object]:
        """For process pools."""
        return {name: value for name, value in vars(self).items() if name not in ("trajectory", "_in_parts")}

    @cached_property
    def _in_parts(self) -> Trajectory:
        return Trajectory(self.core.system, self._rows_solved, self._records)

    @cached_property
    def trajectory(self) -> Trajectory:
        """At the times of the results."""
        return self._in_parts.without_parts()

    def step_estimate(self) -> StepEstimate:
        if self._step_estimate is None:
            self._step_estimate = self._in_parts.step_estimate(self.step_tol, self.core.check_interval)
        return self._step_estimate

    def warnings(self) -> list[str]:
        """Of steps that are too long, and of points that are never inside the body. The full model has these too."""
        outputs = self.core.case.outputs
        empty = [name for name, each in self.outputs.items() if each[-1] != each[-1] and outputs[name].point]
        outside = [name for name in empty if np.isnan(self.outputs[name]).all()]
        return [*self._step_warnings, *outside_warnings(self.timeline, outside)] if outside else self._step_warnings

    @property
    def has_estimate(self) -> bool:
        return self._estimate is not None

    def estimate(self) -> Estimate:
        if self._estimate is None:
            own, core, names = self._in_parts, self.core, self.core.case.outputs
            try:
                difference = own.error_against(core.rich_system, core.check_interval)
            except BreakdownError:
                difference = Difference.unknown(len(names))
            peaks, result = np.concatenate([difference.gaps, magnitudes(own.outputs)]), np.empty(2 + 2 * len(names))
            penalty = core.coverage.dt_penalty(own.timeline)
            idle_workspace(core.system).memory.call(
                "estimate", result, difference.sums, peaks, core.calibration, penalty
            )
            self._estimate = Estimate.read(result, names)
        return self._estimate

    def values(self, step: int) -> Floats:
        self.core.reduction.require_field("`values`")
        self._check_mesh(step + 1)
        return self.trajectory.fields(slice(step, step + 1))[:, 0]

    def vertices(self, step: int) -> Floats:
        self.core.reduction.require_field("`points`")
        self._check_mesh(step + 1)
        return self.trajectory.movement.during(slice(step, step + 1)).points()

    def _check_mesh(self, steps: int) -> None:
        """The solve saw only the reduced mesh. A field is worth nothing if any cell tangled before it."""
        if steps > self._sound_steps:
            check_whole_mesh(self.trajectory.movement.during(slice(self._sound_steps, steps)))
            self._sound_steps = steps
