"""A run that is stopped, or whose surroundings are odd, loses nothing."""

import csv
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ENVIRONMENT, SMALL_ROD, command_line, run, run_json, started


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("ranks", [None, 2])
def test_a_stopped_solve_keeps_its_steps(ranks, number, tmp_path):
    arguments = command_line("solve", "rod", "--cells", 40, "--steps", 10**6, "--out", tmp_path / "u.csv", ranks=ranks)
    with started(arguments, lambda: any(path.stat().st_size > 500 for path in tmp_path.glob(".*/table"))) as process:
        process.send_signal(number)
        printed = process.communicate(timeout=60)[1]
    assert printed.count("Interrupted. The steps so far are in") == 1
    assert "PETSC" not in printed
    assert process.returncode == 130
    assert [path.name for path in tmp_path.iterdir()] == ["u.csv"]
    times = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1)[:, 0]
    np.testing.assert_allclose(times, times[1] * np.arange(len(times)))


def test_a_signal_to_one_rank_stops_all(tmp_path):
    script = (
        "import os, sys; open(f'{os.environ[\"PMI_RANK\"]}.pid', 'w').write(str(os.getpid())); import ale_heat.__main__"
    )
    arguments = [
        "mpirun",
        "-n",
        "2",
        sys.executable,
        "-c",
        script,
        "solve",
        "rod",
        "--cells",
        "40",
        "--steps",
        "1000000",
    ]
    with started([*arguments, "--out", "u.npz"], lambda: any(tmp_path.glob(".*/outputs")), cwd=tmp_path) as process:
        os.kill(int((tmp_path / "1.pid").read_text()), signal.SIGTERM)
        assert "The steps so far are in u.npz" in process.communicate(timeout=60)[1]
    with np.load(tmp_path / "u.npz") as saved:
        assert saved["values"].shape == (len(saved["times"]), 41)


def test_a_stopped_sweep_keeps_its_rows(rod_file, tmp_path):
    (tmp_path / "rows.csv").write_text("heater\n" + "0.5\n" * 20_000)
    script = (
        "import os, signal, ale_heat.cli.progress as p, contextlib\n"
        "p._Log.__call__ = lambda *_: contextlib.nullcontext(lambda count, seen=[]: seen.append(count) or "
        "sum(seen) > 100 and os.kill(os.getpid(), signal.SIGTERM))\nimport ale_heat.__main__"
    )
    arguments = [sys.executable, "-c", script, "predict", rod_file, "--sweep", "rows.csv", "--out", "out.csv"]
    done = subprocess.run(arguments, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True)
    count = len((tmp_path / "out.csv").read_text().splitlines()) - 1
    assert (done.returncode, done.stderr) == (130, f"Interrupted. The first {count:,} rows are in out.csv.\n")
    assert 0 < count < 20_000


@pytest.mark.parametrize("options", [(), ("--json",)])
def test_a_closed_pipe_does_not_lose_the_result(options, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    arguments = command_line("solve", *SMALL_ROD, "--out", tmp_path / "r.csv", *options)
    done = subprocess.run(arguments, stdout=writing, stderr=subprocess.PIPE, env=ENVIRONMENT, text=True)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, "")
    assert len((tmp_path / "r.csv").read_text().splitlines()) == 12


@pytest.mark.parametrize("suffix", [".csv", ".pvd"])
def test_an_out_that_links_to_another_file_system(suffix, tmp_path):
    if not Path("/dev/shm").is_dir() or Path("/dev/shm").stat().st_dev == tmp_path.stat().st_dev:
        pytest.skip("there is no second file system")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        (link := tmp_path / f"u{suffix}").symlink_to(Path(folder, f"far{suffix}"))
        run("solve", *SMALL_ROD, "--out", link)
        assert link.is_symlink()
        assert len(link.read_text().splitlines()) >= 12
        assert "so far" in run("solve", *SMALL_ROD, "--set", "stretch=2", "--out", link, status=1).stderr
        assert (tmp_path / f"u.partial{suffix}").stat().st_size > 0


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_row_that_fails_leaves_the_others(rod_model, rod_file, ranks, tmp_path):
    (tmp_path / "rows.csv").write_text("stretch\n0.1\n1.5\n0.2\n")
    arguments = ("predict", rod_file, "--sweep", tmp_path / "rows.csv", "--out", tmp_path / "out.csv")
    document = run_json(*arguments, "--plot", tmp_path / "out.png", status=1, ranks=ranks)
    assert "line 3: The mesh is tangled" in document["error"]
    assert ["error" in row for row in document["rows"]] == [False, True, False]
    first, failed, last = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert (failed["stretch"], failed["mean"], failed["error_estimate"], first["error"]) == ("1.5", "", "", "")
    assert "tangled" in failed["error"]
    assert float(last["mean"]) == pytest.approx(rod_model.solve({"stretch": 0.2}).outputs["mean"][-1])


def test_a_launcher_from_another_mpi_is_refused(tmp_path):
    environment = ENVIRONMENT | {"OMPI_COMM_WORLD_SIZE": "4"}
    done = run("train", *SMALL_ROD, "--out", tmp_path / "rod.rom", env=environment, status=2)
    assert "4 copies" in done.stderr
    assert "another MPI" in done.stderr
    assert not list(tmp_path.iterdir())
    run("solve", *SMALL_ROD, ranks=1, env=ENVIRONMENT | {"SLURM_STEP_NUM_TASKS": "4"})


def test_ranks_share_results_larger_than_one_message(tmp_path):
    """The limit of one message is lowered from 2 GiB, and the plain collective is made to fail at it."""
    script = """
from mpi4py import MPI
from mpi4py.util import pkl5
import numpy as np
from ale_heat.parallel.sharing import share
class Limited(MPI.Intracomm):
    allgather = gather = bcast = None
pkl5._bigmpi.blocksize = 1000
parts = share(Limited(MPI.COMM_WORLD), lambda k: np.full(5000, k), range(3))
assert [part.sum() for part in parts] == [0, 5000, 10000]
"""
    subprocess.run(["mpirun", "-n", "2", sys.executable, "-c", script], env=ENVIRONMENT, check=True, timeout=100)


@pytest.mark.parametrize("own", ["", "mine = 1"], ids=["folders", "packages"])
def test_a_users_own_problems_and_rom(own, tmp_path):
    for name in ("problems", "rom"):
        (tmp_path / name).mkdir()
        (tmp_path / name / ("__init__.py" if own else "notes.txt")).write_text(own)
    (tmp_path / "script.py").write_text(
        "import ale_heat, problems, rom\n"
        "assert ale_heat.train(ale_heat.load_case('rod', cells=40, steps=10), modes=3, samples=2).modes == 3\n"
        + "assert problems.mine == rom.mine == 1"
        * bool(own)
    )
    subprocess.run([sys.executable, tmp_path / "script.py"], env=ENVIRONMENT, cwd=tmp_path, check=True)


def test_outputs_whose_keys_would_collide(tmp_path):
    (tmp_path / "case.toml").write_text(
        'mesh = { bounds = [[0, 1]], cells = 2 }\nequation.diffusion = 1\nboundary.all.value = "x"\n'
        'outputs = { "a/b" = { point = [0.25] }, a_b = { point = [0.5] }, "c/d" = { point = [1] } }'
    )
    assert "saved as output_a_b_2" in run("solve", tmp_path / "case.toml", "--out", tmp_path / "u.npz").stderr
    with np.load(tmp_path / "u.npz") as saved:
        assert [saved[f"output_{key}"][0] for key in ("a_b_2", "a_b", "c_d")] == pytest.approx([0.25, 0.5, 1])
