"""Sums over earlier steps, and the first guess of a step."""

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


def extrapolated(latest_first: Sequence[Floats], dot: Callable[[Floats, Floats], float]) -> Floats:
    """The next value, by the highest order whose differences still shrink: a jump lowers the order."""
    guess, size, orders = latest_first[0].copy(), np.inf, range(1, len(latest_first))
    # Less the latest, so that u's level costs no digits.
    earlier = np.empty((len(orders), len(guess)))
    for row, each in zip(earlier, latest_first[1:], strict=True):
        np.subtract(each, guess, out=row)
    binomials = [[(-1.0) ** back * math.comb(order, back) for back in orders] for order in orders]
    for difference in np.reshape(binomials, (len(orders), len(orders))) @ earlier:
        previous, size = size, dot(difference, difference)
        if size > SHRINKS * previous:
            break
        guess += difference
    return guess
