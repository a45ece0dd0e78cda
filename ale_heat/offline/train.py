"""Training: solve samples, reduce, add samples where the model is worst, and choose its size."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, describe, warn
from ale_heat.base.files import PathLike
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.load import CaseLike, as_case
from ale_heat.discrete.checks import peclet_advice
from ale_heat.full.problem import Problem
from ale_heat.offline.checkpoint import Sample, Store, fingerprint, open_store
from ale_heat.offline.quantities import Quantities
from ale_heat.offline.ranks import on_every_rank
from ale_heat.offline.reductor import Reductor, reduce_motion
from ale_heat.offline.samples import Purpose, Sweep, Values, chosen_samples, draw
from ale_heat.offline.settings import Settings
from ale_heat.offline.sizing import Counts, Judge
from ale_heat.online.archive import Contents, Training
from ale_heat.online.model import ReducedModel
from rom._sampling import corners, worst_and_apart
from rom._sweep import on_first_rank

_FIRST_SAMPLES, _SAMPLES_FOR_MODES, _HELD_OUT, _BATCH = 16, 32, 16, 8
_MOST_SAMPLES, _MOST_STEADY_SAMPLES = 128, 400
_CANDIDATES, _CANDIDATES_FOR_MODES, _CORNERS = 192, 24, 32
# Shares of the tolerance. The model aims at the first on every candidate, and at twice that in the
# ranges' corners, which few parameters come near. Sampling ends when the largest model, which
# stands in for the truth, is within the second on held-out samples and the third on candidates.
_AIM, _CONVERGED, _PREDICTED = 0.85, 0.3, 0.5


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
) -> ReducedModel:
    """A reduced model whose error on unseen parameters is within `tol` (1e-3), or which has `modes` modes.

    Finished samples are saved in the folder `checkpoint`, and a later call takes them from there.
    Under mpirun all ranks of `comm` (by default, of the world) must call this; each gets the model.
    """
    started, comm, case = time.perf_counter(), MPI.COMM_WORLD if comm is None else comm, as_case(case)
    settings = Settings.checked(tol, modes, time_tol, parameter_tol, seed)
    if case.nonlinear and case.time is None and case.solver.iterations:
        raise InputError("solver.iterations: a steady case cannot be reduced unless its iteration converges.")
    first, most = _first_samples(case, settings, samples, samples_from, max_samples)
    # One thread: the same sums in the same order, with or without mpirun.
    with open_store(comm, checkpoint, fingerprint(case, settings)) as store, threadpool_limits(1):
        run = _Run(case, settings, store, comm)
        contents, warnings = run.finish(run.sample(first, most), started)
    for message in warnings if comm.rank == 0 else ():
        warn(message)
    return ReducedModel(contents)


def _first_samples(
    case: Case,
    settings: Settings,
    count: int | None,
    source: PathLike | Iterable[Mapping[str, float]] | None,
    most: int | None,
) -> tuple[list[Values], int]:
    if count is not None and source is not None:
        raise InputError("Give either samples or samples_from, not both.")
    if most is not None:
        most = limits.whole_number("max_samples", most, 1, limits.SAMPLES)
    if count is None:
        count = min(_FIRST_SAMPLES if settings.tol else _SAMPLES_FOR_MODES, most or limits.SAMPLES)
    count = limits.whole_number("samples", count, 1, limits.SAMPLES)
    first = (
        draw(case, count, settings.seed, Purpose.TRAINING) if source is None else chosen_samples(case, source)
    )
    if most is not None and most < len(first):
        raise InputError(f"max_samples ({most}) is below the number of samples to start from ({len(first)}).")
    return first, most or max(len(first), _MOST_SAMPLES if case.time else _MOST_STEADY_SAMPLES)


@dataclass(frozen=True)
class _Round:
    """What is known of the largest model of one reduction."""

    judge: Judge
    # Its true errors on the held-out samples. On the candidates: the indicator, and the error that it predicts.
    errors: Floats
    indicator: Floats
    predicted: Floats
    # Why no more samples were added, for the case that the tolerance is missed.
    limit: str


class _Run:
    def __init__(self, case: Case, settings: Settings, store: Store, comm: MPI.Intracomm) -> None:
        self._case, self._settings, self._comm = case, settings, comm
        problem = on_every_rank(comm, lambda: Problem(case, apart=True))
        quantities = Quantities(problem)
        self._sweep = Sweep(problem, quantities, settings, store, comm)
        self._reductor = Reductor(problem, quantities, settings, store, comm)
        self._training: list[Sample] = []
        self._held_out = [
            Sample(values, False) for values in draw(case, _HELD_OUT, settings.seed, Purpose.HELD_OUT)
        ]

        inner = draw(case, _CANDIDATES, settings.seed, Purpose.CANDIDATES)
        outer = [
            case.values(case.from_unit(p)) for p in corners(_CORNERS, len(case.parameters), [settings.seed])
        ]
        self._motion = on_first_rank(comm, lambda: reduce_motion(problem, outer + inner))
        if settings.tol is None:
            inner, outer = inner[:_CANDIDATES_FOR_MODES], []
        # The held-out parameters come last: they calibrate the indicator, and are never sampled.
        self._points = inner + outer + [dict(sample.values) for sample in self._held_out]
        self._candidates = len(inner) + len(outer)
        self._leeway = np.r_[np.ones(len(inner)), np.full(len(outer), 2.0), np.ones(len(self._held_out))]

    def sample(self, first: list[Values], most: int) -> _Round:
        """Add samples until the largest model is well within the tolerance, or nothing more can be done."""
        tol, new, extra, worst = self._settings.tol, first, self._held_out, np.inf
        while True:
            batch = [Sample(values, True) for values in new]
            self._sweep.run(batch + extra, "Solving samples" if extra else f"Adding {len(batch)} samples")
            self._training += batch
            with track("Reducing", 3) as advance:
                judge = Judge(
                    self._reductor.reduce(self._training, self._motion),
                    self._points,
                    self._iteration_tol,
                    self._comm,
                )
                advance(1)
                errors = self._errors(judge, judge.largest, self._held_out)
                advance(1)
                indicator = judge.indicator()
                advance(1)
            predicted = _predicted(indicator, indicator[self._candidates :], errors)
            # A model needs a richer one above it for its estimate: go on while that margin is thin and growing.
            before, worst = worst, _worst(indicator / self._leeway)
            roomy = worst <= self._settings.scale or worst > 0.8 * before
            if tol is None or (
                roomy
                and errors.max() <= _CONVERGED * tol
                and _worst(predicted / self._leeway) <= _PREDICTED * tol
            ):
                return _Round(judge, errors, indicator, predicted, "the interpolation of its operators")
            if limit := self._limit(judge, errors, most):
                return _Round(judge, errors, indicator, predicted, limit)
            count = min(_BATCH * (1 + len(self._training) // (4 * _BATCH)), most - len(self._training))
            new, extra = self._next_samples(indicator[: self._candidates], count), []
            if not new:
                return _Round(
                    judge, errors, indicator, predicted, "the candidates for new samples, which are used up"
                )

    def _limit(self, judge: Judge, errors: Floats, most: int) -> str | None:
        """What keeps more samples from helping, if anything does."""
        settings, count = self._settings, len(self._training)
        own = self._errors(judge, judge.largest, self._training[:: 1 + count // 5])
        if (
            np.median(own) > max(0.7 * np.median(errors), _CONVERGED * settings.scale)
            and np.isfinite(own).all()
        ):
            capped = judge.largest["solution"] >= settings.most_modes("solution", False)
            return (
                f"{f'the limit of {judge.reduction.modes} modes' if capped else 'the POD tolerances, or the limit on operator modes'}: "
                f"it is off by {np.median(own):.1e} on its own samples too, so more would not help"
            )
        if count >= most:
            return f"max_samples: all {count} samples are spent. Allow more, or narrow the ranges"
        return None

    def _next_samples(self, indicator: Floats, count: int) -> list[Values]:
        valid = np.flatnonzero(~np.isnan(indicator))
        candidates = np.array([self._case.to_unit(self._points[index]) for index in valid])
        taken = np.array([self._case.to_unit(sample.values) for sample in self._training])
        chosen = worst_and_apart(candidates, indicator[valid], taken, count) if len(valid) else []
        return [self._points[valid[index]] for index in chosen]

    @property
    def _iteration_tol(self) -> float:
        return self._settings.iteration_tol(min(facts.contrast for _, facts in self._sweep.facts))

    def _errors(self, judge: Judge, counts: Counts, samples: list[Sample]) -> Floats:
        return self._sweep.errors(samples, judge.level(counts), judge.solve)

    def _choose(self, last: _Round) -> tuple[Counts, Floats]:
        """The model's counts, and its true errors on the held-out samples."""
        judge, tol, modes = last.judge, self._settings.tol, self._settings.modes
        if tol is None:
            assert modes is not None
            # The operators may add a tenth to the error that the basis has anyway.
            basis_only = judge.distances(judge.largest | {"solution": min(modes, judge.reduction.modes)})
            counts = judge.fit(1.1 * basis_only + 1e-9, basis_only, modes)
            return counts, self._errors(judge, counts, self._held_out)
        with np.errstate(invalid="ignore"):
            spare = np.sqrt(np.maximum((_AIM * tol * self._leeway) ** 2 - last.predicted**2, 0.0))
        allowed = np.maximum(spare, 0.3 * last.predicted)
        for tightening in (1.0, 0.6, 0.3):
            counts = judge.fit(tightening * allowed, last.indicator, None)
            errors = self._errors(judge, counts, self._held_out)
            if errors.max() <= (tol if last.errors.max() <= tol else 1.2 * last.errors.max()):
                return counts, errors
        return judge.largest, last.errors

    def finish(self, last: _Round, started: float) -> tuple[Contents, list[str]]:
        judge, settings, sweep = last.judge, self._settings, self._sweep
        with track("Choosing the model's size", 1) as advance:
            counts, errors = self._choose(last)
            rich = judge.enriched(counts)
            rich_errors = np.minimum(self._errors(judge, rich, self._held_out), 1e30)
            advance(1)
        # The less the richer model gains, the more of the error its difference cannot see.
        blind = np.median(rich_errors) > 0.6 * np.median(errors)
        error, expected = float(errors.max()), _worst(last.predicted / self._leeway)
        met = None if settings.tol is None else max(error, expected) <= settings.tol
        training = Training(
            tol=settings.tol,
            met=met,
            validation_error=error if np.isfinite(error) else None,
            estimate_floor=float(np.quantile(rich_errors, 0.5 if blind else 0.1)),
            iteration_tol=self._iteration_tol,
            samples=[dict(sample.values) for sample in self._training],
            full_solves=sweep.solved,
            resumed=sweep.resumed,
            seconds={"total": time.perf_counter() - started, "full_solves": sweep.seconds},
        )
        sample, facts = max(sweep.facts, key=lambda pair: pair[1].peclet)
        warnings = [advice] if (advice := peclet_advice(facts.peclet, describe(sample.values))) else []
        if invalid := np.flatnonzero(np.isnan(last.indicator)).tolist():
            warnings.append(
                f"Part of the ranges cannot be solved, and is left out{describe(self._points[invalid[0]])}."
            )
        if settings.modes is not None and counts["solution"] < settings.modes:
            warnings.append(
                f"Asked for {settings.modes} modes, but the snapshots have rank {counts['solution']}: the model has that many."
            )
        if met is False:
            elsewhere = (
                f", and an estimated {expected:.1e} elsewhere in the ranges" if expected > error else ""
            )
            warnings.append(
                f"The model misses the tolerance {settings.tol:g}: its error is up to {error:.1e} on the validation "
                f"samples{elsewhere}. It was limited by {last.limit}."
            )
        rich_sizes = judge.sizes(rich)
        return Contents(
            judge.reduction.trimmed(rich_sizes), judge.sizes(counts), rich_sizes, training
        ), warnings


def _predicted(indicator: Floats, calibration: Floats, errors: Floats) -> Floats:
    """The largest model's error at each point: the indicator, scaled to the errors where those are known."""
    known = np.isfinite(calibration) & (calibration > 0) & np.isfinite(errors)
    if not known.any():
        return np.where(np.isnan(indicator), np.nan, errors.max())
    return np.minimum(indicator * np.median(errors[known] / calibration[known]), 10 * errors.max())


def _worst(values: Floats) -> float:
    return float(np.fmax.reduce(values, initial=0.0))
