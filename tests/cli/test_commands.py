import csv
import math

import pytest
from PIL import Image

import ale_heat
import problems
from tests.helpers import SMALL_ROD, run, run_json

CASE = """
mesh = { bounds = [[0, "L"]], cells = 4 }
parameters = { L = 1, k = { default = 1, range = [1, 2] } }
equation = { diffusion = "k", exact = "x", initial = "x" }
boundary.all.value = "x"
time = { end = 1, steps = 2 }
solver.petsc = { ksp_monitor = true }
outputs = { end = { material_point = ["L"] }, flow = { heat_flow = "right" } }
"""


def test_solve(tmp_path):
    (tmp_path / "my case.toml").write_text(CASE)
    document = run_json("solve", tmp_path / "my case.toml", "--set", "L=3", "--set", "k=50", "--degree", 2)
    assert (document["dofs"], document["parameters"], document["times"]) == (9, {"L": 3, "k": 50}, [0, 0.5, 1])
    assert document["outputs"] == {"end": [3, 3, 3], "flow": [None, pytest.approx(50), pytest.approx(50)]}
    assert document["errors"] == pytest.approx({"l2": 0, "h1": 0}, abs=1e-12)


def test_a_printed_case_works_elsewhere(tmp_path):
    assert "piston" in run("cases").stdout
    (tmp_path / "mine.toml").write_text(run("cases", "moving-hole").stdout)
    assert len(ale_heat.load_case(tmp_path / "mine.toml").mesh.cells) == 2048


def test_converge(tmp_path):
    document = run_json("converge", "sine", "--in", "space", "--levels", 3, "--plot", tmp_path / "orders.png")
    assert [level["dofs"] for level in document["levels"]] == [65, 129, 257]
    assert set(document["levels"][0]) == {"h", "dt", "dofs", "l2", "h1", "outputs"}
    assert document["order"] == pytest.approx({"l2": 2, "h1": 1}, abs=0.01)
    assert (tmp_path / "orders.png").read_bytes().startswith(b"\x89PNG")


def test_converge_says_how_much_an_output_still_changes():
    """Under backward Euler, u' = −u gives (1 + Δt)^−n."""
    case = {
        "mesh": {"bounds": [[0, 1]], "cells": 2},
        "equation": {"diffusion": 1, "reaction": 1, "initial": 1},
        "time": {"end": 4, "steps": 4, "scheme": "bdf1"},
        "outputs": {"u": {"mean": "domain"}},
    }
    with pytest.warns(UserWarning, match="at least 3 levels"):
        study = ale_heat.converge(case, "time", 2)
    assert [level.outputs["u"] for level in study.levels] == pytest.approx([2**-4, 1.5**-8])
    assert study.output_changes["u"] == pytest.approx(1 / 2 - 1 / 1.5**2)


def test_the_terminal_gives_a_peak_between_its_rows(tmp_path):
    (tmp_path / "pulse.toml").write_text(
        CASE.replace("steps = 2", "steps = 100").replace(
            "outputs = {", 'outputs = { p = { expression = "7 - abs(t - 0.33)", unit = "K" },'
        )
    )
    lines = [line.split() for line in run("solve", tmp_path / "pulse.toml").stdout.splitlines()]
    assert ["p", "K", "6.33", "±", "0", "6.33", "±", "0", "1", "7", "±", "0", "0.33"] in lines


