"""Cheaper samples stand in for whole runs, and the model holds for whole runs all the same."""

import numpy as np
import pytest

import ale_heat
from ale_heat.training.snapshots import samples
from tests.helpers import interval, solve


def heated_wall(steps):
    return {
        "parameters": {"h": {"default": 10, "range": [5, 20]}},
        "inputs": {"air": {"default": "20 + 15*sin(t/5000)", "range": [0, 40]}},
        "mesh": {"bounds": [[0, 0.2]], "cells": 20},
        "equation": {"capacity": 1e6, "diffusion": "1 + u/100", "initial": 20},
        "boundary": {"left": {"transfer": "h", "ambient": "air"}},
        "time": {"end": 600 * steps, "steps": steps},
        "outputs": {"inside": {"point": [0.2]}, "gained": {"heat_flow": "left", "over_time": "integral"}},
    }


@pytest.mark.slow
def test_a_long_case_with_inputs_trains_in_a_few_of_its_runs(monkeypatch):
    solved, record = [], samples.record
    monkeypatch.setattr(samples, "record", lambda *given: solved.append(len(given[2].times) - 1) or record(*given))
    model = ale_heat.train(case := heated_wall(4000), jobs=1)
    assert (model.met, max(solved), sum(solved) < 4 * 4000) == (True, 4000, True)
    for h in (5, 20):
        fast, full = model.solve({"h": h}), solve(case, h=h)
        assert (fast.extrapolated, fast.error_estimate < 1e-3) == ([], True)
        for name, series in full.outputs.items():
            assert np.nanmax(np.abs(fast.outputs[name] - series)) < model.output_tols[name]


def test_samples_that_the_user_counts_are_whole_runs():
    case = interval(
        parameters={"k": {"default": 1, "range": [1, 2]}},
        equation={"diffusion": "k*(1 + t)", "source": 1},
        boundary={"left": {"value": 0}},
        time={"end": 1, "steps": 90},
    )
    cheap, counted = ale_heat.train(case), ale_heat.train(case, samples=16)
    assert (cheap.samples, cheap.met, counted.samples, counted.met) == (16, True, 16, True)
    assert counted.full_solves >= 16 + 3 > cheap.full_solves
