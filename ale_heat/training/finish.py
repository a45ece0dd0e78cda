"""From the last round to the trained model: its size, its richer model, and what it can vouch for."""

import math
import time
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.modelfile.reduction import Reduction, Sizes, TrainedModel
from ale_heat.modelfile.training import Calibration, OutputRecord, Training
from ale_heat.online.estimate import OUTPUT_FACTOR
from ale_heat.online.system import ReducedSystem
from ale_heat.training.calibration import calibrations, richer_counts
from ale_heat.training.family import Counts
from ale_heat.training.greedy import LEARNED_STEPS, Greedy, Round
from ale_heat.training.margin import u_range
from ale_heat.training.sentinels import guarded
from ale_heat.training.sizing import ModelSizer

# The share of the tolerance that the model aims at on every candidate, corners too.
_AIM = 0.9
# At other steps it is tried on so many candidates, and its estimate must be at least this share of an error above the
# tolerance.
_AT_OTHER_STEPS, _HONEST = 8, 0.4


def finish(greedy: Greedy, last: Round, started: float, comm: MPI.Intracomm) -> TrainedModel:
    sizer, tol, sweep, case = last.sizer, greedy.settings.tol, greedy.sweep, greedy.case
    with track("Choosing the model's size", 0):
        counts = _choose(greedy, last)
    with track("Calibrating the estimate", 0):
        rich = richer_counts(sizer, counts, _at_other_steps(greedy, sizer, comm))
        family = greedy.with_landmarks(sizer.family, counts, list(sizer.points), sizer.tolerances)
        reduction, rich_sizes = guarded(family.reduction, family.sizes(rich), last.sentinels)
        reduction, (sizes, rich_sizes) = _trimmed(reduction, family.sizes(counts), rich_sizes)
        systems = [ReducedSystem(family.kernel, reduction, each, family.iteration_tol) for each in (sizes, rich_sizes)]
        samples, count = greedy.held_out + greedy.held_out_at_other_steps, len(greedy.held_out)
        errors, rich_errors = (sweep.errors(samples, each) for each in systems)
        differences = sweep.differences(samples, *systems)
    limits = sizer.tolerances.limits if tol else np.full(1 + len(case.outputs), math.inf)
    field, *outputs = known = calibrations(errors[:count], rich_errors[:count], differences[:count], limits)
    largest = errors[:count].max(axis=0)
    at_rest = np.array([sizer.tolerances.leniency(each) for each in greedy.held_out])
    judged = np.r_[(errors[:count, 0] / at_rest).max(), largest[1:]]
    training = Training(
        tol=tol,
        met=None if tol is None else max(last.worst(judged[None]), last.worst(last.predicted)) <= 1,
        validation_error=_finite(largest[0]),
        estimate_floor=field.floor,
        iteration_tol=family.iteration_tol,
        samples=tuple(dict(each.sample.values) for each in greedy.training),
        full_solves=sweep.solved,
        resumed=sweep.resumed,
        seconds={"total": time.perf_counter() - started, "full_solves": sweep.seconds},
        estimate_factor=field.factor,
        outputs={
            name: OutputRecord(_finite(limit) or output.tol, _finite(error), calibration)
            for (name, output), limit, error, calibration in zip(
                case.outputs.items(), limits[1:], largest[1:], outputs, strict=True
            )
        },
        u_range=u_range(greedy.training),
        step_range=_step_range(
            greedy,
            errors[count:],
            _estimates(known, differences[count:]),
            np.maximum(np.where(limits < math.inf, limits, 0), largest),
        ),
        typical_spread=sizer.tolerances.typical_spread,
        other_steps=sweep.other_steps,
    )
    return TrainedModel(reduction, sizes, rich_sizes, training)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _choose(greedy: Greedy, last: Round) -> Counts:
    sizer, modes, largest = last.sizer, greedy.settings.modes, last.sizer.family.largest
    if modes is not None:
        # The operators may add a tenth to the error that the basis has anyway.
        basis_only = sizer.distances(largest | {"solution": min(modes, largest["solution"])})
        allowed = np.where(np.isfinite(sizer.tolerances.limits), 1.1 * basis_only + 1e-9, math.inf)
        return sizer.fit(allowed, basis_only, modes)
    # An estimate, too, must stay within the tolerance, or a good answer would draw a warning.
    aims = _AIM * sizer.tolerances.limits / np.r_[1.0, [OUTPUT_FACTOR] * len(greedy.case.outputs)]
    with np.errstate(invalid="ignore"):
        spare = np.sqrt(np.maximum(aims**2 - last.predicted**2, 0.0))
    # Where the tolerance is out of reach, the model may lose little against the largest.
    allowed = np.maximum(spare, 0.3 * last.predicted)
    for tightening in (1.0, 0.6, 0.3):
        counts = sizer.fit(tightening * allowed, last.indicator, None)
        if last.worst(greedy.true_errors(sizer, counts)) <= (
            1.0 if last.worst(last.errors) <= 1 else 1.2 * last.worst(last.errors)
        ):
            return counts
    return largest


def _at_other_steps(greedy: Greedy, sizer: ModelSizer, comm: MPI.Intracomm) -> ModelSizer | None:
    if not greedy.feels_steps:
        return None
    some = sizer.points[:: 1 + len(sizer.points) // _AT_OTHER_STEPS]
    points = [each.with_steps(greedy.case, LEARNED_STEPS[at % len(LEARNED_STEPS)]) for at, each in enumerate(some)]
    return ModelSizer(sizer.family, points, sizer.tolerances, comm)


def _trimmed(reduction: Reduction, sizes: Sizes, rich: Sizes) -> tuple[Reduction, list[Sizes]]:
    """Without what neither model uses."""
    cubatures, points = {}, [dict(sizes.points), dict(rich.points)]
    for name, cubature in reduction.cubatures.items():
        cubatures[name], (points[0][name], points[1][name]) = cubature.with_only(sizes.points[name], rich.points[name])
    trimmed = replace(reduction.trimmed(rich), cubatures=cubatures)
    return trimmed, [Sizes(each.modes, own) for each, own in zip((sizes, rich), points, strict=True)]


def _estimates(known: list[Calibration], differences: Floats) -> Floats:
    return np.hypot(differences * [each.factor for each in known], [each.floor for each in known])


def _step_range(greedy: Greedy, errors: Floats, estimates: Floats, usual: Floats) -> tuple[float | None, ...]:
    """The least and the largest Δt over the case's own, from the held-out samples with more steps and with fewer.

    Where the estimate shows their errors, there is no limit; or that of the samples, if it took some to teach it.
    Any other model has its own steps alone.
    """
    limits: list[float | None] = [1.0 if greedy.case.time else None] * 2
    for solved, error, estimate in zip(greedy.held_out_at_other_steps, errors, estimates, strict=True):
        assert greedy.case.time is not None and solved.scenario.steps
        is_finer, wrong = solved.scenario.steps > greedy.case.time.steps, error > 1.5 * usual + 1e-300
        if (estimate >= _HONEST * error)[wrong].all():
            limits[not is_finer] = 1 / (max if is_finer else min)(LEARNED_STEPS) if greedy.feels_steps else None
    return tuple(limits)
