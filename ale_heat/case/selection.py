"""Boundaries and regions that the case file makes: by a condition, or between two regions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.case.contact_faces import (
    contact_between,
    contact_places,
    cut_at_contacts,
    facing_facets,
    refuse_heat_in_a_contact,
    shared_facets,
)
from ale_heat.case.interfaces import Interface
from ale_heat.case.places import two_regions
from ale_heat.case.schema import CaseFile
from ale_heat.case.voids import faces_to_voids, void_cells, without_cells, without_voids
from ale_heat.expressions.formula import FIELD, NUMPY, REFERENCE
from ale_heat.expressions.scope import Scope, reading
from ale_heat.expressions.symbolic import lower, names_in
from ale_heat.mesh.assemble import match_facets
from ale_heat.mesh.field_data import FieldData
from ale_heat.mesh.groups import FileMesh, Kind, Provenance
from ale_heat.mesh.mesh import Mesh
from ale_heat.mesh.source import Origin

# Numbers this close, as a share of their size, are equal: `X >= 0.3` must hold all over the wall at 0.3.
_ROUNDING = 1e-11


def _margin(a: Any, b: Any) -> Any:
    return _ROUNDING * np.maximum(np.abs(a), np.abs(b))


_TOLERANT = NUMPY | {"less": lambda a, b: a < b - _margin(a, b), "less_equal": lambda a, b: a <= b + _margin(a, b)}


def with_made_groups(
    mesh: Mesh, file: CaseFile, scope: Scope, fields: Mapping[str, FieldData]
) -> tuple[Mesh, CaseFile]:
    """The mesh is also cut at its contacts. It loses its void regions, and so does the file."""
    made: dict[tuple[Kind, str], Ints] = {}
    chosen = {name: region.where for name, region in file.region.items() if region.where is not None}
    centres = np.column_stack([each[mesh.cells].mean(axis=1) for each in mesh.axes]) if chosen else mesh.points
    for name, where in chosen.items():
        _check_new("region", name, "where", [*mesh.regions, "domain"])
        made["region", name] = _chosen("region", name, where, scope, centres, fields)
    mesh, made = _with_groups(mesh, made), {}
    if any(each.void for each in file.region.values()):
        mesh, file = _hollowed(mesh, file)
    shared = shared_facets(file, mesh)
    cut = cut_at_contacts(mesh, shared)
    # The faces of a cut are outside the body only if their parts can move apart.
    parting = [each for name, faces in shared.items() if _may_part(file, mesh, name) for each in faces]
    outside = np.concatenate([mesh.exterior, *parting])
    for name, table in ((name, table) for name, table in file.boundary.items() if table.where is not None):
        _check_new("boundary", name, "where", [*mesh.boundaries, "all"])
        centres = mesh.points[mesh.facet_vertices(outside)].mean(axis=1)
        made["boundary", name] = np.sort(outside[_chosen("boundary", name, table.where or "", scope, centres, fields)])
    mesh, made = _with_groups(mesh, made), {}
    for name in (name for name, table in file.boundary.items() if table.between):
        made["boundary", name] = _between(mesh, name, file, scope, shared)
    mesh = _with_groups(mesh, made)
    _check_no_heat_in_cuts(file, mesh, [faces for name, faces in shared.items() if not _may_part(file, mesh, name)])
    return replace(mesh, points=cut.points, cells=cut.cells, exterior=cut.exterior) if shared else mesh, file


def _hollowed(mesh: Mesh, file: CaseFile) -> tuple[Mesh, CaseFile]:
    faces = faces_to_voids(file, mesh, void := void_cells(file, mesh))
    for name in faces:
        _check_new("boundary", name, "between", [*mesh.boundaries, "all"])
    mesh = without_cells(_with_groups(mesh, {("boundary", name): each for name, each in faces.items()}), void)
    # A void region would otherwise stand for the solids within it.
    voids = {name for name, table in file.region.items() if table.void}
    mesh = replace(mesh, regions={name: each for name, each in mesh.regions.items() if name not in voids})
    for name in (name for name, table in file.region.items() if not table.void and name not in mesh.regions):
        raise InputError(f"region.{name}: a later void region takes all its cells. Put the smaller region last.")
    return mesh, without_voids(file, faces)


def _may_part(file: CaseFile, mesh: Mesh, contact: str) -> bool:
    tables = (file.region.get(each.name or "") for each in contact_places(file, mesh, contact))
    return any(each and each.motion for each in tables)


def _check_no_heat_in_cuts(file: CaseFile, mesh: Mesh, cuts: list[list[Ints]]) -> None:
    for name, table in file.boundary.items() if cuts else ():
        if any(np.isin(mesh.boundaries.get(name, ()), each).any() for faces in cuts for each in faces):
            refuse_heat_in_a_contact(name, table)


def _with_groups(mesh: Mesh, made: Mapping[tuple[Kind, str], Ints]) -> Mesh:
    if not made:
        return mesh
    mesh = replace(
        mesh,
        boundaries={**mesh.boundaries, **{name: each for (kind, name), each in made.items() if kind == "boundary"}},
        regions={**mesh.regions, **{name: each for (kind, name), each in made.items() if kind == "region"}},
    )
    if isinstance(mesh, FileMesh):
        return replace(mesh, provenance={**mesh.provenance, **dict.fromkeys(made, Provenance(Origin.NAME, None, None))})
    return mesh


def _check_new(kind: Kind, name: str, word: str, taken: list[str]) -> None:
    if name in taken:
        raise InputError(f"{kind}.{name}.{word}: there is a {kind} {name!r} already. Give the new one another name.")


def _between(mesh: Mesh, name: str, file: CaseFile, scope: Scope, shared: Mapping[str, list[Ints]]) -> Ints:
    """Where a contact divides the regions, it is the face of the first."""
    if (table := file.boundary[name]).where is not None:
        raise InputError(f"boundary.{name}: `where` and `between` exclude each other.")
    _check_new("boundary", name, "between", [*mesh.boundaries, "all"])
    names = two_regions(key := f"boundary.{name}.between", mesh, table.between or ())
    if found := contact_between(file, mesh, names):
        contact, side = found
        if len(face := (shared.get(contact) or facing_facets(file, mesh, scope, contact))[side]):
            return face
    with reading(key):
        # Of a facet's two numbers, the one that a mesh file's group would have.
        return np.sort(match_facets(mesh.cells, mesh.facet_vertices(Interface(mesh, names).facets[0]))[0])


def _chosen(kind: Kind, name: str, text: str, scope: Scope, centres: Floats, fields: Mapping[str, FieldData]) -> Ints:
    key, members = f"{kind}.{name}.where", "exterior facet" if kind == "boundary" else "cell"
    condition, constants = scope.condition(key, text, REFERENCE[: centres.shape[1]])
    centres = np.where(np.abs(centres) < _ROUNDING * np.abs(centres).max(), 0.0, centres)
    values = {FIELD + own: each(centres)[0] for own, each in fields.items() if FIELD + own in names_in(condition)}
    holds = lower(condition)({**constants, **values, **dict(zip(REFERENCE, centres.T, strict=False))}, _TOLERANT)
    if not len(chosen := np.flatnonzero(np.broadcast_to(holds, len(centres)))):
        spans = (f"{axis} from {own.min():g} to {own.max():g}" for axis, own in zip(REFERENCE, centres.T, strict=False))
        raise InputError(
            f"{key}: no {members} has its centre there. The centres have {', '.join(spans)}. "
            "Refine the mesh if the place is smaller than its cells."
        )
    return chosen
