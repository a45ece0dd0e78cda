"""Contacts and skins against published figures and closed forms."""

import numpy as np
import pytest

from tests.contact.assemblies import SI, block, graded, last, ring, stack, two_blocks, write_parts
from tests.helpers import solve

TURNING = {"x": "X*cos(w*t) - Y*sin(w*t)", "y": "X*sin(w*t) + Y*cos(w*t)"}
ENDS = {"hot": {"where": "X < 1e-9", "temperature": 100}, "cold": {"where": "X > 2 - 1e-9", "temperature": 0}}


def test_plates_across_a_gap(tmp_path):
    """code_aster's TTLP100."""
    case = {
        "mesh": write_parts(tmp_path / "m.inp", a=block([(0, 0.495)], [5]), b=block([(0.505, 1)], [7])),
        "equation": {"conductivity": 40},
        "boundary": {"l": {"where": "X < 0.1", "temperature": 100}, "r": {"where": "X > 0.9", "temperature": 300}},
        "contact": {"gap": {"between": ["a", "b"], "conductance": 80, "reach": 0.01}},
        "outputs": {"a": {"point": [0.495]}, "b": {"point": [0.505]}, "flow": {"heat_flow": "gap"}},
    }
    assert last(solve(case)) == pytest.approx({"a": 166.442953, "b": 233.557047, "flow": -5369.1275}, rel=1e-8)


def test_a_cylindrical_gap(tmp_path):
    """MOOSE's, with the gap as wide as the inner radius."""
    case = {
        "mesh": write_parts(tmp_path / "m.inp", core=ring(0.9, 1, 1, 64), shell=ring(2, 2.1, 1, 81)),
        "equation": {"conductivity": 1},
        "boundary": {
            "inner": {"where": "abs(X^2 + Y^2 - 1) < 0.02", "temperature": 200},
            "outer": {"where": "abs(X^2 + Y^2 - 4) < 0.02", "temperature": 100},
        },
        "contact": {"air": {"between": ["inner", "outer"], "conductance": "1/log(1 + gap)", "reach": 1}},
        "outputs": {name: {"heat_flow": name} for name in ("inner", "outer", "air")},
    }
    found = last(solve(case))
    assert found == pytest.approx({"inner": 906.472, "outer": -906.472, "air": 906.472}, rel=2e-3)
    assert found["inner"] == pytest.approx(-found["outer"], rel=1e-12)


@pytest.mark.parametrize(
    ("speed", "expected"), [(0, [0.4307692, 0, 0.3076923, 0]), (10, [0.4205629, 0.0418283, 0.2940839, 0.0557711])]
)
def test_a_rotor_turns_in_a_stator(speed, expected, tmp_path):
    case = {
        "parameters": {"w": speed},
        "mesh": write_parts(tmp_path / "m.inp", rotor=ring(0, 0.5, 10, 71), stator=ring(0.5, 1, 12, 96)),
        "equation": {"conductivity": 1, "capacity": 1},
        "region": {"rotor": {"conductivity": 2, "motion": TURNING, "velocity": "mesh"}},
        "boundary": {"outside": {"where": "X^2 + Y^2 > 0.9", "temperature": "x"}},
        "contact": {"bearing": {"between": ["rotor", "stator"], "conductance": 10}},
        "time": {"end": 1.3, "steps": 130},
    }
    solution = solve(case)
    points, values = solution.points(), solution.values()
    on_face, found = np.abs(np.hypot(*points.T) - 0.5) < 1e-9, []
    in_rotor = np.arange(len(points)) < len(ring(0, 0.5, 10, 71)[0])
    for own in (on_face & ~in_rotor, on_face & in_rotor):
        found += np.linalg.lstsq(2 * points[own], values[own])[0].tolist()
    assert found == pytest.approx(expected, rel=5e-3, abs=1e-5)


@pytest.mark.parametrize(("peclet", "peak"), [(1, 0.991850), (5, 0.484640), (10, 0.348500)])
def test_jaegers_band(peclet, peak, tmp_path):
    """A pad that takes no heat rubs on a half-plane, which moves beneath it."""
    outwards = np.geomspace(0.02, 30, 40)
    along = np.r_[-1 - outwards[::-1], np.linspace(-1, 1, 101), 1 + outwards]
    plane, pad = graded([along, np.r_[-np.geomspace(30, 0.01, 40), 0]]), block([(-1, 1), (0, 0.1)], [7, 1])
    case = {
        "mesh": write_parts(tmp_path / "m.inp", plane=plane, pad=pad) | {"degree": 2},
        "equation": {"conductivity": 1, "capacity": 1},
        "region": {"plane": {"velocity": [2 * peclet, 0]}},
        "boundary": {"upstream": {"where": "X < -30.9", "temperature": 0}, "back": {"where": "Y > 0.099", "value": 0}},
        "contact": {"band": {"between": ["plane", "pad"], "conductance": 0, "heat_flux": 1, "share": 1}},
        "solver": {"stabilize": True},
        "outputs": {"peak": {"max": "plane"}},
    }
    assert last(solve(case))["peak"] == pytest.approx(peak, rel=5e-3)


