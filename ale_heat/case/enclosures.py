"""The tables [enclosure]: their surfaces and their terms. `enclosure_shapes.py` finds out how they move."""

from collections.abc import Iterator

import numpy as np

from ale_heat.base import limits
from ale_heat.base.errors import InputError, unknown
from ale_heat.case.kinds import EMISSIVITY, RADIATION, Role
from ale_heat.case.operators import InEnclosure, operator_name
from ale_heat.case.parts import Enclosure
from ale_heat.case.places import check_boundary
from ale_heat.case.schema import BoundaryTable, CaseFile
from ale_heat.case.spellings import Given, given
from ale_heat.case.terms import MANUFACTURED
from ale_heat.case.weak_form import WeakForm
from ale_heat.expressions.formula import CURRENT, FIELD, REFERENCE
from ale_heat.expressions.symbolic import names_in
from ale_heat.mesh.mesh import Mesh


def with_mirrors(file: CaseFile, mesh: Mesh) -> CaseFile:
    """With a [boundary] table for each mirror, so that `all` leaves it out. It also checks the surfaces."""
    if len(file.enclosure) > limits.ENCLOSURES:
        raise InputError(f"enclosure: there are {len(file.enclosure)}, and the limit is {limits.ENCLOSURES}.")
    tables, owners = dict(file.boundary), dict[str, str]()
    for name, table in file.enclosure.items():
        key = f"enclosure.{name}"
        if file.solver.iterations:
            raise InputError(f"solver.iterations cannot be combined with an enclosure, as {key} is.")
        if not table.surfaces:
            raise InputError(f"{key}.surfaces: name at least one boundary.")
        for surface in table.surfaces:
            _check_surface(key, surface, file, mesh)
            if surface in owners:
                raise InputError(f"{key}.surfaces: {surface!r} is a surface of {owners[surface]} already.")
            owners[surface] = key
        for mirror in table.mirrors:
            check_boundary(f"{key}.mirrors", mesh, mirror)
            if mirror == "all" or mirror in table.surfaces:
                raise InputError(f"{key}.mirrors: {mirror!r} cannot be a plane of symmetry and also radiate.")
            tables.setdefault(mirror, BoundaryTable())
    return file.model_copy(update={"boundary": tables})


def _check_surface(key: str, name: str, file: CaseFile, mesh: Mesh) -> None:
    check_boundary(f"{key}.surfaces", mesh, name)
    table = file.boundary.get(name)
    if table is None or table.emissivity is None:
        raise InputError(f"boundary.{name}.emissivity: this key is required, as {name!r} is a surface of {key}.")
    if table.surroundings is not None:
        raise InputError(f"boundary.{name}.surroundings: this is a surface of {key}. Give the surroundings there.")
    for word in (word for word, text in table if text == MANUFACTURED and word not in ("temperature", "value")):
        raise InputError(f'boundary.{name}.{word}: "manufactured" cannot be combined with {key}.')
    if not np.isin(mesh.boundaries.get(name, ()), mesh.exterior).all():
        raise InputError(
            f"{key}.surfaces: the group {name!r} lies inside the domain, wholly or in part. Leave the space that "
            "radiation crosses out of the mesh."
        )


def radiating_place(key: str, name: str, file: CaseFile) -> tuple[str, str | None]:
    """For an output: the enclosure, and the surface that a name stands for. None is all its surfaces."""
    places: dict[str, tuple[str, str | None]] = {each: (each, None) for each in file.enclosure}
    places |= {surface: (each, surface) for each, table in file.enclosure.items() for surface in table.surfaces}
    if name not in places:
        raise InputError(f"{key}: {unknown('enclosure or surface of one', name, places)}")
    return places[name]


def add_enclosures(form: WeakForm) -> Iterator[Enclosure]:
    file, names = form.file, list(form.file.boundary)
    for index, (name, table) in enumerate(file.enclosure.items()):
        surfaces = tuple(map(names.index, table.surfaces))
        is_open = table.surroundings is not None
        enclosure = Enclosure(name, surfaces, tuple(table.mirrors), is_open, table.patches, table.rays)
        for surface in table.surfaces:
            _add_surface(form, enclosure, index, surface, given(enclosure.key, table, "surroundings"))
        if not form.operators[operator_name(RADIATION, InEnclosure(index))].nonlinear:
            raise InputError(f"{enclosure.key}: all its surfaces have an emissivity of 0, so nothing radiates.")
        _check_contacts(form, enclosure)
        yield enclosure


def _add_surface(form: WeakForm, enclosure: Enclosure, index: int, name: str, surroundings: Given | None) -> None:
    emissivity = Given(f"boundary.{name}.emissivity", form.file.boundary[name].emissivity)
    radiation, sites = form.shorthands.radiation_to(surroundings, emissivity), form.layout.sites_of(name, ())
    if any(each in (*CURRENT, *REFERENCE) or each.startswith(FIELD) for each in names_in(radiation.partner)):
        raise InputError(f"{radiation.surroundings.key}: they have one temperature, so it cannot follow the position.")
    if not sum(map(form.layout.size, sites)) > 0:
        raise InputError(
            f"{enclosure.key}.surfaces: {name!r} has no area. Later tables take it all, a contact covers it, or it "
            "lies on the axis."
        )
    for site in sites:
        form.note(Role.EMISSIVITY, emissivity.key, site, radiation.emissivity.text)
        form.note(Role.ABSOLUTE_TEMPERATURE, radiation.surroundings.key, site, radiation.surroundings.text)
        form.note(Role.FLUX, emissivity.key, site, radiation.flux)
        for kind, coefficient in ((RADIATION, radiation.flux), (EMISSIVITY, radiation.emissivity.text)):
            form.add(kind, site, coefficient, purpose=InEnclosure(index), revolved=False, even_if_zero=True)
    form.exchanges.surround(radiation.partner, index, list(form.file.boundary).index(name))


def _check_contacts(form: WeakForm, enclosure: Enclosure) -> None:
    """At rest, a contact's faces are no surfaces, but for some facets at its rim."""
    facets = np.concatenate([form.layout.facets[each] for each in enclosure.surfaces])
    for pairing in form.layout.pairings:
        contact = pairing.contact
        radiates = form.file.contact[contact.name].emissivity is not None and contact.reach > 0
        if radiates and (contact.slides or contact.opens) and np.isin(pairing.facets(0), facets).any():
            raise InputError(
                f"contact.{contact.name}.emissivity: its faces are surfaces of {enclosure.key}, which has the "
                "radiation across the gap already. Leave this key out."
            )
