"""Linear time-invariant cases, whose basis comes from shifted solves."""

import functools

import numpy as np
import pytest

import ale_heat
from ale_heat.training.selection import choice
from tests.helpers import changed, fields, run_json

LENGTH, CAPACITY = 0.02, 4e6
SLAB = {
    "parameters": {"k": {"default": 20, "range": [5, 80], "scale": "log"}},
    "inputs": {"q": {"default": 1e4, "range": [0, 5e4]}, "wall": {"default": 300, "range": [280, 320]}},
    "mesh": {"layers": [{"name": "slab", "thickness": LENGTH, "cells": 120, "growth": 1.05}], "degree": 2},
    "equation": {"conductivity": "k", "capacity": CAPACITY, "initial": 300},
    "boundary": {"left": {"heat_flux": "q"}, "right": {"temperature": "wall"}},
    "time": {"end": 10, "steps": 50},
    "outputs": {"face": {"point": [0]}, "out": {"heat_flow": "right"}},
}
PLATE = {
    "parameters": {"h": {"default": 50, "range": [10, 500], "scale": "log"}},
    "inputs": {name: {"default": 5, "range": [0, 10]} for name in ("a", "b")},
    "mesh": {"bounds": [[0, 0.04], [0, 0.01]], "cells": [24, 6]},
    "equation": {"conductivity": 15, "capacity": 3e6, "initial": 20},
    "region": {
        "a": {"where": "X < 0.005", "power": "a"},
        "b": {"where": "X > 0.035", "power": "b", "conductivity": 150},
    },
    "boundary": {"bottom": {"convection": "h", "ambient": 20}},
    "time": {"end": 100, "steps": 20},
    "solver": {"lumped": True},
    "outputs": {
        "hottest": {"max": "domain"},
        "lost": {"heat_flow": "bottom"},
        "across": {"heat_flow": ["a", "domain"]},
    },
}


@pytest.fixture(scope="module")
def slab():
    return ale_heat.train(SLAB, jobs=1)


def test_a_richer_model_with_modes_from_samples_keeps_its_peaks(monkeypatch, tmp_path):
    monkeypatch.setattr(choice, "richer", lambda modes: 100 * modes)
    monkeypatch.setattr(choice, "_USED_UP", 0.0)
    ale_heat.train(PLATE, jobs=1).save(tmp_path / "plate.rom")
    model, full = ale_heat.load_model(tmp_path / "plate.rom"), ale_heat.FullModel(PLATE).solve({"h": 200})
    hottest = model.solve({"h": 200}).outputs["hottest"]
    assert (model.samples, hottest) == (0, pytest.approx(full.outputs["hottest"], abs=model.output_tols["hottest"]))


def test_no_transient_sample_shapes_the_basis(slab):
    assert (slab.samples, slab.full_solves, slab.met) == (0, 3, True)


@pytest.mark.parametrize("k", [5, 80])
@pytest.mark.parametrize("end", [1e-3, 0.1, 10, 1e5])
def test_it_holds_from_the_first_instant_to_the_steady_state(slab, k, end):
    """The face of a slab under a constant flux, as a Fourier series."""
    waves = (np.arange(200_000) + 0.5) * np.pi
    rise = 1e4 * LENGTH / k * (1 - 2 * np.sum(np.exp(-(waves**2) * k * end / (CAPACITY * LENGTH**2)) / waves**2))
    answer = slab.solve({"k": k}, steps=200, end=end)
    assert answer.outputs["face"][-1] - 300 == pytest.approx(rise, rel=2e-3)
    assert (answer.extrapolated, answer.error_estimate < 1e-3) == ([], True)


