"""Cases that are made to fool an estimate. The full model is the truth."""

import contextlib
import csv
import functools
import subprocess
import sys
import tomllib
import warnings
from dataclasses import replace

import numpy as np
import pytest

import ale_heat
from ale_heat.online.model import ReducedModel, core_of
from benchmarks.accuracy import HARD
from benchmarks.answers import Verdict, answers
from tests.helpers import (
    ENVIRONMENT,
    ROOT,
    SMALL_ROD,
    changed,
    interval,
    may_warn,
    rod_error,
    run,
    run_json,
    solve,
    without_progress,
)

HOT = {"lamp": 1000, "h": 12, "room": 35}
MILD = [{"lamp": lamp, "h": h, "room": 20} for lamp in (200, 400, 600) for h in (30, 50)]


def hard(name, **tables):
    return changed(tomllib.loads((HARD / f"{name}.toml").read_text()), **tables)


@functools.cache
def trained(name):
    with pytest.warns(UserWarning, match="travels further") if name == "scanner" else contextlib.nullcontext():
        return ale_heat.train(hard(name))


@pytest.mark.parametrize("name", ["ignition", "scanner", "lagging", "chopper"])
def test_no_answer_is_wrong_with_a_small_estimate(name):
    verdict = Verdict.of(model := trained(name), list(answers(model, 32)))
    assert model.met
    assert (verdict.fooled, verdict.broken, verdict.within, verdict.false_alarms) == (0, 0, verdict.at_own_steps, 0)
    assert verdict.seen >= 0.9 * verdict.counted > 0


def test_a_source_that_starts_in_one_corner_is_found():
    fast, full = trained("ignition").solve(HOT), solve(hard("ignition"), **HOT)
    assert full.outputs["face"][-1] > 180
    assert fast.outputs["face"] == pytest.approx(full.outputs["face"], abs=0.5)
    assert fast.extrapolated == []


def test_a_source_that_no_sample_saw_shows_in_the_estimate():
    model = ale_heat.train(hard("ignition"), modes=4, samples_from=MILD)
    assert model.operator_modes["source"] == 0
    assert model.solve(MILD[3]).extrapolated == []
    with pytest.warns(UserWarning, match="u reaches"):
        fast = model.solve(HOT)
    error = np.abs(fast.outputs["face"] - solve(hard("ignition"), **HOT).outputs["face"]).max()
    assert fast.extrapolated == ["u"]
    assert 50 < error < 3 * fast.output_estimates["face"] < 15 * error
    run = model.start(HOT)
    with pytest.warns(UserWarning, match="u reaches"):
        [run.step() for _ in range(80)]
    assert (run.extrapolated, run.output_estimates) == (["u"], pytest.approx(fast.output_estimates, rel=1e-3))


def test_an_earlier_model_file_gives_the_new_estimates():
    model = ale_heat.load_model(ROOT / "tests/formats/model-1.rom")
    fast, full = model.solve({"k": 1.3}), solve(model.case, k=1.3)
    for name, estimate in fast.output_estimates.items():
        assert 0.3 < estimate / np.nanmax(np.abs(fast.outputs[name] - full.outputs[name])) < 10
    assert (list(fast.output_estimates), fast.extrapolated) == (list(model.case.outputs), [])


@may_warn("travels further")
def test_steps_between_the_trained_ones():
    """The beam puts 2e6 J/m² into 4e5 J/m²K."""
    model = trained("scanner")
    assert model.solve(steps=37).outputs["mean"][-1] == pytest.approx(25, abs=0.01)
    with pytest.warns(UserWarning, match="validated only"):
        assert model.solve(steps=1000).extrapolated == ["steps"]
    with pytest.warns(UserWarning, match="validated only"):
        model.start(dt=0.01).step()
    assert trained("chopper").solve(steps=16_000).extrapolated == []


def test_an_outputs_own_tolerance():
    point, loose = {"h": 1e4, "k": 0.12, "gas": 700}, hard("lagging")
    loose["outputs"]["lost"]["tol"] = 5
    models, exact = (trained("lagging"), ale_heat.train(loose, samples=16)), solve(loose, **point).outputs["lost"]
    errors = [np.nanmax(np.abs(each.solve(point).outputs["lost"] - exact)) for each in models]
    assert errors[0] < 0.02 < errors[1] < 5
    assert [each.output_tols["lost"] for each in models] == [0.02, 5]
    assert 0 < models[0].output_errors["lost"] <= 0.02


