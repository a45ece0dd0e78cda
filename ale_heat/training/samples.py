"""The samples that a user chose, and the sweep that solves and saves samples."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, describe
from ale_heat.base.files import PathLike
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.draws import Purpose
from ale_heat.case.inputs import Series
from ale_heat.case.table import read_table
from ale_heat.discrete.true_error import FullReference
from ale_heat.full.problem import Problem
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import BreakdownError, solve
from ale_heat.parallel.sharing import share
from ale_heat.timeline.given import parted
from ale_heat.timeline.scenarios import Scenario
from ale_heat.training.checkpoint import Sample, Store
from ale_heat.training.quantities import Quantities
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots import SampleSummary, record


def chosen_samples(case: Case, source: PathLike | Iterable[Mapping[str, float]], seed: int) -> list[Scenario]:
    """The user's samples, from a table or from rows, without repeats. Inputs that a row leaves out are drawn."""
    is_file = isinstance(source, str | os.PathLike)
    rows: Any = [row.parameters | row.inputs for row in read_table(source, case).rows] if is_file else source  # type: ignore[arg-type]
    distinct: dict[str, Scenario] = {}
    for index, row in enumerate(rows):
        parameters, given = parted(case, row, None)
        tables = {name: each for name, each in given.items() if isinstance(each, float | Series)}
        if len(tables) < len(given):
            raise InputError("samples_from: an input is a number, (times, values) or a file here, not a function.")
        drawn = (seed, int(Purpose.TRAINING), index) if case.inputs.keys() - given.keys() else None
        scenario = Scenario(case.trained_values(parameters), drawn, tables)
        distinct.setdefault(repr([scenario.values, scenario.description()]), scenario)
    limits.whole_number("The number of samples", len(distinct), 1, limits.SAMPLES)
    return list(distinct.values())


class Sweep:
    """Solves samples that are not saved yet, and keeps count."""

    def __init__(
        self, problem: Problem, quantities: Quantities, settings: Settings, store: Store, comm: MPI.Intracomm
    ) -> None:
        self._problem, self._quantities, self._settings = problem, quantities, settings
        self._store, self._comm = store, comm
        self.solved = self.resumed = 0
        self.seconds = 0.0
        self.summaries: list[tuple[Sample, SampleSummary]] = []

    def run(self, samples: Sequence[Sample], label: str) -> list[Sample]:
        """Gives them as they were solved: a long one that fails is cut to the case's own duration."""
        found = share(self._comm, self._store.find, samples)
        missing = [sample for sample, summary in zip(samples, found, strict=True) if summary is None]
        with track(label, len(missing)) as advance:
            fresh = share(self._comm, self._solve, missing, advance)
        self.solved += len(missing)
        self.resumed += len(samples) - len(missing)
        self.seconds += sum(summary.seconds for summary in fresh if summary)
        pairs = [(sample, summary or fresh.pop(0)) for sample, summary in zip(samples, found, strict=True)]
        self.summaries += [(sample, summary) for sample, summary in pairs if summary]
        failed = [
            Sample(replace(each.scenario, is_long=False), each.training) for each, summary in pairs if not summary
        ]
        shortened = self.run(failed, label) if failed else []
        return [sample if summary else shortened.pop(0) for sample, summary in pairs]

    def _solve(self, sample: Sample) -> SampleSummary | None:
        quantities, timeline = (
            self._quantities if sample.training else None,
            sample.scenario.timeline(self._problem.case),
        )
        try:
            summary, arrays = record(self._problem, quantities, self._settings, timeline)
        except (InputError, SolveError) as error:
            if sample.scenario.is_long:
                return None
            raise type(error)(f"{error}{sample.scenario.remark}") from None
        try:
            self._store.save(sample, summary, arrays)
        except SolveError as error:
            raise SolveError(f"Saving a sample{describe(sample.values)} failed. {error}") from None
        return summary

    def errors(self, samples: Sequence[Sample], system: ReducedSystem) -> Floats:
        """A system's true error on solved samples; infinite where it breaks down."""

        def error(sample: Sample) -> float:
            try:
                trajectory = solve(system, sample.scenario.timeline(system.case))
            except BreakdownError:
                return math.inf
            fields, history = self._store.read(sample, "fields", "history")
            divisor = next(summary.divisor for each, summary in self.summaries if each is sample)
            reference = FullReference(
                self._problem.space, trajectory.movement, lambda steps: fields.T @ history[:, steps], divisor
            )
            return reference.error(trajectory.fields)

        return np.array(share(self._comm, error, samples))