@pytest.mark.parametrize("end", [1e-5, 1e-2, 10, 1e4])
def test_any_signal_at_any_time_scale(end):
    model, times = trained_plate(), np.linspace(0, end, 41)
    inputs = dict(zip("ab", ((times, each) for each in 10 * np.random.default_rng(1).random((2, 41))), strict=True))
    fast, full = (
        each.solve({"h": 500}, steps=40, end=end, inputs=inputs) for each in (model, ale_heat.FullModel(PLATE))
    )
    assert np.sqrt(np.mean((fields(fast) - fields(full)) ** 2)) < 1e-3 * fields(full).std()
    for name, series in full.outputs.items():
        assert fast.outputs[name] == pytest.approx(series, abs=model.output_tols[name], nan_ok=True), name


@functools.cache
def trained_plate():
    return ale_heat.train(PLATE, jobs=1)


def test_a_long_run_steps_as_the_full_model_does():
    """After its first steps, it takes each with one product. A resumed run goes on to the last bit."""
    model, inputs = trained_plate(), {"a": ([0, 40, 40, 100], [10, 10, 0, 0])}
    fast, full = (each.solve(steps=400, inputs=inputs) for each in (model, ale_heat.FullModel(PLATE)))
    run = model.start(dt=0.25, inputs=inputs)
    for _ in range(300):
        run.step()
    resumed = model.resume(run.save())
    assert [resumed.step() for _ in range(3)] == [run.step() for _ in range(3)]
    for name, series in full.outputs.items():
        assert fast.outputs[name] == pytest.approx(series, abs=model.output_tols[name], nan_ok=True), name
        assert run.outputs[name] == pytest.approx(fast.outputs[name][303], rel=1e-9), name


def test_an_insulated_body_keeps_all_its_heat():
    case = changed(PLATE, outputs={"mean": {"mean": "domain"}}) | {"boundary": {}}
    model = ale_heat.train(case, jobs=1)
    assert model.samples == 0
    assert model.solve(steps=10, end=1e4).outputs["mean"][-1] == pytest.approx(20 + 10 * 1e4 / (3e6 * 4e-4), rel=1e-8)


def test_no_solve_is_longer_for_a_longer_case(tmp_path):
    model = ale_heat.train(changed(PLATE, time={"end": 1e5, "steps": 20_000}), checkpoint=tmp_path, jobs=1)
    assert (model.samples, model.full_solves, model.met) == (0, 3, True)
    assert max(len(np.load(file)["outputs"]) for file in tmp_path.rglob("*.npz")) == 257


@pytest.mark.parametrize(
    ("tables", "options"),
    [
        ({"equation": {"source": "1e5*exp(-((x - h/25000)/0.004)^2)"}}, {}),
        ({"equation": {"velocity": [1e-4, 0]}}, {}),
        ({"boundary": {"bottom": {"convection": "h*(1 + a/10)", "ambient": 20}}}, {}),
        ({}, {"samples": 8}),
    ],
    ids=["a source whose place varies", "a flow", "a matrix that follows an input", "samples that were asked for"],
)
def test_other_cases_take_transient_samples(tables, options):
    model = ale_heat.train(changed(PLATE, **tables), tol=1e-2, jobs=1, **options)
    assert (model.samples >= 8, model.full_solves > model.samples, model.resumed, model.met) == (True, True, 0, True)


def test_transient_samples_in_a_checkpoint_are_used(tmp_path):
    first = ale_heat.train(PLATE, tol=1e-2, samples=16, checkpoint=tmp_path, jobs=1)
    again = ale_heat.train(PLATE, tol=1e-2, checkpoint=tmp_path, jobs=1)
    assert (again.samples, again.full_solves) == (first.samples, 0)


@pytest.mark.slow
def test_two_ranks_give_the_same_model(tmp_path):
    for ranks in (None, 2):
        assert run_json("train", "cell", "--out", f"{ranks}.rom", ranks=ranks, cwd=tmp_path)["samples"] == 0
    one, two = (ale_heat.load_model(tmp_path / f"{ranks}.rom").solve().outputs for ranks in (None, 2))
    np.testing.assert_equal(one, two)
