"""What feedback costs in each step, and what a sharp front gains over a melting range."""

import copy
import warnings
from typing import Any

import ale_heat
from benchmarks.measure import side_by_side
from benchmarks.tables import markdown, publish

_WALLS = ("left", "right", "top", "bottom")
# An aluminium plate with a heater in it.
_PLATE: dict[str, Any] = {
    "parameters": {"h": {"default": 200, "range": [50, 500]}},
    "inputs": {"load": {"default": "100 + 80*sin(t/50)", "range": [0, 200]}},
    "mesh": {"bounds": [[0, 0.2], [0, 0.1]], "cells": [100, 50]},
    "equation": {"conductivity": 20, "capacity": 2.4e6, "initial": 20},
    "region": {"heater": {"where": "abs(X - 0.07) < 0.02 and abs(Y - 0.04) < 0.02", "power": "10*load"}},
    "boundary": {wall: {"convection": "h", "ambient": 20} for wall in _WALLS},
    "time": {"end": 1000, "steps": 400},
    "outputs": {"centre": {"mean": "heater"}, "edge": {"mean": "right"}, "hottest": {"max": "heater"}},
}
_MOVING = {"motion": {"y": "Y*(1 + 0.1*sin(t/80))"}}
_NONLINEAR = {"equation": _PLATE["equation"] | {"conductivity": "20*(1 + T/200)"}}


def _with_nodes(tables: dict[str, Any], count: int) -> dict[str, Any]:
    """Each wall has a node of its own, and those lose their heat through a chain of further ones."""
    own, chain = copy.deepcopy(tables), [f"link{index}" for index in range(count - len(_WALLS))]
    own["node"] = {f"{wall}_air": {"capacity": 500, "power": f"20*(link0 - {wall}_air)"} for wall in _WALLS}
    for wall in _WALLS:
        own["boundary"][wall]["ambient"] = f"{wall}_air"
    for before, name, after in zip([None, *chain], chain, [*chain[1:], 20], strict=False):
        gain = f"500*({before} - {name})" if before else " + ".join(f"20*({wall}_air - link0)" for wall in _WALLS)
        own["node"][name] = {"capacity": 500, "power": f"{gain} + 500*({after} - {name})"}
    return own


def _cost(label: str, tables: dict[str, Any], count: int) -> list[str]:
    cases = tables, _with_nodes(tables, count)
    plain, looped = side_by_side(*((ale_heat.FullModel(each).solve, 1) for each in cases), rounds=3)
    coarse = [ale_heat.load_case(each, cells=[40, 20]) for each in cases]
    # With as many modes, since the size that a tolerance asks for differs by chance.
    models = [ale_heat.train(each, modes=30, samples=12, jobs=1) for each in coarse]
    alone, closed = side_by_side(*((each.solve, 20) for each in models))
    return [label, str(count), f"{looped / plain:.2f}", f"{closed / alone:.2f}"]


# The built-in `freezing`, with a sharp front in place of its melting range.
FRONT: dict[str, Any] = {
    "units": {"temperature": "°C", "length": "m", "time": "s"},
    "parameters": {"plate": {"default": -20, "range": [-30, -10]}, "water": {"default": 5, "range": [2, 15]}},
    "mesh": {
        "layers": [
            {"name": "ice", "thickness": 1, "cells": 20},
            {"name": "liquid", "thickness": 1, "cells": 80, "growth": 1.07},
        ]
    },
    "motion": {"x": "where(X < 1, X*front, front + (X - 1)*(0.15 - front))"},
    "equation": {"initial": "where(X < 1, plate*(1 - X), water)"},
    "region": {"ice": {"conductivity": 2.2, "capacity": 1.93e6}, "liquid": {"conductivity": 0.58, "capacity": 4.19e6}},
    "boundary": {"left": {"temperature": "plate"}, "edge": {"between": ["ice", "liquid"], "temperature": 0}},
    "states": {"front": {"initial": 1e-4, "rate": "released/3.06e8", "unit": "m"}},
    "time": {"end": 3600, "steps": 200, "first": 0.005},
    "outputs": {
        "at_10mm": {"point": [0.01]},
        "at_40mm": {"point": [0.04]},
        "drawn": {"heat_flow": "left", "over_time": "integral"},
        "released": {"heat_flow": "edge"},
    },
}


def _front() -> list[list[str]]:
    models = {
        "`freezing`, `--tol 1e-3`": ale_heat.train("freezing"),
        "`freezing`, `--tol 1e-2`": ale_heat.train("freezing", 1e-2),
        "A sharp front, `--tol 1e-3`": ale_heat.train(FRONT),
    }
    seconds = side_by_side(*((each.solve, 5) for each in models.values()))
    return [
        [
            label,
            str(model.modes),
            f"{ale_heat.validate(model).max_error:.1e}",
            f"{1e3 * own:.2g} ms",
            f"{seconds[0] / own:.0f}",
        ]
        for (label, model), own in zip(models.items(), seconds, strict=True)
    ]


def main() -> None:
    warnings.simplefilter("ignore")
    rows = [
        _cost("Linear", _PLATE, 5),
        _cost("Linear", _PLATE, 50),
        _cost("k(T)", _PLATE | _NONLINEAR, 5),
        _cost("Moving", _PLATE | _MOVING, 5),
    ]
    publish("performance.md", "feedback", markdown(("Plate", "Nodes", "Full", "Reduced"), rows))
    publish("performance.md", "front", markdown(("Model", "Modes", "Worst of 16 unseen", "A solve", "Speed"), _front()))


if __name__ == "__main__":
    main()
