"""The tables [contact], as far as their faces and their motion go. `contact_terms.py` has what they exchange."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, warn
from ale_heat.case.contact_faces import check_faces, contact_places, reach_of, refuse_heat_in_a_contact
from ale_heat.case.contact_motion import Classifier, ContactMotion
from ale_heat.case.layout import Layout
from ale_heat.case.pairing import Pairing
from ale_heat.case.ranges import Ranges
from ale_heat.case.schema import CaseFile
from ale_heat.case.spellings import given
from ale_heat.expressions.scope import Scope
from ale_heat.expressions.symbolic import Expr
from ale_heat.mesh.mesh import Mesh


def build_contacts(
    file: CaseFile,
    scope: Scope,
    mesh: Mesh,
    mapping: Sequence[Expr],
    vertex_values: Mapping[str, Floats],
    ranges: Ranges,
) -> list[ContactMotion]:
    if not file.contact:
        return []
    classify, found = Classifier(mesh, mapping, vertex_values, ranges), []
    # The faces are paired once, for these values.
    scope.built_in |= classify.drivers.fixed_names
    for name in file.contact:
        check_faces(name, mesh, between := contact_places(file, mesh, name))
        found.append(classify(name, between, reach_of(file, scope, name)))
    return found


def check_contacts(file: CaseFile, layout: Layout) -> None:
    _check_distinct(layout.pairings)
    for (name, table), facets in zip(file.boundary.items(), layout.facets, strict=True):
        if layout.pairings and name != "all" and np.isin(layout.mesh.boundaries[name], layout.covered).all():
            refuse_heat_in_a_contact(name, table)
        for pairing in layout.pairings:
            faces = np.r_[pairing.facets(0), pairing.facets(1)]
            if name == "all" and (value := given("boundary.all", table, "value")) and np.isin(faces, facets).any():
                raise InputError(
                    f"{value.key}: it would also hold where contact.{pairing.contact.name} covers a face, in part or "
                    "at times. Name the boundaries that have this temperature, or use a large `convection`."
                )
            if table.displacement is not None and _moves(layout.mesh, name, table.displacement, faces):
                raise InputError(
                    f"boundary.{name}.displacement: it cannot move a face of contact.{pairing.contact.name}. "
                    "Use [motion], or a region's `motion`."
                )


def _moves(mesh: Mesh, boundary: str, displacement: Sequence[float | str], faces: Ints) -> bool:
    """At a vertex that a boundary shares with a face, an expression moves it, and "free" does not."""
    own, kinds = mesh.exterior if boundary == "all" else mesh.boundaries[boundary], set(displacement) - {0.0, "0"}
    if kinds == {"free"}:
        return bool(np.isin(own, faces).any())
    return bool(kinds and np.isin(mesh.facet_vertices(own), mesh.facet_vertices(faces)).any())


def _check_distinct(pairings: Sequence[Pairing]) -> None:
    owners: dict[object, str] = {}
    for pairing in pairings:
        name, pairs = pairing.contact.name, np.sort(pairing.first_pieces.facets, axis=0) if len(pairings) > 1 else ()
        for key in (frozenset(pairing.contact.between), *zip(*pairs, strict=True)):
            if owners.setdefault(key, name) != name:
                raise InputError(
                    f"contact.{name}: it joins the same faces as contact.{owners[key]}. Use one table, with the sum "
                    "of their conductances."
                )


def warn_of_touching(file: CaseFile, layout: Layout, points: Floats) -> None:
    """Of pieces that touch at the start where no contact is. The mesh's reader has left that to this."""
    from ale_heat.mesh.touching import touch_warning  # SciPy is slow to import

    paired = [each.first_pieces.facets.ravel() for each in layout.pairings]
    others = np.setdiff1d(layout.mesh.exterior, np.concatenate([np.zeros(0, dtype=int), *paired]))
    if len(others) and (message := touch_warning(replace(layout.mesh, points=points), others)):
        warn(f"mesh.file: {file.mesh.file}: {message}")
