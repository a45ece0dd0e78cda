"""Making a model without a field, and measuring what that changes."""

import math
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.case import Case
from ale_heat.discrete.probes import follows_points
from ale_heat.modelfile.reduction import TrainedModel
from ale_heat.modelfile.training import Calibration, OutputRecord
from ale_heat.online.core import ModelCore
from ale_heat.online.estimate import largest_gaps
from ale_heat.online.system import ReducedSystem
from ale_heat.online.workspace import solve
from ale_heat.parallel.sharing import Comm, share
from ale_heat.sampling.draws import DrawnFor
from ale_heat.sampling.scenarios import Scenario, draw
from ale_heat.training.outputs_only.cutting import without_field

_SCENARIOS = 16


def check_possible(case: Case) -> None:
    """Before any training, so that none is lost."""
    if not case.outputs:
        raise InputError("outputs_only: this case has no outputs, so such a model would give nothing.")
    for name in follows_points(case):
        raise InputError(
            f"outputs_only: outputs.{name} is a `point` that the moving mesh passes through, so it needs the field. "
            "Use a `material_point`, or keep the field."
        )


def outputs_only(trained: TrainedModel, seed: int, comm: Comm) -> TrainedModel:
    """Whatever its outputs differ by from those of the whole model counts among its errors.

    That is rounding, unless a `max` or a `min` has its peak where training has not seen one.
    """
    case, whole = trained.reduction.case, ModelCore(trained).system
    small = without_field(trained, whole.cells)
    own = ModelCore(small).system
    scenarios = draw(case, _SCENARIOS, seed, DrawnFor.HELD_OUT)
    gaps = np.max(share(comm, lambda each: _gaps(whole, own, each), scenarios), axis=0).tolist()
    training = small.training
    outputs = {name: _raised(each, gap) for (name, each), gap in zip(training.outputs.items(), gaps, strict=True)}
    is_within = all(
        each.tol is None or (each.error is not None and each.error <= each.tol) for each in outputs.values()
    )
    return replace(small, training=replace(training, outputs=outputs, met=training.met and is_within))


def _gaps(whole: ReducedSystem, small: ReducedSystem, scenario: Scenario) -> Floats:
    try:
        expected = solve(whole, scenario.timeline(whole.case))
    except (InputError, SolveError):
        return np.zeros(len(whole.case.outputs))
    try:
        planned = expected.timeline if whole.case.cuts_steps else scenario.timeline(small.case)
        found = solve(small, replace(planned, case=small.case))
    except (InputError, SolveError):
        return np.full(len(whole.case.outputs), math.inf)
    return largest_gaps(whole.case, expected.timeline.times, found.outputs, expected.outputs)


def _raised(record: OutputRecord, gap: float) -> OutputRecord:
    if record.error is None or not math.isfinite(gap):
        return replace(record, error=None)
    factor, floor = record.calibration.factor, record.calibration.floor
    return OutputRecord(record.tol, record.error + gap, Calibration(factor, math.hypot(floor, gap)))
