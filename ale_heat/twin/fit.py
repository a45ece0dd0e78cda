"""Fitting a model's parameters to measurements."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, describe, warn
from ale_heat.base.files import PathLike, check_writable
from ale_heat.base.limits import finite_number
from ale_heat.base.progress import track
from ale_heat.base.record import Record
from ale_heat.base.words import listed
from ale_heat.case.unit_cube import sobol, worst_and_apart
from ale_heat.online.model import ModelLike, ReducedModel, as_model
from ale_heat.timeline.given import Inputs, parted
from ale_heat.twin.intervals import Intervals, intervals
from ale_heat.twin.measurements import Data, held_until, kind_of, logged, steady_rows, within
from ale_heat.twin.misfit import LogMisfit, Misfit, RowMisfit

# The starts are the best of so many points for each, apart from each other.
STARTS, _TRIED_FOR_EACH = 6, 6
_DIFFERENCE, _CLOSE_ENOUGH, _MOST_EVALUATIONS = 1e-5, 1e-7, 60
# Where the model has no value, a residual is so many times the data's spread.
_NO_VALUE = 1e3
# An output with so many readings is weighted by its own misfit; with fewer, by that of its kind; so many times over.
_OWN_NOISE, _POOLED_NOISE, _REWEIGHTINGS = 20, 8, 2
# No output is taken to be known better than this share of its spread.
_LEAST_NOISE = 1e-6
_ON_A_BOUND = 1e-4
# The model's error matters from this share of the misfit on; and a misfit that is no noise, from this of the spread.
_MATTERS, _POOR_FIT = 1 / 3, 0.25


@dataclass(frozen=True)
class Fit(Record):
    """`parameters` has the fixed ones too; `intervals` those that were fitted."""

    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    rms: dict[str, float]
    undetermined: list[str]
    on_bounds: list[str]
    output_estimates: dict[str, float]
    extrapolated: list[str]


def fit(
    model: ModelLike,
    data: Data,
    parameters: Mapping[str, float] | None = None,
    *,
    inputs: Inputs | None = None,
    steps: int | None = None,
    end: float | None = None,
    starts: int = STARTS,
    seed: int = 0,
    plot: PathLike | None = None,
) -> Fit:
    """Least squares within the trained ranges, of all parameters but the given ones. Readings after `end` are left out.

    `data` is a file, or by output (times, values); for a steady case, columns of outputs and of parameters.
    """
    target = None if plot is None else check_writable(plot, (".png",))
    misfit = _misfit(as_model(model), data, parameters, inputs, steps, end)
    if not misfit.free:
        raise InputError("There is nothing to fit: every parameter with a range is fixed.")
    starts, seed = limits.whole_number("starts", starts, 1, limits.SAMPLES), limits.whole_number("seed", seed, 0, 2**63)
    weights = _weights(misfit, None)
    with track("Fitting", starts + _REWEIGHTINGS) as advance:
        minima = []
        for start in _starts(misfit, weights, starts, seed):
            minima.append(_descend(misfit, weights, start))
            advance(1)
        for _ in range(_REWEIGHTINGS * (len(misfit.parts) > 1)):
            weights = _weights(misfit, misfit(_best_first(misfit, weights, minima)[0]))
            minima = [_descend(misfit, weights, each) for each in _best_first(misfit, weights, minima)]
            advance(1)
        minima = _best_first(misfit, weights, minima)
        found = intervals(misfit, weights, minima)
    result = _result(misfit, minima[0], found)
    for message in _warnings(misfit, minima[0], found, result):
        warn(message)
    if target is not None:
        from ale_heat.results.twin_charts import plot_fit  # Matplotlib is slow to import

        residuals = misfit(minima[0])
        fitted = {name: misfit.measured[name] + residuals[part] for name, part in misfit.parts.items()}
        plot_fit(target, misfit.case, misfit.places, misfit.measured, fitted)
    return result


def _misfit(
    model: ReducedModel,
    data: Data,
    parameters: Mapping[str, float] | None,
    inputs: Inputs | None,
    steps: int | None,
    end: float | None,
) -> Misfit:
    case = model.case
    parameters, given = parted(case, parameters, inputs)
    values = case.trained_values(parameters)
    fixed = {name: values[name] for name in case.named(parameters)}
    if case.time is None:
        case.times(values, steps, end)
        return RowMisfit(model, fixed, steady_rows(case, data))
    readings, given = logged(case, data, case.outputs, given)
    start = -math.inf if case.periodic else case.interval(values)[0]
    readings = within(readings, start, math.inf if end is None else finite_number("end", end))
    if case.periodic:
        return LogMisfit(model, fixed, readings, given, steps, None)
    end = max(float(each.times[-1]) for each in readings.values())
    return LogMisfit(model, fixed, readings, held_until(case, given, start, end), steps, end)


def _spreads(misfit: Misfit) -> dict[str, float]:
    """For each output, that of all readings of its kind."""
    kinds = {name: kind_of(misfit.case, name) for name in misfit.measured}
    pooled = {
        name: np.concatenate([misfit.measured[other] for other in kinds if kinds[other] == kind])
        for name, kind in kinds.items()
    }
    return {name: float(each.std() or np.abs(each).max() or 1.0) for name, each in pooled.items()}


def _weights(misfit: Misfit, residuals: Floats | None) -> Floats:
    """One over each reading's noise, as far as the residuals show that."""
    spreads, weights = _spreads(misfit), np.empty(len(misfit.data))
    alike = {
        name: [name]
        if len(own) >= _OWN_NOISE
        else [other for other in spreads if kind_of(misfit.case, other) == kind_of(misfit.case, name)]
        for name, own in misfit.measured.items()
    }
    counts = [sum(len(misfit.measured[other]) for other in others) for others in alike.values()]
    for name, part in misfit.parts.items():
        noise = spreads[name]
        if residuals is not None and min(counts) >= _POOLED_NOISE:
            own = np.concatenate([residuals[misfit.parts[other]] for other in alike[name]])
            noise = max(math.sqrt(np.mean(own**2)), _LEAST_NOISE * noise)
        weights[part] = 1 / noise
    return weights


