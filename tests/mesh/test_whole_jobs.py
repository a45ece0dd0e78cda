"""From an engineer's mesh in millimetres to a prediction."""

import meshio
import numpy as np
import pytest

import ale_heat
from tests.mesh.builders import bricks, quarter_ring

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def as_deck(path, points, cells):
    radii = np.hypot(*points.T[:2])
    lines = ["*Node", *(f"{k + 1}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(points)), "*Element, type=DC3D8"]
    lines += [", ".join(map(str, [k + 1, *(row + 1)])) for k, row in enumerate(cells["hexahedron"])]
    for name, radius in (("bore", 10), ("skin", 20)):
        lines += [f"*Nset, nset={name}", *map(str, np.flatnonzero(np.isclose(radii, radius)) + 1)]
    path.write_text("\n".join(lines))


def as_gmsh(path, points, cells):
    radii, faces = np.hypot(*points.T[:2]), np.vstack([cells["tetra10"][:, side] for side in TETRA10_SIDES])
    walls = [faces[np.isclose(radii[faces], radius).all(axis=1)] for radius in (10, 20)]
    tags = [np.repeat([1, 2], [len(wall) for wall in walls]), np.full(len(cells["tetra10"]), 3)]
    mesh = meshio.Mesh(
        points,
        [("triangle6", np.vstack(walls)), ("tetra10", cells["tetra10"])],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"bore": np.array([1, 2]), "skin": np.array([2, 2])},
    )
    meshio.gmsh.write(path, mesh, "2.2")


TETRA10_SIDES = [(0, 1, 2, 4, 5, 6), (0, 1, 3, 4, 8, 7), (1, 2, 3, 5, 9, 8), (0, 2, 3, 6, 9, 7)]


@pytest.mark.parametrize(
    ("name", "write", "kind", "counts"),
    [("pipe.inp", as_deck, "hexahedron", (8, 12, 1)), ("pipe.msh", as_gmsh, "tetra10", (4, 6, 1))],
)
def test_a_quarter_of_a_pipe_loses_the_heat_of_the_closed_form(name, write, kind, counts, tmp_path):
    write(tmp_path / name, *bricks(kind, counts, lambda points: 10 * quarter_ring(points)))
    case = {
        "parameters": {"h": {"default": 100, "range": [10, 1000], "scale": "log"}},
        "mesh": {"file": tmp_path / name, "scale": 0.001},
        "equation": {"diffusion": 2},
        "boundary": {"bore": {"value": 80}, "skin": {"transfer": "h", "ambient": 20}},
        "outputs": {"loss": {"heat_flow": "bore"}},
    }
    ale_heat.train(case).save(tmp_path / "pipe.rom")
    for model in (ale_heat.FullModel(case), ale_heat.load_model(tmp_path / "pipe.rom")):
        for h in (10, 1000):
            resistance = (np.log(2) / 2 + 1 / (h * 0.02)) / (np.pi / 2 * 0.01)
            assert model.solve({"h": h}).outputs["loss"][0] == pytest.approx(60 / resistance, rel=5e-3)
