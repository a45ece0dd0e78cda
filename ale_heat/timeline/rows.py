"""What each step is given, as one row of numbers, and the BDF formulas that follow from it."""

from collections.abc import Mapping
from typing import Any

from ale_heat.case.case import Case
from ale_heat.jit.trace import Operand, Value, reals

# RATIO is Δt over the step before for BDF-2, and 0 for a step of BDF-1. The case's `timed_names` follow.
TIME, DT, RATIO, NAMED = range(4)


def row_width(case: Case) -> int:
    return NAMED + len(case.timed_names)


def columns(case: Case) -> dict[str, int]:
    return {"t": TIME} | {name: NAMED + index for index, name in enumerate(case.timed_names)}


def recorded_scalars(case: Case, row: Value | None = None) -> dict[str, Operand]:
    """For compiled code: the parameters and constants, and what a row gives."""
    timed: Mapping[str, Operand] = {} if row is None else {name: row[at] for name, at in columns(case).items()}
    return {**{name: reals("parameters")[at] for at, name in enumerate(case.parameters)}, **case.constants, **timed}


def bdf_weights(dt: Any, ratio: Any) -> tuple[Any, Any, Any]:
    """∂u/∂t ≈ Σ weight · u, from the new value back."""
    return (1 + 2 * ratio) / (1 + ratio) / dt, -(1 + ratio) / dt, ratio * ratio / (1 + ratio) / dt


def lead(ratio: Any) -> Any:
    """The scheme's rate is a step's mean rate, plus this share of its excess over that of the step before."""
    return ratio / (1 + ratio)
