"""Any sequence of steps gives the right value, and a fair estimate."""

import functools

import numpy as np
import pytest

import ale_heat
from benchmarks.importer import imported
from tests.helpers import changed

STEPS, DT = 60, 1.0
# Kelvin, so that rounding is large beside a step's change. Its left face is shocked at the start.
WALL = {
    "parameters": {"k": {"default": 10, "range": [5, 20]}},
    "mesh": {"bounds": [[0, 0.02]], "cells": 40},
    "equation": {"capacity": 2e6, "diffusion": "k", "initial": 300},
    "boundary": {"left": {"value": 400}, "right": {"transfer": 500, "ambient": 300}},
    "time": {"end": STEPS * DT, "steps": STEPS},
    "outputs": {
        "near": {"point": [0.002]},
        "far": {"mean": "right"},
        "heat": {"heat_flow": "left", "over_time": "integral"},
    },
}
MOVING = changed(WALL, motion={"x": "X*(1 + 0.1*sin(t/10))"})
CASES = {
    "fixed": WALL,
    "moving": MOVING,
    "nonlinear": changed(MOVING, equation={"diffusion": "k*(1 + (u - 300)/200)"}),
    "switched": changed(MOVING, equation={"source": "where(t < 20.3, 2e6, 0)"}),
}


def cut(step, share):
    return [DT] * step + [share * DT, (1 - share) * DT] + [DT] * (STEPS - step - 1)


SEQUENCES = {
    "one of 1e-7": cut(15, 1e-7),
    "one of 1e-12": cut(15, 1e-12),
    "one of 1e-4": cut(15, 1e-4),
    "a tiny first": cut(0, 2e-16),
    "a short first": cut(0, 1e-3),
    "alternating": [0.99 * DT, 0.01 * DT] * STEPS,
    "alternating by 1e-5": [(1 - 1e-5) * DT, 1e-5 * DT] * STEPS,
    "random": np.diff(
        np.r_[0, np.sort(np.random.default_rng(0).uniform(0, STEPS * DT, 3 * STEPS)), STEPS * DT]
    ).tolist(),
}


@functools.cache
def models(name):
    full = ale_heat.FullModel(CASES[name])
    return full, ale_heat.train(CASES[name], tol=1e-3), full.solve(steps=20 * STEPS)


# Short steps right after the shock see what the basis does not hold. The estimate rightly says so.
@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize("sequence", SEQUENCES)
@pytest.mark.parametrize("name", CASES)
def test_both_models(name, sequence):
    full, reduced, fine = models(name)
    runs, gaps = (full.start(), reduced.start()), dict.fromkeys(WALL["outputs"], 0.0)
    for dt in SEQUENCES[sequence]:
        exact, fast = (run.step(dt=dt) for run in runs)
        gaps = {key: max(gap, abs(fast[key] - exact[key])) for key, gap in gaps.items()}
        assert 299 < exact["near"] < 401  # nothing rings
    for run in runs:
        assert run.values() == pytest.approx(fine.values(), abs=0.1)
        assert run.outputs["heat"] == pytest.approx(fine.outputs["heat"][-1], rel=2e-3)
    assert runs[1].extrapolated == []
    usual = reduced.solve()
    assert runs[1].error_estimate < 2e-3
    for key, estimate in runs[1].output_estimates.items():
        assert gaps[key] / 3 <= estimate <= max(5 * gaps[key], 3 * usual.output_estimates[key]), key


@pytest.mark.parametrize("share", [1e-7, 1e-12])
def test_a_heat_flow_in_a_tiny_step(share):
    case = MOVING | {"outputs": {"flow": {"heat_flow": "left"}}}
    for model in (ale_heat.FullModel(case), ale_heat.train(case, tol=1e-3)):
        run = model.start()
        before = [run.step() for _ in range(30)][-1]
        assert run.step(dt=share * DT) == pytest.approx(before, rel=5e-3)


def test_an_input_that_jumps_in_a_short_step_does_not_ring():
    case = changed(WALL, inputs={"wall": 300}, boundary={"left": {"value": "wall"}})
    run = ale_heat.FullModel(case).start()
    for dt, wall in [(DT, 300)] * 5 + [(1e-3 * DT, 400)] + [(DT, 400)] * 3:
        run.step({"wall": wall}, dt)
        assert run.values().max() < 400.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["moving", "nonlinear"])
def test_an_fmu(name, tmp_path):
    _, reduced, fine = models(name)
    ale_heat.export(reduced, tmp_path / "wall.fmu", platforms=["linux64"])
    with imported(tmp_path / "wall.fmu") as fmu:
        for sequence, steps in SEQUENCES.items():
            fmu.restart()
            for dt in steps:
                fmu.step({}, dt)
            assert fmu.get("far")["far"] == pytest.approx(fine.outputs["far"][-1], abs=0.1)
            assert fmu.get("far_estimate")["far_estimate"] < (0.05 if sequence.startswith(("one", "a tiny")) else 1)
            assert not fmu.extrapolated
