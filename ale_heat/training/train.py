"""Training: solve samples, reduce, add samples where the model is worst, and choose its size."""

import functools
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from ale_heat.base import limits
from ale_heat.base.errors import InputError, describe, left_out, warn
from ale_heat.base.files import PathLike
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.enclosure_shapes import check_shapes_reducible
from ale_heat.case.load import CaseLike, as_case
from ale_heat.case.sliding import check_reducible
from ale_heat.full.cost import solve_memory, solve_seconds, tracing_seconds, unknowns
from ale_heat.full.solve_checks import STROKE
from ale_heat.modelfile.format import write_model
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.online.estimate import shortfall
from ale_heat.online.model import ReducedModel, core_of
from ale_heat.parallel.jobs import Demand, announce, run
from ale_heat.parallel.launcher import or_world
from ale_heat.parallel.sharing import on_first_rank
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, check_limits, draw
from ale_heat.timeline.timeline import plan
from ale_heat.training.mesh_check import check_refinable, mesh_changes
from ale_heat.training.selection.finish import finish, unfinished
from ale_heat.training.selection.greedy import Greedy
from ale_heat.training.selection.outlook import expected_seconds
from ale_heat.training.selection.sample_set import FEWEST_HELD_OUT, SampleSet
from ale_heat.training.selection.search import Round, Search, Tools
from ale_heat.training.selection.shifted_search import ShiftedSearch
from ale_heat.training.settings import Settings
from ale_heat.training.shifted.system import is_time_invariant
from ale_heat.training.snapshots import journal
from ale_heat.training.snapshots.checkpoint import Sample, Store, digest, folder_or_temporary, open_store
from ale_heat.training.snapshots.samples import chosen_samples

_FIRST_SAMPLES, _SAMPLES_FOR_MODES = 16, 32
_MOST_SAMPLES, _MOST_STEADY_SAMPLES = 128, 400
# With shifted solves, training takes about this many seconds for each unknown and each load.
_SECONDS_IF_SHIFTED = 5e-4
# To predict its memory, in bytes for each unknown.
_BYTES_OF_BASES, _BYTES_OF_AN_ENTRY = 6e3, 4e2


class _Job(NamedTuple):
    """The `first` samples may be the default ones. The `folder` may be kept, or else it is a temporary one."""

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

    def description(self) -> str:
        """All that shapes the search, beside what names the case's folder."""
        first = [Store.name(Sample(each, True)) for each in self.first]
        tols = [each.tol for each in self.case.outputs.values()]
        return digest([asdict(self.settings), first, self.is_default, self.most, tols])


def train(
    case: CaseLike,
    tol: float | None = None,
    *,
    modes: int | None = None,
    samples: int | None = None,
    samples_from: PathLike | Iterable[Mapping[str, float]] | None = None,
    max_samples: int | None = None,
    seed: int = 0,
    time_tol: float | None = None,
    parameter_tol: float | None = None,
    checkpoint: PathLike | None = None,
    comm: MPI.Intracomm | None = None,
    jobs: int | None = None,
    check_mesh: bool = False,
) -> ReducedModel:
    """A reduced model whose error on unseen parameters is within `tol` (1e-3), or which has `modes` modes.

    Finished samples are saved in the folder `checkpoint`, and a later call takes them from there.
    Under mpirun all ranks of `comm` (by default, of the world) must call this; each gets the model.
    Otherwise it starts `jobs` ranks of its own: by default, as many as there are cores and memory for.
    With `check_mesh`, a few samples are also solved on a refined mesh, for the model's `mesh_changes`.
    """
    started, ranks, case = time.time(), or_world(comm), as_case(case)
    settings = Settings.checked(tol, modes, time_tol, parameter_tol, seed)
    if case.nonlinear and case.time is None and case.solver.iterations:
        raise InputError("solver.iterations: a steady case cannot be reduced unless its iteration converges.")
    check_limits(case)
    check_reducible(case)
    check_shapes_reducible(case)
    if check_mesh:
        check_refinable(case)
    first, most = _first_samples(case, settings, samples, samples_from, max_samples)
    # Those options are about transient samples. With nothing to vary, one transient solve is the least work.
    asks_for_samples = any(
        each is not None for each in (modes, samples, samples_from, max_samples, time_tol, parameter_tol)
    )
    may_shift = is_time_invariant(case) and bool(case.parameters or case.inputs) and not asks_for_samples
    is_default = settings.tol is not None and samples is None and samples_from is None
    with folder_or_temporary(ranks, checkpoint) as folder:
        demand = _demand(case, len(first), may_shift)
        job = _Job(
            case,
            settings,
            first,
            is_default,
            most,
            may_shift,
            folder,
            checkpoint is not None,
            started,
            demand,
            check_mesh,
        )
        with track("Training", 0):
            return run(functools.partial(_train, job), demand, ranks, comm is not None, jobs)


