"""Whether a case's data repeats after its interval of time."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, describe
from ale_heat.case.case import Case
from ale_heat.case.inputs import Series
from ale_heat.case.kinds import Role
from ale_heat.expressions.formula import CURRENT, INPUT, RATE, Formula, Variables

_TIMES, _POINTS = 96, 24
# Data may differ between cycles by this share of its variation in one cycle, since a period may be rounded.
_MISMATCH = 0.02
# At a switch the difference is the whole variation, so this many of the compared times may fail.
_AT_SWITCHES = 1
_NOT_IN_THE_EQUATION = (Role.INITIAL, Role.WEIGHT, Role.OF)


def check_repeats(case: Case, values: Mapping[str, float], times: Floats, tables: Mapping[str, Series]) -> None:
    """A table stands for one cycle, unless it goes on. One that moves the mesh must bring it back."""
    start, period = float(times[0]), float(times[-1] - times[0])
    # Unevenly spaced, so that no shorter period can hide between them.
    phases = period * np.sort(np.arange(1, _TIMES + 1) * 0.6180339887498949 % 1)
    both = (start + phases + np.array([[0.0], [period]]))[..., None]
    known: dict[str, Any] = {**values, "t": both} | dict.fromkeys(case.feedback.column_names, 0.5)
    with np.errstate(all="ignore"):
        for name, item in case.inputs.items():
            if name in tables:
                known[INPUT + name], known[RATE + name] = _tabulated(tables[name], both), 0.0
            elif item.default and item.default_rate:
                known[INPUT + name], known[RATE + name] = item.default(known), item.default_rate(known)
        known |= {name: formula(known) for name, formula in case.signal_formulas.items()}
        vertices = np.linspace(0, len(case.mesh.points) - 1, _POINTS).astype(int)
        points = case.mesh.points[vertices]
        known |= {name: own[vertices] for name, own in case.vertex_values.items()}
        moved = [each.value(known) if each else own for each, own in zip(case.motion, points.T, strict=True)]
        variables = Variables(known | dict(zip(CURRENT, moved, strict=False)), _any_value)
        for key, formula in _data(case):
            first, second = np.broadcast_to(formula(variables), (2, _TIMES, _POINTS))
            allowed = _MISMATCH * np.ptp(first, axis=0).max() + 1e-9 * np.abs(first).max()
            if (np.abs(second - first) > allowed).any(axis=1).sum() > _AT_SWITCHES:
                raise InputError(
                    f"time.periodic: {key} does not repeat after {period:g}, the time from start to end"
                    f"{describe(values)}. Make that a whole number of its periods, or write mod(t, {period:g}) for t."
                )
    _check_closed(case, values, times, tables, known)


def _any_value(name: str) -> float:
    """Placeholder values for the names that only the steps could give."""
    return 300.0 if name == "u" else 0.5


def _tabulated(table: Series, both: Floats) -> Floats:
    return np.interp(np.where(both <= table.times[-1], both, both[0]), table.times, table.values)


def _data(case: Case) -> Iterator[tuple[str, Formula]]:
    found = [(f"motion.{axis}", each.value) for axis, each in zip(CURRENT, case.motion, strict=False) if each]
    for boundary in case.boundaries:
        found += [
            (f"boundary.{boundary.name}.displacement", each.value) for each in boundary.displacement or () if each
        ]
        found += [(boundary.value_key, boundary.value)] if boundary.value else []
    found += [(item.key, item.formula) for item in case.coefficients if item.role not in _NOT_IN_THE_EQUATION]
    found += [(each.key, each.gain) for each in case.feedback.unknowns.values()]
    return ((key, formula) for key, formula in found if formula.timed)


def _check_closed(
    case: Case, values: Mapping[str, float], times: Floats, tables: Mapping[str, Series], known: Mapping[str, Any]
) -> None:
    for name in (name for name in tables if name in case.moving_inputs):
        first, last = np.interp(times[[0, -1]], tables[name].times, tables[name].values)
        if abs(last - first) > _MISMATCH * np.ptp(known[INPUT + name]):
            raise InputError(
                f"time.periodic: the input {name} moves the mesh, and does not repeat: it starts the cycle at "
                f"{first:g} and ends it at {last:g}{describe(values)}."
            )
