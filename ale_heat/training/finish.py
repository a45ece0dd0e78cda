"""From the last round to the trained model: its size, its richer model, and what it can vouch for."""

import math
import time
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.case.draws import Purpose
from ale_heat.modelfile.reduction import Reduction, Sizes, TrainedModel
from ale_heat.modelfile.training import Calibration, OutputRecord, Training
from ale_heat.online.estimate import OUTPUT_FACTOR
from ale_heat.online.system import ReducedSystem
from ale_heat.parallel.sharing import on_first_rank
from ale_heat.timeline.scenarios import draw
from ale_heat.training.calibration import calibrations, covering, richer_counts
from ale_heat.training.candidates import with_sides
from ale_heat.training.family import Counts
from ale_heat.training.greedy import LEARNED_STEPS, Greedy, Round
from ale_heat.training.margin import u_range
from ale_heat.training.ordering import best_turn, turned_pieces
from ale_heat.training.sentinels import guarded
from ale_heat.training.sizing import ModelSizer

# The share of the tolerance that the model aims at on every candidate, corners too. Signals have no corners to try.
_AIM, _AIM_WITH_INPUTS = 0.8, 0.7
# A model's error is above that of the projection, which may be this share of the tolerance. Of that, a solution is
# kept to the second share.
_PROJECTION_SHARE, _KEPT_OF_EACH = 0.6, 0.02
# The order of the modes is worth reduced solves that take as long as so many full ones, up to this number.
_FULL_SOLVES, _MOST_MORE = 2, 768
# At other steps it is tried on so many candidates, and its estimate must be at least this share of an error above the
# tolerance.
_AT_OTHER_STEPS, _HONEST = 8, 0.4


def finish(greedy: Greedy, last: Round, started: float, comm: MPI.Intracomm) -> TrainedModel:
    tol, sweep, case = greedy.settings.tol, greedy.sweep, greedy.case
    with track("Choosing the model's size", 0):
        last = _reordered(greedy, last, comm) if tol else last
        sizer, counts = last.sizer, _choose(greedy, last)
    # A nonlinear model may part from the full one even where it was trained: at a front, or where a step was cut.
    own = [each for each in greedy.training if not each.scenario.steps and not case.outside(each.sample.values)]
    checked = greedy.held_out + own * case.nonlinear
    held_out, usual, other = slice(len(greedy.held_out)), slice(len(checked)), slice(len(checked), None)
    with track("Calibrating the estimate", 0):
        rich = richer_counts(sizer, counts, _at_other_steps(greedy, sizer, comm))
        family = greedy.with_landmarks(sizer.family, counts, list(sizer.points), sizer.tolerances)
        reduction, rich_sizes = guarded(family.reduction, family.sizes(rich), last.sentinels)
        reduction, (sizes, rich_sizes) = _trimmed(reduction, family.sizes(counts), rich_sizes)
        system, richer = (
            ReducedSystem(family.kernel, reduction, each, family.iteration_tol) for each in (sizes, rich_sizes)
        )
        samples = checked + greedy.held_out_at_other_steps
        errors, differences = sweep.errors(samples, system), sweep.differences(samples, system, richer)
        known = calibrations(errors[held_out], sweep.errors(greedy.held_out, richer), differences[held_out])
    limits = sizer.tolerances.limits if tol else np.full(1 + len(case.outputs), math.inf)
    judged = errors[usual].copy()
    judged[:, 0] /= [sizer.tolerances.leniency(each) for each in checked]
    field, *outputs = known = covering(known, judged, differences[usual], limits)
    largest = np.fmax(errors[held_out].max(axis=0), np.where(judged > limits, judged, 0.0).max(axis=0))
    training = Training(
        tol=tol,
        met=None if tol is None else max(last.worst(judged), last.worst(last.predicted)) <= 1,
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
            errors[other],
            _estimates(known, differences[other]),
            np.maximum(np.where(limits < math.inf, limits, 0), largest),
        ),
        typical_spread=sizer.tolerances.typical_spread,
        other_steps=sweep.other_steps,
    )
    return TrainedModel(reduction, sizes, rich_sizes, training)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _reordered(greedy: Greedy, last: Round, comm: MPI.Intracomm) -> Round:
    """By the corners, half the candidates, and more on the sides: the other candidates then show that it holds."""
    sizer, case = last.sizer, greedy.case
    goal, modes = _PROJECTION_SHARE * sizer.tolerances.limits[0], sizer.family.largest["solution"]
    places = [case.to_unit(each.values) for each in sizer.points[: len(sizer.points) - len(greedy.held_out)]]
    chosen = [at for at, place in enumerate(places) if at % 4 < 2 or np.abs(place - 0.5).min(initial=1.0) > 0.499]
    solutions = sizer.solutions(np.array(chosen, dtype=int), _KEPT_OF_EACH * goal)
    count = min(
        int(_FULL_SOLVES * sizer.family.full_cost() / sizer.family.solve_cost(sizer.family.largest)), _MOST_MORE
    )
    more = (
        with_sides(case, draw(case, count, greedy.settings.seed, Purpose.ORDERING), greedy.settings.seed, 1)
        if count
        else []
    )
    for other in filter(
        None, [ModelSizer(sizer.family, more, sizer.tolerances, comm), _at_other_steps(greedy, sizer, comm)]
    ):
        solutions += other.solutions(np.arange(len(other.points)), _KEPT_OF_EACH * goal)
    own = sizer.family.reduction.singular_values[:modes] / math.sqrt(len(greedy.training))
    turn = on_first_rank(
        comm, lambda: best_turn([each / goal for each in solutions if len(each)], own / goal, greedy.uniform_modes)
    )
    sentinels = {
        n: replace(each, pieces=turned_pieces(case, n, each.pieces, turn)) for n, each in last.sentinels.items()
    }
    return replace(last, sizer=sizer.turned(turn), sentinels=sentinels)


def _choose(greedy: Greedy, last: Round) -> Counts:
    sizer, modes, largest = last.sizer, greedy.settings.modes, last.sizer.family.largest
    if modes is not None:
        # The operators may add a tenth to the error that the basis has anyway.
        basis_only = sizer.distances(largest | {"solution": min(modes, largest["solution"])})
        allowed = np.where(np.isfinite(sizer.tolerances.limits), 1.1 * basis_only + 1e-9, math.inf)
        return sizer.fit(allowed, basis_only, modes)
    # An estimate, too, must stay within the tolerance, or a good answer would draw a warning.
    aim = _AIM_WITH_INPUTS if greedy.case.inputs else _AIM
    aims = aim * sizer.tolerances.limits / np.r_[1.0, [OUTPUT_FACTOR] * len(greedy.case.outputs)]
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