def _demand(case: Case, first: int, shifted: bool) -> Demand:
    seconds = expected_seconds(case, solve_seconds(case), first) + tracing_seconds(case)
    if shifted:
        seconds = _SECONDS_IF_SHIFTED * unknowns(case) * (1 + len(case.inputs))
    entries = (2 * case.mesh.dimension + 1) * case.degree
    memory = solve_memory(case) + unknowns(case) * (
        _BYTES_OF_BASES + _BYTES_OF_AN_ENTRY * entries * (1 + 3 * case.nonlinear)
    )
    return Demand("Training", seconds, memory, first + FEWEST_HELD_OUT, announces_itself=not shifted)


def _train(job: _Job, comm: MPI.Intracomm) -> ReducedModel:
    # One thread: the same sums in the same order, with or without mpirun.
    with threadpool_limits(1):
        store = open_store(comm, job.folder, job.case, job.settings)
        record = journal.Journal(store.folder if job.is_kept else None, job.description())
        search, last, limit = _search(job, Tools(job.case, job.settings, store, record, comm))
        trained = finish(search, last, job.started, comm)
        model = ReducedModel(_with_mesh_changes(trained, job, comm) if job.check_mesh else trained)
    on_first_rank(comm, lambda: journal.clear(store.folder))
    for message in _warnings(search, last, limit, model) if comm.rank == 0 else ():
        warn(message)
    return model


def _with_mesh_changes(trained: TrainedModel, job: _Job, comm: MPI.Intracomm) -> TrainedModel:
    if isinstance(changes := mesh_changes(job.case, job.settings.seed, comm), dict):
        return replace(trained, training=replace(trained.training, mesh_changes=changes))
    if comm.rank == 0:
        warn(f"The mesh could not be checked, so its error stays unknown. {changes}")
    return trained


def _search(job: _Job, tools: Tools) -> tuple[Search, Round, str]:
    """With its last round, and what limits the model, in case it misses the tolerance."""
    least = math.inf

    def keep_if_best(search: Search, last: Round) -> None:
        nonlocal least
        if job.is_kept and (excess := last.worst(last.errors)) <= least:
            least, trained = excess, unfinished(search, last, job.started)
            on_first_rank(tools.comm, lambda: write_model(tools.store.folder / journal.BEST_MODEL, trained))

    def tell_time(seconds: float) -> None:
        on_first_rank(tools.comm, lambda: announce(replace(job.demand, seconds=seconds), tools.comm.size))

    # Transient samples in the checkpoint are used: they cost nothing more.
    if job.may_shift and not tools.sweep.has([Sample(job.first[0], True)])[0]:
        if last := (shifted := ShiftedSearch(tools)).run():
            keep_if_best(shifted, last)
            return shifted, last, "the accuracy of its shifted solves"
        tools.sweep.restart()
    greedy = Greedy(tools, SampleSet(tools, job.first, job.is_default), keep_if_best)
    return greedy, *greedy.run(job.most, tell_time)


def _first_samples(
    case: Case,
    settings: Settings,
    count: int | None,
    source: PathLike | Iterable[Mapping[str, float]] | None,
    most: int | None,
) -> tuple[list[Scenario], int]:
    if count is not None and source is not None:
        raise InputError("Give either samples or samples_from, not both.")
    if most is not None:
        most = limits.whole_number("max_samples", most, 1, limits.SAMPLES)
    if count is None:
        count = min(_FIRST_SAMPLES if settings.tol else _SAMPLES_FOR_MODES, most or limits.SAMPLES)
    count = limits.whole_number("samples", count, 1, limits.SAMPLES)
    first = (
        draw(case, count, settings.seed, DrawnFor.TRAINING)
        if source is None
        else chosen_samples(case, source, settings.seed)
    )
    if most is not None and most < len(first):
        raise InputError(f"max_samples ({most}) is below the number of samples to start from ({len(first)}).")
    return first, most or max(len(first), _MOST_SAMPLES if case.time else _MOST_STEADY_SAMPLES)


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
