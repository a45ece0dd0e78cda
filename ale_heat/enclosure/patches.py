"""Grouping facets into patches that are connected, nearly flat and compact."""

import heapq
import itertools
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ale_heat.base.arrays import Floats, Ints
from ale_heat.enclosure.facets import Facets
from ale_heat.mesh.mesh import Mesh, all_facets, label_rows

# Facets are not grouped across an edge at which the cosine between their normals is below this.
_CREASE = 0.85
# Positions are compared to so many digits of the group's size, so that rounding decides nothing.
_DIGITS = 6
# A gradient is left out along a direction in which the neighbours' squared distances are below this share.
_FLAT = 0.05


def group_facets(mesh: Mesh, facets: Ints, owners: Ints, count: int) -> Ints:
    """Each facet's patch. Facets with different `owners` are never grouped, and there are about `count` patches.

    There are more if the facets are in more pieces than that.
    """
    if len(facets) <= count or mesh.dimension == 1:
        return np.arange(len(facets))
    geometry = Facets.of(mesh, facets, mesh.points)
    links = _neighbours(mesh, facets, owners, geometry)
    sizes, centres, order = geometry.areas, geometry.centres, itertools.count()
    waiting: list[tuple[float, int, Ints]] = []

    def add_pieces(members: Ints) -> None:
        labels = connected_components(links[members][:, members], directed=False)[1]
        for piece in np.split(members[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1]):
            # The number of facets counts more than the area, as a mesh is fine where it matters. Bent ones go first.
            bend = 1 - np.linalg.norm(sizes[piece] @ geometry.normals[piece]) / sizes[piece].sum()
            urgency = float(f"{np.sqrt(sizes[piece].sum()) * (len(piece) - 1) * (1 + 30 * bend):.{_DIGITS}g}")
            heapq.heappush(waiting, (-urgency, next(order), piece))

    add_pieces(np.arange(len(facets)))
    while len(waiting) < count:
        members = heapq.heappop(waiting)[2]
        spans = np.ptp(own := centres[members], axis=0)
        along = ((own - own.min(axis=0)) / spans.max()).round(_DIGITS)[:, (spans / spans.max()).round(3).argmax()]
        is_low = along <= min(np.median(along), along.max() - 10.0**-_DIGITS / 2)
        add_pieces(members[is_low])
        add_pieces(members[~is_low])
    patches = np.empty(len(facets), dtype=int)
    for patch, members in enumerate(sorted((each for *_, each in waiting), key=min)):
        patches[members] = patch
    return patches


def departures(mesh: Mesh, facets: Ints, owners: Ints, patches: Ints, geometry: Facets, values: Floats) -> Floats:
    """How far a smooth function is at each facet's corners from its patch's mean, given those means.

    Its gradient in a patch is fitted to the means of the neighbouring patches.
    """
    weights = geometry.areas / np.maximum(np.bincount(patches, geometry.areas), 1e-300)[patches]
    centres = np.column_stack([np.bincount(patches, weights * each) for each in geometry.centres.T])
    pairs = patches[np.array(_neighbours(mesh, facets, owners, Facets.of(mesh, facets, mesh.points)).nonzero())]
    own, others = np.divmod(np.unique([len(centres), 1] @ np.hstack([pairs, pairs[::-1]])), len(centres))
    steps, axes = centres[others] - centres[own], centres.shape[1]
    moments, changes = np.zeros((len(centres), axes, axes)), np.zeros(centres.shape)
    np.add.at(moments, own, steps[:, :, None] * steps[:, None])
    np.add.at(changes, own, steps * (values[others] - values[own])[:, None])
    gradients = np.einsum("pab,pb->pa", np.linalg.pinv(moments, rcond=_FLAT, hermitian=True), changes)
    return np.einsum("fa,fca->fc", gradients[patches], geometry.corners - centres[patches, None])


def _neighbours(mesh: Mesh, facets: Ints, owners: Ints, geometry: Facets) -> Any:
    labels = label_rows(all_facets(mesh.facet_vertices(facets)))
    order = np.argsort(labels, kind="stable")
    pairs = np.flatnonzero(np.diff(labels[order]) == 0)
    first, second = order[pairs] // mesh.dimension, order[pairs + 1] // mesh.dimension
    joined = (owners[first] == owners[second]) & ((geometry.normals[first] * geometry.normals[second]).sum(1) > _CREASE)
    return csr_array((np.ones(joined.sum()), (first[joined], second[joined])), (len(facets),) * 2)
