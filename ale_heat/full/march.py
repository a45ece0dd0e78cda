"""The full model's steps: one at a time, or all of a solve."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError, tell
from ale_heat.base.progress import track
from ale_heat.diagnostics.coefficients import check_coefficients
from ale_heat.diagnostics.jumps import jump_in_u
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.discrete.radiation import FAST_FALL, LEAST_FALL
from ale_heat.discrete.stepping import extrapolated
from ale_heat.full.assembly import Frame
from ale_heat.full.balance import Booking, Ledger
from ale_heat.full.fallbacks import Cut, Fallbacks
from ale_heat.full.periodic import periodic_state
from ale_heat.full.problem import Problem, Readings
from ale_heat.full.rates import LocalErrors, SolvedStep
from ale_heat.full.solve_checks import SolveChecks
from ale_heat.full.steady import check_unique, level_guess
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
_Result = TypeVar("_Result")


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
        self._prescribed = np.flatnonzero(problem.prescribed)
        self._derived, self.count, self.has_cut = Derived(problem.case, values), 0, False
        self._zero = problem.radiation.zero.number(values) if problem.radiation else 0.0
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
            for frame, readings in problem.frames(timeline.during([0]) if timeline.adaptation else timeline):
                yield self.commit(self.try_step(own, frame, readings)), frame
            if timeline.adaptation:
                yield from self._through_parts(timeline, own)

    def _through_parts(self, timeline: Timeline, methods: Methods) -> Iterator[tuple[Step, Frame]]:
        stepping, self._parts = Stepping.for_parts_of(timeline), [timeline.rows[0]]
        for row in timeline.rows[1:]:
            stepping.aim_at(row[TIME])
            for step, frame in self.in_parts(methods, stepping, None, row[DT]):
                self._parts.append(frame.moment.timeline.rows[0])
                yield step, frame
            if self.count > limits.PARTS:
                raise stepping.too_many_parts()

    def taken(self, timeline: Timeline) -> Timeline:
        """After `through`: its timeline, with a row for each part if the steps were cut."""
        return timeline.in_parts(np.array(self._parts)) if timeline.adaptation else timeline

    def in_parts(
        self, methods: Methods, stepping: Stepping, inputs: Mapping[str, float] | None, dt: float | None
    ) -> Iterator[tuple[Step, Frame]]:
        """Takes a step in the parts that its tolerance needs, and yields each. A failure leaves it at the latest."""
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
        (frame, readings), *_ = self._problem.frames(stepping.timeline(tried=True))
        try:
            trial = self.try_step(methods, frame, readings, may_cut=False)
        except NoConvergenceError:
            if stepping.judge(math.inf, 0.0, math.inf, -math.inf) == Verdict.REJECTED:
                return None
            trial = self.try_step(methods, frame, readings)
        return trial if self._local_errors.accepts(trial.solved, trial.step.values, stepping) else None

    @cached_property
    def _local_errors(self) -> LocalErrors:
        return LocalErrors(self._problem, self._values)

    def settle(self, timeline: Timeline, methods: Methods) -> None:
        """Go to the start of the periodic state's cycle."""
        problem, observers = self._problem, (self.watch, self.ledger)

        def run(state: Floats) -> Iterator[tuple[Frame, Floats]]:
            self._restart(state)
            for frame, readings in problem.frames(timeline):
                self.commit(self.try_step(methods, frame, readings))
                yield frame, self._recent[0]
            advance(1)

        self.watch = self.ledger = None
        frame, _ = next(problem.frames(timeline.during([0])))
        problem.assembler.move(frame)
        first = problem.initial_field(frame)[problem.domain.nodes]
        with track("Cycles to the periodic state", 0) as advance, np.errstate(all="ignore"):
            self._restart(
                periodic_state(
                    problem, timeline, run, first, self._errors.after_cycle if self._errors else lambda _: None
                )
            )
        self.watch, self.ledger = observers

    def _restart(self, state: Floats) -> None:
        self._recent.clear()
        self._recent.extend(map(self._admissible, state))
        self.count = self._whole_steps = 0

    def try_step(self, methods: Methods, frame: Frame, readings: Readings, may_cut: bool = True) -> Trial:
        """Solve the next step. The history stays as it was, so a step may fail, or be tried again with other data.

        Unless it `may_cut` the step, the first failure raises NoConvergenceError.
        """
        problem, case, recent = self._problem, self._problem.case, list(self._recent)
        row, cut, first_solved = frame.moment.timeline.rows[0], None, int(case.time is not None)
        solved, matrix = self.count >= first_solved, methods.solver().entries
        with np.errstate(all="ignore"):
            if row[RATIO] and self._falls_fast(recent):
                (row := row.copy())[RATIO] = 0.0
            weights = bdf_weights(row[DT], row[RATIO]) if row[DT] else (0.0,)
            problem.assembler.move(frame, weights, recent[:2] if row[DT] else ())
            if self.count <= first_solved:
                check_coefficients(problem.space, frame.moment, initial=not solved)
            if not solved and case.starts_steady:
                check_coefficients(problem.space, frame.moment)
                with full_methods(problem.assembler, problem.new_linear_solver(steady=True)) as steady:
                    state = self._admissible(self._steady_state(frame, steady))
                problem.assembler.freeze(state)
            elif not solved:
                state = (
                    recent.pop(0) if recent else self._admissible(problem.initial_field(frame)[problem.domain.nodes])
                )
                problem.assembler.freeze(state)
            elif case.time is None:
                state = self._admissible(self._steady_state(frame, methods))
            else:
                state, cut = self._solve_step(frame, methods, recent, weights, may_cut)
            field = problem.domain.gather(state)
            measured = problem.outputs(frame, field, readings, first=not self.count)
            if cut:
                (row := row.copy())[RATIO] = 0.0
            if case.nonlinear:
                problem.check_signs(frame.moment, field)
            booking = self.ledger.measure(frame, state, solved, cut.mean if cut else None) if self.ledger else None
        outputs, solver = self._derived.try_step(measured, row), methods.solver()
        step = Step(self._whole_steps, float(row[TIME]), field, frame.vertices, outputs, bool(row[self._part_column]))
        # Newton's method forms no matrix if its guess is good enough.
        is_stale = bool(cut) or (case.nonlinear and solver.entries is matrix)
        solved_step = SolvedStep(frame, readings, row, state, recent[:2], solver, is_stale, measured)
        self._latest_trial = Trial(step, solved_step, cut, booking)
        return self._latest_trial

    def commit(self, trial: Trial) -> Step:
        """Take the latest trial into the history, the balance and the checks."""
        assert trial is self._latest_trial, "only the latest trial can be committed"
        frame, row, cut, recent = trial.solved.frame, trial.solved.row, trial.cut, self._recent
        step, gather = trial.step, self._problem.domain.gather
        with np.errstate(all="ignore"):
            if self.watch and step.is_part:
                self.watch.add_part(frame, step.values)
            elif self.watch:
                self.watch.add(
                    step.index, frame, step.values, lambda: [gather(recent[0]), gather(recent[len(recent) > 1])]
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
        if self.count or not recent:  # a cycle's first state is there already
            recent.appendleft(trial.solved.state)
        self.count, self._latest_trial = self.count + 1, None
        self._whole_steps += not step.is_part
        return step

    def _falls_fast(self, recent: list[Floats]) -> bool:
        if (nodes := self._problem.radiating) is None:
            return False
        now, before = recent[0][nodes], recent[1][nodes]
        return bool(
            self._problem.domain.total(
                int((before - now > np.maximum(FAST_FALL * (now - self._zero), LEAST_FALL)).any())
            )
        )

    def _objection(self, state: Floats, last: Floats) -> str:
        problem = self._problem
        if (nodes := problem.radiating) is not None and problem.radiation:
            counts = np.array([(state[nodes] < self._zero).sum(), (last[nodes] <= self._zero).sum()])
            below, was_below = problem.domain.total(counts)
            if below and not was_below:
                symbol = problem.case.units.symbol
                return f"{symbol} falls below {self._zero:g}, which is absolute zero for {problem.radiation.key}"
        return ""

    def _with_prescribed(self, frame: Frame, state: Floats) -> Floats:
        state[self._prescribed] = frame.boundary[self._problem.boundary_rows]
        return state

    def _steady_state(self, frame: Frame, methods: Methods) -> Floats:
        problem, case = self._problem, self._problem.case
        guess = problem.initial_field(frame)[problem.domain.nodes]
        check_unique(problem.assembler, problem.boundary.nodes, frame.moment)
        cold = problem.radiating is not None and problem.domain.total(
            int((guess[problem.radiating] <= self._zero).any())
        )
        if (not case.initials or cold) and (case.nonlinear or len(frame.boundary)):
            guess[~problem.prescribed] = level_guess(problem.assembler, frame.boundary, self._zero)
        fallbacks = Fallbacks(problem.assembler, methods, self._objection)
        try:
            return fallbacks.attempt(methods.in_turn, [guess], guess)
        except NoConvergenceError as error:
            return self._or_fail(error, methods, frame, guess, lambda: fallbacks.in_stages(guess))

    def _solve_step(
        self, frame: Frame, methods: Methods, recent: list[Floats], weights: Sequence[float], may_cut: bool
    ) -> tuple[Floats, Cut | None]:
        problem, case, guesses = self._problem, self._problem.case, [self._with_prescribed(frame, recent[0].copy())]
        # A good guess is worth its cost only to an iteration.
        if len(recent) > 1 and (not case.solver.iterations if case.nonlinear else methods.solver().iterates):
            guesses.insert(0, self._with_prescribed(frame, extrapolated(recent, problem.domain.dot)))
        fallbacks = Fallbacks(problem.assembler, methods, self._objection)
        try:
            return fallbacks.attempt(methods.in_turn, guesses, recent[0]), None
        except NoConvergenceError as error:
            if not may_cut:
                raise
            dt, ledger = float(frame.moment.timeline.rows[0, DT]), self.ledger
            measure = (lambda state: ledger.rates(frame, state)) if ledger else lambda _: 0.0
            parts = (frame, weights, recent[:2], guesses[-1], dt, measure)
            return self._or_fail(error, methods, frame, guesses[-1], lambda: fallbacks.in_parts(*parts))

    def _or_fail(
        self,
        error: NoConvergenceError,
        methods: Methods,
        frame: Frame,
        guess: Floats,
        last_resort: Callable[[], _Result],
    ) -> _Result:
        problem = self._problem
        check_coefficients(problem.space, frame.moment, field := problem.domain.gather(guess))
        tried, reached = "", problem.domain.gather(problem.assembler.frozen_state)
        if methods.damped is not None:
            try:
                return last_resort()
            except NoConvergenceError as last:
                tried = f" {last}."
        fields = np.array([field, reached, problem.domain.gather(problem.assembler.frozen_state)])
        if jump := jump_in_u(problem.space, frame.moment, fields):
            raise SolveError(f"The solve did not converge{frame.moment.where()}: {jump}")
        raise SolveError(f"The solve did not converge{frame.moment.where()}: {error}.{tried} {methods.advice}".strip())
