"""Cells of every shape become conforming simplices. Any warning fails these tests, that of touching pieces too."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ale_heat.mesh.read import read_mesh
from tests.mesh.builders import BRICKS, CUBE, FURTHER_NODES, bricks, quarter_ring, sizes, write_vtk

pytestmark = pytest.mark.filterwarnings("error")


def dimension_of(kind):
    return np.shape(BRICKS[kind.rstrip("0123456789")])[2]


@pytest.mark.parametrize("kind", [*BRICKS, *FURTHER_NODES])
def test_a_cube_keeps_its_volume_and_gains_no_inner_wall(kind, tmp_path):
    dimension = dimension_of(kind)
    assert sizes(write_vtk(tmp_path / "a.vtk", *bricks(kind, (2,) * dimension))) == (1, {}, {"all": 2 * dimension})


@pytest.mark.parametrize("kind", [kind for kind in FURTHER_NODES if kind != "line3"])
def test_mid_side_nodes_keep_a_curved_wall(kind, tmp_path):
    """Four cells along the arc make a polygon of eight sides."""
    path = write_vtk(tmp_path / "a.vtk", *bricks(kind, (2, 4, 1)[: dimension_of(kind)], quarter_ring))
    assert sizes(path)[0] == pytest.approx(8 * 1.5 * np.sin(np.pi / 16))


@pytest.mark.parametrize(
    "layers",
    [
        ("quad", "triangle", "quad"),
        ("quad8", "triangle", "quad9"),
        ("hexahedron", "wedge", "pyramid"),
        ("hexahedron20", "wedge", "pyramid13"),
        ("hexahedron27", "wedge15", "hexahedron"),
        ("hexahedron", "tetra", "hexahedron"),
    ],
)
def test_mixed_shapes_and_orders_fit_together(layers, tmp_path):
    dimension = dimension_of(layers[0])
    points, cells = bricks(lambda origin: layers[origin[0]], (3, 2, 2)[:dimension])
    material = [int(3 * points[row, 0].mean()) for block in cells.values() for row in block]
    volume, regions, boundaries = sizes(write_vtk(tmp_path / "a.vtk", points, cells, material=material))
    assert (volume, boundaries) == (1, {"all": 2 * dimension})
    assert [regions[name] for name in "012"] == pytest.approx([1 / 3] * 3)


@settings(max_examples=20)
@given(st.sampled_from(["quad", "hexahedron", "wedge", "pyramid"]), st.integers(0, 10**6))
def test_distorted_cells_in_any_numbering(tmp_path_factory, kind, seed):
    def shaken(points):
        inner = (points > 0) & (points < 1)
        return points + inner * np.random.default_rng(seed).uniform(-1, 1, points.shape) * (
            0.04 if kind == "pyramid" else 0.08
        )

    dimension = dimension_of(kind)
    path = write_vtk(tmp_path_factory.mktemp("shaken") / "a.vtk", *bricks(kind, (3,) * dimension, shaken, seed))
    assert sizes(path) == (1, {}, {"all": 2 * dimension})


@pytest.mark.parametrize("first", range(4))
def test_a_dented_quadrilateral_is_cut_through_its_dent(first, tmp_path):
    points = np.roll([(0, 0, 0), (2, 0, 0), (0.5, 0.5, 0), (0, 2, 0)], first, axis=0)
    assert sizes(write_vtk(tmp_path / "a.vtk", points, {"quad": [range(4)]}))[0] == 1


@pytest.mark.parametrize(("nodes", "volume"), [("01224566", 1 / 2), ("01234444", 1 / 3), ("01224444", 1 / 6)])
@pytest.mark.parametrize("kind", ["hexahedron", "hexahedron20"])
def test_collapsed_hexahedra(nodes, volume, kind, tmp_path):
    corners = np.array(CUBE, dtype=float)[list(map(int, nodes))]
    middles = [corners[list(map(int, edge))].mean(axis=0) for edge in FURTHER_NODES.get(kind, "").split()]
    points, row = np.unique([*corners, *middles], axis=0, return_inverse=True)
    assert sizes(write_vtk(tmp_path / "a.vtk", points, {kind: [row]}))[0] == pytest.approx(volume)


def test_a_cell_that_folds_over_is_straightened_with_a_warning(tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.5, 0.6, 0), (0.5, 0.5, 0), (0, 0.5, 0)]
    with pytest.warns(UserWarning, match="fold over, and were made straighter"):
        assert 0 < sizes(write_vtk(tmp_path / "a.vtk", points, {"triangle6": [range(6)]}))[0] < 0.5


def test_the_user_is_told(tmp_path, caplog):
    caplog.set_level(logging.INFO, "ale_heat")
    read_mesh(write_vtk(tmp_path / "a.vtk", *bricks("triangle", (2, 2))))
    assert not caplog.text
    read_mesh(write_vtk(tmp_path / "a.vtk", *bricks("hexahedron", (2, 2, 2))))
    assert "8 hexahedra were cut into 48 tetrahedra" in caplog.text
