"""The real mpirun, and real kills."""

import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

import ale_heat
import problems
from tests.helpers import ENVIRONMENT, SMALL_ROD, command_line, fields, run, run_json, started

TRAIN = ("train", *SMALL_ROD, "--samples", 2, "--seed", 3)
# Slow enough to be caught half way.
SLOW = ("train", "rod", "--cells", 40, "--steps", 600, "--modes", 8, "--samples", 4)


def prediction(path):
    return fields(ale_heat.load_model(path).solve({"heater": 0.47}))


@pytest.fixture(scope="module")
def serial():
    with pytest.warns(UserWarning, match="too far for one step"):
        return ale_heat.train(ale_heat.load_case("rod", cells=40, steps=10), samples=2, seed=3)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_model_does_not_depend_on_the_ranks(serial, ranks, tmp_path):
    document = run_json(*TRAIN, "--out", tmp_path / "rod.rom", ranks=ranks)
    assert document["full_solves"] == serial.full_solves > 2 + 3 + 2
    np.testing.assert_allclose(
        prediction(tmp_path / "rod.rom"), fields(serial.solve({"heater": 0.47})), atol=1e-8, rtol=0
    )
    assert {path.name for path in tmp_path.iterdir()} == {"rod.rom", "rod.rom.checkpoint"}


@pytest.mark.slow
def test_a_script_shares_its_training(serial, tmp_path):
    script = "import ale_heat as a; a.train(a.load_case('rod', cells=40, steps=10), samples=2, seed=3).save('rod.rom')"
    subprocess.run(
        ["mpirun", "-n", "2", sys.executable, "-c", script], cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=200
    )
    np.testing.assert_allclose(
        prediction(tmp_path / "rod.rom"), fields(serial.solve({"heater": 0.47})), atol=1e-8, rtol=0
    )


@pytest.mark.slow
def test_validate_and_sweep_are_shared(rod_model, rod_file, tmp_path):
    expected = [sample.error for sample in ale_heat.validate(rod_model, 2).samples]
    assert [
        each["error"] for each in run_json("validate", rod_file, "--samples", 2, ranks=3)["samples"]
    ] == pytest.approx(expected)
    (tmp_path / "rows.csv").write_text("heater\n0.3\n0.4\n0.5\n")
    rows = run_json("predict", rod_file, "--sweep", tmp_path / "rows.csv", ranks=2)["rows"]
    assert [row["outputs"]["mean"][-1] for row in rows] == pytest.approx(
        [rod_model.solve({"heater": heater}).outputs["mean"][-1] for heater in (0.3, 0.4, 0.5)]
    )


@pytest.mark.slow
def test_a_run_that_is_killed_carries_on(tmp_path):
    out, cache = tmp_path / "rod.rom", tmp_path / "cache"
    environment = ENVIRONMENT | {"XDG_CACHE_HOME": str(cache)}
    for moment in (lambda: any(cache.rglob("*.c")), lambda: len(list(tmp_path.glob("*/*/*.npz"))) >= 3):
        with started(command_line(*SLOW, "--out", out), moment, env=environment) as process:
            os.killpg(process.pid, signal.SIGKILL)
    assert not out.exists()
    document = run_json(*SLOW, "--out", out, ranks=2, env=environment)
    assert document["resumed"] >= 3
    assert document["resumed"] + document["full_solves"] == 20
    whole = ale_heat.train(ale_heat.load_case("rod", cells=40, steps=600), modes=8, samples=4)
    np.testing.assert_allclose(prediction(out), fields(whole.solve({"heater": 0.47})), atol=1e-8, rtol=0)


@pytest.mark.parametrize(("ranks", "number"), [(None, signal.SIGTERM), (2, signal.SIGTERM), (2, signal.SIGINT)])
def test_a_stop_says_how_to_resume(ranks, number, tmp_path):
    arguments = command_line(*SLOW, "--out", tmp_path / "rod.rom", ranks=ranks)
    with started(arguments, lambda: any(tmp_path.glob("*/*/*.npz"))) as process:
        process.send_signal(number)
        printed = process.communicate(timeout=60)[1]
    assert (process.returncode, printed.count("same command to resume"), "PETSC" in printed) == (130, 1, False)
    assert not (tmp_path / "rod.rom").exists()


@pytest.mark.slow
def test_many_failing_samples_stop_all_ranks_with_one_message(tmp_path):
    case, out = tmp_path / "case.toml", tmp_path / "rod.rom"
    case.write_text(problems.path("rod").read_text())
    (tmp_path / "samples.csv").write_text(
        "stretch\n0.1\n" + "".join(f"1.{digit}\n" for digit in range(5, 10)) + "2\n3\n"
    )
    out.write_text("an earlier model")
    done = run("train", case, "--samples-from", tmp_path / "samples.csv", "--out", out, ranks=3, status=1)
    assert done.stderr.count("tangled") == done.stderr.count("stretch = 1.5") == 1
    assert out.read_text() == "an earlier model"
    assert any(tmp_path.glob("*/*/*.npz"))


def test_a_full_disk(serial, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
    try:
        with pytest.raises(ale_heat.SolveError, match=r"heater = .*File too large"):
            ale_heat.train(serial.case, checkpoint=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.rglob("*.*"))


PROJECTED = """
mesh = { bounds = [[0, 1], [0, 1], [0, 1]], cells = 3, degree = 2 }
motion = { z = "Z*(1 + t*X)" }
equation = { diffusion = "1 + u^2", initial = "exp(x*y)" }
boundary = { left = { value = 1 }, back = { flux = "-u^4" } }
solver = { initial = "project", nodal_coefficients = true }
time = { end = 0.1, steps = 3 }
outputs = { held = { heat_flow = "all" }, top = { mean = "back" } }
"""


@pytest.mark.parametrize(
    "arguments",
    [
        ("moving-hole", "--steps", 5),
        ("channel-nonlinear", "--cells", "60,30", "--steps", 8),
        ("nafems-t4",),
        ("mfp1", "--cells", 2, "--steps", 5),
        ("3d.toml",),
    ],
    ids=lambda arguments: arguments[0],
)
@pytest.mark.slow
def test_a_split_solve_equals_the_serial_one(arguments, tmp_path):
    (tmp_path / "3d.toml").write_text(PROJECTED)
    one, split = (
        run_json("solve", *arguments, "--out", f"{ranks}.npz", ranks=ranks, cwd=tmp_path) for ranks in (None, 3)
    )
    assert one["dofs"] == split["dofs"]
    with np.load(tmp_path / "None.npz") as expected, np.load(tmp_path / "3.npz") as found:
        for name in set(expected) - {"parameters", "units"}:
            np.testing.assert_allclose(
                found[name], expected[name], atol=1e-8 * np.nanmax(np.abs(expected[name])), err_msg=name
            )
