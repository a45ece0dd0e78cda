"""The full model's steps: one at a time, or all of a solve."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, describe, tell
from ale_heat.base.progress import track
from ale_heat.diagnostics.coefficients import check_coefficients
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.full.assembly import Frame
from ale_heat.full.balance import Booking, Ledger
from ale_heat.full.fallbacks import Cut
from ale_heat.full.feedback import ClosedLoop, Solved
from ale_heat.full.field_step import FieldStep
from ale_heat.full.periodic import CycleState, periodic_state
from ale_heat.full.problem import Moment, Problem
from ale_heat.full.rates import LocalErrors, SolvedStep
from ale_heat.full.solve_checks import SolveChecks
from ale_heat.full.step_errors import CarriedError
from ale_heat.full.steppers import Methods, full_methods
from ale_heat.results.solution import Step
from ale_heat.timeline.derived import Derived
from ale_heat.timeline.parts import Verdict
from ale_heat.timeline.rows import DT, RATIO, TIME, bdf_weights, part_column
from ale_heat.timeline.step_estimates import StepEstimate, has_step_errors
from ale_heat.timeline.stepping import Stepping
from ale_heat.timeline.timeline import Timeline

_EXTRAPOLATED_STEPS = 8


@dataclass(frozen=True)
class Trial:
    """A step that is solved, and not yet committed. `booking` is for the ledger, if there is one."""

    step: Step
    solved: SolvedStep
    cut: Cut | None
    booking: Booking | None


class March:
    """The history of one solve. For a model in a subspace, `admissible` projects the initial field into it.

    Before its first step, give it a `watch` to have it checked and a `ledger` to have its heat balanced, and call
    `estimate_errors`. A `Step`'s index counts whole steps, so the parts of one share it.
    """

    def __init__(
        self,
        problem: Problem,
        values: Mapping[str, float],
        admissible: Callable[[Floats], Floats] = lambda state: state,
    ) -> None:
        self._problem, self._admissible = problem, admissible
        self._recent: deque[Floats] = deque(maxlen=_EXTRAPOLATED_STEPS)
        self._loop = ClosedLoop(problem, values) if problem.case.feedback.unknowns else None
        self._derived, self._field = self._loop or Derived(problem.case, values), FieldStep(problem, values)
        self.count, self.has_cut = 0, False
        # The rows of the steps that `through` has taken, if they differ from the planned ones.
        self._rows: list[Floats] | None = None
        self.watch: SolveChecks | None = None
        self.ledger: Ledger | None = None
        self._errors: CarriedError | None = None
        self._latest_trial: Trial | None = None
        self._values, self._part_column, self._whole_steps = values, part_column(problem.case), 0

    def estimate_errors(self) -> None:
        if has_step_errors(self._problem.case):
            self._errors = CarriedError(self._problem, self._values)

    def step_estimate(self, step_tol: float | None, is_over: bool = True) -> StepEstimate:
        errors = self._errors
        return errors.tally.estimate(step_tol, is_over) if errors else StepEstimate.none(self._problem.case)

    def through(self, timeline: Timeline, methods: Methods | None = None) -> Iterator[tuple[Step, Frame]]:
        """Yields each of these steps when it is done, and each part of one.

        Until the next, the assembler gives that step's operators, unless errors are estimated.
        """
        problem, equal = self._problem, not (timeline.adaptation or self._problem.case.has_uneven_steps)
        with nullcontext(methods) if methods else full_methods(problem.assembler, problem.linear, equal) as own:
            if problem.case.periodic:
                self.settle(timeline, own)
            self._rows = [] if timeline.adaptation or self._loop else None
            if timeline.adaptation:
                yield from self._through_parts(timeline, own)
                return
            for moment in problem.moments(timeline):
                yield self.commit(trial := self.try_step(own, moment)), trial.solved.frame

    def _through_parts(self, timeline: Timeline, methods: Methods) -> Iterator[tuple[Step, Frame]]:
        stepping = Stepping.for_parts_of(timeline)
        trial = self.try_step(methods, next(self._problem.moments(timeline.during([0]))))
        stepping.take_solution(trial.solved.row, trial.step.outputs)
        yield self.commit(trial), trial.solved.frame
        for row in timeline.rows[1:]:
            stepping.aim_at(row[TIME])
            yield from self.in_parts(methods, stepping, None, row[DT])
            if self.count > limits.PARTS:
                raise stepping.too_many_parts()

    def taken(self, timeline: Timeline) -> Timeline:
        """After `through`: its timeline, with the loop's solution, and with a row for each part if steps were cut."""
        return timeline if self._rows is None else timeline.as_taken(np.array(self._rows))

    def in_parts(
        self, methods: Methods, stepping: Stepping, inputs: Mapping[str, float] | None, dt: float | None
    ) -> Iterator[tuple[Step, Frame]]:
        """Takes a step in the parts that it needs, and yields each. A failure leaves it at the latest."""
        try:
            while True:
                stepping.try_step(inputs, dt)
                if (trial := self._accepted_part(methods, stepping)) is None:
                    continue
                step = self.commit(trial)
                stepping.commit()
                yield step, trial.solved.frame
                if not stepping.is_within_step:
                    return
        except BaseException:
            stepping.abandon()
            raise

    def _accepted_part(self, methods: Methods, stepping: Stepping) -> Trial | None:
        moment = next(self._problem.moments(stepping.timeline(tried=True)))
        try:
            trial = self.try_step(methods, moment, may_cut=False)
        except NoConvergenceError:
            if stepping.judge(math.inf, 0.0, math.inf, -math.inf) == Verdict.REJECTED:
                return None
            trial = self.try_step(methods, moment)
        return trial if self._local_errors.accepts(trial.solved, trial.step, stepping) else None

    @cached_property
    def _local_errors(self) -> LocalErrors:
        return LocalErrors(self._problem, self._values, self._loop)

    def settle(self, timeline: Timeline, methods: Methods) -> None:
        """Go to the start of the periodic state's cycle."""
        problem, observers = self._problem, (self.watch, self.ledger)

        def run(state: CycleState | None) -> Iterator[tuple[Frame, Floats]]:
            if state:
                self._restart(state)
            for moment in problem.moments(timeline):
                self.commit(trial := self.try_step(methods, moment))
                if len(self._recent) == 1:  # a cycle's first step is of second order too
                    self._recent.append(self._recent[0])
                yield trial.solved.frame, self._recent[0]
            advance(1)

        self.watch = self.ledger = None
        with track("Cycles to the periodic state", 0) as advance, np.errstate(all="ignore"):
            after_cycle = self._errors.after_cycle if self._errors else lambda _: None
            self._restart(periodic_state(problem, timeline, run, self._loop, after_cycle))
        self.watch, self.ledger = observers

    def _restart(self, state: CycleState) -> None:
        self._recent.clear()
        self._recent.extend(map(self._admissible, state.fields))
        if self._loop:
            self._loop.restart(state.unknowns)
        self.count = self._whole_steps = 0

    def try_step(self, methods: Methods, moment: Moment, may_cut: bool = True) -> Trial:
        """Solve the next step. The history stays as it was, so a step may fail, or be tried again with other data.

        Unless it `may_cut` the step, the first failure raises NoConvergenceError.
        """
        problem, case, recent = self._problem, self._problem.case, list(self._recent)
        row, is_solved = moment.timeline.rows[0].copy(), self.count >= (case.time is not None)
        given, matrix = None if is_solved or not recent else recent.pop(0), methods.solver().entries
        with np.errstate(all="ignore"):
            if row[RATIO] and self._field.falls_fast(recent):
                row[RATIO] = 0.0
            solve = functools.partial(self._solve_field, methods, moment, row, recent)
            solved, cut = self._close_loop(row, solve, given, may_cut) if self._loop else solve(given, None, may_cut)
            frame, readings, state, field, measured = solved
            if cut:
                row[RATIO] = 0.0
            if case.nonlinear:
                with problem.subdomain.failing_together():
                    problem.check_signs(frame.moment, field)
            booking = None
            if self.ledger:
                accounts = self._loop.accounts() if self._loop else np.zeros(0)
                booking = self.ledger.measure(frame, state, is_solved, cut.mean if cut else None, accounts)
        outputs, solver = self._derived.try_step(measured, row), methods.solver()
        step = Step(self._whole_steps, float(row[TIME]), field, frame.vertices, outputs, bool(row[self._part_column]))
        # Newton's method forms no matrix if its guess is good enough.
        is_stale = bool(cut) or (case.nonlinear and solver.entries is matrix)
        solved_step = SolvedStep(moment, frame, readings, row, state, recent[:2], solver, is_stale, measured)
        self._latest_trial = Trial(step, solved_step, cut, booking)
        return self._latest_trial

    def _close_loop(
        self, row: Floats, solve: Callable[..., tuple[Solved, Cut | None]], given: Floats | None, is_last_try: bool
    ) -> tuple[Solved, None]:
        """The field is not cut into substeps here, since the loop would not follow those."""
        assert self._loop is not None

        def solve_field(near: Floats | None, is_solution: bool) -> Solved:
            return solve(near if is_solution else given, near, False)[0]

        try:
            return self._loop.solve(row, solve_field), None
        except NoConvergenceError as error:
            if not is_last_try:
                raise
            where = describe(self._values, row[TIME])
            raise SolveError(f"The solve did not converge{where}: {error}. Use more steps, or a time.tol.") from None
        except (InputError, SolveError) as error:
            raise error if is_last_try else NoConvergenceError(str(error)) from None

    def _solve_field(
        self,
        methods: Methods,
        moment: Moment,
        row: Floats,
        recent: list[Floats],
        given: Floats | None,
        near: Floats | None,
        may_cut: bool,
    ) -> tuple[Solved, Cut | None]:
        """For the loop's variables in this row. A `given` state is taken as the solution, as a cycle's first is."""
        problem, case, cut = self._problem, self._problem.case, None
        (frame, readings), ledger = problem.frame_at(moment, row if self._loop else None), self.ledger
        weights, is_first = bdf_weights(row[DT], row[RATIO]) if row[DT] else (0.0,), bool(case.time) and not self.count
        problem.assembler.move(frame, weights, recent[:2] if row[DT] else ())
        if self.count <= bool(case.time) and near is None:
            check_coefficients(problem.subdomain, frame.moment, initial=is_first)
        if given is not None:
            state = given
        elif is_first and case.starts_steady:
            check_coefficients(problem.subdomain, frame.moment)
            with full_methods(problem.assembler, problem.new_linear_solver(steady=True)) as steady:
                state = self._admissible(self._field.steady_state(frame, steady, near))
        elif is_first:
            state = self._admissible(problem.initial_field(frame)[problem.domain.nodes])
        elif case.time is None:
            state = self._admissible(self._field.steady_state(frame, methods, near))
        else:
            measure = (lambda state: ledger.rates(frame, state)) if ledger else lambda _: 0.0
            state, cut = self._field.step(frame, methods, recent, weights, near, measure if may_cut else None)
        if is_first:
            problem.assembler.freeze(state)
        field = problem.domain.field(state)
        return Solved(frame, readings, state, field, problem.outputs(frame, field, readings, not self.count)), cut

    def commit(self, trial: Trial) -> Step:
        """Take the latest trial into the history, the balance and the checks."""
        assert trial is self._latest_trial, "only the latest trial can be committed"
        frame, row, cut, recent = trial.solved.frame, trial.solved.row, trial.cut, self._recent
        step, as_field = trial.step, self._problem.domain.field
        with np.errstate(all="ignore"):
            if self.watch and step.is_part:
                self.watch.add_part(frame, step.values)
            elif self.watch:
                self.watch.add(
                    step.index, frame, step.values, lambda: [as_field(recent[0]), as_field(recent[len(recent) > 1])]
                )
            if self.ledger and trial.booking:
                self.ledger.book(trial.booking, row[DT] or 1.0, row[RATIO])
            if self._errors:
                self._errors.add(trial.solved, step.values, step.outputs)
        if cut and not self.has_cut:
            parts = f"in {cut.parts} parts" if cut.parts > 1 else "with backward Euler"
            tell(f"The step{frame.moment.where()} had no solution as it was, and was taken {parts}; so may later ones.")
            self.has_cut = True
        self._derived.commit()
        if self._rows is not None:
            self._rows.append(frame.moment.timeline.rows[0])
        if self.count or not recent:  # a cycle's first state is there already
            recent.appendleft(trial.solved.state)
        self.count, self._latest_trial = self.count + 1, None
        self._whole_steps += not step.is_part
        return step
