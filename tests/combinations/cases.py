"""A small case in SI units for each combination: a body that is heated on its right, and cooled on its left."""

import functools
import itertools
import random
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests.combinations.features import FACTORS, INPUTS, MOVING

# The number of axes, and the symmetry.
BODIES = {
    "bar": (1, None), "cylinder": (1, "cylinder"), "sphere": (1, "sphere"), "plate": (2, None),
    "about-x": (2, "about-x"), "about-y": (2, "about-y"), "block": (3, None),
}  # fmt: skip
# With `many` steps, the richer model may skip some.
STEPS, MANY_STEPS = 24, 48
# For one, two and three axes.
CELLS = {"P1": [[16], [12, 3], [8, 2, 2]], "P2": [[8], [6, 2], [4, 1, 1]]}
# What training may leave in a temperature, in kelvin; and in any other output, as a share of its usual size.
KELVIN, SHARE = 0.5, 0.02
STEP_TOL = 0.5


@dataclass(frozen=True)
class Example:
    """`parameters` and `inputs` are those of an answer that training has not seen."""

    levels: frozenset
    tables: dict
    parameters: dict
    inputs: dict

    def tol(self, output):
        return next(
            own[output]["tol"]
            for key in ("outputs", "states", "node", "channel")
            if output in (own := self.tables.get(key, ()))
        )


def example(levels, seed, cells=CELLS):
    builder = _Builder(frozenset(levels), draw := random.Random(f"{seed} {levels}"), cells)
    for factor, level in zip(FACTORS, levels, strict=True):
        getattr(builder, factor)(level)
    if "enclosure" in levels:
        builder.enclosure()
    tables = {key: table for key, table in builder.tables.items() if table}
    point = {
        name: draw.choice([*own["range"], draw.uniform(*own["range"])]) for name, own in builder.parameters.items()
    }
    return Example(builder.levels, tables, point, builder.logs)


