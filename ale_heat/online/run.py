"""A reduced solve that its caller steps, saves and resumes."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import warn
from ale_heat.diagnostics.travel import TravelWatch
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.volumes import check_whole_mesh
from ale_heat.modelfile.saved_run import SavedRun
from ale_heat.online.core import ModelCore
from ale_heat.online.driver import Driver, RunCoverage
from ale_heat.online.estimate import Estimate
from ale_heat.results.run import Run
from ale_heat.timeline.step_estimates import StepEstimate
from ale_heat.timeline.stepping import Stepping


class ReducedRun(Run):
    """Also has `error_estimate` and `output_estimates`, over all its steps so far, and `extrapolated`."""

    def __init__(self, core: ModelCore, stepping: Stepping, saved: SavedRun | None = None) -> None:
        super().__init__(core.reduction.space, stepping)
        self._core, self._checks, self._names = core, core.step_checks, list(core.case.outputs)
        self._driver = Driver(core, stepping)
        self._coverage, self._said = RunCoverage(self._driver), set[str | None]()
        if saved is not None:
            self._driver.restore(saved)
            self._coverage.extrapolated = list(saved.extrapolated)
        self._third_state: Floats | None = None
        self._strokes, self._count = (
            self._checks.stroke_check() if self._checks.has_strokes and not stepping.tol else None,
            0,
        )
        self._travel: TravelWatch | None = None
        if self._checks.has_travel and not stepping.tol:
            self._travel = TravelWatch(self._space, core.reduction.movement, stepping.timeline(), stepping.end)
        self.outputs = self._outputs()

    @property
    def extrapolated(self) -> list[str]:
        return self._coverage.extrapolated

    @property
    def error_estimate(self) -> float:
        """Infinite if the richer model broke down. Before the first step, that of the initial field."""
        return self._estimate().field

    @property
    def output_estimates(self) -> dict[str, float]:
        """Of each output's largest error so far, in its unit."""
        return self._estimate().outputs

    def _estimate(self) -> Estimate:
        estimate = self._driver.estimate()
        new = tuple(name for name in estimate.too_large if name not in self._said)
        self._said.update(new)
        for message in replace(estimate, too_large=new).warnings(self._core.trained) if new else ():
            warn(message)
        return estimate

    def values(self) -> Floats:
        self._core.reduction.require_field("`values`")
        self._checked_moment()
        return self._core.reduction.basis @ self._core.system.widened(self._driver.state)

    def save(self) -> bytes:
        """All that `model.resume` needs to go on from here."""
        return self._driver.save(self.extrapolated)

    def _try_step(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        driver = self._driver
        driver.try_step(inputs, dt)
        if self._coverage.extrapolated or driver.tried_inputs_are_beyond:
            try:
                self._checked_moment(tried=True)
            except BaseException:
                driver.discard()
                raise

    def _step_in_parts(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        memory = self._driver.workspace.memory
        latest, earlier = memory["latest"].copy(), memory["earlier"].copy()
        try:
            self._driver.step_in_parts(inputs, dt)
        finally:
            self.outputs = self._outputs()
        # If a switch has cut the step, the state before its last two parts is lost.
        self._third_state = earlier if np.array_equal(memory["earlier"], latest) else None
        if self._coverage.extrapolated or self._driver.tried_inputs_are_beyond:
            self._checked_moment()

    def _step_estimate(self) -> StepEstimate:
        return self._driver.step_estimate()

    def _commit(self) -> dict[str, float]:
        if self._strokes:  # its check needs three states, and the model keeps two
            self._third_state = self._driver.workspace.memory["earlier"].copy()
        self._driver.commit()
        return self._outputs()

    def _outputs(self) -> dict[str, float]:
        return dict(zip(self._names, self._driver.outputs.tolist(), strict=True))

    def _warn_of_step(self) -> None:
        checks, row, self._count = self._checks, self._stepping.row, self._count + 1
        self._coverage.check()
        if checks.predates_strokes:
            self._coverage.flag("motion", checks.unlearned_strokes(row[None]))
        if self._strokes and self._strokes.is_due(self._count, row) and self._third_state is not None:
            memory = self._driver.workspace.memory
            states = np.array([memory["latest"], memory["earlier"], self._third_state])[:, : self._core.system.width]
            checks.add_stroke(self._strokes, self._stepping.timeline(), states)
            if message := self._strokes.warning(checks.field_range(states)):
                self._strokes = None
                warn(message)
        if self._travel:
            may_outrun = functools.partial(
                checks.may_outrun, self._stepping.values, extrapolates=bool(self.extrapolated)
            )
            for message in self._travel.add(row, self.time, may_outrun):
                warn(message)

    def _checked_moment(self, tried: bool = False) -> Movement:
        """The steps see only the reduced mesh, so another cell may have tangled."""
        moment = self._core.reduction.movement(self._stepping.timeline(tried))
        check_whole_mesh(moment)
        return moment

    def _vertices(self) -> Floats:
        self._core.reduction.require_field("`points`")
        return self._checked_moment().points()
