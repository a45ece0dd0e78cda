"""A fluid that warms along a wall."""

import numpy as np
import pytest

import ale_heat
from tests.helpers import changed, solve
from tests.loop.cases import TUBE

# The wall is at 80 °C, and has 100 W/K to the fluid.
PLATE = {
    "parameters": {"W": 50},
    "mesh": {"bounds": [[0, 1], [0, 0.1]], "cells": [32, 1]},
    "equation": {"conductivity": 1e7, "initial": 80},
    "boundary": {"top": {"temperature": 80}},
    "channel": {"water": {"wall": "bottom", "path": [[0, 0], [1, 0]], "flow": "W", "inlet": 20, "convection": 100}},
}


def with_water(case, **keys):
    return changed(case, channel={"water": case["channel"]["water"] | keys})


def last(solution):
    return {name: series[-1] for name, series in solution.outputs.items()}


@pytest.fixture(scope="module")
def tube():
    return ale_heat.FullModel(TUBE)


def test_the_tube(tube):
    found = last(solution := tube.solve())
    assert (found["water"], -found["taken"]) == (pytest.approx(70.933286, abs=0.04), pytest.approx(2129.0114, rel=1e-3))
    # The film has this share of the resistance from the fluid to the outside.
    film = 1 / (1 + 3000 * 0.005 * np.log(4) / 15)
    assert found["near_start"] == pytest.approx(80 - 60 * (1 - film) * (9.066714 / 60) ** 0.125, abs=0.2)
    balance = solution.balance
    assert (balance.carried, balance.channels["water"]) == pytest.approx([found["taken"]] * 2)
    assert abs(balance.imbalance) < 1e-8 * abs(balance.carried)


def test_a_reversed_flow_enters_at_the_end(tube):
    forward, backward = last(tube.solve()), last(tube.solve({"W": -41.8}))
    assert (backward["water"], backward["near_end"]) == pytest.approx(
        (forward["water"], forward["near_start"]), abs=0.02
    )


@pytest.mark.parametrize("flow", [0, 1e-6, 0.1, 1, 3, 10, -2, 1e6])
def test_no_flow_makes_it_oscillate(tube, flow):
    solution = tube.solve({"W": flow})
    points, values = solution.points(), solution.values()
    wall = values[points[:, 1] < 0.005001][np.argsort(points[points[:, 1] < 0.005001, 0])]
    # The triangles in the corners disturb the wall there, whatever the fluid does.
    assert (np.diff(wall[2:-2]) * np.sign(flow) > -0.005).all()
    assert 20 <= last(solution)["water"] <= 80 + 1e-6


def test_channels_in_series_along_a_bent_path_and_from_a_node():
    walls = {
        "first": {"where": "Y < 1e-9 and X < 0.5"},
        "second": {"where": "(Y < 1e-9 and X > 0.5) or X > 1 - 1e-9"},
        "top": {"temperature": 80},
    }
    own = {"flow": 50, "convection": 100}
    channels = {
        "a": own | {"wall": "first", "path": [[0, 0], [0.5, 0]], "inlet": "tank"},
        "b": own | {"wall": "second", "path": [[0.5, 0], [1, 0], [1, 0.1]], "inlet": "a"},
    }
    case = PLATE | {
        "boundary": walls,
        "channel": channels,
        "node": {"tank": {"power": "50*(b - tank) + 100*(20 - tank)"}},
    }
    found, left = last(solution := solve(changed(case, mesh={"cells": [32, 4]}))), np.exp(-110 / 50)
    tank = (50 * 80 * (1 - left) + 100 * 20) / (150 - 50 * left)
    expected = [tank, 80 - (80 - tank) * np.exp(-1), 80 - (80 - tank) * left]
    assert [found["tank"], found["a"], found["b"]] == pytest.approx(expected, abs=0.03)
    assert abs(solution.balance.imbalance) < 1e-3


def test_a_fluid_with_a_capacity_arrives_after_its_transit_time():
    case = with_water(PLATE, convection=0, capacity=100, initial=0, inlet=1) | {"time": {"end": 8, "steps": 200}}
    solution = solve(case)
    assert np.trapezoid(1 - solution.outputs["water"], solution.times) == pytest.approx(100 / 50, rel=1e-3)
    assert -1e-3 < solution.outputs["water"].min() < solution.outputs["water"].max() < 1 + 1e-3
    assert (solution.balance.stored, solution.balance.carried) == pytest.approx((100, 100), rel=1e-4)


def test_a_fluid_that_is_replaced_within_the_first_step_leaves_no_large_step_estimate():
    body = {"equation": {"conductivity": 200, "capacity": 2e6, "initial": 80}, "boundary": {}}
    case = with_water(PLATE | body, capacity=100) | {"time": {"end": 400, "steps": 20}}
    model = ale_heat.FullModel(case | {"outputs": {"plate": {"mean": "domain"}}})
    solution, finer = model.solve(), model.solve(steps=640)
    error = np.abs(solution.outputs["plate"] - finer.outputs["plate"][::32]).max()
    assert 0.5 < solution.step_estimates["plate"] / error < 3


def test_a_pump_that_stops_and_takes_the_convection_with_it():
    case = with_water(PLATE, flow="50*pump", convection="100*pump") | {"time": {"end": 1, "steps": 10}}
    outlet = solve(case | {"inputs": {"pump": "where(abs(t - 0.5) < 0.2, 0, 1)"}}).outputs["water"]
    assert np.isfinite(outlet).all()
    assert outlet[-1] == pytest.approx(80 - 60 * np.exp(-2), abs=0.03)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"path": [[0, 0], [1000, 0]]}, "channel.water.path: it misses its wall 'bottom': .* far outside the mesh"),
        ({"path": [[0, 0], [0.5, 0]]}, "50% of the wall lies beyond"),
        ({"path": [[0.5, -0.1], [0.5, 0.1]]}, "runs across the wall"),
        ({"path": [[0, 0]]}, "needs from 2"),
        ({"path": [[0, 0], [0, 0], [1, 0]]}, "two points in a row are the same"),
        ({"path": [[0], [1]]}, "needs 2 entries"),
        ({"wall": "botom"}, "Did you mean 'bottom'"),
        ({"wall": "top"}, "boundary.top.temperature: this is the wall of channel.water"),
        ({"cells": 65}, "the limit is 64"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ale_heat.InputError, match=message):
        ale_heat.load_case(with_water(PLATE, **keys))
