"""A reduced run in Python: the memory of the compiled driver, and the messages for what that finds."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NoReturn

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import warn
from ale_heat.case.time_signals import TimeSignals
from ale_heat.jit.machine import padded
from ale_heat.jit.memory import Memory
from ale_heat.kernel.driver import Beyond
from ale_heat.kernel.estimate import Sum
from ale_heat.loop.memory import MATRICES, STATE, VECTORS
from ale_heat.modelfile.saved_run import SavedRun, damaged
from ale_heat.online.core import ModelCore
from ale_heat.online.coverage import MAY_BE_POOR
from ale_heat.online.estimate import Estimate
from ale_heat.online.parts import MODELS, driver_machine, raise_for_clock
from ale_heat.online.workspace import Workspace
from ale_heat.timeline.rows import DT, set_scalars
from ale_heat.timeline.step_estimates import StepEstimate
from ale_heat.timeline.stepping import Stepping
from ale_heat.timeline.switch_delays import DELAYS

# The arrays of a saved run: the driver's by their names there, and those that each model has.
_SAVED = {"record": "record", "sums": "sums", "peaks": "peaks", "doubt": "dt penalty", "short steps": "short steps"}
_SAVED_OF_EACH = (
    "latest",
    "earlier",
    "guess",
    "differences",
    "inverse",
    "memory",
    "cells",
    "second inverse",
    "derived",
    STATE,
    VECTORS,
    MATRICES,
)
_RATES = ("latest rates", "earlier rates", "known rates")
_SAVED_OF = {
    "model": _RATES,
    "rich": (),
    "corrected": (*_RATES, "followed latest", "followed earlier", "first row", "earlier values", "step tally", DELAYS),
}


class Driver:
    """`try_step` as often as is wanted, and then `commit` the last try, or `discard` them all.

    `outputs` and `state` are those of the latest commit, and `tried_outputs` those of the latest try.
    """

    def __init__(self, core: ModelCore, stepping: Stepping, has_estimate: bool = True) -> None:
        self.core, self.stepping, self.workspace = core, stepping, Workspace(system := core.system)
        rich = core.rich_system if has_estimate else system
        self._rich_workspace = Workspace(rich) if has_estimate else self.workspace
        self._corrected = Workspace(system) if has_estimate else self.workspace
        models = zip(MODELS, (self.workspace, self._rich_workspace, self._corrected), strict=True)
        parts = {"timeline": stepping.memory} | {name: each.memory for name, each in models}
        self._memory = memory = Memory(driver_machine(system), core.driver_layout(has_estimate), parts)
        self._check_each_part()
        self._try_step, self._commit = memory.entry("try_step"), memory.entry("commit")
        self.outputs, self.tried_outputs = (
            memory[name][: len(core.case.outputs)] for name in ("outputs", "tried outputs")
        )
        self.state, self._inputs_beyond = memory["record"][system.state], memory["inputs beyond"]
        first = stepping.cycle or stepping.timeline()
        if failure := memory.call(
            "start", np.empty((2 * len(first.rows), rich.record)), first.rows, len(first.rows) - 1
        ):
            raise self.workspace.explain(failure, first)
        # How many limits of training the run has passed.
        self.passed_limits = int(np.count_nonzero(self.beyond))

    def _check_each_part(self) -> None:
        if self.stepping.tol:
            self._memory.bind("check interval", 1)

    @property
    def beyond(self) -> Floats:
        """As `Beyond` says."""
        return self._memory["beyond"]

    @property
    def tried_inputs_are_beyond(self) -> bool:
        return self._inputs_beyond.item(0) > 0

    def try_step(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        if failure := self._try_step(self.stepping.request(inputs, dt)):
            self._fail(failure)

    def try_part(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        """If steps are cut: the next part of the step that is accepted."""
        if failure := self._memory.call("try_part", self.stepping.request(inputs, dt)):
            self._fail(failure)

    def step_in_parts(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        """If steps are cut: all parts of the next step, each committed."""
        before = self.stepping.time
        failure = self._memory.call("step_in_parts", self.stepping.request(inputs, dt))
        if self.stepping.time > before:
            self.passed_limits = int(np.count_nonzero(self.beyond))
            self.stepping.note_commit()
        if failure:
            self._fail(failure)

    def _fail(self, failure: int) -> NoReturn:
        raise_for_clock(failure, self.stepping)
        raise self.workspace.explain(failure, self.stepping.timeline(tried=True))

    def commit(self) -> None:
        self.passed_limits = self._commit()
        self.stepping.note_commit()

    def discard(self) -> None:
        self._memory.call("discard")

    def retune(self, values: Mapping[str, float]) -> None:
        """Use other parameters from here on, in a run without an estimate. The times stay."""
        self.stepping.retune(values)
        set_scalars(self.workspace.memory, self.core.case, values)
        self.workspace.memory.call("retune")

    def take_state_of(self, other: "Driver") -> None:
        """That of the model alone: the clock and the signals stay."""
        self.workspace.memory.persistent[:] = other.workspace.memory.persistent
        self.outputs[:] = other.outputs

    def estimate(self) -> Estimate:
        self._memory.call("estimate")
        return Estimate.read(self._memory["estimates"], self.core.case.outputs)

    def step_estimate(self) -> StepEstimate:
        self._memory.call("estimate")
        return StepEstimate.read(self._memory["step estimates"], self.core.case, self.stepping.tol)

    def save(self, extrapolated: Iterable[str]) -> bytes:
        self._memory.call("catch_up")
        clock, arrays = self.stepping.saved()
        saved = SavedRun(dict(self.stepping.values), clock, tuple(extrapolated), self._saved_arrays() | arrays)
        return saved.as_bytes(self.core.trained)

    def restore(self, saved: SavedRun) -> None:
        """Of a run that was started with the saved parameters."""
        saved.copy_into(self._saved_arrays(), len(self.core.case.mesh.cells))
        record = self._memory["record"]
        try:
            self.stepping.restore(saved.clock, float(record[DT]), saved.arrays)
        except (ValueError, LookupError, TypeError) as error:
            raise damaged(error) from None
        self.outputs[:] = record[self.core.system.outputs]
        self._check_each_part()
        if "corrected/latest" not in saved.arrays:
            self._correct_from_here()

    def _correct_from_here(self) -> None:
        """A run from before version 6 has no record of its steps' error, so its step estimates start at zero."""
        own, model = self._corrected.memory, self.workspace.memory
        own.persistent[:] = model.persistent
        own.call("begin_correction", 0, record := self._memory["record"], self.stepping.row, record)
        own["followed latest"][:], own["followed earlier"][:] = model["latest"], model["earlier"]
        own["first row"][:], own["known rates"][:] = 0.0, 0.0

    def _saved_arrays(self) -> dict[str, Floats]:
        arrays, outputs, system = {}, len(self.outputs), self.core.system
        for prefix, workspace in zip(MODELS, (self.workspace, self._rich_workspace, self._corrected), strict=True):
            for name in (name for name in (*_SAVED_OF_EACH, *_SAVED_OF[prefix]) if name in workspace.memory):
                arrays[f"{prefix}/{name}"] = workspace.memory[name].view(np.int32 if name == "cells" else float)
        if self.core.check_interval > 1:
            arrays["rich/followed"] = self._rich_workspace.memory["followed"]
        shapes = {"record": (system.state.start + padded(system.width),), "sums": (len(Sum),), "peaks": (2, outputs)}
        for key, name in _SAVED.items():
            shape = shapes.get(key, (1,))
            arrays[key] = self._memory[name][: math.prod(shape)].reshape(shape)
        return arrays


