"""What the names of regions and boundaries in a case stand for."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ale_heat.base.errors import InputError, unknown, warn
from ale_heat.case.parts import Output, Place
from ale_heat.case.schema import CaseFile, PlaceTable
from ale_heat.mesh.groups import FileMesh, Kind
from ale_heat.mesh.mesh import Mesh
from ale_heat.mesh.source import Origin


def check_region(key: str, mesh: Mesh, name: str) -> None:
    if name not in mesh.regions:
        raise _missing(key, mesh, "region", name, mesh.regions)


def two_regions(key: str, mesh: Mesh, names: Sequence[str]) -> tuple[str | None, ...]:
    """None is the whole domain."""
    found = tuple(None if name == "domain" and name not in mesh.regions else name for name in names)
    for name in filter(None, found):
        check_region(key, mesh, name)
    return found


def check_boundary(key: str, mesh: Mesh, name: str) -> None:
    if name == "all":
        if not np.array_equal(mesh.boundaries.get(name, mesh.exterior), mesh.exterior):
            _warn_of_reserved(key, mesh, "boundary", name, "the whole exterior")
        return
    if name not in mesh.boundaries:
        raise _missing(key, mesh, "boundary", name, [*mesh.boundaries, "all"])


def resolve_place(key: str, table: PlaceTable, mesh: Mesh, flow: bool) -> tuple[str | None, bool]:
    """An output's place, or None for the whole domain or exterior, and whether it is made of facets."""
    given = {kind: name for kind, name in table if name is not None}
    if len(given) != 1:
        raise InputError(f"{key}: give a name, {{ region = NAME }} or {{ boundary = NAME }}.")
    ((kind, name),) = given.items()
    if kind == "name" and name == "domain" and not flow:
        if len(mesh.regions.get(name, mesh.cells)) < len(mesh.cells):
            raise InputError(f'{key}: "domain" is also the name of a smaller region. Rename that group.')
        if name in mesh.boundaries and name not in mesh.regions:
            _warn_of_reserved(key, mesh, "boundary", name, "the whole domain")
        return None, False
    if kind == "name":
        kind = _kind_of(key, mesh, name, flow)
    if kind == "boundary":
        check_boundary(key, mesh, name)
        return None if name == "all" else name, True
    if flow:
        raise InputError(
            f"{key}: heat flows through a boundary, and {name!r} is a region. Between two regions, write [from, to]."
        )
    check_region(key, mesh, name)
    return name, False


def with_used_groups(mesh: Mesh, file: CaseFile, outputs: Collection[Output], faces: Iterable[Place]) -> Mesh:
    """The mesh as the case keeps it. Warns of each group in use that lost members."""
    if not isinstance(mesh, FileMesh):
        return mesh
    used: list[tuple[Kind, str]] = [("region", name) for name in file.region]
    used += [("boundary", name) for name in file.boundary if name != "all"]
    used += [
        ("boundary" if output.on_facets else "region", output.place)
        for output in outputs
        if output.place and not output.enclosure
    ]
    pairs = [*(output.between for output in outputs), *(table.between or () for table in file.boundary.values())]
    used += [("region", name) for pair in pairs for name in pair if name and name in mesh.regions]
    used += [("boundary" if each.on_facets else "region", each.name) for each in faces if each.name]
    for kind, name in dict.fromkeys(used):
        if loss := mesh.provenance[kind, name].loss:
            warn(f"Part of the {kind} {name!r} is left out: it {loss}.")
    return mesh.keeping(used)


def _kind_of(key: str, mesh: Mesh, name: str, flow: bool) -> Kind:
    if name == "all":
        if name in mesh.regions and not flow:
            _warn_of_reserved(key, mesh, "region", name, "the whole exterior")
        return "boundary"
    if name not in mesh.regions and name not in mesh.boundaries and name != "domain":
        places = [*mesh.boundaries, "all", *(() if flow else ("domain", *mesh.regions))]
        raise _missing(key, mesh, "boundary" if flow else "place", name, places)
    if flow or name not in mesh.boundaries or name not in mesh.regions:
        return "boundary" if name in mesh.boundaries else "region"
    shown = name if name.isdigit() else f'"{name}"'
    advice = f"Write {{ region = {shown} }} or {{ boundary = {shown} }}."
    if isinstance(mesh, FileMesh):
        region, boundary = mesh.provenance["region", name].origin, mesh.provenance["boundary", name].origin
        if {region, boundary} == {Origin.NAME, Origin.NUMBER}:
            return "region" if region == Origin.NAME else "boundary"
        if boundary >= Origin.SURFACE:
            warn(f"{key}: {name!r} is taken as the set of elements, but it also names a boundary. {advice}")
            return "region"
    raise InputError(f"{key}: {name!r} is both a region and a boundary. {advice}")


def _missing(key: str, mesh: Mesh, kind: str, name: str, valid: Iterable[str]) -> InputError:
    if isinstance(mesh, FileMesh) and name in mesh.unusable:
        return InputError(f"{key}: the mesh file's group {name!r} {mesh.unusable[name]}.")
    if name in mesh.regions or name in mesh.boundaries:
        other = "region" if name in mesh.regions else "boundary"
        return InputError(f"{key}: {name!r} is a {other}, and so an {unknown(kind, name, valid)}")
    return InputError(f"{key}: {unknown(kind, name, valid)}")


def _warn_of_reserved(key: str, mesh: Mesh, kind: Kind, name: str, meaning: str) -> None:
    number = mesh.provenance[kind, name].number if isinstance(mesh, FileMesh) else None
    if (kind, name) != ("boundary", "all"):
        remedy = f'write {{ {kind} = "{name}" }}'
    else:
        remedy = "rename it" if number is None else f"use its number, {number}"
    warn(f'{key}: "{name}" means {meaning}, not the mesh file\'s {kind} of that name. For that group, {remedy}.')
