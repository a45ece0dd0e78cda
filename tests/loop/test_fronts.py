"""Fronts that move by their own heat flow, against closed forms."""

import numpy as np
import pytest
from scipy.special import exp1

import ale_heat
from benchmarks.feedback import FRONT
from tests.helpers import changed, may_warn, solve
from tests.loop.cases import MELTING

# u = exp(t − x) − 1, and the front is at t.
EXPONENTIAL = {
    "mesh": {"bounds": [[0, 1]], "cells": 40, "degree": 2},
    "motion": {"x": "X*front"},
    "equation": {"conductivity": 1, "initial": "exp(t - x) - 1"},
    "boundary": {"left": {"temperature": "exp(t) - 1"}, "right": {"temperature": 0}},
    "states": {"front": {"initial": 0.2, "rate": "-q"}},
    "time": {"start": 0.2, "end": 1, "steps": 20},
    "outputs": {"q": {"heat_flow": "right"}},
}
ABLATION = {
    "mesh": {"layers": [{"name": "shield", "thickness": 0.01, "cells": 100, "growth": 1.05}]},
    "motion": {"x": "X + depth*(1 - X/0.01)"},
    "equation": {"conductivity": 0.2, "capacity": 2e6, "initial": 300},
    "boundary": {"left": {"heat_flux": "2e6 - 4e9*rate(depth)"}},
    "states": {"depth": {"initial": 0, "rate": "0.01*max(face - 800, 0)"}},
    "time": {"end": 10, "steps": 400, "first": 1e-5},
    "outputs": {
        "face": {"material_point": [0]},
        "speed": {"expression": "rate(depth)"},
        "begins": {"when": "face > 750"},
    },
}


def test_one_phase():
    assert solve(MELTING).outputs["front"][-1] == pytest.approx(25.75228e-3, rel=2e-3)


def test_two_phases():
    last = {
        name: series[-1] for name, series in solve(FRONT | {"time": FRONT["time"] | {"steps": 400}}).outputs.items()
    }
    assert last["front"] == pytest.approx(30.025e-3, rel=2e-3)
    assert [last["at_10mm"], last["at_40mm"]] == pytest.approx([-13.230, 1.997], abs=0.025)


@pytest.mark.parametrize("moved_by", ["motion", "displacement"])
def test_a_front_is_of_second_order_and_knows_its_error(moved_by):
    case = dict(EXPONENTIAL)
    if moved_by == "displacement":
        walls = {
            name: own | {"displacement": [shift]}
            for (name, own), shift in zip(case["boundary"].items(), (0, "front - 1"), strict=True)
        }
        case |= {"motion": {}, "boundary": walls}
    solutions = [ale_heat.FullModel(case).solve(steps=steps) for steps in (20, 40, 80)]
    errors = [np.abs(each.outputs["front"] - each.times).max() for each in solutions]
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx(2, abs=0.15)
    assert 0.5 < solutions[0].step_estimates["front"] / errors[0] < 3
    assert solutions[0].points(-1).max() == pytest.approx(1, abs=1e-4)
    assert solutions[0].balance.imbalance / solutions[1].balance.imbalance == pytest.approx(4, rel=0.1)


@may_warn("The time steps are too long")
def test_franks_disc():
    start = 1.562123928
    radii = start + np.r_[0, np.geomspace(1e-3, 19, 400)]

    def exact(radius, time):
        return -0.5 * (1 - exp1(radius**2 / 4 / time) / exp1(start**2 / 4))

    melt = {"name": "melt", "thickness": 1, "cells": 80, "growth": 1.04}
    solution = solve({
        "mesh": {"layers": [melt], "symmetry": "cylinder", "start": 1},
        "motion": {"x": "R + (X - 1)*(20 - R)"},
        "curves": {"first": np.column_stack([radii, exact(radii, 1)]).tolist()},
        "equation": {"conductivity": 1, "initial": "first(x)"},
        "boundary": {"left": {"temperature": 0}, "right": {"temperature": -0.5}},
        "states": {"R": {"initial": start, "rate": "q/(2*pi*R)"}},
        "time": {"start": 1, "end": 4, "steps": 60},
        "outputs": {"q": {"heat_flow": "left"}},
    })  # fmt: skip
    assert solution.outputs["R"] == pytest.approx(start * np.sqrt(solution.times), rel=2e-3)
    assert solution.values(-1) == pytest.approx(exact(solution.points(-1)[:, 0], 4), abs=5e-4)


def test_landaus_ablation():
    solution = solve(ABLATION)
    below = solution.points(-1)[:, 0] - solution.outputs["depth"][-1]
    assert solution.outputs["speed"][-1] == pytest.approx(4e-4, rel=2e-3)
    assert solution.outputs["begins"][-1] == pytest.approx(0.019635 * 0.9**2, rel=2e-3)
    assert np.interp(0.25e-3, below, solution.values(-1)) == pytest.approx(483.94, abs=0.5)


def test_a_front_that_reaches_the_end_of_its_body_is_named_and_the_steps_are_kept():
    run = ale_heat.FullModel(changed(ABLATION, time={"end": 30, "steps": 60, "first": 0.5})).start()
    with pytest.raises(ale_heat.SolveError, match=r"tangled at t = 2[45].* depth = 0.01.* reached the end of its body"):
        for _ in range(60):
            run.step()
    assert 0.0097 < run.outputs["depth"] < 0.01


def test_a_tolerance_follows_a_front():
    solution = ale_heat.FullModel(EXPONENTIAL).solve(steps=2, step_tol=1e-4)
    assert solution.outputs["front"] == pytest.approx(solution.times, abs=1e-4)
