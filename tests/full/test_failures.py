"""What a solve says when it fails, or when the case is likely not what was meant."""

import math
import subprocess
import sys

import pytest
from scipy.optimize import brentq

import ale_heat
from ale_heat import SolveError
from ale_heat.base.errors import AleHeatWarning
from tests.helpers import ENVIRONMENT, changed, interval, solve, warnings_of

# Frank-Kamenetskii's slab has no steady state beyond d = 0.8785.
SLAB = interval(
    50,
    parameters={"d": {"default": 0.8, "range": [0.1, 0.95]}},
    equation={"diffusion": 1, "source": "d*exp(u)"},
    boundary={"right": {"value": 0}},
    outputs={"centre": {"point": [0]}},
)


def centre_of_slab(d):
    return brentq(lambda u: 2 * math.exp(-u) * math.acosh(math.exp(u / 2)) ** 2 - d, 1e-9, 1.18)


@pytest.mark.parametrize(
    "solver",
    [{}, pytest.param({"nonlinear": "picard"}, marks=pytest.mark.slow), {"petsc": {"snes_linesearch_type": "basic"}}],
)
def test_a_runaway_is_named_and_spoils_nothing(solver):
    model = ale_heat.FullModel(SLAB | {"solver": solver})
    for d in (0.88, 0.885, 0.89, 0.9, 2):
        with pytest.raises(SolveError, match="did not converge") as failure:
            model.solve({"d": d})
        assert "MUMPS" not in str(failure.value)
        assert model.solve({"d": 0.8}).outputs["centre"][0] == pytest.approx(centre_of_slab(0.8), rel=1e-3)


def test_a_run_goes_on_after_a_step_that_runs_away():
    run = ale_heat.FullModel(SLAB | {"time": {"end": 1, "steps": 100}}).start({"d": 2})
    with pytest.raises(SolveError, match="did not converge"):
        run.step(dt=100)
    assert run.step(dt=1e-3)["centre"] == pytest.approx(2e-3, rel=0.01)


def test_training_leaves_those_samples_out():
    with pytest.warns(AleHeatWarning, match="cannot solve .* left out"):
        model = ale_heat.train(SLAB)
    assert model.met
    for d in (0.1, 0.8, 0.86):
        assert model.solve({"d": d}).outputs["centre"][0] == pytest.approx(centre_of_slab(d), rel=2e-3)
    with pytest.raises(SolveError, match="broke down"):
        model.solve({"d": 0.9})


ROOM = {
    "mesh": {"bounds": [[0, 0.1]], "cells": 10},
    "equation": {"capacity": 2e6, "diffusion": 1, "initial": 15},
    "boundary": {"left": {"transfer": 2, "ambient": 0}},
    "time": {"end": 1e5, "steps": 50},
}


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"boundary": {"right": {"flux": "where(u < 21, 200, 0)"}}}, "boundary.right.flux"),
        ({"boundary": {"right": {"flux": "100*(1 - sign(u - 21))"}}}, "boundary.right.flux"),
        ({"equation": {"source": "heater(u)"}, "curves": {"heater": [[21, 2e3], [21, 0]]}}, "equation.source"),
    ],
)
def test_a_jump_in_u_is_named(change, key):
    with pytest.raises(SolveError, match=f"{key} jumps at u = 21,"):
        solve(changed(ROOM, **change))


def test_a_jump_that_is_spread_out_solves_and_one_far_away_is_not_blamed():
    smooth = changed(ROOM, boundary={"right": {"flux": "heater(u)"}}, curves={"heater": [[20.9, 200], [21.1, 0]]})
    assert solve(smooth).values()[-1] == pytest.approx(21, abs=0.1)
    with pytest.raises(SolveError, match="can run away"):
        solve(changed(SLAB, equation={"source": "d*exp(u) + where(u < -50, 1, 0)"}), d=1)


@pytest.mark.parametrize(
    ("unit", "condition", "words"),
    [
        ("°C", {"flux": "5.67e-8*(300^4 - u^4)"}, "(u + 273.15)"),
        ("degC", {"flux": "10*(20 - u) + 5.67*(3^4 - (u/100)^4)"}, "(u + 273.15)"),
        ("Celsius", {"transfer": "5.67e-8*(u^2 + 300^2)*(u + 300)", "ambient": 300}, "(u + 273.15)"),
        ("°F", {"flux": "5.4e-9*(300^4 - u^4)"}, "(u + 459.67)"),
        ("K", {"flux": "5.67e-8*(300^4 - (u + 273.15)^4)"}, "already"),
        ("°C", {"flux": "5.67e-8*(300^4 - (u + 273.15)^4)"}, None),
        ("K", {"flux": "5.67e-8*(300^4 - u^4)"}, None),
        ("", {"flux": "5.67e-8*(300^4 - u^4)"}, None),
        ("°C", {"transfer": "5 + 0.1*u + 1e-3*u^2 + 1e-5*u^3", "ambient": 20}, None),
        ("°C", {"flux": "-1e-3*(u - 10)^4"}, None),
    ],
)
@pytest.mark.parametrize("steady", [False, True])
def test_radiation_on_the_wrong_scale(unit, condition, words, steady):
    case = changed(ROOM, units={"u": unit}, boundary={"left": {"value": 15}, "right": condition})
    said = warnings_of({key: table for key, table in case.items() if not (steady and key == "time")})
    assert ("radiation" in said and words in said) if words else "radiation" not in said


BODY = interval(2, parameters={"q": 1.0, "off": 1.0}, time={"end": 4, "steps": 40})


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"equation": {"source": "q*where(t < off, 1, 0)"}}, 6),
        ({"equation": {"source": "q*power"}, "inputs": {"power": "off"}}, 24),
        ({"equation": {"source": "q*t/off"}}, 16 / 3),
        ({"boundary": {"all": {"value": "q*min(t, off)"}}, "equation": {"diffusion": 1e6}}, 6),
        ({"equation": {"source": 1, "capacity": "2*u/q/off + 1e-9", "initial": 1}}, 5),
        ({"equation": {"source": 1}, "outputs": {"result": {"expression": "mean*q*off"}}}, 24),
        (
            {"equation": {"source": 1}, "outputs": {"result": {"mean": "domain", "over_time": "mean", "since": "off"}}},
            3.5,
        ),
        ({"motion": {"x": "X*(1 + q*t/off)"}, "outputs": {"result": {"size": "domain"}}}, 11 / 3),
    ],
    ids=["switch", "input", "smooth", "value", "enthalpy", "expression", "since", "motion"],
)
def test_a_changed_constant_is_used(change, expected):
    case = changed(BODY | {"outputs": dict.fromkeys(("mean", "result"), {"mean": "domain"})}, **change)  # noqa: RUF024
    model, given = ale_heat.FullModel(case), {"q": 2, "off": 3}
    model.solve()
    run = model.start(given)
    assert [run.step() for _ in range(40)][-1]["result"] == pytest.approx(expected, rel=2e-3)
    assert model.solve(given).outputs["result"][-1] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("name", ["rod", "nonlinear-moving"])
def test_a_script_may_end_with_a_run_alive(name):
    script = f"import ale_heat; run = ale_heat.FullModel({name!r}).start(); run.step()"
    done = subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
