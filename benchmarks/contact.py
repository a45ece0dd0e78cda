"""What a contact costs the full model, and what the reduced models of sliding parts gain."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import ale_heat
from ale_heat.mesh.facing import Facing
from benchmarks.measure import side_by_side
from benchmarks.tables import markdown, publish
from benchmarks.trained import REDUCED_HEADER, reduced_row
from tests.contact.assemblies import SI, block, graded, ring, stack, write_parts

_Tables = dict[str, Any]
_STEEL = {"conductivity": 45, "capacity": 3.6e6, "initial": 20}


def _carriage(folder: Path) -> _Tables:
    """It travels five times its length, and rubs as it goes."""
    rail = block([(0, 0.5), (-0.02, 0.02), (-0.03, 0)], [150, 12, 8])
    carriage = block([(0, 0.08), (-0.03, 0.03), (0, 0.02)], [21, 15, 7])
    return {
        "units": SI,
        "parameters": {"h": {"default": 3000, "range": [1000, 10000], "scale": "log"}},
        "inputs": {"s": {"default": "0.2 - 0.2*cos(t/20)", "range": [0, 0.42], "rate": 0.02}},
        "mesh": write_parts(folder / "carriage.inp", rail=rail, carriage=carriage),
        "equation": _STEEL | {"velocity": "mesh"},
        "region": {"carriage": {"motion": {"x": "X + s"}, "power": 30}},
        "boundary": {"all": {"convection": 15, "ambient": 20}},
        "contact": {"guide": {"between": ["carriage", "rail"], "conductance": "h", "power": "2000*abs(rate(s))"}},
        "time": {"end": 200, "steps": 200},
        "outputs": {
            "carriage": {"mean": "carriage"},
            "middle": {"point": [0.25, 0, -0.01]},
            "flow": {"heat_flow": "guide"},
        },
    }


def _rotor(folder: Path) -> _Tables:
    """It has a hot spot, and makes up to ten turns."""
    turning = {"x": "X*cos(w*t) - Y*sin(w*t)", "y": "X*sin(w*t) + Y*cos(w*t)"}
    return {
        "units": SI,
        "parameters": {
            "w": {"default": 0.1, "range": [0.02, 0.3]},
            "h": {"default": 2000, "range": [500, 5000], "scale": "log"},
        },
        "mesh": write_parts(folder / "rotor.inp", rotor=ring(0, 0.05, 40, 231), stator=ring(0.05, 0.1, 40, 280)),
        "equation": _STEEL | {"velocity": "mesh"},
        "region": {"rotor": {"motion": turning, "source": "4e6*exp(-((X - 0.035)^2 + Y^2)/2e-4)"}},
        "boundary": {"outside": {"where": "X^2 + Y^2 > 0.009", "convection": "500*(1 + 8*x)", "ambient": 20}},
        "contact": {"bearing": {"between": ["rotor", "stator"], "conductance": "h"}},
        "time": {"end": 200, "steps": 400},
        "outputs": {"hot": {"max": "rotor"}, "bore": {"point": [0.055, 0]}, "flow": {"heat_flow": "bearing"}},
    }


def _brake(folder: Path) -> _Tables:
    """Half a disc and its pad, in two stops from 100 km/h. The disc's material turns through its mesh."""
    disc = ring(0.08, 0.14, 14, 144, heights=(0.012 - np.r_[np.geomspace(0.012, 0.0004, 7), 0]))
    heights = 0.012 + np.r_[0, np.geomspace(0.0002, 0.01, 7)]
    points, cells = graded([np.linspace(0.085, 0.135, 14), np.linspace(0, 1, 28), heights])
    radius, angle, z = points.T
    pad = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z]), cells
    effusivities = "sqrt(50*3.31e6)", "sqrt(k_pad*2.5e6)"
    return {
        "units": SI,
        "parameters": {
            "mass": {"default": 1500, "range": [1200, 2200]},
            "h": {"default": 60, "range": [30, 120]},
            "k_pad": {"default": 1.5, "range": [0.8, 4]},
        },
        "definitions": {"tau": "mod(t, 30)", "v": "27.8*where(tau < 4, 1 - tau/4, min((tau - 4)/20, 1))"},
        "mesh": write_parts(folder / "brake.inp", disc=disc, pad=pad),
        "equation": {"initial": 20},
        "region": {
            "disc": {"conductivity": 50, "capacity": 3.31e6, "velocity": ["-v/0.31*y", "v/0.31*x", 0]},
            "pad": {"conductivity": "k_pad", "capacity": 2.5e6},
        },
        "boundary": {"middle": {"where": "Z < 1e-6", "heat_flux": 0}, "all": {"convection": "h", "ambient": 20}},
        "contact": {
            "friction": {
                "between": ["disc", "pad"],
                "conductance": "where(tau < 4, 30000, 600)",
                "power": "where(tau < 4, 1.2*mass*v, 0)",
                "share": "{0}/({0} + {1})".format(*effusivities),
            }
        },
        "solver": {"stabilize": True},
        "time": {"end": 60, "steps": 120},
        "outputs": {"disc": {"mean": "disc"}, "face": {"max": "disc"}, "pad": {"mean": "pad"}},
    }


