"""A model against measurements, as a function of the free parameters' place in the unit cube."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Self

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, SolveError
from ale_heat.case.inputs import Series
from ale_heat.online.answer import Answer
from ale_heat.online.model import ReducedModel, core_of
from ale_heat.online.solution import ReducedSolution
from ale_heat.online.workspace import solve
from ale_heat.timeline.given import Given
from ale_heat.timeline.timeline import Timeline, plan
from ale_heat.twin.measurements import Rows, scatter
from ale_heat.twin.screening import bad_readings


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class Misfit(ABC):
    """By output, `measured` has the readings and `places` their times or rows.

    A vector joins all outputs in that order.
    """

    is_timed: bool

    def __init__(self, model: ReducedModel, fixed: Mapping[str, float], readings: Mapping[str, Series]) -> None:
        self.model, self.case, self.fixed = model, model.case, dict(fixed)
        self.free = [name for name in self.case.parameters if name not in fixed]
        self.failure: InputError | SolveError | None = None
        self.set_readings(readings)

    def set_readings(self, readings: Mapping[str, Series]) -> None:
        self.readings = readings
        self.places = {name: each.times for name, each in readings.items()}
        self.measured = {name: each.values for name, each in readings.items()}
        ends = np.cumsum([0, *map(len, self.measured.values())]).tolist()
        self.parts = {name: slice(*ends[at : at + 2]) for at, name in enumerate(self.measured)}
        self.data = np.concatenate(list(self.measured.values()))

    def without(self, bad: Floats) -> Self:
        """A copy without the readings in this mask."""
        other, kept = copy.copy(self), {name: ~bad[part] for name, part in self.parts.items()}
        other.set_readings(
            {name: Series(each.times[kept[name]], each.values[kept[name]]) for name, each in self.readings.items()}
        )
        return other

    def values(self, point: Floats) -> dict[str, float]:
        limits = self.case.parameters
        return self.fixed | {name: limits[name].at(float(at)) for name, at in zip(self.free, point, strict=True)}

    def __call__(self, point: Floats) -> Floats:
        """The model minus the data, with NaN where the model has no value."""
        try:
            return self._predicted(self.values(point)) - self.data
        except (InputError, SolveError) as error:
            self.failure = error
            return np.full(len(self.data), np.nan)

    def scatter(self, name: str, residuals: Floats) -> float:
        """The part of an output's residuals that is noise from one reading to the next."""
        return scatter(residuals)

    def faulty(self, point: Floats, may_step: bool) -> dict[str, Floats]:
        """A mask of each output's outliers.

        Steady rows have no order, so theirs can be found only by a fit's robust loss.
        """
        if not self.is_timed:
            return {name: np.zeros(len(own), dtype=bool) for name, own in self.measured.items()}
        predicted = self.data + self(point)
        return {
            name: bad_readings(self.places[name], self.measured[name], predicted[part], may_step)
            for name, part in self.parts.items()
        }

    @abstractmethod
    def _predicted(self, values: Mapping[str, float]) -> Floats: ...

    @abstractmethod
    def solutions(self, point: Floats) -> list[ReducedSolution]:
        """The solutions as a user would get them, with their warnings."""


class LogMisfit(Misfit):
    """The times of a periodic case are taken within its cycle."""

    is_timed = True

    def __init__(
        self,
        model: ReducedModel,
        fixed: Mapping[str, float],
        readings: Mapping[str, Series],
        given: Given,
        steps: int | None,
        end: float | None,
    ) -> None:
        super().__init__(model, fixed, readings)
        self._given, self._steps, self._end, self.refinement = given, steps, end, 1

    def refined(self, refinement: int) -> "LogMisfit":
        """A copy that cuts each of the case's steps into so many."""
        other = copy.copy(self)
        other.refinement = refinement
        return other

    def timeline(self, values: Mapping[str, float]) -> Timeline:
        whole = self.case.trained_values(values)
        return plan(self.case, whole, self._steps, self._end, self._given, refinement=self.refinement)

    def _predicted(self, values: Mapping[str, float]) -> Floats:
        solved, names = (
            solve(core_of(self.model).system, self.timeline(values)).without_parts(),
            list(self.case.outputs),
        )
        times, outputs = solved.timeline.times, solved.outputs
        parts = []
        for name, places in self.places.items():
            series = outputs[:, names.index(name)].copy()
            if np.isnan(series[0]):  # a heat flow has no value at the first time
                series[0] = series[-1 if self.case.periodic else 1]
            own = times[0] + (places - times[0]) % np.ptp(times) if self.case.periodic else places
            parts.append(np.interp(own, times, series))
        return np.concatenate(parts)

    def solutions(self, point: Floats) -> list[ReducedSolution]:
        core = core_of(self.model)
        request = core.request(self.values(point), self._steps, self._end, self._given, refinement=self.refinement)
        core.warn_if_missed()
        return [ReducedSolution(Answer(core, request.warn()))]


class RowMisfit(Misfit):
    is_timed = False

    def __init__(self, model: ReducedModel, fixed: Mapping[str, float], rows: Rows) -> None:
        known = {name: np.flatnonzero(~np.isnan(each)) for name, each in rows.readings.items()}
        readings = {name: Series(at + 1.0, rows.readings[name][at], lines=rows.lines[at]) for name, at in known.items()}
        for name in fixed.keys() & rows.conditions[0].keys():
            raise InputError(f"{name} is both set and a column of the data. Leave one of them out.")
        super().__init__(model, fixed, readings)
        self.free = [name for name in self.free if name not in rows.conditions[0]]
        self._conditions = rows.conditions

    @property
    def _known(self) -> dict[str, Ints]:
        """The rows in which each output has a reading."""
        return {name: own.astype(int) - 1 for name, own in self.places.items()}

    def scatter(self, name: str, residuals: Floats) -> float:
        """Steady rows have no order, so they are sorted by each parameter in turn."""
        columns = np.array([list(row.values()) for row in self._conditions])[self._known[name]].T
        return min(scatter(own) for own in (residuals, *(residuals[each.argsort(kind="stable")] for each in columns)))

    def _predicted(self, values: Mapping[str, float]) -> Floats:
        timelines = (plan(self.case, self.case.trained_values({**values, **row})) for row in self._conditions)
        outputs = np.array([solve(core_of(self.model).system, each).outputs[0] for each in timelines])
        return np.concatenate([outputs[at, list(self.case.outputs).index(name)] for name, at in self._known.items()])

    def solutions(self, point: Floats) -> list[ReducedSolution]:
        return self.model.sweep([self.values(point) | row for row in self._conditions])
