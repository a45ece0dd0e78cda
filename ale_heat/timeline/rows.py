"""What each step is given, as one row of numbers, and the BDF formulas that follow from it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ale_heat.case.case import Case
from ale_heat.case.mesh_velocity import earlier
from ale_heat.expressions.formula import LOOP
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.memory import Memory, persistent
from ale_heat.jit.trace import Operand, Value, Variable

# RATIO is Δt over the step before for BDF-2, and 0 for a step of backward Euler. The case's `timed_names` follow.
TIME, DT, RATIO, NAMED = range(4)
# BDF-2 takes a rate from the previous step, so a much longer step uses backward Euler. That is so if it exceeds
# STEADY_GROWTH times all the time since the start or a jump, where the fastest modes would ring. It is also so if it
# exceeds LARGEST_RATIO times the previous step, whose rounding would be magnified.
STEADY_GROWTH, LARGEST_RATIO = 5.0, 1e6
# In a step below this share of the case's Δt, the change in u is mostly rounding, and so is a heat flow.
TINY_STEP = 1e-10
# Ctrl-C is heard only between calls of compiled code, so a call takes at most so many steps.
STEPS_AT_ONCE = 4096


def part_column(case: Case) -> int:
    """It follows the named columns, and is 1 if the row is a part of a step other than its last."""
    return NAMED + len(case.timed_names)


class DefectColumns(NamedTuple):
    """What the step estimate needs of the signals. docs/time-steps.md derives it.

    From `shifts` on, each signal has what it lacks of its value at the step's end. From `slow_shifts` on, it has what
    only the modes that are slower than the step lack beside that. `is_rough` is 1 if any of the latter is not zero, and
    else −1 if a signal that is read at the steps alone has jumped.
    """

    is_rough: int
    shifts: int
    slow_shifts: int


def defect_columns(case: Case) -> DefectColumns:
    first = part_column(case) + 1
    return DefectColumns(first, first + 1, first + 1 + len(case.signals))


class LoopColumns(NamedTuple):
    """Where the values of the loop's variables start, and their rates. The switches follow the unknowns in each."""

    values: int
    rates: int
    switches: int


def loop_columns(case: Case) -> LoopColumns:
    first = part_column(case) - len(case.feedback.column_names)
    return LoopColumns(first, first + len(case.feedback.variables), first + len(case.feedback.unknowns))


def solved_columns(case: Case) -> list[int]:
    """Those that a solve fills: the unknowns, their rates, and their earlier values for the mesh velocity."""
    own, count = loop_columns(case), len(case.feedback.unknowns)
    found = [*range(own.values, own.values + count), *range(own.rates, own.rates + count)]
    if count and case.moving_axes:
        names, at = (earlier(LOOP + name, steps) for steps in (1, 2) for name in case.feedback.unknowns), columns(case)
        found += [at[name] for name in names if name in at]
    return found


def signal_column(case: Case) -> int:
    """That of the first signal."""
    return NAMED + 2 * len(case.inputs)


def row_width(case: Case) -> int:
    return defect_columns(case).slow_shifts + len(case.signals)


def columns(case: Case) -> dict[str, int]:
    return {"t": TIME} | {name: NAMED + index for index, name in enumerate(case.timed_names)}


def scalar_array(case: Case) -> Value:
    """For compiled code: the parameters and then the constants."""
    return persistent("parameters", len(case.parameters) + len(case.constants))


def set_scalars(memory: Memory, case: Case, values: Mapping[str, float]) -> None:
    if "parameters" in memory:
        scalars = case.scalars(values)
        memory["parameters"][: len(scalars)] = scalars


def recorded_scalars(case: Case, row: Value | None = None) -> dict[str, Operand]:
    """For compiled code: the parameters, the constants, and what a row gives."""
    timed: Mapping[str, Operand] = {} if row is None else {name: row[at] for name, at in columns(case).items()}
    names, scalars = enumerate((*case.parameters, *case.constants)), scalar_array(case)
    return {**{name: scalars[at] for at, name in names}, **timed}


def recorded_interval(case: Case) -> tuple[Value, Value]:
    """For compiled code: the case's start and end."""
    assert case.time is not None
    start, end = (Variable(each(recorded_scalars(case), RECORDED), "real") for each in (case.time.start, case.time.end))
    return start.get(), end.get()


def bdf_weights(dt: Any, ratio: Any) -> tuple[Any, Any, Any]:
    """∂u/∂t ≈ Σ weight · u, from the new value back."""
    return (1 + 2 * ratio) / (1 + ratio) / dt, -(1 + ratio) / dt, ratio * ratio / (1 + ratio) / dt


def lead(ratio: Any) -> Any:
    """The BDF rate is a step's mean rate, plus this factor times its excess over the previous step's mean rate."""
    return ratio / (1 + ratio)
