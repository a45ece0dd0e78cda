"""Progress, stopping and resuming."""

import contextlib
import re
import signal
import warnings

import numpy as np
import pytest

import ale_heat
from ale_heat.base import progress
from ale_heat.cli.progress import _Label
from ale_heat.parallel import jobs
from ale_heat.training.compression import rom
from ale_heat.training.reduction.operators import OperatorLearner
from ale_heat.training.reduction.reductor import Reductor
from tests.helpers import command_line, fields, interval, rod_error, run_json, solve, started

# It takes several rounds from two samples, and has an enthalpy and a term that follows u.
WARMING = interval(
    60,
    parameters={"at": {"default": 0.5, "range": [0.2, 0.8]}, "k": {"default": 1, "range": [0.5, 2]}},
    equation={"capacity": "1 + u^2", "diffusion": "0.05*k*(1 + u)", "source": "3*exp(-((x - at)/0.04)^2)"},
    boundary={"left": {"value": 0}},
    time={"end": 1, "steps": 12},
    outputs={"mean": {"mean": "domain"}},
)
SLOW = ("train", "rod", "--cells", 60, "--steps", 1500, "--samples", 2)


@contextlib.contextmanager
def watched(stop_at=None):
    """Yields all that is shown. It stops as Ctrl-C does, when a label starts so for the second time."""
    shown = []

    def display(label, total, seconds_left=None):
        shown.append((label, seconds_left))
        if stop_at and label.startswith(stop_at) and sum(each.startswith(stop_at) for each, _ in shown) == 2:
            raise KeyboardInterrupt
        return progress.silent(label, total)

    with progress.showing(display):
        yield shown


@pytest.fixture(scope="module")
def whole():
    with watched() as shown:
        return ale_heat.train(WARMING, samples=2, jobs=1), shown


def test_progress_has_the_error_beside_the_tolerance_and_the_time_left(whole):
    found = [
        (re.fullmatch(r"Error (of mean )?(\S+) for a tolerance of (\S+)", label), left) for label, left in whole[1]
    ]
    shares = [float(match[2]) / float(match[3]) for match, left in found if match and left > 0]
    assert shares[0] > 1 > shares[-1]
    assert (str(_Label("Error", 93.0)), str(_Label("Error", None))) == ("Error, about 90 s left", "Error")


def test_the_announcement_follows_the_measured_solves(monkeypatch, caplog):
    with caplog.at_level("INFO", "ale_heat"):
        ale_heat.train(WARMING, tol=1e-1, jobs=1)
        assert not caplog.text
        monkeypatch.setattr(jobs, "_LONG", 0.0)
        ale_heat.train(WARMING, tol=1e-1, jobs=1)
    assert caplog.text.count("Training should take about") == 1


@pytest.mark.parametrize("stop_at", ["Adding samples", "Trying the model"])
def test_a_resumed_run_reduces_only_the_new_samples(whole, stop_at, tmp_path, monkeypatch):
    with watched(stop_at), pytest.raises(KeyboardInterrupt):
        ale_heat.train(WARMING, samples=2, checkpoint=tmp_path, jobs=1)
    (path,) = tmp_path.glob("*/best.rom")
    with pytest.warns(UserWarning, match="missed its tolerance"):
        fast = ale_heat.load_model(path).solve()
    with warnings.catch_warnings(action="ignore"):
        assert rod_error(solve(WARMING), fast) < 3 * fast.error_estimate
    merged, lifted = [], Reductor._lifted
    monkeypatch.setattr(Reductor, "_lifted", lambda self, solved: merged.append(solved) or lifted(self, solved))
    monkeypatch.delattr(OperatorLearner, "_draw")
    model = ale_heat.train(WARMING, samples=2, checkpoint=tmp_path, jobs=1)
    assert len(merged) <= model.samples - 6
    assert (model.met, model.samples, model.operator_modes) == (True, whole[0].samples, whole[0].operator_modes)
    np.testing.assert_allclose(fields(model.solve()), fields(whole[0].solve()), atol=1e-9)
    assert {path.suffix for path in tmp_path.glob("*/*")} == {".npz"}


@pytest.mark.parametrize("damage", [True, False])
def test_a_journal_that_is_damaged_or_of_other_options_is_passed_over(whole, damage, tmp_path):
    with watched("Adding samples"), pytest.raises(KeyboardInterrupt):
        ale_heat.train(WARMING, tol=1e-3 if damage else 2e-4, samples=2, checkpoint=tmp_path, jobs=1)
    for path in tmp_path.glob("*/*.journal") if damage else ():
        path.write_bytes(path.read_bytes()[:-40])
    model = ale_heat.train(WARMING, samples=2, checkpoint=tmp_path, jobs=1)
    np.testing.assert_allclose(fields(model.solve()), fields(whole[0].solve()), atol=1e-5)


def test_a_stream_goes_on_from_its_saved_arrays():
    snapshots = np.random.default_rng(0).normal(size=(40, 6)) @ np.random.default_rng(1).normal(size=(6, 50))
    first, second = rom.Stream(50, 1e-9), rom.Stream(50, 1e-9)
    first.add_group(snapshots[:21], 1.0)
    second.restore(first.saved())
    second.add_group(snapshots[21:], 1.0)
    assert second.basis().singular_values[:6] == pytest.approx(np.linalg.svd(snapshots)[1][:6])
    with pytest.raises(ValueError, match="not those of such a stream"):
        rom.Stream(49).restore(first.saved())


@pytest.mark.parametrize(("ranks", "earlier"), [(None, False), (2, True)])
@pytest.mark.slow
def test_a_stop_writes_the_best_model_so_far(ranks, earlier, rod_file, tmp_path):
    """It does not replace an earlier model that met its tolerance."""
    out = written = tmp_path / "rod.rom"
    if earlier:
        out.write_bytes(rod_file.read_bytes())
        written = tmp_path / "rod.stopped.rom"
    with started(command_line(*SLOW, "--out", out, ranks=ranks), lambda: any(tmp_path.glob("*/*/best.rom"))) as process:
        process.send_signal(signal.SIGTERM)
        printed = process.communicate(timeout=60)[1]
    assert (process.returncode, printed.count(f"The best model so far is in {written}")) == (130, 1)
    assert ale_heat.load_model(written).met is False
    assert not earlier or out.read_bytes() == rod_file.read_bytes()
    assert run_json(*SLOW, "--out", out)["met"]