class RunCoverage:
    """What a run has left of training so far, by name, with one warning for each."""

    def __init__(self, driver: Driver) -> None:
        self._driver, self._stepping, self._coverage = driver, driver.stepping, driver.core.coverage
        self.extrapolated = driver.core.case.outside(driver.stepping.values)
        self._in_range_until, self._passed_limits = driver.stepping.end, 0
        self.check()

    def check(self) -> None:
        """After a commit."""
        driver, stepping = self._driver, self._stepping
        if stepping.time > self._in_range_until:
            self._look_ahead(stepping.time)
        if driver.passed_limits == self._passed_limits and not driver.beyond[Beyond.LOOP]:
            return
        for name, sentence in stepping.beyond().items():
            self.flag(name, [sentence + MAY_BE_POOR])
        if driver.beyond[Beyond.STEPS]:
            self.flag("steps", self._beyond_steps())
        for name, message in self._coverage.beyond_loop(stepping.row[None]):
            self.flag(name, [message])
        self.flag("u", self._coverage.beyond_u(driver.workspace.u_range))
        self._passed_limits = driver.passed_limits

    def _beyond_steps(self) -> list[str]:
        dt = self._stepping.row.item(DT)
        of_parts = f"Parts of the steps are beyond the lengths that training validated{MAY_BE_POOR}"
        return (
            list(self._coverage.beyond_steps(self._stepping.values, dt, dt)) or [of_parts] * self._stepping.cuts_steps
        )

    def flag(self, name: str, messages: Iterable[str]) -> None:
        for message in messages if name not in self.extrapolated else ():
            self.extrapolated = [*self.extrapolated, name]
            warn(message)

    @cached_property
    def _signals(self) -> TimeSignals:
        return TimeSignals(self._coverage.case, self._stepping.values)

    def _look_ahead(self, time: float) -> None:
        until = math.inf if "t" in self.extrapolated else self._signals.in_range_until(time)
        self._in_range_until = math.inf if until < time else until
        if until < time:
            self.flag("t", [self._signals.warning(time)])
