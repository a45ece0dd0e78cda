"""The table [outputs]."""

import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base.errors import InputError
from ale_heat.case.contact_faces import contact_between, on_first_side
from ale_heat.case.enclosures import radiating_place
from ale_heat.case.lumped import lumped_outputs
from ale_heat.case.parts import Output, OutputKind
from ale_heat.case.places import resolve_place, two_regions
from ale_heat.case.schema import OUTPUT_KINDS, CaseFile, FlowTable, OutputTable, PlaceTable
from ale_heat.case.spellings import temperature_unit
from ale_heat.case.terms import check_length
from ale_heat.expressions.calculus import U
from ale_heat.expressions.formula import CURRENT, LOOP, OUTPUT, REFERENCE, outputs_in
from ale_heat.expressions.scope import Scope, reading, substitute
from ale_heat.expressions.symbolic import Expr, lower, names_in, symbol
from ale_heat.mesh.locate import locate
from ale_heat.mesh.mesh import Mesh

# The kinds that each option applies to.
_OPTIONS = {
    "weight": (("mean", "integral"), "a `mean` or an `integral`"),
    "of": (
        ("mean", "integral", "max", "min"),
        "a `mean`, an `integral`, a `max` or a `min`; else write an `expression`",
    ),
    "where": (("size",), 'a `size`; else write of = "where(condition, a, b)"'),
}


def plain_expressions(file: CaseFile) -> dict[str, float | str]:
    """The outputs that are expressions with no memory."""
    plain = ((name, table) for name, table in file.outputs.items() if table.over_time is None and table.since is None)
    return {name: table.expression for name, table in plain if table.expression is not None}


def build_outputs(file: CaseFile, scope: Scope, mesh: Mesh) -> dict[str, Output]:
    outputs = {name: _output(f"outputs.{name}", table, file, scope, mesh) for name, table in file.outputs.items()}
    outputs |= lumped_outputs(file)
    keys = {
        name: f"outputs.{name}.{each.kind}" for name, each in outputs.items() if each.kind in ("expression", "when")
    }
    expressions = {
        name: scope.expression(
            key,
            getattr(file.outputs[name], kind := outputs[name].kind),
            ("t",) * bool(file.time),
            outputs,
            kind == "when",
        )
        for name, key in keys.items()
    }
    # An integral over time sees the inputs between the steps, also through other expressions.
    # A switch keeps its value throughout a step's part, so it is not averaged between the part's ends.
    written_out = {OUTPUT + name: symbol(LOOP + name) for name, each in outputs.items() if each.kind == "switch"}
    for name in _in_order_of_use(expressions, keys):
        output = outputs[name]
        with reading(keys[name]):
            whole = substitute(expressions[name], written_out)
            over_step = lower(whole) if output.over_time in ("mean", "integral") else None
            outputs[name] = replace(output, formula=lower(expressions[name]), over_step=over_step)
        if output.kind == "expression" and output.over_time is None and output.since is None:
            written_out[OUTPUT + name] = whole
    return outputs


