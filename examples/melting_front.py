"""Ice at 0 °C melts from a warm wall. The mesh holds the water alone, and the front's position is an input.

The heat that the model gives to the front moves it on. Stefan's solution is the check.
"""

import math

from scipy.optimize import brentq

import ale_heat

CAPACITY, CONDUCTIVITY, LATENT = 4.19e6, 0.58, 3.34e8  # per m³
WALL, FIRST, DT = 40.0, 0.002, 2.0  # °C, m, s

case = {
    "units": {"u": "°C", "length": "m", "time": "s"},
    "parameters": {"wall": {"default": WALL, "range": [20, 60], "unit": "°C"}},
    "inputs": {"front": {"default": FIRST, "range": [0.0015, 0.025], "rate": 5e-5, "unit": "m"}},
    "mesh": {"bounds": [[0, 1]], "cells": 40},
    "motion": {"x": "X*front"},
    "equation": {"capacity": CAPACITY, "diffusion": CONDUCTIVITY, "initial": "wall*(1 - X)"},
    "boundary": {"left": {"value": "wall"}, "right": {"value": 0}},
    "time": {"end": 1800, "steps": 900},
    "outputs": {"from_ice": {"heat_flow": "right", "unit": "W/m²"}},
}
run = ale_heat.train(case).start({"wall": WALL}, dt=DT)

front, to_ice = FIRST, CONDUCTIVITY * WALL / FIRST
while run.time < 1800:
    front = math.sqrt(front**2 + 2 * front * DT * to_ice / LATENT)  # its square grows evenly, so an Euler step is close
    to_ice = -run.step({"front": front})["from_ice"]

root = brentq(lambda z: z * math.exp(z**2) * math.erf(z) * math.sqrt(math.pi) - CAPACITY * WALL / LATENT, 0, 2)
exact = math.sqrt(FIRST**2 + 4 * root**2 * CONDUCTIVITY / CAPACITY * run.time)
print(f"After {run.time:.0f} s the front is at {1000 * front:.3f} mm; Stefan's is at {1000 * exact:.3f} mm.")
