"""Adding samples where the model is worst, until its largest version is well within the tolerance."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.progress import track
from ale_heat.case.case import Case
from ale_heat.case.draws import Purpose
from ale_heat.case.unit_cube import corners, worst_and_apart
from ale_heat.full.problem import Problem
from ale_heat.kernel.step import Kernel
from ale_heat.parallel.sharing import on_every_rank, on_first_rank
from ale_heat.timeline.scenarios import Scenario, at_points, draw
from ale_heat.training.checkpoint import Sample, Store
from ale_heat.training.quantities import Quantities
from ale_heat.training.reductor import Reductor, reduce_motion
from ale_heat.training.samples import Sweep
from ale_heat.training.settings import Settings
from ale_heat.training.sizing import Counts, ModelSizer

_HELD_OUT, _BATCH = 16, 8
_CANDIDATES, _CANDIDATES_FOR_MODES, _CORNERS = 192, 24, 32
# Few parameters come near a corner of the ranges, so the error there may be this many times the tolerance.
_CORNER_LEEWAY = 2.0
# The largest model stands in for the reference once it is within these shares of the tolerance: on the
# held-out samples, and as predicted on the candidates.
_CONVERGED, _PREDICTED = 0.3, 0.5


@dataclass(frozen=True)
class Round:
    """What is known of the largest model of one reduction."""

    sizer: ModelSizer
    # Its true errors on the held-out samples. On the points: the indicator, and the error that it predicts.
    errors: Floats
    indicator: Floats
    predicted: Floats


class Greedy:
    def __init__(self, case: Case, settings: Settings, store: Store, comm: MPI.Intracomm) -> None:
        self.case, self.settings, self._comm = case, settings, comm
        problem = on_every_rank(comm, lambda: Problem(case, apart=True))
        self._kernel = Kernel(case, problem.space)
        quantities = Quantities(problem)
        self.sweep = Sweep(problem, quantities, settings, store, comm)
        self._reductor = Reductor(problem, quantities, settings, store, comm)
        self.training: list[Sample] = []
        self._held_out = [Sample(each, False) for each in draw(case, _HELD_OUT, settings.seed, Purpose.HELD_OUT)]

        inner = draw(case, _CANDIDATES, settings.seed, Purpose.CANDIDATES)
        inner = [Scenario(case.values(None))] * bool(case.inputs) + inner
        outer = at_points(
            case, corners(_CORNERS, len(case.parameters), [settings.seed]), settings.seed, Purpose.CORNERS
        )
        self._motion = on_first_rank(comm, lambda: reduce_motion(problem, outer + inner))
        if settings.tol is None:
            inner, outer = inner[:_CANDIDATES_FOR_MODES], []
        # The held-out parameters come last: they calibrate the indicator, and are never sampled.
        self.points = inner + outer + [sample.scenario for sample in self._held_out]
        self._candidates = len(inner) + len(outer)
        self.leeway = np.ones(len(self.points))
        self.leeway[len(inner) : self._candidates] = _CORNER_LEEWAY

    def run(self, first: list[Scenario], most: int) -> tuple[Round, str]:
        """The last round, and what limits the model if it should miss the tolerance."""
        tol, last, margin = self.settings.tol, self._round(first, self._held_out), np.inf
        while True:
            # A model needs a richer one above it for its estimate: go on while that margin is thin and improving.
            before, margin = margin, self.worst(last.indicator)
            if tol is None or (
                (margin <= tol or margin > 0.8 * before)
                and last.errors.max() <= _CONVERGED * tol
                and self.worst(last.predicted) <= _PREDICTED * tol
            ):
                return last, "the interpolation of its operators"
            if limit := self._limit(last, most):
                return last, limit
            count = min(_BATCH * (1 + len(self.training) // (4 * _BATCH)), most - len(self.training))
            if not (new := self._next_samples(last.indicator[: self._candidates], count)):
                return last, "the candidates for new samples, which are used up"
            last = self._round(new, [])

    def worst(self, errors: Floats) -> float:
        """The largest of errors at the points, allowing for the corners."""
        return float(np.fmax.reduce(errors / self.leeway, initial=0.0))

    def true_errors(self, sizer: ModelSizer, counts: Counts, samples: list[Sample] | None = None) -> Floats:
        """By default, on the held-out samples."""
        return self.sweep.errors(samples or self._held_out, sizer.system(counts))

    def _round(self, new: list[Scenario], held_out: list[Sample]) -> Round:
        batch = [Sample(each, True) for each in new]
        solved = self.sweep.run(batch + held_out, "Solving samples" if held_out else f"Adding {len(batch)} samples")
        self.training += solved[: len(batch)]
        if held_out:
            self._held_out = solved[len(batch) :]
            self.points[self._candidates :] = [sample.scenario for sample in self._held_out]
        iteration_tol = self.settings.iteration_tol(min(summary.contrast for _, summary in self.sweep.summaries))
        with track("Reducing", 3) as advance:
            sizer = ModelSizer(
                self._kernel, self._reductor.reduce(self.training, self._motion), self.points, iteration_tol, self._comm
            )
            advance(1)
            errors = self.true_errors(sizer, sizer.largest)
            advance(1)
            indicator = sizer.indicator()
            advance(1)
        return Round(sizer, errors, indicator, _predicted(indicator, indicator[self._candidates :], errors))

    def _limit(self, last: Round, most: int) -> str | None:
        """What keeps more samples from helping, if anything does."""
        sizer, count = last.sizer, len(self.training)
        own = np.median(self.true_errors(sizer, sizer.largest, self.training[:: 1 + count // 5]))
        if max(0.7 * np.median(last.errors), _CONVERGED * self.settings.scale) < own < np.inf:
            cause = "the POD tolerances, or the limit on operator modes"
            if sizer.reduction.modes >= self.settings.most_modes("solution", False):
                cause = f"the limit of {sizer.reduction.modes} modes"
            return f"{cause}: it is off by {own:.1e} on its own samples too, so more would not help"
        if count >= most:
            return f"max_samples: all {count} samples are spent. Raise --max-samples, or narrow the ranges"
        return None

    def _next_samples(self, indicator: Floats, count: int) -> list[Scenario]:
        valid = np.flatnonzero(~np.isnan(indicator))
        candidates = np.array([self.points[index].place(self.case) for index in valid])
        taken = np.array([sample.scenario.place(self.case) for sample in self.training])
        chosen = worst_and_apart(candidates, indicator[valid], taken, count) if len(valid) else []
        return [self.points[valid[index]] for index in chosen]


def _predicted(indicator: Floats, calibration: Floats, errors: Floats) -> Floats:
    """The largest model's error at each point: the indicator, scaled to the errors where those are known."""
    known = np.isfinite(calibration) & (calibration > 0) & np.isfinite(errors)
    finite, predicted = np.isfinite(indicator), indicator.copy()
    if known.any():
        scale = np.median(errors[known] / calibration[known])
        predicted[finite] = np.minimum(scale * indicator[finite], 10 * errors.max())
    else:
        predicted[finite] = errors.max()
    return predicted
