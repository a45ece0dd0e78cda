"""Interval arithmetic: bounds on all that an operation gives while its arguments range over theirs.

It shows where a formula may switch or peak, however briefly, which no number of samples can. Rounding is not directed.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ale_heat.base.curve import Curve
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.lookup import passed, pieces_of
from ale_heat.jit.trace import Variable, greater, lesser, span, where

SMOOTH, KINK, JUMP = 0.0, 1.0, 2.0
_RISING = ("add", "exp", "erf", "atan", "sinh", "tanh", "and", "or", "sign", "floor")
_STEPWISE = ("less", "less_equal", "and", "or", "not", "sign", "floor")
# Bounds are wider than the truth, and must not leave a function's domain because of that.
_DOMAINS = {"log": (0.0, math.inf), "sqrt": (0.0, math.inf), "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}
Table = Mapping[str, Callable[..., Any]]


class Interval(NamedTuple):
    low: Any
    high: Any
    # The worst that the value may do within the interval.
    roughness: Any = SMOOTH


def as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


class _Arithmetic:
    """On top of a table of operations on single numbers. `knots` bounds a curve's levels between two arguments."""

    def __init__(self, table: Table, knots: Callable[[Curve, Interval, bool], Interval]) -> None:
        self._table, self._knots = table, knots
        self._less, self._where, self._and = table["less"], table["where"], table["and"]

    def __call__(self, name: str, *operands: Any) -> Any:
        if not any(isinstance(each, Interval) for each in operands):
            return self._table[name](*operands)
        if name in ("curve", "curve_slope"):
            return self._on_curve(name, *operands)
        arguments = list(map(as_interval, operands))
        if name == "where":
            return self._choice(*arguments)
        low, high, roughness = self._bounds(name, *arguments)
        if name in _STEPWISE:  # while it is settled, what its arguments do is of no account
            return Interval(low, high, self._where(self._less(low, high), JUMP, SMOOTH))
        return Interval(low, high, self._worst(roughness, *(each.roughness for each in arguments)))

    def _bounds(self, name: str, a: Interval, b: Any = None) -> Interval:
        apply, less = self._table[name], self._less
        if name in _DOMAINS:
            a = Interval(
                *(self._table["min"](self._table["max"](end, _DOMAINS[name][0]), _DOMAINS[name][1]) for end in a[:2])
            )
        match name:
            case "not" | "acos":
                return Interval(apply(a.high), apply(a.low))
            case "less" | "less_equal":
                return Interval(apply(a.high, b.low), apply(a.low, b.high))
            case "min" | "max":
                return self._kinked(self._rising(name, a, b), self._and(less(a.low, b.high), less(b.low, a.high)))
            case "abs":
                return self._kinked(self._size(a), self._and(less(a.low, 0.0), less(0.0, a.high)))
            case "cosh":
                return self._rising(name, self._size(a))
            case "multiply":
                return self._rising(name, *[self._size(a)] * 2) if a is b else self._at_corners(name, a, b)
            case "divide":
                return self._widened(self._has_zero(b), self._at_corners(name, a, b), math.inf)
            case "power":
                at_zero = apply(self._where(self._has_zero(a), 0.0, a.high), b.low)
                return self._hull(*self._at_corners(name, a, b)[:2], at_zero)
            case "sin" | "cos":
                crest, ends = math.pi / 2 * (name == "sin"), self._hull(apply(a.low), apply(a.high))
                low = self._where(self._passes(a, crest + math.pi, math.tau), -1.0, ends.low)
                return Interval(low, self._where(self._passes(a, crest, math.tau), 1.0, ends.high))
            case "tan":
                return self._widened(self._passes(a, math.pi / 2, math.pi), self._rising(name, a), math.inf)
            case "atan2":
                cut = self._and(self._and(less(a.low, 0.0), self._has_zero(a)), less(b.low, 0.0))
                bounds = self._widened(cut, self._at_corners(name, a, b), math.pi)
                return bounds._replace(roughness=self._where(cut, JUMP, SMOOTH))
        assert name in _RISING or name in _DOMAINS
        return self._rising(name, a, *[b] * (b is not None))

    def _worst(self, *levels: Any) -> Any:
        unknown = [level for level in levels if level is not SMOOTH]
        return functools.reduce(self._table["max"], unknown) if unknown else SMOOTH

    def _hull(self, *values: Any) -> Interval:
        return Interval(*(functools.reduce(self._table[name], values) for name in ("min", "max")))

    def _kinked(self, bounds: Interval, condition: Any) -> Interval:
        return bounds._replace(roughness=self._where(condition, KINK, SMOOTH))

    def _widened(self, condition: Any, bounds: Interval, limit: float) -> Interval:
        return Interval(self._where(condition, -limit, bounds.low), self._where(condition, limit, bounds.high))

    def _has_zero(self, a: Interval) -> Any:
        return self._and(self._table["less_equal"](a.low, 0.0), self._table["less_equal"](0.0, a.high))

    def _rising(self, name: str, *arguments: Interval) -> Interval:
        return Interval(self._table[name](*(a.low for a in arguments)), self._table[name](*(a.high for a in arguments)))

    def _at_corners(self, name: str, a: Interval, b: Interval) -> Interval:
        ends = [[each.low] if each.low is each.high else each[:2] for each in (a, b)]
        return self._hull(*(self._table[name](left, right) for left in ends[0] for right in ends[1]))

    def _size(self, a: Interval) -> Interval:
        larger = self._table["max"]
        return Interval(larger(larger(a.low, -a.high), 0.0), larger(-a.low, a.high))

    def _passes(self, a: Interval, phase: float, period: float) -> Any:
        return self._less(*(self._table["floor"]((end - phase) * (1 / period)) for end in a[:2]))

    def _choice(self, condition: Interval, a: Interval, b: Interval) -> Interval:
        either = self._table["min"](a.low, b.low), self._table["max"](a.high, b.high), JUMP
        parts = zip(a, b, either, strict=True)
        return Interval(*(self._where(condition.low, x, self._where(condition.high, z, y)) for x, y, z in parts))

    def _on_curve(self, name: str, curve: Curve, a: Interval) -> Interval:
        inner, ends = self._knots(curve, a, name == "curve_slope"), [self._table[name](curve, end) for end in a[:2]]
        low, high = self._hull(*ends)[:2]
        roughness = self._worst(inner.roughness, a.roughness)
        return Interval(self._table["min"](low, inner.low), self._table["max"](high, inner.high), roughness)


