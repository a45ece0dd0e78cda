"""Meshes of every shape, made without the code under test, and what a mesh measures."""

import itertools
import math

import meshio
import numpy as np

from ale_heat.mesh.read import read_mesh

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(*corner, z) for z in (0, 1) for corner in SQUARE]
_FACES = [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
# The cells of one brick, by their corners in it.
BRICKS = {
    "line": [[(0,), (1,)]],
    "triangle": [[SQUARE[k] for k in cell] for cell in ((0, 1, 2), (0, 2, 3))],
    "quad": [SQUARE],
    "tetra": [np.cumsum([(0, 0, 0), *axes], axis=0) for axes in itertools.permutations(np.eye(3))],
    "wedge": [[CUBE[k] for k in cell] for cell in ((0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7))],
    "pyramid": [[*(CUBE[k] for k in face), (0.5, 0.5, 0.5)] for face in _FACES],
    "hexahedron": [CUBE],
}
# From VTK's documentation of its cells: the corners that each further node lies between.
_HEXAHEDRON = "01 12 23 30 45 56 67 74 04 15 26 37"
FURTHER_NODES = {
    "line3": "01",
    "triangle6": "01 12 20",
    "quad8": "01 12 23 30",
    "quad9": "01 12 23 30 0123",
    "tetra10": "01 12 20 03 13 23",
    "pyramid13": "01 12 23 30 04 14 24 34",
    "wedge15": "01 12 20 34 45 53 03 14 25",
    "wedge18": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "hexahedron20": _HEXAHEDRON,
    "hexahedron27": f"{_HEXAHEDRON} 0374 1265 0154 3267 0123 4567 01234567",
}


def bricks(kind_at, counts, shape=lambda points: points, seed=0):
    """Points, and cells by kind. `kind_at` is a kind, or gives each brick's. Nodes are numbered at random."""
    numbers, cells = {}, {}
    for origin in itertools.product(*map(range, counts)):
        kind = kind_at if isinstance(kind_at, str) else kind_at(origin)
        for corners in np.array(BRICKS[kind.rstrip("0123456789")], dtype=float) + origin:
            further = [corners[list(map(int, word))].mean(axis=0) for word in FURTHER_NODES.get(kind, "").split()]
            cells.setdefault(kind, []).append(
                [numbers.setdefault(tuple(p), len(numbers)) for p in (*corners, *further)]
            )
    order = np.random.default_rng(seed).permutation(len(numbers))
    points = shape(np.array(list(numbers)) / counts)[np.argsort(order)]
    return np.pad(points, ((0, 0), (0, 3 - len(counts)))), {kind: order[rows] for kind, rows in cells.items()}


def quarter_ring(points):
    """Radii 1 to 2, and a height of 1: its volume is 3π/4."""
    radius, angle = 1 + points[:, 0], points[:, 1] * np.pi / 2
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2:]])


_VTK_TYPES = {
    "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13, "pyramid": 14, "line3": 21,
    "triangle6": 22, "quad8": 23, "tetra10": 24, "hexahedron20": 25, "wedge15": 26, "pyramid13": 27, "quad9": 28,
    "hexahedron27": 29, "wedge18": 32,
}  # fmt: skip


def write_vtk(path, points, cells, **arrays):
    rows = [(_VTK_TYPES[kind], row) for kind, block in cells.items() for row in block]
    lines = ["# vtk DataFile Version 3.0", "test", "ASCII", "DATASET UNSTRUCTURED_GRID", f"POINTS {len(points)} double"]
    lines += [" ".join(map(repr, point)) for point in np.asarray(points, dtype=float).tolist()]
    lines += [f"CELLS {len(rows)} {sum(1 + len(row) for _, row in rows)}"]
    lines += [" ".join(map(str, [len(row), *row])) for _, row in rows]
    lines += [f"CELL_TYPES {len(rows)}", *(str(code) for code, _ in rows), f"CELL_DATA {len(rows)}"]
    for name, values in arrays.items():
        lines += [f"SCALARS {name} int", "LOOKUP_TABLE default", " ".join(map(str, values))]
    path.write_text("\n".join(lines) + "\n")
    return path


def tagged_bar(kind, facet_kind):
    """A bar of 3 × 1 (× 1): `steel` (21) up to x = 1, then `foam` (22); `hot` (11) at x = 0, `cold` (12) at 3."""
    dimension = np.shape(BRICKS[kind.rstrip("0123456789")])[2]
    counts, stretch = (3, 2, 2)[:dimension], (3, 1, 1)[:dimension]
    points, cells = bricks(kind, counts, lambda points: points * stretch)
    face_points, faces = bricks(facet_kind, counts[1:])
    ends = [
        np.linalg.norm(points - np.insert(face_points[:, None, :2], 0, x, axis=2), axis=2).argmin(axis=1)[
            faces[facet_kind]
        ]
        for x in (0, 3)
    ]
    tags = [np.repeat([11, 12], len(ends[0])), np.where(points[cells[kind], 0].mean(axis=1) < 1, 21, 22)]
    names = {"hot": [11, dimension - 1], "cold": [12, dimension - 1], "steel": [21, dimension], "foam": [22, dimension]}
    return meshio.Mesh(
        points,
        [(facet_kind, np.vstack(ends)), (kind, cells[kind])],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array(key) for name, key in names.items()},
    )


def sizes(mesh):
    """The volume; that of each region; and the area of each boundary, with `all` for the exterior."""
    mesh = mesh if hasattr(mesh, "exterior") else read_mesh(mesh)
    volumes = np.abs(mesh.determinants) / math.factorial(mesh.dimension)
    regions = {name: round(volumes[cells].sum(), 9) for name, cells in mesh.regions.items()}
    groups = {"all": mesh.exterior, **mesh.boundaries}
    return round(volumes.sum(), 9), regions, {name: round(mesh.facet_sizes(f).sum(), 9) for name, f in groups.items()}


def bar_case(path, hot="hot", cold="cold", steel="steel", **mesh):
    """The heat flow through the bar is 1 / (1/2 + 2/1) = 0.4."""
    return {
        "mesh": {"file": path, **mesh},
        "equation": {"diffusion": 1},
        "region": {steel: {"diffusion": 2}},
        "boundary": {hot: {"value": 1}, cold: {"value": 0}},
        "outputs": {"q": {"heat_flow": hot}},
    }
