"""Signals of shapes that training does not draw."""

from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats


def unseen_signals(case: Any, end: float, dt: float, seed: int) -> dict[str, tuple[Floats, Floats]]:
    """For each input, in turn by the seed: a sine, a chirp, a heartbeat or a ringing. All keep to their limits."""
    random, signals = np.random.default_rng(seed), {}
    times = np.linspace(0, end, 8 * round(end / dt) + 1)
    for index, (name, item) in enumerate(case.inputs.items()):
        period = 8 * dt * max(end / 8 / dt, 1) ** random.random()
        phase = 2 * np.pi * times / period + random.uniform(0, 2 * np.pi)
        shape = [
            np.sin(phase),
            np.sin(phase * times / end / 2),
            2 * np.exp(2 * (np.cos(phase) - 1)) - 1,
            np.cos(phase) * np.exp(-3 * times / end),
        ][(seed + index) % 4]
        size = (item.high - item.low) / 2
        if item.rate:
            size = min(size, item.rate / np.abs(np.gradient(shape, times)).max() * 0.99)
        signals[name] = times, random.uniform(item.low + size, max(item.high - size, item.low + size)) + size * shape
    return signals