def _weighted(point: Floats, misfit: Misfit, weights: Floats) -> Floats:
    return np.nan_to_num(weights * misfit(point), nan=_NO_VALUE * weights.max() * max(_spreads(misfit).values()))


def _starts(misfit: Misfit, weights: Floats, count: int, seed: int) -> Floats:
    defaults = [
        np.clip(each.share(each.default), 0, 1) for each in map(misfit.case.parameters.get, misfit.free) if each
    ]
    points = np.vstack([defaults, sobol(_TRIED_FOR_EACH * count, len(misfit.free), [seed])])
    costs = np.array([np.linalg.norm(weights * misfit(each)) for each in points])
    if np.isnan(costs).all():
        empty = [name for name, part in misfit.parts.items() if np.isnan(misfit(points[0])[part]).any()]
        raise misfit.failure or InputError(
            f"The model has no value of {listed(empty)} at the times of some readings. Leave those out."
        )
    points, costs = points[np.isfinite(costs)], costs[np.isfinite(costs)]
    best = points[[costs.argmin()]]
    return np.vstack([best, points[worst_and_apart(points, 1 / (costs + 1e-300), best, count - 1)]])


def _descend(misfit: Misfit, weights: Floats, start: Floats) -> Floats:
    # From 1 to 2, since SciPy's differences and its first step are relative to the size of each unknown.
    found = least_squares(
        lambda shifted: _weighted(shifted - 1, misfit, weights),
        1 + start,
        bounds=(1, 2),
        diff_step=_DIFFERENCE,
        xtol=_CLOSE_ENOUGH,
        ftol=_CLOSE_ENOUGH,
        gtol=None,
        max_nfev=_MOST_EVALUATIONS,
    )
    return found.x - 1


def _best_first(misfit: Misfit, weights: Floats, minima: list[Floats]) -> list[Floats]:
    """Each once."""
    distinct: list[Floats] = []
    for point in sorted(minima, key=lambda each: float(np.linalg.norm(_weighted(each, misfit, weights)))):
        distinct += [point] * all(np.abs(point - other).max() > _ON_A_BOUND for other in distinct)
    return distinct


def _result(misfit: Misfit, point: Floats, found: Intervals) -> Fit:
    solutions, residuals = misfit.solutions(point), misfit(point)
    low, high, values = misfit.values(found.low), misfit.values(found.high), misfit.values(point)
    undetermined = [name for name, flag in zip(misfit.free, found.undetermined, strict=True) if flag]
    ends = [name for name, at in zip(misfit.free, point, strict=True) if not _ON_A_BOUND < at < 1 - _ON_A_BOUND]
    return Fit(
        parameters={name: values[name] for name in misfit.case.values(None) if name in values},
        intervals={name: (low[name], high[name]) for name in misfit.free},
        rms={name: math.sqrt(np.mean(residuals[part] ** 2)) for name, part in misfit.parts.items()},
        undetermined=undetermined,
        on_bounds=[name for name in ends if name not in undetermined],
        output_estimates={name: max(each.output_estimates[name] for each in solutions) for name in misfit.parts},
        extrapolated=list(dict.fromkeys(name for each in solutions for name in each.extrapolated)),
    )


def _warnings(misfit: Misfit, point: Floats, found: Intervals, result: Fit) -> Iterator[str]:
    if result.undetermined:
        rival = {name: misfit.values(each)[name] for each in found.rivals[:1] for name in misfit.free}
        cause = f"other values fit as well{describe(rival)}"
        if len(misfit.data) <= len(misfit.free):
            cause = f"{len(misfit.data)} readings leave none to tell their noise from"
        yield (
            f"The data cannot determine {listed(result.undetermined)}: {cause}. Fix one with --set, or measure more."
        )
    for name in result.on_bounds:
        yield (
            f"{name} ends on a bound of its trained range, at {result.parameters[name]:g}: the best value may lie "
            "beyond, and the other parameters make up for it. Train with a wider range, or check the case."
        )
    residuals, spreads = misfit(point), _spreads(misfit)
    for name, part in misfit.parts.items():
        rms, estimate, unit = (
            result.rms[name],
            result.output_estimates[name],
            f" {misfit.case.outputs[name].unit}".rstrip(),
        )
        if estimate > _MATTERS * rms:
            yield (
                f"The model's own error in {name}, up to {estimate:.2g}{unit}, is not small against the misfit of "
                f"{rms:.2g}{unit}, and the intervals do not allow for it. Train with a smaller tolerance."
            )
        noise = misfit.scatter(name, residuals[part])
        if rms**2 - 4 * noise**2 > (_POOR_FIT * spreads[name]) ** 2 and len(misfit.data) > _POOLED_NOISE:
            yield (
                f"The model does not follow {name}: it is off by {rms:.2g}{unit} rms, where the data varies by "
                f"{spreads[name]:.2g}{unit}. The parameters then mean little: check the inputs, the units and the case."
            )
