"""Compiled code for the rules by which `time.tol` cuts a step into parts. docs/time-steps.md explains them."""

from enum import IntEnum

from ale_heat.jit.trace import Value, apply, greater, is_finite, lesser, where
from ale_heat.timeline.program import Cutting

# A part may leave the tolerance times the sum of _LEAST_CHANGE and its change in u over u's range.
_LEAST_CHANGE = 0.01
# A part aims at _SAFETY of the longest that would pass. It is from _LEAST_FACTOR to _MOST_FACTOR times the one before,
# and grows only by _WORTH_GROWING or more, since each new length needs a new matrix.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR, _WORTH_GROWING = 0.8, 0.1, 4.0, 1.3
# The margin is _MARGIN of the step, and no less than the rounding of its time. The shortest part has so many margins.
# A cut may lie up to 2e-9 of the step past its jump, and the margin must reach back beyond that.
_MARGIN, _ROUNDING, _MARGINS = 4e-9, 1e-14, 25
# Parts follow a signal to within a share of its range: _SIGNAL_LEEWAY times the tolerance over u's range, within
# limits.
_SIGNAL_LEEWAY, _SIGNAL_SHARES = 4.0, (1e-3, 0.05)


class Verdict(IntEnum):
    """FAILED is for a part that has no solution, and cannot be shortened."""

    ACCEPTED, REJECTED, FAILED, TOO_MANY, CHATTERS = range(5)


def set_cutting(cutting: Value, step: Value, time: Value, tol: Value, reach: Value) -> None:
    """`reach` is the range of u so far. Without a tolerance, no part ends for a signal."""
    margin = _MARGIN * step + _ROUNDING * apply("abs", time)
    cutting[Cutting.MARGIN], cutting[Cutting.SHORTEST] = where(tol > 0, margin, 0.0), _MARGINS * margin
    share = _SIGNAL_LEEWAY * tol / greater(tol, reach)
    cutting[Cutting.SHARE] = lesser(greater(share, _SIGNAL_SHARES[0]), _SIGNAL_SHARES[1])


def allowed_error(tol: Value, change: Value, reach: Value) -> Value:
    """Local errors add up, so each part gets the share of the tolerance that it has in the whole change."""
    return tol * (lesser(change / greater(tol, reach), 1.0) + _LEAST_CHANGE)


def length_factor(excess: Value) -> Value:
    """For a part whose error is this many times the allowed one. That ratio grows with the square of the length."""
    factor = lesser(greater(_SAFETY / apply("sqrt", excess), _LEAST_FACTOR), _MOST_FACTOR)
    return where(is_finite(excess), factor, 1 / _MOST_FACTOR)


def next_part(longest: Value, dt: Value, wanted: Value) -> Value:
    """After a part of length `dt` has passed.

    It may have been shorter than the `longest`, to end on a jump or a step.
    """
    kept = where(wanted < _WORTH_GROWING * longest, lesser(wanted, longest), wanted)
    return where(wanted >= _MOST_FACTOR * dt, greater(kept, lesser(longest, _MOST_FACTOR * wanted)), kept)
