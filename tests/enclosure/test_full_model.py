"""Radiation in the full model, against balances and ODEs that are written out here."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ale_heat
from ale_heat.enclosure.surfaces import Surfaces
from ale_heat.full.enclosure import Enclosure
from tests.contact.assemblies import block, last, write_parts
from tests.enclosure.scenes import KELVIN, SIGMA, box, conveyor, vacuum_gap
from tests.helpers import ENVIRONMENT, ROOT, fields, may_warn, solve

pytestmark = may_warn("The time steps")
ENDS = [("left", "right"), ("bottom", "top"), ("front", "back")]


def test_an_enclosure_at_one_temperature_exchanges_nothing(tmp_path):
    tables = box(tmp_path, 3) | {"outputs": {name: {"heat_flow": {"radiation": name}} for name in ("x0", "y1")}}
    tables["boundary"]["x0"]["emissivity"], tables["boundary"]["y1"]["emissivity"] = "0.05 + 0.9*y*z", 0
    tables["boundary"]["outside"]["temperature"], tables["enclosure"]["cavity"]["rays"] = 1500, 64
    solution = solve(tables)
    assert fields(solution) == pytest.approx(1500, abs=1e-9)
    assert list(last(solution).values()) == pytest.approx([0, 0], abs=1e-12 * SIGMA * 1500**4)


@pytest.mark.parametrize(("cells", "nonlinear"), [((), "newton"), ((5,), "picard"), ((3, 2), "newton")])
def test_a_vacuum_gap_with_an_emissivity_that_follows_the_temperature(cells, nonlinear):
    tables = vacuum_gap(0.01, cells, ("T/2000", 0.05)) | {"solver": {"nonlinear": nonlinear}}
    hot, cold = ENDS[len(cells)]
    tables["boundary"] |= {hot: {"heat_flux": 1000}, cold: {"temperature": 300}}
    tables["outputs"] = {"face": {"mean": "in_a"}, "flow": {"heat_flow": "in_b"}, "area": {"size": "in_b"}}
    exact = brentq(lambda u: SIGMA * (u**4 - 300.1**4) / (2000 / u + 1 / 0.05 - 1) - 1000, 300, 2000)
    found = last(solve(tables))
    assert (found["face"], found["flow"] / found["area"]) == pytest.approx((exact, 1000), rel=1e-5)


def test_surroundings_that_are_a_node_get_the_heat():
    tables = vacuum_gap() | {"time": {"end": 100, "steps": 200}, "outputs": {"b": {"mean": "b"}}}
    tables["equation"] |= {"conductivity": 1e4}
    tables["boundary"]["right"] = {"emissivity": 0.5}
    tables["enclosure"]["room"] = {"surfaces": ["right"], "surroundings": "walls"}
    tables["node"] = {"walls": {"capacity": 5000, "initial": 1000}}

    def rates(_, u):
        across, inward = SIGMA * (u[1] ** 4 - u[0] ** 4) / (2 / 0.9 - 1), 0.5 * SIGMA * (u[2] ** 4 - u[1] ** 4)
        return across / 2000, (inward - across) / 2000, -inward / 5000

    exact, solution = solve_ivp(rates, (0, 100), [300, 300, 1000], rtol=1e-10).y[:, -1], solve(tables)
    assert list(last(solution).values()) == pytest.approx(exact[1:], abs=0.02)
    assert solution.balance.nodes["walls"] == pytest.approx(5000 * (1000 - exact[2]), rel=1e-4)
    assert abs(solution.balance.stored) < 1e-7 * solution.balance.nodes["walls"]


def strips(folder, motion, **tables):
    """A black strip of 1 m at 1000 K faces one that conducts very well, and starts 0.5 m away. All else is at 0 K."""
    parts = {name: block([(0, 1), (y, y + 0.01)], [12, 1]) for name, y in (("heater", -0.01), ("strip", 0.5))}
    return {
        "units": KELVIN,
        "mesh": write_parts(folder / "strips.inp", **parts),
        "equation": {"conductivity": 1e6, "capacity": 1e6, "initial": 300, "velocity": "mesh"},
        "region": {"strip": {"motion": motion}} if motion else {},
        "boundary": {
            "glowing": {"where": "abs(Y) < 1e-9", "temperature": 1000, "emissivity": 1},
            "face": {"where": "abs(Y - 0.5) < 1e-9", "emissivity": 1},
        },
        "enclosure": {"gap": {"surfaces": ["glowing", "face"], "surroundings": 0}},
        "time": {"end": 100, "steps": 100},
        "outputs": {"strip": {"mean": "strip"}},
    } | tables


def warmed(ends):
    """With the view factor of crossed strings. `ends` gives those of the strip's face at a time, as complex numbers."""

    def rate(t, u):
        first, second = ends(t)
        factor = (abs(second) + abs(first - 1) - abs(first) - abs(second - 1)) / 2
        return SIGMA * (factor * 1e12 - u**4) / 1e4

    return solve_ivp(rate, (0, 100), [300], t_eval=np.linspace(0, 100, 101), rtol=1e-10, max_step=1).y[0]


