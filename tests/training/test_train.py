import numpy as np
import pytest

import ale_heat
from ale_heat import InputError, load_case
from ale_heat.online.model import core_of
from benchmarks.verification import built_in
from tests.helpers import fields, interval, may_warn, rod_error, solve, square

TIME = {"end": 0.5, "steps": 10}


def between(low, high):
    return {"default": low, "range": [low, high]}


@pytest.mark.parametrize(
    ("name", "options", "tol"),
    [
        ("rod", {"cells": 100, "steps": 40}, 1e-2),
        ("rod", {"cells": 100, "steps": 40}, 1e-4),
        ("channel", {"cells": (40, 20), "steps": 25}, 1e-3),
        ("piston", {"cells": 5, "steps": 15}, 1e-3),
        ("moving-hole", {"steps": 15}, 1e-3),
    ],
)
@pytest.mark.slow
@may_warn("too far for one step", "its data allow no less")
def test_the_tolerance_is_kept_and_the_estimate_is_close(name, options, tol):
    model = ale_heat.train(load_case(name, **options), tol=tol)
    result = ale_heat.validate(model, samples=32)
    errors, estimates = np.transpose([(each.error, each.error_estimate) for each in result.samples])
    assert model.met
    assert np.mean(errors <= tol) >= 0.95
    assert tol / 10 < errors.max() <= 2 * tol
    assert np.mean(np.abs(np.log(estimates / errors)) <= np.log(3)) >= 0.95


def test_validate_measures_the_error_as_defined(rod_model):
    sample = ale_heat.validate(rod_model, samples=1, seed=0)["samples"][0]
    assert sample["parameters"] not in core_of(rod_model).trained.training.samples
    expected = rod_error(solve(rod_model.case, **sample["parameters"]), rod_model.solve(sample["parameters"]))
    assert sample["error"] == pytest.approx(expected, rel=1e-8)


