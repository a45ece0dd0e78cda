"""`info`: what a case, a mesh, a model or a log has."""

import importlib.util
import math
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ale_heat.base.errors import InputError
from ale_heat.base.words import basis_source, position
from ale_heat.case.built_in import problems
from ale_heat.cli import options as opt
from ale_heat.cli.terminal import Terminal, command

if TYPE_CHECKING:
    from ale_heat.base.arrays import Floats
    from ale_heat.case.case import Case
    from ale_heat.mesh.mesh import Mesh
    from ale_heat.online.model import ReducedModel

_POWERS = ("", "", "²", "³")
# Endings of logs; and those that logs share with cases and meshes.
_LOGS = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".lvm", ".epw", ".mpt", ".log")
_PERHAPS_LOGS = (".txt", ".dat", ".asc", ".prn", ".out", "")


def info(
    source: Annotated[str, Argument(metavar="FILE", help="A case file, a built-in problem, a mesh, a model or a log.")],
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="Draw the boundaries, regions and contacts.")] = None,
    time_column: opt.TimeColumn = None,
    missing: opt.Missing = None,
    as_json: opt.Json = False,
) -> None:
    """Describe a case, a mesh, a model or a log."""
    with command(as_json, shared=False) as terminal:
        from ale_heat.cli.delivery import check_targets
        from ale_heat.cli.log_info import show_log

        check_targets((plot, (".png",)), inputs=[source])
        path, options = Path(source), opt.log_options(time_column, missing, None)
        if path.suffix.lower() in _LOGS or time_column or missing:
            if plot is not None:
                raise InputError("--plot draws the groups of a mesh, and a log has none.")
            show_log(terminal, path, options)
            return
        try:
            _show(terminal, source, plot)
        except InputError:
            if plot is not None or path.suffix.lower() not in _PERHAPS_LOGS or not _is_log(path):
                raise
            terminal.document.clear()
            show_log(terminal, path, options)
        if plot is not None:
            terminal.say(f"Wrote {plot}")


def _is_log(path: Path) -> bool:
    from ale_heat.tables.logs import opened

    try:
        with opened(path, (), "column") as log:
            return bool(log.time_choices())
    except InputError:
        return False


def _show(terminal: Terminal, source: str, plot: Path | None) -> None:
    path = Path(source)
    if path.suffix.lower() == ".rom" or zipfile.is_zipfile(path):
        from ale_heat.online.model import load_model

        model = load_model(path)
        _show_case(terminal, "model", model.case, plot, model)
    elif path.suffix.lower() in (".toml", ".txt", "") or source in problems.names():
        from ale_heat.case.load import load_case

        _show_case(terminal, "case", load_case(source), plot)
    else:
        from ale_heat.mesh.read import read_mesh

        if not path.is_file():
            raise InputError(f"There is no file {path}.")
        terminal.document["kind"] = "mesh"
        _show_mesh(terminal, read_mesh(path), path.name, None, plot)


def _first_points(case: "Case", model: "ReducedModel | None") -> "Floats":
    """Where the vertices are at the start, with the default parameters. Only a model knows its displaced mesh."""
    from ale_heat.discrete.movement import MappedMovement
    from ale_heat.online.model import core_of
    from ale_heat.timeline.timeline import plan

    timeline = plan(case, case.values(None))
    return (core_of(model).reduction.movement(timeline) if model else MappedMovement(timeline)).points()


