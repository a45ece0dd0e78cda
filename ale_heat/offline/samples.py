"""Which parameters are solved, and the sweep that solves and saves them."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum

from mpi4py import MPI

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import SolveError, describe
from ale_heat.base.files import PathLike
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.table import read_table
from ale_heat.full.problem import Problem
from ale_heat.offline.checkpoint import Sample, Store
from ale_heat.offline.quantities import Quantities
from ale_heat.offline.settings import Settings
from ale_heat.offline.snapshots import Facts, record
from ale_heat.offline.truth import Truth, reduced_fields
from ale_heat.offline.unit_cube import sobol
from ale_heat.online.level import BreakdownError, Level, Trajectory
from ale_heat.parallel.sharing import share

Values = dict[str, float]


class Purpose(IntEnum):
    """Each has a sequence of its own, so one seed never gives the same parameters twice."""

    TRAINING, HELD_OUT, CANDIDATES, VALIDATION = range(4)


def draw(case: Case, count: int, seed: int, purpose: Purpose) -> list[Values]:
    return [case.values(case.from_unit(point)) for point in sobol(count, len(case.parameters), [seed, purpose])]


def chosen_samples(case: Case, source: PathLike | Iterable[Mapping[str, float]]) -> list[Values]:
    """The user's samples, from a table or from rows of parameters, without repeats."""
    is_file = isinstance(source, str | os.PathLike)
    rows = [row.parameters for row in read_table(source, case).rows] if is_file else source  # type: ignore[arg-type]
    values = [case.values(row, frozen=tuple(case.constants)) for row in rows]  # type: ignore[arg-type,union-attr]
    distinct = list({tuple(each.values()): each for each in values}.values())
    limits.whole_number("The number of samples", len(distinct), 1, limits.SAMPLES)
    return distinct


class Sweep:
    """Solves samples that are not saved yet, and keeps count."""

    def __init__(
        self, problem: Problem, quantities: Quantities, settings: Settings, store: Store, comm: MPI.Intracomm
    ) -> None:
        self._problem, self._quantities, self._settings = problem, quantities, settings
        self._store, self._comm = store, comm
        self.solved = self.resumed = 0
        self.seconds = 0.0
        self.facts: list[tuple[Sample, Facts]] = []

    def run(self, samples: Sequence[Sample], label: str) -> None:
        found = share(self._comm, self._store.find, samples)
        missing = [sample for sample, facts in zip(samples, found, strict=True) if facts is None]
        with track(label, len(missing)) as advance:
            fresh = share(self._comm, self._solve, missing, advance)
        self.solved += len(missing)
        self.resumed += len(samples) - len(missing)
        self.seconds += sum(facts.seconds for facts in fresh)
        self.facts += [(sample, facts or fresh.pop(0)) for sample, facts in zip(samples, found, strict=True)]

    def _solve(self, sample: Sample) -> Facts:
        quantities = self._quantities if sample.training else None
        facts, arrays = record(self._problem, quantities, self._settings, sample.values)
        try:
            self._store.save(sample, facts, arrays)
        except SolveError as error:
            raise SolveError(f"Saving a sample{describe(sample.values)} failed. {error}") from None
        return facts

    def errors(
        self, samples: Sequence[Sample], level: Level, solve: Callable[[Level, Mapping[str, float]], Trajectory]
    ) -> Floats:
        """A level's true error on solved samples; infinite where it breaks down."""

        def error(sample: Sample) -> float:
            try:
                trajectory = solve(level, sample.values)
            except BreakdownError:
                return math.inf
            fields, history = self._store.read(sample, "fields", "history")
            divisor = next(facts.divisor for each, facts in self.facts if each is sample)
            truth = Truth(self._problem.space, trajectory.movement, lambda steps: fields.T @ history[:, steps], divisor)
            return truth.error(reduced_fields(level, trajectory))

        return np.array(share(self._comm, error, samples))
