"""However the mesh moves between the steps, the field is not dragged along with it."""

import functools
import math

import numpy as np
import pytest
from scipy.special import erfc

import ale_heat
from ale_heat.base.errors import AleHeatWarning
from ale_heat.case.mesh_velocity import BY_POSITIONS
from ale_heat.timeline.timeline import plan
from benchmarks.importer import imported
from tests.helpers import changed, interval, solve, square, warnings_of

BULGE = "X*(1 - X)"
MOTIONS = {
    "ramp within a step": f"0.4*min(1, max(0, (t - 0.52)/0.01))*{BULGE}",
    "kinks on the steps": f"min(max(t, 0.2), 0.6)*{BULGE}",
    "kinks between them": f"abs(t - 0.437)*{BULGE}",
    "jump": f"where(t < 0.43, 0, 0.4*{BULGE})",
    "stairs": f"0.1*floor(4.3*t)*{BULGE}",
    "smooth stroke": f"0.2*tanh((t - 0.53)/0.002)*{BULGE}",
    "travelling kink": f"0.5*max(0, 0.8*t - X)*{BULGE}",
    "input that jumps": f"sin(push*X)*{BULGE}",
}


def at_rest(motion, **tables):
    """u = 20 + 60 x at all times."""
    return interval(
        20,
        parameters={"k": {"default": 0.02, "range": [0.01, 0.05]}},
        inputs={"push": {"default": "where(t < 0.43, 0, 0.5)", "range": [0, 0.5], "rate": 20}}
        if "push" in motion
        else {},
        motion={"x": f"X + {motion}"},
        equation={"diffusion": "k", "initial": "20 + 60*x"},
        boundary={"left": {"value": 20}, "right": {"value": 80}},
        time={"end": 1, "steps": 20},
        **tables,
    )


def off_the_line(solution, *step):
    return np.abs(solution.values(*step) - 20 - 60 * solution.points(*step)[:, 0]).max()


@pytest.mark.parametrize("scheme", ["bdf1", "bdf2"])
@pytest.mark.parametrize("name", MOTIONS)
def test_a_linear_field_stays_exact(name, scheme):
    case = changed(at_rest(MOTIONS[name]), time={"scheme": scheme})
    solution, run = solve(case), ale_heat.FullModel(case).start()
    assert max(off_the_line(solution, step) for step in range(21)) < 1e-7
    for dt in [0.05, 0.02, 0.08, 0.05] * 5:
        run.step(dt=dt)
        assert off_the_line(run) < 1e-7


@pytest.mark.parametrize("name", ["ramp within a step", "jump", "smooth stroke", "input that jumps"])
def test_so_it_does_in_the_reduced_model(name):
    model = ale_heat.train(at_rest(MOTIONS[name]), tol=1e-4)
    for steps in (20, 33):
        solution = model.solve({"k": 0.04}, steps=steps)
        assert max(off_the_line(solution, step) for step in range(steps + 1)) < 0.01
    run = model.start()
    for _ in range(20):
        run = model.resume(run.save())
        run.step()
        assert off_the_line(run) < 0.01


def test_so_it_does_when_a_wall_slides_along_itself():
    case = square(
        6,
        parameters={"k": {"default": 0.02, "range": [0.01, 0.05]}},
        equation={"diffusion": "k", "initial": "20 + 60*x"},
        boundary={
            "left": {"value": 20},
            "right": {"value": 80},
            "top": {"displacement": [f"where(t < 0.43, 0, 0.4)*{BULGE}", 0]},
        },
        time={"end": 1, "steps": 10},
    )
    assert off_the_line(solve(case)) < 1e-7
    assert off_the_line(ale_heat.train(case, tol=1e-4).solve({"k": 0.04})) < 0.01


@pytest.mark.parametrize(("scheme", "order"), [("bdf1", 1), ("bdf2", 2)])
@pytest.mark.parametrize("name", ["kinks on the steps", "kinks between them", "travelling kink"])
def test_a_decaying_sine_keeps_the_order(name, scheme, order):
    case = interval(
        motion={"x": f"X + {MOTIONS[name]}"},
        equation={"diffusion": 0.1, "initial": "sin(pi*x)", "exact": "exp(-0.1*pi^2*t)*sin(pi*x)"},
        boundary={"all": {"value": 0}},
        time={"end": 1, "steps": 40, "scheme": scheme},
    )
    model = ale_heat.FullModel(changed(case, mesh={"cells": 200, "degree": 2}))
    coarse, fine = (model.solve(steps=steps).errors["l2"] for steps in (40, 320))
    assert math.log(coarse / fine, 8) > order - 0.2


