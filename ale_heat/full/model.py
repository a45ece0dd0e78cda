"""The full model, as users call it."""

from collections.abc import Iterable, Iterator, Mapping

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.case.load import CaseLike, as_case
from ale_heat.full.errors import Norms, exact_errors
from ale_heat.full.problem import Problem
from ale_heat.results.solution import Solution, Spool, Step


class FullSolution(Solution):
    """Also has `errors`: the `l2` and `h1` errors at the last time, or None without `exact`."""

    def __init__(self, problem: Problem, parameters: dict[str, float], times: Floats, steps: Iterable[Step]) -> None:
        outputs = {name: np.empty(len(times)) for name in problem.case.outputs}
        super().__init__(problem.space, parameters, times, outputs)
        self._problem, self._fields = problem, Spool()
        for step in steps:
            self._fields.append(step.values)
            for name, value in step.outputs.items():
                outputs[name][step.index] = value

    @property
    def errors(self) -> Norms | None:
        return exact_errors(self._space, self._problem.movement(self.parameters, self.times[-1:]), self.values(-1))

    def _values(self, index: int) -> Floats:
        return self._fields[index]

    def _vertices(self, index: int) -> Floats:
        return self._problem.movement(self.parameters, self.times[[index]]).points()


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

    def solve(self, parameters: Mapping[str, float] | None = None, steps: int | None = None) -> FullSolution:
        """Parameters that are not given keep their defaults."""
        values = self.case.values(parameters, frozen=self.case.built_in)
        times = self.case.times(values, steps)
        return FullSolution(self._problem, values, times, stream(self._problem, values, times))


def stream(problem: Problem, values: Mapping[str, float], times: Floats, label: str = "Solving") -> Iterator[Step]:
    """The steps of a full solve, one at a time, with progress and warnings."""
    with track(label, len(times)) as advance:
        for step, _ in problem.march(values, times):
            yield step
            advance(1)
    problem.warn_of_oscillation(values)
