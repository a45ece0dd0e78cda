"""A training run on its ranks: solve samples, reduce, add samples where the model is worst, and choose its size."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ale_heat.base.errors import describe, left_out, warn
from ale_heat.case.case import Case
from ale_heat.full.solve_checks import STROKE
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.online.estimate import shortfall
from ale_heat.online.model import ReducedModel, core_of
from ale_heat.parallel.groups import Groups
from ale_heat.parallel.jobs import Demand, announce
from ale_heat.parallel.sharing import on_first_rank
from ale_heat.sampling.scenarios import Scenario
from ale_heat.timeline.timeline import plan
from ale_heat.training.delivery import write_together
from ale_heat.training.mesh_check import mesh_changes
from ale_heat.training.outputs_only.checked import outputs_only
from ale_heat.training.selection.finish import finish, unfinished
from ale_heat.training.selection.greedy import Greedy
from ale_heat.training.selection.sample_set import SampleSet
from ale_heat.training.selection.search import Round, Search, Tools
from ale_heat.training.selection.shifted_search import ShiftedSearch
from ale_heat.training.settings import Settings
from ale_heat.training.snapshots import journal
from ale_heat.training.snapshots.checkpoint import open_folders
from ale_heat.training.snapshots.store import Sample, Store, digest


class Job(NamedTuple):
    """`is_default` is true if the user did not choose the `first` samples. Unless `is_kept`, `folder` is temporary."""

    case: Case
    settings: Settings
    first: list[Scenario]
    is_default: bool
    most: int
    may_shift: bool
    folder: Path
    is_kept: bool
    started: float
    demand: Demand
    check_mesh: bool
    outputs_only: bool

    def description(self) -> str:
        """All that shapes the search, beside what names the case's folder."""
        first = [Store.name(Sample(each, True)) for each in self.first]
        tols = [each.tol for each in self.case.outputs.values()]
        return digest([asdict(self.settings), first, self.is_default, self.most, tols])

    def as_asked(self, trained: TrainedModel, groups: Groups) -> TrainedModel:
        return outputs_only(trained, self.settings.seed, groups.world) if self.outputs_only else trained


def carry_out(job: Job, groups: Groups) -> TrainedModel | Path:
    """A model whose basis is split is handed over in a file."""
    comm = groups.world
    # One thread: the same sums in the same order, with or without mpirun.
    with threadpool_limits(1):
        folders = open_folders(comm, job.folder, job.case, job.settings)
        record = journal.Journal(folders.own if job.is_kept else None, job.description())
        search, last, limit = _search(job, Tools(job.case, job.settings, folders, record, groups))
        trained = job.as_asked(finish(search, last, job.started, comm), groups)
        warnings = list(_warnings(search, last, limit, ReducedModel(trained)))
        del search, last
        trained = _with_mesh_changes(trained, job, groups) if job.check_mesh else trained
        if trained.reduction.split:
            groups.on_first(lambda: write_together(folders.own / journal.FINAL_MODEL, trained))
    on_first_rank(comm, lambda: journal.clear(folders.own))
    for message in warnings if comm.rank == 0 else ():
        warn(message)
    return folders.own / journal.FINAL_MODEL if trained.reduction.split else trained


def _with_mesh_changes(trained: TrainedModel, job: Job, groups: Groups) -> TrainedModel:
    if isinstance(changes := mesh_changes(job.case, job.settings.seed, groups), dict):
        return replace(trained, training=replace(trained.training, mesh_changes=changes))
    if groups.world.rank == 0:
        warn(f"The mesh could not be checked, so its error stays unknown. {changes}")
    return trained


def _search(job: Job, tools: Tools) -> tuple[Search, Round, str]:
    """With its last round, and what limits the model, in case it misses the tolerance."""
    least, groups = math.inf, tools.groups

    def keep_if_best(search: Search, last: Round) -> None:
        nonlocal least
        if job.is_kept and (excess := last.worst(last.errors)) <= least:
            least, trained = excess, job.as_asked(unfinished(search, last, job.started), groups)
            groups.on_first(lambda: write_together(tools.store.folder / journal.BEST_MODEL, trained))

    def tell_time(seconds: float) -> None:
        demand = replace(job.demand, seconds=seconds)
        on_first_rank(groups.world, lambda: announce(demand, groups.world.size, groups.split))

    # Transient samples in the checkpoint are used: they cost nothing more.
    if job.may_shift and not tools.sweep.has([Sample(job.first[0], True)])[0]:
        if last := (shifted := ShiftedSearch(tools)).run():
            return shifted, last, "the accuracy of its shifted solves"
        tools.sweep.restart()
    greedy = Greedy(tools, SampleSet(tools, job.first, job.is_default), keep_if_best)
    return greedy, *greedy.run(job.most, tell_time)


def _warnings(search: Search, last: Round, limit: str, model: ReducedModel) -> Iterator[str]:
    solved = [each for each in search.sweep.all if each.scenario.has_own_dt(model.case)]
    # A long sample has steps of training's own choice, so its warnings say nothing of the case.
    summaries = [each.summary for each in solved if not each.scenario.is_long]
    for kind in dict.fromkeys(kind for summary in summaries for kind in summary.warnings):
        if kind == STROKE and model.case.moving_inputs:
            continue  # training drew those strokes itself, and each later run is checked with its own
        messages = [summary.warnings[kind] for summary in summaries if kind in summary.warnings]
        yield f"{messages[0]} That is so in {len(messages)} of {len(summaries)} samples."
    yield from plan(model.case, model.case.values(None)).warnings
    for name in dict.fromkeys(name for each in search.training for name in model.case.outside(each.sample.values)):
        yield f"A chosen sample has {name} outside its range. The tolerance holds within the ranges only."
    if failures := [error for _, error in search.sweep.own_failures]:
        yield left_out(failures, len(failures) + len(solved))
    for index in np.flatnonzero(np.isnan(last.indicator[:, 0]))[:1]:
        yield f"Part of the ranges cannot be solved, and is left out{describe(last.sizer.points[index].values)}."
    if (asked := search.settings.modes) and model.modes < asked:
        yield f"Asked for {asked} modes, but the snapshots have rank {model.modes}: the model has that many."
    if model.met is False:
        missed = shortfall(core_of(model).trained)
        yield f"The model misses the tolerance {model.tol:g}: {missed}. It was limited by {limit}."
    elif model.validation_error == np.inf:
        yield "The model broke down on a validation sample. Train with more modes or samples, or with --tol."
