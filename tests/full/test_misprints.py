"""Forms of the method that circulate in print, each told apart from the right one."""

import numpy as np
import pytest

from ale_heat import load_case
from benchmarks.verification import built_in
from tests.helpers import fields, interval, solve


def test_bdf2_weights():
    u = fields(solve(interval(equation={"diffusion": 1, "reaction": 1, "initial": 1}, time={"end": 1, "steps": 2})))[
        :, 0
    ]
    assert u[1] == pytest.approx(1 / 1.5)
    assert (1.5 * u[2] - 2 * u[1] + 0.5 * u[0]) / 0.5 + u[2] == pytest.approx(0, abs=1e-12)
    assert abs((0.75 * u[2] - 0.5 * u[1] + 0.25 * u[0]) / 0.5 + u[2]) > 0.1


@pytest.mark.parametrize("velocity", [0, "mesh"])
def test_bdf2_and_the_lifting_have_the_mesh_velocity_once(velocity):
    """u = x is its own lifting, and stays at rest. A medium that moves with the mesh drops the w term."""
    equation = {"diffusion": 0.1, "initial": "x", "velocity": velocity}
    time = {"end": 1, "steps": 10}
    solution = solve(
        interval(motion={"x": "X*(2 - t)"}, equation=equation, boundary={"all": {"value": "x"}}, time=time)
    )
    error = np.abs(solution.values() - solution.points()[:, 0]).max()
    assert error < 1e-13 if velocity == 0 else error > 0.1


@pytest.mark.parametrize(
    ("name", "phi", "rate", "right", "printed"),
    [
        ("mfp1", "(1 - exp(-beta*t))", "beta*exp(-beta*t)", "2*(1 + 3*epsilon*x^2)", "2*(1 + epsilon*x^2)"),
        ("mfp2", "cos(omega_f*t)", "-omega_f*sin(omega_f*t)", "2*(1 + 3*epsilon*x^2)", "(1 + 3*epsilon*x^2)"),
    ],
)
def test_manufactured_sources(name, phi, rate, right, printed):
    def error(factor):
        source = f"{rate}*(1 + delta^2*x^2) - delta^2*alpha0*{factor}*{phi}"
        return solve(load_case(built_in(name, equation={"source": source}), cells=100, steps=200)).errors["l2"]

    assert error(right) < 5e-5
    assert error(printed) > 5e-3


@pytest.mark.parametrize(("name", "printed", "right"), [("adr", 0.1747, 0.1858425), ("adr-lifted", -1.2856, 1.6823885)])
def test_reference_rows(name, printed, right):
    middle = solve(name).outputs["middle"][0]
    assert abs(middle - right) < 5e-8 < 0.01 < abs(middle - printed)
