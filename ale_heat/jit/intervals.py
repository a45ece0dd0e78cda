"""Interval arithmetic: bounds on all that an operation gives while its arguments range over theirs.

It shows where a formula may switch, however briefly, which no number of samples can. Rounding is not directed.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ale_heat.base.curve import Curve
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.lookup import curve_value, passed, pieces_of
from ale_heat.jit.trace import Operand, Value, Variable, apply, greater, lesser, span, where

SMOOTH, KINK, JUMP = 0.0, 1.0, 2.0


class Interval(NamedTuple):
    low: Operand
    high: Operand
    # The worst that the value may do within the interval.
    roughness: Operand = SMOOTH


def as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _less(a: Operand, b: Operand) -> Value:
    return apply("less", a, b)


def _worst(*levels: Operand) -> Operand:
    unknown = [level for level in levels if isinstance(level, Value)]
    return functools.reduce(greater, unknown) if unknown else SMOOTH


def _hull(*values: Operand) -> Interval:
    return Interval(functools.reduce(lesser, values), functools.reduce(greater, values))


def _unbounded_if(condition: Value, bounds: Interval) -> Interval:
    return Interval(where(condition, -math.inf, bounds.low), where(condition, math.inf, bounds.high))


def _has_zero(a: Interval) -> Value:
    return apply("less_equal", a.low, 0.0) & apply("less_equal", 0.0, a.high)


def _monotone(name: str, *arguments: Interval) -> Interval:
    """For an operation that rises with every argument."""
    return Interval(RECORDED[name](*(a.low for a in arguments)), RECORDED[name](*(a.high for a in arguments)))


def _falling(name: str, a: Interval) -> Interval:
    return Interval(RECORDED[name](a.high), RECORDED[name](a.low))


def _at_corners(name: str, a: Interval, b: Interval) -> Interval:
    ends = [[each.low] if each.low is each.high else each[:2] for each in (a, b)]
    return _hull(*(RECORDED[name](left, right) for left in ends[0] for right in ends[1]))


def _size(a: Interval) -> Interval:
    return Interval(greater(greater(a.low, -a.high), 0.0), greater(-a.low, a.high))


def _multiply(a: Interval, b: Interval) -> Interval:
    return _monotone("multiply", *[_size(a)] * 2) if a is b else _at_corners("multiply", a, b)


def _power(a: Interval, b: Interval) -> Interval:
    corners, at_zero = _at_corners("power", a, b), apply("power", where(_has_zero(a), 0.0, a.high), b.low)
    return _hull(corners.low, corners.high, at_zero)


def _passes(a: Interval, phase: float, period: float) -> Value:
    first, last = (apply("floor", apply("divide", end - phase, period)) for end in a[:2])
    return first < last


def _wave(name: str, crest: float, a: Interval) -> Interval:
    low, high, _ = _hull(apply(name, a.low), apply(name, a.high))
    return Interval(
        where(_passes(a, crest + math.pi, math.tau), -1.0, low), where(_passes(a, crest, math.tau), 1.0, high)
    )


def _angle(y: Interval, x: Interval) -> Interval:
    cut = _less(y.low, 0.0) & apply("less_equal", 0.0, y.high) & _less(x.low, 0.0)
    low, high, _ = _at_corners("atan2", y, x)
    return Interval(where(cut, -math.pi, low), where(cut, math.pi, high), where(cut, JUMP, SMOOTH))


def _compare(name: str, a: Interval, b: Interval) -> Interval:
    return Interval(RECORDED[name](a.high, b.low), RECORDED[name](a.low, b.high))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    always, never = _less(0.5, condition.low), _less(condition.high, 0.5)
    either = (lesser(a.low, b.low), greater(a.high, b.high), JUMP)
    return Interval(*(where(always, x, where(never, y, z)) for x, y, z in zip(a, b, either, strict=True)))


def _extreme(name: str, a: Interval, b: Interval) -> Interval:
    overlap = _less(a.low, b.high) & _less(b.low, a.high)
    return _monotone(name, a, b)._replace(roughness=where(overlap, KINK, SMOOTH))


def _curve(curve: Curve, a: Interval, slope: bool = False) -> Interval:
    starts, levels, slopes = pieces_of(curve)
    first, last = (passed(starts + 1, len(curve.knots), end) for end in a[:2])
    low, high = map(Variable, _hull(*(curve_value(curve, end, slope) for end in a[:2]))[:2])
    roughness = Variable(SMOOTH)
    for piece in span(last + 1, start=first + 1):
        level = (slopes if slope else levels)[piece]
        low.set(lesser(low, level))
        high.set(greater(high, level))
        roughness.set(greater(roughness, JUMP if slope else where(_repeated(starts, piece), JUMP, KINK)))
    return Interval(low.get(), high.get(), _worst(roughness.get(), a.roughness))


def _repeated(starts: Value, piece: Value) -> Value:
    return (piece > 1) & starts[piece].equals(starts[piece - 1])


_RISING = ("add", "exp", "erf", "atan", "sinh", "tanh", "and", "or", "sign", "floor")
_STEPWISE = ("less", "less_equal", "and", "or", "not", "sign", "floor")


def _within(a: Interval, low: float, high: float) -> Interval:
    """Bounds are wider than the truth, and must not leave a function's domain because of that."""
    return Interval(*(lesser(greater(end, low), high) for end in a[:2]))


_BOUNDS: dict[str, Callable[..., Interval]] = {
    **{name: functools.partial(_monotone, name) for name in _RISING},
    **{name: functools.partial(_compare, name) for name in ("less", "less_equal")},
    **{name: functools.partial(_extreme, name) for name in ("min", "max")},
    "not": functools.partial(_falling, "not"),
    "log": lambda a: _monotone("log", _within(a, 0.0, math.inf)),
    "sqrt": lambda a: _monotone("sqrt", _within(a, 0.0, math.inf)),
    "asin": lambda a: _monotone("asin", _within(a, -1.0, 1.0)),
    "acos": lambda a: _falling("acos", _within(a, -1.0, 1.0)),
    "multiply": _multiply,
    "divide": lambda a, b: _unbounded_if(_has_zero(b), _at_corners("divide", a, b)),
    "power": _power,
    "sin": functools.partial(_wave, "sin", math.pi / 2),
    "cos": functools.partial(_wave, "cos", 0.0),
    "tan": lambda a: _unbounded_if(_passes(a, math.pi / 2, math.pi), _monotone("tan", a)),
    "cosh": lambda a: _monotone("cosh", _size(a)),
    "abs": lambda a: _size(a)._replace(roughness=where(_less(a.low, 0.0) & _less(0.0, a.high), KINK, SMOOTH)),
    "atan2": _angle,
}


def _bounded(name: str, *operands: Any) -> Any:
    if not any(isinstance(each, Interval) for each in operands):
        return RECORDED[name](*operands)
    if name in ("curve", "curve_slope"):
        return _curve(operands[0], operands[1], slope=name == "curve_slope")
    arguments = list(map(as_interval, operands))
    if name == "where":
        return _where(*arguments)
    low, high, roughness = _BOUNDS[name](*arguments)
    if name in _STEPWISE:  # while it is settled, what its arguments do is of no account
        return Interval(low, high, where(low < high, JUMP, SMOOTH))
    return Interval(low, high, _worst(roughness, *(each.roughness for each in arguments)))


# For a formula to run on. Single numbers may stand among the intervals.
BOUNDED = {name: functools.partial(_bounded, name) for name in RECORDED}
