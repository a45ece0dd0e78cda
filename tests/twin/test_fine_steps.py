"""`fit` and `track` choose their time steps, and `track` checks its estimates against constant parameters."""

import logging

import numpy as np
import pytest

import ale_heat

# A flash test of a disc of 2 mm. The steps suit the default k, but not the sample's.
FLASH = {
    "units": {"u": "K", "length": "m", "time": "s"},
    "parameters": {"k": {"default": 20, "range": [2, 200], "scale": "log"}},
    "mesh": {"bounds": [[0, 0.002]], "cells": 60},
    "equation": {"capacity": 3e6, "diffusion": "k"},
    "boundary": {"left": {"flux": "where(t < 0.0005, 6000/0.0005, 0)"}},
    "time": {"end": 1, "steps": 100},
    "outputs": {"rear": {"point": [0.002]}},
}
TIMES = np.linspace(0.002, 0.3, 150)


def rear_face(k):
    """The cosine series, with each mode's mean over the pulse."""
    orders = np.arange(1, 60)
    rates = k / 3e6 * (orders * np.pi / 0.002) ** 2
    decays = np.exp(-np.outer(TIMES - 0.0005, rates)) * -np.expm1(-0.0005 * rates) / (0.0005 * rates)
    return 1 + 2 * decays @ (-1.0) ** orders


def log_of(k):
    return {"rear": (TIMES, rear_face(k) + 0.005 * np.random.default_rng(3).normal(size=len(TIMES)))}


@pytest.fixture(scope="module")
def flash():
    return ale_heat.train(FLASH, tol=1e-4, jobs=1)


def test_a_fit_takes_more_steps_only_if_its_data_needs_them(flash):
    fast, slow = (ale_heat.fit(flash, log_of(k)) for k in (100, 3))
    assert fast.intervals["k"][0] < 100 < fast.intervals["k"][1] < 102
    assert slow.intervals["k"][0] < 3 < slow.intervals["k"][1]
    assert fast.steps > 4 * slow.steps


@pytest.mark.filterwarnings("ignore:The model is far from the readings")
def test_steps_that_are_given_are_kept_and_warned_of_if_they_bias_the_fit(flash):
    with pytest.warns(UserWarning, match="With 30 time steps, their error biases the fit"):
        assert ale_heat.fit(flash, log_of(100), steps=30).parameters["k"] > 105
    assert ale_heat.fit(flash, log_of(100), steps=5000).steps == 5000


def test_a_track_keeps_its_times_and_follows_a_fast_rise(flash):
    result = ale_heat.track(flash, log_of(100), {"k": 100})
    assert result.times == pytest.approx(np.linspace(0, 0.3, 31))
    assert result.outputs["rear"][1:] == pytest.approx(rear_face(100)[4::5], abs=0.01)
    with pytest.warns(UserWarning, match="The time steps' error is as large as the misfit"):
        ale_heat.track(flash, log_of(100), {"k": 100}, steps=30)


# A thermal response test: the ground's k and the borehole's resistance act almost alike.
BOREHOLE = {
    "units": {"u": "°C", "length": "m", "time": "s"},
    "parameters": {"k": {"default": 2.5, "range": [1, 4]}, "Rb": {"default": 0.12, "range": [0.05, 0.2]}},
    "inputs": {"P": {"default": 50, "range": [0, 60]}},
    "mesh": {
        "start": 0.07,
        "symmetry": "cylinder",
        "layers": [{"name": "ground", "thickness": 4, "cells": 50, "growth": 1.1}],
    },
    "equation": {"capacity": 2.3e6, "diffusion": "k", "initial": 10},
    "boundary": {"left": {"flux": "P/(2*pi*0.07)"}},
    "time": {"end": 3e5, "steps": 400},
    "outputs": {"wall": {"point": [0.07]}, "fluid": {"expression": "wall + Rb*P", "unit": "°C"}},
}


def test_parameters_that_a_filter_loses_in_a_noisy_input_are_fitted(caplog):
    """The power's meter has noise that the fluid never felt, which the filter explains by too small a resistance."""
    random, true = np.random.default_rng(1), ale_heat.FullModel(BOREHOLE).solve({"k": 2, "Rb": 0.1}, steps=3000)
    times, fluid = true.times[300:], true.outputs["fluid"][300:] + 0.003 * random.normal(size=2701)
    power = {"P": (true.times, 50 + 0.2 * random.normal(size=3001))}
    with caplog.at_level(logging.INFO, "ale_heat"):
        result = ale_heat.track(
            ale_heat.train(BOREHOLE, jobs=1), {"fluid": (times, fluid)}, inputs=power, estimate=["k", "Rb"]
        )
    assert "constant values explain the log as well" in caplog.text
    for name, value in (("k", 2), ("Rb", 0.1)):
        assert abs(result.parameters[name][-1] - value) < 3 * result.parameter_deviations[name][-1] < 0.03 * value
    assert abs(result.outputs["wall"][-1] - true.outputs["wall"][-1]) < 3 * result.deviations["wall"][-1]
