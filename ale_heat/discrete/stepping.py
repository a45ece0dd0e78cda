"""The BDF formulas, and the first guess of a step."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case


def bdf_weights(dt: Any, ratio: Any) -> tuple[Any, Any, Any]:
    """∂u/∂t ≈ Σ weight · u, from the new value back. `ratio` is Δt over the step before for BDF-2, and 0 for BDF-1."""
    return (1 + 2 * ratio) / (1 + ratio) / dt, -(1 + ratio) / dt, ratio * ratio / (1 + ratio) / dt


def step_size(times: Floats) -> float:
    return float(times[-1] - times[0]) / max(len(times) - 1, 1)


def rate_weights(case: Case, times: Floats) -> Floats:
    """The weights [time, 3] for equal steps: zero at the first time, then one step of BDF-1."""
    weights = np.zeros((len(times), 3))
    if case.time is not None:
        weights[1:] = bdf_weights(step_size(times), float(case.time.scheme == "bdf2"))
        weights[1] = bdf_weights(step_size(times), 0.0)
    return weights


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
