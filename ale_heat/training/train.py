"""`train`: its options, their checks, and the ranks that do the work."""

import functools
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from ale_heat.base import limits
from ale_heat.base.errors import InputError
from ale_heat.base.files import PathLike, move, writing
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.enclosure_shapes import check_shapes_reducible
from ale_heat.case.load import CaseLike, as_case
from ale_heat.case.sliding import check_reducible
from ale_heat.full.cost import solve_memory, solve_seconds, tracing_seconds, unknowns
from ale_heat.modelfile.format import read_model, write_model
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.online.model import ReducedModel
from ale_heat.parallel.jobs import Demand, Memory, run
from ale_heat.parallel.launcher import or_world
from ale_heat.parallel.sharing import on_every_rank, on_first_rank
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, check_limits, draw
from ale_heat.training.job import Job, carry_out
from ale_heat.training.mesh_check import check_refinable
from ale_heat.training.outputs_only.checked import check_possible
from ale_heat.training.selection.outlook import expected_seconds
from ale_heat.training.selection.sample_set import FEWEST_HELD_OUT
from ale_heat.training.settings import MOST_MODES, Settings
from ale_heat.training.shifted.system import is_time_invariant
from ale_heat.training.snapshots.checkpoint import folder_or_temporary
from ale_heat.training.snapshots.samples import chosen_samples

_FIRST_SAMPLES, _SAMPLES_FOR_MODES = 16, 32
_MOST_SAMPLES, _MOST_STEADY_SAMPLES = 128, 400
# With shifted solves, training takes about this many seconds for each unknown and each load.
_SECONDS_IF_SHIFTED = 5e-4
# To predict its memory, in bytes for each unknown: of a mode of the basis with its copies, and of an entry in a row.
_BYTES_OF_A_MODE, _BYTES_OF_AN_ENTRY = 18, 1e2


class Options(NamedTuple):
    """As `train` takes them."""

    tol: float | None = None
    modes: int | None = None
    samples: int | None = None
    samples_from: PathLike | Iterable[Mapping[str, float]] | None = None
    max_samples: int | None = None
    seed: int = 0
    time_tol: float | None = None
    parameter_tol: float | None = None
    checkpoint: PathLike | None = None
    comm: MPI.Intracomm | None = None
    jobs: int | None = None
    check_mesh: bool = False
    split: int | None = None
    outputs_only: bool = False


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
    split: int | None = None,
    outputs_only: bool = False,
) -> ReducedModel:
    """A reduced model whose error on unseen parameters is within `tol` (1e-3), or which has `modes` modes.

    Finished samples are saved in the folder `checkpoint`, and a later call takes them from there.
    Under mpirun all ranks of `comm` (by default, of the world) must call this; each gets the model.
    Otherwise it starts `jobs` ranks of its own: by default, as many as there are cores and memory for.
    The ranks form groups of `split` that each solve one sample: by default, as few as memory allows.
    With `check_mesh`, a few samples are also solved on a refined mesh, for the model's `mesh_changes`.
    With `outputs_only` the model has no field, and its size does not follow the mesh.
    """
    sampling = modes, samples, samples_from, max_samples, seed, time_tol, parameter_tol
    options = Options(tol, *sampling, checkpoint, comm, jobs, check_mesh, split, outputs_only)
    started, ranks, case = time.time(), or_world(comm), as_case(case)
    with _training(case, options, ranks, started) as trained:
        if not isinstance(file := trained, Path):
            return ReducedModel(file)
        whole = on_every_rank(ranks, lambda: read_model(file))
        on_first_rank(ranks, file.unlink)
    return ReducedModel(replace(whole, reduction=replace(whole.reduction, case=case)))


def train_and_save(case: Case, options: Options, out: Path) -> ReducedModel | None:
    """Only the first rank gets the model, so that the others need no room for it."""
    ranks, saved = or_world(options.comm), list[ReducedModel]()

    def save() -> None:
        if isinstance(trained, Path):
            with writing(out):
                move(trained, out)
        else:
            write_model(out, trained)
        saved.append(ReducedModel(read_model(out) if isinstance(trained, Path) else trained))

    with _training(case, options, ranks, time.time()) as trained:
        on_first_rank(ranks, save)
    return saved[0] if saved else None


@contextmanager
def _training(case: Case, options: Options, ranks: MPI.Intracomm, started: float) -> Iterator[TrainedModel | Path]:
    """A model in a file is there only within the block."""
    settings = Settings.checked(options.tol, options.modes, options.time_tol, options.parameter_tol, options.seed)
    _check_trainable(case, options)
    sampling = options.samples, options.samples_from, options.max_samples
    first, most = _first_samples(case, settings, *sampling)
    # Those options are about transient samples. With nothing to vary, one transient solve is the least work.
    asks_for_samples = any(
        each is not None for each in (options.modes, *sampling, options.time_tol, options.parameter_tol)
    )
    may_shift = is_time_invariant(case) and bool(case.parameters or case.inputs) and not asks_for_samples
    demand = _demand(case, settings, len(first), may_shift)
    with folder_or_temporary(ranks, options.checkpoint) as folder:
        job = Job(
            case,
            settings,
            first,
            is_default=settings.tol is not None and options.samples is None and options.samples_from is None,
            most=most,
            may_shift=may_shift,
            folder=folder,
            is_kept=options.checkpoint is not None,
            started=started,
            demand=demand,
            check_mesh=options.check_mesh,
            outputs_only=options.outputs_only,
        )
        with track("Training", 0):
            work = functools.partial(carry_out, job)
            trained = run(work, demand, ranks, options.comm is not None, options.jobs, options.split)
        yield trained


def _check_trainable(case: Case, options: Options) -> None:
    if case.nonlinear and case.time is None and case.solver.iterations:
        raise InputError("solver.iterations: a steady case cannot be reduced unless its iteration converges.")
    check_limits(case)
    check_reducible(case)
    check_shapes_reducible(case)
    if options.check_mesh:
        check_refinable(case)
    if options.outputs_only:
        check_possible(case)


def _demand(case: Case, settings: Settings, first: int, shifted: bool) -> Demand:
    seconds = expected_seconds(case, solve_seconds(case), first) + tracing_seconds(case)
    if shifted:
        seconds = _SECONDS_IF_SHIFTED * unknowns(case) * (1 + len(case.inputs))
    entries = (2 * case.mesh.dimension + 1) * case.degree
    modes = MOST_MODES if shifted else settings.most_modes_at_first(unknowns(case))
    bases = unknowns(case) * (_BYTES_OF_A_MODE * modes + _BYTES_OF_AN_ENTRY * entries * (1 + 3 * case.nonlinear))
    memory = Memory((solving := solve_memory(case)).each_rank, solving.together + bases)
    return Demand("Training", seconds, memory, first + FEWEST_HELD_OUT, announces_itself=not shifted)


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
