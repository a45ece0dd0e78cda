"""Finding a number's place among sorted ones, and the value of a curve there."""

from ale_heat.base.curve import Curve
from ale_heat.jit.trace import (
    LANES,
    Operand,
    Value,
    Variable,
    constants,
    greater,
    kind_of,
    leave_if,
    lesser,
    pack,
    repeat,
    routine,
    where,
)  # fmt: skip


@routine
def passed(knots: Value, count: Value, argument: Value) -> Value:
    """How many of the knots are not to the right of the argument."""
    low, high = Variable(0), Variable(count)
    with repeat():
        leave_if(low >= high)
        middle = (low + high) // 2
        behind = knots[middle] <= argument
        low.set(where(behind, middle + 1, low))
        high.set(where(behind, high, middle))
    return low


def pieces_of(curve: Curve) -> tuple[Value, Value, Value]:
    """As `Curve.pieces`."""
    starts = constants(curve, curve.pieces)
    return starts, starts + curve.pieces.shape[1], starts + 2 * curve.pieces.shape[1]


def curve_value(curve: Curve, argument: Operand, slope: bool = False) -> Value:
    return _at(argument, curve=curve, slope=slope)


@routine
def _at(argument: Value, curve: Curve, slope: bool) -> Value:
    if kind_of(argument) == "lanes":
        return pack([curve_value(curve, argument.lane(lane), slope) for lane in range(LANES)])
    starts, levels, slopes = pieces_of(curve)
    piece = passed(starts + 1, len(curve.knots), argument)
    if slope:
        return slopes[piece]
    inside = greater(lesser(curve.knots[-1], argument), curve.knots[0])  # in this order, NaN passes
    return levels[piece] + slopes[piece] * (inside - starts[piece])
