"""The full model, as users call it."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import warn
from ale_heat.base.progress import track
from ale_heat.case.load import CaseLike, as_case
from ale_heat.discrete.probes import outside_warnings
from ale_heat.discrete.true_error import FullReference
from ale_heat.full.assembly import Frame
from ale_heat.full.balance import Balance, Ledger
from ale_heat.full.errors import Norms, exact_errors
from ale_heat.full.march import March
from ale_heat.full.problem import Problem
from ale_heat.full.run import FullRun
from ale_heat.full.solve_checks import SolveChecks
from ale_heat.full.step_fields import StepFields, for_each_rank
from ale_heat.full.steppers import Methods
from ale_heat.results.solution import Solution, Step
from ale_heat.timeline.given import Inputs, parameters_and_inputs
from ale_heat.timeline.step_estimates import StepEstimate
from ale_heat.timeline.stepping import Stepping
from ale_heat.timeline.timeline import Timeline, plan


class FullSolution(Solution):
    """Also has `errors`: the `l2` and `h1` errors at the last time, or None without `exact`; and `balance`."""

    balance: Balance | None = None

    def __init__(self, problem: Problem, timeline: Timeline, steps: Iterable[Step], fields: StepFields) -> None:
        outputs = {name: np.empty(len(timeline.times)) for name in problem.case.outputs}
        super().__init__(problem.space, timeline, outputs)
        self._problem, self._fields, self._estimate = problem, fields, StepEstimate({})
        self._taken = timeline
        for step in steps:
            self._fields.append(step.values)
            for name, value in step.outputs.items():
                outputs[name][step.index] = value

    @classmethod
    def of(
        cls, problem: Problem, timeline: Timeline, march: March | None = None, methods: Methods | None = None
    ) -> "FullSolution":
        """The solution of a problem, without progress or warnings."""
        march = march or March(problem, timeline.values)
        solution = cls(
            problem,
            timeline.without_parts(),
            (step for step, _ in march.through(timeline, methods) if not step.is_part),
            StepFields(problem.subdomain),
        )
        solution._estimate = march.step_estimate(timeline.step_tol)
        return solution._with_steps(march.taken(timeline))

    @classmethod
    def checked(cls, problem: Problem, timeline: Timeline) -> "FullSolution":
        """With progress, warnings, the balance and the step estimates."""
        solution = cls(problem, timeline, solve := Solve(problem, timeline), for_each_rank(problem.subdomain))
        solution.balance, solution._estimate = solve.balance, solve.step_estimate
        return solution._with_steps(solve.taken)

    def _with_steps(self, taken: Timeline) -> "FullSolution":
        self._taken = taken
        if self._problem.case.feedback:  # the mesh may have followed it
            self._timeline = taken.without_parts()
        return self

    def _step_estimate(self) -> StepEstimate:
        return self._estimate

    @property
    def errors(self) -> Norms | None:
        return exact_errors(self._space, self._problem.movement(self._timeline.during([-1])), self.values(-1))

    def _values(self, index: int) -> Floats:
        return self._fields.whole(index)

    def _vertices(self, index: int) -> Floats:
        return self._problem.movement(self._timeline.during([index])).points()


class FullModel:
    """The finite element model of a case. Its forms compile once, here.

    With `comm`, the mesh is split among its ranks, which must all solve together; each gets the
    whole solution. Without it, each process solves alone.
    """

    def __init__(self, case: CaseLike, comm: MPI.Intracomm | None = None) -> None:
        self.case = as_case(case)
        self._problem = Problem(self.case, MPI.COMM_SELF if comm is None else comm)

    @property
    def dofs(self) -> int:
        return self._problem.space.size

    def solve(
        self,
        parameters: Mapping[str, float] | None = None,
        steps: int | None = None,
        end: float | None = None,
        inputs: Inputs | None = None,
        step_tol: float | None = None,
    ) -> FullSolution:
        """Parameters and inputs that are not given keep their defaults. Another `end` keeps Δt."""
        parameters, given = parameters_and_inputs(self.case, parameters, inputs)
        values = self.case.values(parameters, frozen=self.case.built_in)
        return FullSolution.checked(self._problem, plan(self.case, values, steps, end, given, step_tol))

    def start(
        self,
        parameters: Mapping[str, float] | None = None,
        dt: float | None = None,
        inputs: Inputs | None = None,
        step_tol: float | None = None,
    ) -> FullRun:
        """A run at the first time. `dt` is by default the case's own."""
        parameters, given = parameters_and_inputs(self.case, parameters, inputs)
        values = self.case.values(parameters, frozen=self.case.built_in)
        return FullRun(self._problem, Stepping(self.case, values, dt, given, step_tol))


def problem_of(model: FullModel) -> Problem:
    """The internal interface for the other packages."""
    return model._problem  # noqa: SLF001


def steps_taken(solution: FullSolution) -> Timeline:
    """The timeline on which another model takes the very same steps and parts."""
    return solution._taken  # noqa: SLF001


def as_reference(solution: FullSolution) -> FullReference:
    """A full solution that serves as the reference for another solution's true error."""
    problem, timeline, fields = solution._problem, solution._timeline, solution._fields  # noqa: SLF001

    def rows(steps: slice) -> Floats:
        return np.column_stack([fields.rows(step) for step in range(len(timeline.times))[steps]])

    return FullReference(problem.subdomain, problem.movement(timeline), rows)


class Solve:
    """The steps of a full solve, one at a time, with progress and warnings.

    After the last it has its `balance`, its `step_estimate`, and the timeline that it has `taken`.
    """

    balance: Balance
    step_estimate: StepEstimate
    taken: Timeline

    def __init__(
        self,
        problem: Problem,
        timeline: Timeline,
        label: str = "Solving",
        muted: Collection[str] = (),
        estimates: bool = True,
        gathers: bool = False,
    ) -> None:
        """It gives no warnings of the `muted` kinds. If it `gathers`, the first rank's steps have the whole field."""
        self._problem, self._timeline, self._label, self._muted = problem, timeline, label, muted
        self._estimates, self._gathers = estimates, gathers and problem.subdomain.is_split

    def __iter__(self) -> Iterator[Step]:
        problem, timeline = self._problem, self._timeline.warn()
        march, never_inside = March(problem, timeline.values), set(problem.outputs.probes)
        march.watch = watch = SolveChecks(problem, timeline)
        march.ledger = ledger = Ledger(problem.accounts, timeline.values)
        if self._estimates:
            march.estimate_errors()
        with track(self._label, len(timeline.times)) as advance:
            for step, frame in (each for each in march.through(timeline) if not each[0].is_part):
                never_inside = {name for name in never_inside if math.isnan(step.outputs[name])}
                yield self._gathered(step, frame) if self._gathers else step
                advance(1)
        self.balance, self.step_estimate = ledger.close(), march.step_estimate(timeline.step_tol)
        self.taken = march.taken(timeline)
        for message in (*watch.warnings(self._muted).values(), *outside_warnings(timeline, never_inside)):
            warn(message)

    def _gathered(self, step: Step, frame: Frame) -> Step:
        subdomain = self._problem.subdomain
        values = subdomain.whole_on_first(subdomain.own(step.values))
        return replace(step, values=values, vertices=frame.moment.points()) if subdomain.is_first else step