def test_info(rod_file, tmp_path):
    case = run_json("info", "engine", "--plot", tmp_path / "engine.png")
    assert (case["kind"], list(case["parameters"]), case["time"]["periodic"]) == ("case", ["rpm", "wall", "k"], True)
    sizes = {"left": 0, "right": 2 * math.pi * 0.043 * 0.096, "bottom": math.pi * 0.043**2, "top": math.pi * 0.043**2}
    assert case["boundaries"] == pytest.approx(sizes)
    mesh = run_json("info", problems.path("moving-hole").with_suffix(".msh"), "--plot", tmp_path / "ring.png")
    assert (mesh["kind"], mesh["boundaries"]["outer"]) == ("mesh", pytest.approx(8))
    assert mesh["regions"]["sleeve"] == pytest.approx(math.pi * (0.45**2 - 0.25**2), rel=2e-3)
    with Image.open(tmp_path / "ring.png") as picture:  # four groups of two names each: two by two, not three wide
        assert picture.width < 1000
    model = run_json("info", rod_file, "--plot", tmp_path / "rod.png")
    assert (model["kind"], model["met"], "mean" in model["outputs"], model["inputs"]) == ("model", True, True, {})
    assert "cpu_die" in run("info", "chip", "--plot", tmp_path / "chip.png").stdout
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_train_predict_and_certify(tmp_path):
    model = tmp_path / "rod.rom"
    trained = run_json("train", *SMALL_ROD, "--set", "omega=9", "--out", model)
    assert trained["met"] is True
    assert trained["validation_error"] <= 1e-3
    assert 0 < trained["seconds"]["full_solves"] < trained["seconds"]["total"]
    fast = run_json("predict", model, "--set", "heater=0.61", "--steps", 4)
    assert (len(fast["times"]), fast["extrapolated"], fast["parameters"]["omega"]) == (5, ["heater"], 9)
    assert "'omega' is a constant" in run("predict", model, "--set", "omega=3", status=2).stderr
    assert 0 < run_json("certify", model)["error_bound"] < 0.1


def test_a_case_that_does_not_reduce_ends_with_status_3(tmp_path):
    text = run("cases", "rod").stdout.replace("x - heater)/0.08", "x - 2*heater*t/1.5)/0.004")
    (tmp_path / "narrow.toml").write_text(text.replace('diffusion = "conductivity"', 'diffusion = "conductivity/100"'))
    model = tmp_path / "narrow.rom"
    done = run(
        "train", tmp_path / "narrow.toml", "--steps", 20, "--samples", 2, "--max-samples", 3, "--out", model, status=3
    )
    assert "limited by max_samples" in done.stderr
    loaded = ale_heat.load_model(model)
    assert loaded.met is False
    assert all(each.error_estimate > each.error / 10 for each in ale_heat.validate(loaded, 4).samples)


def test_sweep(rod_model, rod_file, tmp_path):
    rows, out = tmp_path / "rows.csv", tmp_path / "results.csv"
    rows.write_text("Trials\nname;mean;heater;omga\n=1+1;old;0,35;1\n\nb;old;0,7;2\n", encoding="utf-16")
    done = run(
        "predict", rod_file, "--sweep", rows, "--set", "stretch=0.1", "--out", out, "--plot", tmp_path / "rows.png"
    )
    assert "Did you mean the parameter 'omega'" in done.stderr
    assert "heater is outside its trained range [0.3, 0.6] in 1 of 2 rows, first on line 5" in done.stderr
    first, second = csv.DictReader(out.read_text().splitlines())
    assert (first["name"], first["mean_2"], first["extrapolated"], second["extrapolated"]) == (
        "'=1+1",
        "old",
        "",
        "heater",
    )
    assert float(first["mean"]) == pytest.approx(rod_model.solve({"heater": 0.35, "stretch": 0.1}).outputs["mean"][-1])
    assert "is an input" in run("predict", rod_file, "--sweep", rows, "--out", rows, status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (("solve", "chanel"), 2, "'channel'"),
        (("solve", "typo.toml"), 2, "typo.toml: equation.difusion: unknown key"),
        (("solve", "channel", "--set", "speed=fast"), 2, "finite number"),
        (("solve", "channel", "--cells", "10x5"), 2, "--cells"),
        (("solve", "channel", "--out", "missing/u.pvd"), 2, "no folder missing"),
        (("solve", "channel", "--out", "u.xls"), 2, ".pvd or .csv or .npz"),
        (("train", "channel", "--out", "."), 2, "is a folder"),
        (("solve", *SMALL_ROD, "--set", "stretch=2"), 1, "tangled"),
        (("info", "typo.toml"), 2, "unknown key"),
        (("info", "none.msh"), 2, "no file none.msh"),
        (("predict", "typo.toml"), 2, "not a model file"),
    ],
)
def test_failures_get_one_line_and_their_status(arguments, status, words, tmp_path):
    (tmp_path / "typo.toml").write_text(CASE.replace("diffusion", "difusion"))
    done = run(*arguments, status=status, cwd=tmp_path)
    (line,) = done.stderr.splitlines()
    assert words in line
    assert done.stdout == ""
