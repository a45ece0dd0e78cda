"""The cells and facets that materials, boundaries and places stand for."""

import numpy as np

from ale_heat.base.arrays import Ints
from ale_heat.case.parts import Boundary, Place, Site
from ale_heat.expressions.formula import REFERENCE
from ale_heat.expressions.symmetry import ON_AXIS, Symmetry
from ale_heat.mesh.mesh import Mesh
from ale_heat.mesh.paths import nearest_places


def materials_of_cells(mesh: Mesh, materials: tuple[str | None, ...]) -> Ints:
    """Where regions overlap, the later one wins."""
    material_of = np.zeros(len(mesh.cells), dtype=np.int32)
    for index, name in enumerate(materials):
        material_of[slice(None) if name is None else mesh.regions[name]] = index
    return material_of


def place_entities(mesh: Mesh, place: Place, hidden: Ints) -> Ints:
    """The `hidden` facets are exterior to the mesh and not to the body: on the axis, or always covered by a contact."""
    if place.name is not None:
        return (mesh.boundaries if place.on_facets else mesh.regions)[place.name]
    return mesh.exterior[~np.isin(mesh.exterior, hidden)] if place.on_facets else np.arange(len(mesh.cells))


def named_facets(mesh: Mesh, boundaries: tuple[Boundary, ...], hidden: Ints) -> list[Ints]:
    """The facets that each table names. `all` gets those that no other table names and that are not hidden."""
    named = [mesh.boundaries[boundary.name] for boundary in boundaries if boundary.name != "all"]
    named += [hidden] * bool(len(hidden))
    rest = np.setdiff1d(mesh.exterior, np.concatenate(named)) if named else mesh.exterior
    return [rest if boundary.name == "all" else mesh.boundaries[boundary.name] for boundary in boundaries]


def boundary_facets(mesh: Mesh, boundaries: tuple[Boundary, ...], axis: Ints, covered: Ints) -> list[Ints]:
    """Where groups overlap, the later heat condition wins. Only a temperature holds on `covered` facets too."""
    facets, taken = named_facets(mesh, boundaries, np.r_[axis, covered]), np.zeros(0, dtype=np.int64)
    for index in reversed(range(len(boundaries))):
        facets[index] = np.setdiff1d(facets[index], taken)
        if boundaries[index].thermal:
            taken = np.union1d(taken, facets[index])
        if len(covered) and not boundaries[index].value:
            facets[index] = np.setdiff1d(facets[index], covered)
    return facets


def site_entities(mesh: Mesh, material_of: Ints, facets: list[Ints], site: Site, face: Ints | None) -> Ints:
    """A site in a contact needs the facets of its `face`."""
    inside = material_of == site.material
    if (site.region is not None or site.without is not None) and face is None:
        inside &= region_mask(mesh, site.region, site.without)
    if not site.on_facets:
        return np.flatnonzero(inside)
    if site.boundary is not None:
        chosen = facets[site.boundary] if face is None else np.intersect1d(facets[site.boundary], face)
    else:
        chosen = mesh.boundaries[site.within or ""] if face is None else face
    if site.within is not None:
        chosen = np.intersect1d(chosen, mesh.boundaries[site.within])
    if site.along is not None:
        places = nearest_places(np.array(site.along.path), mesh.points[mesh.facet_vertices(chosen)].mean(axis=1))[0]
        chosen = chosen[(site.along.start <= places) & (places < site.along.stop)]
    return chosen[inside[mesh.split(chosen)[0]]]


def region_mask(mesh: Mesh, region: str | None, without: str | None = None) -> Ints:
    """Whether each cell is in a region, or with None in the domain, and not in another."""
    mask = np.zeros(len(mesh.cells), dtype=bool)
    mask[slice(None) if region is None else mesh.regions[region]] = True
    if without is not None:
        mask[mesh.regions[without]] = False
    return mask


def vertices_of(mesh: Mesh, entities: Ints, on_facets: bool) -> Ints:
    """[cell or facet, corner]"""
    return mesh.facet_vertices(entities) if on_facets else mesh.cells[entities]


def axis_facets(mesh: Mesh, symmetry: Symmetry | None) -> Ints:
    """The mesh's exterior facets that lie on the axis, and so inside the body."""
    if symmetry is None:
        return np.zeros(0, dtype=int)
    with np.errstate(all="ignore"):
        radii = np.abs(symmetry.typical_radius(dict(zip(REFERENCE, mesh.axes, strict=False))) + 0 * mesh.axes[0])
    return mesh.exterior[(radii[mesh.facet_vertices(mesh.exterior)] <= ON_AXIS * radii.max()).all(axis=1)]
