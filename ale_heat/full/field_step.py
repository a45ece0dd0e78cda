"""Solving the field at one time, for given data: the initial field, a steady state, or a step."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError
from ale_heat.diagnostics.coefficients import check_coefficients
from ale_heat.diagnostics.jumps import jump_in_u
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.discrete.radiation import FAST_FALL, LEAST_FALL
from ale_heat.discrete.stepping import extrapolated
from ale_heat.full.assembly import Frame
from ale_heat.full.fallbacks import Cut, Fallbacks
from ale_heat.full.problem import Problem
from ale_heat.full.steady import check_unique, level_guess
from ale_heat.full.steppers import Methods
from ale_heat.timeline.rows import DT

_Result = TypeVar("_Result")


class FieldStep:
    """The assembler must be at the frame. A state that is `near` the solution serves as the first guess."""

    def __init__(self, problem: Problem, values: Mapping[str, float]) -> None:
        self._problem, self._zero = problem, problem.radiation.zero.number(values) if problem.radiation else 0.0

    def falls_fast(self, recent: list[Floats]) -> bool:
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

    def steady_state(self, frame: Frame, methods: Methods, near: Floats | None) -> Floats:
        problem, case = self._problem, self._problem.case
        guess = problem.initial_field(frame)[problem.domain.nodes]
        problem.assembler.trace_enclosures()
        check_unique(problem.assembler, problem.boundary.nodes, frame.moment)
        cold = problem.radiating is not None and problem.domain.total(
            int((guess[problem.radiating] <= self._zero).any())
        )
        if near is not None:
            guess = problem.with_prescribed(frame, near)
        elif (not case.initials or cold) and (case.nonlinear or len(frame.boundary)):
            guess[~problem.prescribed] = level_guess(problem.assembler, frame.boundary, self._zero)
        fallbacks = Fallbacks(problem.assembler, methods, self._objection)
        try:
            return fallbacks.attempt(methods.in_turn, [guess], guess)
        except NoConvergenceError as error:
            return self._or_fail(error, methods, frame, guess, lambda: fallbacks.in_stages(guess))

    def step(
        self,
        frame: Frame,
        methods: Methods,
        recent: list[Floats],
        weights: Sequence[float],
        near: Floats | None,
        measure: Callable[[Floats], Floats | float] | None,
    ) -> tuple[Floats, Cut | None]:
        """With something to `measure` on them, it may take substeps. Otherwise a failure raises NoConvergenceError."""
        problem, case, guesses = self._problem, self._problem.case, [self._problem.with_prescribed(frame, recent[0])]
        problem.assembler.trace_enclosures()
        if near is not None:
            guesses.insert(0, problem.with_prescribed(frame, near))
        # A good guess is worth its cost only to an iteration.
        elif len(recent) > 1 and (not case.solver.iterations if case.nonlinear else methods.solver().iterates):
            guesses.insert(0, problem.with_prescribed(frame, extrapolated(recent, problem.domain.dot)))
        fallbacks = Fallbacks(problem.assembler, methods, self._objection)
        try:
            return fallbacks.attempt(methods.in_turn, guesses, recent[0]), None
        except NoConvergenceError as error:
            if measure is None:
                raise
            parts = (frame, weights, recent[:2], guesses[-1], float(frame.moment.timeline.rows[0, DT]), measure)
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
        check_coefficients(problem.subdomain, frame.moment, field := problem.domain.gather(guess))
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
