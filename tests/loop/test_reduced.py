"""Feedback in a trained model, and in what is built on one."""

import numpy as np
import pytest
from scipy.signal import lsim

import ale_heat
from benchmarks.importer import imported
from tests.helpers import changed, may_warn, run_json
from tests.loop.cases import BOX, MELTING, THERMOSTAT


@pytest.fixture(scope="module")
def box():
    return ale_heat.train(BOX, jobs=1)


@pytest.fixture(scope="module")
def melting():
    return ale_heat.train(MELTING, jobs=1)


@pytest.fixture(scope="module")
def thermostat():
    return ale_heat.train(
        changed(THERMOSTAT, equation={"capacity": 1e5, "initial": "100*x"}, mesh={"cells": 40}), jobs=1
    )


def test_a_linear_node_trains_by_shifted_solves_and_holds_for_any_temperature(box):
    assert (box.met, box.samples) == (True, 0)
    fast, full = (each.solve({"h": 90}, end=2e4, inputs={"load": 3000.0}) for each in (box, ale_heat.FullModel(BOX)))
    assert (fast.extrapolated, fast.outputs["air"][-1]) == ([], pytest.approx(20 + 3000 / 40, abs=0.01))
    assert fast.outputs["face"] == pytest.approx(full.outputs["face"], abs=box.output_tols["face"])


def test_its_state_space_has_the_node(box):
    system, times = box.state_space({"h": 30}), np.linspace(0, 1000, 2001)
    load = 1000 + 800 * np.sin(times / 100)
    outputs = lsim(system, load, times, system.x0)[1] + system.y0
    expected = box.solve({"h": 30}, steps=2000, inputs={"load": (times, load)}).outputs
    assert system.output_names == ["face", "air"]
    # The first steps do not resolve the face's rise.
    assert outputs[5:] == pytest.approx(np.transpose([expected["face"], expected["air"]])[5:], abs=0.01)


def test_a_loop_that_is_not_linear_has_no_state_space(melting, thermostat):
    with pytest.raises(ale_heat.InputError, match=r"states\.heater is a switch"):
        thermostat.state_space()
    with pytest.raises(ale_heat.InputError, match="its mesh moves"):
        melting.state_space()


def test_certify_refuses_feedback(box):
    with pytest.raises(ale_heat.InputError, match=r"node\.air"):
        ale_heat.certify(box)


def test_a_reduced_front_follows_stefan_and_moves_its_mesh(melting):
    solution = melting.solve()
    assert (melting.met, solution.extrapolated) == (True, [])
    assert solution.outputs["front"][-1] == pytest.approx(25.75228e-3, rel=2e-3)
    assert solution.points(50).max() == pytest.approx(solution.outputs["front"][50])
    assert all(melting.solve({"wall": wall}).extrapolated == [] for wall in (5, 20))


@may_warn("The steps are", "Steps of")
def test_a_front_beyond_its_trained_range_is_flagged(melting, tmp_path):
    with pytest.warns(UserWarning, match=r"front reaches 0.0[5-9].*training saw it from 0.001 to 0.03"):
        assert "front" in melting.solve({"wall": 20}, end=10000).extrapolated
    run = melting.start({"wall": 20}, dt=100)
    with pytest.warns(UserWarning, match="front reaches 0.0[34]"):
        [run.step() for _ in range(100)]
    assert "front" in run.extrapolated
    ale_heat.export(melting, tmp_path / "front.fmu", platforms=["linux64"])
    with imported(tmp_path / "front.fmu", {"wall": 20}) as fmu:
        fmu.step({}, 3000)
        assert not fmu.extrapolated
        fmu.step({}, 7000)
        assert fmu.extrapolated


def test_a_switch_that_falls_a_moment_later_is_no_alarm(thermostat):
    fast, full = (each.solve({"heat": 450}, end=3000) for each in (thermostat, ale_heat.FullModel(thermostat.case)))
    assert (thermostat.met, fast.extrapolated, fast.error_estimate < 1e-3) == (True, [], True)
    error = np.abs(fast.outputs["on_time"] - full.outputs["on_time"]).max()
    assert error / 3 < fast.output_estimates["on_time"] < thermostat.output_tols["on_time"]
    assert ale_heat.validate(thermostat, samples=4).max_error < 1e-3


def readings_of(model, values, name, noise):
    solution = model.solve(values)
    return {
        "t": solution.times,
        name: solution.outputs[name] + np.random.default_rng(0).normal(0, noise, len(solution.times)),
    }


def as_log(path, columns):
    np.savetxt(path, np.transpose(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    return path


def test_fit_and_track_read_a_node(box, tmp_path):
    log = as_log(tmp_path / "log.csv", readings_of(box, {"h": 70}, "air", 0.02))
    assert ale_heat.fit(box, log).parameters["h"] == pytest.approx(70, rel=0.02)
    tracked = ale_heat.track(box, log, estimate=["h"], noise={"air": 0.02})
    assert tracked.parameters["h"][-1] == pytest.approx(70, rel=0.05)


@may_warn("time steps")
def test_track_follows_a_switch(thermostat, tmp_path):
    log = as_log(tmp_path / "log.csv", readings := readings_of(thermostat, {"heat": 450}, "room", 0.01))
    tracked = ale_heat.track(thermostat, log, estimate=["heat"], noise={"room": 0.01})
    assert tracked.parameters["heat"][-1] == pytest.approx(450, rel=0.03)
    assert tracked.outputs["room"][-1] == pytest.approx(readings["room"][-1], abs=0.05)


@may_warn("own error in into_front")
def test_a_sweep_and_percentiles_of_a_front(melting, tmp_path):
    melting.save(tmp_path / "front.rom")
    (tmp_path / "rows.csv").write_text("wall\n5\n10\n")
    run_json("predict", tmp_path / "front.rom", "--sweep", tmp_path / "rows.csv", "--out", tmp_path / "out.csv")
    fronts = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["front"]
    assert fronts[-1] == pytest.approx(25.75228e-3, rel=2e-3)
    study = ale_heat.uncertainty(melting, {"wall": "uniform(9, 11)"}, samples=64)
    assert study.percentiles["front"]["50"] == pytest.approx(25.75e-3, rel=5e-3)
