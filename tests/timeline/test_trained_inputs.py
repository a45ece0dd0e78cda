"""A trained model takes other signals, for any duration."""

import csv
import functools
import re

import numpy as np
import pytest

import ale_heat
from ale_heat import InputError, SolveError
from benchmarks.signals import unseen_signals
from tests.helpers import interval, rod_error, run, run_json

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASE = {
    "parameters": {"h": {"default": 500, "range": [100, 2000], "scale": "log"}},
    "inputs": {
        "power": {"default": 1e4, "range": [0, 1e5], "unit": "W/m²"},
        "length": {"default": 0.01, "range": [0.008, 0.012], "rate": 2e-4},
        "air": {"default": 300, "range": [280, 320], "hold": True},
    },
    "mesh": {"bounds": [[0, 1]], "cells": 30},
    "motion": {"x": "X*length"},
    "equation": {"capacity": 4e6, "diffusion": 15, "velocity": "mesh", "initial": 300},
    "boundary": {"left": {"flux": "power"}, "right": {"transfer": "h", "ambient": "air"}},
    "time": {"end": 60, "steps": 40},
    "outputs": {"peak": {"max": "domain", "over_time": "max", "unit": "K"}, "mid": {"point": [0.005]}},
}


@functools.cache
def model(kind):
    return ale_heat.FullModel(CASE) if kind == "full" else ale_heat.train(CASE, 1e-3)


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    model("reduced").save(path := tmp_path_factory.mktemp("inputs") / "model.rom")
    return path


@pytest.mark.parametrize("end", [6, 60, 600])
def test_unseen_signals_keep_the_tolerance(end):
    for seed in range(4):
        inputs = unseen_signals(model("full").case, end, 1.5, seed)
        full, fast = (
            model(kind).solve({"h": 150 * (1 + 3 * seed)}, end=end, inputs=inputs) for kind in ("full", "reduced")
        )
        assert rod_error(full, fast) < 2e-3
        assert fast.extrapolated == []


def test_validation_draws_signals_of_its_own():
    errors = [sample.error for sample in ale_heat.validate(model("reduced"), 8).samples]
    assert max(errors) < 1e-3 and len(set(errors)) == 8


def test_a_table_moves_the_mesh_as_its_formula_does():
    times = np.linspace(0, 60, 6001)
    tables = CASE | {"motion": {"x": "X*(0.01 + 0.001*sin(t/10))"}, "equation": CASE["equation"] | {"velocity": 0}}
    written = ale_heat.FullModel(tables).solve(steps=400)
    inputs = {"length": (times, 0.01 + 0.001 * np.sin(times / 10))}
    tabulated = ale_heat.FullModel(tables | {"motion": CASE["motion"]}).solve(steps=400, inputs=inputs)
    assert tabulated.values() == pytest.approx(written.values(), abs=1e-3)


@pytest.mark.parametrize("kind", ["full", "reduced"])
def test_stepping_gives_what_a_table_with_one_row_per_step_gives(kind):
    times, random = np.linspace(0, 60, 41), np.random.default_rng(0)
    table = {"power": random.uniform(0, 1e5, 41), "length": 0.01 + 1e-3 * np.sin(times / 9)}
    table["air"] = random.uniform(280, 320, 11).repeat(4)[:41]
    solution = model(kind).solve(inputs={name: (times, values) for name, values in table.items()})
    stepped = model(kind).start(inputs={name: values[0] for name, values in table.items()})
    for step in range(1, 41):
        if kind == "reduced" and step == 18:
            stepped = model(kind).resume(stepped.save())
        with pytest.raises(SolveError, match="tangled"):
            stepped.step({"length": -1, "air": 290})
        changed = {name: own[step] for name, own in table.items() if own[step] != own[step - 1]}
        assert stepped.step(changed) == pytest.approx({n: each[step] for n, each in solution.outputs.items()}, abs=1e-6)


def test_a_run_may_follow_a_table_and_be_saved_with_it():
    inputs = {"power": ([0, 20.2, 20.2, 60], [0, 5e4, 0, 1e4])}
    stepped = model("reduced").start(inputs=inputs)
    for _ in range(40):
        stepped = model("reduced").resume(stepped.save())
        stepped.step()
    assert stepped.outputs["peak"] == pytest.approx(model("reduced").solve(inputs=inputs).outputs["peak"][-1], abs=1e-9)
    with pytest.warns(UserWarning, match="power ends at t = 60"):
        stepped.step()


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"power": ([0, 30.1, 30.2, 30.3, 60], [0, 0, 2e5, 0, 0])}, r"power reaches 200000, outside its trained range"),
        ({"air": 270}, r"air reaches 270, outside its trained range \[280, 320\]"),
        (
            {"length": ([0, 3, 60], [0.01, 0.011, 0.011])},
            "length changes by 0.000333.* beyond its trained rate of 0.0002",
        ),
    ],
)
def test_a_signal_beyond_its_limits_is_flagged(inputs, words):
    with pytest.warns(UserWarning) as caught:
        assert model("reduced").solve(inputs=inputs).extrapolated == list(inputs)
    assert any(re.match(words, str(each.message)) for each in caught)
    with pytest.warns(UserWarning, match=words):
        stepped = model("reduced").start(inputs=inputs)
        for _ in range(30):
            stepped.step()
    assert stepped.extrapolated == list(inputs)


