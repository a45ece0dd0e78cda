import csv
from html.parser import HTMLParser
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import ale_heat
from ale_heat import SolveError, load_case
from ale_heat.cli.delivery import deliver
from ale_heat.cli.terminal import Terminal
from ale_heat.full.model import Solve
from ale_heat.full.problem import Problem
from ale_heat.results import solution
from ale_heat.timeline.timeline import plan
from benchmarks.verification import built_in
from tests.helpers import may_warn, solve

HOSTILE = '=SUM(1, "<b>$x^$")'


def stretching(dimension, degree=1, end=1):
    """u = x + t, on a box whose x side grows."""
    tables = {
        "title": HOSTILE,
        "mesh": {"bounds": [[0, 1]] * dimension, "cells": 2, "degree": degree},
        "motion": {"x": "X*(1 + t)"},
        "equation": {"diffusion": 1, "source": 1, "initial": "x + t"},
        "boundary": {"all": {"value": "x + t"}},
        "time": {"start": min(0, end - 1), "end": max(0, end), "steps": 4},
        "outputs": {HOSTILE: {"mean": "domain"}},
    }
    return load_case(tables)


def write(case, out=None, plot=None):
    problem, timeline = Problem(case), plan(case, {})
    deliver(Terminal(True), Solve(problem, timeline), timeline, problem.space, out, plot)


# The two corners that each further node of a quadratic VTK cell lies between.
VTK_EDGES = {
    "line3": [(0, 1)],
    "triangle6": [(0, 1), (1, 2), (2, 0)],
    "tetra10": [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
}


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pvd_moves_and_keeps_p2(dimension, tmp_path):
    path = tmp_path / "a & b.pvd"
    write(stretching(dimension, 2), path)
    steps = ElementTree.parse(path).findall("Collection/DataSet")
    assert [float(step.get("timestep")) for step in steps] == [0, 0.25, 0.5, 0.75, 1]
    for step in steps:
        mesh, time = meshio.read(tmp_path / step.get("file")), float(step.get("timestep"))
        assert mesh.points[:, 0].max() == 1 + time
        np.testing.assert_allclose(mesh.point_data["u"], mesh.points[:, 0] + time, atol=1e-12)
        corners = mesh.points[mesh.cells[0].data]
        np.testing.assert_allclose(corners[:, dimension + 1 :], corners[:, VTK_EDGES[mesh.cells[0].type]].mean(axis=2))
        assert (np.linalg.det(corners[:, 1 : dimension + 1, :dimension] - corners[:, :1, :dimension]) > 0).all()


def test_csv_and_npz(tmp_path):
    write(stretching(2), tmp_path / "u.csv")
    write(stretching(2), tmp_path / "u.npz")
    header, *rows = csv.reader((tmp_path / "u.csv").read_text().splitlines())
    assert header == ["time", f"'{HOSTILE}"]
    times, means = np.array(rows, dtype=float).T
    np.testing.assert_allclose(means, (1 + times) / 2 + times)
    with np.load(tmp_path / "u.npz") as archive:
        np.testing.assert_allclose(archive["values"], archive["points"][..., 0] + archive["times"][:, None], atol=1e-12)
        assert archive[f"output_{HOSTILE}"].tolist() == means.tolist()
    assert len(list(tmp_path.iterdir())) == 2


def test_a_failed_run_keeps_its_steps_and_spares_an_earlier_result(tmp_path):
    case = load_case(stretching(1).tables | {"motion": {"x": "X*(1 - 1.5*t)"}})
    for name in ("u.csv", "u.partial.csv"):
        with pytest.raises(SolveError, match="tangled"):
            write(case, tmp_path / "u.csv")
        assert np.loadtxt(tmp_path / name, delimiter=",", skiprows=1)[:, 0].tolist() == [0, 0.25, 0.5]


def test_a_long_solution_leaves_memory(monkeypatch):
    monkeypatch.setattr(solution, "_MEMORY_BYTES", 50)
    result = solve(stretching(1))
    assert result._fields._spool._file._rolled
    np.testing.assert_allclose(result.values(2), [0.5, 1.25, 2])
    with pytest.raises(IndexError):
        result.values(5)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.append(data)


@pytest.mark.parametrize(
    ("name", "options"), [("sine", {}), ("piston", {"cells": 3, "steps": 5}), ("bump", {"cells": 6, "steps": 5})]
)
@may_warn("its data allow no less")
def test_the_report_stands_alone_and_keeps_text_as_text(name, options, tmp_path):
    title = "<script>alert(1)</script> & $\\nope$"
    model = ale_heat.train(load_case(built_in(name) | {"title": title}, **options), modes=4, samples=6)
    result = ale_heat.validate(model, 2, report=tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text())
    assert title in page.words
    assert f"{result.max_error:.2e}" in page.words
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    shown = [attributes["alt"] for tag, attributes in page.tags if tag == "img"]
    assert shown[: len(model.case.outputs) + 1] == [*model.case.outputs, "Full"]
    assert all(f"{error:.2g}" in page.words for error in result.output_errors.values())
    assert ("Error over time" in shown) == (name != "sine")
    assert all(source.startswith("data:image/png;base64,") for source in sources)