def _recorded_knots(curve: Curve, a: Interval, slope: bool) -> Interval:
    starts, levels, slopes = pieces_of(curve)
    first, last = (passed(starts + 1, len(curve.knots), end) for end in a[:2])
    low, high, roughness = Variable(math.inf), Variable(-math.inf), Variable(SMOOTH)
    for piece in span(last + 1, start=first + 1):
        level, repeated = (slopes if slope else levels)[piece], (piece > 1) & starts[piece].equals(starts[piece - 1])
        low.set(lesser(low, level))
        high.set(greater(high, level))
        roughness.set(greater(roughness, JUMP if slope else where(repeated, JUMP, KINK)))
    return Interval(low.get(), high.get(), roughness.get())


def _array_knots(curve: Curve, a: Interval, slope: bool) -> Interval:
    starts, levels, slopes = curve.pieces
    first, last = (
        np.searchsorted(starts[1:], np.atleast_1d(end), side="right") + 1 for end in np.broadcast_arrays(*a[:2])
    )
    spans, some = np.stack([first, last], axis=-1).ravel(), first < last
    roughness = np.where(slope | np.r_[False, False, np.diff(starts[1:]) == 0], JUMP, KINK)

    def over_spans(function: Any, values: Any, otherwise: float) -> Any:
        return np.where(some, function.reduceat(np.r_[values, 0.0], spans)[::2].reshape(some.shape), otherwise)

    levels = slopes if slope else levels
    low, high = over_spans(np.minimum, levels, math.inf), over_spans(np.maximum, levels, -math.inf)
    return Interval(low, high, over_spans(np.maximum, roughness, SMOOTH))


def _as_table(arithmetic: _Arithmetic, names: Table) -> Table:
    return {name: functools.partial(arithmetic, name) for name in names}


def bounded_arrays(table: Table) -> Table:
    """For a formula to run on, from NumPy's table. Single numbers may stand among the intervals."""
    return _as_table(_Arithmetic(table, _array_knots), table)


# The same for compiled code.
BOUNDED = _as_table(_Arithmetic(RECORDED, _recorded_knots), RECORDED)
