"""Checks that the parts of a model file fit together, since the compiled loops trust their indices."""

import math
from dataclasses import replace

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.case.case import Case
from ale_heat.case.operators import ForGauge, InEnclosure, enthalpy_name
from ale_heat.case.sliding import is_low_rank, sliding_plan
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.discrete.nodal import displacements
from ale_heat.discrete.probes import follows_points
from ale_heat.enclosure.points import point_count
from ale_heat.expressions import formula
from ale_heat.expressions.symmetry import SYMMETRIES
from ale_heat.modelfile.enclosure import readings_of
from ale_heat.modelfile.reduction import (
    Reduction,
    Sizes,
    TrainedModel,
    expansion_names,
    flow_outputs,
    measured_outputs,
    projected_axes,
    starts_from_samples,
)
from ale_heat.timeline.motion import probed_vertices


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} does not fit the rest")


def _indices(array: Floats, bound: int, *shape: int) -> bool:
    """With no shape, it is a list of any length."""
    fits = array.dtype in (np.int32, np.int64) and (array.shape == shape if shape else array.ndim == 1)
    return fits and bool(((array >= 0) & (array < bound)).all())


def _invertible(samples: Floats, points: Floats) -> bool:
    """Whether these entries determine the same number of modes."""
    return len(points) <= samples.shape[1] and bool(np.linalg.slogdet(samples[points, : len(points)])[0])


def _numbers(array: Floats, *shape: int) -> bool:
    return array.dtype == float and array.shape == shape and bool(np.isfinite(array).all())


