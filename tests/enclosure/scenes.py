"""Cases with surfaces that see each other."""

import numpy as np

from ale_heat.case.load import load_case
from ale_heat.enclosure.surfaces import Surfaces
from tests.contact.assemblies import SI, block, graded, ring, stack, write_parts

SIGMA = 5.670374419e-8
KELVIN = SI | {"temperature": "K"}


def hollow(ticks, is_void):
    """A grid without the cells whose centres are void."""
    points, cells = graded(ticks)
    used, cells = np.unique(cells[~is_void(*points[cells].mean(axis=1).T)], return_inverse=True)
    return points[used], cells.reshape(-1, len(ticks) + 1)


def box(folder, dimension, cells=2, wall=0.1):
    """A unit cavity in a wall of one cell. Its faces are x0, x1, y0 and so on, and the rest is `outside`."""
    ticks = [np.r_[-wall, np.linspace(0, 1, cells + 1), 1 + wall]] * dimension
    mesh = hollow(ticks, lambda *axes: np.all([(each > 0) & (each < 1) for each in axes], axis=0))
    inside = " and ".join(f"abs({axis} - 0.5) < 0.50001" for axis in "XYZ"[:dimension])
    faces = {
        f"{axis.lower()}{end}": {"where": f"{inside} and abs({axis} - {end}) < 1e-6", "emissivity": 0.8}
        for axis in "XYZ"[:dimension]
        for end in (0, 1)
    }
    return {
        "units": KELVIN,
        "mesh": write_parts(folder / "box.inp", wall=mesh),
        "equation": {"conductivity": 1},
        "boundary": faces | {"outside": {"where": f"not ({inside})", "temperature": 300}},
        "enclosure": {"cavity": {"surfaces": list(faces)}},
    }


def core_in_shell(folder, kind):
    """Long cylinders: as a `line` along the radius, a `section`, a `quarter` of that, or a `slice` about the axis."""
    spans, mesh, mirrors = {"core": (0, 0.5), "shell": (0.8, 1)}, {}, {}
    radius, centre = "sqrt(X^2 + Y^2)" if kind in ("section", "quarter") else "X", [0, 0]
    if kind == "line":
        parts, mesh, centre = {n: block([each], [20]) for n, each in spans.items()}, {"symmetry": "cylinder"}, [0]
    elif kind == "slice":
        parts = {name: block([each, (0, 0.4)], [10, 3]) for name, each in spans.items()}
        mesh, mirrors = {"symmetry": "about-y"}, {"ends": {"where": "abs(Y - 0.2) > 0.1999"}}
    elif kind == "section":
        parts = {name: ring(*each, 6, 160) for name, each in spans.items()}
    else:
        parts = {name: ring(*each, 6, 160) for name, each in spans.items()}
        parts = {name: _kept(*each, lambda x, y: (x > 0) & (y > 0)) for name, each in parts.items()}
        mirrors = {"cuts": {"where": "X < 1e-9 or Y < 1e-9"}}
    faces = {name: f"abs({radius} - {at}) < 1e-3" for name, at in (("face", 0.5), ("lining", 0.8), ("outside", 1))}
    return {
        "units": KELVIN,
        "mesh": write_parts(folder / "core.inp", **parts) | mesh | {"degree": 2},
        "region": {"core": {"conductivity": 10, "source": 1e4}, "shell": {"conductivity": 1}},
        "boundary": mirrors
        | {
            "face": {"where": faces["face"], "emissivity": 0.6},
            "lining": {"where": faces["lining"], "emissivity": 0.1},
            "outside": {"where": faces["outside"], "temperature": 300},
        },
        "enclosure": {"gap": {"surfaces": ["face", "lining"], "mirrors": list(mirrors)}},
        "outputs": {"shell": {"mean": "lining"}, "face": {"mean": "face"}, "centre": {"point": centre}},
    }


def _kept(points, cells, is_kept):
    used, cells = np.unique(cells[is_kept(*points[cells].mean(axis=1).T)], return_inverse=True)
    return points[used], cells.reshape(-1, points.shape[1] + 1)


