"""The timeline of a run that its caller steps: one row at a time."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, warn
from ale_heat.base.limits import finite_number
from ale_heat.case.case import Case
from ale_heat.case.inputs import Series
from ale_heat.case.radiation import scale_warnings
from ale_heat.jit.machine import address
from ale_heat.timeline.follower import CONSTANT, UNEVEN, Follower
from ale_heat.timeline.given import Given, input_name
from ale_heat.timeline.program import Finding
from ale_heat.timeline.rows import DT, LARGEST_RATIO, NAMED, RATIO, STEADY_GROWTH, TIME, row_width
from ale_heat.timeline.timeline import Timeline, constant, gaps, plan

_FORMULA, _STEPPED, _TABLE = range(3)


class Clock(NamedTuple):
    """The time is `count` steps of `dt` after `since`. Counting adds up no rounding, and gives the times of `solve`."""

    since: float
    dt: float
    count: int  # type: ignore[assignment]
    time: float

    @classmethod
    def start(cls, case: Case, values: Mapping[str, float], dt: float | None) -> "Clock":
        if case.time is None:
            raise InputError("This case is steady, so it cannot be stepped. Use solve, or give it a [time] table.")
        start, end = case.interval(values)
        return cls(start, (end - start) / case.time.steps if dt is None else _positive(dt), 0, start)

    def next(self, dt: float | None, end: float) -> "Clock":
        since, size, count, time = self
        if dt is not None and dt != size:
            since, size, count = time, _positive(dt), 0
        after = since + (count + 1) * size
        if not time < after < 1.7e308:
            raise InputError(f"A step of dt = {size:g} does not move the time on from {time:g}.")
        # A run that reaches the case's end must not pass it by rounding.
        return Clock(since, size, count + 1, end if abs(after - end) < 1e-9 * size else after)


def _positive(dt: float) -> float:
    if not finite_number("dt", dt) > 0:
        raise InputError(f"dt must be positive, not {dt:g}.")
    return float(dt)


class Stepping:
    """`propose` puts the next step in `row`; then `accept` or `withdraw` it. `clock` is that of the last accepted."""

    def __init__(self, case: Case, values: Mapping[str, float], dt: float | None, given: Given) -> None:
        self.clock = self._proposed = Clock.start(case, values, dt)
        self.case, self.values, (start, self.end) = case, values, case.interval(values)
        self._second_order, self._last_dt = case.time is not None and case.time.scheme == "bdf2", 0.0
        # The time since the latest step of BDF-1 began.
        self._smooth_time = 0.0
        self.row, self.found = np.zeros(row_width(case)), 0
        self.row[TIME], self._address = start, address(self.row)
        self._follower = Follower(case, values) if case.timed_names else None
        self._places = {name: (index, item.hold) for index, (name, item) in enumerate(case.inputs.items())}
        # Shares of a run mean little at its start, so missed signals are judged after each of the case's intervals.
        self._length, self._next_judgement, self._said = self.end - start, self.end, set[str]()
        self._say(scale_warnings(case, values))
        if self._follower is not None:
            for name, item in case.inputs.items():
                self._follow(name, given.get(name, item.table))
            self.found = self._follower.fill(self._address, 1)
            self._kept_before = self._follower.kept.copy()
        self._row_before, self._switched = self.row.copy(), dict[int, tuple[Series | None, int]]()
        # What a periodic case has been through before it starts.
        self.cycle: Timeline | None = None
        if case.periodic:
            steps = max(round(self._length / self.clock.dt), 1)
            self.cycle = plan(case, values, steps, None, given)
            self._go_round(steps)

    def _go_round(self, steps: int) -> None:
        start, first, self._next_judgement = self.clock, self.row.copy(), math.inf
        for _ in range(steps):
            self.propose(None, self._length / steps)
            self.accept()
        self.clock, self.row[:NAMED], self._next_judgement = start, first[:NAMED], self.end
        if self._follower is not None:
            self._follower.rewind(start.time)

    def _follow(self, name: str, signal: object) -> None:
        assert self._follower is not None
        index, held = self._places[name]
        if callable(signal):
            raise InputError(f"A run takes no function for the input {name}. Give its value at each step.")
        if isinstance(signal, Series):
            self._follower.follow(index, signal, UNEVEN, held)
            self._say(gaps(name, signal, self.clock.time, -math.inf, self.clock.dt))
        elif isinstance(signal, float):
            self._follower.follow(index, constant(signal), CONSTANT, held)

    def retune(self, values: Mapping[str, float]) -> None:
        """Other parameters from here on. The times stay."""
        self.values = values
        if self._follower is not None:
            self._follower.retune(values)

    def timeline(self) -> Timeline:
        return Timeline(self.case, self.values, self.row[None].copy())

    def propose(self, inputs: Mapping[str, float] | None, dt: float | None) -> Clock:
        self._proposed = clock = self.clock.next(dt, self.end)
        numbers = self._checked(inputs) if inputs is not None else {}
        row, follower = self.row, self._follower
        self._row_before[:] = row
        row[TIME], row[DT] = clock.time, clock.dt
        is_gradual = clock.dt <= LARGEST_RATIO * self._last_dt and clock.dt <= STEADY_GROWTH * self._smooth_time
        row[RATIO] = clock.dt / self._last_dt if is_gradual and self._second_order else 0.0
        if follower is not None:
            self._kept_before[:] = follower.kept
            for (index, held), value in numbers.items():
                if not follower.is_stepped(index):
                    self._switched[index] = follower.tables[index], follower.habits[index]
                follower.go_to(index, value, clock.time, held)
            self.found = follower.fill(self._address, 1)
        return clock

    def _checked(self, inputs: Mapping[str, float]) -> dict[tuple[int, bool], float]:
        if not hasattr(inputs, "items"):
            raise InputError(
                f"Inputs are a mapping from names to numbers, not {type(inputs).__name__}. A step's size is dt=."
            )
        places = self._places
        return {
            places.get(name) or places[input_name(self.case, name)]: finite_number(name, value)
            for name, value in inputs.items()
        }

    def accept(self, silently: bool = False) -> None:
        self.clock, self._last_dt = self._proposed, self._proposed.dt
        self._smooth_time = self._last_dt + (self._smooth_time if self.row[RATIO] else 0.0)
        if (follower := self._follower) is None:
            return
        self._switched.clear()
        if silently:
            return
        for name, table in zip(self._places, follower.tables, strict=True):
            if table is not None and table.source and self.clock.time > table.times[-1]:
                self._say(gaps(name, table, math.inf, self.clock.time, self.clock.dt))
        if self.clock.time >= self._next_judgement:
            missed = follower.missed(self.clock.dt) if self.found & Finding.MISSED else []
            self._next_judgement = math.inf if missed else self.clock.time + self._length
            self._say(missed)

    def withdraw(self) -> None:
        self.row[:] = self._row_before
        if (follower := self._follower) is None:
            return
        follower.kept[:] = self._kept_before
        for index, held in self._places.values():
            if index in self._switched and (table := self._switched[index][0]) is not None:
                follower.follow(index, table, self._switched[index][1], held)
            elif index in self._switched:
                follower.release(index)
            elif follower.is_stepped(index):
                follower.go_to(index, follower.latest(index), self.clock.time, held)
        self._switched.clear()

    def _say(self, messages: list[str]) -> None:
        for message in (message for message in messages if message not in self._said):
            self._said.add(message)
            warn(message)

    def beyond(self) -> dict[str, str]:
        return dict(self._follower.beyond()) if self._follower else {}

    def saved(self) -> dict[str, Floats]:
        arrays = {"row": self.row, "smooth time": np.array([self._smooth_time])}
        if (follower := self._follower) is not None:
            kinds = [
                _FORMULA if table is None else _STEPPED if follower.is_stepped(index) else _TABLE
                for index, table in enumerate(follower.tables)
            ]
            arrays |= {"signals": follower.kept, "inputs": np.array([kinds, follower.habits], dtype=float)}
            for index, (table, item) in enumerate(zip(follower.tables, self.case.inputs.values(), strict=True)):
                if kinds[index] == _TABLE and table is not None and table is not item.table:
                    arrays[f"inputs/{index}"] = np.array([table.times, table.values])
        return arrays

    def restore(self, clock: Clock, last_dt: float, arrays: Mapping[str, Floats]) -> None:
        """Raises ValueError or LookupError if they do not fit. Without a row, the signals start afresh."""
        self.clock, self._last_dt, follower = clock, last_dt, self._follower
        self._next_judgement = max(self.end, clock.time)
        is_recent = "smooth time" in arrays  # from version 4 on
        self._smooth_time = float(arrays["smooth time"].item()) if is_recent else math.inf
        if "row" not in arrays:
            self.row[TIME] = clock.time
            self.found = follower.fill(self._address, 1) if follower else 0
            return
        self.row[: None if is_recent else NAMED + 2 * len(self._places) + len(self.case.signals)] = arrays["row"]
        if follower is None:
            return
        follower.restore(arrays["signals"], self.row, has_motion=is_recent)
        for (index, held), (kind, habit) in zip(self._places.values(), arrays["inputs"].T, strict=True):
            if kind == _STEPPED:
                follower.go_to(index, follower.latest(index), clock.time, held)
            elif (rows := arrays.get(f"inputs/{index}")) is not None:
                table = Series.from_file(rows, "its table")
                follower.follow(index, table, CONSTANT if habit == CONSTANT else UNEVEN, held)
