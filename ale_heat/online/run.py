"""A reduced solve that its caller steps, saves and resumes."""

import contextlib
import functools
import math
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, warn
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.travel import TravelWatch
from ale_heat.discrete.volumes import check_whole_mesh
from ale_heat.jit.machine import address
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.modelfile.saved_run import SavedRun, damaged
from ale_heat.online.coverage import Coverage, RunCoverage
from ale_heat.online.estimate import Difference, Estimate, largest_gaps, magnitudes
from ale_heat.online.step_checks import StepChecks
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import Trajectory, Workspace
from ale_heat.results.run import Run
from ale_heat.timeline.rows import DT
from ale_heat.timeline.stepping import Clock, Stepping

# The richer model follows after so many steps, or when the estimate is asked for: in turns, each would push the
# other out of the processor's cache.
_STEPS_BEHIND = 256


class ReducedRun(Run):
    """Also has `error_estimate` and `output_estimates`, over all its steps so far, and `extrapolated`."""

    def __init__(
        self,
        trained: TrainedModel,
        systems: tuple[ReducedSystem, ReducedSystem],
        coverage: Coverage,
        checks: StepChecks,
        stepping: Stepping,
    ) -> None:
        self._trained, (self._system, self._rich), case = trained, systems, trained.reduction.case
        super().__init__(trained.reduction.space, stepping)
        self._names = list(case.outputs)
        self._workspace, self._rich_workspace = Workspace(self._system), Workspace(self._rich)
        self._backup = self._workspace.history.copy()
        # The latest record that the richer model has followed, then those that it has not.
        self._records = np.zeros((1 + _STEPS_BEHIND, self._system.record))
        self._rows = np.tile(stepping.row, (1 + _STEPS_BEHIND, 1))
        self._addresses, self._latest = (address(self._records), address(stepping.row)), 0
        # Of the steps followed: the richer model's ∫1, ∫u and ∫u², and the squared distance; NaN once it broke down.
        self._sums = np.zeros(4)
        # Each output's largest gap and magnitude.
        self._peaks, self._said = np.zeros((2, len(self._names))), set[str | None]()
        self._begin(self._workspace, self._records[:1])
        self._follow(slice(1), starting=True)
        self._coverage = RunCoverage(coverage, stepping, self._workspace.u_range)
        self._checks, self._count = checks, 0
        self._strokes = checks.stroke_check() if checks.has_strokes else None
        self._travel: TravelWatch | None = None
        self._watch_travel()
        self.outputs = self._outputs()

    def _watch_travel(self) -> None:
        """From the latest step on."""
        if self._checks.has_travel:
            reduction, stepping = self._trained.reduction, self._stepping
            self._travel = TravelWatch(reduction.space, reduction.movement, stepping.timeline(), stepping.end)

    def _warn_of_step(self) -> None:
        checks, row, self._count = self._checks, self._stepping.row, self._count + 1
        if checks.predates_strokes:
            self._coverage.flag("motion", checks.unlearned_strokes(row[None]))
        if self._strokes and self._strokes.is_due(self._count, row):
            width, places = self._system.width, self._workspace.places
            before = [self._backup[places(name)[:width]] for name in ("latest", "earlier")]
            states = np.array([self._records[self._latest, self._system.state], *before])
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

    def _begin(self, workspace: Workspace, record: Floats) -> None:
        cycle = self._stepping.cycle
        workspace.start(self.parameters, record, self._rows[:1], workspace.periodic_state(cycle) if cycle else None)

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
        self._catch_up()
        difference = Difference(self._sums if self._sums[0] else self._initial_sums, self._peaks[0])
        estimate = Estimate.of(self._trained, difference, self._peaks[1], float(self._coverage.doubt[0]))
        # The tolerance of the field is for a whole run: in its first steps, it has hardly begun to vary.
        early = self.time < self._stepping.end and estimate.field < math.inf
        new = tuple(name for name in estimate.too_large if name not in self._said and not (early and name is None))
        self._said.update(new)
        for message in replace(estimate, too_large=new).warnings(self._trained) if new else ():
            warn(message)
        return estimate

    def values(self) -> Floats:
        self._checked_moment()
        latest = Trajectory(self._system, self._stepping.timeline(), self._records[self._latest :])
        return latest.fields(slice(1))[:, 0]

    def save(self) -> bytes:
        """All that `model.resume` needs to go on from here."""
        self._catch_up()
        arrays = self._kept() | self._stepping.saved()
        saved = SavedRun(self.parameters, tuple(self._stepping.clock), tuple(self.extrapolated), arrays)
        return saved.as_bytes(self._trained)

    def _restore(self, saved: SavedRun) -> None:
        saved.copy_into(self._kept(), len(self._space.mesh.cells))
        try:
            self._stepping.restore(Clock(*saved.clock), float(self._records[0, DT]), saved.arrays)
        except (ValueError, LookupError, TypeError) as error:
            raise damaged(error) from None
        self._coverage.extrapolated, self.outputs = list(saved.extrapolated), self._outputs()
        self._watch_travel()

    def _kept(self) -> dict[str, Floats]:
        spaces = {"model": self._workspace, "rich": self._rich_workspace}
        kept = {f"{name}/{part}": array for name, space in spaces.items() for part, array in space.kept().items()}
        return kept | {
            "record": self._records[0],
            "sums": self._sums,
            "peaks": self._peaks,
            "doubt": self._coverage.doubt,
            "short steps": self._coverage.short_steps,
        }

    def _advance(self, time: float) -> dict[str, float]:
        if self._latest == _STEPS_BEHIND:
            self._catch_up()
        if self._coverage.is_beyond():
            self._checked_moment()
        at, history = self._latest + 1, self._workspace.history
        self._rows[at], self._backup[:] = self._stepping.row, history
        records, row = self._addresses
        try:
            self._workspace.advance_at(records + at * self._records.strides[0], row, 1, self._rows[at:])
            self._coverage.check(time, float(self._rows[at, DT]))
        except BaseException:
            history[:] = self._backup
            raise
        self._latest = at
        return self._outputs()

    def _outputs(self) -> dict[str, float]:
        return dict(zip(self._names, self._records[self._latest, self._system.outputs].tolist(), strict=True))

    def _catch_up(self) -> None:
        if self._latest:
            self._follow(slice(1, self._latest + 1), starting=False)
            self._records[0], self._latest = self._records[self._latest], 0

    def _follow(self, steps: slice, starting: bool) -> None:
        records, rows = self._records[steps], self._rows[steps]
        own, sums = np.empty((len(records), self._rich.record)), np.full(4, math.nan)
        with contextlib.suppress(InputError, SolveError):
            if starting:
                self._begin(self._rich_workspace, own)
            elif not np.isnan(self._sums[0]):
                self._rich_workspace.advance(own, rows)
            else:
                return
            sums, outputs = self._rich_workspace.compare(own, self._system, records), records[:, self._system.outputs]
            np.fmax(self._peaks, [largest_gaps(outputs, own[:, self._rich.outputs]), magnitudes(outputs)], self._peaks)
        if starting:
            self._initial_sums = sums
        if not starting or np.isnan(sums[0]):
            self._sums += sums

    def _checked_moment(self) -> Movement:
        """The steps saw only the reduced mesh."""
        moment = self._trained.reduction.movement(self._stepping.timeline())
        check_whole_mesh(moment)
        return moment

    def _vertices(self) -> Floats:
        return self._checked_moment().points()