def _plates(conductivity: str) -> _Tables:
    """Two layers of one mesh."""
    return {
        "mesh": stack(("sink", 0.01, 6), ("base", 0.004, 4), bounds=[[0, 0.1], [0, 0.06]], cells=[54, 32]),
        "equation": _STEEL | {"conductivity": conductivity},
        "boundary": {"back": {"heat_flux": "1e6*x*(1 + sin(t))"}, "front": {"convection": 5000, "ambient": 20}},
        "contact": {"paste": {"between": ["base", "sink"], "conductance": 2e4}},
        "time": {"end": 20, "steps": 200 if conductivity.isdigit() else 20},
        "outputs": {"hottest": {"max": "base"}},
    }


def _cost(label: str, tables: _Tables, steps: int | None = None) -> list[str]:
    """With `steps`, only so many of its steps are taken."""
    clock = tables["time"]
    tables = tables | {"outputs": {name: each for name, each in tables["outputs"].items() if "heat_flow" not in each}}
    tables |= {"time": {"end": clock["end"] * steps / clock["steps"], "steps": steps}} if steps else {}
    models = [ale_heat.FullModel(each) for each in (tables | {"contact": {}}, tables)]
    unknowns = [len(each.solve().points()) for each in models][1]
    without, own = side_by_side(*((each.solve, 1) for each in models))
    return [label, f"{unknowns:,}", f"{1e3 * own / tables['time']['steps']:.0f} ms", f"{own / without:.2f}"]


def _search(folder: Path) -> list[list[str]]:
    faces = []
    for cells in ((45, 55), (142, 173)):
        others = {"a": (0, 1), "b": (1, 2)}.items()
        parts = {name: block([span, (0, 1), (0, 1)], [1, n, n]) for (name, span), n in zip(others, cells, strict=True)}
        tables = {"mesh": write_parts(folder / "faces.inp", **parts), "equation": {"conductivity": 1}}
        tables |= {"boundary": {"all": {"convection": 1, "ambient": 0}}}
        pairing = ale_heat.load_case(tables | {"contact": {"c": {"between": ["a", "b"], "conductance": 1}}}).pairings[0]
        faces.append((pairing.mesh, pairing.facets(0), pairing.facets(1)))
    seconds = side_by_side(*((lambda own=each: Facing(*own).pieces(own[0].points, 0.0), 1) for each in faces))
    counts = [len(first) + len(second) for _, first, second in faces]
    return [[f"{n:,}", f"{own:.2f} s", f"{1e6 * own / n:.1f} µs"] for n, own in zip(counts, seconds, strict=True)]


def _costs(folder: Path) -> None:
    rows = [
        _cost("At rest: two plates of one mesh, linear", _plates("45")),
        _cost("The same with k(T)", _plates("45*(1 + T/500)")),
        _cost("Sliding: a carriage on a rail, 3D", _carriage(folder), 50),
        _cost("Sliding: a rotor in a stator, 2D", _rotor(folder), 100),
    ]
    publish("performance.md", "contact", markdown(("Contact", "Unknowns", "A step", "Over that without"), rows))
    publish("performance.md", "search", markdown(("Facets", "The search", "For each"), _search(folder)))


def _gains(folder: Path) -> None:
    rows = [reduced_row("Carriage", _carriage(folder), tol) for tol in (1e-3, 1e-2)]
    rows += [reduced_row("Rotor", _rotor(folder), 1e-3), reduced_row("Brake", _brake(folder), 1e-3)]
    publish("performance.md", "sliding", markdown(REDUCED_HEADER, rows))


def main() -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        (_gains if "--long" in sys.argv else _costs)(Path(folder))


if __name__ == "__main__":
    main()
