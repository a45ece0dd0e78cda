"""Problems with real materials and flows whose answers are known. `verification` lists their checks."""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import k0

import ale_heat

Tables = dict[str, Any]


def _solve(case: Tables) -> Any:
    return ale_heat.FullModel(case).solve()


def relative_imbalance(case: Any) -> float:
    """Over the balance's largest term."""
    balance = _solve(case).balance
    terms = balance.stored, balance.sources, balance.carried, *balance.boundaries.values()
    return float(abs(balance.imbalance) / max(map(abs, terms)))


def orthotropic_cube_error() -> float:
    """code_aster's TPLV07."""
    walls = {
        "left": {"transfer": 15, "ambient": "30 - 80*y - 60*z"},
        "right": {"transfer": 15, "ambient": "15 - 80*y - 60*z"},
        "south": {"where": "Y <= -0.1", "flux": 60},
        "north": {"where": "Y >= 0.1", "flux": -60},
        "under": {"where": "Z <= -0.1", "flux": 30},
        "over": {"where": "Z >= 0.1", "flux": -30},
    }
    mesh = {"bounds": [[-0.1, 0.1]] * 3, "cells": 6}
    solution = _solve({"mesh": mesh, "equation": {"diffusion": [1, 0.75, 0.5]}, "boundary": walls})
    return float(np.abs(solution.values() - 22.5 + solution.points() @ [45, 80, 60]).max())


FREEZING_WATER: Tables = {
    "mesh": {"bounds": [[0, 0.15]], "cells": 600},
    "curves": {"k": [[-0.05, 2.2], [0.05, 0.58]], "c": [[-0.05, 1.93e6], [0.05, 4.19e6]]},
    "equation": {
        "capacity": "c(u)",
        "diffusion": "k(u)",
        "latent": {"heat": 3.06e8, "range": [-0.05, 0.05]},
        "initial": 5,
    },
    "boundary": {"left": {"value": -20}},
    "time": {"end": 3600, "steps": 200},
    "outputs": {f"{depth} mm": {"point": [depth / 1000]} for depth in (10, 20, 40)} | {"q": {"heat_flow": "left"}},
}
_frozen = functools.cache(lambda: _solve(FREEZING_WATER).outputs)


def neumann(output: str) -> float:
    return float(_frozen()[output][-1])


def nusselt(symmetry: str | None) -> float:
    """Half the gap between plates at a fixed temperature, or a tube under a fixed flux: 1 wide, at a mean speed of 1.

    The Péclet number is 1000, so that conduction along the flow plays no part; the flow has developed by 0.4 of that.
    """
    profile, diameter = ("2*(1 - y^2)", 2) if symmetry else ("1.5*(1 - y^2)", 4)
    length = 400
    short = f"X > {0.88 * length} and X < {0.9 * length}"
    wall = {"flux": 1e-3} if symmetry else {"value": 1}
    outputs = _solve(
        {
            "mesh": {"bounds": [[0, length], [0, 1]], "cells": [100, 24]}
            | ({"symmetry": symmetry} if symmetry else {}),
            "equation": {"diffusion": 1e-3, "velocity": [profile, 0]},
            "solver": {"stabilize": True},
            "region": {"slice": {"where": short}},
            "boundary": {"left": {"value": 0}, "top": wall, "ring": {"where": f"{short} and Y >= 1", **wall}},
            "outputs": {
                "bulk": {"mean": "slice", "weight": profile},
                "wall": {"mean": "ring"},
                "flow": {"heat_flow": "ring"},
                "area": {"size": "ring"},
                "nusselt": {"expression": f"flow/area*{diameter}/(1e-3*(wall - bulk))"},
            },
        }
    ).outputs
    return float(outputs["nusselt"][-1])


# At the outlet, from x = 0.1 to 0.9, by the inverse of the diffusion.
SMITH_HUTTON = {
    10: (1.402, 1.146, 0.946, 0.775, 0.621, 0.480, 0.349, 0.227, 0.111),
    1e3: (2.000, 2.000, 1.985, 1.841, 0.951, 0.154, 0.001, 0, 0),
    1e6: (2, 2, 1.999, 1.964, 1.000, 0.036, 0.001, 0, 0),
}


def smith_hutton_error(ratio: float) -> float:
    outputs = _solve(
        {
            "mesh": {"bounds": [[-1, 1], [0, 1]], "cells": [160, 80]},
            "equation": {"diffusion": 1 / ratio, "velocity": ["2*y*(1 - x^2)", "-2*x*(1 - y^2)"]},
            "solver": {"stabilize": True},
            "boundary": {"inlet": {"where": "X < 0 and Y <= 0", "value": "1 + tanh(10*(2*x + 1))"}}
            | {side: {"value": "1 - tanh(10)"} for side in ("left", "right", "top")},
            "outputs": {f"at_{tenths}": {"point": [tenths / 10, 0]} for tenths in range(1, 10)},
        }
    ).outputs
    return float(np.abs(np.ravel(list(outputs.values())) - SMITH_HUTTON[ratio]).max())


def rosenthal_error() -> float:
    """The largest relative one, behind, beside and ahead of 500 W that cross a 2 mm plate at 5 mm/s.

    The mesh travels with the source, whose cells are small, and the run is long enough for the field to settle on it.
    """
    power, depth, speed, k, capacity = 500, 0.002, 0.005, 40, 4e6
    places = [(-0.02, 0.0), (-0.01, 0.005), (-0.005, 0.0), (0.0, 0.004), (0.003, 0.0)]
    spot = f"{power / depth}/(pi*2e-4^2)*exp(-((x - {speed}*t)^2 + y^2)/2e-4^2)"
    end = 40
    outputs = _solve(
        {
            "mesh": {"bounds": [[-1, 1], [0, 1]], "cells": [120, 40]},
            "motion": {"x": f"{speed}*t + 0.003*X + where(X < 0, 0.06, 0.03)*X^3", "y": "0.002*Y + 0.05*Y^3"},
            "equation": {"capacity": capacity, "diffusion": k, "source": spot},
            "boundary": {"right": {"value": 0}},
            "time": {"end": end, "steps": 40},
            "outputs": {f"at_{n}": {"point": [speed * end + x, y]} for n, (x, y) in enumerate(places)},
        }
    ).outputs
    ahead, beside = np.transpose(places) * speed * capacity / (2 * k)
    exact = power / (2 * math.pi * k * depth) * k0(np.hypot(ahead, beside)) * np.exp(-ahead)
    return float(np.abs([series[-1] for series in outputs.values()] / exact - 1).max())
