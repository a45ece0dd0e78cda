"""Choosing time steps that are fine enough for a log. docs/twin.md has the rules."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.online.model import core_of
from ale_heat.twin.intervals import Intervals
from ale_heat.twin.misfit import LogMisfit, rms

# Each step is cut into at most _FINEST, and a solve gets at most _MOST_STEPS in that way. A filter's cost more.
_FINEST, _MOST_STEPS, _MOST_FILTERED_STEPS = 256, 100_000, 10_000
# The steps' error may be _OF_THE_MISFIT of an output's misfit, and move a parameter by _OF_THE_INTERVAL of its
# interval's half.
_OF_THE_MISFIT, _OF_THE_INTERVAL = 0.3, 0.25
# It need not be below this share of the readings' range.
_NEGLIGIBLE = 1e-5

# From the error that the steps leave in each reading: its ratio to the error that is allowed.
Judge = Callable[[Floats], float]


class Refinement(NamedTuple):
    """Into how many to cut each step, and the ratio of the error which that leaves to the allowed one."""

    parts: int
    excess: float


def needed_refinement(
    misfit: LogMisfit, point: Floats, judge: Judge, may_refine: bool, most_steps: int = _MOST_STEPS
) -> Refinement:
    """Halves the steps until their error passes, as far as the model was validated for shorter ones."""
    values, parts, now = misfit.values(point), misfit.refinement, misfit(point)
    timeline, time = misfit.timeline(values), misfit.case.time
    assert time is not None
    least = core_of(misfit.model).coverage.dt_limits(timeline.values)[0]
    finest = min(
        _FINEST, parts * most_steps / (len(timeline.rows) - 1), parts * timeline.step_lengths()[0] / (least or 1e-300)
    )
    while True:
        finer = misfit.refined(2 * parts)(point)
        # Richardson's extrapolation. A reading between two steps also has the error of the interpolation.
        excess = judge(np.nan_to_num(now - finer) * (2.0 if time.scheme == "bdf1" else 4 / 3))
        if excess <= 1 or not may_refine or 2 * parts > finest:
            return Refinement(parts, excess)
        parts, now = 2 * parts, finer


def _by_size(misfit: LogMisfit, sizes: Mapping[str, float], own_errors: Mapping[str, float]) -> Judge:
    """The error must be small beside these `sizes` of the misfit, or else beside the reduced model's own."""

    def judge(errors: Floats) -> float:
        allowed = {
            name: max(
                _OF_THE_MISFIT * max(sizes[name], own_errors[name]), _NEGLIGIBLE * np.ptp(misfit.data[part]), 1e-300
            )
            for name, part in misfit.parts.items()
        }
        return max(rms(errors[part]) / allowed[name] for name, part in misfit.parts.items())

    return judge


def by_bias(misfit: LogMisfit, point: Floats, found: Intervals) -> Judge:
    """Beside that, it must hardly move the fitted parameters. Below the model's own error, it does not count."""
    residuals, nothing = misfit(point), dict.fromkeys(misfit.parts, 0.0)
    own_errors = {name: misfit.model.output_errors.get(name, 0.0) / 10 for name in misfit.parts}
    sizes = {name: rms(residuals[part]) for name, part in misfit.parts.items()}
    of_misfit, of_model = _by_size(misfit, sizes, nothing), _by_size(misfit, nothing, own_errors)
    halves = np.where(found.undetermined, np.inf, np.maximum(found.high - point, point - found.low))

    def judge(errors: Floats) -> float:
        bias = np.max(np.abs(errors @ found.influence) / (_OF_THE_INTERVAL * halves + 1e-300))
        return min(max(of_misfit(errors), float(bias)), of_model(errors))

    return judge


def refinement_for_noise(misfit: LogMisfit, point: Floats, noises: Mapping[str, float], may_refine: bool) -> Refinement:
    """For a filter. The error must be small beside each sensor's noise, or beside what the model cannot explain."""
    own_errors = {name: misfit.model.output_errors.get(name, 0.0) for name in noises}
    while True:
        residuals = np.nan_to_num(misfit(point))
        sizes = {name: max(noises[name], rms(residuals[part])) for name, part in misfit.parts.items()}
        found = needed_refinement(misfit, point, _by_size(misfit, sizes, own_errors), may_refine, _MOST_FILTERED_STEPS)
        if found.parts == misfit.refinement:
            return found
        misfit = misfit.refined(found.parts)