def test_an_output_that_hardly_varies_does_not_drive_the_model():
    quiet = {
        "far": {"point": [0.1]},
        "length": {"size": "domain"},
        "none": {"heat_flow": "right"},
        "margin": {"expression": "100 - far"},
    }
    block = {
        "parameters": {"q": {"default": 1e5, "range": [0, 2e5]}, "k": {"default": 20, "range": [10, 40]}},
        "mesh": {"bounds": [[0, 0.1]], "cells": 60},
        "equation": {"capacity": 4e6, "diffusion": "k", "initial": 300},
        "boundary": {"left": {"flux": "q"}},
        "time": {"end": 30, "steps": 30},
    }
    plain, model = ale_heat.train(block), ale_heat.train(block | {"outputs": quiet})
    assert (model.met, model.modes) == (True, plain.modes)
    at_rest = model.solve({"q": 0})
    assert at_rest.values() == pytest.approx(300, abs=1e-9)
    assert at_rest.error_estimate < 1e-3


def test_a_model_that_uses_all_its_modes_has_an_estimate_for_each_answer():
    case = hard("hot-spot", mesh={"cells": 12}, equation={"source": "5e7*exp(-((x - x0)^2 + (y - y0)^2)/0.005^2)"})
    model = ale_heat.train(case, modes=8, samples=8)
    errors, estimates = np.transpose(
        [(each.error, each.error_estimate) for each in ale_heat.validate(model, 32).samples]
    )
    assert (errors < 3 * estimates).all()
    assert estimates.max() > 1.5 * estimates.min()


def test_a_missed_tolerance_is_said_at_every_use(tmp_path):
    with pytest.warns(UserWarning, match="misses the tolerance"):
        ale_heat.train(hard("lagging"), samples=1, max_samples=1).save(path := tmp_path / "poor.rom")
    with pytest.warns(UserWarning, match="missed its tolerance in training"):
        ale_heat.load_model(path).start()
    said = run("predict", path, "--set", "h=50", "--set", "k=0.12").stderr
    assert "missed its tolerance in training" in said
    assert "The estimated error of lost" in said
    (tmp_path / "rows.csv").write_text("h,k\n50,0.12\n60,0.12\n")
    said = run("predict", path, "--sweep", tmp_path / "rows.csv").stderr
    assert (said.count("missed its tolerance"), said.count("of lost is above its tolerance in 2 of 2 rows")) == (1, 1)


def test_the_commands_show_each_outputs_estimate(tmp_path):
    (model := trained("lagging")).save(path := tmp_path / "wall.rom")
    expected, done = model.solve().output_estimates, run("predict", path)
    total = expected["lost"] + model.solve().step_estimates["lost"]
    assert (without_progress(done.stderr), f"± {total:.2g}" in done.stdout) == ("", True)
    assert run_json("predict", path)["output_estimates"] == pytest.approx(expected)
    (tmp_path / "rows.csv").write_text("h\n1000\n")
    run("predict", path, "--sweep", tmp_path / "rows.csv", "--out", tmp_path / "out.csv")
    (row,) = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert list(row)[-6:-2] == ["error_estimate", "extrapolated", "lost_estimate", "taken_estimate"]
    assert float(row["lost_estimate"]) == pytest.approx(expected["lost"])
    result = run_json("validate", path, "--samples", 1)
    (sample,) = result["samples"]
    fast, full = model.solve(sample["parameters"]), solve(model.case, **sample["parameters"])
    errors = {name: np.nanmax(np.abs(fast.outputs[name] - series)) for name, series in full.outputs.items()}
    assert result["output_errors"] == sample["output_errors"] == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
