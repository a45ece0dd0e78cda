"""Ice at 0 °C melts from a warm wall. The mesh holds the water alone, and its end moves by its own heat flow.

Stefan's solution is the check.
"""

import math

from scipy.optimize import brentq

import ale_heat

CAPACITY, CONDUCTIVITY, LATENT = 4.19e6, 0.58, 3.34e8  # per m³
WALL, FIRST, END = 40.0, 0.002, 1800.0  # °C, m, s

case = {
    "units": {"temperature": "°C", "length": "m", "time": "s"},
    "parameters": {"wall": {"default": WALL, "range": [20, 60], "unit": "°C"}},
    "mesh": {"bounds": [[0, 1]], "cells": 40},
    "motion": {"x": "X*front"},
    "equation": {"capacity": CAPACITY, "conductivity": CONDUCTIVITY, "initial": "wall*(1 - X)"},
    "boundary": {"left": {"temperature": "wall"}, "right": {"temperature": 0}},
    "states": {"front": {"initial": FIRST, "rate": f"-from_ice/{LATENT}", "unit": "m"}},
    "time": {"end": END, "steps": 100, "first": 0.5},
    "outputs": {"from_ice": {"heat_flow": "right", "unit": "W/m²"}},
}
front = ale_heat.train(case).solve({"wall": WALL}).outputs["front"][-1]

root = brentq(lambda z: z * math.exp(z**2) * math.erf(z) * math.sqrt(math.pi) - CAPACITY * WALL / LATENT, 0, 2)
exact = math.sqrt(FIRST**2 + 4 * root**2 * CONDUCTIVITY / CAPACITY * END)
print(f"After {END:.0f} s the front is at {1000 * front:.3f} mm; Stefan's is at {1000 * exact:.3f} mm.")
