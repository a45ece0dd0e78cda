"""Files of a cube of hexahedra, in each format, for timing how they are read."""

from pathlib import Path

import meshio
import numpy as np

from ale_heat.mesh.formats.hdf5 import import_h5py

FORMATS = ("msh", "inp", "bdf", "xdmf", "med", "vtu", "vtk")


def write_cube(path: Path, cells: int) -> Path:
    """About so many tetrahedra once the hexahedra are cut, with a group of faces at the bottom."""
    import_h5py()
    side = round((cells / 6) ** (1 / 3))
    numbers = np.arange((side + 1) ** 3).reshape((side + 1,) * 3)
    points = np.indices(numbers.shape).reshape(3, -1).T / side
    square = ((0, 0), (1, 0), (1, 1), (0, 1))
    corners = [numbers[i : side + i, j : side + j, k : side + k] for k in (0, 1) for i, j in square]
    bricks = np.stack(corners, axis=-1)
    blocks = [("quad", bricks[:, :, 0, :4].reshape(-1, 4)), ("hexahedron", bricks.reshape(-1, 8))]
    tags = [np.full(len(block), number) for number, (_, block) in enumerate(blocks, start=1)]
    arrays = {".msh": ("gmsh:physical", "gmsh:geometrical"), ".bdf": ("nastran:ref",)}.get(path.suffix, ("cell_tags",))
    mesh = meshio.Mesh(points, blocks, cell_data=dict.fromkeys(arrays, tags))
    if path.suffix == ".msh":
        meshio.gmsh.write(path, mesh, "2.2", binary=False)
    elif path.suffix == ".inp":
        meshio.write(path, meshio.Mesh(points, blocks[1:], point_sets={"bottom": numbers[:, :, 0].ravel()}))
    else:
        meshio.write(path, mesh)
    return path


def log_text(rows: int) -> str:
    """A row every second, with its date and time."""
    stamps = (np.datetime64("2026-01-01") + np.arange(rows).astype("timedelta64[s]")).astype(str)
    heat = np.random.default_rng(0).uniform(0, 12, rows)
    return "\n".join(["time,heat [W]", *(f"{stamp},{value:.4f}" for stamp, value in zip(stamps, heat, strict=True))])
