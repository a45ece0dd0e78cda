"""An extended Kalman filter on a reduced model's state and on some of its parameters. docs/twin.md has the method."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, unknown, warn
from ale_heat.base.limits import finite_number
from ale_heat.case.case import Case
from ale_heat.online.driver import RunCoverage
from ale_heat.online.model import ModelLike, as_model, core_of
from ale_heat.timeline.given import Inputs, parameters_and_inputs
from ale_heat.timeline.stepping import checked_dt
from ale_heat.twin.ensemble import Ensemble

# The initial standard deviations: the state's relative to the states' spread, and a parameter's relative to its range.
_STATE_DEVIATION, _PARAMETER_DEVIATION = 0.01, 0.3
# The process noise. Over the case's duration the state may drift by `level` times its spread, and a parameter by
# _PARAMETER_DRIFT times `level` times its range. The level is adapted so that a sensor's misfit is corrected within
# _RESPONSE of the duration.
_PARAMETER_DRIFT, _RESPONSE, _LEAST_LEVEL, _MOST_LEVEL = 4.0, 0.01, 1e-3, 3.0
# A sensor's misfit is averaged over this many readings, or over the response time if that is longer.
_REMEMBERED = 20
# A single reading that is off by more standard deviations than this is skipped. If the next is too, the state has
# jumped.
_OUTLIER = 8.0
# The covariance keeps _RANK directions and one for each parameter, but none whose scaled size is below _NEGLIGIBLE.
_RANK, _NEGLIGIBLE = 24, 1e-3
# For an output with no sensor, _UNSEEN of the filter's correction may be wrong. That error fades over _FADING of the
# case's duration.
_UNSEEN, _FADING = 0.7, 0.1
# The default noise of a sensor, relative to the spread of its output.
_USUAL_NOISE = 2e-3
# The model's typical error in an output, relative to its largest in training.
_TYPICAL = 1 / 3


@dataclass
class _Sensor:
    """`misfit` is the mean square of the innovations, less the sensor's noise and the filter's own variance."""

    noise: float
    read_at: float
    misfit: float = 0.0
    level: float = _LEAST_LEVEL
    was_far: bool = False


class KalmanFilter:
    """It takes the same arguments as `Tracker`.

    The covariance is kept as `root` times its transpose, with rows for the state, the outputs, the outputs of the step
    before, and the parameters.
    """

    def __init__(
        self,
        model: ModelLike,
        parameters: Mapping[str, float] | None = None,
        sensors: Mapping[str, float | None] | Iterable[str] | None = None,
        estimate: Iterable[str] = (),
        dt: float | None = None,
        inputs: Inputs | None = None,
    ) -> None:
        core = core_of(model := as_model(model))
        self._case = case = model.case
        if case.time is None:
            raise InputError("This model is steady, so there is nothing to track. Use fit.")
        parameters, given = parameters_and_inputs(case, parameters, inputs)
        values = core.checked_values(parameters)
        self._names, self._estimated = list(case.outputs), estimated_names(case, estimate, values)
        core.warn_if_missed()
        self.ensemble = ensemble = Ensemble(core, values, self._estimated, dt, given)
        self.sensors = {name: _Sensor(own, self.time) for name, own in _noises(case, sensors, ensemble.spread).items()}
        self._coverage = RunCoverage(ensemble.main.driver)
        self._duration = ensemble.main.driver.stepping.end - self.time
        self._own_errors = _TYPICAL * np.nan_to_num(
            [model.output_errors.get(name, 0.0) for name in self._names], posinf=0.0
        )
        size, count = len(ensemble.main.state), len(self._names)
        self._state, self._now, self._before = (
            slice(size),
            slice(size, size + count),
            slice(size + count, size + 2 * count),
        )
        self._parameters = slice(size + 2 * count, None)
        self._outputs, self._moved = np.tile(ensemble.main.outputs, 2), np.zeros(count)
        self._root = np.zeros((size + 2 * count + len(self._estimated), len(self._estimated)))
        self._root[self._parameters] = _PARAMETER_DEVIATION * np.eye(len(self._estimated))
        self._root[: size + count] = _PARAMETER_DEVIATION * ensemble.parameter_slopes()
        self._pending, self._said = _STATE_DEVIATION, set[str]()
        self._reach, self.skipped = np.zeros(count), 0
        # Whether the outliers have been removed already.
        self.trusts_readings = False

    @property
    def time(self) -> float:
        return self.ensemble.main.driver.stepping.time

    @property
    def extrapolated(self) -> list[str]:
        return self._coverage.extrapolated

    @property
    def outputs(self) -> dict[str, float]:
        return dict(zip(self._names, self._outputs.tolist(), strict=False))

    @property
    def parameters(self) -> dict[str, float]:
        return self.ensemble.values()

    @property
    def deviations(self) -> dict[str, float]:
        """Each output's standard deviation: from the filter, from the model's error, and from the misfit that the model
        cannot explain.
        """
        misfits = {self._names.index(name): max(each.misfit, 0.0) for name, each in self.sensors.items()}
        # A sensor's misfit is assumed in the other outputs too, in proportion to their response to a drift of the
        # state.
        share = max((own / self._reach[at] for at, own in misfits.items() if self._reach[at]), default=0.0)
        unseen = _UNSEEN**2 * self._moved + share * self._reach
        unseen[list(misfits)] = list(misfits.values())
        variances = np.square(self._root[self._now]).sum(axis=1) + self._own_errors**2 + unseen
        return dict(zip(self._names, np.sqrt(variances).tolist(), strict=True))

    @property
    def parameter_deviations(self) -> dict[str, float]:
        """The standard deviations of the estimated parameters."""
        shares, values = np.linalg.norm(self._root[self._parameters], axis=1).tolist(), self.parameters
        limits = {name: self._case.parameters[name] for name in self._estimated}
        return {
            name: share * abs(values[name] * math.log(each.high / each.low) if each.log else each.high - each.low)
            for (name, each), share in zip(limits.items(), shares, strict=True)
        }

    def step(
        self, inputs: Mapping[str, float] | None, readings: Mapping[str, tuple[float, float]], dt: float | None
    ) -> None:
        """Each reading comes with the share of the step at which it was taken."""
        ensemble, count = self.ensemble, len(self._names)
        share = (ensemble.main.driver.stepping.dt if dt is None else checked_dt(dt)) / self._duration
        level = max((each.level for each in self.sensors.values()), default=_LEAST_LEVEL)
        drift_size = math.hypot(level * math.sqrt(share), self._pending)
        drift = self._predict(inputs, dt, drift_size) / drift_size
        self._pending, self._reach = 0.0, np.square(drift[self._now]).sum(axis=1)
        for name, (value, moment) in readings.items():
            self._correct(name, value, moment, drift)
        self._compress()
        gaps = np.nan_to_num(self._outputs[:count] - ensemble.unaided.outputs) ** 2
        self._moved = np.maximum(gaps, self._moved * math.exp(-2 * share / _FADING))
        self._coverage.check()

    def _predict(self, inputs: Mapping[str, float] | None, dt: float | None, drift_size: float) -> Floats:
        """The prediction step. Returns the columns that the process noise has added to the covariance's root."""
        ensemble, count, parameters = self.ensemble, len(self._names), len(self._estimated)
        added = np.zeros((len(self._root), ensemble.shapes.shape[1] + parameters))
        added[self._state, parameters:] = drift_size * ensemble.spread * ensemble.shapes
        added[self._parameters, :parameters] = _PARAMETER_DRIFT * drift_size * np.eye(parameters) * (not self._pending)
        root = np.hstack([self._root, added])
        moved, slopes = ensemble.step(inputs, dt, root[self._state])
        moved = moved + slopes @ root[self._parameters]
        # The drift acts throughout the step.
        root[self._before] = np.hstack([self._root[self._now], moved[self._now, self._root.shape[1] :]])
        root[: len(moved)] = moved
        self._root, self._outputs = root, np.r_[ensemble.main.outputs, self._outputs[:count]]
        return root[:, -ensemble.shapes.shape[1] :]

    def _correct(self, name: str, value: float, moment: float, drift: Floats) -> None:
        """Potter's form of the update, which keeps the covariance positive."""
        at, count, sensor = self._names.index(name), len(self._names), self.sensors[name]
        moment = 1.0 if math.isnan(self._outputs[count + at]) else moment
        rows, weights = [self._now.start + at, self._before.start + at], np.array([moment, 1 - moment])
        if math.isnan(expected := self._outputs[at]):
            return
        surprise = value - (expected if moment == 1 else weights @ self._outputs[[at, count + at]])
        predicted_variance, reach = (
            np.square(weights @ self._root[rows]).sum(),
            float(np.linalg.norm(weights @ drift[rows])),
        )
        noise = math.sqrt(sensor.noise**2 + self._own_errors[at] ** 2 + max(sensor.misfit, 0.0))
        was_far, sensor.was_far = sensor.was_far, surprise**2 > _OUTLIER**2 * (predicted_variance + noise**2)
        if sensor.was_far and not was_far and not self.trusts_readings:
            self.skipped += 1
            return
        if sensor.was_far and reach:
            self._root = np.hstack([self._root, min(abs(surprise) / reach, _MOST_LEVEL) * drift])
        self._learn(
            sensor,
            min(surprise**2, _OUTLIER**2 * (predicted_variance + noise**2)) - predicted_variance - sensor.noise**2,
            reach,
        )
        seen = weights @ self._root[rows]
        gain = self._root @ seen / (variance := seen @ seen + noise**2)
        self._root -= np.outer(gain, seen / (1 + noise / math.sqrt(variance)))
        self._shift(gain * surprise)

    def _learn(self, sensor: _Sensor, excess: float, reach: float) -> None:
        """Adapt the process noise. `reach` is the change in the sensor's output for a drift by the states' spread."""
        share, sensor.read_at = (self.time - sensor.read_at) / self._duration, self.time
        sensor.misfit += min(share / _RESPONSE, 1 / _REMEMBERED) * (
            max(excess, -(sensor.noise**2) - sensor.misfit) - sensor.misfit
        )
        level = math.sqrt(max(sensor.misfit, 0.0) * min(share, _RESPONSE)) / _RESPONSE / (reach or math.inf)
        sensor.level = min(max(level, _LEAST_LEVEL), _MOST_LEVEL)

    def _shift(self, change: Floats) -> None:
        """Apply a correction.

        A parameter stops at the end of its range, and so does the part of the state that is correlated with it.
        """
        ensemble, root = self.ensemble, self._root
        for axis, name in enumerate(self._estimated):
            row, aim = self._parameters.start + axis, ensemble.point[axis] + change[self._parameters][axis]
            if excess := aim - min(max(aim, 0.0), 1.0):
                change = change - excess * (root @ root[row]) / (root[row] @ root[row])
                self._say_if_stuck(name, excess, float(np.linalg.norm(root[row])))
        ensemble.point = np.clip(ensemble.point + change[self._parameters], 0, 1)
        ensemble.main.state += change[self._state]
        self._outputs += change[self._now.start : self._before.stop]

    def _say_if_stuck(self, name: str, excess: float, deviation: float) -> None:
        """Warn if a parameter stays at a bound. While it is still uncertain, it may touch one and come back."""
        if name not in self._said and deviation < _PARAMETER_DEVIATION / 10:
            self._said.add(name)
            warn(
                f"At t = {self.time:g} the readings push {name} {'above' if excess > 0 else 'below'} its trained "
                "range, where it is held. The outputs without a sensor may be poor: train with a wider range."
            )

    def _compress(self) -> None:
        """Truncate the covariance's root.

        The modes' coefficients are scaled together, and every other row by itself.
        """
        sizes, coefficients = np.linalg.norm(self._root, axis=1), slice(self.ensemble.coefficients)
        sizes[coefficients] = np.linalg.norm(sizes[coefficients])
        scaled = self._root / np.where(sizes > 0, sizes, 1.0)[:, None]
        squares, directions = np.linalg.eigh(scaled.T @ scaled)
        self._root = self._root @ directions[:, squares > _NEGLIGIBLE**2][:, -_RANK - len(self._estimated) :]


def estimated_names(case: Case, names: Iterable[str], values: Mapping[str, float]) -> list[str]:
    estimated = list(dict.fromkeys([names] if isinstance(names, str) else names))
    for name in estimated:
        if name not in case.parameters:
            raise InputError(f"estimate: {unknown('parameter with a range', str(name), case.parameters)}")
        if name in case.outside(values):
            limits = case.parameters[name]
            raise InputError(
                f"The first guess for {name} must be in its trained range [{limits.low:g}, {limits.high:g}]."
            )
    return estimated


def _noises(case: Case, sensors: Mapping[str, float | None] | Iterable[str] | None, spread: float) -> dict[str, float]:
    names = case.outputs if sensors is None else [sensors] if isinstance(sensors, str) else sensors
    given: Mapping[str, float | None] = sensors if isinstance(sensors, Mapping) else dict.fromkeys(names)
    for name, noise in given.items():
        if name not in case.outputs:
            raise InputError(f"sensors: {unknown('output', str(name), case.outputs)}")
        if noise is not None and not finite_number(f"The noise of {name}", noise) > 0:
            raise InputError(f"The noise of {name} must be above zero, not {noise:g}.")
    return {name: noise or _USUAL_NOISE * spread for name, noise in given.items()}
