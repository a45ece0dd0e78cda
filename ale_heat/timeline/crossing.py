"""Compiled code that finds where a condition comes true, with its variables linear between two of their values."""

import math
from collections.abc import Mapping

from ale_heat.expressions.formula import Formula
from ale_heat.jit.graph import RECORDED
from ale_heat.jit.trace import Operand, Value, Variable, leave_if, lesser, span, when, where

# It looks for a change in each of _LOOKS parts of the interval, and then bisects.
_LOOKS, _BISECTIONS = 4, 46


def first_true(
    condition: Formula, ends: Mapping[str, Operand], starts: Mapping[str, Operand], first: Value, last: Operand
) -> Value:
    """The least share from `first` to `last` at which it holds; infinite if there is none.

    The variables have their `starts` at the share 0, and their `ends` at 1. Those with no start are constant.
    """

    def is_true(formula: Formula, share: Operand) -> Value:
        between = {each: start + share * (ends[each] - start) for each, start in starts.items()}
        return first * 0.0 + formula({**ends, **between}, RECORDED) > 0.5

    # A condition can come true only where one of its comparisons changes.
    comparisons = [
        condition.part(at)
        for at, item in enumerate(condition.code)
        if isinstance(item, tuple) and item[0] in ("less", "less_equal")
    ]
    share = Variable(where(is_true(condition, first), first, math.inf))
    for look in span(_LOOKS):
        leave_if(share < math.inf)
        for comparison in comparisons:
            low, high = (Variable(first + (last - first) * ((look + end) * (1 / _LOOKS))) for end in (0, 1))
            was = where(is_true(comparison, low), 1.0, 0.0)
            with when(~where(is_true(comparison, high), 1.0, 0.0).equals(was)):
                for _ in span(_BISECTIONS):
                    is_same = where(is_true(comparison, middle := 0.5 * (low + high)), 1.0, 0.0).equals(was)
                    low.set(where(is_same, middle, low))
                    high.set(where(is_same, high, middle))
                share.set(where(is_true(condition, high), lesser(share, high), share))
    return share.get()
