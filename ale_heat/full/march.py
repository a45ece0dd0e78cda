"""The full model's steps: one at a time, or all of a solve."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import describe, warn
from ale_heat.discrete.checks import check_coefficients, peclet_advice, peclet_number
from ale_heat.discrete.iteration import NoConvergenceError
from ale_heat.discrete.norms import counted_steps
from ale_heat.discrete.stepping import combine, extrapolated
from ale_heat.full.assembly import Frame
from ale_heat.full.linear import LinearSolver
from ale_heat.full.problem import Problem, Readings
from ale_heat.full.steady import check_unique, level_guess
from ale_heat.full.steppers import Stepper, full_stepper
from ale_heat.results.solution import Step
from ale_heat.timeline.derived import Derived
from ale_heat.timeline.timeline import Timeline

_EXTRAPOLATED_STEPS = 8
_PECLET_CHECKS = 7


class March:
    """The history of one solve. A model in a subspace makes the initial field `admissible`."""

    def __init__(
        self,
        problem: Problem,
        values: Mapping[str, float],
        admissible: Callable[[Floats], Floats] = lambda state: state,
    ) -> None:
        self._problem, self._values, self._admissible = problem, values, admissible
        self._recent: deque[Floats] = deque(maxlen=_EXTRAPOLATED_STEPS)
        self._prescribed = np.flatnonzero(problem.prescribed)
        self._derived, self.count = Derived(problem.case, values), 0
        # The largest cell Péclet number that was seen.
        self.peclet = 0.0

    def through(self, timeline: Timeline, stepper: Stepper | None = None) -> Iterator[tuple[Step, Frame]]:
        """Each of these steps as it is done. While it is held, the assembler gives that step's operators."""
        problem, times, weights = self._problem, timeline.times, timeline.weights()
        checked = set(np.linspace(counted_steps(len(times)).start, len(times) - 1, _PECLET_CHECKS).astype(int))
        linear = None if stepper else problem.linear
        with nullcontext(stepper) if stepper else full_stepper(problem.assembler, problem.linear) as solve:
            for index, (frame, readings) in enumerate(problem.frames(timeline)):
                yield self.take(solve, linear, frame, readings, weights[index], index in checked), frame

    def take(
        self,
        solve: Stepper,
        linear: LinearSolver | None,
        frame: Frame,
        readings: Readings,
        weights: Sequence[float] | Floats,
        check_peclet: bool,
    ) -> Step:
        """The next step, with these BDF weights. If it fails, the history is as it was."""
        problem, case, recent = self._problem, self._problem.case, list(self._recent)
        first_solved = int(case.time is not None)
        with np.errstate(all="ignore"):
            problem.assembler.move(frame, weights[0], combine(weights[1:], recent[:2]) if recent else 0.0)
            if self.count <= first_solved:
                check_coefficients(problem.space, frame.moment, initial=self.count < first_solved)
            if not recent:
                state = self._admissible(self._first_state(frame, solve))
            else:
                # A good guess is worth its cost only to an iteration.
                iterates = case.nonlinear or (linear is not None and linear.iterates)
                state = self._solve_step(frame, solve, recent if iterates else recent[:1])
            field = problem.domain.gather(state)
            if case.nonlinear:
                problem.check_signs(frame.moment, field)
            if check_peclet:
                self.peclet = max(self.peclet, peclet_number(problem.space, frame.moment, field))
            measured = problem.outputs(frame, field, readings, first=not recent)
        outputs = self._derived(measured, frame.moment.timeline.rows[0])
        self._recent.appendleft(state)
        self.count += 1
        return Step(self.count - 1, float(frame.moment.times[0]), field, frame.vertices, outputs)

    def warn_of_oscillation(self) -> bool:
        if advice := peclet_advice(self.peclet, describe(self._values)):
            warn(advice)
        return bool(advice)

    def _first_state(self, frame: Frame, solve: Stepper) -> Floats:
        problem, case = self._problem, self._problem.case
        state = problem.initial_field(frame)[problem.domain.nodes]
        if case.time is not None:
            problem.assembler.freeze(state)
            return state
        check_unique(problem.assembler, problem.boundary.nodes, frame.moment)
        if case.initial is None and (case.nonlinear or len(frame.boundary)):
            state[~problem.prescribed] = level_guess(problem.assembler, frame.boundary)
        return self._solve_step(frame, solve, [state])

    def _solve_step(self, frame: Frame, solve: Stepper, recent: list[Floats]) -> Floats:
        problem, guesses = self._problem, [recent[0].copy()]
        if len(recent) > 1 and not (problem.case.nonlinear and problem.case.solver.iterations):
            guesses.insert(0, extrapolated(recent, problem.domain.dot))
        for guess in guesses:
            guess[self._prescribed] = frame.boundary[problem.boundary_rows]
            try:
                return solve(guess, recent[0])
            except NoConvergenceError as error:
                failure = error.failure(frame.moment)
        check_coefficients(problem.space, frame.moment, problem.domain.gather(guesses[-1]))
        raise failure
