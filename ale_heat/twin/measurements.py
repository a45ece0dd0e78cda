"""Measured outputs, as a log or as rows of steady measurements, and what a model gives in their place."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, tell, unknown, warn
from ale_heat.base.files import PathLike
from ale_heat.base.limits import finite_number
from ale_heat.case.case import Case
from ale_heat.case.inputs import Series
from ale_heat.case.logs import read_columns, read_log
from ale_heat.case.parts import OF_U
from ale_heat.timeline.given import Given, as_series

# A file; or by name, (times, values) of a log or the column of a steady case.
Data = PathLike | Mapping[str, Any]
# As a share of the run.
_JUST_BEFORE = 2e-3
# Over the median of its size, a normal variable's standard deviation.
_PER_MEDIAN = 1.4826


def logged(case: Case, data: Data, names: Iterable[str], given: Given | None) -> tuple[dict[str, Series], Given]:
    """The readings of those outputs that the data has. And the inputs: its own, unless others are `given`."""
    units = {name: case.outputs[name].unit for name in names}
    if not units:
        raise InputError("This model has no outputs to compare with measurements. Train it with [outputs].")
    spare = {name: case.units.names.get(name, "") for name in case.inputs if name not in (given or ())}
    if isinstance(data, str | os.PathLike):
        found = read_log(data, units, case.units.time, "output", spare)
    else:
        _check_names(data, [*case.outputs, *case.inputs])
        found = {name: as_series(f"The data of {name}", data[name]) for name in (*units, *spare) if name in data}
    if not (readings := {name: found[name] for name in units if name in found}):
        raise InputError(f"The data has none of the outputs {', '.join(units)}.")
    own: Given = {name: found[name] for name in spare if name in found}
    if own and any(isinstance(each, Series) for each in (given or {}).values()):
        tell(f"{', '.join(own)} is not taken from the measurements, as the inputs have a log of their own.")
        own = {}
    elif own:
        tell(f"The measurements also give the input {', '.join(own)}.")
    return readings, (given or {}) | own


def held_until(case: Case, given: Given, start: float, end: float) -> Given:
    """Two loggers do not stop at the same moment: an input's log that ends just before the readings is no fault."""
    tables = {name: each.table for name, each in case.inputs.items() if each.table} | given
    return given | {
        name: Series(np.append(each.times, end), np.append(each.values, each.values[-1]), each.source)
        for name, each in tables.items()
        if isinstance(each, Series) and 0 < end - each.times[-1] <= _JUST_BEFORE * (end - start)
    }


def within(readings: Mapping[str, Series], start: float, end: float) -> dict[str, Series]:
    kept = {}
    for name, each in readings.items():
        if (inside := (each.times >= start) & (each.times <= end)).any():
            kept[name] = Series(each.times[inside], each.values[inside], each.source)
        if early := int((each.times < start).sum()):
            warn(f"{early} of the {len(each.times)} readings of {name} are before the run starts, at t = {start:g}.")
    if not kept or max(each.times[-1] for each in kept.values()) <= start:
        raise InputError(f"No reading is within the run, from t = {start:g} to {end:g}.")
    return kept


@dataclass(frozen=True)
class Rows:
    """Steady measurements. `conditions` has each row's own parameters; `readings` are NaN where there is none."""

    conditions: list[dict[str, float]]
    readings: dict[str, Floats]


def steady_rows(case: Case, data: Data) -> Rows:
    units = {name: each.unit for name, each in case.outputs.items()}
    settings = {name: case.units.names.get(name, "") for name in case.values(None)}
    if isinstance(data, str | os.PathLike):
        columns, lines = read_columns(data, units, "output", settings)
        places = [f"{data}: line {line}" for line in lines]
    else:
        _check_names(data, [*units, *settings])
        try:
            columns = dict(zip(data, np.array([np.ravel(each) for each in data.values()], dtype=float), strict=True))
        except (TypeError, ValueError):
            raise InputError("The data's columns must be numbers, as many in each.") from None
        places = [f"Row {row + 1}" for row in range(max(map(len, columns.values()), default=0))]
    readings = {name: columns[name] for name in units if name in columns and not np.isnan(columns[name]).all()}
    if not readings or np.isinf(list(readings.values())).any():
        raise InputError(f"The data must have finite values of some of the outputs: {', '.join(units)}.")
    used, conditions = np.flatnonzero(~np.isnan(list(readings.values())).all(axis=0)), []
    for row in used:
        try:
            conditions.append({n: finite_number(n, float(columns[n][row])) for n in settings if n in columns})
            case.trained_values(conditions[-1])
        except InputError as error:
            raise InputError(f"{places[row]}: {error}") from None
    return Rows(conditions, {name: each[used] for name, each in readings.items()})


def _check_names(data: object, valid: list[str]) -> None:
    if not isinstance(data, Mapping):
        raise InputError(f"The data is a file's path, or a mapping from names to readings, not {type(data).__name__}.")
    for name in (name for name in data if name not in valid):
        raise InputError(unknown("output", str(name), valid))


def kind_of(case: Case, name: str) -> str:
    """Outputs of one kind have the same unit."""
    output = case.outputs[name]
    is_temperature = output.kind in OF_U and output.over_time != "integral"
    return "u" if is_temperature else output.unit or (output.kind if output.kind == "heat_flow" else name)


def scatter(values: Floats) -> float:
    """The noise from one reading to the next, with that of their rounding; a jump or a trend adds nothing."""
    if len(values) < 3:
        return 0.0
    resolution = np.diff(np.unique(values)).min(initial=np.ptp(values))
    return float(max(_PER_MEDIAN * np.median(np.abs(np.diff(values, 2))) / np.sqrt(6), resolution / np.sqrt(12)))
