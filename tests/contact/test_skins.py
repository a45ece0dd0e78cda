"""Thin layers that conduct along themselves and store heat."""

import numpy as np
import pytest

import ale_heat
from tests.contact.assemblies import SI, last, stack
from tests.helpers import may_warn, solve

FOIL = {"thickness": 1e-4, "conductivity": 400, "capacity": 3.4e6}


def bar(dimension, **boundary):
    """From 100 to 0 over 0.1 m. Its conductance for each metre of its depth is that of the foil."""
    return {
        "units": SI,
        "mesh": {"bounds": [[0, 0.1], [0, 0.01], [0, 1]][:dimension], "cells": 2},
        "equation": {"conductivity": 4},
        "boundary": {"left": {"temperature": 100}, "right": {"temperature": 0}, **boundary},
        "outputs": {"flow": {"heat_flow": "left"}},
    }


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_skin_conducts_beside_the_body(dimension):
    assert last(solve(bar(dimension, top={"skin": FOIL})))["flow"] == pytest.approx(80)


def test_a_skin_on_a_slanted_wall_conducts_along_that():
    case = bar(2, top={"skin": FOIL}) | {"motion": {"x": "0.6*X - 0.8*Y", "y": "0.8*X + 0.6*Y"}}
    assert last(solve(case))["flow"] == pytest.approx(80)


def test_a_plane_inside_the_body():
    case = bar(2, plane={"between": ["a", "b"], "skin": FOIL})
    case["mesh"] = stack(("a", 0.004, 1), ("b", 0.006, 2), bounds=[[0, 0.1]], cells=2)
    assert last(solve(case))["flow"] == pytest.approx(80)


def test_the_plating_of_a_rod():
    case = bar(2, top={"skin": FOIL})
    case["mesh"]["symmetry"] = "about-x"
    assert last(solve(case))["flow"] == pytest.approx(1000 * np.pi * (4 * 0.01**2 + 2 * 0.01 * 0.04))


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("capacity", ["3.4e6", "3.4e6*(0.5 + T/100)"])
def test_a_skin_stores_heat(moves, capacity):
    """The body and the skin each take 340 J/m²K, on average from 0 to 100."""
    case = {
        "mesh": {"bounds": [[0, 0.01]], "cells": 2},
        "motion": {"x": "X + 0.01*sin(t)"} if moves else {},
        "equation": {"conductivity": 1e6, "capacity": 34_000, "velocity": "mesh"},
        "boundary": {"right": {"heat_flux": 6800, "skin": FOIL | {"capacity": capacity}}},
        "time": {"end": 10, "steps": 20},
        "outputs": {"mean": {"mean": "domain"}},
    }
    solution = solve(case)
    assert (last(solution)["mean"], solution.balance.stored) == pytest.approx((100, 68_000), rel=1e-5)


def test_a_skin_alone_leaves_its_facets_to_the_other_tables():
    case = bar(2, top={"skin": {"thickness": 1e-4, "material": "copper"}}, all={"heat_flux": 50})
    assert solve(case).balance.boundaries["all"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("skin", "message"),
    [
        ({"conductivity": 1}, r"boundary.top.skin.thickness: this key is required"),
        ({"thickness": 1}, "it needs a `conductivity` or a `material`"),
        (FOIL | {"thickness": -1}, "boundary.top.skin.thickness is negative"),
        (FOIL | {"latent": {"heat": 1}}, "boundary.top.skin.latent: a skin takes only"),
        (FOIL | {"conductivity": [1, 2]}, "a skin has one conductivity"),
    ],
)
def test_refusals(skin, message):
    with pytest.raises(ale_heat.InputError, match=message):
        solve(bar(2, top={"skin": skin}))


@may_warn("The time steps")
def test_a_skin_on_a_material_with_an_enthalpy_does_not_hide_the_rest_of_the_mass():
    """The skin is all that the plain mass matrix has at its node. The core's share must still follow its thickness."""
    skin = {"thickness": 0.002, "conductivity": 400, "capacity": 4e6}
    case = {
        "parameters": {"depth": {"default": 0.02, "range": [0.01, 0.04]}},
        "mesh": stack(("liner", 0.01, 4), ("core", "depth", 4)),
        "equation": {"conductivity": 50, "capacity": 4e6, "initial": 20},
        "region": {"liner": {"capacity": "4e6*(1 + T/1e6)"}},
        "boundary": {"left": {"skin": skin}, "right": {"heat_flux": 1e4}},
        "time": {"end": 100, "steps": 10},
        "outputs": {"heat": {"integral": "domain"}, "face": {"mean": "left"}},
    }
    model = ale_heat.train(case, jobs=1)
    for depth in (0.01, 0.04):
        found = last(model.solve({"depth": depth}))
        gained = found["heat"] - 20 * (0.01 + depth) + 0.002 * (found["face"] - 20)
        assert 4e6 * gained == pytest.approx(1e4 * 100, rel=5e-3)
