"""Training with each sample split over ranks."""

import os
import signal

import numpy as np
import pytest

import ale_heat
from ale_heat.full import symmetric
from ale_heat.parallel import jobs
from ale_heat.parallel.jobs import Demand, Memory
from tests.helpers import ROOT, SMALL_ROD, command_line, fields, may_warn, run, run_json, run_python, square, started

TRAIN = ("train", *SMALL_ROD, "--samples", 2, "--seed", 3)
SLOW = ("train", "rod", "--cells", 40, "--steps", 600, "--modes", 8, "--samples", 4)
PLATE = square(
    12,
    parameters={"k": {"default": 1, "range": [0.5, 2]}},
    inputs={"wall": {"default": "t", "range": [0, 1]}},
    equation={"diffusion": "1 + k*X", "source": 1},
    boundary={"left": {"value": "wall*Y"}},
    time={"end": 1, "steps": 12},
    outputs={"top": {"max": "domain"}, "drawn": {"heat_flow": "left"}},
)


def prediction(model):
    return fields(model.solve({"heater": 0.47}))


@may_warn("too far for one step")
def test_the_model_does_not_depend_on_the_split(tmp_path):
    serial = ale_heat.train(ale_heat.load_case("rod", cells=40, steps=10), samples=2, seed=3)
    document = run_json(*TRAIN, "--split", 2, "--out", tmp_path / "rod.rom")
    assert (document["split"], serial.split, document["full_solves"]) == (2, 1, serial.full_solves)
    np.testing.assert_allclose(prediction(ale_heat.load_model(tmp_path / "rod.rom")), prediction(serial), atol=1e-6)
    expected = [each.error for each in ale_heat.validate(serial, 2).samples]
    found = run_json("validate", tmp_path / "rod.rom", "--samples", 2, "--split", 2, ranks=2)["samples"]
    assert [each["error"] for each in found] == pytest.approx(expected, rel=1e-2)


def test_a_split_must_divide_the_ranks(tmp_path):
    said = run(*TRAIN, "--jobs", 4, "--split", 3, "--out", tmp_path / "rod.rom", status=2).stderr
    assert "split (3) must divide the number of ranks (4). It may be 1, 2, 4." in said
    with pytest.raises(ale_heat.InputError, match="split must be a whole number from 1"):
        ale_heat.train("rod", split=0)


@pytest.mark.parametrize(
    ("free", "asked", "expected"),
    [
        (104, {}, (8, 1)),
        (100, {}, (8, 2)),
        (32, {}, (8, 4)),
        (20, {}, (8, 8)),
        (15, {}, (3, 3)),
        (1, {}, (1, 1)),
        (104, {"split": 3}, (6, 3)),
        (28, {"split": 2}, (4, 2)),
        (30, {"jobs": 4}, (4, 2)),
    ],
)
def test_the_split_is_the_least_that_fits(free, asked, expected, monkeypatch):
    """A rank needs 1 + 12/split."""
    monkeypatch.setattr(jobs, "available_memory", lambda: free)
    monkeypatch.setattr(jobs, "core_count", lambda: 8)
    demand = Demand("Training", 100, Memory(1, 12), parts=19)
    assert jobs._own_ranks(demand, asked.get("jobs"), asked.get("split")) == expected


@pytest.mark.slow
def test_a_killed_run_resumes_with_another_split(tmp_path):
    out = tmp_path / "rod.rom"
    for ranks, split, count in ((2, 2, 2), (None, 1, 5)):
        line = command_line(*SLOW, "--out", out, "--split", split, *["--jobs", 1] * (not ranks), ranks=ranks)
        with started(line, lambda count=count: len(list(tmp_path.glob("*/*/*.npz"))) >= count) as process:
            os.killpg(process.pid, signal.SIGKILL)
    document = run_json(*SLOW, "--out", out, "--split", 2, ranks=2)
    assert (document["resumed"] >= 5, document["resumed"] + document["full_solves"]) == (True, 20)
    whole = ale_heat.train(ale_heat.load_case("rod", cells=40, steps=600), modes=8, samples=4)
    np.testing.assert_allclose(prediction(ale_heat.load_model(out)), prediction(whole), atol=1e-6)


