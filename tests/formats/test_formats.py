"""Files of each format version still open. They are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ale_heat
from ale_heat.case.kinds import Role
from ale_heat.online.model import core_of

HERE = Path(__file__).parent


def agrees_with_the_full_model(model, parameters):
    fast, full = model.solve(parameters), ale_heat.FullModel(model.case).solve(parameters)
    np.testing.assert_allclose(fast.values(-1), full.values(-1), atol=2e-3)
    for name, series in full.outputs.items():
        np.testing.assert_allclose(fast.outputs[name], series, atol=5e-3)
    assert fast.error_estimate < 2e-3


def test_model_1():
    model = ale_heat.load_model(HERE / "model-1.rom")
    assert model.case.tables == ale_heat.load_case(HERE / "case-1.toml").tables
    agrees_with_the_full_model(model, {"k": 1.3})


@pytest.mark.parametrize("version", [1, 2, 3, 4, 6])
def test_checkpoint(version, tmp_path):
    shutil.copytree(HERE / f"checkpoint-{version}", tmp_path / "saved")
    case = ale_heat.load_case(HERE / "case-1.toml", constants={"k": 1.5})
    model = ale_heat.train(case, checkpoint=tmp_path / "saved")
    assert (model.resumed, model.full_solves) == (2, 0)
    agrees_with_the_full_model(model, {})


def test_run_1():
    """It was saved from `model-1.rom` with k = 1.3, after two steps."""
    model = ale_heat.load_model(HERE / "model-1.rom")
    run, whole = model.resume((HERE / "run-1.saved").read_bytes()), model.solve({"k": 1.3})
    for _ in range(3):
        run.step()
    assert run.outputs == pytest.approx({name: series[-1] for name, series in whole.outputs.items()}, abs=1e-7)
    assert (run.time, run.error_estimate) == (1, pytest.approx(whole.error_estimate, rel=1e-3))


@pytest.mark.parametrize("version", range(2, 14))
def test_model(version):
    model, parameters = (
        ale_heat.load_model(HERE / f"model-{version}.rom"),
        {"k": 1.3} | ({"heat": 0.5} if version == 2 else {}),
    )
    assert model.case.tables == ale_heat.load_case(HERE / f"case-{version}.toml").tables
    agrees_with_the_full_model(model, parameters)


def test_model_13_without_a_field():
    model = ale_heat.load_model(HERE / "model-13-outputs-only.rom")
    fast, full = model.solve({"k": 1.3}), ale_heat.FullModel(HERE / "case-13.toml").solve({"k": 1.3})
    assert (model.has_field, model.split) == (False, 2)
    for name, series in full.outputs.items():
        np.testing.assert_allclose(fast.outputs[name], series, atol=5e-3)


def test_operators_and_coefficients_get_their_types_from_the_names_of_version_5(tmp_path):
    arrays = dict(np.load(HERE / "model-6.rom"))
    header = json.loads(arrays["header"].tobytes()) | {"version": 5}
    for operator in header["case"]["operators"].values():
        del operator["kind"], operator["purpose"]
    for item in header["case"]["inputs"]:
        item["key"] += ".obliqueness" * (item.pop("role") == "obliqueness")
    np.savez(tmp_path / "earlier.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    migrated, written = ale_heat.load_model(tmp_path / "earlier.npz").case, ale_heat.load_case(HERE / "case-6.toml")
    assert [(item.key, item.role) for item in migrated.coefficients] == [(c.key, c.role) for c in written.coefficients]
    types = [[(each.kind, each.purpose) for each in case.operators.values()] for case in (migrated, written)]
    assert types[0] == types[1]
    since_version_7 = {Role.EMISSIVITY, Role.ABSOLUTE_TEMPERATURE, Role.WITHIN_TABLES, Role.OF}
    since_version_11 = {Role.CONDUCTANCE, Role.CONTACT_HEAT, Role.SHARE, Role.SKIN}
    assert {item.role for item in written.coefficients} == set(Role) - since_version_7 - since_version_11


def test_model_5_has_the_clock_of_its_log():
    assert (
        str(ale_heat.load_model(HERE / "model-5.rom").case.inputs["wall"].table.clock)
        == "2026-07-14 06:00:00 UTC+02:00"
    )


def test_model_3_has_its_cubature_and_tolerance():
    model = ale_heat.load_model(HERE / "model-3.rom")
    assert (list(core_of(model).reduction.cubatures), model.output_tols["drawn"]) == (["diffusion"], 0.001)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_run(version):
    """It was saved from the model of its version with k = 1.3, after two steps."""
    model = ale_heat.load_model(HERE / f"model-{version}.rom")
    run, whole = model.resume((HERE / f"run-{version}.saved").read_bytes()), model.solve({"k": 1.3})
    for _ in range(3):
        run.step()
    assert run.outputs == pytest.approx({name: series[-1] for name, series in whole.outputs.items()}, abs=1e-6)


def test_run_5_goes_on_between_two_checks():
    """It was saved from `model-8.rom` with k = 1.3, after 31 steps."""
    model = ale_heat.load_model(HERE / "model-8.rom")
    run, whole = model.resume((HERE / "run-5.saved").read_bytes()), model.solve({"k": 1.3})
    for _ in range(29):
        run.step()
    assert core_of(model).check_interval > 1
    assert (run.time, run.error_estimate) == (pytest.approx(1), pytest.approx(whole.error_estimate, rel=1e-3))


def test_a_run_from_before_version_6_estimates_the_error_of_its_steps_from_there_on():
    model = ale_heat.load_model(HERE / "model-8.rom")
    run = model.resume((HERE / "run-5.saved").read_bytes())
    assert run.step_estimates == {"mean": 0}
    for _ in range(29):
        run.step()
    assert 0 < run.step_estimates["mean"] < model.solve({"k": 1.3}).step_estimates["mean"]


def test_run_6_goes_on_with_its_parts_and_its_step_estimates():
    """It was saved from `model-9.rom` with k = 1.3, after three steps."""
    model = ale_heat.load_model(HERE / "model-9.rom")
    run, whole = model.resume((HERE / "run-6.saved").read_bytes()), model.solve({"k": 1.3})
    for _ in range(3):
        run.step()
    assert run.outputs == pytest.approx({name: series[-1] for name, series in whole.outputs.items()}, abs=1e-3)
    assert (run.time, run.step_estimates) == (1, pytest.approx(whole.step_estimates, rel=0.5))
    assert list(model.mesh_changes) == ["mean", "lost"]


def test_run_7_goes_on_with_its_loop_and_its_switch():
    """It was saved from `model-10.rom` with k = 1.3, after seven steps."""
    model = ale_heat.load_model(HERE / "model-10.rom")
    run, whole = model.resume((HERE / "run-7.saved").read_bytes()), model.solve({"k": 1.3})
    for _ in range(13):
        run.step()
    assert run.outputs == pytest.approx({name: series[-1] for name, series in whole.outputs.items()}, abs=1e-5)


def test_checkpoint_5_has_the_parts_of_its_steps(tmp_path):
    shutil.copytree(HERE / "checkpoint-5", tmp_path / "saved")
    case = ale_heat.load_case(HERE / "case-9.toml", constants={"k": 1.5})
    model = ale_heat.train(case, checkpoint=tmp_path / "saved")
    assert (model.resumed > 0, model.full_solves) == (True, 0)
    agrees_with_the_full_model(model, {})