def billets(folder, cells=8):
    """A billet of 100 mm beside a cold one: an hour in a furnace, and then in water. It is the upper half."""
    parts = {
        name: block([(x, x + 0.1), (0, 0.05)], [2 * cells, cells]) for name, x in (("billet", -0.05), ("other", 0.1))
    }
    radiating = {"emissivity": "eps*hot"}
    return {
        "units": SI,
        "parameters": {
            "furnace": {"default": 950, "range": [850, 1050]},
            "eps": {"default": 0.8, "range": [0.6, 0.9]},
            "agitation": {"default": 1, "range": [0.7, 1.5]},
        },
        "curves": {
            "k": [[20, 45], [800, 27], [1200, 30]],
            "rc": [[20, 3.6e6], [600, 5.9e6], [700, 7.5e6], [735, 1.4e7], [780, 6e6], [900, 5e6]],
            "boil": [
                [20, 800],
                [100, 1500],
                [150, 8000],
                [250, 14000],
                [350, 6000],
                [450, 1200],
                [550, 450],
                [1100, 450],
            ],
        },
        "definitions": {"hot": "where(t < 3600, 1, 0)"},
        "mesh": write_parts(folder / "billets.inp", **parts),
        "equation": {"capacity": "rc(T)", "conductivity": "k(T)", "initial": 400},
        "region": {"other": {"initial": 20}},
        "boundary": {
            "middle": {"where": "Y < 1e-9"},
            "skin": {
                "where": "Y > 1e-9 and X < 0.06",
                **radiating,
                "convection": "(1 - hot)*agitation*boil(T)",
                "ambient": 30,
            },
            "neighbour": {"where": "Y > 1e-9 and X > 0.06", **radiating},
        },
        "enclosure": {"furnace": {"surfaces": ["skin", "neighbour"], "surroundings": "furnace", "mirrors": ["middle"]}},
        "time": {"end": 4200, "steps": 420, "tol": 2},
        "outputs": {"core": {"point": [0, 0]}, "corner": {"point": [-0.05, 0.05]}, "shaded": {"point": [0.05, 0]}},
    }


def conveyor(folder, cells=(30, 2), steps=40, width=()):
    """A plate of 300 by 10 mm that travels past a heater, 50 mm below it. With a `width` in cells, it is in 3D."""
    deep = [(0, 0.2)] * len(width)
    plate = block([(-0.45, -0.15), (0, 0.01), *deep], [*cells, *width])
    heater = block([(-0.05, 0.05), (0.06, 0.07), *deep], [cells[0] // 3, 1, *width])
    return {
        "units": SI,
        "parameters": {
            "speed": {"default": 0.004, "range": [0.003, 0.006]},
            "glow": {"default": 900, "range": [700, 1000]},
            "eps": {"default": 0.7, "range": [0.4, 0.9]},
        },
        "mesh": write_parts(folder / "conveyor.inp", plate=plate, heater=heater),
        "equation": {"conductivity": 20, "capacity": 3.9e6, "velocity": "mesh", "initial": 20},
        "region": {"plate": {"motion": {"x": "X + speed*t"}}, "heater": {"initial": "glow"}},
        "boundary": {
            "faces": {"where": "Y < 0.02", "emissivity": "eps", "convection": 10, "ambient": 20},
            "element": {"where": "Y > 0.02", "emissivity": 0.9, "temperature": "glow"},
        },
        "enclosure": {"oven": {"surfaces": ["faces", "element"], "surroundings": 20}},
        "time": {"end": 150, "steps": steps},
        "outputs": {"hottest": {"max": "plate"}, "mean": {"mean": "plate"}, "gain": {"heat_flow": "faces"}},
    }


def vacuum_gap(gap=0.002, cells=(), emissivities=(0.9, 0.9), conductivity=20):
    """Plates `a` and `b` of 2 mm, with nothing between them. With `cells` along them they are 400 mm long."""
    along = {"bounds": [[0, 0.4]] * len(cells), "cells": list(cells)} if cells else {}
    mirrors = ["left", "right", "bottom", "top"][: 2 * len(cells)]
    return {
        "units": KELVIN,
        "mesh": stack(("a", 0.002, 2), ("space", gap, 1), ("b", 0.002, 2), **along),
        "equation": {"conductivity": conductivity, "capacity": 1e6, "initial": 300},
        "region": {"space": {"void": True}},
        "boundary": {
            "in_a": {"between": ["a", "space"], "emissivity": emissivities[0]},
            "in_b": {"between": ["space", "b"], "emissivity": emissivities[1]},
        },
        "enclosure": {"gap": {"surfaces": ["in_a", "in_b"], "mirrors": mirrors}},
    }


def view_factors(tables):
    """Of the first enclosure, on the reference mesh."""
    surfaces = Surfaces(case := load_case(tables), 0)
    return surfaces.named_factors(surfaces.trace(case.mesh.points).exchange)