class _Builder:
    """It has a method for each factor, which are called in their order."""

    def __init__(self, levels, draw, cells):
        self.levels, self.draw, self.logs, self.cells = levels, draw, {}, cells
        self.length, self.k, self.c = draw.choice([0.02, 0.05, 0.1]), draw.choice([2, 15, 50]), draw.choice([2e6, 4e6])
        self.room, unit = draw.choice([(20, "°C"), (300, "K")])
        self.kelvin = 273.15 * (unit == "°C")
        # Heat crosses the body in about one run, and warms it by some tens of kelvin.
        self.duration = float(f"{self.c * self.length**2 / self.k:.1g}")
        self.h, self.flux = self.k / self.length, 30 * self.k / self.length
        names = (
            "parameters",
            "inputs",
            "curves",
            "fields",
            "definitions",
            "mesh",
            "motion",
            "equation",
            "region",
            "boundary",
        )
        self.tables = {name: {} for name in (*names, "solver", "outputs")}
        self.tables["units"] = {"u": unit, "length": "m", "time": "s"}
        self.parameters, self.equation = self.tables["parameters"], self.tables["equation"]
        self.parameters["h"] = {"default": 2 * self.h, "range": [self.h, 3 * self.h], "unit": "W/m²K"}
        self.equation |= {"capacity": self.c, "diffusion": self.k, "initial": self.room}
        self.tables["boundary"] |= {"left": {"transfer": "h", "ambient": self.room}, "right": {}}
        self.phase = f"t/{self.duration}"

    def body(self, level):
        self.axes, symmetry = BODIES[level]
        self.inner = self.length * (level in ("cylinder", "sphere", "about-y"))
        width, outer = self.length / 2, self.inner + self.length
        self.tables["mesh"]["bounds"] = [[self.inner, outer], [0, width], [0, width]][: self.axes]
        self.tables["mesh"] |= {"symmetry": symmetry} if symmetry else {}
        self.tables["definitions"]["depth"] = f"(X - {self.inner})/{self.length}"
        # The load is uneven across the body.
        self.across = "1" if self.axes == 1 else f"(1 - 0.3*(Y/{width})^2)"
        self.area = {
            "cylinder": 2 * np.pi * outer, "sphere": 4 * np.pi * outer**2, "about-x": np.pi * width**2,
            "about-y": 2 * np.pi * outer * width,
        }.get(level, width ** (self.axes - 1))  # fmt: skip

    def degree(self, level):
        self.tables["mesh"] |= {"degree": int(level[1]), "cells": list(self.cells[level][self.axes - 1])}

    def mesh(self, level):
        """The regions `liner` and `core` are layers along the last axis, or else the halves along the first."""
        mesh = self.tables["mesh"]
        if level == "layered":
            (low, high), cells = mesh["bounds"].pop(), max(mesh["cells"].pop() // 2, 1)
            thickness = half = (high - low) / 2
            # An enclosure's shape may follow two numbers, and the front and the motion are two.
            if "displaced" not in self.levels and not {"enclosure", "front"} <= self.levels:
                self.parameters[thickness := "lining"] = {"default": half, "range": [0.9 * half, 1.1 * half]}
            mesh["layers"] = [
                {"name": "liner", "thickness": thickness, "cells": cells, "growth": 1.05},
                {"name": "core", "thickness": half, "cells": cells},
            ]
            self.tables["mesh"] = {key: each for key, each in mesh.items() if each} | {"start": low}

    def region(self, name):
        made = {} if "layered" in self.levels else {"where": "depth < 0.5" if name == "liner" else "depth > 0.5"}
        return self.tables["region"].setdefault(name, made)

    def motion(self, level):
        if level == "fixed":
            return
        self.parameters["stroke"] = {"default": 0.1 * self.length, "range": [0.05 * self.length, 0.15 * self.length]}
        swing = "1" if "steady" in self.levels else f"sin(2*pi*{self.phase})"
        if level == "displaced":
            self.tables["boundary"]["right"]["displacement"] = [f"stroke*{swing}", 0, 0][: self.axes]
            for name in ("bottom", "top", "front", "back")[("about-x" in self.levels) : 2 * self.axes - 2]:
                self.tables["boundary"][name] = {"displacement": ["free", 0, 0][: self.axes]}
            return
        if level == "driven":
            self.tables["inputs"]["push"] = {"default": f"0.8*{swing}", "range": [-1, 1], "rate": 6 / self.duration}
        self.tables["curves"]["cam"] = [[0, 0], [0.11, 0], [0.33, 1], [0.56, 1], [0.87, 0], [1, 0]]
        size = {"shaped": "1", "smooth": swing, "kinked": f"cam(mod({self.phase}, 1))", "driven": "push"}[level]
        # A `gradient` is refused on a wall that tilts away from the axes of an anisotropic material.
        tilt = "1" if {"anisotropic", "gradient"} <= self.levels else self.across
        self.tables["motion"]["x"] = f"X + stroke*{size}*depth*{tilt}"

    def material(self, level):
        room, k, c = self.room, self.k, self.c
        if level == "regions":
            self.region("liner").update(diffusion=3 * k, capacity=c / 2)
        elif level == "anisotropic":
            self.equation["diffusion"] = [k, 3 * k, k / 2][: self.axes]
        elif level == "k-curve":
            self.tables["curves"]["k"] = [[room, 1.2 * k], [room + 20, k], [room + 80, 0.7 * k]]
            self.equation["diffusion"] = "k(u)"
        elif level == "c-curve":
            self.tables["curves"]["c"] = [[room, 0.8 * c], [room + 20, c], [room + 80, 1.5 * c]]
            self.equation["capacity"] = "c(u)"
        elif level == "latent":
            self.equation["latent"] = {"heat": 10 * c, "range": [room + 10, room + 20]}
        elif level == "library":
            self.region("liner").update(material="stainless-steel(T)", conductivity=f"{k}*(1 + (T - {room})/300)")

    def source(self, level):
        # No table is the same as an FMU's held input for both a load and a prescribed value: see `exports_as_it_steps`.
        drive = 0.8 if "value" in self.levels and INPUTS & self.levels else "drive"
        if level == "powered":
            self.region("core")["power"] = f"{self.flux * self.area / 3}*{drive}"
        elif level == "mapped":
            self.tables["fields"]["losses"] = {"file": _loss_map(self.axes, self.inner, self.length)}
            self.equation["source"] = f"{self.flux / self.length / 3}*losses*{drive}"

    def start(self, level):
        if level == "by-region":
            self.region("core")["initial"] = self.room + 4
        elif level == "from-steady":
            self.equation["initial"] = "steady"

    def flow(self, level):
        if level == "with-mesh":
            self.equation["velocity"] = "mesh"
        elif level != "still":  # from the heated side, at a Péclet number of the whole body
            speed = (1 if level == "flowing" else 4) * self.k / (self.c * self.length)
            # With no temperature at its inlet, a fast flow would settle thousands of kelvin higher, if at all.
            settles = level == "stabilized" and {"steady", "periodic", "from-steady"} & self.levels
            speed *= -1 if settles and not {"value", "transfer"} & self.levels else 1
            self.equation["velocity"] = [-speed, 0, 0][: self.axes]
            self.tables["solver"]["stabilize"] = level == "stabilized"

    def boundary(self, level):
        drive, hot = f"drive*{self.across}", self.room + self.kelvin
        self.tables["boundary"]["right"] |= {
            "value": {"value": f"{self.room} + 50*{drive}"},
            "flux": {"flux": f"{self.flux}*{drive}"},
            "gradient": {"gradient": f"{self.flux / self.k}*{drive}"},
            "transfer": {"transfer": 2 * self.h, "ambient": f"{self.room} + 70*{drive}"},
            "radiation": {"flux": f"{self.flux}*{drive} + 0.8*5.67e-8*({hot}^4 - (u + {self.kelvin})^4)"},
            "emissivity": {"power": f"{self.flux * self.area}*drive", "emissivity": 0.8, "ambient": self.room},
            "enclosure": {},
            "natural": {
                "flux": f"{self.flux}*{drive}",
                "transfer": f"{self.h / 4}*abs(u - {self.room})^0.25",
                "ambient": self.room,
            },
        }[level]

    def load(self, level):
        """`drive` is between 0 and 1."""
        wave = f"0.5 - 0.4*cos(2*pi*{self.phase})"
        if level in INPUTS:
            self.tables["inputs"]["drive"] = {"default": wave, "range": [0, 1], "hold": level == "held"}
        else:
            switched = f"where(mod({self.phase}, 1) < 0.43, 1, 0.4)"
            self.tables["definitions"]["drive"] = {"unchanging": 0.8, "wave": wave, "switched": switched}[level]
        if level in ("held", "logged"):
            times, values = [0, 0.19, 0.37, 0.62, 0.81, 1], [0.4, *(self.draw.uniform(0.2, 0.9) for _ in range(4)), 0.4]
            self.logs["drive"] = (self.duration * np.array(times), np.array(values))

    def time(self, level):
        if level != "steady":
            scheme = "bdf1" if level == "bdf1" else "bdf2"
            self.tables["time"] = {
                "end": self.duration,
                "steps": STEPS,
                "scheme": scheme,
                "periodic": level == "periodic",
            }

    def steps(self, level):
        own = {"many": {"steps": MANY_STEPS}, "graded": {"first": self.duration / 200}, "adaptive": {"tol": STEP_TOL}}
        self.tables.get("time", {}).update(own.get(level, {}))

    def outputs(self, level):
        point = [self.inner + 0.7 * self.length, 0.2 * self.length, 0.3 * self.length][: self.axes]
        power, volume, heat = self.flux * self.area, self.area * self.length, self.flux * self.area * self.duration
        for name in ("liner", "core") * (level == "flows"):
            self.region(name)
        self.tables["outputs"] = {
            "points": {
                "fixed": {"point": point, "tol": KELVIN},
                "carried": {"material_point": point, "tol": KELVIN},
                "hottest": {"max": "domain", "tol": KELVIN},
                "coldest": {"min": "left", "tol": KELVIN},
            },
            "sums": {
                "mean": {"mean": "domain", "tol": KELVIN},
                "face": {"mean": "right", "tol": KELVIN},
                "weighted": {"integral": "domain", "weight": "depth", "tol": KELVIN * volume},
                "volume": {"size": "domain", "tol": SHARE * volume / 10},
            },
            "flows": {
                "gain": {"heat_flow": "right", "tol": SHARE * power},
                "loss": {"heat_flow": "left", "tol": SHARE * power},
                "net": {"expression": "gain + loss", "tol": 2 * SHARE * power},
                "across": {"heat_flow": ["core", "liner"], "tol": SHARE * power},
            },
            "parts": {
                "square": {"mean": "domain", "of": f"(T - {self.room})^2/50", "tol": 2 * KELVIN},
                "margin": {"max": "domain", "of": f"T - 10*x/{self.length}", "tol": KELVIN},
                "behind": {
                    "size": "domain",
                    "where": f"T - {self.room} < 60 - 300*(depth - 0.5)",
                    "tol": SHARE * volume,
                },
            },
            "events": {
                "mean": {"mean": "domain", "tol": KELVIN},
                "warming": {"expression": "rate(mean)", "tol": KELVIN * STEPS / self.duration},
                "reached": {"when": f"mean - {self.room} > 200*(1 - 2*{self.phase})", "tol": SHARE * self.duration},
            },
            "running": {
                "peak": {"max": "domain", "over_time": "max", "tol": KELVIN},
                "late": {"mean": "domain", "over_time": "mean", "since": self.duration / 2, "tol": KELVIN},
                "heat": {"heat_flow": "right", "over_time": "integral", "tol": SHARE * heat},
            },
        }[level]

    def feedback(self, level):
        tables, left, room, lag = self.tables, self.tables["boundary"]["left"], self.room, 0.2 * self.duration
        conductance = 4 * self.h * self.area
        if level in ("controller", "front", "thermostat"):
            tables["outputs"]["sensed"] = {"mean": "domain", "tol": KELVIN}
        if level == "node":
            left["ambient"] = "air"
            tables["node"] = {
                "air": {"capacity": lag * conductance, "power": f"{conductance}*({room} - air)", "tol": KELVIN}
            }
            tables["node"]["air"] |= {} if "from-steady" in self.levels else {"initial": room}
        elif level == "channel":
            del tables["boundary"]["left"]
            path = [[self.inner, y, 0][: self.axes] for y in (0, self.length / 2)]
            fluid = {"flow": conductance, "inlet": room, "convection": "h", "capacity": lag * conductance / self.length}
            tables["channel"] = {"water": {"wall": "left", "path": path, "cells": 2, "tol": KELVIN} | fluid}
        elif level == "controller":
            left["transfer"] = "h*(1 + 0.4*tanh(valve))"
            tables["states"] = {"valve": {"rate": f"((sensed - {room + 20})/30 - valve)/{lag}", "tol": KELVIN / 30}}
        elif level == "front":
            grown = f"{0.1 * self.length}*tanh((sensed - {room})/50)"
            tables["states"] = {"growth": {"rate": f"({grown} - growth)/{lag}", "tol": SHARE * self.length / 10}}
            if "displaced" in self.levels:
                tables["boundary"]["right"]["displacement"][0] += " + growth"
            else:
                tables["motion"]["x"] = tables["motion"].get("x", "X") + " + growth*depth"
        elif level == "thermostat":
            left["transfer"] = "h*(1 + fan)"
            tables["states"] = {"fan": {"on": f"sensed > {room + 12}", "off": f"sensed < {room + 10}", "tol": 1}}

    def joint(self, level):
        """Between the regions; or a skin on the cooled wall."""
        tables, room, h = self.tables, self.room, self.h
        if level == "skin":
            skin = {"thickness": self.length / 50, "conductivity": 20 * self.k, "capacity": 2 * self.c}
            tables["boundary"].setdefault("left", {})["skin"] = skin
        if level in ("one-piece", "skin"):
            return
        self.region("liner")
        core, across = self.region("core"), self.axes - 1 if "layered" in self.levels else 0
        conductance = self.draw.choice(["3*h", f"3*h*(1 + (T - {room})/200)"])
        own = {
            "conductance": "perfect" if level == "perfect" else conductance,
            "heat_flux": self.flux / 5,
            "share": 0.3,
        }
        tables["contact"] = {"joint": {"between": ["liner", "core"], **own}}
        lift = f"{0.04 * self.length}*(1 - cos(2*pi*{self.phase}))"
        if level == "opening":
            tables["contact"]["joint"] |= {"conductance": f"{6 * h}/(1 + gap/{0.04 * self.length})"}
            tables["contact"]["joint"]["reach"] = 0.07 * self.length
        if level in ("opening", "sliding"):
            axis = across if level == "opening" else int(not across)
            core["motion"] = {"xyz"[axis]: f"{'XYZ'[axis]} + {lift}"}
            core |= {"velocity": "mesh"} if "still" in self.levels else {}

    def enclosure(self):
        """The right wall is in a furnace. It has a notch if there is room for one, whose faces see each other."""
        tables, surfaces = self.tables, ["right"]
        tables["boundary"]["right"]["emissivity"] = self.draw.choice([0.7, f"0.6 + 0.2*tanh((T - {self.room})/100)"])
        furnace = f"({(self.room + self.kelvin) ** 4} + {self.flux / 0.7 / 5.67e-8}*drive)^0.25 - {self.kelvin}"
        tables["enclosure"] = {"furnace": {"surfaces": surfaces, "surroundings": furnace, "rays": 512}}
        if self.axes > 1:
            tables["mesh"]["cells"][1:2] = [max(each, 2) for each in tables["mesh"]["cells"][1:2]]
            tables["region"]["notch"] = {"where": f"depth > 0.8 and Y > {0.27 * self.length}", "void": True}
            tables["boundary"]["notch"] = {"between": ["domain", "notch"], "emissivity": 0.4}
            tables["boundary"]["notch"] |= (
                {"displacement": ["free", 0, 0][: self.axes]} if "displaced" in self.levels else {}
            )
            surfaces.append("notch")


_FOLDER = tempfile.TemporaryDirectory()


@functools.cache
def _loss_map(axes, start, length):
    """A table of scattered points all over the body."""
    shares = np.vstack([list(itertools.product((0, 1), repeat=axes)), np.random.default_rng(0).random((40, axes))])
    points = [start, 0, 0][:axes] + shares * [length, length / 2, length / 2][:axes]
    rows, path = (
        np.column_stack([points, 1 + np.sin(3 * shares.sum(axis=1)) / 2]),
        Path(_FOLDER.name) / f"{axes}-{start}-{length}.csv",
    )
    np.savetxt(path, rows, delimiter=",", header=",".join([*"xyz"[:axes], "losses"]), comments="")
    return str(path)


def mesh_moves(levels):
    return bool({*MOVING, "front", "opening", "sliding"} & set(levels)) and "steady" not in levels


def is_infinite(output, levels):
    """A prescribed value may jump at the very end of the run.

    Rates and flows then grow without bound as steps shrink. Parts that follow a jump also reach the mesh's overshoot
    in its first instant, which is no temperature of the body.
    """
    names = ("warming", "reached", "gain", "net", *["peak"] * ("adaptive" in levels))
    return output in names and "value" in levels and bool({"switched", "held"} & levels)