def check_consistent(trained: TrainedModel) -> None:
    """Raises ValueError."""
    reduction, sizes, rich, training = trained.reduction, trained.sizes, trained.rich_sizes, trained.training
    case, space, mesh = reduction.case, reduction.space, reduction.case.mesh
    _require(1 <= training.check_interval <= limits.STEPS, "the estimate's check interval")
    corners, cells = mesh.dimension + 1, len(mesh.cells)
    _require(1 <= mesh.dimension <= 3 and _numbers(mesh.points, len(mesh.points), mesh.dimension), "the mesh")
    _require(cells and len(mesh.exterior) and _indices(mesh.cells, len(mesh.points), cells, corners), "the mesh")
    _require(all(_indices(group, cells * corners) for group in (mesh.exterior, *mesh.boundaries.values())), "a group")
    _require(all(_indices(group, cells) for group in mesh.regions.values()), "a group")
    nodes = corners if case.degree == 1 else corners * (corners + 1) // 2
    _require(_indices(space.cell_nodes, space.size, cells, nodes), "the space")
    _require(np.array_equal(space.cell_nodes[:, :corners], mesh.cells), "the space")
    _require(_indices(space.edges, len(mesh.points), len(space.edges), 2), "the space")
    for rule, width in ((space.cell_rule, corners), (space.facet_rule, corners - 1)):
        count = len(rule.weights)
        _require(_numbers(rule.points, count, width) and _numbers(rule.weights, count), "a quadrature rule")
        _require(np.allclose([rule.weights.sum(), *rule.points.sum(axis=1)], 1), "a quadrature rule")
    _check_case(case)
    _check_feedback(reduction)
    _check_contacts(case)
    _check_sliding(reduction, rich)
    _check_enclosures(reduction)

    _require(
        sorted([*reduction.expansions, *reduction.cubatures]) == sorted([*expansion_names(case), *cut_outputs(case)]),
        "the list of expansions",
    )
    _check_cubatures(reduction, sizes, rich)
    _require(_indices(reduction.range_nodes, space.size), "the array lookouts")
    _require(not training.outputs or list(training.outputs) == list(case.outputs), "the list of outputs")
    _require(all(each is None or len(each) == 2 for each in (training.u_range, training.step_range)), "a range")
    width = rich.modes + len(rich.points["boundary"])
    _require(0 <= sizes.modes <= rich.modes and _numbers(reduction.basis, space.size, width), "the basis")
    if excerpt := reduction.excerpt:
        _require(_numbers(excerpt.means, width) and _indices(excerpt.stroke_cells, cells), "the excerpt")
        _require(_indices(excerpt.read, space.size) and not follows_points(case), "the excerpt")
    if probed := case.probed_vertices:
        _require(all(0 <= each < len(mesh.points) for own in probed for each in own), "a probed vertex")
        _require(len(probed) == len(probed_vertices(replace(case, probed_vertices=()))), "a probed vertex")
    _require(_numbers(reduction.norm, len(reduction.norm), width + 1, width + 1), "the norm")
    _require(1 <= len(reduction.norm) <= len(sizes.points["volume"]), "the norm")
    compressed = reduction.expansions.values(), reduction.motion, reduction.enthalpies
    for values in (reduction.singular_values, *(each.singular_values for kind in compressed for each in kind)):
        _require(_numbers(values, len(values)), "a list of singular values")
    if starts_from_samples(case):
        _require(
            _numbers(reduction.sample_states, len(reduction.sample_states) or 1, len(case.parameters) + rich.modes),
            "anchors",
        )
    shapes = {enthalpy_name(index): each.count for index, each in enumerate(reduction.enthalpies)}
    for name, each in zip(shapes, reduction.enthalpies, strict=True):
        count, most = len(each.rows), shapes[name]
        _require(_numbers(each.rows, count, width) and _numbers(each.levels, len(each.levels)), name)
        _require(
            all(0 < len(own.points[name]) <= most and _indices(own.points[name], count) for own in (sizes, rich)), name
        )
        _require(_numbers(each.weights, count) if each.grouped else _numbers(each.samples, count, most), name)
        _require(_indices(each.parents, most) and len(each.parents) in (0, count) and len(each.levels), name)
        _require((each.parents[1:] < np.arange(1, len(each.parents))).all(), name)
        _require(each.grouped or all(_invertible(each.samples, own.points[name]) for own in (sizes, rich)), name)
    for name, expansion in reduction.expansions.items():
        enthalpy = case.operators[name].enthalpy if name in case.operators else None
        lengths = {
            "modes": rich.modes,
            "trial": width,
            "test": rich.modes + len(flow_outputs(case)),
            "measured": width + 1,
            "heated": width + (0 if enthalpy is None else shapes[enthalpy_name(enthalpy)]),
            "flow": 1,
            "initial": len(rich.points["initial"]),
            "place": len(measured_outputs(case, name)),
        }
        count, pool = len(rich.points[name]), len(expansion.entries)
        bounds = {"volume": cells, "surface": cells * corners, "boundary": len(reduction.boundary.nodes)}
        if name in case.operators and (index := case.operators[name].enclosure) is not None:
            lengths["position"] = math.prod(map(len, reduction.shape_knots[index]))
            lengths["radiated"] = lengths["test"] + len(readings_of(case)) + pool
            bounds[name] = point_count(case, space, index)
        _require(
            _numbers(expansion.projected_modes, count, *(lengths[kind] for kind in projected_axes(case, name))), name
        )
        _require(_numbers(expansion.samples, pool, count) and len(sizes.points[name]) <= count, name)
        is_matrix = name in case.operators and not case.operators[name].is_load
        _require(_indices(expansion.entries, bounds.get(name, space.size), pool, 1 + is_matrix), name)
        for points in (sizes.points[name], rich.points[name]):
            _require(_indices(points, pool) and _invertible(expansion.samples, points), name)
    for axis, expansion in enumerate(reduction.motion):
        count, held = len(expansion.entries), displacements(case, space, axis)[0].nodes
        _require(_indices(expansion.entries, len(held), count, 1), "the motion")
        _require(_numbers(expansion.projected_modes, count, len(mesh.points)), "the motion")
        _require(_numbers(expansion.samples, count, count), "the motion")
        _require(_invertible(expansion.samples, np.arange(count)), "the motion")
    _require(set(reduction.extremes) == {n for n, each in case.outputs.items() if each.kind in ("max", "min")}, "a max")
    for peak in reduction.extremes.values():
        _require(_indices(peak.start_nodes, space.size) and _indices(peak.neighbours, space.size), "a max")
        _require(len(peak.start_nodes) and _indices(peak.starts, len(peak.neighbours) + 1, space.size + 1), "a max")
        _require((np.diff(peak.starts) >= 0).all() and peak.starts[-1] == len(peak.neighbours), "a max")


def _check_cubatures(reduction: Reduction, *all_sizes: Sizes) -> None:
    case, space = reduction.case, reduction.space
    for name, each in reduction.cubatures.items():
        count = len(each.cells)
        if name in (cut := cut_outputs(case)):
            _require(count and _indices(each.cells, case.mesh.cells.size), name)
            _require(np.isin(each.cells, case.place(case.outputs[cut[name]])).all() and not each.tests.size, name)
        else:
            _require(
                case.operators[name].may_be_cubature and count and _indices(each.cells, len(case.mesh.cells)), name
            )
            _require(_numbers(each.tests, count, space.cell_nodes.shape[1], len(flow_outputs(case))), name)
        _require(_numbers(each.weights, len(each.weights), count), name)
        for points in (sizes.points[name] for sizes in all_sizes):
            _require(_indices(points, count) and np.array_equal(each.points(len(points)), points), name)


