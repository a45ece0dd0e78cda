"""A guess at what the full model takes, from the case alone: the same on any machine. `make bench` has the truth."""

from ale_heat.case.case import Case
from ale_heat.expressions.symmetry import is_planar
from ale_heat.parallel.jobs import Memory

# Seconds on one core: the fixed cost of a step, and the cost of each unknown in 1D, 2D and 3D.
_STEP, _UNKNOWN = 3e-4, (2e-7, 6e-7, 3e-6)
# In units of a linear step: the cost of a nonlinear step; the cycles to a periodic state; the cost of a steady solve.
_NONLINEAR, _CYCLES, _STEADY = 2.5, 7, 15
# Seconds for the rays of a patch in a plane; and the shapes that are traced, for 0, 1 and 2 coordinates.
_PATCH, _SHAPES = 3e-4, (4, 100, 1000)
# Bytes: the libraries, each cell of the mesh that every rank has, and each unknown of a solve in 1D, 2D and 3D.
_LIBRARIES, _BYTES_OF_A_CELL, _BYTES = 3.0e8, 150, (2e3, 3e3, 3.5e3)


def unknowns(case: Case) -> int:
    """The number of unknowns, which is approximate for P2."""
    return len(case.mesh.points) * case.degree**case.mesh.dimension


def solve_seconds(case: Case) -> float:
    steps = case.time.steps * (_CYCLES if case.periodic else 1) if case.time else _STEADY
    step = _STEP + _UNKNOWN[case.mesh.dimension - 1] * case.degree * unknowns(case)
    return steps * step * (_NONLINEAR if case.nonlinear else 1)


def tracing_seconds(case: Case) -> float:
    """For the view factors of all enclosures, over all their shapes."""
    rays = 0 if case.mesh.dimension == 1 else 1 if is_planar(case.mesh.dimension, case.symmetry) else 4
    facets = (sum(len(case.facets[at]) for at in each.surfaces) for each in case.enclosures)
    shapes = (_SHAPES[min(len(each.coordinates), 2)] for each in case.enclosures)
    return sum(_PATCH * rays * min(max(count, 128), 1000) * own for count, own in zip(facets, shapes, strict=True))


def solve_memory(case: Case) -> Memory:
    of_mesh = _BYTES_OF_A_CELL * len(case.mesh.cells)
    return Memory(_LIBRARIES + of_mesh, _BYTES[case.mesh.dimension - 1] * case.degree * unknowns(case))
