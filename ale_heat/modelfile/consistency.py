"""That the parts of a model file fit together. The compiled loops trust their indices."""

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.case import formula
from ale_heat.case.case import Case
from ale_heat.case.symmetry import KINDS
from ale_heat.modelfile.reduction import Reduction, Sizes, expansion_names, flow_outputs, measured_outputs, piece_axes


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} does not fit the rest")


def _indices(array: Floats, bound: int) -> bool:
    return array.dtype.kind == "i" and bool(((array >= 0) & (array < bound)).all())


def _numbers(array: Floats, *shape: int) -> bool:
    return array.dtype == float and array.shape == shape and bool(np.isfinite(array).all())


def check_consistent(reduction: Reduction, sizes: Sizes, rich: Sizes) -> None:
    """Raises ValueError."""
    case, space, mesh = reduction.case, reduction.space, reduction.case.mesh
    corners, cells = mesh.dimension + 1, len(mesh.cells)
    _require(1 <= mesh.dimension <= 3 and _numbers(mesh.points, len(mesh.points), mesh.dimension), "the mesh")
    _require(mesh.cells.shape == (cells, corners) and _indices(mesh.cells, len(mesh.points)), "the mesh")
    _require(all(_indices(group, cells * corners) for group in (mesh.exterior, *mesh.boundaries.values())), "a group")
    _require(all(_indices(group, cells) for group in mesh.regions.values()), "a group")
    nodes = corners if case.degree == 1 else corners * (corners + 1) // 2
    _require(space.cell_nodes.shape == (cells, nodes) and _indices(space.cell_nodes, space.size), "the space")
    _require(np.array_equal(space.cell_nodes[:, :corners], mesh.cells), "the space")
    _require(_indices(space.edges, len(mesh.points)), "the space")
    for rule, width in ((space.cell_rule, corners), (space.facet_rule, corners - 1)):
        _require(_numbers(rule.points, len(rule.weights), width), "a quadrature rule")
    _check_case(case)

    _require(set(reduction.expansions) == set(expansion_names(case)), "the list of expansions")
    width = rich.modes + len(rich.points["boundary"])
    _require(0 <= sizes.modes <= rich.modes and _numbers(reduction.basis, space.size, width), "the basis")
    _require(_numbers(reduction.norm, len(reduction.norm), width + 1, width + 1), "the norm")
    if case.nonlinear and case.time is None:
        _require(_numbers(reduction.anchors, len(reduction.anchors) or 1, len(case.parameters) + rich.modes), "anchors")
    for name, expansion in reduction.expansions.items():
        lengths = {
            "modes": rich.modes,
            "trial": width,
            "test": rich.modes + len(flow_outputs(case)),
            "measured": width + 1,
            "initial": len(rich.points["initial"]),
            "place": len(measured_outputs(case, name)),
        }
        count, pool = len(rich.points[name]), len(expansion.entries)
        bounds = {"volume": cells, "surface": cells * corners, "boundary": len(reduction.boundary.nodes)}
        _require(_numbers(expansion.pieces, count, *(lengths[kind] for kind in piece_axes(case, name))), name)
        _require(_numbers(expansion.samples, pool, count) and len(sizes.points[name]) <= count, name)
        _require(expansion.entries.shape == (pool, 1 + (expansion.pieces.ndim == 3 and name in case.operators)), name)
        _require(_indices(expansion.entries, bounds.get(name, space.size)), name)
        _require(_indices(sizes.points[name], pool) and _indices(rich.points[name], pool), name)
    for expansion in reduction.motion:
        count = len(expansion.entries)
        _require(_numbers(expansion.pieces, count, len(mesh.points)), "the motion")
        _require(_numbers(expansion.samples, count, count), "the motion")
    _require(set(reduction.extremes) == {n for n, each in case.outputs.items() if each.kind in ("max", "min")}, "a max")
    for each in reduction.extremes.values():
        _require(each.landmarks.ndim == each.neighbours.ndim == 1 and each.starts.shape == (space.size + 1,), "a max")
        _require(_indices(each.landmarks, space.size) and _indices(each.neighbours, space.size), "a max")
        _require(_indices(each.starts, len(each.neighbours) + 1), "a max")


def _check_case(case: Case) -> None:
    axes = case.mesh.dimension
    known = {"t", "u", formula.MESH_DIVERGENCE, *case.parameters, *case.constants, *case.nodal, *case.timed_names}
    for names in (
        formula.CURRENT,
        formula.REFERENCE,
        formula.MESH_VELOCITY,
        formula.NORMAL,
        *formula.REFERENCE_GRADIENT,
    ):
        known.update(names[:axes])
    _require(all(item.names <= known for item in case.operators.values()), "an operator")
    sites = [item.site for item in case.coefficients] + [t.site for each in case.operators.values() for t in each.terms]
    for site in sites:
        _require(
            0 <= site.material < len(case.materials) and site.boundary in (None, *range(len(case.boundaries))), "a term"
        )
    _require(all(len(output.point) in (0, axes) for output in case.outputs.values()), "an output")
    scalars = {*case.parameters, *case.constants}
    given = {"t", *scalars, *(formula.INPUT + name for name in case.inputs)}
    _require(all(signal.formula.names <= given for signal in case.signals), "a signal")
    for item in case.inputs.values():
        _require(all(each.names <= {"t", *scalars} for each in (item.default, item.default_rate) if each), "an input")
    readable = {*given, *case.timed_names, *(formula.OUTPUT + name for name in case.outputs)}
    for output in case.outputs.values():
        _require(
            all(each.names <= readable for each in (output.formula, output.over_step, output.since) if each),
            "an output",
        )
    _require(case.symmetry is None or KINDS[case.symmetry.kind][0] == axes, "the symmetry")
    _require(len(case.motion) == axes and case.motion_names <= known, "the motion")
    _require(case.time is None or 1 <= case.time.steps <= limits.STEPS, "the number of steps")