def test_a_stop_ends_all_ranks_of_a_group(tmp_path):
    arguments = command_line(*SLOW, "--split", 2, "--out", tmp_path / "rod.rom", ranks=2)
    with started(arguments, lambda: any(tmp_path.glob("*/*/*.npz"))) as process:
        process.send_signal(signal.SIGTERM)
        printed = process.communicate(timeout=60)[1]
    assert (process.returncode, printed.count("same command to resume")) == (130, 1)


def test_a_fault_in_one_rank_s_cells_is_one_error(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        """
mesh = { bounds = [[0, 1]], cells = 10 }
motion = { x = "X - 3*t*max(X - 0.8, 0)" }
equation = { diffusion = 1 }
time = { end = 1, steps = 4 }
"""
    )
    said = run("train", case, "--split", 2, "--out", tmp_path / "case.rom", ranks=2, status=1).stderr
    assert said.count("The mesh is tangled") == 1


def test_one_rank_may_assemble_while_the_other_keeps_its_residual(tmp_path):
    case, out = ROOT / "tests/formats/case-1.toml", tmp_path / "case.rom"
    assert run_json("train", case, "--set", "k=1.5", "--split", 2, "--out", out, ranks=2, timeout=120)["met"]


def test_multigrid_gives_what_factors_do(monkeypatch):
    factored = ale_heat.train(PLATE, jobs=1)
    monkeypatch.setattr(symmetric, "_LARGEST_FACTORED", (0, 0, 0))
    monkeypatch.setattr(symmetric.Cholesky, "__init__", None)
    iterated, full = ale_heat.train(PLATE, jobs=1), ale_heat.FullModel(PLATE).solve({"k": 1.7})
    assert (factored.samples, iterated.samples, iterated.met) == (0, 0, True)
    for name, series in full.outputs.items():
        found = iterated.solve({"k": 1.7}).outputs[name]
        assert found == pytest.approx(series, abs=iterated.output_tols[name], nan_ok=True)


def test_a_split_solve_gathers_no_field_in_its_steps():
    script = f"""
import ale_heat, numpy as np
from mpi4py import MPI
from ale_heat.discrete.subdomain import Subdomain
model, sizes, joined = ale_heat.FullModel({PLATE}, MPI.COMM_WORLD), [], Subdomain.joined
model.solve()
Subdomain.joined = lambda self, own, is_own: sizes.append(is_own.size) or joined(self, own, is_own)
solution = model.solve()
if MPI.COMM_WORLD.rank == 1:  # it can have any field by itself
    alone = ale_heat.FullModel({PLATE}).solve()
    print(sizes, np.abs(solution.values(5) - alone.values(5)).max() < 1e-9)
"""
    assert run_python("-c", script, ranks=2).strip() == "[] True"


def test_the_sampled_entries_of_a_symmetric_mesh_do_not_depend_on_the_split():
    """A cube can be halved in many equally good ways."""
    script = """
import ale_heat
from mpi4py import MPI
from ale_heat.full.problem import Problem
from ale_heat.training.reduction.check_entries import check_shapes
from ale_heat.training.reduction.quantities import Quantities
case, found = ale_heat.load_case("piston", cells=6, steps=25), []
for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
    source = Quantities(Problem(case, comm, each_operator=True)).all["source"]
    nodes = sum(comm.allgather(source.indices.tolist()), [])
    found.append([nodes[at] for at in check_shapes(case, source, source.indices * 1.0)[0]])
assert found[0] == found[1]
print(end=str(len(found[0])))
"""
    assert run_python("-m", "mpi4py", "-c", script, ranks=2) == "66"
