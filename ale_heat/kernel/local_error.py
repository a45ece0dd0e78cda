"""The kernel's code for the error that one part of a step adds, by which `time.tol` chooses the parts."""

from ale_heat.jit.dense import add, copy
from ale_heat.jit.memory import working
from ale_heat.jit.trace import Value, greater, lesser, number
from ale_heat.kernel.equation import residual_vector
from ale_heat.kernel.history import past_state, state_vector
from ale_heat.kernel.rates import Rates, watched_range
from ale_heat.kernel.solver import Solver


def measure_part(equation: Solver, rates: Rates, entries: Value, weights: Value, row: Value) -> None:
    """After a try: fills `part measures` with what the clock's `judge` takes.

    The error is the step's response to the change that the defect makes in its residual.
    """
    state, change, stride = state_vector("state"), state_vector("solved once"), number("stride")
    result, ends = working("part measures", 4), working("watched range", 2)
    rates.measure(state, past_state("latest"), past_state("earlier"), weights, row)
    rates.set_shift(weights, row)
    equation.mass_times_rate_shift(entries)
    equation.solve_roughly(change, residual_vector())
    watched_range(ends, change, number("modes"))
    result[0] = greater(ends[1], -ends[0])
    copy(change, state, stride)
    add(change, -1.0, past_state("latest"), stride)
    watched_range(ends, change, number("width"))
    result[1] = greater(ends[1], -ends[0])
    watched_range(result + 2, state, number("width"))
    watched_range(ends, past_state("latest"), number("width"))
    result[2], result[3] = lesser(result[2], ends[0]), greater(result[3], ends[1])