OUTPUTS = {
    "mean": {"mean": "domain"},
    "edge": {"integral": "top"},
    "fixed": {"point": [0.52, 0.47]},
    "carried": {"material_point": [0.3, 0.8]},
    "held": {"heat_flow": "left"},
    "cooled": {"heat_flow": "right"},
}
WALLS = {
    "left": {"value": "a*sin(b*y + t)"},
    "right": {"transfer": "1 + b", "ambient": "a"},
    "top": {"gradient": "x*a"},
}
MOVING = {
    "parameters": {"a": between(0.5, 2), "b": between(1, 3)},
    "motion": {"x": "X*(1 + 0.1*b*Y*sin(2*t + 1))"},
    "equation": {"diffusion": "0.3*(1 + a*x)", "initial": "a*sin(b*y)*exp(-b*x)", "reaction": "b", "source": "y"},
    "boundary": WALLS,
    "outputs": OUTPUTS,
    "time": TIME,
}
STEADY = {key: table for key, table in MOVING.items() if key != "time"} | {
    "motion": {"x": "X*(1 + 0.1*b*Y)"},
    "boundary": WALLS | {"left": {"value": "a*sin(b*y)"}},
}
NONLINEAR = {
    "diffusion": "0.3 + 0.1*a*u^2",
    "capacity": "1 + 0.1*u^2",
    "source": "b*exp(-u^2)",
    "initial": "a*sin(b*y)",
}
RADIATING = {"left": {"value": "400*a"}, "right": {"flux": "b*2e-8*(300^4 - u^4)"}}
VARIANTS = {
    "P2 with varying data": (MOVING, 2),
    "projected": (MOVING | {"solver": {"initial": "project"}}, 1),
    "conservative medium": (MOVING | {"equation": MOVING["equation"] | {"velocity": "mesh", "conservative": True}}, 1),
    "steady shape": (STEADY, 1),
    "newton": (MOVING | {"equation": NONLINEAR}, 1),
    "one picard step, nodal": (
        MOVING
        | {"equation": NONLINEAR, "solver": {"nonlinear": "picard", "iterations": 1, "nodal_coefficients": True}},
        1,
    ),
    "one newton step": (MOVING | {"equation": NONLINEAR | {"capacity": 1}, "solver": {"iterations": 1}}, 1),
    "steady radiation": (STEADY | {"equation": {"diffusion": "5 + u/100"}, "boundary": RADIATING}, 1),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_each_kind_of_case_reduces(variant, tmp_path):
    tables, degree = VARIANTS[variant]
    case = load_case(square(6, **tables), degree=degree)
    ale_heat.train(case, tol=1e-3).save(tmp_path / "model")
    model = ale_heat.load_model(tmp_path / "model")
    assert model.met
    assert ale_heat.validate(model).max_error <= 2e-3
    parameters = {"a": 1.3, "b": 2.2}
    full, scale = solve(case, **parameters), 400 if variant == "steady radiation" else 1
    for other in (model.solve(parameters), ale_heat.GalerkinModel(model).solve(parameters)):
        np.testing.assert_allclose(other.points(-1), full.points(-1), atol=1e-12)
        np.testing.assert_allclose(fields(other), fields(full), atol=1e-2 * scale)
        for name, series in full.outputs.items():
            np.testing.assert_allclose(
                other.outputs[name], series, atol=4e-3 * max(np.nanmax(np.abs(series)), scale), err_msg=name
            )


@pytest.mark.slow
@may_warn("too far for one step")
def test_the_nonlinear_channel():
    model = ale_heat.train(load_case("channel-nonlinear", cells=(40, 10), steps=16), tol=1e-3)
    result = ale_heat.validate(model)
    assert result.max_error <= 2e-3
    assert all(1 / 3 < each.error_estimate / each.error < 3 for each in result.samples)


def test_kelvin_trains_like_celsius():
    def trained(zero):
        walls = {"left": {"value": zero}, "right": {"transfer": "omega", "ambient": zero}}
        tables = built_in("rod", equation={"initial": zero}) | {"boundary": walls}
        return ale_heat.train(load_case(tables, cells=60, steps=20))

    celsius, kelvin = trained(0), trained(273.15)
    assert abs(kelvin.modes - celsius.modes) <= 1
    assert ale_heat.validate(kelvin).max_error <= 1e-3


@pytest.mark.parametrize("level", [0, 300])
def test_a_solution_that_never_varies(level):
    tables = interval(parameters={"k": between(1, 2)}, equation={"diffusion": "k", "initial": level}, time=TIME)
    model = ale_heat.train(tables | {"boundary": {"left": {"value": level}}, "outputs": {"mean": {"mean": "domain"}}})
    fast = model.solve()
    assert (model.met, model.modes, model.operator_modes["mass"]) == (True, 0, 1)
    np.testing.assert_allclose([*fast.outputs["mean"], *fast.values(3)], level, rtol=1e-13)
    assert fast.error_estimate < 1e-3


def test_more_modes_than_the_rank():
    equation = {"diffusion": 1, "source": "a + b*x"}
    tables = interval(
        parameters={"a": between(1, 2), "b": between(0, 1)}, equation=equation, boundary={"all": {"value": 0}}
    )
    with pytest.warns(UserWarning, match="rank 2"):
        model = ale_heat.train(tables, modes=10, samples=6)
    assert (model.modes, model.met) == (2, None)
    assert model.validation_error < 1e-12


def test_a_case_without_parameters():
    model = ale_heat.train(load_case("nafems-t3", steps=64))
    assert (model.met, model.samples) == (True, 1)
    assert model.solve(steps=640).outputs["target"][-1] == pytest.approx(36.60, abs=0.05)


@may_warn("too far for one step")
def test_samples_are_added_where_the_model_is_worst():
    model = ale_heat.train(load_case("rod", cells=100, steps=20), samples_from=[{"heater": 0.3}, {"heater": 0.31}])
    heaters = [sample["heater"] for sample in core_of(model).trained.training.samples]
    assert model.met
    assert heaters[:2] == [0.3, 0.31]
    assert heaters[2] > 0.55


@may_warn("too far for one step")
def test_a_loose_pod_tolerance_is_named_as_the_limit():
    with pytest.warns(UserWarning, match="misses the tolerance.*POD tolerances"):
        model = ale_heat.train(load_case("rod", cells=40, steps=10), parameter_tol=0.05)
    assert (model.met, model.samples) == (False, 8)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": 1e-3, "modes": 3},
        {"modes": 0},
        {"samples": 0},
        {"samples": 9, "max_samples": 4},
        {"seed": -1},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ale_heat.train("rod", **options)


@may_warn("too far for one step")
def test_a_checkpoint_serves_only_its_own_case(tmp_path):
    def train(steps=10, **options):
        return ale_heat.train(
            load_case("rod", cells=40, steps=steps), modes=4, samples=3, checkpoint=tmp_path, **options
        )

    first = train()
    saved = sorted(tmp_path.glob("*/*.npz"))
    damaged = min(saved, key=lambda path: abs(np.load(path)["history"].shape[1] - 11))
    damaged.write_bytes(damaged.read_bytes()[:-9])
    second = train()
    assert (first.full_solves, first.resumed, second.full_solves, second.resumed) == (19, 0, 1, 18)
    np.testing.assert_allclose(fields(first.solve()), fields(second.solve()), atol=1e-12)
    assert train(steps=11).resumed == 0


@may_warn("too far for one step")
def test_another_tolerance_reuses_the_samples_that_are_accurate_enough(tmp_path, caplog):
    case = load_case("rod", cells=40, steps=10)
    with caplog.at_level("INFO", "ale_heat"):
        first, finer, far_finer = (ale_heat.train(case, tol, checkpoint=tmp_path) for tol in (1e-2, 1e-4, 1e-5))
        assert not caplog.text
        ale_heat.train(load_case("rod", cells=20, steps=10), 1e-2, checkpoint=tmp_path)
    assert (first.resumed, finer.resumed >= 8 + 3, far_finer.resumed < finer.resumed) == (0, True, True)
    assert ale_heat.validate(finer).max_error <= 1e-4
    assert "B of samples that this run cannot use" in caplog.text


@pytest.mark.parametrize("driven", [False, True])
def test_a_front_that_starts_as_the_root_of_time(driven):
    """Its velocity and the flux are infinite at t = 0, where no equation is solved."""
    walls = {"left": {"flux": "1/sqrt(t)"}, "right": {"value": 0} | ({"displacement": ["a*sqrt(t)"]} if driven else {})}
    motion = {} if driven else {"x": "X*(1 + a*sqrt(t))"}
    model = ale_heat.train(interval(20, parameters={"a": between(0.1, 1)}, boundary=walls, motion=motion, time=TIME))
    fast = model.solve({"a": 0.5})
    assert fast.points(-1)[-1, 0] == pytest.approx(1 + 0.5 * 0.5**0.5)
    assert rod_error(solve(model.case, a=0.5), fast) < 1e-3


def test_the_steps_of_a_long_sample_draw_no_warning():
    """They are up to a hundred times the case's own, and the wall then crosses its range in one."""
    case = interval(
        20,
        inputs={"wall": {"default": 1, "range": [0.5, 1.5], "rate": 0.2}},
        motion={"x": "X*wall"},
        equation={"diffusion": 0.02, "initial": "1 - X"},
        boundary={"left": {"value": 1}, "right": {"value": 0}},
        time={"end": 1, "steps": 20},
    )
    assert ale_heat.train(case, tol=1e-2).met


def test_an_ill_conditioned_flow_gets_finer_modes():
    """It enters through a wall with no temperature, which magnifies every error some hundred times."""
    case = {
        "parameters": {"h": {"default": 5000, "range": [2500, 7500]}, "more": {"default": 0.1, "range": [0.05, 0.15]}},
        "mesh": {"bounds": [[0.02, 0.04], [0, 0.01]], "cells": [12, 3], "symmetry": "about-y"},
        "motion": {"x": "X + more*(X - 0.02)"},
        "equation": {"capacity": 4e6, "diffusion": [50, 150], "velocity": [-0.0025, 0]},
        "boundary": {"left": {"transfer": "h", "ambient": 20}, "right": {"flux": "6e4*(1 - 0.3*(Y/0.01)^2)"}},
        "outputs": {"hottest": {"max": "domain", "tol": 0.5}},
    }
    model, corner = ale_heat.train(case, tol=1e-2), {"h": 2500, "more": 0.15}
    assert model.solve(corner).values().max() == pytest.approx(solve(case, **corner).values().max(), abs=0.5)
