"""The timeline of a run that its caller steps: it checks what a step is given, and runs the compiled clock."""

import math
from collections.abc import Mapping

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, describe, warn
from ale_heat.base.limits import finite_number
from ale_heat.case.case import Case
from ale_heat.case.inputs import Series
from ale_heat.case.radiation import scale_warnings
from ale_heat.timeline.clock import NO_PROGRESS, Clock
from ale_heat.timeline.follower import Follower, InputKind
from ale_heat.timeline.given import Given, input_name
from ale_heat.timeline.motion import completed_motion
from ale_heat.timeline.parts import Verdict
from ale_heat.timeline.rows import TIME, part_column, row_width, set_scalars, signal_column, solved_columns
from ale_heat.timeline.switches import SEARCH, SWITCHES, Search
from ale_heat.timeline.timeline import Timeline, checked_step_tol, constant, gaps, plan

# In a saved run: what an input follows.
_FORMULA, _STEPPED, _TABLE = range(3)
_OF_PARTS = [Clock.GROWTH, Clock.TOL, Clock.PART, Clock.LOW, Clock.HIGH]


def checked_dt(dt: float | None) -> float:
    """NaN stands for none."""
    if dt is None:
        return math.nan
    if not finite_number("dt", dt) > 0:
        raise InputError(f"dt must be positive, not {dt:g}.")
    return float(dt)


