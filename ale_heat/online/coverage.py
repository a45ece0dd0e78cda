"""Whether an answer stays within what training saw, beyond the ranges of the parameters and inputs."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, warn
from ale_heat.case.time_signals import TimeSignals
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import solve
from ale_heat.timeline.program import Finding
from ale_heat.timeline.stepping import Stepping
from ale_heat.timeline.timeline import plan

MAY_BE_POOR = "; the result and its error estimate may be poor."
# u may pass the samples' range by this share of it, as training looks further. Before version 3, it did not.
U_MARGIN, _EARLIER_U_MARGIN = 0.1, 0.05
# A Δt is at a limit within this share.
_SNAP = 1e-6
# So many short steps in a row only cut one of the usual length, as at an event. They show no faster process.
FEW_SHORT_STEPS = 2
_BEYOND = int(Finding.BEYOND)


class Coverage:
    def __init__(self, trained: TrainedModel, system: ReducedSystem) -> None:
        self._trained, self._system, self.case = trained, system, trained.reduction.case

    @cached_property
    def _u_range(self) -> tuple[float, ...] | None:
        """An earlier file does not have it, but has the samples' parameters."""
        case, training = self.case, self._trained.training
        if training.u_range or case.inputs:
            return training.u_range
        seen = []
        for values in training.samples:
            with suppress(InputError, SolveError):
                seen.append(solve(self._system, plan(case, case.values(values))).u_range)
        return (float(np.min(seen)), float(np.max(seen))) if seen else None  # type: ignore[arg-type]

    @cached_property
    def u_limits(self) -> tuple[float, float]:
        if not self.case.nonlinear or self._u_range is None:
            return -math.inf, math.inf
        low, high = self._u_range
        margin = (U_MARGIN if self._trained.training.u_range else _EARLIER_U_MARGIN) * (high - low)
        margin += 1e-6 * max(abs(low), abs(high))
        return low - margin, high + margin

    def beyond_u(self, reached: Floats | None) -> Iterator[str]:
        if not self.case.nonlinear or reached is None:
            return
        (low, high), (least, most) = reached.tolist(), self.u_limits
        if low < least or high > most:
            assert self._u_range is not None
            yield (
                f"u reaches {high if high > most else low:.4g}, but the terms that depend on it were learned from "
                f"{self._u_range[0]:.4g} to {self._u_range[1]:.4g}{MAY_BE_POOR}"
            )

    @cached_property
    def _step_range(self) -> tuple[float, float]:
        """Of Δt over the case's own. An earlier file does not have it."""
        if (known := self._trained.training.step_range) is not None:
            return known[0] or 0.0, known[1] or math.inf
        from ale_heat.online.between_steps import holds_between_steps  # SciPy is slow to import

        return (0.0, math.inf) if holds_between_steps(self._trained) else (1.0, 1.0)

    def dt_limits(self, values: Mapping[str, float]) -> tuple[float, float]:
        if self.case.time is None or self._step_range == (0.0, math.inf):
            return 0.0, math.inf
        start, end = self.case.interval(values)
        own, (low, high) = (end - start) / self.case.time.steps, self._step_range
        # Another `end` may shorten the steps a little.
        return own * low * (1 - 1 / (1 + self.case.time.steps) - _SNAP), own * high * (1 + _SNAP)

    def beyond_steps(self, values: Mapping[str, float], dt: float) -> Iterator[str]:
        low, high = self.dt_limits(values)
        if not low <= dt <= high:
            limit = f"no shorter than {low:.3g}" if dt < low else f"no longer than {high:.3g}"
            yield f"The steps are {dt:.3g} long, and training vouches for none but those {limit}{MAY_BE_POOR}"

    def doubt(self, values: Mapping[str, float], dt: float) -> float:
        """The factor by which Δt is beyond its limits."""
        low, high = self.dt_limits(values)
        return max(1.0, low / dt, dt / high) if dt else 1.0


class RunCoverage:
    """What a run that is stepped has left so far, with one warning for each. `u_range` is the kernel's own array."""

    def __init__(self, coverage: Coverage, stepping: Stepping, u_range: Floats) -> None:
        self._coverage, self._stepping, self._u_range, case = coverage, stepping, u_range, coverage.case
        self.extrapolated, self._familiar_until = case.outside(stepping.values), stepping.end
        self._dt_limits, self._u_limits = coverage.dt_limits(stepping.values), case.nonlinear and coverage.u_limits
        # The factor by which Δt has been beyond its limits.
        self.doubt = np.ones(1)
        # How many steps in a row have been too short. A run that is started with a short Δt means to keep it.
        self.short_steps = np.full(1, FEW_SHORT_STEPS * float(stepping.clock.dt < self._dt_limits[0]))
        self._flag_inputs()
        self.flag("u", coverage.beyond_u(u_range))

    def check(self, time: float, dt: float) -> None:
        """After a step to this time."""
        if time > self._familiar_until:
            self._look_ahead(time)
        if self._stepping.found & _BEYOND:
            self._flag_inputs()
        self.short_steps[0] = in_a_row = self.short_steps[0] + 1 if dt < self._dt_limits[0] else 0
        if in_a_row > FEW_SHORT_STEPS or dt > self._dt_limits[1]:
            self.flag("steps", self._coverage.beyond_steps(self._stepping.values, dt))
            factor = self._coverage.doubt(self._stepping.values, dt)
            self.doubt[0] = max(self.doubt[0], min(factor, in_a_row - FEW_SHORT_STEPS) if in_a_row else factor)
        if self._u_limits and (self._u_range[0] < self._u_limits[0] or self._u_range[1] > self._u_limits[1]):
            self.flag("u", self._coverage.beyond_u(self._u_range))

    def is_beyond(self) -> bool:
        """With the step that is proposed."""
        return bool(self.extrapolated or self._stepping.found & _BEYOND)

    def _flag_inputs(self) -> None:
        for name, sentence in self._stepping.beyond().items():
            self.flag(name, [sentence + MAY_BE_POOR])

    def flag(self, name: str, messages: Iterable[str]) -> None:
        for message in messages if name not in self.extrapolated else ():
            warn(message)
            self.extrapolated = [*self.extrapolated, name]

    @cached_property
    def _signals(self) -> TimeSignals:
        return TimeSignals(self._coverage.case, self._stepping.values)

    def _look_ahead(self, time: float) -> None:
        until = math.inf if "t" in self.extrapolated else self._signals.familiar_until(time)
        if until < time:
            self.flag("t", [self._signals.warning(time)])
        self._familiar_until = math.inf if until < time else until
