"""What an enclosure costs the full model, and what the reduced models of two jobs with radiation gain."""

import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ale_heat
from ale_heat.enclosure.surfaces import Surfaces
from benchmarks.measure import side_by_side
from benchmarks.tables import markdown, publish
from benchmarks.trained import REDUCED_HEADER, reduced_row
from tests.contact.assemblies import SI, block, write_parts
from tests.enclosure.scenes import billets, conveyor, hollow

_Tables = dict[str, Any]


def _furnace(folder: Path, cells: int) -> _Tables:
    """Two blocks in a box of 1 m, whose roof is hot. They shade each other and the walls."""
    ticks = [np.r_[-0.05, np.linspace(0, 1, cells + 1), 1.05]] * 3
    walls = hollow(ticks, lambda *axes: np.all([(each > 0) & (each < 1) for each in axes], axis=0))
    spans = {"first": (0.15, 0.45), "second": (0.55, 0.85)}
    loads = {name: block([each, (0.35, 0.65), (0.2, 0.5)], [max(cells // 3, 1)] * 3) for name, each in spans.items()}
    inside = " and ".join(f"abs({axis} - 0.5) < 0.50001" for axis in "XYZ")
    return {
        "units": SI,
        "mesh": write_parts(folder / "furnace.inp", walls=walls, **loads),
        "equation": {"conductivity": 40, "capacity": 3.8e6, "initial": 20},
        "region": {"walls": {"conductivity": 1, "capacity": 1e5}},
        "boundary": {
            "lining": {"where": inside, "emissivity": 0.6},
            "roof": {"where": f"{inside} and Z > 0.9999", "emissivity": 0.9, "heat_flux": 3e4},
            "load": {"where": " and ".join(f"abs({axis} - 0.5) < 0.4" for axis in "XYZ"), "emissivity": 0.8},
            "all": {"convection": 10, "ambient": 20},
        },
        "enclosure": {"inside": {"surfaces": ["lining", "roof", "load"]}},
        "time": {"end": 600, "steps": 20},
    }


def _traced(tables: _Tables) -> tuple[int, int, float, float]:
    """In a process of its own: the facets, the patches, the seconds, and the peak memory with the mesh's."""
    case, start = ale_heat.load_case(tables), time.perf_counter()
    (surfaces := Surfaces(case, 0)).trace(case.mesh.points)
    seconds, status = time.perf_counter() - start, Path("/proc/self/status").read_text()
    peak = 1024 * int(status.partition("VmHWM:")[2].split()[0])  # `getrusage` would start from the parent's
    return len(surfaces.facets), surfaces.count, seconds, peak


def _to_an_ambient(tables: _Tables) -> _Tables:
    radiating = {
        name: each | {"surroundings": 500} for name, each in tables["boundary"].items() if "emissivity" in each
    }
    return tables | {"enclosure": {}, "boundary": tables["boundary"] | radiating}


def _cost(label: str, tables: _Tables) -> list[str]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        facets, patches, seconds, peak = pool.apply(_traced, [tables])
    models = [ale_heat.FullModel(each) for each in (_to_an_ambient(tables), tables)]
    for model in models:
        model.solve(end=tables["time"]["end"] / 10)
    ambient, own = side_by_side(*((each.solve, 1) for each in models))
    row = [label, f"{facets:,}; {patches:,}", f"{seconds:.1f} s", f"{peak / 1e9:.2f} GB", f"{models[1].dofs:,}"]
    return [*row, f"{1e3 * own / tables['time']['steps']:.0f} ms", f"{own / ambient:.2f}"]


def _beside_pyviewfactor(folder: Path) -> list[list[str]]:
    """The error is the largest in the factors between named surfaces. The reference has 64 times our rays."""
    import pyviewfactor
    import pyvista

    tables = _furnace(folder, 6)

    def ours(rays: int | None) -> tuple[Surfaces, Callable[[], np.ndarray]]:
        own = tables["enclosure"]["inside"] | ({"rays": rays} if rays else {})
        case = ale_heat.load_case(tables | {"enclosure": {"inside": own}})
        return (surfaces := Surfaces(case, 0), lambda: surfaces.trace(case.mesh.points).exchange.shared)

    surfaces, _ = ours(None)
    facets = surfaces.placed(ale_heat.load_case(tables).mesh.points)
    first, second = np.moveaxis(facets.corners[:, 1:] - facets.corners[:, :1], 1, 0)
    is_turned = (np.cross(first, second) * facets.normals).sum(axis=1) < 0
    corners = np.where(is_turned[:, None, None], facets.corners[:, ::-1], facets.corners).reshape(-1, 3)
    mesh = pyvista.PolyData.from_regular_faces(corners, np.arange(len(corners)).reshape(-1, 3))

    def theirs() -> np.ndarray:
        return (pyviewfactor.compute_viewfactor_matrix(mesh, obstacles=mesh) * facets.areas).T

    def named(shared: np.ndarray) -> np.ndarray:
        summing = np.eye(3)[surfaces.owners]
        return summing.T @ shared @ summing / (summing.T @ facets.areas)[:, None]

    tools = {"ale-heat": ours(None)[1], "ale-heat, `rays = 1024`": ours(1024)[1], "pyviewfactor": theirs}
    reference = named(ours(2**20)[1]())
    errors = [np.abs(named(each()) - reference).max() for each in tools.values()]
    seconds = side_by_side(*((each, 1) for each in tools.values()))
    rows = zip(tools, seconds, errors, strict=True)
    return [[name, f"{len(facets.areas):,}", f"{own:.2f} s", f"{error:.1e}"] for name, own, error in rows]


def _costs(folder: Path) -> None:
    tables = _furnace(folder, 38)
    varying = tables["boundary"] | {"load": tables["boundary"]["load"] | {"emissivity": "0.5 + T/2500"}}
    rows = [_cost("Fixed emissivities", tables), _cost("One that follows T", tables | {"boundary": varying})]
    header = (
        "Furnace",
        "Facets; patches",
        "View factors",
        "Their memory",
        "Unknowns",
        "A step",
        "Over one to an ambient",
    )
    publish("performance.md", "enclosure", markdown(header, rows))
    publish(
        "performance.md", "view-factors", markdown(("Tool", "Facets", "Time", "Error"), _beside_pyviewfactor(folder))
    )


def _gains(folder: Path) -> None:
    rows = [
        reduced_row("Plate", conveyor(folder, (600, 16), 100), 1e-2),
        reduced_row("Billet", billets(folder, 50), 1e-2),
    ]
    publish("performance.md", "radiating", markdown(REDUCED_HEADER, rows))


def main() -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        (_gains if "--long" in sys.argv else _costs)(Path(folder))


if __name__ == "__main__":
    main()