def _show_case(
    terminal: Terminal, kind: str, case: "Case", plot: Path | None, model: "ReducedModel | None" = None
) -> None:
    from ale_heat.results.units import all_units

    units, values = all_units(case), case.values(None)
    terminal.document |= {"kind": kind, "title": case.title, "units": units, "constants": case.constants}
    terminal.document["parameters"] = {
        name: {"default": each.default, "low": each.low, "high": each.high, "log": each.log}
        for name, each in case.parameters.items()
    }
    terminal.document["inputs"] = {
        name: {"low": each.low, "high": each.high, "rate": each.rate, "hold": each.hold}
        for name, each in case.inputs.items()
    }
    terminal.document["outputs"] = {
        name: {"kind": each.kind, "place": each.place, "point": each.point or None, "over_time": each.over_time}
        | ({"place": each.contact} if each.contact else {})
        for name, each in case.outputs.items()
    }
    terminal.document["fields"] = {
        name: {"low": float(each.at_vertices.min()), "high": float(each.at_vertices.max()), "outside": each.outside}
        for name, each in case.fields.items()
        if name.isidentifier()  # the others mark the parts that move
    }
    traits = ["nonlinear" if case.nonlinear else "linear", "moving" if case.moving_axes else "fixed", f"P{case.degree}"]
    traits += ["with feedback"] * bool(case.feedback)
    traits += [f"symmetry {case.symmetry.kind}"] if case.symmetry else []
    time: dict[str, object] | None = None
    if case.time:
        start, end = case.interval(values)
        time = {"start": start, "end": end, "steps": case.time.steps, "periodic": case.periodic}
        time |= {"first": None if case.time.first is None else case.first_step(values), "tol": case.time.tol}
        traits.append(f"{case.time.steps:,} steps from t = {start:g} to {end:g} {case.units.time}".strip())
        traits += (
            [f"growing from {case.step_lengths(values)[0]:g} {case.units.time}".strip()] if case.time.first else []
        )
        traits += [f"cut to an error of {case.time.tol:g} {case.units.u}".strip()] if case.time.tol else []
    terminal.document["time"] = time
    traits += ["periodic"] * case.periodic + ["steady"] * (not case.time)
    terminal.say("\n".join(filter(None, [case.title, f"A {kind}: {', '.join(traits)}"])))
    if model and not model.has_field:
        _show_excerpt(terminal, model, plot)
    else:
        _show_mesh(terminal, replace(case.mesh, points=(points := _first_points(case, model))), case.title, case, plot)
        _show_view_factors(terminal, case, points)
    _show_names(terminal, case, units, model)
    if model:
        keys = ("met", "tol", "modes", "samples", "validation_error", "output_errors", "output_tols", "mesh_changes")
        terminal.document |= {key: getattr(model, key) for key in (*keys, "has_field")}
        verdict = "" if model.tol is None else f"; the tolerance {model.tol:g} is {'met' if model.met else 'MISSED'}"
        size = f"{model.modes} modes from {basis_source(model.samples)}"
        terminal.say(f"{size}. Its error is {model.validation_error:.1e}{verdict}.")


def _show_excerpt(terminal: Terminal, model: "ReducedModel", plot: Path | None) -> None:
    from ale_heat.online.model import core_of

    reduction, dimension = core_of(model).reduction, model.case.mesh.dimension
    if plot is not None:
        reduction.require_field("--plot")
    assert reduction.excerpt is not None
    vertices, cells = reduction.excerpt.vertices, reduction.excerpt.cells
    terminal.document |= {"dimension": dimension, "vertices": vertices, "cells": cells, "bounds": []}
    terminal.document |= {key: {} for key in ("boundaries", "regions", "contacts", "view_factors", "fields")}
    terminal.say(
        f"{dimension}D, trained on {vertices:,} vertices and {cells:,} cells. It has only outputs: no mesh or field.\n"
    )


def _show_view_factors(terminal: Terminal, case: "Case", points: "Floats") -> None:
    terminal.document["view_factors"] = {}
    if case.enclosures and not importlib.util.find_spec("embreex"):
        terminal.say("The view factors are left out, as they need the package embreex.\n")
        return
    for index, enclosure in enumerate(case.enclosures):
        from ale_heat.enclosure.surfaces import Surfaces  # SciPy is slow to import

        surfaces = Surfaces(case, index)
        factors = surfaces.named_factors(surfaces.trace(points).exchange)
        terminal.document["view_factors"][enclosure.name] = factors
        shape = ". Its shape changes, and these are at the start" * bool(enclosure.coordinates)
        terminal.say(
            f"View factors in {enclosure.key}: {len(surfaces.facets):,} facets in {surfaces.count:,} patches{shape}"
        )
        rows = [(name, *(f"{each:.4f}" for each in own.values())) for name, own in factors.items()]
        terminal.table(["from", *(f"to {name}" for name in (*factors, "surroundings"))], rows)
        terminal.say()


