"""What a contact's `between` names, and the mesh with its shared nodes doubled."""

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.case.pairing import faces_of, side_cells
from ale_heat.case.parts import Place
from ale_heat.case.places import resolve_place
from ale_heat.case.schema import BoundaryTable, CaseFile, PlaceTable
from ale_heat.expressions.scope import Scope
from ale_heat.mesh.facing import Facing
from ale_heat.mesh.locate import SLACK, barycentric
from ale_heat.mesh.mesh import Mesh

# A point on a contact is moved into the first side's cell by this share of it.
_NUDGE = 100 * SLACK


def contact_places(file: CaseFile, mesh: Mesh, name: str) -> tuple[Place, ...]:
    """The boundaries that the case file makes need not be in the mesh yet."""
    key, made = f"contact.{name}.between", [n for n, each in file.boundary.items() if each.where or each.between]

    def place(table: PlaceTable) -> Place:
        if (own := table.boundary or table.name) in made and (table.boundary or own not in mesh.regions):
            return Place(own, True)
        if (found := Place(*resolve_place(key, table, mesh, flow=False))) == Place(None, True):
            raise InputError(f'{key}: "all" is no face. Name a region, or a smaller boundary.')
        return found

    first, second = map(place, file.contact[name].between)
    if first == second:
        raise InputError(f"{key}: it names the same place twice. Name the regions on the two sides.")
    return first, second


def contact_between(file: CaseFile, mesh: Mesh, regions: tuple[str | None, ...]) -> tuple[str, int] | None:
    """The contact between two regions, and the side that the first of them is."""
    wanted = tuple(Place(each, False) for each in regions)
    for name in file.contact:
        if (places := contact_places(file, mesh, name)) in (wanted, wanted[::-1]):
            return name, int(places != wanted)
    return None


def shared_facets(file: CaseFile, mesh: Mesh) -> dict[str, list[Ints]]:
    """For each contact between regions of one mesh: the facets of each side that border on the other."""
    limits.whole_number("The number of contacts", len(file.contact), 0, limits.CONTACTS)
    found: dict[str, list[Ints]] = {}
    for name in file.contact:
        between = contact_places(file, mesh, name)
        if any(each.on_facets for each in between):
            continue
        first, second = side_cells(mesh, between)
        if (first & second).any() or not (first.any() and second.any()):
            raise InputError(f"contact.{name}.between: the regions have cells in common, so no faces divide them.")
        faces = [each[mesh.neighbours.ravel()[each] >= 0] for each in faces_of(mesh, between)]
        found |= {name: faces} if len(faces[0]) else {}
    return found


def reach_of(file: CaseFile, scope: Scope, name: str) -> float:
    if not (reach := scope.constant(f"contact.{name}.reach", file.contact[name].reach)) >= 0:
        raise InputError(f"contact.{name}.reach: it is a distance, so it cannot be negative.")
    return reach


def facing_facets(file: CaseFile, mesh: Mesh, scope: Scope, name: str) -> list[Ints]:
    """For parts that were meshed apart: the facets of each side that face the other in the reference mesh."""
    check_faces(name, mesh, between := contact_places(file, mesh, name))
    pieces = Facing(mesh, *faces_of(mesh, between)).nearest_pieces(mesh.points, reach_of(file, scope, name))
    return [np.unique(each) for each in pieces.facets]


def refuse_heat_in_a_contact(name: str, table: BoundaryTable) -> None:
    """For a boundary that a contact covers at all times."""
    if any(each not in (None, 0.0, "0") for each in (table.heat_flux, table.flux, table.power)):
        raise InputError(
            f"boundary.{name}: it lies in a contact, where no boundary condition holds. Give the contact itself "
            "the `heat_flux` or the `power`."
        )


def cut_at_contacts(mesh: Mesh, shared: dict[str, list[Ints]]) -> Mesh:
    if not shared:
        return mesh
    from ale_heat.mesh.split import split_along  # SciPy is slow to import

    cut = split_along(mesh, np.concatenate([each for faces in shared.values() for each in faces]))
    for name, (first, _) in shared.items():
        if not np.isin(first, cut.exterior).any():
            raise InputError(
                f"contact.{name}: each of its nodes is also joined through a third region, so the temperature could "
                "not jump. Refine the mesh there."
            )
    return cut


def check_faces(name: str, mesh: Mesh, between: tuple[Place, ...]) -> None:
    key, faces = f"contact.{name}.between", faces_of(mesh, between)
    for place, facets in zip(between, faces, strict=True):
        if place.on_facets and not np.isin(facets, mesh.exterior).all():
            raise InputError(
                f"{key}: the group {place.name!r} lies inside the body. Name the regions on its two sides."
            )
        if not len(facets):
            raise InputError(
                f"{key}: the region {place.name!r} has no exterior facet, and does not border on the other."
            )


def on_first_side(point: Floats, file: CaseFile, mesh: Mesh) -> Floats:
    """A point on both faces of a contact has two temperatures. It is moved a hair into the first side."""
    for name in file.contact:
        inside = []
        for facets in faces_of(mesh, contact_places(file, mesh, name)):
            corners = mesh.points[mesh.cells[mesh.split(facets)[0]]]
            inside.append(corners[barycentric(corners, point).min(axis=1) >= -SLACK])
        if all(map(len, inside)):
            return point + _NUDGE * (inside[0][0].mean(axis=0) - point)
    return point
