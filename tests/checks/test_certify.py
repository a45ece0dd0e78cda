import warnings

import numpy as np
import pytest

import ale_heat
from ale_heat import InputError, load_case
from ale_heat.full.linear import LinearSolver
from benchmarks.verification import built_in
from tests.helpers import interval, may_warn, rod_error, solve, square

K = {"k": {"default": 1, "range": [0.5, 2]}}
TIME = {"end": 1, "steps": 8}


def ratios(model, samples):
    found = ale_heat.validate(model, samples).samples
    return [(ale_heat.certify(model, each.parameters).error_bound or np.inf) / each.error for each in found]


def test_the_rod_is_bounded_closely(rod_model):
    found = ratios(rod_model, 16)
    assert min(found) >= 1
    assert np.median(found) <= 100


@may_warn("outside its trained range")
def test_outside_the_ranges_and_without_a_full_solve(rod_model, monkeypatch):
    parameters = {"heater": 0.63, "stretch": 0.35, "conductivity": 0.7}
    error = rod_error(solve(rod_model.case, **parameters), rod_model.solve(parameters))
    monkeypatch.delattr(LinearSolver, "solve")
    assert error <= ale_heat.certify(rod_model, parameters).error_bound < np.inf


CASES = {
    "bdf1": load_case("rod", cells=40, steps=20, scheme="bdf1"),
    "mfp1": load_case("mfp1", cells=40, steps=20),
    "mfp2-fixed": load_case("mfp2-fixed", cells=20, steps=20, degree=2),
    "moving-hole": load_case("moving-hole", steps=10),
    "sine": load_case("sine"),
    "insulated": interval(
        parameters=K, equation={"diffusion": "k", "initial": "exp(k*x)", "capacity": "2 + x*t"}, time=TIME
    ),
    "cooled, steady": square(
        parameters=K, equation={"diffusion": "k + x", "source": 1}, boundary={"top": {"transfer": 3, "ambient": 1}}
    ),
    "outflow": square(
        parameters=K,
        equation={"diffusion": 0.3, "velocity": ["k*y", 0]},
        boundary={"left": {"value": "sin(k*y)*t"}},
        time=TIME,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@may_warn("too far for one step", "flow is too fast")
def test_the_bound_holds_for_good_and_poor_models(name):
    good = ratios(ale_heat.train(CASES[name], tol=1e-4), 4)
    assert 1 <= min(good) <= max(good) < np.inf
    assert min(ratios(ale_heat.train(CASES[name], modes=2, samples=2), 4)) >= 1


@pytest.mark.parametrize(
    ("case", "assumption"),
    [
        (load_case("channel", cells=(8, 4), steps=4), "moves or takes inflow.*'top'"),
        (load_case("bump", cells=4, steps=4), "linear.*equation.diffusion"),
        (load_case(built_in("rod", equation={"reaction": "-x"}), cells=10, steps=4), "equation.reaction.*negative"),
        (interval(equation={"diffusion": 1, "velocity": [1], "source": 1}, time=TIME), "inflow.*'left'"),
        (
            interval(equation={"diffusion": "max(0, x - 0.5)", "source": 1}, time=TIME),
            "equation.diffusion must be positive",
        ),
    ],
)
@may_warn("too far for one step", "too long to follow", "travels further", "snapshots have rank")
def test_a_failed_assumption_is_named(case, assumption):
    with pytest.raises(InputError, match=assumption):
        ale_heat.certify(ale_heat.train(case, modes=3, samples=2))


def test_a_good_model_without_a_bound_is_not_blamed():
    tube = {
        "parameters": {"speed": {"default": 0.08, "range": [0.05, 0.1]}},
        "mesh": {"bounds": [[0, 0.1], [0, 0.004]], "cells": [30, 12], "symmetry": "about-x"},
        "equation": {"capacity": 4e6, "diffusion": 0.6, "velocity": ["2*speed*(1 - (y/0.004)^2)", 0], "initial": 20},
        "boundary": {"left": {"value": 20}, "top": {"flux": 5000}},
        "time": {"end": 20, "steps": 40},
    }
    with warnings.catch_warnings(action="ignore"):
        good, poor = ale_heat.train(tube), ale_heat.train(tube, modes=1, samples=2)
    result = ale_heat.certify(good)
    assert result.error_bound is None
    assert result.error_estimate < 1e-3
    assert "not the model" in result.cause
    assert "flow" in result.cause
    assert "too poor" in ale_heat.certify(poor).cause
