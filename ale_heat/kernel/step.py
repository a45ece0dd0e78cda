"""The reduced step, described once for a case and for any size of model.

Each step takes a row of the timeline, and fills a record. The entries of the program:

| Entry | Does |
| --- | --- |
| `prepare` | What depends on the model alone. |
| `settle` | Finds the state that a periodic case starts from. |
| `start`, `advance` | The first record and some steps after it; and further steps. Each step is committed at once. |
| `try_step` | One step, which a later try replaces. Then `commit` it, or `discard` all trace of the tries. |
| `resume`, `retune` | What depends on the parameters: after the history was restored, and after they have changed. |
| `follow` | In a richer model: the error equation, at some of a poorer one's steps. Only if it `may_skip_steps`. |
| `measure_part`, `keep_rates` | For `time.tol`: the error of the part that was tried; and its rates, to keep. |
| `begin_correction`, `correct`, `conclude` | In a memory that `corrects`: the error of a model's time steps. |
| `correct_in_long_steps` | The same at some of its steps. Only if it `may_skip_steps`. |
| `compare`, `estimate` | The distance from a poorer model's records, and the error estimates that follow from it. |
"""

import functools
from collections.abc import Callable

from ale_heat.case.case import Case
from ale_heat.case.operators import PROJECTION_LOAD
from ale_heat.discrete.initial_heat import regions_meet
from ale_heat.discrete.space import Space
from ale_heat.jit.dense import clear, copy, dot, scale
from ale_heat.jit.graph import Stage
from ale_heat.jit.machine import Machine
from ale_heat.jit.memory import working
from ale_heat.jit.trace import (
    Operand,
    Program,
    Value,
    Variable,
    give,
    give_if,
    is_finite,
    lesser,
    number,
    reals,
    routine,
    span,
    when,
    where,
)
from ale_heat.kernel.closed_opening import ClosedOpening
from ale_heat.kernel.correction import Correction, StepCode
from ale_heat.kernel.equation import STATUSES, Status, jacobian_matrix
from ale_heat.kernel.error_equation import ErrorEquation, may_skip_steps
from ale_heat.kernel.estimate import Sum, estimate
from ale_heat.kernel.feedback import KernelLoop
from ale_heat.kernel.history import corrects, past_state, state_vector
from ale_heat.kernel.initial import (
    balance_initial_heat,
    set_initial_state,
    set_lifting,
    start_from_nearest_sample,
)
from ale_heat.kernel.local_error import measure_part
from ale_heat.kernel.long_correction import LongCorrection
from ale_heat.kernel.norms import add_up
from ale_heat.kernel.periodic import CycleCode, PeriodicStart
from ale_heat.kernel.propagator import forget_propagators
from ale_heat.kernel.radiation import guard_step
from ale_heat.kernel.rates import Rates
from ale_heat.kernel.records import OUTPUTS, Records
from ale_heat.kernel.sampling import all_entries
from ale_heat.kernel.step_system import LARGEST_SQUARE, StepSystem
from ale_heat.loop.coupler import Mode
from ale_heat.timeline.rows import DT, recorded_interval, row_width, scalar_array


