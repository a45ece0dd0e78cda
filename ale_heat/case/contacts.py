"""The tables [contact], as far as their faces and their motion go. `contact_terms.py` has what they exchange."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError, warn
from ale_heat.case.contact_faces import check_faces, contact_places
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
    for name, table in file.contact.items():
        check_faces(name, mesh, between := contact_places(file, mesh, name))
        if not (reach := scope.constant(f"contact.{name}.reach", table.reach)) >= 0:
            raise InputError(f"contact.{name}.reach: it is a distance, so it cannot be negative.")
        found.append(classify(name, between, reach))
    return found


def check_contacts(file: CaseFile, layout: Layout) -> None:
    _check_distinct(layout.pairings)
    for index, (name, table) in enumerate(file.boundary.items()):
        for pairing in layout.pairings:
            key, faces = f"contact.{pairing.contact.name}", np.r_[pairing.facets(0), pairing.facets(1)]
            if name == "all" and (value := given("boundary.all", table, "value")):
                if np.isin(faces, layout.facets[index]).any():
                    raise InputError(
                        f"{value.key}: it would also hold where {key} covers a face, in part or at times. Name the "
                        "boundaries that have this temperature, or use a large `convection`."
                    )
            if table.displacement is not None:
                _check_at_rest(f"boundary.{name}.displacement", table.displacement, name, layout, pairing)


def _check_at_rest(key: str, displacement: Sequence[float | str], name: str, layout: Layout, pairing: Pairing) -> None:
    mesh, faces = layout.mesh, np.r_[pairing.facets(0), pairing.facets(1)]
    own = mesh.exterior if name == "all" else mesh.boundaries[name]
    moves = any(each not in ("free", 0.0, "0") for each in displacement)
    if np.isin(own, faces).any() or (moves and np.isin(mesh.facet_vertices(own), mesh.facet_vertices(faces)).any()):
        if any(each not in (0.0, "0") for each in displacement):
            raise InputError(
                f"{key}: it cannot move a face of contact.{pairing.contact.name}. Use [motion], or a region's `motion`."
            )


def _check_distinct(pairings: Sequence[Pairing]) -> None:
    for index, pairing in enumerate(pairings):
        own = pairing.first_pieces.facets.min(axis=0) * pairing.mesh.cells.size + pairing.first_pieces.facets.max(
            axis=0
        )
        for other in pairings[:index]:
            theirs = other.first_pieces.facets.min(axis=0) * other.mesh.cells.size + other.first_pieces.facets.max(
                axis=0
            )
            if set(pairing.contact.between) == set(other.contact.between) or np.isin(own, theirs).any():
                raise InputError(
                    f"contact.{pairing.contact.name}: it joins the same faces as contact.{other.contact.name}. Use one "
                    "table, with the sum of their conductances."
                )


def warn_of_touching(file: CaseFile, layout: Layout, points: Floats) -> None:
    """Of pieces that touch at the start where no contact is. The mesh's reader has left that to this."""
    from ale_heat.mesh.touching import touch_warning  # SciPy is slow to import

    paired = [each.first_pieces.facets.ravel() for each in layout.pairings]
    others = np.setdiff1d(layout.mesh.exterior, np.concatenate([np.zeros(0, dtype=int), *paired]))
    if len(others) and (message := touch_warning(replace(layout.mesh, points=points), others)):
        warn(f"mesh.file: {file.mesh.file}: {message}")
