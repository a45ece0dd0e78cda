"""From checked tables to a case."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ale_heat.base.errors import InputError
from ale_heat.case import case as data
from ale_heat.case.calculus import Calculus, T
from ale_heat.case.case import AxisMotion, Boundary, Case, Output, Parameter, Site, Solver, Time
from ale_heat.case.formula import CURRENT, REFERENCE, Formula
from ale_heat.case.geometry import build_mesh, build_output
from ale_heat.case.petsc_options import checked_options
from ale_heat.case.places import check_boundary, check_region, with_used_groups
from ale_heat.case.schema import BoundaryTable, CaseFile, ParameterTable, check_tables
from ale_heat.case.scope import Scope, reading
from ale_heat.case.symbolic import Expr, lower, symbol
from ale_heat.case.weak_form import WeakForm, check_length
from ale_heat.mesh.mesh import Mesh


def build_case(tables: dict[str, Any], folder: Path) -> Case:
    file = check_tables(tables)
    parameters = {name: _parameter(name, table) for name, table in file.parameters.items() if table.range}
    constants = {name: table.default for name, table in file.parameters.items() if not table.range}
    scope = Scope(parameters, constants, file.definitions)
    options = file.solver
    solver = Solver(
        options.initial == "project" and file.time is not None,
        options.nonlinear == "newton",
        options.tolerance,
        options.iterations,
        checked_options(options.petsc),
    )
    mesh, grid = build_mesh(file.mesh, scope, folder)
    motion, displacements, calculus = _motion(file, scope, mesh.dimension)
    form = WeakForm(file, scope, calculus)
    boundaries = tuple(_boundary(name, file, mesh, form, displacements.get(name)) for name in file.boundary)
    outputs = {name: build_output(f"outputs.{name}", item, scope, mesh) for name, item in file.outputs.items()}
    initial = None if file.equation.initial is None else form.data("equation.initial", file.equation.initial)

    for name in file.region:
        check_region(f"region.{name}", mesh, name)
    mesh = with_used_groups(mesh, file, outputs.values())
    materials = (None, *file.region)
    _add_terms(form, file, mesh, materials, boundaries, outputs, initial if solver.project else None)
    with reading("equation.exact"):
        exact = () if form.exact is None else tuple(map(lower, [form.exact, *calculus.gradient(form.exact)]))
    case = Case(
        title=file.title,
        parameters=parameters,
        constants=constants,
        built_in=tuple(sorted(scope.built_in)),
        mesh=mesh,
        grid=grid,
        degree=1 if file.mesh.degree == 1 else 2,
        motion=motion,
        materials=materials,
        boundaries=boundaries,
        operators=form.operators,
        coefficients=tuple(form.coefficients),
        nodal=form.nodal,
        initial=None if initial is None else lower(initial),
        exact=exact,
        time=_time(file, scope),
        solver=solver,
        outputs=outputs,
        tables=tables,
    )
    if case.time and "mass" not in case.operators:
        raise InputError("equation.capacity: it is zero everywhere. For a steady case, leave out [time].")
    case.times(case.values(None))
    return case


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
    return Time(start, end, file.time.steps, file.time.scheme)


AxisMotions = tuple[AxisMotion | None, ...]


def _motion(file: CaseFile, scope: Scope, dimension: int) -> tuple[AxisMotions, dict[str, AxisMotions], Calculus]:
    allowed = (*("t",) * bool(file.time), *REFERENCE[:dimension])
    moved, moving = [False] * dimension, [False] * dimension

    def axis_motion(key: str, axis: int, expression: Expr, rest: Expr) -> AxisMotion:
        with reading(key):
            rate = expression.diff(T)
            moved[axis] |= expression != rest
            moving[axis] |= rate != 0
            return AxisMotion(lower(expression), lower(rate))

    mapping = [symbol(name) for name in REFERENCE[:dimension]]
    motion: list[AxisMotion | None] = [None] * dimension
    for axis, name in enumerate(CURRENT):
        if (text := getattr(file.motion, name)) is None:
            continue
        if axis >= dimension:
            raise InputError(f"motion.{name}: the mesh is {dimension}D, so it has no {name} axis.")
        expression = scope.expression(f"motion.{name}", text, allowed)
        if expression != mapping[axis]:
            motion[axis] = axis_motion(f"motion.{name}", axis, expression, mapping[axis])
            mapping[axis] = expression

    displacements = {}
    for name, table in file.boundary.items():
        if table.displacement is None:
            continue
        key = f"boundary.{name}.displacement"
        if file.motion.model_fields_set:
            raise InputError(f"{key}: a case has either [motion] or displacements, not both.")
        check_length(key, table.displacement, dimension)
        displacements[name] = tuple(
            None if text == "free" else axis_motion(key, axis, scope.expression(key, text, allowed), 0)
            for axis, text in enumerate(table.displacement)
        )
    return tuple(motion), displacements, Calculus(None if displacements else mapping, moved, moving)


def _boundary(name: str, file: CaseFile, mesh: Mesh, form: WeakForm, displacement: AxisMotions | None) -> Boundary:
    key, table = f"boundary.{name}", file.boundary[name]
    check_boundary(key, mesh, name)
    given = [role for role in ("value", "gradient", "flux", "transfer") if getattr(table, role) is not None]
    if len(given) > 1 and given != ["flux", "transfer"]:
        raise InputError(f"{key}: `{given[0]}` and `{given[1]}` exclude each other.")
    if (table.ambient is None) != (table.transfer is None):
        raise InputError(f"{key}: `transfer` and `ambient` go together; give both or neither.")
    value: Formula | None = None if table.value is None else lower(form.data(f"{key}.value", table.value))
    return Boundary(name, bool(given), value, displacement)


def _add_terms(
    form: WeakForm,
    file: CaseFile,
    mesh: Mesh,
    materials: tuple[str | None, ...],
    boundaries: tuple[Boundary, ...],
    outputs: Mapping[str, Output],
    projected: Expr | None,
) -> None:
    material_of, facets = data.materials_of_cells(mesh, materials), data.boundary_facets(mesh, boundaries)

    def occupied(site: Site) -> bool:
        return len(data.site_entities(mesh, material_of, facets, site)) > 0

    for material, region in enumerate(materials):
        if not occupied(Site(material)):
            continue
        form.add_material(material, region)
        if projected is not None and projected != 0:
            form.add_projection(material, projected)
        for index, boundary in enumerate(boundaries):
            table: BoundaryTable = file.boundary[boundary.name]
            if boundary.value or not boundary.thermal or not occupied(Site(material, index)):
                continue
            transfer, load = form.add_boundary(boundary.name, table, Site(material, index))
            for name, output in outputs.items():
                site = Site(material, index, output.place)
                if output.kind == "heat_flow" and occupied(site):
                    form.add_heat_flow(name, site, transfer, load)