def _in_order_of_use(expressions: Mapping[str, Expr], keys: Mapping[str, str]) -> list[str]:
    uses = {name: [each for each in outputs_in(names_in(e)) if each in expressions] for name, e in expressions.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(f"{keys[cycle[0]]}: it is circular: {' -> '.join(cycle[:20])}.") from None


def local_expression(
    key: str, text: float | str, file: CaseFile, scope: Scope, mesh: Mesh, condition: bool = False
) -> Expr:
    """An output's `of` or `where`, which may use the temperature, the position and the time."""
    allowed = (*("t",) * bool(file.time), *CURRENT[: mesh.dimension], *REFERENCE[: mesh.dimension], "u")
    return scope.expression(key, text, allowed, condition=condition)


def _output(key: str, table: OutputTable, file: CaseFile, scope: Scope, mesh: Mesh) -> Output:
    kind = _kind(key, table, file)
    since = None if table.since is None else lower(scope.expression(f"{key}.since", table.since, ()))
    of = None if table.of is None else local_expression(f"{key}.of", table.of, file, scope, mesh)
    output = Output(
        kind, over_time=table.over_time, since=since, tol=table.tol, of=None if of in (None, U) else lower(of)
    )
    usual_unit = temperature_unit(file) if output.is_temperature else file.units.time if kind == "when" else ""
    output, where = replace(output, unit=table.unit or usual_unit), getattr(table, kind)
    if table.where is not None:
        output = replace(output, where=lower(local_expression(f"{key}.where", table.where, file, scope, mesh, True)))
    if isinstance(where, FlowTable) and where.between and len(where.model_fields_set) == 1:
        between = two_regions(f"{key}.{kind}", mesh, where.between)
        if contact := contact_between(file, mesh, between):
            return replace(output, on_facets=True, contact=contact[0])
        return replace(output, between=between)
    name = where.name if isinstance(where, PlaceTable) and len(where.model_fields_set) == 1 else None
    if isinstance(where, FlowTable) and len(where.model_fields_set) == 1:
        is_enclosure = name in file.enclosure and name != "all" and name not in mesh.boundaries
        if radiating := name if is_enclosure else where.radiation:
            enclosure, surface = radiating_place(f"{key}.{kind}", radiating, file)
            return replace(output, place=surface, on_facets=True, enclosure=enclosure)
    if name is not None and name in file.contact and (own := _of_contact(f"{key}.{kind}", output, name, mesh)):
        return own
    if isinstance(where, PlaceTable):
        place, on_facets = resolve_place(f"{key}.{kind}", where, mesh, flow=kind == "heat_flow")
        return replace(output, place=place, on_facets=on_facets)
    if isinstance(where, str | float):
        return output
    point = _point(f"{key}.{kind}", where, scope, mesh)
    return replace(output, point=tuple(on_first_side(np.array(point), file, mesh).tolist()))


def _of_contact(key: str, output: Output, name: str, mesh: Mesh) -> Output | None:
    """None if the name can only mean a group of the mesh."""
    has_namesake = name in mesh.boundaries or (name in mesh.regions and output.kind != "heat_flow")
    if output.kind not in ("heat_flow", "size") or output.where:
        if has_namesake:
            return None
        raise InputError(
            f"{key}: {name!r} is a contact, which has only a `heat_flow` and a `size`. For the temperature of a face, "
            "name that face as a boundary."
        )
    if has_namesake:
        raise InputError(f"{key}: {name!r} is both a contact and a group of the mesh. Rename the contact.")
    return replace(output, on_facets=True, contact=name)


def _kind(key: str, table: OutputTable, file: CaseFile) -> OutputKind:
    kinds = [kind for kind in OUTPUT_KINDS if getattr(table, kind) is not None]
    if len(kinds) != 1:
        raise InputError(f"{key}: give exactly one of {', '.join(OUTPUT_KINDS)}.")
    for option, (owners, phrase) in _OPTIONS.items():
        if getattr(table, option) is not None and kinds[0] not in owners:
            raise InputError(f"{key}.{option}: it applies only to {phrase}.")
    for option in ("over_time", "since", "when"):
        if getattr(table, option) is not None and file.time is None:
            raise InputError(f"{key}.{option}: this case is steady, so it has no time.")
    if table.when is not None and table.over_time is not None:
        raise InputError(f"{key}.over_time: a `when` is a single time, so it has no running value.")
    return kinds[0]


def _point(key: str, texts: Sequence[float | str], scope: Scope, mesh: Mesh) -> tuple[float, ...]:
    check_length(key, texts, mesh.dimension)
    point = tuple(scope.constant(key, text) for text in texts)
    if key.endswith(".material_point") and locate(mesh, np.array(point))[0] < 0:
        raise InputError(f"{key}: {list(point)} lies outside the reference mesh.")
    return point
