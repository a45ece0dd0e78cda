"""The state that repeats."""

import numpy as np
import pytest

from ale_heat import InputError
from tests.helpers import changed, fields, solve

WALL = {
    "mesh": {"bounds": [[0, 2]], "cells": 100, "degree": 2},
    "equation": {"capacity": 2e6, "diffusion": 1, "initial": 0},
    "boundary": {"left": {"value": "15 + 10*sin(2*pi*t/86400)"}},
    "time": {"end": 86400, "steps": 200, "periodic": True},
    "outputs": {"inside": {"point": [0.1]}},
}


def test_a_daily_wave_in_a_wall_that_takes_months_to_settle():
    solution, depth = solve(WALL), 0.1 * np.sqrt(np.pi / 86400 * 2e6)
    exact = 15 + 10 * np.exp(-depth) * np.sin(2 * np.pi * solution.times / 86400 - depth)
    assert solution.outputs["inside"] == pytest.approx(exact, abs=0.003)
    assert solution.values()[-1] == pytest.approx(15, abs=1e-3)


def test_a_nonlinear_body_ends_where_a_long_run_does():
    walls = {"left": {"flux": "where(mod(t, 100) < 40, 2e4, 0)"}, "right": {"flux": "5e-8*(300^4 - u^4)"}}
    case = {
        "mesh": {"bounds": [[0, 0.005]], "cells": 5},
        "equation": {"capacity": "2e6 + 1e3*u", "diffusion": 10, "initial": 300},
        "boundary": walls,
        "time": {"end": 100, "steps": 10, "periodic": True},
    }
    long = solve(case | {"time": {"end": 6000, "steps": 600}})
    assert fields(solve(case)) == pytest.approx(fields(long)[-11:], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"time": {"end": 1e5}}, "boundary.left.value does not repeat"),
        ({"motion": {"x": "X*(1 + t/1e6)"}}, "motion.x does not repeat"),
        ({"boundary": {"left": {"flux": "5 + 10*sin(2*pi*t/86400)"}}}, "gains heat in every cycle"),
        ({"equation": {"reaction": -2}}, "periodic state"),
    ],
)
def test_what_cannot_repeat_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        solve(changed(WALL, **change))


def test_an_insulated_body_whose_load_has_no_mean_keeps_its_heat():
    case = changed(WALL, boundary={"left": {"flux": "10*sin(2*pi*t/86400)"}}, outputs={"mean": {"mean": "domain"}})
    solution = solve(changed(case, equation={"initial": 20}))
    assert solution.values(0) == pytest.approx(solution.values(), abs=1e-4)
    assert solution.outputs["mean"][0] == pytest.approx(20, abs=1e-3)
