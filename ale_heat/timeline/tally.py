"""Compiled code that keeps statistics of a signal, and says whether the time steps resolve it."""

import math
from collections.abc import Sequence
from enum import IntEnum, auto

from ale_heat.jit.trace import Operand, Value, apply, greater, is_finite, lesser, when, where
from ale_heat.timeline.rows import lead

# The load given to BDF-2 may overshoot the step's own values by _SPAN_SLACK of the signal's change within steps, and by
# _RANGE_SLACK of its range.
_SPAN_SLACK, _RANGE_SLACK, _ROUNDING = 0.4, 0.01, 1e-9
# The steps are too long if they miss _VARIANCE_MISSED of a signal's variance. If it is read at the steps only, they are
# also too long if they miss _INTEGRAL_MISSED of its integral, or a peak of _PEAK_MISSED of its range.
_VARIANCE_MISSED, _INTEGRAL_MISSED, _PEAK_MISSED = 0.6, 0.1, 0.25
# A signal whose range is below this share of its size is a constant with noise.
_NOISE = 0.03
# A logged signal is also noise if it scatters within the steps by less than _LOGGED_NOISE of its size, and its range
# exceeds _CREST standard deviations, which a ripple's does not. Its peaks count as noise up to _OUTSTANDING standard
# deviations.
_LOGGED_NOISE, _CREST, _OUTSTANDING = 0.025, 4.0, 8.0
# A signal whose total variation is below this many times its range counts as monotonic.
_TURNING = 1.5
# The end of a ramp is √3 standard deviations from its mean.
_FELT = 2.0
_LEAST_REACH = 1e-6
# From the difference of the outer two Gauss samples to the change from the middle of their interval to its end.
_TO_END = 0.25 / math.sqrt(0.15)


class Kept(IntEnum):
    """What is kept of a signal: its end value, mean and span in the latest step; then the statistics of the
    whole run."""

    POINT, MEAN, SPAN = range(3)
    LOW, HIGH, TRAVEL, PEAK = (auto() for _ in range(4))
    FIRST, DURATION, SUM, SQUARES, UNSEEN, ABSOLUTE, BY_ENDS, BY_TRAPEZOIDS = (auto() for _ in range(8))


def start(kept: Value, point: Operand) -> None:
    for each in Kept:
        kept[each] = {Kept.POINT: point, Kept.MEAN: point, Kept.LOW: math.inf, Kept.HIGH: -math.inf}.get(each, 0.0)


def size_so_far(kept: Value) -> Value:
    return greater(greater(kept[Kept.HIGH], -kept[Kept.LOW]), 0.0)


class Within(IntEnum):
    """A signal's sums over the step so far, its least and largest sample, and an upper bound.

    If steps are cut into parts, it also has its values just after the step's start, and at the latest interval's end.
    """

    SUM, SQUARES, OFF_CHORD, LOW, HIGH, SIZE, FIRST, LATEST = range(8)


