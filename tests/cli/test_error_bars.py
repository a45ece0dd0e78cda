"""The one ± of the terminal, and what it counts."""

import csv
import json
import re

import numpy as np
import pytest

import ale_heat
from tests.helpers import run, run_json, without_progress

# One mode of a slab decays as exp(−k π² t). On ten cells the mesh matters too.
DECAY = """
units = { u = "K", length = "m", time = "s" }
parameters.k = { default = 1, range = [0.5, 1] }
mesh = { bounds = [[0, 1]], cells = 10 }
equation = { diffusion = "k", initial = "100*sin(pi*x)" }
boundary = { left.value = 0, right.value = 0 }
time = { end = 0.3, steps = 10 }
outputs.middle = { point = [0.5] }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("decay")).joinpath("decay.toml").write_text(DECAY)
    ale_heat.train(folder / "decay.toml", jobs=1).save(folder / "plain.rom")
    return folder


def plus_or_minus(printed):
    return float(re.search(r"± (\d\S*)", printed)[1])


def test_a_full_solve_shows_the_error_of_its_steps(folder):
    told, printed = run_json("solve", folder / "decay.toml"), run("solve", folder / "decay.toml").stdout
    # The decay rate of linear elements, with no error in time.
    rate = 600 * (1 - np.cos(0.1 * np.pi)) / (2 + np.cos(0.1 * np.pi))
    error = np.abs(told["outputs"]["middle"] - 100 * np.exp(-rate * np.array(told["times"]))).max()
    assert told["step_estimates"]["middle"] == pytest.approx(error, rel=0.5)
    assert plus_or_minus(printed) == pytest.approx(told["step_estimates"]["middle"], rel=0.05)
    assert "The ± is the estimated error from the time steps." in printed
    assert run_json("solve", folder / "decay.toml", "--step-tol", 0.1)["step_estimates"]["middle"] < 0.2


def test_a_prediction_counts_both_and_says_what_it_leaves_out(folder):
    told, done = run_json("predict", folder / "plain.rom"), run("predict", folder / "plain.rom")
    total = told["step_estimates"]["middle"] + told["output_estimates"]["middle"]
    assert (plus_or_minus(done.stdout), done.stderr) == (pytest.approx(total, rel=0.05), "")
    assert told["output_estimates"]["middle"] < 1e-3 * total
    assert "The larger part is that of the time steps." in done.stdout
    assert done.stdout.count("leaves out the mesh's error") == 1


def test_steps_that_are_too_long_are_warned_of_with_the_remedy(folder):
    for command in (("solve", folder / "decay.toml"), ("predict", folder / "plain.rom")):
        said = without_progress(run(*command, "--steps", 2).stderr)
        assert re.search(r"Warning: The time steps are too long: .* K in middle.*--step-tol", said)
        assert without_progress(run(*command, "--steps", 2, "--step-tol", 0.5).stderr) == ""


def test_a_sweep_has_the_step_estimates(folder):
    (folder / "rows.csv").write_text("k\n0.5\n1\n")
    arguments = "predict", folder / "plain.rom", "--sweep", folder / "rows.csv"
    rows = run_json(*arguments, "--out", folder / "swept.csv")["rows"]
    written = [
        float(row["middle_step_estimate"]) for row in csv.DictReader((folder / "swept.csv").open(encoding="utf-8-sig"))
    ]
    assert written == pytest.approx([row["step_estimates"]["middle"] for row in rows])
    assert written[0] < written[1]
    assert "rows, first on line" in run(*arguments, "--steps", 2).stderr


def test_the_mesh_check_is_kept_and_shown(folder):
    model = folder / "checked.rom"
    change = run_json("train", folder / "decay.toml", "--out", model, "--check-mesh", "--jobs", 1)["mesh_changes"]
    # The rate is too high by (π h)² / 12, which changes the solution most at one time constant. Halving h takes ¾ of
    # it.
    assert change["middle"] == pytest.approx(0.75 * 100 / np.e * (0.1 * np.pi) ** 2 / 12, rel=0.15)
    assert json.loads(run("info", model, "--json").stdout)["mesh_changes"] == change
    assert "change on a finer mesh" in run("info", model).stdout
    printed = run("predict", model).stdout
    assert ("leaves out" in printed, "the reduction, the time steps and the mesh" in printed) == (False, True)
    ale_heat.validate(model, samples=1, report=folder / "report.html", jobs=1)
    assert "change on a finer mesh" in (folder / "report.html").read_text()