class Stepping:
    """`try_step` puts a step in `tried_row`, as often as is wanted; `commit` makes the last of them the `row`.

    Compiled code that calls the clock itself needs `request` before each try, and `note_commit` after a commit.
    """

    def __init__(
        self,
        case: Case,
        values: Mapping[str, float],
        dt: float | None,
        given: Given,
        step_tol: float | None = None,
        quiet: bool = False,
    ) -> None:
        """It is `quiet` for a whole solve, whose plan has given the warnings."""
        if case.time is None:
            raise InputError("This case is steady, so it cannot be stepped. Use solve, or give it a [time] table.")
        self.case, self.values, (start, self.end), first_dt = case, values, case.interval(values), checked_dt(dt)
        case.first_step(values)
        self._follower, self._quiet = Follower(case, values), quiet
        self.memory = memory = self._follower.memory
        self._clock, self._requests = memory["clock"], memory["requests"]
        self.row, self.tried_row = (memory[name][: row_width(case)] for name in ("row", "tried row"))
        self._solved = solved_columns(case)
        self._indices = {name: index for index, name in enumerate(case.inputs)}
        # The inputs that a committed step was given. From then on they leave their tables and formulas.
        self._stepped, self._has_requests = frozenset[int](), False
        # Shares of a run mean little at its start, so missed signals are judged after each of the case's intervals.
        self._length, self._next_judgement, self._said = self.end - start, self.end, set[str]()
        self._requests[:] = math.nan
        for name, item in case.inputs.items():
            self._follow(name, given.get(name, item.table))
        self._follower.update_treatments()
        memory.call("begin", first_dt, checked_step_tol(case, step_tol) or 0.0)
        self._say(scale_warnings(case, values))
        self._warn_of_gaps(start, -math.inf)
        # The period that a periodic case has been through before it starts.
        self.cycle: Timeline | None = None
        if case.periodic:
            steps = max(round(self._length / self.dt), 1)
            self.cycle = plan(case, values, steps, None, given)
            if memory.call("run_cycle", np.empty_like(self.cycle.rows), steps) == NO_PROGRESS:
                raise self.no_progress()
            self._warn_of_gaps(math.inf, self.end)

    @classmethod
    def for_parts_of(cls, timeline: Timeline) -> "Stepping":
        """For a whole solve, which calls `aim_at` before each step."""
        assert timeline.adaptation is not None
        return cls(timeline.case, timeline.values, None, timeline.adaptation.given, timeline.adaptation.tol, quiet=True)

    def aim_at(self, time: float) -> None:
        self.memory["goal"][0] = time

    def _follow(self, name: str, signal: object) -> None:
        index, held = self._indices[name], self.case.inputs[name].hold
        if callable(signal):
            raise InputError(f"A run takes no function for the input {name}. Give its value at each step.")
        if isinstance(signal, Series):
            self._follower.follow(index, signal, InputKind.UNEVEN, held)
        elif isinstance(signal, float):
            self._follower.follow(index, constant(signal), InputKind.CONSTANT, held)

    @property
    def time(self) -> float:
        return self._clock.item(Clock.TIME)

    @property
    def dt(self) -> float:
        """Of the next step."""
        return self._clock.item(Clock.DT) * self._clock.item(Clock.GROWTH) ** self._clock.item(Clock.COUNT)

    @property
    def tol(self) -> float | None:
        return self._clock.item(Clock.TOL) or None

    @property
    def cuts_steps(self) -> bool:
        return bool(self.tol or self.case.feedback.switches)

    @property
    def is_within_step(self) -> bool:
        return self.time < self._clock.item(Clock.GOAL)

    def judge(self, error: float, change: float, low: float, high: float) -> Verdict:
        """As the clock's `judge`. It raises if the step has too many parts."""
        if (verdict := Verdict(self.memory.call("judge", error, change, low, high))) == Verdict.TOO_MANY:
            self.abandon()
            raise self.too_many_parts()
        return verdict

    def take_solution(self, row: Floats, outputs: Mapping[str, float]) -> None:
        """Of the first time, with the loop's variables in its row."""
        self.row[self._solved] = row[self._solved]
        if self.case.feedback.switches:
            self.memory.call("start_switches", np.array(list(outputs.values())))

    def accepts(self, row: Floats, outputs: Mapping[str, float]) -> bool:
        """Takes the solution of a try, and says whether its switches let it be committed. It raises if one chatters."""
        self.tried_row[self._solved] = row[self._solved]
        if not self.case.feedback.switches:
            return True
        if (verdict := self.memory.call("judge_switches", np.array(list(outputs.values())))) == Verdict.CHATTERS:
            raise self.chatters()
        return bool(verdict == Verdict.ACCEPTED)

    def chatters(self) -> SolveError:
        name = list(self.case.feedback.switches)[int(self.memory[SEARCH][Search.CHATTERING])]
        return SolveError(
            f"states.{name}: the switch chatters{describe(self.values, self.time)}. It changes again at once, or more "
            f"than {limits.SWITCHINGS:,} times in one step. Leave a wider band between `on` and `off`, or let them "
            "read a temperature that has some heat capacity."
        )

    def take_clock_of(self, other: "Stepping") -> None:
        """So that the next try is of the part that the other has just chosen."""
        for name in ("clock", *(SWITCHES, SEARCH) * bool(self.case.feedback.switches)):
            self.memory[name][:] = other.memory[name]

    def abandon(self) -> None:
        self.memory.call("abandon")

    def too_many_parts(self) -> SolveError:
        if self.tol is None:
            return SolveError(
                f"The switches cut the steps into more than {limits.PARTS:,} parts, by t = {self.time:g}."
            )
        return SolveError(
            f"time.tol = {self.tol:g} takes more than {limits.PARTS_OF_A_STEP:,} parts in one step, or "
            f"{limits.PARTS:,} in all, by t = {self.time:g}. Give a larger one."
        )

    def retune(self, values: Mapping[str, float]) -> None:
        """Use other parameters from here on. The times stay."""
        self.values = values
        set_scalars(self.memory, self.case, values)

    def timeline(self, tried: bool = False) -> Timeline:
        """Of the latest step alone, or of the one that was tried."""
        return Timeline(self.case, self.values, (self.tried_row if tried else self.row)[None].copy())

    def request(self, inputs: Mapping[str, float] | None, dt: float | None) -> float:
        """Check and set what the next try is given. Returns the argument of the clock's `try_step`."""
        argument, stepped = checked_dt(dt), self._stepped
        if self._has_requests:
            self._requests[:], self._has_requests = math.nan, False
        if inputs is not None:
            if not hasattr(inputs, "items"):
                raise InputError(
                    f"Inputs are a mapping from names to numbers, not {type(inputs).__name__}. A step's size is dt=."
                )
            self._has_requests = True
            for name, value in inputs.items():
                index = self._indices[name if name in self._indices else input_name(self.case, name)]
                self._requests[index] = finite_number(name, value)
                stepped = stepped if index in stepped else stepped | {index}
        if stepped is not self._follower.stepped:
            self._follower.set_stepped(stepped)
        return argument

    def try_step(self, inputs: Mapping[str, float] | None, dt: float | None) -> None:
        if self.memory.call("try_step", self.request(inputs, dt)) == NO_PROGRESS:
            raise self.no_progress()

    def no_progress(self) -> InputError:
        dt = self.memory["tried clock"][Clock.DT]
        return InputError(f"A step of dt = {dt:g} does not move the time on from {self.time:g}.")

    def commit(self) -> None:
        self.memory.call("commit")
        self.note_commit()

    def note_commit(self) -> None:
        self._stepped = self._follower.stepped

    def warn_of_step(self) -> None:
        """After a commit: of tables that have ended, and of signals that the steps are too long for."""
        if not self.case.timed_names:
            return
        time = self.time
        self._warn_of_gaps(math.inf, time)
        if time >= self._next_judgement and self.tol is None:
            missed = self._follower.missed(self.dt)
            self._next_judgement = math.inf if missed else time + self._length
            self._say(missed)

    def _warn_of_gaps(self, start: float, end: float) -> None:
        """Of tables that start after `start`, or end before `end`."""
        for (name, index), table in zip(self._indices.items(), self._follower.tables, strict=True):
            if table and table.source and index not in self._stepped:
                self._say(gaps(name, table, start, end, self.dt))

    def _say(self, messages: list[str]) -> None:
        for message in (message for message in messages if message not in self._said and not self._quiet):
            self._said.add(message)
            warn(message)

    def beyond(self) -> dict[str, str]:
        """A sentence on each input that has left its trained range or rate."""
        return dict(self._follower.beyond())

    def saved(self) -> tuple[tuple[float, float, int, float], dict[str, Floats]]:
        """The clock and the arrays of a saved run."""
        since, dt, count, time = self._clock[: Clock.LAST_DT].tolist()
        follower, row = self._follower, self.row[: part_column(self.case)]
        arrays = {"row": row, "smooth time": self._clock[[Clock.SMOOTH_TIME]], "parts": self._clock[_OF_PARTS]}
        arrays |= {SWITCHES: self.memory[SWITCHES]} if self.case.feedback.switches else {}
        if self.case.timed_names:
            follower.set_stepped(self._stepped)
            sources = [
                _STEPPED if index in self._stepped else _FORMULA if table is None else _TABLE
                for index, table in enumerate(follower.tables)
            ]
            arrays |= {"signals": self._signals(), "inputs": np.array([sources, follower.input_kinds], dtype=float)}
            arrays["used signals"] = self._used_signals()
            for index, (table, item) in enumerate(zip(follower.tables, self.case.inputs.values(), strict=True)):
                if sources[index] == _TABLE and table is not None and table is not item.table:
                    arrays[f"inputs/{index}"] = np.array([table.times, table.values])
        return (since, dt, int(count), time), arrays

    def _signals(self) -> Floats:
        return self.memory["signals"][: self._follower.first_used]

    def _used_signals(self) -> Floats:
        return self.memory["signals"][self._follower.first_used : self._follower.kept_size]

    def restore(self, clock: tuple[float, ...], last_dt: float, arrays: Mapping[str, Floats]) -> None:
        """From a saved run. Raises ValueError or LookupError if it does not fit."""
        case, follower, has_motion = self.case, self._follower, "smooth time" in arrays  # both from version 4 on
        self._clock[: Clock.START] = *clock, last_dt, arrays["smooth time"].item() if has_motion else math.inf
        self._clock[Clock.GOAL], self._next_judgement = self.time, max(self.end, self.time)
        if "parts" in arrays:  # from version 6 on
            self._clock[_OF_PARTS] = growth, tol, part, _, _ = arrays["parts"]
            if not (1 <= growth < math.inf and 0 <= tol < math.inf and part > 0):
                raise ValueError("its clock is not sound")
        if "row" not in arrays:  # in version 1, so the signals start afresh
            self.row[TIME] = self.time
            follower.fill(self.row[None])
            self.memory["signals"][:] = self.memory["kept"]
            return
        signal_columns = slice(signal_column(case), signal_column(case) + len(case.signals))
        self.row[: part_column(case) if has_motion else signal_columns.stop] = arrays["row"]
        if not case.timed_names:
            return
        if case.feedback.switches:
            self.memory[SWITCHES][:] = arrays[SWITCHES]
        signals = arrays["signals"]
        if case.moving_axes and not has_motion:
            signals = np.r_[signals, completed_motion(case, self.row, self._signals()[len(signals) :])]
        self._signals()[:] = signals
        self._used_signals()[:] = arrays.get("used signals", np.repeat(self.row[signal_columns], 2))
        sources, kinds = arrays["inputs"]
        for index, (item, kind) in enumerate(zip(case.inputs.values(), kinds, strict=True)):
            if (rows := arrays.get(f"inputs/{index}")) is not None:
                own = InputKind.CONSTANT if kind == InputKind.CONSTANT else InputKind.UNEVEN
                follower.follow(index, Series.from_file(rows, "its table"), own, item.hold)
        self._stepped = frozenset(np.flatnonzero(sources == _STEPPED).tolist())
        follower.set_stepped(self._stepped)
