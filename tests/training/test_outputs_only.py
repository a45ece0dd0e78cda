"""A model without a field."""

import numpy as np
import pytest

import ale_heat
from tests.helpers import run, run_json, square


def plate(cells):
    """Its exact steady mean is q/(3k), and its largest value q/(2k)."""
    return square(
        cells,
        parameters={"k": {"default": 1, "range": [0.5, 2]}, "q": {"default": 1, "range": [1, 4]}},
        equation={"diffusion": "k", "source": "q"},
        boundary={"left": {"value": 0}},
        time={"end": 20, "steps": 40},
        outputs={"mean": {"mean": "domain"}, "top": {"max": "domain"}, "edge": {"point": [1, 0.5]}},
    )


@pytest.fixture(scope="module")
def small_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "plate.rom"
    ale_heat.train(plate(40), outputs_only=True, jobs=1).save(path)
    return path


def test_it_gives_the_outputs(small_file):
    model = ale_heat.load_model(small_file)
    found = {name: series[-1] for name, series in model.solve({"k": 1.5, "q": 3}).outputs.items()}
    assert (model.met, model.has_field) == (True, False)
    assert found == pytest.approx({"mean": 2 / 3, "top": 1, "edge": 1}, rel=2e-3)


@pytest.mark.slow
def test_its_size_does_not_follow_the_mesh(small_file, tmp_path):
    ale_heat.train(plate(160), outputs_only=True, jobs=1).save(tmp_path / "finer.rom")
    assert (tmp_path / "finer.rom").stat().st_size < 2 * small_file.stat().st_size


def test_whatever_needs_the_field_says_so(small_file):
    model = ale_heat.load_model(small_file)
    solution, started = model.solve(), model.start()
    needing = [solution.values, solution.points, started.values, started.points]
    needing += [lambda each=each: each(model) for each in (ale_heat.validate, ale_heat.certify, ale_heat.GalerkinModel)]
    for each in needing:
        with pytest.raises(ale_heat.InputError, match=r"needs the field, .* trained with --outputs-only"):
            each()


def test_the_commands(small_file, tmp_path):
    assert "needs the field" in run("predict", small_file, "--out", tmp_path / "field.npz", status=2).stderr
    run("predict", small_file, "--out", tmp_path / "outputs.csv")
    assert np.loadtxt(tmp_path / "outputs.csv", delimiter=",", skiprows=1)[-1, 1] == pytest.approx(1 / 3, rel=2e-3)
    described = run_json("info", small_file)
    assert (described["has_field"], described["vertices"], described["cells"]) == (False, 41**2, 2 * 40**2)


def test_what_cannot_do_without_the_field_is_refused_before_training():
    with pytest.raises(ale_heat.InputError, match=r"outputs\.edge is a `point` that the moving mesh passes through"):
        ale_heat.train(plate(4) | {"motion": {"x": "X*(1 + t)"}}, outputs_only=True)
    with pytest.raises(ale_heat.InputError, match="has no outputs"):
        ale_heat.train(plate(4) | {"outputs": {}}, outputs_only=True)