@may_warn("cannot be stepped as an enthalpy")
def test_a_front_in_the_conductivity_is_a_cubature_with_positive_weights(degree, tmp_path):
    case = hard(
        "quench", mesh={"cells": 40 // degree, "degree": degree}, time={"steps": 20}, motion={"x": "X*(1 - t/1000)"}
    )
    case["equation"] |= {
        "diffusion": "40 - 13*tanh((u - 600)/20)",
        "capacity": "4e6*(1 + 0.5*tanh((u - 600 - 1e3*x)/100))",
    }
    ale_heat.train(case, tol=1e-2).save(tmp_path / "plate.rom")
    model = ale_heat.load_model(tmp_path / "plate.rom")
    cubatures = core_of(model).reduction.cubatures
    assert set(cubatures) == {"mass", "diffusion"}
    assert all((each.weights >= 0).all() for each in cubatures.values())
    verdict = Verdict.of(model, list(answers(model, 16)))
    assert (model.met, verdict.fooled, verdict.broken, verdict.within) == (True, 0, 0, verdict.at_own_steps)


def test_a_sample_that_cannot_be_solved_is_left_out():
    """The rod has no length left beyond a = 1."""
    tables = interval(
        parameters={"a": {"default": 0.5, "range": [0, 1.1]}},
        motion={"x": "X*(1 - a*t)"},
        boundary={"left": {"flux": 1}, "right": {"value": 0}},
        time={"end": 1, "steps": 10},
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        model = ale_heat.train(tables, tol=1e-2)
        assert len(ale_heat.validate(model, 32).samples) < 32
    assert sum("cannot solve" in str(each.message) and "tangled" in str(each.message) for each in said) == 2
    assert rod_error(solve(tables), model.solve()) < 1e-2
    with pytest.raises(ale_heat.SolveError, match=r"tangled.*too many to leave out"):
        ale_heat.train(changed(tables, parameters={"a": {"default": 0.5, "range": [0, 2]}}))


@pytest.mark.slow
def test_a_model_that_breaks_down_ends_with_status_3(tmp_path):
    own = core_of(trained("ignition")).trained
    flux = own.reduction.expansions["flux"]
    explosive = own.reduction.expansions | {"flux": replace(flux, projected_modes=1e200 * flux.projected_modes)}
    ReducedModel(replace(own, reduction=replace(own.reduction, expansions=explosive))).save(tmp_path / "bad.rom")
    assert "broke down" in run("validate", tmp_path / "bad.rom", "--samples", 2, status=3).stderr
    script = (
        "import ale_heat.training.snapshots.samples as s\ndef fail(*_): raise s.BreakdownError\ns.solve = fail\n"
        "import ale_heat.__main__"
    )
    arguments = [sys.executable, "-c", script, "train", *map(str, SMALL_ROD), "--modes", "3", "--out", "rod.rom"]
    done = subprocess.run(arguments, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.returncode, "broke down on a validation sample" in done.stderr) == (3, True)


def test_a_convection_that_is_rough_in_u_needs_few_entries():
    """The wall starts at the air's temperature, where the slope of h is infinite."""
    case = {
        "parameters": {"c": {"default": 60, "range": [40, 120]}, "q": {"default": 2e4, "range": [1e4, 4e4]}},
        "mesh": {"bounds": [[0, 0.05], [0, 0.05]], "cells": [24, 8]},
        "equation": {"capacity": 2e6, "diffusion": 15, "initial": 300},
        "boundary": {"left": {"flux": "q"}, "top": {"transfer": "c*abs(u - 300)^0.25", "ambient": 300}},
        "time": {"end": 400, "steps": 40},
        "outputs": {"hot": {"max": "domain"}},
    }
    verdict = Verdict.of(model := ale_heat.train(case), list(answers(model, 16)))
    assert (model.met, verdict.fooled, verdict.within, verdict.false_alarms) == (True, 0, verdict.at_own_steps, 0)
    assert model.operator_modes["flux"] + model.operator_modes.get("transfer", 0) < 25 / 2


def test_an_output_that_is_zero_but_for_noise_asks_for_no_samples():
    """In a steady state, the two flows cancel."""
    case = {
        "parameters": {"h": {"default": 2, "range": [1, 3]}},
        "mesh": {"bounds": [[0, 1]], "cells": 50},
        "equation": {"diffusion": "1 + u/50 + exp(-u/10)"},
        "boundary": {"left": {"transfer": "h", "ambient": 0}, "right": {"flux": "30 - u^2/100"}},
        "outputs": {"gain": {"heat_flow": "right"}, "loss": {"heat_flow": "left"}},
    }
    case["outputs"]["net"] = {"expression": "gain + loss", "tol": 0.5}
    model = ale_heat.train(case, tol=1e-2, jobs=1)
    assert (model.met, model.samples < 30) == (True, True)
