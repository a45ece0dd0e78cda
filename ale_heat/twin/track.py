"""Following a whole log with the Kalman filter."""

import datetime
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ale_heat.base import progress
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, SolveError, tell, unknown, warn
from ale_heat.base.files import PathLike, check_writable
from ale_heat.base.limits import finite_number
from ale_heat.base.record import Record
from ale_heat.base.words import listed
from ale_heat.case.case import Case
from ale_heat.case.inputs import Series
from ale_heat.case.logs import Codes, LogOptions
from ale_heat.case.steps import subdivided
from ale_heat.online.model import ModelLike, ReducedModel, as_model
from ale_heat.timeline.given import Given, Inputs, parameters_and_raw_inputs, tabulated
from ale_heat.twin.best_fit import best_fit
from ale_heat.twin.constant_parameters import ConstantParameters
from ale_heat.twin.kalman import KalmanFilter, estimated_names
from ale_heat.twin.measurements import Data, held_until, logged, say_rejected, scatter, within
from ale_heat.twin.misfit import LogMisfit
from ale_heat.twin.refinement import refinement_for_noise

# No sensor is taken to be better than this share of its readings' range.
_LEAST_NOISE = 1e-4
# The model alone does not explain a sensor if, late in the log, it is off by _UNEXPLAINED of the readings' range and by
# _OVER_THE_NOISE times their noise.
_UNEXPLAINED, _OVER_THE_NOISE = 0.1, 10.0
# Warn if the steps' error stays at this many times what is aimed at.
_TOO_COARSE = 2.0
# The fit of constant parameters starts from so many points.
_STARTS = 2


@dataclass(frozen=True)
class Track(Record):
    """By name, one value for each of the `times`.

    `noise` has the standard deviation that was used for each sensor, and `rejected` the lines of its outliers.
    """

    times: Floats
    outputs: dict[str, Floats]
    deviations: dict[str, Floats]
    parameters: dict[str, Floats]
    parameter_deviations: dict[str, Floats]
    noise: dict[str, float]
    extrapolated: list[str]
    rejected: dict[str, list[int]]


def track(
    model: ModelLike,
    data: Data,
    parameters: Mapping[str, float] | None = None,
    *,
    sensors: Iterable[str] | None = None,
    noise: float | Mapping[str, float] | None = None,
    estimate: Iterable[str] = (),
    inputs: Inputs | None = None,
    steps: int | None = None,
    end: float | None = None,
    plot: PathLike | None = None,
    time_column: str | Iterable[str] | None = None,
    missing: Codes | None = None,
    origin: datetime.date | str | None = None,
) -> Track:
    """Each value uses the readings up to its time, unless a note says that constant parameters were fitted.

    By default every output in the data is a sensor, with the noise that its readings show. `parameters` is the first
    guess for those in `estimate`.
    """
    target, model = None if plot is None else check_writable(plot, (".png",)), as_model(model)
    if (case := model.case).time is None:
        raise InputError("This model is steady, so there is nothing to track. Use fit.")
    options = LogOptions.checked(time_column, missing, origin)
    parameters, given = parameters_and_raw_inputs(case, parameters, inputs, options)
    values = case.trained_values(parameters)
    measured, given = logged(case, data, given, options)
    measured = within(measured, case.interval(values)[0], math.inf if end is None else finite_number("end", end))
    readings = _chosen(case, measured, sensors)
    times = case.times(values, steps, max(float(each.times[-1]) for each in readings.values()) if end is None else end)
    given = held_until(case, given, times[0], times[-1])
    bad = LogMisfit(model, values, readings, given, len(times) - 1, float(times[-1])).faulty(np.zeros(0), may_step=True)
    rejected = say_rejected(readings, bad)
    readings = {name: Series(each.times[~bad[name]], each.values[~bad[name]]) for name, each in readings.items()}
    noises = _noises(readings, noise)
    log = _Log(model, readings, noises, _tables(given, times), times)
    result, unaided, excess = _tracked(log, values, estimated_names(case, estimate, values), may_refine=steps is None)
    result = replace(result, rejected=rejected)
    for message in (*_warnings(case, result, readings, unaided), *_of_steps(excess, steps is not None)):
        warn(message)
    if target is not None:
        from ale_heat.results.twin_charts import plot_track  # Matplotlib is slow to import

        plot_track(target, case, result, measured, bad)
    return result


class _Log(NamedTuple):
    """The readings without their outliers, and the `times` at which results are given."""

    model: ReducedModel
    readings: Mapping[str, Series]
    noises: Mapping[str, float | None]
    given: Given
    times: Floats

    def misfit(self, fixed: Mapping[str, float]) -> LogMisfit:
        return LogMisfit(self.model, fixed, self.readings, self.given, len(self.times) - 1, float(self.times[-1]))


