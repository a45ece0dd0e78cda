"""An enclosure's surfaces on the mesh, and their exchange areas for one position of its vertices."""

import functools
from typing import NamedTuple

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError
from ale_heat.base.progress import silent, track
from ale_heat.base.words import listed, position
from ale_heat.case.case import Case
from ale_heat.case.enclosure_shapes import shaping_facets
from ale_heat.enclosure.exchange import Exchange, balanced, from_hits
from ale_heat.enclosure.facets import Facets
from ale_heat.enclosure.mirrors import mirror_planes
from ale_heat.enclosure.patches import departures, group_facets
from ale_heat.enclosure.points import facets_by_term
from ale_heat.enclosure.rays import BEHIND, ESCAPED, LOST, Scene
from ale_heat.expressions.symmetry import is_planar
from ale_heat.parallel.sharing import Comm, share

# The most patches by default: if the shape is fixed, and if it changes.
_PATCHES, _PATCHES_IF_CHANGING = 2000, 500
# The rays of each patch by default: in a plane, and in space. If the shape changes, it is a quarter as many in space.
_RAYS_IN_A_PLANE, _RAYS_IN_SPACE = 2048, 16384
# A coarse mesh gets the rays of this many patches in all. Each surface gets at least the share _OF_EACH_SURFACE.
_FEWEST_PATCHES, _OF_EACH_SURFACE = 128, 0.25
# A closed enclosure leaks if more than these shares of all rays get out, or of one patch's. Less is rounding.
_LEAK, _LEAK_OF_A_PATCH = 5e-5, 0.01
_CLUSTERS_OF_EACH, _RAYS_AT_ONCE, _RAYS_WORTH_SHOWING = 8, 2**18, 2**22
_HARDLY_COVERED, _TOUCHING = 1e-3, 1e-9
# A closed form counts as this many rays.
_EXACT = 1e15


class Traced(NamedTuple):
    """`noise` [patch, cluster] is about the error that the finite number of rays leaves in the exchange areas."""

    exchange: Exchange
    noise: Floats


