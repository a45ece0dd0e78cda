"""One full solve, compressed in time while it runs."""

import math
import time
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.discrete.norms import Magnitude, magnitude
from ale_heat.full.march import March
from ale_heat.full.problem import Problem
from ale_heat.full.watch import Watch
from ale_heat.timeline.timeline import Timeline
from ale_heat.training.compression import rom
from ale_heat.training.quantities import Quantities, weighted_stretch
from ale_heat.training.settings import Settings


@dataclass(frozen=True)
class SampleSummary:
    """What is known of a sample without reading its arrays."""

    seconds: float
    # The divisor of the error, and its share of the solution's own norm.
    divisor: float
    contrast: float
    # What the full model warned of, by kind.
    warnings: dict[str, str]


class _RunningSize:
    """The solution's spread and norm so far, in the weights of the POD."""

    def __init__(self, weights: Floats) -> None:
        self._weights, self._totals, self._offset = weights, np.zeros(3), 0.0
        self.spread, self.contrast = 0.0, 1.0

    def add(self, field: Floats) -> float:
        """Returns what the field adds to the spread, in the sense of a 2-norm."""
        if not self._totals[0]:
            self._offset = float(self._weights @ field)
        shifted = field - self._offset
        weighted = self._weights * shifted
        self._totals += np.array([1.0, weighted.sum(), weighted @ shifted])
        size, before = Magnitude.of(self._totals, self._offset), self.spread
        if size.norm:
            self.spread, self.contrast = size.divisor, size.divisor / size.norm
        return math.sqrt(max(self.spread**2 - before**2, 0.0))


def record(
    problem: Problem, quantities: Quantities | None, settings: Settings, timeline: Timeline
) -> tuple[SampleSummary, dict[str, Floats]]:
    """The trajectory as `fields` [mode, node] times `history` [mode, time].

    With `quantities`, also the modes of each and of the lifted `solution`, scaled by their singular
    values, and so that a tolerance means the same in every sample.
    """
    case, space, times = problem.case, problem.space, timeline.times
    roots, size = np.sqrt(space.node_weights), _RunningSize(space.node_weights)
    # The trajectory is also the truth that errors are measured against, whatever time_tol is.
    solution = rom.Stream(space.size, min(settings.time_tol, 3e-3 * settings.scale), len(times), remember=True)
    streams = {
        name: item.stream(settings.operator_tol(case, name), settings)
        for name, item in (quantities.all if quantities else {}).items()
    }
    seconds, previous, clock = 0.0, np.zeros(0), time.perf_counter()
    march = March(problem, timeline.values)
    march.watch = watch = Watch(space, timeline, case)
    for step, frame in march.through(timeline):
        seconds += time.perf_counter() - clock
        solution.add(roots * step.values, size.add(step.values))
        for name, stream in streams.items():
            assert quantities is not None
            # No equation is solved at the first time of an unsteady case.
            first = int(
                case.time is not None
                and (name in case.equation or name.endswith((".flux", ".transfer")) or name.startswith("enthalpy."))
            )
            if step.index == first or (step.index > first and quantities.changes(name)):
                contrast = size.contrast if quantities.all[name].feels_offset(case) else 1.0
                stream.add(quantities.snapshot(name, frame), share=contrast)
        if quantities and step.index and case.unconverged_newton:
            for name, snapshot in quantities.linearised(previous, step.values):
                streams[name].add(snapshot, 0.0)
        previous, clock = step.values, time.perf_counter()

    modes, singular_values = basis = solution.basis()
    fields, history = modes.T / roots, basis.coefficients
    arrays = {"fields": fields, "history": history}
    if quantities:
        kept = rom.count_modes(singular_values, settings.time_tol * solution.size)
        scaled = fields[:kept].T * (singular_values[: len(fields)][:kept] / (solution.size or 1.0))
        shapes, amplitudes = problem.lifting.factored(scaled[problem.boundary.nodes])
        lifted = scaled - shapes @ amplitudes
        lifted[problem.boundary.nodes] = 0.0
        arrays["solution"] = lifted.T * roots
    for index, stream in enumerate(streams.values()):
        modes, singular_values = stream.basis()
        arrays[f"quantity/{index}"] = modes.T * (singular_values[: modes.shape[1], None] / (stream.size or 1.0))
    # A training sample's error only tells what limits a model, and a rough divisor will do for that.
    divisor = size.spread * math.sqrt(weighted_stretch(case, frame) @ space.volumes) or 1.0
    if not quantities:
        with np.errstate(all="ignore"):
            divisor = magnitude(space, problem.movement(timeline), lambda steps: fields.T @ history[:, steps]).divisor
    return SampleSummary(seconds, divisor, size.contrast, watch.warnings()), arrays