def test_a_signal_at_its_limits_is_not():
    inputs = {"power": 1e5, "air": 280, "length": ([0, 20, 60], [0.008, 0.012, 0.012])}
    assert model("reduced").solve(inputs=inputs).extrapolated == []


@pytest.mark.parametrize(("name", "key"), [("power", "range"), ("length", "rate")])
def test_training_needs_the_limits(name, key):
    inputs = CASE["inputs"] | {name: {k: v for k, v in CASE["inputs"][name].items() if k != key}}
    with pytest.raises(InputError, match=f"inputs.{name}.{key}"):
        ale_heat.train(CASE | {"inputs": inputs})


def test_a_later_end_is_flagged_only_if_the_data_changes():
    for source, flagged in (("exp(-((x - t/2)/0.2)^2)", ["t"]), ("exp(-((x - sin(2*pi*t)/2)/0.2)^2)", [])):
        fast = ale_heat.train(interval(equation={"diffusion": 1, "source": source}, time={"end": 1, "steps": 20}))
        assert fast.solve(end=1.1).extrapolated == []
        if flagged:
            with pytest.warns(UserWarning, match="where training ended"):
                assert fast.solve(end=3).extrapolated == flagged
        else:
            assert fast.solve(end=30).extrapolated == []


def test_the_model_file_needs_no_table_beside_it(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,load\n0,0\n0.5,2\n1,1\n")
    (curve := tmp_path / "k.csv").write_text("0,1\n1,2\n")
    case = interval(
        inputs={"q": {"file": log, "column": "load", "range": [0, 2]}},
        curves={"k": {"file": curve}},
        equation={"diffusion": "k(x)", "source": "q"},
        time={"end": 1, "steps": 5},
        outputs={"heat": {"integral": "domain"}},
    )
    ale_heat.train(case, checkpoint=tmp_path / "saved").save(tmp_path / "model.rom")
    log.write_text("time,load\n0,1\n1,1\n")
    assert ale_heat.train(case, checkpoint=tmp_path / "saved").resumed == 0
    assert ale_heat.train(case, checkpoint=tmp_path / "saved").full_solves == 0
    curve.unlink()
    fast = ale_heat.load_model(tmp_path / "model.rom")
    assert fast.solve().outputs["heat"][-1] == pytest.approx(1.25)
    assert fast.solve(inputs=log).outputs["heat"][-1] == pytest.approx(1)


def test_the_bound_covers_inputs_and_switches():
    case = interval(
        30,
        inputs={"q": {"default": "where(t < 0.33, 1, 0)", "range": [0, 1]}},
        equation={"diffusion": 1, "source": "q*exp(-20*x)"},
        boundary={"right": {"value": 0}},
        time={"end": 1, "steps": 20},
    )
    fast, full = ale_heat.train(case), ale_heat.FullModel(case)
    for options in ({}, {"end": 2, "inputs": {"q": ([0, 0.71, 0.71, 2], [0, 1, 0, 0.5])}}):
        error = rod_error(full.solve(**options), fast.solve(**options))
        assert error <= ale_heat.certify(fast, **options).error_bound < 300 * error


def test_the_commands(model_file, tmp_path):
    (log := tmp_path / "log.csv").write_text("time [s];power [W/m²];note\n0;0;on\n45,5;80000;\n120;0;off\n")
    inputs = {"power": ([0, 45.5, 120], [0, 8e4, 0]), "air": 310}
    expected = model("reduced").solve(end=120, inputs=inputs).outputs["peak"]
    document = run_json("predict", model_file, "--inputs", log, "--end", 120, "--set", "air=310")
    assert document["outputs"]["peak"] == pytest.approx(expected)
    assert (document["units"]["outputs"]["peak"], document["inputs"]["air"][-1]) == ("K", 310)
    done = run("predict", model_file, "--inputs", log)
    assert "peak [K]" in done.stdout and "--end 120" in done.stderr

    (rows := tmp_path / "rows.csv").write_text("power,air\nlog.csv,310\n2e5,300\n")
    done = run("predict", model_file, "--sweep", rows, "--end", 120, "--out", tmp_path / "out.csv")
    first, second = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert (float(first["peak"]), first["extrapolated"]) == (pytest.approx(expected[-1]), "")
    assert second["extrapolated"] == "power" and "power goes beyond its trained range" in done.stderr


def test_solve_takes_a_log_and_a_held_input(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,heat\n0,0\n100,2\n")
    document = run_json("solve", "cell", "--inputs", log, "--end", 100, "--set", "coolant=5")
    assert (len(document["times"]), document["outputs"]["core"][0]) == (21, 5)
    assert document["outputs"]["energy"][-1] == pytest.approx(100)
