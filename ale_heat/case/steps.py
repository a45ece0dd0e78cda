"""The times of the steps: equal ones, or ones that grow by one factor."""

import functools
import math

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError

# A first step that is at least this share of the mean one gives equal steps.
NEARLY_EQUAL = 1 - 1e-4
GROWTH_BISECTIONS = 64


@functools.lru_cache(maxsize=64)
def growth_factor(first: float, duration: float, steps: int) -> float:
    """Each step over the one before, so that the steps add up to the duration. `timeline/clock.py` has it too."""
    if steps == 1 or first * steps >= NEARLY_EQUAL * duration:
        return 1.0
    low, high = 1.0, (duration / first) ** (1 / (steps - 1))
    for _ in range(GROWTH_BISECTIONS):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if first * (middle**steps - 1) < duration * (middle - 1) else (low, middle)
    return high


def step_count(first: float, growth: float, duration: float) -> float:
    """How many steps fit into the duration. It need not be a whole number."""
    return duration / first if growth == 1 else math.log1p(duration * (growth - 1) / first) / math.log(growth)


def step_times(start: float, end: float, steps: int, first: float) -> Floats:
    counts, growth = np.arange(steps + 1), growth_factor(first, end - start, steps)
    times = start + (counts * ((end - start) / steps) if growth == 1 else first * ((growth**counts - 1) / (growth - 1)))
    times[-1] = end
    return times


def subdivided(times: Floats, parts: int) -> Floats:
    """With each step cut into so many equal ones."""
    return np.append(times[:-1, None] + np.diff(times)[:, None] * (np.arange(parts) / parts), times[-1])


def check_adaptable(key: str, periodic: bool, iterations: int | None) -> None:
    """Refuses what steps that are cut into parts cannot be combined with."""
    if periodic:
        raise InputError(f"{key} cannot be combined with time.periodic, whose cycles have equal steps. Use more steps.")
    if iterations:
        raise InputError(f"{key} cannot be combined with solver.iterations, as it needs steps that have converged.")
