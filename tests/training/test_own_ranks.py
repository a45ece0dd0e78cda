"""Training and validation that start their own ranks."""

import multiprocessing
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import ale_heat
from ale_heat.base import mpi_environment, npz, shared_arrays
from ale_heat.parallel import jobs, transfer
from tests.helpers import ENVIRONMENT, command_line, fields, interval, processes_with, run_json, started

SLOW = ("train", "rod", "--cells", 40, "--steps", 2000, "--modes", 8, "--samples", 4, "--jobs", 2)


@pytest.mark.slow
def test_the_model_and_its_warnings_are_the_same_for_any_number():
    case = interval(
        30,
        parameters={"a": {"default": 1, "range": [0.5, 2]}},
        equation={"diffusion": "1 + 0.8*tanh(8*u - 4)", "source": "a"},
        boundary={"left": {"value": "a"}},
        time={"end": 0.2, "steps": 8},
        outputs={"low": {"min": "domain"}, "flow": {"heat_flow": "left"}},
    )
    models = []
    for count in (1, 3):
        with pytest.warns(UserWarning, match="a outside its range") as said:
            models.append(ale_heat.train(case, 1e-2, samples_from=[{"a": 1}, {"a": 2.1}], jobs=count))
        assert said[0].filename == __file__
    np.testing.assert_allclose(*(fields(each.solve()) for each in models), atol=1e-9, rtol=0)
    one, two = (ale_heat.validate(models[0], 2, jobs=count) for count in (1, 2))
    assert one.output_errors == pytest.approx(two.output_errors)


def test_an_error_on_a_rank_is_raised_here():
    tangled = interval(motion={"x": "X*(1 - 2*t)"}, time={"end": 1, "steps": 4})
    with pytest.raises(ale_heat.SolveError, match="tangled"):
        ale_heat.train(tangled, jobs=2)
    with pytest.raises(ale_heat.InputError, match="jobs"):
        ale_heat.train(tangled, jobs=0)


@pytest.mark.parametrize(
    ("number", "of_a_rank", "status"),
    [(signal.SIGINT, False, 130), (signal.SIGKILL, False, -9), (signal.SIGKILL, True, 1)],
)
@pytest.mark.slow
def test_no_process_is_left_and_no_sample_lost(number, of_a_rank, status, tmp_path):
    arguments, mark = (*SLOW, "--out", tmp_path / "rod.rom"), f"MARK={tmp_path}"
    environment = ENVIRONMENT | {"MARK": str(tmp_path)}
    with started(command_line(*arguments), lambda: any(tmp_path.glob("*/*/*.npz")), env=environment) as process:
        saved, running = set(tmp_path.glob("*/*/*.npz")), processes_with(mark)
        assert len(running) >= 4
        ranks = [
            pid for pid in running if Path(f"/proc/{pid}/comm").read_text().startswith("python") and pid != process.pid
        ]
        os.kill(ranks[0] if of_a_rank else process.pid, number)
        printed = process.communicate(timeout=60)[1]
    assert (process.returncode, processes_with(mark, seconds=20)) == (status, [])
    assert saved <= set(tmp_path.glob("*/*/*.npz"))
    assert ("same command to resume" in printed, "Traceback" in printed) == (status != -9, False)


def test_a_long_run_is_announced_and_one_that_cannot_fit_is_refused(monkeypatch, caplog, rod_file):
    monkeypatch.setattr(jobs, "available_memory", lambda: 1e8)
    with pytest.raises(ale_heat.SolveError, match=r"needs about .* 100 MB is free. Use fewer cells"):
        ale_heat.train("rod")
    monkeypatch.setattr(jobs, "available_memory", lambda: 4e8)
    with pytest.raises(ale_heat.SolveError, match="Use --jobs 1"):
        ale_heat.train("rod", jobs=4)
    monkeypatch.setattr("ale_heat.checks.validate._validate", lambda *_: None)
    with caplog.at_level("INFO", "ale_heat"):
        ale_heat.validate(rod_file, 2)
        assert not caplog.text
        ale_heat.validate(rod_file, 5000)
    assert "Validation should take about" in caplog.text
    assert "on one core" in caplog.text


def test_a_sweep_takes_jobs(rod_file, tmp_path):
    (tmp_path / "rows.csv").write_text("heater\n0.3\n0.4\n0.5\n")
    one, three = (run_json("predict", rod_file, "--sweep", tmp_path / "rows.csv", "--jobs", n)["rows"] for n in (1, 3))
    assert one == three


def test_a_large_array_from_a_file_reaches_the_ranks_with_no_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(npz, "_SHARED_BYTES", 2**20)
    arrays = {"basis": np.asfortranarray(np.arange(2e6).reshape(-1, 4)), "other": np.arange(10**6)}
    npz.write_archive(tmp_path / "model", {}, arrays)
    with npz.Archive(tmp_path / "model") as archive:
        sent = arrays | {"basis": archive["basis"]}
    here, there = multiprocessing.Pipe()
    transfer.send([here], sent)
    np.testing.assert_equal(received := transfer.receive(there)(), arrays)
    sent["basis"][5, 1] = sent["other"][5] = -1
    assert (received["basis"][5, 1], received["other"][5]) == (-1, 5)
    del sent
    assert not shared_arrays._files


@pytest.mark.parametrize(
    ("here", "build", "asked", "expected"),
    [
        ("2", "h6f9_1", None, "ofi"),
        ("4", "h6f9_1", None, None),
        ("2", "h6f9_1", "ucx", "ucx"),
        ("2", "external_1", None, None),
    ],
)
def test_condas_mpich_uses_libfabric_between_machines(here, build, asked, expected, monkeypatch, tmp_path):
    (tmp_path / "conda-meta").mkdir()
    for name in (f"mpich-5.0.1-{build}", "libfabric-2.6.0-ha7_0"):
        (tmp_path / "conda-meta" / f"{name}.json").touch()
    given = {"PMI_SIZE": "4", "MPI_LOCALNRANKS": here} | ({"MPIR_CVAR_CH4_NETMOD": asked} if asked else {})
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", given)
        patch.setattr(sys, "base_prefix", str(tmp_path))
        mpi_environment.prepare_environment()
    assert given.get("MPIR_CVAR_CH4_NETMOD") == expected