TILT = "0.5*sin(t/20)"
MOTIONS = {
    "slides": ({"x": "X + t/40 - 1"}, 1, lambda t: np.array([0, 1]) + t / 40 - 1 + 0.5j),
    "slides and rises": (
        {"x": "X + t/100", "y": "Y + 0.3*cos(t/15)"},
        1,
        lambda t: np.array([0, 1]) + t / 100 + 0.5j + 0.3j * math.cos(t / 15),
    ),
    "tilts": (
        {
            "x": f"0.5 + (X - 0.5)*cos({TILT}) - (Y - 0.5)*sin({TILT})",
            "y": f"0.5 + (X - 0.5)*sin({TILT}) + (Y - 0.5)*cos({TILT})",
        },
        1,
        lambda t: 0.5 + 0.5j + np.array([-0.5, 0.5]) * np.exp(0.5j * math.sin(t / 20)),
    ),
}


@pytest.mark.parametrize("name", MOTIONS)
def test_a_strip_that_moves_past_a_heater_follows_crossed_strings(tmp_path, name):
    motion, count, ends = MOTIONS[name]
    case = ale_heat.load_case(strips(tmp_path, motion))
    assert len(case.enclosures[0].coordinates) == count
    assert solve(case).outputs["strip"] == pytest.approx(warmed(ends), rel=1e-3)


def test_a_shape_that_follows_three_numbers_is_traced_at_each_step_and_refused_by_training(tmp_path):
    parameters = {name: {"default": 0.001, "range": [0, 0.002]} for name in "abc"}
    motion = {"x": "X + a*t", "y": "Y + b*t + (Y - 0.5)*X*c/100"}
    tables = strips(tmp_path, motion, parameters=parameters)
    tables["enclosure"]["gap"]["rays"] = 256
    exact = warmed(lambda t: np.array([0, 1]) + t / 1000 + 0.5j + 0.001j * t)
    assert solve(tables).outputs["strip"] == pytest.approx(exact, rel=1e-3)
    with pytest.raises(ale_heat.InputError, match=r"enclosure.gap: its shape follows 3 numbers, made of a, b, c and t"):
        ale_heat.train(tables, jobs=1)


def test_displaced_boundaries_change_the_shape(tmp_path):
    tables = strips(tmp_path, None)
    tables["boundary"] |= {"rest": {"where": "Y > 0.501", "displacement": [0, "t/200"]}}
    tables["boundary"]["face"]["displacement"] = [0, "t/200"]
    exact = warmed(lambda t: np.array([0, 1]) + 0.5j + 0.005j * t)
    assert solve(tables).outputs["strip"] == pytest.approx(exact, rel=1e-3)


def test_rays_are_traced_once_for_an_enclosure_that_moves_as_a_whole(tmp_path, monkeypatch):
    traced, trace = [], Surfaces.trace
    monkeypatch.setattr(Surfaces, "trace", lambda *given: traced.append(1) or trace(*given))
    tables = strips(tmp_path, None, parameters={"w": {"default": 0.01, "range": [0, 0.1]}})
    model = ale_heat.FullModel(
        tables | {"motion": {"x": "X*cos(w*t) - Y*sin(w*t) + t", "y": "X*sin(w*t) + Y*cos(w*t)"}}
    )
    for speed in (0.01, 0.03):
        assert model.solve({"w": speed}).outputs["strip"] == pytest.approx(warmed(lambda _: (0.5j, 1 + 0.5j)), rel=1e-3)
    assert len(traced) == 1


@pytest.mark.parametrize("position", ["0.013", "0.013 + t/100"])
def test_what_a_contact_covers_does_not_radiate(tmp_path, position):
    parts = {"board": block([(0, 0.1), (-0.01, 0)], [4, 1]), "chip": block([(0, 0.03), (0, 1e-4)], [3, 1])}
    tables = {
        "units": KELVIN,
        "mesh": write_parts(tmp_path / "chip.inp", **parts),
        "equation": {"conductivity": 1e4, "capacity": 1e18, "initial": 500, "velocity": "mesh"},
        "region": {"chip": {"motion": {"x": f"X + {position}"}}},
        "boundary": {"up": {"where": "abs(Y) < 1e-9 or Y > 9e-5", "emissivity": 0.2}},
        "contact": {"solder": {"between": ["chip", "board"], "conductance": 100}},
        "enclosure": {"room": {"surfaces": ["up"], "surroundings": 300}},
        "time": {"end": 1, "steps": 7},
        "outputs": {"gain": {"heat_flow": "room"}},
    }
    assert solve(tables).outputs["gain"][1:] == pytest.approx(0.1 * 0.2 * SIGMA * (300**4 - 500**4), rel=2e-3)


