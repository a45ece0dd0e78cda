"""The units of results, as labels."""

from typing import Any

from ale_heat.case.case import Case
from ale_heat.case.parts import Units


def labelled(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def has_units(case: Case) -> bool:
    return case.units != Units() or any(output.unit for output in case.outputs.values())


def all_units(case: Case) -> dict[str, Any]:
    """As JSON has them. One that is not given is empty."""
    units = case.units
    return {
        "u": units.u,
        "length": units.length,
        "time": units.time,
        "parameters": {name: units.names.get(name, "") for name in case.values(None)},
        "inputs": {name: units.names.get(name, "") for name in case.inputs},
        "outputs": {name: output.unit for name, output in case.outputs.items()},
    }
