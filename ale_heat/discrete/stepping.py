"""Sums over earlier steps, and the first guess of a step."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ale_heat.base.arrays import Floats

# A difference shrinks if its square is below this share of the one before.
SHRINKS = 0.5


def combine(weights: Sequence[float] | Floats, latest_first: Sequence[Floats]) -> Floats:
    total = weights[0] * latest_first[0]
    for weight, value in zip(weights[1:], latest_first[1:], strict=False):
        if weight:
            total += weight * value
    return total


@functools.cache
def _difference_weights(count: int) -> Floats:
    """[order, steps back], both from 1 to `count`."""
    orders = range(1, count + 1)
    weights = [[(-1.0) ** back * math.comb(order, back) for back in orders] for order in orders]
    return np.reshape(weights, (count, count))


def extrapolated(latest_first: Sequence[Floats], dot: Callable[[Floats, Floats], float]) -> Floats:
    """The next value, by the highest order whose differences still shrink: a jump lowers the order."""
    guess, size = latest_first[0].copy(), np.inf
    # Less the latest, so that u's level costs no digits.
    earlier = np.empty((len(latest_first) - 1, len(guess)))
    for row, each in zip(earlier, latest_first[1:], strict=True):
        np.subtract(each, guess, out=row)
    for difference in _difference_weights(len(earlier)) @ earlier:
        previous, size = size, dot(difference, difference)
        if size > SHRINKS * previous:
            break
        guess += difference
    return guess