@pytest.mark.parametrize("is_meshed_apart", [False, True])
def test_two_deep_bodies_share_heat_as_their_effusivities(is_meshed_apart, tmp_path):
    parts = {"a": block([(0, 1), (-0.05, 0)], [2, 200]), "b": block([(0, 1), (0, 0.005)], [3, 100])}
    case = {
        "units": SI,
        "mesh": write_parts(tmp_path / "m.inp", **parts)
        if is_meshed_apart
        else stack(("a", 0.05, 200), ("b", 0.005, 100)),
        "region": {"a": {"conductivity": 50, "capacity": 3.6e6}, "b": {"conductivity": 2, "capacity": 2.5e6}},
        "contact": {"rub": {"between": ["a", "b"], "conductance": "perfect", "power": 1e6}},
        "time": {"end": 1, "steps": 50},
        "outputs": {"a": {"integral": "a"}, "b": {"integral": "b"}, "flow": {"heat_flow": "rub"}},
    }
    solution = solve(case)
    found, share = last(solution), 1 / (1 + np.sqrt(2 * 2.5e6 / (50 * 3.6e6)))
    assert [3.6e6 * found["a"], 2.5e6 * found["b"]] == pytest.approx([1e6 * share, 1e6 * (1 - share)], rel=5e-3)
    assert found["flow"] == pytest.approx(1e6 * (0.5 - share), rel=5e-3)
    assert solution.balance.sources == pytest.approx(1e6, rel=1e-12)


@pytest.mark.parametrize(
    ("skin", "amplitude"), [({"thickness": 35e-6, "conductivity": 400}, 6.310039), (None, 49.253412)]
)
def test_a_copper_plane_spreads_heat(skin, amplitude):
    top = {"heat_flux": "1e4*cos(2*pi*x/0.02)"} | ({"skin": skin} if skin else {})
    case = {
        "mesh": {"bounds": [[0, 0.01], [0, 0.0016]], "cells": [16, 3], "degree": 2},
        "equation": {"conductivity": 0.3},
        "boundary": {"bottom": {"temperature": 0}, "top": top},
        "outputs": {"peak": {"point": [0, 0.0016]}},
    }
    assert last(solve(case))["peak"] == pytest.approx(amplitude, rel=1e-3)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("conductance", "resistance"), [(4, 0.25), (1e9, 1e-9), ("perfect", 0)])
def test_a_linear_field_passes_exactly(dimension, degree, conductance, resistance, tmp_path):
    """It also has a slope along the faces, where the mesh has more axes."""
    along = " + ".join(["0", "3*y", "-2*z"][:dimension])
    exact = f"where(x > 1 + 1e-9 or side > 0, 10 - 2*{resistance} - (x - 1)/2, 12 - 2*x) + {along}"
    sides = [exact.replace("side", each) for each in "01"]
    case = {
        "mesh": two_blocks(tmp_path / "m.inp", dimension) | {"degree": degree},
        "region": {"a": {"conductivity": 1}, "b": {"conductivity": 4}},
        "boundary": {
            "left": {"where": "X < 0.9999", "temperature": sides[0]},
            "right": {"where": "X > 1.0001", "temperature": sides[1]},
        },
        "contact": {"joint": {"between": ["a", "b"], "conductance": conductance}},
        "outputs": {"flow": {"heat_flow": "joint"}, "back": {"heat_flow": ["b", "a"]}, "area": {"size": "joint"}}
        | {name: {"point": [x, 0.4, 0.7][:dimension]} for name, x in (("on", 1), ("beyond", 1.1))},
    }
    level, found = [0, 1.2, -0.2][dimension - 1], last(solve(case))
    expected = {"flow": 2, "back": -2, "area": 1, "on": 10 + level, "beyond": 9.95 - 2 * resistance + level}
    assert found == pytest.approx(expected, rel=1e-6 if conductance == 1e9 else 1e-7)


@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize(("conductance", "resistance"), [(3, 1 / 3), (1e12, 0), ("perfect", 0)])
def test_orders_of_convergence_on_meshes_that_do_not_match(dimension, degree, conductance, resistance, tmp_path):
    """The field is harmonic on each side, with the same heat flux through both faces."""
    rate, wave = np.pi * np.sqrt(dimension - 1), "*".join(["cos(pi*y)", "cos(pi*z)"][: dimension - 1])
    first = f"exp({rate}*(x - 1))*{wave}"
    second = f"({1 + rate * resistance}*cosh({rate}*(x - 1)) + sinh({rate}*(x - 1))/5)*{wave}"
    errors = []
    for cells in ((4, 6), (8, 12)) if dimension == 3 else ((8, 11), (16, 22)):
        case = {
            "mesh": two_blocks(tmp_path / "m.inp", dimension, cells) | {"degree": degree},
            "region": {"a": {"conductivity": 1}, "b": {"conductivity": 5}},
            "boundary": {"l": {"where": "X < 1e-9", "value": first}, "r": {"where": "X > 2 - 1e-9", "value": second}},
            "contact": {"joint": {"between": ["a", "b"], "conductance": conductance}},
            "outputs": {
                "a": {"integral": "a", "of": f"(T - {first})^2"},
                "b": {"integral": "b", "of": f"(T - {second})^2"},
            },
        }
        errors.append(np.sqrt(list(last(solve(case)).values())))
    assert np.log2(errors[0] / errors[1]) == pytest.approx([degree + 1] * 2, abs=0.4)