class Surfaces:
    """`facets` are in the order of the enclosure's terms. Each has its surface in `owners`, and its `patches`."""

    def __init__(self, case: Case, index: int) -> None:
        self._case, self.enclosure, mesh = case, case.enclosures[index], case.mesh
        enclosure, sites = self.enclosure, [term.site for term in case.radiation(index).terms]
        self.facets = np.concatenate(parts := facets_by_term(case, index))
        surfaces = [enclosure.surfaces.index(site.boundary or 0) for site in sites]
        self.owners = np.repeat(surfaces, list(map(len, parts)))
        most = enclosure.patches or (_PATCHES_IF_CHANGING if enclosure.coordinates else _PATCHES)
        self.patches = group_facets(mesh, self.facets, self.owners, most)
        self.count = int(self.patches.max()) + 1
        if self.count > limits.PATCHES:
            raise InputError(
                f"{enclosure.key}: its surfaces are in {self.count:,} pieces that face different ways, and the limit "
                f"is {limits.PATCHES:,}. Use a plane of symmetry, or leave out small features."
            )
        self._members = np.split(np.argsort(self.patches, kind="stable"), np.cumsum(np.bincount(self.patches))[:-1])
        self.first_facets = np.array([each[0] for each in self._members])
        self.patch_owners = self.owners[self.first_facets]
        self._is_planar = is_planar(mesh.dimension, case.symmetry)
        self._mirrors = {name: mesh.boundaries[name] for name in enclosure.mirrors}
        self._blocking = np.setdiff1d(mesh.exterior, np.concatenate([case.axis, *self._mirrors.values()]))
        # For each facet that a ray may hit: its patch; or `count` if it is no surface, and `count` + 1 in a contact.
        patches = np.full(mesh.cells.size, self.count)
        patches[case.covered], patches[self.facets] = self.count + 1, self.patches
        self._hit_patches = patches[self._blocking]

    @functools.cached_property
    def clusters(self) -> Ints:
        """For each patch, one of a few larger parts of its surface."""
        found = np.zeros(self.count, dtype=int)
        centres = Facets.of(self._case.mesh, self.facets[self.first_facets], self._case.mesh.points).centres
        for surface in range(len(self.enclosure.surfaces)):
            own = np.flatnonzero(self.patch_owners == surface)
            ranks = centres[own, np.ptp(centres[own], axis=0).argmax()].argsort(kind="stable").argsort()
            found[own] = _CLUSTERS_OF_EACH * surface + _CLUSTERS_OF_EACH * ranks // len(own)
        return np.unique(found, return_inverse=True)[1]

    def placed(self, points: Floats) -> Facets:
        return Facets.of(self._case.mesh, self.facets, points, self._case.symmetry)

    def areas(self, points: Floats) -> Floats:
        return np.bincount(self.patches, self.placed(points).areas)

    @property
    def is_grouped(self) -> bool:
        return self.count < len(self.facets)

    def departures(self, points: Floats, values: Floats) -> Floats:
        """[facet, corner], of a smooth function from these means over the patches."""
        return departures(self._case.mesh, self.facets, self.owners, self.patches, self.placed(points), values)

    def patch_width(self, points: Floats) -> float:
        """The usual one; zero in 1D."""
        sizes = np.bincount(self.patches, Facets.of(self._case.mesh, self.facets, points).areas)
        return float(np.median(sizes) ** (1 / (points.shape[1] - 1))) if points.shape[1] > 1 else 0.0

    def shaping_points(self, points: Floats) -> Floats:
        """Of the vertices whose positions decide the view factors."""
        return points[self._shaping_vertices]

    @functools.cached_property
    def _shaping_vertices(self) -> Ints:
        return np.unique(self._case.mesh.facet_vertices(shaping_facets(self._case, self.enclosure)))

    def trace(self, points: Floats, comm: Comm = None) -> Traced:
        """The ranks of `comm` share the rays. The result does not depend on them."""
        own, count = self.placed(points), self.count
        if not all(np.isfinite(each).all() for each in (points, own.normals)):
            raise InputError(f"{self.enclosure.key}: its mesh has collapsed, or is NaN or infinite.")
        areas = np.bincount(self.patches, own.areas)
        seen, rays, blamed = self._in_line(own, points) if points.shape[1] == 1 else self._shot(own, points, comm)
        escaped, returned, behind = seen[:, count:].T
        self._check_closed(escaped / rays, areas, blamed, points)
        exposed = np.where(behind > _HARDLY_COVERED * rays, 1 - behind / rays, 1.0)
        densities, hits = rays / np.where(areas > 0, areas, np.inf), seen[:, :count] + np.diag(returned)
        shared, noise = from_hits(hits, densities, self.clusters, self._is_planar)
        shared *= np.outer(exposed > 0, exposed > 0)
        shared, escaped = balanced(shared, escaped * areas / rays * self.enclosure.is_open, exposed * areas)
        return Traced(Exchange(shared, escaped, exposed), noise)

    def _ray_counts(self) -> Ints:
        enclosure, usual = self.enclosure, _RAYS_IN_A_PLANE if self._is_planar else _RAYS_IN_SPACE
        each = enclosure.rays or usual // (4 if enclosure.coordinates and not self._is_planar else 1)
        total = each * max(self.count, _FEWEST_PATCHES)
        of_a_surface = total * min(_OF_EACH_SURFACE, 1 / len(enclosure.surfaces))
        counts = np.maximum(total / self.count, of_a_surface / np.bincount(self.patch_owners)[self.patch_owners])
        return np.minimum(counts, limits.RAYS).astype(int)

    def _shot(self, own: Facets, points: Floats, comm: Comm) -> tuple[Floats, Floats, Floats]:
        """[patch, what it sees], in rays: each patch, then the outside, a contact, and the inside of a part.

        Also each patch's rays, and the area that sees each of the facets that are no surfaces.
        """
        case, count, rays = self._case, self.count, self._ray_counts()
        mirrors = {name: Facets.of(case.mesh, each, points) for name, each in self._mirrors.items()}
        planes = mirror_planes(self.enclosure.key, mirrors, points, case.symmetry)
        scene = Scene(Facets.of(case.mesh, self._blocking, points), planes, case.symmetry)
        frames, columns = scene.frames(own), np.r_[self._hit_patches, 0, 0, 0]
        columns[[ESCAPED, BEHIND, LOST]] = count, count + 2, count + 3

        def shoot(patches: Ints) -> tuple[Ints, Floats]:
            seen, blamed = np.zeros((len(patches), count + 4), dtype=np.int32), np.zeros(len(self._blocking))
            for row, patch in zip(seen, patches.tolist(), strict=True):
                if (areas := own.areas[members := self._members[patch]]).sum() > 0:
                    targets = scene.targets(frames[..., members], areas, int(rays[patch]), patch)
                    row[:] = np.bincount(met := columns[targets], minlength=len(row))
                    if row[count] and not self.enclosure.is_open:
                        np.add.at(blamed, targets[(met == count) & (targets >= 0)], areas.sum() / rays[patch])
            return seen[:, :-1], blamed

        batches = np.array_split(np.arange(count), min(1 + rays.sum() // _RAYS_AT_ONCE, count))
        with (track if rays.sum() > _RAYS_WORTH_SHOWING else silent)("Tracing rays", len(batches)) as advance:
            seen, blamed = zip(*share(comm, shoot, batches, advance), strict=True)
        return np.vstack(seen).astype(float), rays.astype(float), np.sum(blamed, axis=0)

    def _in_line(self, own: Facets, points: Floats) -> tuple[Floats, Floats, Floats]:
        """As `_shot`, in 1D. A face sees the next one. A concave face sees itself with what passes the one within."""
        others = Facets.of(self._case.mesh, self._blocking, points, self._case.symmetry)
        seen, blamed = np.zeros((self.count, self.count + 3)), np.zeros(len(self._blocking))
        for patch in np.flatnonzero(own.areas > 0):
            ahead = (others.centres - own.centres[patch])[:, 0] * (way := own.normals[patch, 0])
            ahead[(others.normals[:, 0] == way) | (ahead < -_TOUCHING * np.ptp(points))] = np.inf
            is_concave, nearest = way < 0 and self._case.symmetry is not None, ahead.argmin()
            factor = min(others.areas[nearest] / own.areas[patch], 1.0) if ahead[nearest] < np.inf else 0.0
            seen[patch, self._hit_patches[nearest]] += factor
            seen[patch, patch if is_concave else self.count] += 1 - factor
            blamed[nearest] += factor * own.areas[patch] * (self._hit_patches[nearest] == self.count)
        return _EXACT * seen, np.full(self.count, _EXACT), blamed

    def _check_closed(self, escaping: Floats, areas: Floats, blamed: Floats, points: Floats) -> None:
        leak, mesh = escaping @ areas, self._case.mesh
        if self.enclosure.is_open or (leak <= _LEAK * areas.sum() and escaping.max() <= _LEAK_OF_A_PATCH):
            return
        start = f"{self.enclosure.key}: it has no `surroundings`, but {100 * leak / areas.sum():.2g}% of its radiation"
        if blamed.sum() > leak / 10:
            facet = self._blocking[blamed.argmax()]
            names = [repr(name) for name, each in mesh.boundaries.items() if facet in each]
            hit = f"the boundary {listed(names)}" if names else "a face"
            place = position(points[mesh.facet_vertices(np.array([facet]))[0]].mean(axis=0))
            cause = f"gets out. Near {place} it meets {hit}, which is not among its `surfaces`"
        else:
            place = position(self.placed(points).centres[self._members[escaping.argmax()]].mean(axis=0))
            cause = f"gets out through an opening. The surface near {place} sees most of that opening"
        raise InputError(f"{start} {cause}. Close it with a surface or a mirror, or give the `surroundings`.")

    def named_factors(self, exchange: Exchange) -> dict[str, dict[str, float]]:
        """From each surface to each, and to the surroundings."""
        names = [self._case.boundaries[each].name for each in self.enclosure.surfaces]
        summing = np.eye(len(names))[self.patch_owners]
        areas = summing.T @ np.column_stack([exchange.shared @ summing, exchange.escaped])
        factors = areas / np.maximum(areas.sum(axis=1), 1e-300)[:, None]
        return {
            name: dict(zip([*names, "surroundings"], row, strict=True))
            for name, row in zip(names, factors.tolist(), strict=True)
        }
