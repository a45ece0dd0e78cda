"""The kernel's code for a long run with constant matrices: a step is then one product with a fixed matrix.

That propagator is the inverse of the step's matrix times all that drives the step: the history, the lifting and the
loads.
"""

import math

from ale_heat.case.kinds import MASS
from ale_heat.jit.dense import clear, copy, multiply
from ale_heat.jit.memory import working
from ale_heat.jit.trace import LANES, Operand, Value, number, reals, routine, span, when
from ale_heat.kernel.history import Remembered, solver_memory, state_vector


def _weights() -> Value:
    """The BDF weight that each order's propagator was built for."""
    return working("propagated weights", 2)


def forget_propagators() -> None:
    _weights()[0] = _weights()[1] = math.nan


def is_worthwhile() -> Value:
    """Building one costs about as much as it saves in half as many steps as there are modes."""
    return 2 * solver_memory()[Remembered.STEPS] > number("modes")


def _columns() -> Value:
    return 2 * number("width") - number("modes") + number("loads")


@routine
def propagate(matrix: Value, inverse: Value, entries: Value, weight: Value, side: Value) -> None:
    """The unknowns of `state`, from `past`, its lifting and the loads. Each `side` has a propagator of its own."""
    modes, width, rows, state = number("modes"), number("width"), number("rows"), state_vector("state")
    propagator = working("propagators", 2 * rows * _columns()) + side * rows * _columns()
    with when(~_weights()[side].equals(weight)):
        _build(propagator, matrix, inverse, entries)
        _weights()[side] = weight
    drives, result = working("drives", _columns() + LANES), working("propagated", rows)
    copy(drives, state_vector("past"), width)
    for column in span(width, start=modes):
        drives[width + column - modes] = state[column]
    for load in span(number("loads")):
        drives[2 * width - modes + load] = entries[number("matrices") + load]
    multiply(result, propagator, drives, modes, _columns())
    for mode in span(modes // LANES * LANES, step=LANES):
        state.lanes[mode] = result.lanes[mode]
    for mode in span(modes, start=modes // LANES * LANES):
        state[mode] = result[mode]


@routine
def _build(propagator: Value, matrix: Value, inverse: Value, entries: Value) -> None:
    modes, width, rows = number("modes"), number("width"), number("rows")
    column, solved = working("driving column", rows), working("propagated", rows)

    def add_column(factor: Operand, source: Value, index: Value, stored: Value) -> None:
        for row in span(modes, step=LANES):
            column.lanes[row] += factor * source.lanes[row * stored + index * LANES]

    for index in span(_columns()):
        clear(column, rows)
        with when(index < width):
            for mass in span(number(("count", MASS.name))):
                add_column(-entries[mass], reals("mass modes") + mass * number("area"), index, width)
        with when((index >= width) & (index < 2 * width - modes)):
            add_column(-1.0, matrix, index - width + modes, width)
        with when(index >= 2 * width - modes):
            add_column(-1.0, reals("load modes"), index - 2 * width + modes, number("loads"))
        multiply(solved, inverse, column, modes, modes)
        for row in span(modes, step=LANES):
            propagator.lanes[row * _columns() + index * LANES] = solved.lanes[row]


@routine
def flow_residuals(matrix: Value, entries: Value) -> None:
    """Only the rows of `residual` that heat flows are read from. They are in the panels from the last unknown on."""
    first, width, loads = number("modes") // LANES * LANES, number("width"), number("loads")
    rows, residual, part = number("rows") - first, reals("residual") + first, working("propagated", number("rows"))
    multiply(residual, matrix + first * width, state_vector("state"), rows, width)
    multiply(residual, reals("load modes") + first * loads, entries + number("matrices"), rows, loads, adding=True)
    for mass in span(number(("count", MASS.name))):
        multiply(part, reals("mass modes") + mass * number("area") + first * width, state_vector("past"), rows, width)
        for row in span(rows, step=LANES):
            residual.lanes[row] += entries[mass] * part.lanes[row]