@pytest.mark.parametrize("name", ["rod", "channel", "engine", "vessel", "weld", "moving-hole", "mfp1", "mfp2-fixed"])
def test_a_smooth_motion_keeps_its_derivative(name):
    case = ale_heat.load_case(name)
    for point in (0.0, 0.5, 1.0):
        values = case.values(case.from_unit(np.full(len(case.parameters), point)))
        assert not plan(case, values).known[BY_POSITIONS].any()


def cut_back(duration):
    """A heated face loses 5 mm at t = 20 s."""
    return {
        "parameters": {"q": {"default": 5e5, "range": [2e5, 1e6]}},
        "mesh": {"bounds": [[0, 0.05]], "cells": 100},
        "motion": {"x": f"X + 0.005*min(1, max(0, (t - 20)/{duration}))*(1 - X/0.05)"},
        "equation": {"capacity": 2e6, "diffusion": 4, "initial": 300},
        "boundary": {"left": {"flux": "q"}},
        "time": {"end": 25, "steps": 50},
        "outputs": {"face": {"material_point": [0]}},
    }


def face_after_a_sudden_cut(q=5e5, k=4, alpha=2e-6):
    """What is left of the profile spreads by the half-space's Green's function, and the flux heats it anew."""

    def heated(x, t):
        s = x / (2 * np.sqrt(alpha * t))
        return 2 * q / k * np.sqrt(alpha * t) * (np.exp(-(s**2)) / np.sqrt(np.pi) - s * erfc(s))

    x = np.linspace(0, 0.04, 4001)
    kernel = np.exp(-(x**2) / (4 * alpha * 5)) / np.sqrt(np.pi * alpha * 5)
    return 300 + np.trapezoid(kernel * heated(x + 0.005, 20), x) + heated(0, 5)


def test_a_stroke_within_a_step_is_warned_of_and_right_once_it_takes_several():
    model = ale_heat.FullModel(cut_back(0.02))
    with pytest.warns(AleHeatWarning, match=r"\[motion\] moves the mesh by 0.00\d+ in the step at t = 20.5"):
        assert model.solve().outputs["face"][-1] == pytest.approx(face_after_a_sudden_cut(), rel=0.1)
    assert model.solve(steps=10_000).outputs["face"][-1] == pytest.approx(face_after_a_sudden_cut(), rel=3e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"motion": cut_back(4)["motion"]},
        {"equation": {"velocity": "mesh"}},
        {"equation": {"diffusion": 4000}},
        {"boundary": {"left": {"flux": 0}}},
    ],
    ids=["slow", "the material moves along", "heat spreads further", "uniform"],
)
def test_a_stroke_that_does_no_harm_draws_no_warning(change):
    assert warnings_of(changed(cut_back(0.02), **change)) == ""


def test_a_sudden_compression_is_warned_of():
    gas = interval(
        motion={"x": "X*where(t < 0.43, 1, 0.6)"},
        equation={"diffusion": 1, "velocity": "mesh", "conservative": True, "initial": 1},
        time={"end": 1, "steps": 100},
    )
    assert "too far for one step" in warnings_of(gas)
    slower = changed(gas, motion={"x": "X*(1 - 0.4*min(1, max(0, (t - 0.43)/0.2)))"})
    assert solve(slower).values() == pytest.approx(1 / 0.6, rel=2e-3)


@functools.cache
def trained_stroke():
    with pytest.warns(AleHeatWarning, match="too far for one step"):
        return ale_heat.train(cut_back(0.02), tol=1e-3)


def test_every_way_of_running_warns_of_it():
    model = trained_stroke()
    with pytest.warns(AleHeatWarning, match="too far for one step"):
        assert model.solve().outputs["face"] == pytest.approx(solve(model.case).outputs["face"], abs=2)
    for run in (model.start(), ale_heat.FullModel(model.case).start()):
        for _ in range(40):
            run.step()
        with pytest.warns(AleHeatWarning, match="too far for one step"):
            run.step()


@pytest.mark.slow
def test_so_does_an_fmu(tmp_path):
    ale_heat.export(trained_stroke(), tmp_path / "cut.fmu", platforms=["linux64"])
    with imported(tmp_path / "cut.fmu") as fmu:
        fmu.step({}, 20)
        assert fmu.said == []
        fmu.step({}, 5)
        assert ["too far for one step" in each for each in fmu.said] == [True]
