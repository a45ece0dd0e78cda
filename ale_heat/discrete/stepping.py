"""Sums over earlier steps, and the first guess of a step."""

from collections.abc import Callable, Sequence
from itertools import pairwise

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
    guess, differences, size = latest_first[0].copy(), list(latest_first), np.inf
    while len(differences) > 1:
        differences = [a - b for a, b in pairwise(differences)]
        previous, size = size, dot(differences[0], differences[0])
        if size > SHRINKS * previous:
            break
        guess += differences[0]
    return guess