class StepTally:
    """One signal within one step, which ends at `point`. `within` has room for its `Within`."""

    def __init__(self, kept: Value, within: Value, point: Operand) -> None:
        self._kept, self._within, self.point, self._before = kept, within, point, kept[Kept.POINT]
        self._base = where(is_finite(self._before), self._before, 0.0)

    def open(self) -> None:
        first = {Within.LOW: math.inf, Within.HIGH: -math.inf, Within.SIZE: size_so_far(self._kept)}
        for each in Within:
            self._within[each] = first.get(each, 0.0)

    @property
    def low(self) -> Value:
        return self._within[Within.LOW]

    @property
    def high(self) -> Value:
        return self._within[Within.HIGH]

    def add(self, value: Operand, weight: Value, share: Value, counts: Value) -> None:
        """Add a sample, taken at this share of the step.

        One in the tiny interval around a jump does not count as a level.
        """
        within, shifted = self._within, value - self._base
        off_chord = shifted - share * (self.point - self._base)
        within[Within.SUM] += weight * shifted
        within[Within.SQUARES] += weight * shifted * shifted
        within[Within.OFF_CHORD] += weight * off_chord * off_chord
        within[Within.LOW] = where(counts, lesser(value, self.low), self.low)
        within[Within.HIGH] = where(counts, greater(self.high, value), self.high)

    def mean(self, covered: Operand) -> Value:
        return self._base + self._within[Within.SUM] * (1 / covered)

    def led(self, mean: Value, ratio: Operand) -> Value:
        """The load for which the BDF scheme takes in exactly this mean."""
        return mean + where(apply("less", 0.0, ratio), lead(ratio) * (mean - self._kept[Kept.MEAN]), 0.0)

    def overshoots(self, mean: Value, ratio: Value) -> Value:
        """Whether that load is outside the signal's own values, as it may be after a jump."""
        kept, load = self._kept, self.led(mean, ratio)
        whole = greater(kept[Kept.HIGH], self.high) - lesser(kept[Kept.LOW], self.low)
        slack = _SPAN_SLACK * lesser(self.high - self.low, kept[Kept.SPAN]) + _RANGE_SLACK * whole
        slack += _ROUNDING * apply("abs", mean)
        return (load < self.low - slack) | (load > self.high + slack)

    def felt_point(self, covered: Value) -> Value:
        """The value at the step's end, as far as the body has felt it: a jump at the very end does not count."""
        mean = self.mean(covered)
        variance = self._within[Within.SQUARES] * (1 / covered) - (mean - self._base) * (mean - self._base)
        reach = _FELT * apply("sqrt", greater(variance, 0.0))
        return mean + lesser(greater(self.point - mean, -reach), reach)

    def reach(self) -> Value:
        """The signal's range so far, with this step. It is never below the signal's rounding."""
        low, high = lesser(self.low, self._kept[Kept.LOW]), greater(self._kept[Kept.HIGH], self.high)
        return greater(high - low, _LEAST_REACH * greater(high, -low))

    def hidden_peak(self) -> Value:
        """How far the signal goes beyond its values at the step's ends."""
        first = self._within[Within.FIRST]
        return greater(self.high - greater(first, self.point), lesser(first, self.point) - self.low)

    def jump_into(self, samples: Sequence[Value], is_first: Value) -> Value:
        """The jump at the start of an interval, given its three Gauss samples. Call it for each interval in turn."""
        slope, bend = (samples[2] - samples[0]) * _TO_END, (samples[0] + samples[2] - 2 * samples[1]) * (5 / 6)
        left, within = samples[1] - slope + bend, self._within
        jump = where(is_first, 0.0, apply("abs", left - within[Within.LATEST]))
        within[Within.FIRST] = where(is_first, left, within[Within.FIRST])
        within[Within.LATEST] = samples[1] + slope + bend
        return jump

    def close(self, covered: Value, dt: Value) -> None:
        kept, mean, before, point = self._kept, self.mean(covered), self._before, self.point
        with when(kept[Kept.DURATION].equals(0.0)):
            kept[Kept.FIRST] = mean
        total, squares, off_chord = (self._within[each] for each in (Within.SUM, Within.SQUARES, Within.OFF_CHORD))
        within, shifted = squares - total * total * (1 / covered), mean - kept[Kept.FIRST]
        ends = lesser(before, point), greater(before, point)
        peak = greater(greater(self.high - ends[1], ends[0] - self.low), 0.0)
        gains = {
            Kept.DURATION: dt,
            Kept.SUM: dt * shifted,
            Kept.SQUARES: dt * (within * (1 / covered) + shifted * shifted),
            Kept.UNSEEN: dt * lesser(off_chord, within) * (1 / covered),
            Kept.TRAVEL: ends[1] - ends[0] + 2 * peak,
            Kept.ABSOLUTE: dt * apply("abs", mean),
            Kept.BY_ENDS: dt * (point - mean),
            Kept.BY_TRAPEZOIDS: dt * (0.5 * (before + point) - mean),
        }
        with when(is_finite(before)):  # a flux may start as 1/sqrt(t)
            for each, gain in gains.items():
                kept[each] += gain
            kept[Kept.LOW], kept[Kept.HIGH] = lesser(self.low, kept[Kept.LOW]), greater(kept[Kept.HIGH], self.high)
            kept[Kept.PEAK] = greater(kept[Kept.PEAK], peak)
        kept[Kept.POINT], kept[Kept.MEAN], kept[Kept.SPAN] = point, mean, self.high - self.low


def is_missed(kept: Value, averaged: Value, is_logged: Value) -> Value:
    """Whether the steps so far were too long for the signal."""
    whole, size = kept[Kept.HIGH] - kept[Kept.LOW], size_so_far(kept)
    variance = kept[Kept.SQUARES] - kept[Kept.SUM] * kept[Kept.SUM] / kept[Kept.DURATION]
    ripples = (kept[Kept.UNSEEN] > _VARIANCE_MISSED * variance) & (kept[Kept.TRAVEL] > _TURNING * whole)
    lost = lesser(apply("abs", kept[Kept.BY_TRAPEZOIDS]), apply("abs", kept[Kept.BY_ENDS]))
    peak = kept[Kept.PEAK] > greater(_PEAK_MISSED * whole, _NOISE * size)
    scatter = apply("sqrt", greater(kept[Kept.UNSEEN], 0.0) / kept[Kept.DURATION])
    is_noise = (
        is_logged & (scatter * kept[Kept.DURATION] < _LOGGED_NOISE * kept[Kept.ABSOLUTE]) & (whole > _CREST * scatter)
    )
    peak &= ~is_noise | (kept[Kept.PEAK] > _OUTSTANDING * scatter)
    return (ripples & (whole > _NOISE * size) & ~is_noise) | (
        ~averaged & (peak | (lost > _INTEGRAL_MISSED * kept[Kept.ABSOLUTE]))
    )