def _show_names(terminal: Terminal, case: "Case", units: Mapping[str, dict], model: "ReducedModel | None") -> None:
    from ale_heat.case.coupling import outputs_read
    from ale_heat.case.parts import LUMPED_KINDS

    named = case.units.names
    parameters: list[tuple[object, ...]] = [
        (name, float(each.default), float(each.low), float(each.high), named.get(name, ""), "log" * each.log)
        for name, each in case.parameters.items()
    ]
    parameters += [(name, float(x), None, None, named.get(name, ""), "constant") for name, x in case.constants.items()]
    inputs = [(name, each.low, each.high, each.rate, named.get(name, "")) for name, each in case.inputs.items()]
    fields = [
        (name, each["low"], each["high"], f"{each['outside']:.1%}")
        for name, each in terminal.document["fields"].items()
    ]
    fed_back = outputs_read(case)
    errors, changes, outputs = model.output_errors if model else {}, model and model.mesh_changes, []
    for name, each in case.outputs.items():
        place = (
            f"at {position(each.point)}"
            if each.point
            else f"of {each.place or each.contact}"
            if each.place or each.contact
            else ""
        )
        place = "from {} to {}".format(*(own or "the rest" for own in each.between)) if each.between else place
        meaning = f"{each.kind} {place}".strip() + ", of an expression" * bool(each.of) + ", in part" * bool(each.where)
        meaning = f"heat_flow of {each.place or each.enclosure}, by radiation" if each.enclosure else meaning
        meaning = "outlet of a channel" if name in case.tables.get("channel", ()) else meaning
        meaning += ", fed back" * (name in fed_back and each.kind not in LUMPED_KINDS)
        meaning += f", its {each.over_time} over time" * bool(each.over_time)
        error = [f"{errors[name]:.2g}" if name in errors else ""] * bool(model)
        error += [f"{changes[name]:.2g}"] if changes else []
        outputs.append((name, meaning, *error, units["outputs"][name]))
    for header, rows in (
        (["parameter", "default", "from", "to", "", ""], parameters),
        (["input", "from", "to", "rate", ""], inputs),
        (["field", "from", "to", "outside its data"], fields),
        (["output", "", *["largest error"] * bool(model), *["change on a finer mesh"] * bool(changes), ""], outputs),
    ):
        if rows:
            terminal.table(header, rows)
            terminal.say()


def _show_mesh(terminal: Terminal, mesh: "Mesh", title: str, case: "Case | None", plot: Path | None) -> None:
    import numpy as np

    from ale_heat.case.pairing import pieces_area
    from ale_heat.case.sizes import group_size

    symmetry, unit = (case.symmetry, case.units.length) if case else (None, "")
    # An axisymmetric body's sizes are those of the whole; a cylinder's are per unit of length.
    power, rows = mesh.dimension + (symmetry.power if symmetry else 0), []
    bounds = list(zip(mesh.points.min(axis=0).tolist(), mesh.points.max(axis=0).tolist(), strict=True))
    terminal.document |= {"dimension": mesh.dimension, "vertices": len(mesh.points), "cells": len(mesh.cells)}
    terminal.document |= {"bounds": bounds, "boundaries": {}, "regions": {}, "contacts": {}}
    for key, kind, groups in (("boundaries", "boundary", mesh.boundaries), ("regions", "region", mesh.regions)):
        on_facets = key == "boundaries"
        own = f"{unit}{_POWERS[power - on_facets]}" * bool(unit and power - on_facets)
        for name, members in groups.items():
            terminal.document[key][name] = size = group_size(mesh, members, on_facets, symmetry)
            rows.append((kind, name, size, own, len(members), members))
    for pairing in case.pairings if case else ():
        # One that opens has the area that it has when it is closed.
        pieces, own = pairing.pieces(mesh.points), f"{unit}{_POWERS[power - 1]}" * bool(unit and power - 1)
        terminal.document["contacts"][pairing.contact.name] = area = pieces_area(mesh, pieces, mesh.points, symmetry)
        rows.append(
            ("contact", pairing.contact.name, area, own, len(np.unique(pieces.facets)), np.unique(pieces.facets))
        )
    spans = ", ".join(f"{axis} from {low:g} to {high:g}" for axis, (low, high) in zip("xyz", bounds, strict=False))
    terminal.say(f"{mesh.dimension}D, {len(mesh.points):,} vertices, {len(mesh.cells):,} cells; {spans} {unit}".strip())
    terminal.say()
    if rows:
        terminal.table(["group", "name", "size", "", "elements"], [row[:-1] for row in rows])
        terminal.say()
    if plot is not None:
        from ale_heat.results.groups import Group, plot_groups  # Matplotlib is slow to import

        # A Gmsh group has its number as a second name.
        alike: dict[tuple[str, bytes], list[Any]] = {}
        for row in rows:
            alike.setdefault((row[0], row[-1].tobytes()), []).append(row)
        shown = []
        for same in alike.values():
            kind, _, size, own, _, members = same[0]
            caption = f"{kind} {' or '.join(row[1] for row in same)}"
            caption += f": {size:.3g} {own}" * (math.isfinite(size) and power > 1)
            shown.append(Group(caption, members, kind != "region"))
        plot_groups(plot, title, mesh, shown, unit)
