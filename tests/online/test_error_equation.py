"""The richer model checks only some of the model's steps. The full model is the truth."""

from dataclasses import replace

import numpy as np
import pytest

import ale_heat
from ale_heat.online.model import ReducedModel, core_of
from benchmarks.importer import imported
from tests.helpers import changed, interval, may_warn, rod_error

PULSATING = interval(
    60,
    parameters={"at": {"default": 0.4, "range": [0.3, 0.7]}, "k": {"default": 0.02, "range": [0.01, 0.05]}},
    motion={"x": "X*(1 + 0.2*sin(4*t))"},
    equation={"diffusion": "k", "source": "(1 - exp(-5*t))*exp(-((x - at)/0.1)^2)"},
    boundary={"left": {"value": "0.1*t"}, "right": {"transfer": 0.1, "ambient": 0}},
    time={"end": 2, "steps": 200},
    outputs={"middle": {"point": [0.5]}, "lost": {"heat_flow": "left"}},
)
RADIATING = changed(
    PULSATING,
    equation={"diffusion": "k*u/300", "initial": 300, "source": "400*(1 - exp(-5*t))*exp(-((x - at)/0.1)^2)"},
) | {"boundary": {"left": {"value": 300}, "right": {"flux": "1e-9*(300^4 - u^4)"}}}


def interval_of(model):
    return core_of(model).check_interval


@pytest.fixture(scope="module", params=[PULSATING, RADIATING], ids=["linear", "radiating"])
def model(request):
    return ale_heat.train(request.param)


@pytest.mark.parametrize("steps", [60, 200, 900])
@may_warn("estimated error of lost")  # the first of many steps has a larger one, rightly
def test_the_estimate_is_close_to_the_error(model, steps):
    assert interval_of(model) > 1
    for point in ({"at": 0.3, "k": 0.01}, {"at": 0.55, "k": 0.05}):
        fast, full = model.solve(point, steps), ale_heat.FullModel(model.case).solve(point, steps)
        assert 0.7 < fast.error_estimate / rod_error(full, fast) < 1.5
        for name, series in full.outputs.items():
            assert 0.6 < fast.output_estimates[name] / np.nanmax(np.abs(fast.outputs[name] - series)) < 3


def test_stepping_and_resuming_give_the_same_estimate_whenever_it_is_asked_for(model):
    asked, quiet = model.start(), model.start()
    for step in range(200):
        asked.step(), quiet.step()
        asked = model.resume(asked.save()) if step % 37 == 0 else asked
        assert np.isfinite(asked.error_estimate)
    whole = model.solve()
    assert asked.error_estimate == pytest.approx(quiet.error_estimate, rel=1e-9)
    assert quiet.error_estimate == pytest.approx(whole.error_estimate, rel=1e-3)
    assert quiet.output_estimates == pytest.approx(whole.output_estimates, rel=1e-2)


def test_uneven_steps(model):
    core = core_of(model).trained
    each_step = ReducedModel(replace(core, training=replace(core.training, check_interval=1)))
    runs = model.start(), each_step.start()
    for dt in 0.01 * (0.5 + np.random.default_rng(0).random(200)):
        [run.step(dt=dt) for run in runs]
    assert runs[0].error_estimate == pytest.approx(runs[1].error_estimate, rel=0.2)


@pytest.mark.slow
def test_the_fmu_and_the_bounds_of_the_arrays(model, tmp_path, monkeypatch):
    expected = model.solve().error_estimate
    ale_heat.export(model, tmp_path / "model.fmu", platforms=["linux64"])
    with imported(tmp_path / "model.fmu", {}) as fmu:
        [fmu.step({}, 0.01) for _ in range(200)]
        assert fmu.get("error_estimate")["error_estimate"] == pytest.approx(expected, rel=1e-3)
    model.save(tmp_path / "model.rom")
    monkeypatch.setenv("ALE_HEAT_CHECK_BOUNDS", "1")
    run = (checked := ale_heat.load_model(tmp_path / "model.rom")).start()
    [run.step() for _ in range(200)]
    assert [run.error_estimate, checked.solve().error_estimate] == pytest.approx([expected] * 2, rel=1e-3)


@pytest.mark.parametrize(
    "tables",
    [
        {"inputs": {"gain": {"default": 1, "range": [0, 1]}}, "boundary": {"right": {"flux": "0.01*gain"}}},
        {"outputs": {"peak": {"point": [0.5], "over_time": "max"}}},
    ],
    ids=["input", "running"],
)
def test_each_step_is_checked_if_anything_can_happen_between_two(tables):
    assert interval_of(ale_heat.train(PULSATING | tables, tol=1e-2)) == 1


def test_each_step_is_checked_if_a_flash_could_fall_between_two_checks():
    flash = "exp(-((x - at)/0.05)^2)*(0.01 + 100*exp(-((t - 1 - 10*k)/0.008)^2))"
    case = changed(PULSATING, equation={"source": flash})
    assert interval_of(ale_heat.train(case, tol=1e-2)) == 1
