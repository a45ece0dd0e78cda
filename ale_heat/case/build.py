"""From checked tables to a case."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, warn
from ale_heat.case.case import Case
from ale_heat.case.channels import with_walls
from ale_heat.case.contact_faces import contact_places
from ale_heat.case.contacts import build_contacts, check_contacts, warn_of_touching
from ale_heat.case.enclosure_shapes import with_shapes
from ale_heat.case.enclosures import add_enclosures, with_mirrors
from ale_heat.case.field_files import read_fields
from ale_heat.case.field_mapping import with_fields
from ale_heat.case.geometry import build_mesh
from ale_heat.case.given import build_curve, build_inputs
from ale_heat.case.layers import Stack
from ale_heat.case.layout import Layout
from ale_heat.case.logs import LogOptions
from ale_heat.case.lumped import Starts, build_feedback
from ale_heat.case.motion import build_motion, build_symmetry, positions
from ale_heat.case.moving_parts import MovingPart, moving_parts, warn_of_material_at_rest
from ale_heat.case.outputs import build_outputs, plain_expressions
from ale_heat.case.pairing import pairings_of, placed_points
from ale_heat.case.parts import Parameter, Solver, Time, Units
from ale_heat.case.petsc_options import checked_options
from ale_heat.case.places import check_boundary, check_region, with_used_groups
from ale_heat.case.placing import add_terms
from ale_heat.case.ports import with_linear_ports
from ale_heat.case.ranges import Ranges
from ale_heat.case.schema import CaseFile, ParameterTable, check_tables
from ale_heat.case.selection import with_made_groups
from ale_heat.case.signals import with_signals
from ale_heat.case.skins import with_skins_apart
from ale_heat.case.spellings import temperature_unit, uses_engineers_words
from ale_heat.case.steps import check_adaptable
from ale_heat.case.terms import starts_steady
from ale_heat.case.weak_form import WeakForm
from ale_heat.expressions.formula import CURRENT, FIELD, INPUT, LOOP, LOOP_RATE, REFERENCE
from ale_heat.expressions.scope import Scope, reading
from ale_heat.expressions.symbolic import lower
from ale_heat.mesh.field_data import FieldData
from ale_heat.mesh.mesh import Mesh
from ale_heat.tables.times import TimeAxis
from ale_heat.tables.units import temperature_scale

# A position within each range at which nothing special, such as a zero or a symmetry, is likely to happen.
_TYPICAL = 0.381966


def build_case(tables: dict[str, Any], folder: Path, log_options: LogOptions) -> Case:
    file = check_tables(tables)
    parameters = {name: _parameter(name, table) for name, table in file.parameters.items() if table.range}
    constants = {name: table.default for name, table in file.parameters.items() if not table.range}
    curves = {name: build_curve(name, table, folder) for name, table in file.curves.items()}
    lumped = {"state": list(file.states), "node": list(file.node), "channel": list(file.channel)}
    scope = Scope(
        parameters,
        constants,
        file.definitions,
        file.inputs,
        curves,
        file.fields,
        file.outputs,
        lumped,
        plain_expressions(file),
        bool(file.contact),
    )
    if file.inputs and file.time is None:
        raise InputError(
            "inputs: this case is steady, so it has no signals. Give it a [time] table, or use parameters."
        )
    time, defaults = _time(file, scope), constants | {name: each.default for name, each in parameters.items()}
    interval = (time.start.number(defaults), time.end.number(defaults)) if time else ()
    inputs = build_inputs(file, scope, folder, TimeAxis(file.units.time, *interval), log_options)
    solver = _solver(file)
    _check_initial(file, scope)

    is_assembly = bool(file.contact) or any(each.motion is not None for each in file.region.values())
    stack = None if file.mesh.layers is None else Stack(file.mesh, scope, parameters, defaults)
    mesh, grid = build_mesh(file.mesh, scope, folder, stack, is_assembly)
    field_data = read_fields(file, scope, folder, mesh)
    grid = None if any(each.void for each in file.region.values()) else grid
    mesh, file = with_made_groups(mesh, file, scope, field_data)
    for name in file.boundary:
        check_boundary(f"boundary.{name}", mesh, name)
    file, outputs = with_mirrors(with_walls(file, mesh), mesh), build_outputs(file, scope, mesh)
    typical, parts = _typical_values(parameters, constants, file, time), moving_parts(file, mesh)
    mapped = positions(file, scope, mesh.dimension, stack, parts)
    warn_of_material_at_rest(file, scope)
    starts = Starts(file, scope, outputs)
    for name, start in starts.of.items():
        typical |= {LOOP + name: float(np.nan_to_num(lower(start).number(typical))), LOOP_RATE + name: 0.0}
    symmetry = build_symmetry(file, mesh, mapped, typical)
    motion, displacements, calculus = build_motion(file, scope, mapped, symmetry)
    for name in file.region:
        check_region(f"region.{name}", mesh, name)
    faces = [each for name in file.contact for each in contact_places(file, mesh, name)]
    mesh = with_used_groups(mesh, file, outputs.values(), faces)
    ranges = Ranges.of(typical, parameters, constants, inputs, time)
    file, skins = with_skins_apart(file)
    vertex_values = _vertex_values(mesh, field_data, parts) if is_assembly else {}
    contacts = build_contacts(file, scope, mesh, [each.text for each in mapped], vertex_values, ranges)
    layout = Layout(file, mesh, symmetry, pairings_of([each.contact for each in contacts], mesh, vertex_values))
    check_contacts(file, layout)
    if is_assembly and file.mesh.file is not None:
        placement = [lower(each.text) for each in mapped]
        warn_of_touching(file, layout, placed_points(placement, {**ranges.start, **vertex_values}, len(mesh.points)))

    centre = mesh.points[mesh.cells[len(mesh.cells) // 2]].mean(axis=0)
    typical |= {
        name: value for axes in (CURRENT, REFERENCE) for name, value in zip(axes, centre.tolist(), strict=False)
    }
    typical |= {FIELD + name: float(each(centre[None])[0][0]) for name, each in field_data.items()}
    form = WeakForm(file, scope, calculus, layout, typical)
    boundaries = add_terms(form, outputs, displacements, solver.project, skins, contacts, ranges)
    enclosures = tuple(add_enclosures(form))
    with reading("equation.exact"):
        exact = () if form.exact is None else tuple(map(lower, [form.exact, *calculus.gradient(form.exact)]))
    initials = [form.region_initials.get(region) for region in layout.materials] if form.region_initials else []
    case = Case(
        title=file.title,
        parameters=parameters,
        constants=constants,
        built_in=tuple(sorted(scope.built_in)),
        mesh=mesh,
        grid=grid,
        degree=1 if file.mesh.degree == 1 else 2,
        motion=motion,
        materials=layout.materials,
        boundaries=boundaries,
        operators=form.operators,
        coefficients=tuple(form.coefficients),
        nodal=form.nodal,
        initial=None if form.initial is None else lower(form.initial),
        exact=exact,
        time=time,
        solver=solver,
        outputs=outputs,
        tables=tables,
        inputs=inputs,
        curves=curves,
        symmetry=symmetry,
        enthalpies=tuple(form.enthalpies),
        units=_units(file, scope),
        region_initials=tuple(None if each is None else lower(each) for each in initials),
        feedback=build_feedback(file, scope, outputs, starts, form.exchanges),
        fields={each.field: each.as_field(mesh) for each in parts},
        contacts=tuple(replace(each.contact, biot=form.biots.get(at, 0.0)) for at, each in enumerate(contacts)),
        enclosures=enclosures,
    )
    case.times(case.values(None))
    _warn_of_missing_initial(case)
    return with_linear_ports(with_signals(with_shapes(with_fields(case, field_data), ranges)))


def _vertex_values(mesh: Mesh, fields: Mapping[str, FieldData], parts: Sequence[MovingPart]) -> dict[str, Floats]:
    """As `Case.vertex_values`, before the fields are mapped."""
    values = dict(zip(REFERENCE, mesh.axes, strict=False)) | {FIELD + each.field: each.at_vertices for each in parts}
    return values | {FIELD + name: each(mesh.points).values for name, each in fields.items()}


def _solver(file: CaseFile) -> Solver:
    options = file.solver
    if options.lumped and file.mesh.degree == 2:
        raise InputError("solver.lumped: a lumped mass needs mesh.degree = 1.")
    return Solver(
        options.initial == "project" and file.time is not None,
        options.nonlinear == "newton",
        options.tolerance,
        options.iterations,
        checked_options(options.petsc),
        options.stabilize,
        options.lumped,
    )


def _units(file: CaseFile, scope: Scope) -> Units:
    names = {name: table.unit for name, table in (file.parameters | file.inputs).items() if table.unit}
    is_t = (scope.uses_t_for_u or uses_engineers_words(file)) and "T" not in scope.own_names
    return Units(temperature_unit(file), file.units.length, file.units.time, names, "T" if is_t else "u")


def _check_initial(file: CaseFile, scope: Scope) -> None:
    own = [f"region.{name}.initial" for name, table in file.region.items() if table.initial is not None]
    if own and file.time and file.solver.initial == "project":
        raise InputError(
            f'{own[0]}: it cannot be combined with solver.initial = "project", which would not keep its heat.'
        )
    if not starts_steady(file, scope):
        return
    if file.time is None:
        raise InputError("equation.initial: this case has no [time] table, so it is steady already. Leave the key out.")
    for key in (*own, *["time.periodic"] * file.time.periodic, *["solver.iterations"] * bool(file.solver.iterations)):
        raise InputError(f'equation.initial: "steady" cannot be combined with {key}.')


def _warn_of_missing_initial(case: Case) -> None:
    """Beside regions with an `initial`, the default of zero is hardly meant if it is absolute zero."""
    if not (case.time and case.region_initials) or case.initial or temperature_scale(case.units.u) != "K":
        return
    if any(case.region_initials[material] is None for material in np.unique(case.material_of).tolist()):
        warn("equation.initial: it is not given, so the cells of regions with no `initial` start at 0 K.")


def _parameter(name: str, table: ParameterTable) -> Parameter:
    assert table.range is not None
    low, high = table.range
    if not low < high:
        raise InputError(f"parameters.{name}.range: the low end ({low:g}) must be below the high ({high:g}).")
    if table.scale == "log" and low <= 0 <= high:
        raise InputError(f"parameters.{name}.range: a log scale cannot reach zero, as [{low:g}, {high:g}] does.")
    if not low <= table.default <= high:
        raise InputError(f"parameters.{name}.default: {table.default:g} is outside its range [{low:g}, {high:g}].")
    return Parameter(table.default, low, high, table.scale == "log")


def _time(file: CaseFile, scope: Scope) -> Time | None:
    if file.time is None:
        return None
    start, end = (lower(scope.expression(f"time.{k}", getattr(file.time, k), ())) for k in ("start", "end"))
    table = file.time
    if table.periodic and table.first is not None:
        raise InputError("time.first cannot be combined with time.periodic, whose cycles have equal steps.")
    first = None if table.first is None else lower(scope.expression("time.first", table.first, ()))
    if table.tol is not None:
        check_adaptable("time.tol", table.periodic, file.solver.iterations)
    return Time(start, end, table.steps, table.scheme, table.periodic, starts_steady(file, scope), first, table.tol)


def _typical_values(
    parameters: Mapping[str, Parameter], constants: Mapping[str, float], file: CaseFile, time: Time | None
) -> dict[str, float]:
    values = {name: each.at(_TYPICAL) for name, each in parameters.items()} | dict(constants)
    spans = {INPUT + name: table.range or [0.0, 1.0] for name, table in file.inputs.items()}
    spans |= {"t": [time.start.number(values), time.end.number(values)]} if time else {}
    return values | {name: low + _TYPICAL * (high - low) for name, (low, high) in spans.items()}
