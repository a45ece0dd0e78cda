"""The kernel's code that runs the reduced model's cycles for the search for a periodic state."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ale_heat.case.case import Case
from ale_heat.jit.dense import add, clear, copy, invert, leading_block, multiply, scale
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    LANES,
    Operand,
    Value,
    Variable,
    apply,
    give_if,
    leave_if,
    number,
    repeat,
    routine,
    span,
    when,
    where,
)
from ale_heat.kernel.equation import STATUSES, Status
from ale_heat.kernel.estimate import Sum, magnitude_of
from ale_heat.kernel.history import past_state, state_vector
from ale_heat.kernel.initial import start_from_nearest_sample
from ale_heat.loop.coupler import Coupler
from ale_heat.timeline.cycles import CycleSearch, Outcome, Search, least_decay, linearised_stride
from ale_heat.timeline.derived import reset_derived
from ale_heat.timeline.rows import TIME, row_width


class CycleCode(NamedTuple):
    """What the search needs of the kernel. A failure is STATUSES times the number of good steps, plus a `Status`."""

    # (record, row, state): the first record, from this state [2, coefficient] or with None from the initial field.
    begin: Callable[[Value, Value, Value | None], Value]
    # (records, rows, count, the model's records of the same steps)
    steps: Callable[[Value, Value, Value, Value], Value]
    # (record, row, weight): weight · M + A, linearised at a record's state.
    linearise: Callable[[Value, Value, Operand], Value]
    # (records, count): the field's `Sum`s.
    sums: Callable[[Value, Value], Value]


class PeriodicStart:
    """For the search, the loop's unknowns follow the coefficients, scaled like the field."""

    def __init__(self, case: Case, kernel: CycleCode, loop: Coupler | None) -> None:
        self._case, self._kernel, self._loop = case, kernel, loop
        self._search = CycleSearch(case, self.length, lambda: number("stride"))

    def length(self) -> Value:
        return number("stride") + self._loop.memory.stride if self._loop else number("stride")

    def _unknowns(self, state: Value) -> Iterator[tuple[Value, Value, Value]]:
        """A loop over those at both times: the place in a state, the index in the loop's state, and the factor."""
        assert self._loop is not None
        for time in range(2):
            for index in span(self._loop.memory.count):
                place, factor = state + time * self.length() + number("stride") + index, self._factors()[index]
                yield place, index + time * self._loop.memory.stride, factor

    def _factors(self) -> Value:
        return working("loop factors", len(self._case.feedback.unknowns))

    def restart_loop(self, state: Value) -> None:
        if self._loop:
            own = self._loop.memory.state(tried=True)
            for place, index, factor in self._unknowns(state):
                own[index] = place[0] / factor
            self._loop.restart(own)

    def _take_end(self, state: Value) -> None:
        copy(state, past_state("latest"), number("stride"))
        copy(state + self.length(), past_state("earlier"), number("stride"))
        for place, index, factor in self._unknowns(state) if self._loop else ():
            place[0] = factor * self._loop.memory.state()[index]  # type: ignore[union-attr]

    def _scale_loop(self) -> None:
        """After a first cycle, which shows the sizes of the unknowns."""
        assert self._loop is not None
        spread = self._search.search[Search.SPREAD]
        for index in span(self._loop.memory.count):
            scale = self._loop.memory.committed("scales")[index]
            is_scaled = ~self._loop.equations.is_temperature(index) & (scale > 0)
            self._factors()[index] = where(is_scaled, where(spread > 0, spread, 1.0) / scale, 1.0)
        self._take_end(self._search.start)

    @property
    def state(self) -> Value:
        """After `settle`: the states at the cycle's start and one step before."""
        return self._search.start

    def settle(self, records: Value, rows: Value, steps: Value, others: Value) -> Value:
        """`rows` has a cycle's first time and its `steps`; `records` is room for as many.

        If this memory `corrects`, `others` are the model's records of its periodic cycle. Returns a failure, or zero.
        """
        search, stride = self._search, number("stride")
        reset_derived(self._case)
        if self._loop:
            self._loop.memory.reset()
        failure = Variable(self._kernel.begin(records, rows, None))
        give_if(~failure.equals(Status.DONE), failure)
        copy(search.start, state_vector("state"), stride)
        if self._case.nonlinear:  # such a model knows only states like the periodic ones
            start_from_nearest_sample(self._case, search.start)
        copy(search.start + self.length(), search.start, stride)
        search.begin()
        if self._loop:
            for place, index, _ in self._unknowns(search.start):
                place[0], self._factors()[index % self._loop.memory.stride] = self._loop.memory.state()[index], 1.0
            failure.set(self._run_cycle(records, rows, steps, others))
            give_if(~failure.equals(Status.DONE), failure)
            self._scale_loop()
        with repeat():
            failure.set(self._run_cycle(records, rows, steps, others))
            with when(failure.equals(Status.DONE)):
                search.measure()
                search.advance()
            with when(~failure.equals(Status.DONE)):
                give_if(search.retreat().equals(0), failure)
            leave_if(~search.search[Search.OUTCOME].equals(int(Outcome.SEARCHING)))
        return where(search.search[Search.OUTCOME].equals(int(Outcome.FOUND)), Status.DONE, Status.NO_PERIODIC_STATE)

    @routine
    def _run_cycle(self, records: Value, rows: Value, steps: Value, others: Value) -> Value | int:
        search, stride, modes = self._search, number("stride"), number("modes")
        failure = self._kernel.begin(records, rows, search.start)
        give_if(~failure.equals(Status.DONE), failure)
        failure = self._kernel.steps(
            records + number("record"), rows + row_width(self._case), steps, others + number("record")
        )
        give_if(~failure.equals(Status.DONE), failure + STATUSES)
        self._take_end(search.end)
        sums = self._kernel.sums(records + number("record"), steps)
        search.search[Search.SPREAD] = magnitude_of(sums)[0] / apply("sqrt", sums[Sum.ONE])
        area = (modes + LANES - 1) // LANES * LANES * modes
        mass, inverse = working("cycle mass", area), working("cycle inverse", area)
        with when(search.search[Search.LINEARISE] > 0):
            self._mean_matrices(records, rows, steps, mass, inverse)
        change, stored = state_vector("change"), state_vector("trial")
        copy(change, search.end, stride)
        add(change, -1.0, search.start, stride)
        multiply(stored, mass, change, modes, modes)
        multiply(search.slow_part, inverse, stored, modes, modes)
        return Status.DONE

    def _mean_matrices(self, records: Value, rows: Value, steps: Value, mass: Value, inverse: Value) -> None:
        """M over the period, and the inverse of the mean of A."""
        area, modes, width, every = number("area"), number("modes"), row_width(self._case), linearised_stride(steps)
        mean, over_period, last = working("cycle mean", area), working("cycle whole mass", area), Variable(1)

        def matrix(step: Value, weight: Operand) -> Value:
            return self._kernel.linearise(records + step * number("record"), rows + step * width, weight)

        clear(mean, area)
        for step in span(steps + 1, start=1, step=every):
            add(mean, 1.0 / (1 + (steps - 1) // every), matrix(step, 0.0), area)
            last.set(step)
        scale(over_period, -1.0, matrix(last, 0.0), area)
        add(over_period, 1.0, matrix(last, 1 / (rows[steps * width + TIME] - rows[TIME])), area)
        add(mean, least_decay(self._case), over_period, area)
        leading_block(mass, over_period, modes, number("width"))
        leading_block(inverse, mean, modes, number("width"))
        invert(inverse, modes, working("scratch", modes), working("swaps", modes, integers=True))
