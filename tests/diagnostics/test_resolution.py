"""What a solve says of itself: each warning comes where it should, and stays away where it should not."""

import numpy as np
import pytest

import problems
from ale_heat import FullModel, load_case
from tests.helpers import changed, fields, may_warn, run, run_json, solve, warnings_of

BLOCK = {
    "mesh": {"bounds": [[0, 0.01], [0, 0.01]], "cells": 20},
    "equation": {"diffusion": 50},
    "boundary": {"right": {"value": 20}},
}


@pytest.mark.parametrize(
    ("equation", "missed", "resolved", "words"),
    [
        ({"source": "1e6*exp(-y/w)/w"}, 1e-7, 2e-3, "equation.source near"),
        ({"source": "1e2*exp(-((x - 0.00312)^2 + (y - 0.00437)^2)/w^2)/w^2"}, 1e-5, 2e-3, "near (0.003"),
        ({"diffusion": "where(x > 0.004 and x < 0.004 + w, 0.1, 50)", "source": 1e6}, 1e-5, 1e-3, "resistance"),
    ],
    ids=["skin", "spot", "layer"],
)
def test_a_mesh_that_misses_a_source_or_a_layer(equation, missed, resolved, words):
    case = changed(BLOCK, equation=equation, parameters={"w": 1})
    assert words in warnings_of(case, w=missed)
    assert not warnings_of(case, w=resolved)


SLUG = {
    "mesh": {"bounds": [[0, 1]], "cells": 100},
    "equation": {"capacity": 4e6, "diffusion": 0.6, "velocity": [0.1], "initial": 20},
    "boundary": {"left": {"value": "20 + 40*min(t/0.05, 1)"}},
    "time": {"end": 5, "steps": 500},
}


@may_warn("flow is too fast")
def test_an_overshoot_names_stabilize_which_shrinks_it():
    assert "solver.stabilize = true" in warnings_of(SLUG)
    plain, stable = (fields(solve(changed(SLUG, solver={"stabilize": on}))).max() - 60 for on in (False, True))
    assert stable < 0.6 * plain


def test_a_zigzag_within_the_bounds_is_found():
    case = {
        "mesh": {"bounds": [[0, 1]], "cells": 20},
        "equation": {"diffusion": 0.002, "velocity": [1], "source": 1},
        "boundary": {"all": {"value": 0}},
    }
    assert "oscillates" in warnings_of(case)
    stable = changed(case, solver={"stabilize": True})
    assert not warnings_of(stable)
    assert solve(stable).values()[:-1] == pytest.approx(np.linspace(0, 0.95, 20), abs=1e-6)


def test_a_fast_flow_with_a_smooth_field_draws_no_warning():
    assert not warnings_of(changed(SLUG, boundary={"left": {"value": "20 + 40*sin(t/2)^4"}}))


def test_a_probe_on_a_curved_wall_is_read_and_one_outside_warns():
    ring = {
        "mesh": {"bounds": [[0.05, 0.1], [0, 1.5]], "cells": [10, 12]},
        "motion": {"x": "X*cos(Y)", "y": "X*sin(Y)"},
        "equation": {"diffusion": 1},
        "boundary": {"left": {"value": 100}, "right": {"value": 20}},
        "parameters": {"r": 0.1},
        "outputs": {"rim": {"point": ["r*cos(0.3)", "r*sin(0.3)"]}},
    }
    assert solve(ring).outputs["rim"][-1] == pytest.approx(20, abs=0.3)
    assert not warnings_of(ring)
    assert "outputs.rim" in warnings_of(changed(ring, parameters={"r": 0.102}))


@pytest.mark.parametrize("name", ["cell", "vessel", "engine", "freezing", "weld", "rod", "moving-hole", "bump"])
def test_built_in_problems_draw_no_warning(name):
    assert not warnings_of(problems.path(name))


def test_the_balance_has_each_term_by_hand():
    case = {
        "mesh": {"bounds": [[0, 0.1]], "cells": 10},
        "equation": {"capacity": 1e6, "diffusion": 100, "source": 1e5, "initial": 20},
        "boundary": {"left": {"flux": 3e3}, "right": {"flux": -1e3}},
        "time": {"end": 50, "steps": 10},
    }
    balance = FullModel(load_case(case)).solve().balance
    assert (balance.stored, balance.sources, balance.carried) == pytest.approx((6e5, 5e5, 0))
    assert balance.boundaries == pytest.approx({"left": 1.5e5, "right": -5e4})


def test_solve_prints_the_balance_and_gives_it_as_json():
    balance = run_json("solve", "nafems-t4")["balance"]
    assert set(balance) == {"stored", "sources", "boundaries", "carried", "imbalance", "nodes", "channels"}
    assert sum(balance["boundaries"].values()) == pytest.approx(0, abs=1e-6)
    assert "balance" in run("solve", "nafems-t4").stdout


@may_warn("flow is too fast")
def test_stabilize_adds_no_undershoot_in_the_thin_slow_cells_at_a_wall():
    duct = {
        "mesh": {"bounds": [[0, 0.1], [0, 1]], "cells": [40, 20]},
        "motion": {"y": "0.004*(1 - (1 - Y)^2)"},
        "equation": {"capacity": 4e6, "diffusion": 0.6, "velocity": ["0.08*(1 - (y/0.004)^2)", 0], "initial": 10},
        "boundary": {"left": {"value": 50}},
        "time": {"end": 2, "steps": 100, "scheme": "bdf1"},
    }
    plain, stable = (10 - fields(solve(changed(duct, solver={"stabilize": on}))).min() for on in (False, True))
    assert stable < 1.2 * plain
