"""Slabs with closed forms, for the tests of the time steps."""

import numpy as np

ORDERS = np.arange(1, 200_001)
UNITS = {"u": "°C", "length": "m", "time": "s"}


def impedance(times):
    """The rise of a unit slab's heated face, whose other face is held at 0."""
    resistances = 8 / ((2 * ORDERS - 1) * np.pi) ** 2
    return np.array([1 - resistances @ np.exp(-2 * time / resistances) for time in times])


def heated_slab(**time):
    return {
        "parameters": {"k": {"default": 1, "range": [0.5, 2]}},
        "mesh": {"layers": [{"name": "slab", "thickness": 1, "cells": 100, "growth": 1.07}]},
        "equation": {"diffusion": "k"},
        "boundary": {"left": {"flux": 1}, "right": {"value": 0}},
        "time": time,
        "outputs": {"face": {"point": [0]}},
    }


def lump(source, loss=1.0, **time):
    """A uniform body at 0, with du/dt = source − loss · u."""
    return {
        "units": UNITS,
        "mesh": {"bounds": [[0, 1]], "cells": 2},
        "equation": {"diffusion": 1, "reaction": loss, "source": source},
        "time": time,
        "outputs": {"mean": {"mean": "domain"}},
    }


def pulsed(times, start, end, power=100.0):
    """The `lump` with this power from `start` to `end`."""
    return power * (np.exp(-np.maximum(times - end, 0)) - np.exp(-np.maximum(times - start, 0)))


def switched_contact(**time):
    """A die behind a layer that conducts until `dwell`. It reaches 1100 − 1000 exp(−dwell / 4)."""
    return {
        "units": UNITS,
        "parameters": {"dwell": {"default": 0.5, "range": [0.3, 1.2]}},
        "mesh": {"bounds": [[0, 2]], "cells": 2},
        "motion": {"x": "where(X < 1, 1e-5*X, 1e-5 + 0.01*(X - 1))"},
        "equation": {"capacity": 4e6, "diffusion": 1e6, "initial": "where(X < 0.5, 1100, 100)"},
        "region": {"layer": {"where": "X < 1", "capacity": 1, "diffusion": "where(t < dwell, 0.1, 0)"}},
        "boundary": {"left": {"value": 1100}},
        "time": {"end": 2, "steps": 20} | time,
        "outputs": {"die": {"material_point": [2]}},
    }
