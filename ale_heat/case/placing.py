"""Putting each table's terms on its cells or facets, and checking that it can apply there."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.base.errors import InputError, warn
from ale_heat.case.contact_motion import ContactMotion
from ale_heat.case.contact_terms import ContactTerms
from ale_heat.case.interfaces import Interface, both_sides, interface_operators
from ale_heat.case.motion import AxisMotions
from ale_heat.case.outputs import local_expression
from ale_heat.case.parts import Boundary, Output, Place, Site
from ale_heat.case.ranges import Ranges
from ale_heat.case.schema import SkinTable
from ale_heat.case.shorthands import Condition, has_heat_condition
from ale_heat.case.skins import add_skins
from ale_heat.case.terms import MANUFACTURED
from ale_heat.case.weak_form import WeakForm
from ale_heat.expressions.scope import reading
from ale_heat.expressions.symbolic import lower


def add_terms(
    form: WeakForm,
    outputs: Mapping[str, Output],
    displacements: Mapping[str, AxisMotions],
    projects: bool,
    skins: Mapping[str, SkinTable],
    contacts: Sequence[ContactMotion],
    ranges: Ranges,
) -> tuple[Boundary, ...]:
    """Add the terms of all materials, boundaries, contacts and outputs to the form. Returns the boundaries."""
    form.closings = {index: each.is_closed for index, each in enumerate(contacts) if each.is_closed is not None}
    conditions = [form.shorthands.of_boundary(name) for name in form.file.boundary]
    boundaries = tuple(
        _boundary(form, name, condition, facets, displacements.get(name))
        for name, condition, facets in zip(form.file.boundary, conditions, form.layout.facets, strict=True)
    )
    for material, region in enumerate(form.layout.materials):
        if not form.layout.is_occupied(Site(material)):
            _check_empty(form, region)
            continue
        form.add_material(material, region)
        if projects and form.initial is not None and form.initial != 0:
            form.add_projection(material, form.initial)
        for index, (boundary, condition) in enumerate(zip(boundaries, conditions, strict=True)):
            if boundary.value or not boundary.thermal or not form.layout.is_occupied(Site(material, index)):
                continue
            whole = Site(material, index)
            parts = [(whole, form.add_boundary(boundary.name, condition, whole)), *form.exchanges.add_channel(whole)]
            for (name, output), (part, terms) in itertools.product(outputs.items(), parts):
                is_of_boundary = output.is_boundary_flow and output.contact is None and output.enclosure is None
                if is_of_boundary and form.layout.is_occupied(site := replace(part, within=output.place)):
                    form.add_heat_flow(name, site, terms)
    add_skins(form, skins)
    for index, motion in enumerate(contacts):
        ContactTerms(form, index, motion, ranges).add(outputs)
    _add_weights(form, {name: each for name, each in outputs.items() if each.contact is None})
    form.finish()
    _add_flows(form, outputs, boundaries)
    return boundaries


def _check_empty(form: WeakForm, region: str | None) -> None:
    """A table that applies to no cell."""
    if region is None:
        return
    if form.file.region[region].power is not None:
        raise InputError(f"region.{region}.power: later tables take all its cells. Put the smaller region last.")
    if form.file.region[region].where is not None:
        warn(f"region.{region}: later tables take all its cells. Put the smaller region last.")


def _boundary(
    form: WeakForm, name: str, condition: Condition, facets: Ints, displacement: AxisMotions | None
) -> Boundary:
    table, value = form.file.boundary[name], condition.value
    formula = None if value is None else lower(form.data(*value))
    boundary = Boundary(name, has_heat_condition(form.file, name), formula, displacement)
    if not np.isin(facets, form.layout.mesh.exterior).all():
        refused = (condition.gradient, condition.transfer, condition.radiation and condition.radiation.emissivity)
        for each in filter(None, (*refused, condition.flux if table.flux == MANUFACTURED else None)):
            raise InputError(
                f"{each.key}: the group {name!r} lies inside the domain, wholly or in part. There it can take only a "
                "`temperature`, a `heat_flux` or a `power`."
            )
    if boundary.thermal and MANUFACTURED not in dict(table).values():
        _check_off_axis(boundary, facets, form.layout.axis)
    if boundary.thermal and (table.where is not None or table.between) and not len(facets):
        if np.isin(form.layout.mesh.boundaries[name], form.layout.covered).all():
            return boundary
        warn(f"boundary.{name}: later tables take all its facets. Put the smaller boundary last.")
    return replace(boundary, word=value.word) if value else boundary


def _check_off_axis(boundary: Boundary, facets: Ints, axis: Ints) -> None:
    on_axis = np.isin(facets, axis)
    if on_axis.any() and (boundary.value or on_axis.all()):
        effect = "a value there changes with the mesh's fineness" if boundary.value else "no heat can pass there"
        warn(
            f"boundary.{boundary.name}: it lies on the axis of symmetry, which has no area, so {effect}. "
            "The axis needs no condition."
        )


def _add_weights(form: WeakForm, outputs: Mapping[str, Output]) -> None:
    """Plain means and integrals need no weights, as they follow from the cells' stretch."""
    layout = form.layout
    for name, output in outputs.items():
        site = Site(0, place=Place(output.place, output.on_facets))
        is_sum = output.kind in ("mean", "integral")
        if (is_sum and (layout.symmetry or output.of or form.file.outputs[name].weight is not None)) or (
            output.kind == "size" and not output.where
        ):
            on_axis = site.on_facets and bool(np.isin(layout.entities(site), layout.axis).all())
            table, key, of = form.file.outputs[name], f"outputs.{name}.of", None
            if output.of and table.of is not None:
                of = local_expression(key, table.of, form.file, form.scope, layout.mesh)
            form.add_weight(
                name, site, 1.0 if table.weight is None else table.weight, on_axis and output.kind == "mean", of
            )


def _add_flows(form: WeakForm, outputs: Mapping[str, Output], boundaries: tuple[Boundary, ...]) -> None:
    """Add the terms of the heat flows between regions, and check those through groups inside the body."""
    layout, mesh = form.layout, form.layout.mesh
    valued = [facets for boundary, facets in zip(boundaries, layout.facets, strict=True) if boundary.value]
    prescribed = np.concatenate([np.zeros(0, dtype=int), *valued])
    for name, output in outputs.items():
        key = f"outputs.{name}.heat_flow"
        if output.is_boundary_flow and output.place is not None and not output.enclosure:
            inside = np.setdiff1d(mesh.boundaries[output.place], mesh.exterior)
            if not np.isin(inside, layout.with_condition).all():
                raise InputError(
                    f"{key}: the group {output.place!r} lies inside the domain, wholly or in part, and has no "
                    "condition there. For the heat that crosses it, name the regions on its two sides: [from, to]."
                )
        if not output.between:
            continue
        if form.file.solver.iterations:
            raise InputError(f"{key}: a flow between two regions cannot be combined with solver.iterations.")
        with reading(key):
            interface = Interface(mesh, output.between)
        if np.isin(interface.facets[0], both_sides(mesh, layout.with_condition)).any():
            raise InputError(
                f"{key}: a [boundary] table adds or takes heat between these regions, so what leaves one is not what "
                "enters the other. Ask for the heat_flow of that boundary."
            )
        found = interface_operators(name, interface, form.operators, layout.is_occupied, prescribed)
        form.operators |= {each.name: each for each in found}