def _tracked(
    log: _Log, values: Mapping[str, float], estimated: list[str], may_refine: bool
) -> tuple[Track, Floats, float]:
    """With the outputs [time, output] of the model alone, and the ratio of the steps' error to the allowed one."""
    constant, misfit, point = None, log.misfit(values), np.zeros(0)
    with suppress(InputError, SolveError):  # the filter may follow a log that no constant parameters can
        if estimated:
            fixed = {name: value for name, value in values.items() if name not in estimated}
            constant = ConstantParameters(best_fit(log.misfit(fixed), _STARTS, 0, may_refine))
            misfit, point = constant.misfit.refined(1), constant.point
    parts, excess = refinement_for_noise(
        misfit, point, {name: each or 0.0 for name, each in log.noises.items()}, may_refine
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        result, unaided = _filtered(log, values, estimated, parts)
    last = [
        {name: float(each[name][-1]) for name in estimated} for each in (result.parameters, result.parameter_deviations)
    ]
    if constant is None or not constant.overrule(last[0], last[1], log.times, unaided):
        for each in caught:
            warn(str(each.message))
        return result, unaided, excess
    strayed = listed([f"{name} = {value:.4g}" for name, value in last[0].items()])
    tell(
        f"The filter ended at {strayed}, but constant values explain the log as well. So they were fitted to all of it."
    )
    return *_with_constants(log, constant, parts), excess


def _with_constants(log: _Log, constant: ConstantParameters, parts: int) -> tuple[Track, Floats]:
    result, unaided = _filtered(log, constant.values, [], parts)
    spreads = dict(zip(result.outputs, constant.output_deviations(log.times).T, strict=True))
    deviations = {
        name: own if name in log.readings else np.hypot(own, spreads[name]) for name, own in result.deviations.items()
    }
    of_parameters = {name: np.full(len(log.times), each) for name, each in constant.deviations.items()}
    return replace(result, deviations=deviations, parameter_deviations=of_parameters), unaided


def _filtered(log: _Log, values: Mapping[str, float], estimated: list[str], parts: int) -> tuple[Track, Floats]:
    """With each step cut into so many `parts`. Also gives the outputs [time, output] of the model alone."""
    case, times = log.model.case, subdivided(log.times, parts)
    lengths = (
        np.diff(times) if case.time and case.time.first else np.full(len(times) - 1, np.ptp(times) / (len(times) - 1))
    )
    tracker = KalmanFilter(log.model, values, log.noises, estimated, float(lengths[0]), log.given)
    tracker.trusts_readings = True
    rows, unaided = [_row(tracker)], [tracker.ensemble.unaided.outputs.copy()]
    with progress.track("Tracking", len(times) - 1) as advance:
        for step, (own, dt) in enumerate(zip(_by_step(log.readings, times), lengths.tolist(), strict=True), start=1):
            tracker.step(None, own, dt)
            if step % parts == 0:
                rows.append(_row(tracker))
                unaided.append(tracker.ensemble.unaided.outputs.copy())
            advance(1)
    outputs, deviations, parameters, of_parameters = (
        {name: np.array([row[part][name] for row in rows]) for name in rows[0][part]} for part in range(4)
    )
    noises = {name: each.noise for name, each in tracker.sensors.items()}
    result = Track(log.times, outputs, deviations, parameters, of_parameters, noises, tracker.extrapolated, {})
    return result, np.array(unaided)


def _of_steps(excess: float, are_given: bool) -> Iterator[str]:
    if excess > _TOO_COARSE:
        remedy = "Leave out --steps, or give more" if are_given else "Give more --steps, or train with a time.tol"
        yield f"The time steps' error is as large as the misfit, and the deviations do not allow for it. {remedy}."


def _row(tracker: KalmanFilter) -> tuple[dict[str, float], ...]:
    return tracker.outputs, tracker.deviations, tracker.parameters, tracker.parameter_deviations


def _tables(given: Given, times: Floats) -> Given:
    return {name: tabulated(name, each, times) if callable(each) else each for name, each in given.items()}


def _chosen(case: Case, measured: Mapping[str, Series], sensors: Iterable[str] | None) -> dict[str, Series]:
    names = list(measured if sensors is None else [sensors] if isinstance(sensors, str) else sensors)
    for name in (name for name in names if name not in measured):
        cause = (
            f"the data has no readings of {name}." if name in case.outputs else unknown("output", name, case.outputs)
        )
        raise InputError(f"sensors: {cause}")
    if not names:
        raise InputError("sensors: name at least one.")
    return {name: measured[name] for name in names}


def _noises(readings: Mapping[str, Series], noise: float | Mapping[str, float] | None) -> dict[str, float | None]:
    given = noise if isinstance(noise, Mapping) else dict.fromkeys(readings, noise)
    for name in (name for name in given if name not in readings):
        raise InputError(f"noise: {unknown('sensor', str(name), readings)}")
    shown = {
        name: max(scatter(each.values), _LEAST_NOISE * float(np.ptp(each.values))) for name, each in readings.items()
    }
    return {name: (own or None) if given.get(name) is None else given[name] for name, own in shown.items()}


def _by_step(readings: Mapping[str, Series], times: Floats) -> Iterator[dict[str, tuple[float, float]]]:
    """For each sensor and step: the mean of its readings, and their mean time as a share of the step."""
    means = {}
    for name, each in readings.items():
        places = np.interp(each.times, times, np.arange(len(times)))
        steps = np.clip(np.ceil(places - 1e-6).astype(int) - 1, 0, len(times) - 2)
        counts = np.bincount(steps, minlength=len(times))
        sums = (np.bincount(steps, own, len(times)) for own in (each.values, np.clip(places - steps, 0, 1)))
        means[name] = counts, *(own / np.maximum(counts, 1) for own in sums)
    for step in range(len(times) - 1):
        yield {
            name: (float(value[step]), float(at[step])) for name, (counts, value, at) in means.items() if counts[step]
        }


def _warnings(case: Case, result: Track, readings: Mapping[str, Series], unaided: Floats) -> Iterator[str]:
    late = slice(2 * len(result.times) // 3, None)
    for name in readings:
        gaps = np.nan_to_num(result.outputs[name] - unaided[:, list(case.outputs).index(name)])[late]
        gap, unit = math.sqrt(np.mean(gaps**2)), f" {case.outputs[name].unit}".rstrip()
        if gap > max(_UNEXPLAINED * np.ptp(result.outputs[name][1:]), _OVER_THE_NOISE * result.noise[name]):
            yield (
                f"Without the readings, the model would be off by {gap:.2g}{unit} in {name} at the end of the log. "
                "So the outputs without a sensor may be poor: check the inputs, and fit or estimate the parameters."
            )
