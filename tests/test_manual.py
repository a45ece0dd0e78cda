"""What the README, the tutorial and the examples tell a new user to do."""

import re
import subprocess
import sys

import pytest

import ale_heat
import problems
import rom
from tests.helpers import ENVIRONMENT, ROOT, without_progress

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def execute(command, folder):
    done = subprocess.run(
        command, cwd=folder, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert (done.returncode, without_progress(done.stderr)) == (0, "")
    return done.stdout


@pytest.mark.parametrize(("page", "result"), [("README.md", "rod.png"), ("docs/tutorial.md", "results.csv")])
def test_the_examples_in(page, result, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    blocks = re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', (ROOT / page).read_text(), re.DOTALL)
    for language, name, text in blocks:
        if name:
            (tmp_path / name).write_text(text)
        elif language == "python":
            assert "nan" not in execute([sys.executable, "-c", text], tmp_path)
        elif not text.startswith("make "):
            execute(["sh", "-ec", text], tmp_path)
    assert (tmp_path / result).stat().st_size > 100


def test_the_stepping_example(rod_model):
    (text,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/interface.md").read_text(), re.DOTALL)
    exec(text, names := {"model": rod_model})  # noqa: S102
    assert 0 < names["run"].time < 10
    assert names["run"].outputs["mean"] == pytest.approx(0.3, abs=0.01)


def test_a_form_of_ones_own_reduces_without_ale_heat(tmp_path):
    script = (
        f"import runpy, sys; sys.modules['ale_heat'] = None; runpy.run_path({str(ROOT / 'examples/own_form.py')!r})"
    )
    assert float(execute([sys.executable, "-c", script], tmp_path).split()[-1]) < 1e-6


def test_the_design_sweep_finds_the_heater_beside_the_probe(tmp_path):
    # The middle ends at x = 0.47, and was mostly to the left of 0.5 before.
    printed = execute([sys.executable, ROOT / "examples/design_sweep.py"], tmp_path)
    assert 0.44 < float(re.search(r"position: (\S+)", printed)[1]) < 0.5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]+)", re.sub(r"(?m)^    .*", "", page.read_text()))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_only_the_intended_names_are_public():
    assert sorted(ale_heat.__all__) == [
        "FullModel", "GalerkinModel", "InputError", "SolveError", "Tracker", "certify", "converge", "export", "fit",
        "load_case", "load_model", "track", "train", "uncertainty", "validate",
    ]  # fmt: skip
    assert [name for name in dir(ale_heat) if not name.startswith("_")] == sorted(ale_heat.__all__)
    assert [name for name in dir(rom) if not name.startswith("_")] == [
        "Pattern", "Stream", "count_modes", "deim", "interpolation_points", "mdeim", "nested_pod", "pod",
    ]  # fmt: skip
    assert problems.__all__ == ["names", "path"]
    manual = (ROOT / "docs/interface.md").read_text()
    assert all(f"`{name}" in manual for name in (*ale_heat.__all__, *rom.__all__))