def _check_feedback(reduction: Reduction) -> None:
    case, feedback = reduction.case, reduction.case.feedback
    _require(len(set(feedback.variables)) == len(feedback.variables), "the feedback loop")
    _require(_numbers(reduction.loop_ranges, len(feedback.unknowns), 2), "the array loop_ranges")
    _require(not feedback.switches or (case.time and not case.periodic), "a switch")
    for gauge in feedback.gauges:
        kind = ForGauge if gauge.boundary is None else InEnclosure
        _require(isinstance(case.operators[gauge.operator].purpose, kind), "a gauge")
    readable = {"t", *case.parameters, *case.constants, *case.timed_names, *(formula.OUTPUT + n for n in case.outputs)}
    readable.update(f"{formula.GAUGE}{index}" for index in range(len(feedback.gauges)))
    _require(all(each.names <= readable for each in feedback.formulas()), "the feedback loop")


def _check_contacts(case: Case) -> None:
    mesh, scalars = case.mesh, {"t", *case.parameters, *case.constants, *case.timed_names}
    for contact in case.contacts:
        places = [
            each.name in (mesh.boundaries if each.on_facets else (None, *mesh.regions)) for each in contact.between
        ]
        _require(places == [True, True] and 0 <= contact.reach <= contact.first_reach, "a contact")
        _require(len(contact.placement) == mesh.dimension, "a contact")
        _require(all(each.names <= case.vertex_values.keys() for each in contact.placement), "a contact")
        _require(len(contact.coordinates) <= limits.SLIDING_COORDINATES, "a contact")
        _require(all(each.formula.names <= scalars for each in contact.coordinates), "a contact")
    for operator in case.operators.values():
        _require(set(operator.contacts) <= set(range(len(case.contacts))), operator.name)
        for term in operator.terms:
            _require(len(term.traces) == (len(term.coefficients) if operator.contacts else 0), operator.name)
            _require(bool(term.site.contact) == bool(term.traces), operator.name)
            axes = (each for pair in term.traces for each in pair if isinstance(each, int))
            _require(all(len(pair) == 2 for pair in term.traces) and max(axes, default=0) < mesh.dimension, "a term")


def _check_enclosures(reduction: Reduction) -> None:
    case, what = reduction.case, "an enclosure"
    scalars = {"t", *case.parameters, *case.constants, *case.timed_names}
    _require(len(case.enclosure_operators) == 2 * len(case.enclosures), what)
    for index, (enclosure, knots) in enumerate(zip(case.enclosures, reduction.shape_knots, strict=True)):
        sites, others = ([term.site for term in each.terms] for each in (case.radiation(index), case.emissivity(index)))
        _require(sites == others and {each.boundary for each in sites} == set(enclosure.surfaces), what)
        _require(case.radiation(index).nonlinear and set(enclosure.mirrors) <= case.mesh.boundaries.keys(), what)
        _require(len(enclosure.spans) == len(knots) <= limits.SHAPE_COORDINATES, what)
        _require(all(len(each) == 3 and sorted(each) == list(each) for each in enclosure.spans), what)
        _require(0 < (enclosure.patches or 1) <= limits.PATCHES and 0 < (enclosure.rays or 1) <= limits.RAYS, what)
        _require(all(each.formula.names <= scalars for each in enclosure.coordinates), what)
        _require(list(map(len, enclosure.position)) == list(map(len, case.axis_motions)), what)
        _require(all(_numbers(each, len(each)) and len(each) > 1 and (np.diff(each) > 0).all() for each in knots), what)


def _check_sliding(reduction: Reduction, rich: Sizes) -> None:
    tables, plan, what = reduction.sliding, sliding_plan(reduction.case), "a sliding contact's table"
    for knots in (each for own in tables.knots for each in own):
        _require(_numbers(knots, len(knots)) and len(knots) > 1 and (np.diff(knots) > 0).all(), what)
    for amplitudes, component in zip(tables.amplitudes, plan.components, strict=True):
        positions, patches = tables.positions(component.contact), 1
        if (at := component.patched) is not None:
            patches, patched = tables.means[at].shape[1], plan.patched[at]
            _require(_numbers(tables.means[at], positions, patches, len(patched.variables)), what)
            width = reduction.basis.shape[1]
            _require(_numbers(tables.readings[at], positions, patches, len(patched.temperatures), width), what)
        modes = 0 if is_low_rank(reduction.case, component.operator) else len(rich.points[component.operator])
        _require(patches and _numbers(amplitudes, positions, patches, modes), what)
    for (vectors, weights, owners), (name, contact) in zip(tables.low_rank, plan.low_rank, strict=True):
        shape = tables.positions(contact), len(rich.points[name])
        columns = reduction.basis.shape[1] + len(flow_outputs(reduction.case))
        count = sum(1 + tables.amplitudes[at].shape[1] for at in plan.components_of(name, contact))
        _require(
            _numbers(vectors, *shape, columns) and _numbers(weights, *shape) and _indices(owners, count, *shape), what
        )