class Kernel:
    def __init__(self, case: Case, space: Space, portable: bool = False) -> None:
        """Unless it is `portable`, its loops suit this processor. The results are the same."""
        self._system = system = StepSystem(case, space, portable)
        self._case, self._history, self._block = case, system.history, system.block
        self.samplings, self.fixed_points, self.equation = system.samplings, system.fixed_points, system.equation
        self.each_step, self.of_state, self.radiation = system.each_step, system.of_state, system.radiation
        self._records = Records(case, self.fixed_points, self.of_state, self.equation.enthalpies)
        self._loop = KernelLoop(case, self._records) if case.feedback.unknowns else None
        # Constant matrices would have to be inverted for each length of step, which costs more than it saves.
        self.may_skip_steps = may_skip_steps(case) and not self.equation.propagates
        self._errors = ErrorEquation(case, self.radiation, self._block, self._check) if self.may_skip_steps else None
        self._periodic = PeriodicStart(
            case,
            CycleCode(self._begin_cycle, self._cycle_steps, self._jacobian_at, self._own_sums),
            self._loop.coupler if self._loop else None,
        )
        self._rates = Rates(self.equation.enthalpies)
        opening = ClosedOpening(case, self._loop.coupler, self._rates, self._solve_opening) if self._loop else None
        code = StepCode(self._follow_steps, self._system.form_at, self._block, opening)
        self._correction = (LongCorrection if self.may_skip_steps else Correction)(
            case, self.equation, self._records, self._rates, code
        )
        self.program = self._recorded()

    def _recorded(self) -> Program:
        program, case = Program(), self._case
        program.add_entry("prepare", self._prepare)
        program.add_entry("start", self._start, ("reals", "reals", "int"))
        program.add_entry("compare", self._compare, ("reals", "int", "reals", "int", "int", "int", "int"))
        program.add_entry("estimate", functools.partial(estimate, case), ("reals", "reals", "reals", "reals", "real"))
        if case.time:
            program.add_entry("advance", self._advance, ("reals", "reals", "int"))
            program.add_entry("try_step", self._try_step, ("reals", "reals"))
            program.add_entry("commit", functools.partial(self._commit, solved=True))
            program.add_entry("discard", self._history.undo)
            program.add_entry("resume", self._apply_parameters)
            program.add_entry("retune", self._retune)
            program.add_entry("measure_part", self._measure_part)
            program.add_entry("keep_rates", lambda: self._rates.push(self._rates.tried()))
            program.add_entry("begin_correction", self._correction.begin, ("int", "reals", "reals", "reals"))
            program.add_entry("correct", self._correction.correct, ("reals", "reals", "int", "reals"))
            program.add_entry("conclude", self._correction.conclude, ("reals", "real", "int"))
        if isinstance(self._correction, LongCorrection):
            program.add_entry(
                "correct_in_long_steps", self._correction.correct_in_long_steps, ("reals", "int", "reals", "int")
            )
        if self._errors:
            program.add_entry(
                "follow",
                self._errors.follow,
                ("reals", "reals", "int", "reals", "int", "reals", "int", "int", "int", "int"),
            )
        if case.periodic:
            program.add_entry("settle", self._periodic.settle, ("reals", "reals", "int", "reals"))
        return program

    @functools.cached_property
    def machine(self) -> Machine:
        return Machine(self.program)

    def _prepare(self) -> None:
        self._system.run(Stage.MODEL, initial=True)
        self.fixed_points.walls.run(Stage.MODEL)
        self.equation.prepare()

    @routine
    def _apply_parameters(self) -> None:
        scalar_array(self._case)
        self._system.forget_matrices()
        if self.equation.propagates:
            forget_propagators()
        if self._case.time:
            start, end = recorded_interval(self._case)
            working("usual dt", 1)[0] = (end - start) / self._case.time.steps
        self._system.run(Stage.RUN, initial=True)
        self.fixed_points.apply_parameters()
        for enthalpy in self.equation.enthalpies:
            enthalpy.start()

    def _retune(self) -> None:
        self._apply_parameters()
        self._history.forget_inverses()
        if self._loop:
            self._loop.coupler.memory.retune()

    def _reset(self) -> None:
        self._history.reset()
        self._records.reset()
        if self._case.time and not self._case.periodic:
            self._rates.reset()
        if self._loop and not self._case.periodic:
            self._loop.coupler.memory.reset()
        self.fixed_points.reset()
        self._apply_parameters()

    def _start(self, records: Value, rows: Value, count: Value) -> Operand:
        """The first record, and then `count` steps. Returns zero, or a failure as `_steps` does."""
        case = self._case
        if case.time is None:
            self._reset()
            if case.nonlinear:
                start_from_nearest_sample(case, past_state("latest"))
            copy(past_state("guess"), past_state("latest"), number("width"))
            return self._advance(records, rows, 1)
        if case.starts_steady:
            failure = self._begin_steady(records, rows)
        else:
            failure = self._begin_cycle(records, rows, self._periodic.state if case.periodic else None)
        give_if(~failure.equals(Status.DONE), failure)
        failure = self._advance(records + number("record"), rows + row_width(case), count)
        return where(failure.equals(Status.DONE), failure, failure + STATUSES)

    def _begin_cycle(self, record: Value, row: Value, given: Value | None) -> Value:
        return self._begin(record, row, record if given is None else given, given is not None)

    @routine
    def _begin(self, record: Value, row: Value, given: Value, is_given: Value) -> Operand:
        """The first record: of the initial field, or of the first of two `given` states, if a cycle starts from
        them."""
        self._reset()
        if self._case.periodic:
            with when(is_given):
                self._periodic.restart_loop(given)
        status = self._solve_first(record, row, lambda own: self._set_initial(record, own, given, is_given))
        give_if(~status.equals(Status.DONE), status)
        copy(past_state("latest"), state_vector("state"), number("width"))
        self._commit(solved=False)
        with when(is_given):
            copy(past_state("earlier"), given + self._periodic.length(), number("width"))
        return Status.DONE

    def _solve_first(self, record: Value, row: Value, solve_field: Callable[[Value], Value]) -> Value:
        """`solve_field` takes the row, and measures the record."""
        working("fraction", 1)[0] = 1.0
        own = self._records.own_row(row) if self._loop else row
        status = self._closed(record, own, lambda: solve_field(own))
        with when(status.equals(Status.DONE)):
            self._records.complete(record, own, all_entries())
        return status

    def _closed(self, record: Value, row: Value, solve_field: Callable[[], Value]) -> Value:
        if not self._loop:
            return solve_field()
        mode = where(corrects(), int(Mode.CORRECTING), int(Mode.PLAIN))
        return self._loop.solve(record, row, solve_field, self.equation.nonlinear_tolerance(), mode)

    @routine
    def _solve_opening(self, record: Value, row: Value) -> Value:
        assert self._loop is not None
        copy(state_vector("first iterate"), past_state("latest"), number("width"))
        solve_field = functools.partial(self._solve_and_measure, record, row)
        return self._loop.solve(record, row, solve_field, self.equation.nonlinear_tolerance(), int(Mode.OPENING))

    @routine
    def _set_initial(self, record: Value, row: Value, given: Value, is_given: Value) -> int:
        state, width = state_vector("state"), number("width")
        give_if(~self._system.sample(row, 0, solved=False), Status.BAD_ENTRIES)
        self._system.initial.run(Stage.STEP)
        if regions_meet(self._case):
            balance_initial_heat(self._case, [each.table for each in self.equation.enthalpies])
        set_initial_state(state, is_projected=PROJECTION_LOAD in self._system.initial.stages)
        with when(is_given):
            copy(state, given, width)
        give_if(~is_finite(dot(state, state, width)), Status.BAD_ENTRIES)
        if self._system.has_nonlinear_gauges:
            self.each_step.take_state(reals("node basis"), state)
        self._records.measure(record, all_entries(), self._system.weights(0), 0, solved=False)
        return Status.DONE

    @routine
    def _begin_steady(self, record: Value, row: Value) -> Operand:
        """The first record, of the steady state: a step with no weights for the rate."""
        self._reset()
        for name in ("state", "first iterate", "past"):
            clear(state_vector(name), number("stride"))
        if self._case.nonlinear:
            start_from_nearest_sample(self._case, state_vector("first iterate"))
        status = self._solve_first(record, row, lambda own: self._solve_steady(record, own))
        give_if(~status.equals(Status.DONE), status)
        self._history.reset()
        copy(past_state("latest"), state_vector("state"), number("width"))
        self._commit(solved=False)
        return Status.DONE

    @routine
    def _solve_steady(self, record: Value, row: Value) -> Operand:
        state, width, weights = state_vector("state"), number("width"), self._system.weights(0)
        give_if(~self._system.sample(row, 0, solved=True), Status.BAD_ENTRIES)
        set_lifting(state_vector("first iterate"), all_entries())
        for vector in (state, past_state("latest")):
            copy(vector, state_vector("first iterate"), width)
        weights[0], weights[1], weights[2] = 0.0, 0.0, 0.0
        self._system.form_into(self._system.matrix(0))
        status = self.equation.solve(self._system.matrix(0), all_entries(), weights, flows=self._system.needs_residual)
        give_if(~status.equals(Status.DONE), status)
        give_if(~(dot(state, state, width) < LARGEST_SQUARE), Status.SINGULAR)
        self._records.measure(record, all_entries(), weights, 0, solved=True)
        return Status.DONE

    def _advance(self, records: Value, rows: Value, count: Operand) -> Value:
        return self._follow_steps(records, rows, count, True, records)

    def _follow_steps(self, records: Value, rows: Value, count: Operand, commits: Operand, others: Value) -> Value:
        if self._case.feedback:
            return self._closed_steps(records, rows, count, commits, others)
        return self._steps(records, rows, count, commits, False, others)

    @routine
    def _cycle_steps(self, records: Value, rows: Value, count: Value, others: Value) -> Value:
        with when(corrects()):
            self._correction.wrap(rows, count, others)
            give(self._correction.steps(records, rows, count, others))
        return self._advance(records, rows, count)

    def _measure_part(self) -> None:
        measure_part(self.equation, self._rates, all_entries(), self._system.weights(0), self._system.row())
        if self._loop:
            self._loop.coupler.defects.add_local_error(reals("part measures"))

    def _check(self, records: Value, rows: Value, count: Operand) -> Value:
        return self._steps(records, rows, count, True, True, records)

    def _try_step(self, record: Value, row: Value) -> Value:
        self._history.before_a_try()
        return self._follow_steps(record, row, 1, False, record)

    @routine
    def _commit(self, solved: bool) -> None:
        self._records.commit()
        if self._loop:
            self._loop.coupler.memory.commit()
        if self._case.time:
            extrapolates = self._case.nonlinear or not self.equation.is_constant
            self._history.take(state_vector("state"), solved, extrapolates)

    @routine
    def _linearise(self, record: Value, row: Value, weight: Value) -> None:
        weights, state, width = self._system.weights(0), state_vector("state"), number("width")
        if self._loop:
            self._records.load_loop(row := self._records.own_row(row), record)
        self._system.update(row, 0, False)
        weights[0], weights[1], weights[2] = weight, 0.0, 0.0
        self._system.form_into(self._system.matrix(0))
        copy(state, self._records.state(record), width)
        scale(state_vector("past"), -weight, state, width)
        self.equation.linearise(self._system.matrix(0), weights)

    def _jacobian_at(self, record: Value, row: Value, weight: Operand) -> Value:
        """weight · M + A, linearised at a record's state."""
        self._linearise(record, row, weight)
        return jacobian_matrix()

    @routine
    def _compare(
        self, records: Value, count: Value, others: Value, length: Value, first: Value, modes: Value, width: Value
    ) -> None:
        """Fill `sums`, against the records of a poorer system: each of that `length`, with its state from `first` on.

        Each step counts by its Δt; a first or only time counts once.
        """
        clear(sums := working("sums", len(Sum)), len(Sum))
        for step in span(count):
            record = records + step * number("record")
            weight = where(record[DT] > 0, record[DT], 1.0)
            add_up(sums, self._records.volumes(record), weight, others + step * length + first, modes, width)

    def _own_sums(self, records: Value, count: Value) -> Value:
        first = OUTPUTS + len(self._case.outputs) + number(("count", "volume"))
        self._compare(records, count, records, number("record"), first, number("modes"), number("width"))
        return reals("sums")

    @routine
    def _steps(
        self, records: Value, rows: Value, count: Value, commits: Value, checks: Value, others: Value
    ) -> Operand:
        """Returns zero; or STATUSES times the number of good steps, plus the `Status` of the one that failed.

        With `checks`, they are one block of steps of the error equation. If this memory `corrects`, `others` are the
        model's records.
        """
        stride, width = number("record"), row_width(self._case)
        for first in span(count, step=self._block):
            ready, size = Variable(0), lesser(count - first, self._block)
            for slot in span(size):
                row = rows + (first + slot) * width
                with when(ready.equals(slot)), when(self._system.sample(row, slot, solved=True)):
                    if self.radiation:
                        guard_step(self._case, self.radiation, self._system.row())
                    errors = self._errors
                    longer = where(checks & (errors.is_long()[slot] > 0), errors.spans()[slot], 0.0) if errors else None
                    self._system.set_weights(self._system.row(), slot, longer)
                    ready += 1
                    if self._block > 1:
                        copy(self._system.entries(slot), all_entries(), number("sampled"))
            self._system.form(ready, self._system.row())
            for slot in span(ready):
                entries = self._system.entries(slot)
                row = rows + (first + slot) * width if self._block > 1 else self._system.row()
                if self._errors:
                    with when(checks):
                        self._errors.before_solving(slot)
                if self._case.time:
                    with when(corrects()):
                        self._correction.before_solving(
                            others + (first + slot) * stride, row, self._system.weights(slot)
                        )
                status = self._system.solve(row, entries, slot)
                give_if(~status.equals(Status.DONE), (first + slot) * STATUSES + status)
                self._records.fill(
                    records + (first + slot) * stride, row, entries, self._system.weights(slot), slot, solved=True
                )
                self._correction.after_solving()
                with when(commits):
                    self._commit(solved=True)
            give_if(ready < size, (first + ready) * STATUSES + Status.BAD_ENTRIES)
        return Status.DONE

    @routine
    def _closed_steps(self, records: Value, rows: Value, count: Value, commits: Value, others: Value) -> Operand:
        """The same with a feedback loop, which solves each step as often as it needs."""
        delays = self._correction.delays
        for step in span(count):
            record, other = records + step * number("record"), others + step * number("record")
            row = self._records.own_row(rows + step * row_width(self._case))
            with when(corrects()):
                self._records.load_loop(row, other)
            self._system.set_fraction(row)
            if self.radiation:
                guard_step(self._case, self.radiation, row)
            else:
                copy(state_vector("first iterate"), past_state("guess"), number("width"))
            if self._case.time:
                with when(corrects()):
                    self._system.set_weights(row, 0)
                    self._correction.before_solving(other, row, self._system.weights(0))
                    if delays:
                        delays.adjust(row)
            status = self._closed(record, row, functools.partial(self._solve_and_measure, record, row))
            give_if(~status.equals(Status.DONE), step * STATUSES + status)
            if delays:
                with when(corrects()):
                    delays.take_means(row)
            self._records.complete(record, row, all_entries())
            self._correction.after_solving()
            with when(corrects()):
                self._correction.note_switches(record, row, other)
            with when(commits):
                self._commit(solved=True)
        return Status.DONE

    @routine
    def _solve_and_measure(self, record: Value, row: Value) -> Operand:
        give_if(~self._system.sample(row, 0, solved=True), Status.BAD_ENTRIES)
        self._system.set_weights(row, 0)
        self._system.form(Variable(1), row)
        give_if(~(status := self._system.solve(row, all_entries(), 0)).equals(Status.DONE), status)
        extremes = not (self._loop and self._loop.is_linear)
        self._records.measure(record, all_entries(), self._system.weights(0), 0, solved=True, extremes=extremes)
        return Status.DONE
