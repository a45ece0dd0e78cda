"""How a case's inputs, outputs and parameters are named and measured in a user's tables."""

import numpy as np

from ale_heat.case.case import Case
from ale_heat.expressions.formula import INPUT, OUTPUT
from ale_heat.tables.quantities import Quantity
from ale_heat.tables.times import TimeAxis
from ale_heat.tables.units import temperature_scale


def time_axis(case: Case) -> TimeAxis:
    return TimeAxis(case.units.time, *case.interval(case.values(None)))


def usual_time_columns(case: Case) -> list[str]:
    """The time columns that the inputs name for their own files."""
    return [own for name in case.inputs if (own := _written(case, "inputs", name).get("time_column"))]


def input_quantity(case: Case, name: str) -> Quantity:
    item, table, unit = case.inputs[name], _written(case, "inputs", name), case.units.names.get(name, "")
    limits = None if item.low is None or item.high is None else (item.low, item.high)
    missing = table.get("missing", [])
    codes = tuple(missing) if isinstance(missing, list) else (missing,)
    return Quantity(name, _headers(name, table), unit, limits, codes, is_kelvin_difference(unit, case.units.u))


def parameter_quantity(case: Case, name: str) -> Quantity:
    item, unit = case.parameters.get(name), case.units.names.get(name, "")
    return Quantity(
        name, (name,), unit, (item.low, item.high) if item else None, (), is_kelvin_difference(unit, case.units.u)
    )


def output_quantity(case: Case, name: str) -> Quantity:
    output = case.outputs[name]
    is_difference = False if output.reads_u else is_kelvin_difference(output.unit, case.units.u) or _cancels(case, name)
    written = next(
        filter(None, (_written(case, table, name) for table in ("outputs", "states", "node", "channel"))), {}
    )
    return Quantity(name, _headers(name, written), output.unit, is_difference=is_difference)


def is_kelvin_difference(unit: str, unit_of_u: str) -> bool | None:
    """Beside temperatures in °C or °F, kelvin is the usual unit of their differences."""
    return (temperature_scale(unit) == "K" and temperature_scale(unit_of_u) in ("degC", "degF")) or None


def _written(case: Case, table: str, name: str) -> dict:
    own = case.tables.get(table, {}).get(name)
    return own if isinstance(own, dict) else {}


def _headers(name: str, table: dict) -> tuple[str, ...]:
    return tuple(dict.fromkeys([table.get("column") or name, name]))


def _cancels(case: Case, name: str) -> bool | None:
    """Whether an output's expression stays the same when all temperatures in it rise alike."""
    if (formula := case.outputs[name].formula) is None or case.outputs[name].kind != "expression":
        return None
    formula = formula.written_out(case.signal_formulas)
    units = case.units.names | {INPUT + each: unit for each, unit in case.units.names.items()}
    units |= {OUTPUT + each: output.unit for each, output in case.outputs.items()}
    scale = temperature_scale(case.outputs[name].unit)
    temperatures = {each for each in formula.names if scale and temperature_scale(units.get(each, "")) == scale}
    values = {each: 1.0 + at for at, each in enumerate(sorted(formula.names))}
    with np.errstate(all="ignore"):
        before, after = (
            formula.number(values),
            formula.number(values | {each: values[each] + 10 for each in temperatures}),
        )
    return bool(temperatures and np.isclose(before, after)) or None
