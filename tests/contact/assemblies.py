"""Mesh files of parts that were meshed apart."""

import numpy as np

from ale_heat.mesh.box import grid_mesh

SI = {"temperature": "°C", "length": "m", "time": "s"}


def block(bounds, counts):
    return graded([np.linspace(*ends, count + 1) for ends, count in zip(bounds, counts, strict=True)])


def graded(ticks):
    mesh = grid_mesh(ticks)
    return mesh.points, mesh.cells


def ring(inner, outer, across, around, phase=0.0, heights=()):
    """A disc if `inner` is zero, and a tube if it has `heights`."""
    ticks = [np.linspace(inner, outer, across + 1), np.linspace(0, 2 * np.pi, around + 1) + phase]
    points, cells = graded([*ticks, *[np.array(heights)] * bool(len(heights))])
    bent = np.column_stack([points[:, 0] * np.cos(points[:, 1]), points[:, 0] * np.sin(points[:, 1]), points[:, 2:]])
    _, first, numbers = np.unique(bent.round(12) + 0.0, axis=0, return_index=True, return_inverse=True)
    cells = numbers[cells]
    return bent[first], cells[(np.diff(np.sort(cells, axis=1), axis=1) > 0).all(axis=1)]


def write_parts(path, **parts):
    """Each part is a region. Returns the table [mesh]."""
    nodes, elements, first, count = ["*NODE"], [], 1, 1
    for name, (points, cells) in parts.items():
        nodes += [", ".join(map(repr, [first + at, *point])) for at, point in enumerate(points.tolist())]
        elements.append(f"*ELEMENT, TYPE={('DC1D2', 'DC2D3', 'DC3D4')[points.shape[1] - 1]}, ELSET={name}")
        elements += [", ".join(map(str, [count + at, *cell])) for at, cell in enumerate((cells + first).tolist())]
        first, count = first + len(points), count + len(cells)
    path.write_text("\n".join([*nodes, *elements, ""]))
    return {"file": str(path)}


def two_blocks(path, dimension, cells=(3, 4), gap=0.0):
    """Unit cubes `a` and `b` side by side along x, with these numbers of cells along each edge."""
    others = [(0, 1)] * (dimension - 1)
    spans = zip("ab", ((0, 1), (1 + gap, 2 + gap)), cells, strict=True)
    return write_parts(path, **{name: block([span, *others], [count] * dimension) for name, span, count in spans})


def slider(folder, dimension, position, cells=1):
    """A pad of 40 mm that starts at one end of a rail of 100 mm. In 3D, the pad is 20 mm wide and the rail 30."""
    deep = dimension == 3
    rail = block([(0, 0.1), (-0.02, 0), (-0.005, 0.025)][:dimension], [10 * cells, 2 * cells, 2 * cells][:dimension])
    pad = block([(0, 0.04), (0, 0.01), (0, 0.02)][:dimension], [3 * cells, cells + (not deep), cells][:dimension])
    return {
        "units": SI,
        "mesh": write_parts(folder / "slider.inp", rail=rail, pad=pad),
        "equation": {"conductivity": 200, "capacity": 3e6, "velocity": "mesh", "initial": 20},
        "region": {"pad": {"motion": {"x": f"X + {position}"}}},
        "boundary": {"all": {"convection": 50, "ambient": 20}},
        "contact": {"rub": {"between": ["pad", "rail"], "conductance": 1000}},
        "time": {"end": 20, "steps": 40},
        "outputs": {
            "pad": {"mean": "pad"},
            "area": {"size": "rub"},
            "flow": {"heat_flow": "rub"},
            "lost": {"heat_flow": "all"},
        },
    }


def stack(*layers, **mesh):
    """From a name, a thickness and a number of cells for each layer."""
    return {"layers": [dict(zip(("name", "thickness", "cells"), each, strict=True)) for each in layers], **mesh}


def last(solution):
    return {name: float(np.ravel(values)[-1]) for name, values in solution.outputs.items()}