def test_a_flow_between_regions_counts_what_each_radiates(tmp_path):
    tables = box(tmp_path, 2, 10) | {
        "region": {"low": {"where": "Y < 0.5", "source": 1000}, "high": {"where": "Y > 0.5"}}
    }
    tables["boundary"]["outside"] = {"where": "Y > 1.09", "temperature": 300}
    tables["boundary"]["below"] = {"where": "abs(X - 0.5) < 0.5001 and Y > -1e-6 and Y < 0.5", "emissivity": 0.8}
    tables["enclosure"]["cavity"]["surfaces"] = ["below", "x0", "x1", "y1"]
    del tables["boundary"]["y0"]
    tables["outputs"] = {"up": {"heat_flow": ["low", "high"]}, "radiated": {"heat_flow": "below"}}
    found = last(solve(tables))
    assert found["up"] - found["radiated"] == pytest.approx(1000 * 0.22, rel=1e-8) and found["radiated"] < -100


def test_a_switched_emissivity_is_integrated_over_the_step():
    tables = vacuum_gap(emissivities=["where(t < 5, 0.8, 0)"] * 2, conductivity=1e4)
    tables["region"]["a"] = {"initial": 1000}
    solution = solve(tables | {"time": {"end": 10, "steps": 21}, "outputs": {"b": {"mean": "b"}}})
    exact = solve_ivp(lambda _, u: SIGMA * ((1300 - u) ** 4 - u**4) / 1.5 / 2000, (0, 5), [300], rtol=1e-10).y[0, -1]
    error = abs(last(solution)["b"] - exact)
    assert error < 0.6 and error / 2 < solution.step_estimates["b"] < 3


def test_a_plate_that_passes_its_heater_between_two_steps_draws_a_warning(tmp_path):
    tables = conveyor(tmp_path, steps=10)
    tables["parameters"]["speed"], tables["enclosure"]["oven"]["rays"] = 0.06, 256
    with pytest.warns(UserWarning, match="'faces' and 'element' pass each other within one step of 15 .* steps of 1.7"):
        solve(tables)
    solve(tables | {"time": {"end": 150, "steps": 90}})
    tables["region"]["plate"]["motion"]["x"] = "X + where(t < 70, 0, 0.9)"
    solve(tables)


def heated_gap(cells, patches):
    tables = vacuum_gap(cells=[cells])
    tables["boundary"] |= {"bottom": {"heat_flux": "3e4*exp(-(x/0.05)^2)"}, "top": {"convection": 20, "ambient": 300}}
    tables["enclosure"]["gap"] |= {"patches": patches, "rays": 512}
    return tables | {"outputs": {"hottest": {"max": "b"}}}


@pytest.mark.parametrize(
    ("cells", "patches", "remedy"), [(200, 30, "Set enclosure.gap.patches to 120"), (12, 30, "refine the mesh")]
)
def test_patches_that_are_too_large_draw_a_warning(cells, patches, remedy):
    with pytest.warns(UserWarning, match=f"The irradiation changes too much .* {remedy}"):
        coarse = last(solve(heated_gap(cells, patches)))["hottest"]
    fine, finest = (last(solve(heated_gap(200, each)))["hottest"] for each in (200, 400))
    assert abs(coarse - finest) > 8 > 3 > abs(fine - finest)


def test_patches_that_cannot_be_checked_draw_a_warning(monkeypatch):
    monkeypatch.setattr(Enclosure, "missed_load", lambda _, state: np.full(len(state), np.nan))
    with pytest.warns(UserWarning, match="patches of enclosure.gap could not be checked"):
        solve(heated_gap(200, 200))


@pytest.mark.slow
def test_two_ranks_share_the_rays_and_give_what_one_does(tmp_path):
    tables = conveyor(tmp_path, (9, 1), 6, (2,))
    tables["enclosure"]["oven"]["rays"], tables["time"]["end"] = 256, 60
    script = f"""
import json, ale_heat
from mpi4py import MPI
case = ale_heat.load_case({tables})
if MPI.COMM_WORLD.rank == 0:  # the other then lacks what this has traced
    ale_heat.FullModel(case).solve(end=20)
solution = ale_heat.FullModel(case, MPI.COMM_WORLD).solve()
model = ale_heat.train(case, 1e-2)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([{{n: each[-1] for n, each in own.outputs.items()}} for own in (solution, model.solve())]))
"""
    line = ["mpirun", "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(
        line, cwd=ROOT, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    alone = [last(each.solve()) for each in (ale_heat.FullModel(tables), ale_heat.train(tables, 1e-2, jobs=1))]
    assert json.loads(done.stdout) == [pytest.approx(each, rel=1e-7) for each in alone]
