"""From the last round to the trained model: its size, its richer model, and the ranges that it was validated for."""

import functools
import math
import time
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.modelfile.reduction import Reduction, Sizes, TrainedModel
from ale_heat.modelfile.training import Calibration, OutputRecord, Training
from ale_heat.online.estimate import iteration_leeway
from ale_heat.online.system import ReducedSystem
from ale_heat.training.reduction.check_entries import guarded
from ale_heat.training.reduction.enclosure import with_used_points
from ale_heat.training.selection.calibration import calibrations, covering
from ale_heat.training.selection.check_interval import check_interval
from ale_heat.training.selection.choice import Choice, choose, provisional
from ale_heat.training.selection.outlook import FINISH_ROUNDS, reached
from ale_heat.training.selection.sample_set import LEARNED_STEPS, TRIED_STEPS
from ale_heat.training.selection.search import Round, Search
from ale_heat.training.settings import DEFAULT_TOL
from ale_heat.training.snapshots.samples import Solved

# At another Δt, an error above _WRONG times the usual must have an estimate of at least _HONEST times itself.
_HONEST, _WRONG = 0.4, 1.5


def finish(search: Search, last: Round, started: float, comm: MPI.Intracomm) -> TrainedModel:
    with track(reached(search, last), 0, FINISH_ROUNDS * search.round_seconds):
        with track("Choosing the model's size", 0):
            choice = choose(search, last, comm)
        others = search.held_out_at_other_steps + search.first_moments
        return _calibrated(search, last, choice, search.own_checks, others, started)


def unfinished(search: Search, last: Round, started: float) -> TrainedModel:
    """A model for a run that is stopped after this round. It does not count as met, and has only the case's own Δt."""
    trained = _calibrated(search, last, provisional(search, last), [], [], started)
    return replace(trained, training=replace(trained.training, met=False))


def _calibrated(
    search: Search, last: Round, choice: Choice, own: list[Solved], others: list[Solved], started: float
) -> TrainedModel:
    """It is checked on the held-out samples and on its `own`; and its estimate on the `others`, which have other Δt."""
    tol, sweep, case, sizer = search.settings.tol, search.sweep, search.case, last.sizer
    checked, count, hierarchy = search.held_out + own, len(search.held_out), choice.hierarchy
    unseen, usual, other = slice(count - len(choice.unseen), count), slice(len(checked)), slice(len(checked), None)
    with track("Calibrating the estimate", 0):
        reduction, rich_sizes = guarded(hierarchy.reduction, hierarchy.sizes(choice.rich), choice.check_entries)
        reduction, (sizes, rich_sizes) = _trimmed(reduction, hierarchy.sizes(choice.counts), rich_sizes)
        system = ReducedSystem(hierarchy.kernel, reduction, sizes, hierarchy.iteration_tol)

        @functools.cache
        def richer(interval: int) -> ReducedSystem:
            leeway = iteration_leeway(case, interval) if interval > 1 else 1.0
            return ReducedSystem(hierarchy.kernel, reduction, rich_sizes, leeway * hierarchy.iteration_tol)

        interval = check_interval(system, richer, choice.hardest, sizer.tolerances, search.comm)
        samples = checked + others
        errors, differences = (
            sweep.errors(samples, system),
            sweep.differences(samples, system, richer(interval), interval),
        )
        rich_errors = sweep.errors(choice.unseen, richer(1))
    known = calibrations(errors[unseen], rich_errors, differences[unseen], tol or DEFAULT_TOL, sizer.tolerances.ranges)
    limits = sizer.tolerances.limits if tol else np.full(1 + len(case.outputs), math.inf)
    judged = errors[usual].copy()
    judged[:, 0] /= [sizer.tolerances.leniency(each) for each in checked]
    field, *outputs = known = covering(known, judged, differences[usual], limits)
    largest = np.fmax(judged[:count].max(axis=0), np.where(judged > limits, judged, 0.0).max(axis=0))
    training = Training(
        tol=tol,
        met=None if tol is None else max(last.worst(judged), last.worst(last.predicted)) <= 1,
        validation_error=_finite(largest[0]),
        estimate_floor=field.floor,
        iteration_tol=hierarchy.iteration_tol,
        samples=tuple(dict(each.sample.values) for each in search.training),
        full_solves=sweep.solved,
        resumed=sweep.resumed,
        seconds={"total": time.time() - started, "full_solves": sweep.seconds},
        estimate_factor=field.factor,
        outputs={
            name: OutputRecord(_finite(limit) or output.tol, _finite(error), calibration)
            for (name, output), limit, error, calibration in zip(
                case.outputs.items(), limits[1:], largest[1:], outputs, strict=True
            )
        },
        u_range=search.u_range,
        step_range=_step_range(
            search,
            errors[other],
            _estimates(known, differences[other]),
            np.maximum(np.where(limits < math.inf, limits, 0), largest),
        ),
        typical_spread=sizer.tolerances.typical_spread,
        other_steps=sweep.other_steps,
        check_interval=interval,
        split=search.groups.split,
    )
    return TrainedModel(reduction, sizes, rich_sizes, training)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _trimmed(reduction: Reduction, sizes: Sizes, rich: Sizes) -> tuple[Reduction, list[Sizes]]:
    """The reduction and the sizes, without the modes and cells that neither model uses."""
    cubatures, points = {}, [dict(sizes.points), dict(rich.points)]
    for name, cubature in reduction.cubatures.items():
        cubatures[name], (points[0][name], points[1][name]) = cubature.with_only(sizes.points[name], rich.points[name])
    trimmed = reduction.trimmed(rich)
    expansions = dict(trimmed.expansions)
    for name in expansions.keys() & reduction.case.enclosure_operators:
        expansions[name], (points[0][name], points[1][name]) = with_used_points(
            trimmed, name, sizes.points[name], rich.points[name]
        )
    trimmed = replace(trimmed, cubatures=cubatures, expansions=expansions)
    return trimmed, [Sizes(each.modes, own) for each, own in zip((sizes, rich), points, strict=True)]


def _estimates(known: list[Calibration], differences: Floats) -> Floats:
    return np.hypot(differences * [each.factor for each in known], [each.floor for each in known])


def _step_range(search: Search, errors: Floats, estimates: Floats, usual: Floats) -> tuple[float | None, ...]:
    """The least and the largest valid Δt over the case's own, from the held-out samples with more and fewer steps.

    On a side where the estimate misses their error, only the case's own Δt is valid. Otherwise there is no limit, with
    two exceptions: if training had to add samples at other Δt, or if the estimate misses an output's error in the
    finely resolved first step. The limit is then the Δt of the samples.
    """
    if search.case.time is None:
        return None, None
    honest = ((errors <= _WRONG * usual + 1e-300) | (estimates >= _HONEST * errors)).tolist()
    reach = LEARNED_STEPS if search.depends_on_dt else TRIED_STEPS
    limits: list[float | None] = [1.0, 1.0]
    for solved, is_honest in zip(search.held_out_at_other_steps, honest, strict=False):
        is_finer = solved.scenario.relative_dt(search.case) < 1
        # In the finely resolved first step only the outputs count, since the field's error is a mean over the whole
        # run.
        is_sharp = is_finer and not all(all(each[1:]) for each in honest[len(search.held_out_at_other_steps) :])
        if all(is_honest):
            limits[not is_finer] = 1 / (max if is_finer else min)(reach) if search.depends_on_dt or is_sharp else None
    # If steps are cut, the samples had parts as short as any solve will.
    return None if search.case.cuts_steps else limits[0], limits[1]
