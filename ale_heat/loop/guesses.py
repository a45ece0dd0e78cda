"""Compiled code that extrapolates the loop's unknowns to the next step. A good guess saves solves of the field."""

import math

from ale_heat.jit.trace import LANES, Operand, Value, apply, lesser, span, when, where
from ale_heat.loop.memory import DIFFERENCES, Kept, LoopMemory
from ale_heat.timeline.rows import DT, RATIO


def _is_regular(memory: LoopMemory, row: Value) -> Value:
    """Whether the steps go on as they did: equal, or growing by one factor."""
    numbers = memory["numbers"]
    return apply("abs", row[DT] - numbers[Kept.RATIO] * numbers[Kept.DT]) < 1e-6 * row[DT]


def extrapolate(memory: LoopMemory, row: Value, guess: Value) -> None:
    """Over regular steps, by the backward differences up to the least. Otherwise by the latest rates."""
    numbers, latest, rates, stride = memory["numbers"], memory.state(), memory["rates"], memory.stride
    with when(is_smooth := _is_regular(memory, row) & (numbers[Kept.REGULAR] > 2)):
        for at in span(stride, step=LANES):
            differences = [memory["differences"].lanes[order * stride + at] for order in range(DIFFERENCES)]
            best = total = latest.lanes[at] + differences[1]
            least: Operand = math.inf
            for order in range(2, DIFFERENCES):
                # One difference may be small by chance, where it changes its sign.
                size = sum(each * each for each in differences[order - 1 : order + 1])
                is_better = (size < least) & (numbers[Kept.REGULAR] >= float(order))
                total = total + differences[order]
                best, least = where(is_better, total, best), where(is_better, size, least)
            guess.lanes[at] = best
    with when(~is_smooth):
        bend = where(numbers[Kept.STEPS] > 2, 0.5 * lesser(row[RATIO], 1.0), 0.0)
        for at in span(stride, step=LANES):
            slope = rates.lanes[at] + bend * (rates.lanes[at] - rates.lanes[stride + at])
            guess.lanes[at] = latest.lanes[at] + where(row[RATIO] > 0, row[DT], 0.0) * slope


def take_step(memory: LoopMemory, row: Value, values: Value) -> None:
    numbers, differences = memory["numbers"], memory["differences"]
    for at in span(memory.stride, step=LANES):
        carried = values.lanes[at]
        for order in range(DIFFERENCES):
            place = order * memory.stride + at
            differences.lanes[place], carried = carried, carried - differences.lanes[place]
    numbers[Kept.REGULAR] = where(_is_regular(memory, row), numbers[Kept.REGULAR] + 1, 0.0)
    numbers[Kept.RATIO], numbers[Kept.DT] = where(numbers[Kept.DT] > 0, row[DT] / numbers[Kept.DT], 1.0), row[DT]
