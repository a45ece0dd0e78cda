"""A reduced solve's result. Its estimates are worked out when they are asked for."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.cores import on_all_cores
from ale_heat.base.errors import warn
from ale_heat.discrete.probes import outside_warnings
from ale_heat.discrete.volumes import check_whole_mesh
from ale_heat.online.estimate import Difference, Estimate, magnitudes
from ale_heat.online.workspace import BreakdownError, Trajectory, solve
from ale_heat.results.solution import Solution
from ale_heat.timeline.rows import DT
from ale_heat.timeline.timeline import Timeline

if TYPE_CHECKING:
    from ale_heat.online.model import ReducedModel


class ReducedSolution(Solution):
    """Also has `error_estimate`, `output_estimates`, and `extrapolated`: what of it training did not cover."""

    def __init__(self, model: "ReducedModel", timeline: Timeline, beyond: Mapping[str, str]) -> None:
        self.extrapolated, self._model, system = list(beyond), model, model._system
        if self.extrapolated:
            check_whole_mesh(system.reduction.movement(timeline))
        self._sound_steps = len(timeline.rows) if self.extrapolated else 0
        trajectory = solve(system, timeline)
        self._records, series = trajectory.records, trajectory.outputs.T.copy()
        super().__init__(system.reduction.space, timeline, dict(zip(model.case.outputs, series, strict=True)))
        self._beyond_u = list(model._coverage.beyond_u(trajectory.u_range))
        self.extrapolated += ["u"] * len(self._beyond_u)
        self._too_long = list(model._step_checks.warnings(trajectory, extrapolates=bool(beyond)))
        self._estimate: Estimate | None = None
        # Whether asking for an estimate still owes the warnings that it calls for.
        self._may_warn = False
        # Those of a sweep's rows that will probably be asked for their estimates next.
        self._companions: list[ReducedSolution] = []

    def _warnings(self) -> list[str]:
        """Those that only the result shows."""
        case = self._model.case
        empty = [name for name, each in self.outputs.items() if each[-1] != each[-1] and case.outputs[name].point]
        outside = [name for name in empty if np.isnan(self.outputs[name]).all()]
        return [*self._too_long, *outside_warnings(self._timeline, outside)] if outside else self._too_long

    def _warn(self) -> "ReducedSolution":
        for message in (*self._beyond_u, *self._warnings()):
            warn(message)
        self._may_warn = not self.extrapolated
        return self

    def __getstate__(self) -> dict[str, object]:
        """For process pools."""
        return {name: value for name, value in vars(self).items() if name != "_trajectory"} | {"_companions": []}

    @cached_property
    def _trajectory(self) -> Trajectory:
        return Trajectory(self._model._system, self._timeline, self._records)

    @property
    def error_estimate(self) -> float:
        """From the difference to a richer model. Infinite if that one breaks down."""
        return self._estimate_and_warn().field

    @property
    def output_estimates(self) -> dict[str, float]:
        """Of each output's largest error over time, in its unit."""
        return dict(self._estimate_and_warn().outputs)

    def _estimate_and_warn(self) -> Estimate:
        if self._estimate is None and self._companions:
            list(on_all_cores(ReducedSolution._work_out_estimate, self._companions))
        estimate, owed, self._may_warn = self._work_out_estimate(), self._may_warn, False
        for message in estimate.warnings(self._model._trained) if owed else ():
            warn(message)
        return estimate

    def _work_out_estimate(self) -> Estimate:
        if self._estimate is None:
            own, model = self._trajectory, self._model
            try:
                difference = own.difference_from(solve(model._rich_system, own.timeline))
            except BreakdownError:
                difference = Difference.unknown(len(self.outputs))
            doubt = model._coverage.doubt(own.timeline.values, float(own.timeline.rows[-1, DT]))
            self._estimate = Estimate.of(model._trained, difference, magnitudes(own.outputs), doubt)
            self._companions = []
        return self._estimate

    def _values(self, index: int) -> Floats:
        self._check_mesh(index + 1)
        return self._trajectory.fields(slice(index, index + 1))[:, 0]

    def _vertices(self, index: int) -> Floats:
        self._check_mesh(index + 1)
        return self._trajectory.movement.during(slice(index, index + 1)).points()

    def _check_mesh(self, steps: int) -> None:
        """The solve saw only the reduced mesh; a field is worth nothing if any cell tangled before it."""
        if steps > self._sound_steps:
            check_whole_mesh(self._trajectory.movement.during(slice(self._sound_steps, steps)))
            self._sound_steps = steps
