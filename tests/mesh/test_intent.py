"""Meshes that are not what their authors meant. Any warning that is not asked for fails these tests."""

import meshio
import numpy as np
import pytest

from ale_heat import InputError, load_case
from ale_heat.mesh.read import read_mesh
from tests.helpers import solve
from tests.mesh.builders import bar_case, bricks, sizes, tagged_bar, write_vtk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def two_bodies(path, kind, counts, other_counts, offset, scale=1.0, unit=1.0):
    (first, cells), (second, others) = bricks(kind, counts), bricks(kind, other_counts, seed=1)
    points = unit * np.vstack([first, scale * second + np.pad(offset, (0, 3 - len(offset)))])
    return write_vtk(path, points, {kind: np.vstack([cells[kind], others[kind] + len(first)])})


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e3])
@pytest.mark.parametrize(("kind", "dimension"), [("line", 1), ("quad", 2), ("tetra10", 3), ("hexahedron", 3)])
def test_bodies_that_touch_can_be_merged(kind, dimension, unit, tmp_path):
    counts = (2,) * dimension
    path = two_bodies(tmp_path / "a.vtk", kind, counts, counts, [1 + 1e-7], unit=unit)
    with pytest.warns(UserWarning, match=r"touch near \(1[,)].*mesh.merge = true"):
        read_mesh(path, scale=1 / unit)
    assert sizes(read_mesh(path, scale=1 / unit, merge=True))[2] == {"all": pytest.approx(4 * dimension - 2)}


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize(
    ("counts", "offset", "scale", "words"),
    [
        ((3, 5), [1], 1, "do not match"),
        ((4, 4), [1], 1, "touch near"),
        ((3, 3), [0.55, 0.13], 1, "overlap near"),
        ((1, 1), [0.3, 0.6], 0.1, r"overlap near \(0.[34]"),
    ],
)
def test_bodies_that_merging_cannot_join(counts, offset, scale, words, merge, tmp_path):
    with pytest.warns(UserWarning, match=f"{words}.*BooleanFragments"):
        read_mesh(two_bodies(tmp_path / "a.vtk", "triangle", (2, 2), counts, offset, scale), merge=merge)


def test_a_body_that_is_there_twice(tmp_path):
    with pytest.warns(UserWarning, match="overlap near"):
        read_mesh(two_bodies(tmp_path / "a.vtk", "hexahedron", (2, 2, 2), (2, 2, 2), [0]))


def test_a_seam_within_one_piece(tmp_path):
    def ring(points):
        return (1 + points[:, :1]) * np.hstack([np.cos(2 * np.pi * points[:, 1:]), np.sin(2 * np.pi * points[:, 1:])])

    with pytest.warns(UserWarning, match=r"touch near \(1.\d+, 0\).*merge"):
        read_mesh(write_vtk(tmp_path / "a.vtk", *bricks("quad", (2, 12), ring)))


@pytest.mark.parametrize("offset", [[1.001], [1, 1], [3]])
def test_bodies_that_are_apart_or_meet_in_a_line_draw_no_warning(offset, tmp_path):
    assert sizes(two_bodies(tmp_path / "a.vtk", "tetra", (2, 2, 2), (3, 3, 3), offset))[0] == 2


def test_a_thin_coating_is_ordinary_and_survives_merging(tmp_path):
    def coated(points):
        return np.column_stack([points[:, :2], np.interp(points[:, 2], [0, 0.5, 1], [0, 1 - 1e-6, 1])])

    path = write_vtk(tmp_path / "a.vtk", *bricks("hexahedron", (2, 2, 2), coated))
    assert len(read_mesh(path, merge=True).points) == 27


def saved(tmp_path, bar):
    meshio.gmsh.write(tmp_path / "bar.msh", bar, "2.2", binary=False)
    return tmp_path / "bar.msh"


def test_scale(tmp_path):
    path = saved(tmp_path, tagged_bar("hexahedron", "quad"))
    assert solve(bar_case(path, scale=0.001)).outputs["q"][0] == pytest.approx(0.4e-3)
    with pytest.raises(InputError, match=r"mesh.scale: it must be positive"):
        load_case(bar_case(path, scale=0))
    with pytest.raises(InputError, match=r"mesh.merge: it applies only to a mesh `file`"):
        load_case({"mesh": {"bounds": [[0, 1]], "cells": 2, "merge": True}})


def test_a_group_with_elements_on_no_cell(tmp_path, caplog):
    caplog.set_level("INFO", "ale_heat")
    bar = tagged_bar("quad", "line")
    bar.points = np.vstack([bar.points, (0, 5, 0), (0, 6, 0)])
    bar.cells[0].data[0] = len(bar.points) - 2, len(bar.points) - 1
    path = saved(tmp_path, bar)
    with pytest.warns(UserWarning, match=r"boundary 'hot' .*1 of its 2 elements on no cell, the first at \(0, 5.5\)"):
        load_case(bar_case(path))
    load_case(bar_case(path, hot="cold"))
    assert "1 of its 1D elements lie on no cell" in caplog.text
    bar.cells[0].data[1] = bar.cells[0].data[0]
    with pytest.raises(InputError, match=r"boundary.hot: .*2 of its 2 elements on no cell"):
        load_case(bar_case(saved(tmp_path, bar)))


def test_a_name_beats_a_number(tmp_path):
    bar = tagged_bar("triangle", "line")
    bar.field_data = {"22": [21, 2], "11": [22, 2]}
    case = load_case(bar_case(saved(tmp_path, bar), "11", "12", "22") | {"outputs": {"a": {"mean": "11"}}})
    assert sizes(case.mesh)[1] == {"22": 1, "11": 2, "21": 1}
    assert not case.outputs["a"].on_facets


def test_a_group_named_all(tmp_path):
    bar = tagged_bar("triangle", "line")
    bar.field_data["all"] = bar.field_data.pop("hot")
    path = saved(tmp_path, bar)
    with pytest.warns(UserWarning, match='"all" means the whole exterior.*use its number, 11'):
        load_case(bar_case(path, hot="all"))
    load_case(bar_case(path, hot="11"))


def test_tags_that_gmsh_wiped(tmp_path):
    bar = tagged_bar("triangle", "line")
    bar.cell_data["gmsh:physical"] = [0 * tags for tags in bar.cell_data["gmsh:physical"]]
    with pytest.raises(InputError, match=r"boundary.hot: .*SaveAll"):
        load_case(bar_case(saved(tmp_path, bar)))