def _check_case(case: Case) -> None:
    axes = case.mesh.dimension
    known = {
        "t",
        "u",
        formula.GAP,
        formula.U_ACROSS,
        formula.MESH_DIVERGENCE,
        *case.parameters,
        *case.constants,
        *case.nodal,
        *case.timed_names,
    }
    for names in (
        formula.CURRENT,
        formula.REFERENCE,
        formula.MESH_VELOCITY,
        formula.NORMAL,
        formula.STATE_GRADIENT,
        *formula.REFERENCE_GRADIENT[:axes],
        *formula.CELL_SLOPES[: axes + 1],
    ):
        known.update(names[:axes])
    known.update(
        case.sizes, case.vertex_values, (formula.field_slope(n, axis) for n in case.fields for axis in range(axes))
    )
    _require(all(item.names <= known for item in case.operators.values()), "an operator")
    _require(list(case.sizes) == [f"{formula.SIZE}{index}" for index in range(len(case.sizes))], "a size")
    for field in case.fields.values():
        _require(all(_numbers(each, len(case.mesh.points)) for each in (field.at_vertices, field.on_facets)), "a field")
        _require(_numbers(field.on_cells, *case.mesh.cells.shape), "a field")
    _require(len(case.region_initials) in (0, len(case.materials)), "an initial temperature")
    local = [each for output in case.outputs.values() for each in (output.of, output.where) if each]
    _require(all(each.names <= known for each in (*local, *(each.formula for each in case.initials))), "a formula")
    sites = [item.site for item in case.coefficients] + [t.site for each in case.operators.values() for t in each.terms]
    for term in (term for each in case.operators.values() for term in each.terms if term.derivatives):
        used = [axis for pair in term.derivatives for function in pair for axis in function]
        _require(len(term.derivatives) == len(term.coefficients) and set(used) <= set(range(axes)), "a term")
    for name, operator in case.operators.items():
        _require(name == operator.name, name)
        count = axes if operator.integrand == "transport" else 1
        _require(operator.terms and all(len(term.coefficients) == count for term in operator.plain_terms), name)
    for site in sites:
        _require(site.along is None or all(len(point) == axes for point in site.along.path), "a path")
        _require(site.within in (None, *case.mesh.boundaries), "a term")
        _require(all(name is None or name in case.mesh.regions for name in (site.region, site.without)), "a term")
        _require(
            0 <= site.material < len(case.materials) and site.boundary in (None, *range(len(case.boundaries))), "a term"
        )
    _require(all(len(output.point) in (0, axes) for output in case.outputs.values()), "an output")
    scalars = {*case.parameters, *case.constants}
    given = {"t", *scalars, *(formula.INPUT + name for name in case.inputs)}
    _require(all(signal.formula.names <= given for signal in case.signals), "a signal")
    for item in case.inputs.values():
        _require(all(each.names <= {"t", *scalars} for each in (item.default, item.default_rate) if each), "an input")
    readable = {
        *given,
        *case.timed_names,
        *(kind + name for kind in (formula.OUTPUT, formula.OUTPUT_RATE) for name in case.outputs),
    }
    for output in case.outputs.values():
        _require(
            all(each.names <= readable for each in (output.formula, output.over_step, output.since) if each),
            "an output",
        )
    _require(
        all(each.function.names | each.reference.names <= {"u", *scalars} for each in case.enthalpies), "an enthalpy"
    )
    _require(case.symmetry is None or SYMMETRIES[case.symmetry.kind][0] == axes, "the symmetry")
    _require(len(case.motion) == axes and case.motion_names <= known, "the motion")
    _require(case.time is None or 1 <= case.time.steps <= limits.STEPS, "the number of steps")
    _require(case.time is None or case.time.first is None or case.time.first.names <= set(scalars), "the first step")
    _require(
        case.time is None or case.time.tol is None or (case.time.tol > 0 and not case.periodic), "the step tolerance"
    )
