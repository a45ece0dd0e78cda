"""The BDF formulas, and the first guess of a step."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case

# ∂u/∂t ≈ Σ weight · u / Δt, from the new value back.
BDF = {1: (1.0, -1.0, 0.0), 2: (1.5, -2.0, 0.5)}


def rate_weights(case: Case, times: Floats) -> Floats:
    """The BDF weights over Δt [time, 3]: zero at the first time, then one step of BDF-1."""
    weights = np.zeros((len(times), 3))
    if case.time is not None:
        weights[1:] = BDF[2 if case.time.scheme == "bdf2" else 1]
        weights[1] = BDF[1]
        weights /= (times[-1] - times[0]) / (len(times) - 1)
    return weights


def rates(weights: Floats, values: Floats) -> Floats:
    """The BDF derivative of values [time, ...] at each time."""
    result = weights[:, :1] * values
    result[1:] += weights[1:, 1:2] * values[:-1]
    result[2:] += weights[2:, 2:] * values[:-2]
    return result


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
        if size > 0.5 * previous:
            break
        guess += differences[0]
    return guess
