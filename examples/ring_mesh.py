"""Writes the mesh of the built-in `moving-hole` as a Gmsh file: python examples/ring_mesh.py FILE.msh

Rays run from a round hole, through a sleeve, to the edge of a square plate.
"""

import sys

import meshio
import numpy as np


def ring_mesh(
    radii: tuple[float, float, float] = (0.25, 0.45, 1.0), rays: int = 64, layers: int = 8, square: bool = True
) -> meshio.Mesh:
    """Regions `sleeve` and `plate`, boundaries `hole` and `outer`. Without `square`, a layered pipe."""
    angles = 2 * np.pi * np.arange(rays) / rays
    directions = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(rays)])
    edge = radii[2] / np.abs(directions).max(axis=1) if square else np.full(rays, radii[2])
    inner = np.geomspace(np.full(rays, radii[0]), radii[1], layers + 1)
    distances = np.vstack([inner, np.geomspace(radii[1], edge, layers + 1)[1:]])
    points = (distances[:, :, None] * directions).reshape(-1, 3).round(12)

    here = np.arange(len(points)).reshape(-1, rays)
    beside = np.roll(here, -1, axis=1)
    corners = (here[:-1], here[1:], beside[1:], here[:-1], beside[1:], beside[:-1])
    triangles = np.stack(corners, axis=-1).reshape(-1, 3)
    lines = np.stack([here[[0, -1]], beside[[0, -1]]], axis=-1).reshape(-1, 2)
    tags = [np.repeat([1, 2], rays), np.repeat([3, 4], len(triangles) // 2)]
    return meshio.Mesh(
        points,
        [("line", lines), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"hole": [1, 1], "outer": [2, 1], "sleeve": [3, 2], "plate": [4, 2]},
    )


if __name__ == "__main__":
    meshio.gmsh.write(sys.argv[1], ring_mesh(), fmt_version="2.2", binary=False, float_fmt=".12g")
