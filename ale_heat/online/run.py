"""A reduced solve that its caller steps, saves and resumes."""

import contextlib
import math
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, warn
from ale_heat.case.time_signals import TimeSignals
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.volumes import check_whole_mesh
from ale_heat.jit.machine import address
from ale_heat.kernel.step import DT, OUTPUTS, TIME
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.modelfile.saved_run import SavedRun
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import Trajectory, Workspace, relative_distance
from ale_heat.results.run import Clock, Run

# The richer model follows after so many steps, or when the estimate is asked for: in turns, each would push the
# other out of the processor's cache.
_STEPS_BEHIND = 256


class ReducedRun(Run):
    """Also has `error_estimate`, over all its steps so far, and `extrapolated`."""

    def __init__(
        self,
        trained: TrainedModel,
        systems: tuple[ReducedSystem, ReducedSystem],
        values: dict[str, float],
        clock: Clock,
    ) -> None:
        self._trained, (self._system, self._rich), case = trained, systems, trained.reduction.case
        super().__init__(case, trained.reduction.space, values, clock)
        self.extrapolated, self._names = case.outside(values), list(case.outputs)
        self._watches_mesh = bool(self.extrapolated)
        self._workspace, self._rich_workspace = Workspace(self._system), Workspace(self._rich)
        self._backup = self._workspace.history.copy()
        # The latest record that the richer model has followed, then those that it has not.
        self._records = np.zeros((1 + _STEPS_BEHIND, self._system.record))
        self._address, self._latest = address(self._records), 0
        # Of the steps followed: the richer model's ∫1, ∫u and ∫u², and the squared distance; NaN once it broke down.
        self._sums = np.zeros(4)
        self._familiar_until = self._end
        self._records[0, TIME] = case.interval(values)[0]
        self._workspace.start(values, self._records[:1])
        self._follow(self._records[:1], starting=True)
        self.outputs = self._outputs()

    @property
    def error_estimate(self) -> float:
        """Infinite if the richer model broke down. Before the first step, that of the initial field."""
        self._catch_up()
        distance = relative_distance(self._sums if self._sums[0] else self._initial_sums)
        return math.hypot(distance, self._trained.training.estimate_floor)

    def values(self) -> Floats:
        self._checked_moment()
        latest = Trajectory(self._system, self.parameters, self._records[self._latest :])
        return latest.fields(slice(1))[:, 0]

    def save(self) -> bytes:
        """All that `model.resume` needs to go on from here."""
        self._catch_up()
        saved = SavedRun(self.parameters, tuple(self._clock), tuple(self.extrapolated), self._kept())
        return saved.as_bytes(self._trained)

    def _restore(self, saved: SavedRun) -> None:
        saved.copy_into(self._kept(), len(self._space.mesh.cells))
        self._clock, self.extrapolated, self.outputs = Clock(*saved.clock), list(saved.extrapolated), self._outputs()

    def _kept(self) -> dict[str, Floats]:
        spaces = {"model": self._workspace, "rich": self._rich_workspace}
        kept = {f"{name}/{part}": array for name, space in spaces.items() for part, array in space.kept().items()}
        return kept | {"record": self._records[0], "sums": self._sums}

    def _advance(self, clock: Clock) -> dict[str, float]:
        if self._latest == _STEPS_BEHIND:
            self._catch_up()
        if self._watches_mesh:
            self._checked_moment(clock.time)
        row, history = self._latest + 1, self._workspace.history
        record = self._records[row : row + 1]
        record[0, TIME], record[0, DT], self._backup[:] = clock.time, clock.dt, history
        try:
            self._workspace.advance(record, self._address + row * self._records.strides[0])
            if clock.time > self._familiar_until:
                self._look_ahead(clock.time)
        except BaseException:
            history[:] = self._backup
            raise
        self._latest = row
        return self._outputs()

    def _outputs(self) -> dict[str, float]:
        values = self._records[self._latest, OUTPUTS : OUTPUTS + len(self._names)].tolist()
        return dict(zip(self._names, values, strict=True))

    @cached_property
    def _signals(self) -> TimeSignals:
        return TimeSignals(self._system.case, self.parameters)

    def _look_ahead(self, time: float) -> None:
        until = math.inf if "t" in self.extrapolated else self._signals.familiar_until(time)
        if until < time:
            warn(
                f"At t = {time:g} the case's data or motion has left what it did up to t = {self._end:g}, where "
                "training ended; the result and its error estimate may be poor. Train with a later time.end."
            )
            self.extrapolated, until = [*self.extrapolated, "t"], math.inf
        self._familiar_until, self._watches_mesh = until, bool(self.extrapolated)

    def _catch_up(self) -> None:
        if self._latest:
            self._follow(self._records[1 : self._latest + 1], starting=False)
            self._records[0], self._latest = self._records[self._latest], 0

    def _follow(self, records: Floats, starting: bool) -> None:
        own, sums = np.empty((len(records), self._rich.record)), np.full(4, math.nan)
        own[:, :OUTPUTS] = records[:, :OUTPUTS]
        with contextlib.suppress(InputError, SolveError):
            if starting:
                self._rich_workspace.start(self.parameters, own)
            elif not np.isnan(self._sums[0]):
                self._rich_workspace.advance(own)
            else:
                return
            sums = self._rich_workspace.compare(own, self._system, records)
        if starting:
            self._initial_sums = sums
        if not starting or np.isnan(sums[0]):
            self._sums += sums

    def _checked_moment(self, time: float | None = None) -> Movement:
        """The steps saw only the reduced mesh."""
        moment = self._trained.reduction.movement(self.parameters, np.array([self.time if time is None else time]))
        check_whole_mesh(moment)
        return moment

    def _vertices(self) -> Floats:
        return self._checked_moment().points()
