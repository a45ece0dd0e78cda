"""Round bodies. Their orders of convergence and published values are among the verification's checks."""

import math

import numpy as np
import pytest

import ale_heat
from ale_heat import InputError
from tests.helpers import interval

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def can(symmetry="about-y", **tables):
    mesh = {"bounds": [[0, 1], [0, 1]], "cells": 6, "degree": 2, "symmetry": symmetry}
    return {"mesh": mesh, "equation": {"diffusion": 1}} | tables


def ball(**tables):
    return interval(**tables) | {"mesh": {"bounds": [[0, 1]], "cells": 20, "symmetry": "sphere"}}


@pytest.mark.parametrize(
    ("symmetry", "radius", "side", "axis"), [("about-y", "x", "right", "left"), ("about-x", "y", "top", "bottom")]
)
def test_outputs_are_those_of_the_whole_body(symmetry, radius, side, axis):
    """A cylinder of radius R and length 1, heated evenly: u = R² − r²."""
    case = can(
        symmetry,
        parameters={"R": {"default": 2, "range": [1, 3]}},
        motion={radius: f"R*{radius.upper()}"},
        equation={"diffusion": 1, "source": 4},
        boundary={side: {"value": 0}},
        outputs={
            "volume": {"size": "domain"},
            "skin": {"size": "all"},
            "mean": {"mean": "domain"},
            "total": {"integral": "domain"},
            "axis": {"mean": axis},
            "flow": {"heat_flow": side},
        },
    )
    expected = [4 * math.pi, 12 * math.pi, 2, 8 * math.pi, 4, -16 * math.pi]
    for model in (ale_heat.FullModel(case), ale_heat.train(case, samples=3)):
        assert [series[0] for series in model.solve().outputs.values()] == pytest.approx(expected)


def test_the_axis_is_no_boundary():
    case = ball(equation={"diffusion": 1, "source": 6}, boundary={"all": {"value": 0}}, outputs={"c": {"point": [0]}})
    assert ale_heat.FullModel(case).solve().outputs["c"][0] == pytest.approx(1, abs=5e-3)
    with pytest.warns(UserWarning, match="boundary.left: it lies on the axis"):
        ale_heat.load_case(case | {"boundary": {"left": {"value": 1}}})
    shell = case | {"motion": {"x": "1 + X"}, "outputs": {"c": {"point": [1]}}}
    assert ale_heat.FullModel(shell).solve().outputs["c"][0] == pytest.approx(0, abs=1e-12)


def test_the_axis_slides_under_a_piston():
    walls = {"top": {"displacement": [0, "-t/2"]}, "right": {"displacement": [0, "free"]}}
    solution = ale_heat.FullModel(can(boundary=walls, time={"end": 1, "steps": 2})).solve()
    assert solution.points() == pytest.approx(solution.points(0) * [1, 0.5])


def test_a_swelling_medium_keeps_its_heat():
    equation = {"diffusion": 0.1, "velocity": "mesh", "conservative": True, "initial": "1 + x"}
    case = ball(motion={"x": "X*(1 + t)"}, equation=equation, time={"end": 1, "steps": 200})
    heat = ale_heat.FullModel(case | {"outputs": {"heat": {"integral": "domain"}}}).solve().outputs["heat"]
    assert heat == pytest.approx(7 * math.pi / 3, rel=1e-3)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (can() | {"mesh": can()["mesh"] | {"bounds": [[-1, 1], [0, 1]]}}, r"x is the radius, and it is negative"),
        (can(motion={"x": "X - t"}, time={"end": 1, "steps": 2}), r"makes it negative \(-0.5\) at t = 0.5"),
        (can("sphere"), '"sphere" needs a 1D mesh, and this is 2D. Use "about-x" or "about-y"'),
    ],
)
def test_what_is_refused(case, words):
    with pytest.raises(InputError, match=f"mesh.symmetry: .*{words}"):
        ale_heat.FullModel(case).solve()


def test_the_error_its_estimate_and_its_bound_are_in_the_norm_of_the_whole_body():
    case = ball(
        parameters={"k": {"default": 0.1, "range": [0.02, 0.5]}},
        motion={"x": "X*(1 + 0.2*sin(3*t))"},
        equation={"diffusion": "k", "source": "exp(-10*x^2)"},
        boundary={"right": {"value": 0}},
        time={"end": 1, "steps": 20},
    )
    model = ale_heat.train(case, modes=3, samples=4)
    (sample,) = ale_heat.validate(model, 1).samples
    full, fast = (each.solve(sample.parameters) for each in (ale_heat.FullModel(case), model))
    radii = [np.linspace(0, full.points(step).max(), 4001) for step in range(1, 21)]
    u, v = (
        np.array([np.interp(r, each.points(step)[:, 0], each.values(step)) for step, r in enumerate(radii, start=1)])
        for each in (full, fast)
    )
    weights = np.array([r**2 * r[1] for r in radii])
    error = math.sqrt((weights * (u - v) ** 2).sum() / (weights * (u - np.average(u, weights=weights)) ** 2).sum())
    assert sample.error == pytest.approx(error, rel=5e-3)
    assert sample.error_estimate == pytest.approx(error, rel=0.2)
    assert error < ale_heat.certify(model, sample.parameters).error_bound < 100 * error
